# Linear targets of the general linear mixed model, in the form of src/models/mixed/targets.h.
#
# An atom is a weighted sum of the response over units of one block. A population gives
#   blocks    the `keys` of the blocks, and the index of each that is `sampled`, else NA;
#   atoms     each one's `block`, and its sums of the designs: `x`, with any offset, and `z`;
#   entries   the `atom`, the `series` and `time` of a point, and the atom's weights on its `level`
#             and its `error`. Series are numbered as in the survey, or below 0;
#   terms     the `atom`, a `domain` of the table that it is part of, and its factor in the domain's
#             `total` and `mean`.

pieces_population <- function(fit, target, layout, blocks, atoms, entries, terms) {
  total <- target$indicators$total
  if (anyNA(layout$size) && (any(total) || !is.null(target$by))) stop_without_sizes()
  atom <- rep(terms$atom, length(total))
  row <- as.vector(outer((terms$domain - 1L) * length(total), seq_along(total), `+`))
  factor <- unlist(terms[ifelse(total, "total", "mean")], use.names = FALSE)
  sorted <- order(atoms$block[atom], row, atom, method = "radix")
  atom <- atom[sorted]
  row <- row[sorted]
  factor <- factor[sorted]
  piece <- distinct_rows(list(atoms$block[atom], row))
  count <- length(piece$first)

  entries <- take_rows(entries, order(entries$atom, entries$series, entries$time, method = "radix"))
  points <- new_points(fit$survey, blocks, atoms$block[entries$atom], entries)
  start <- group_starts(entries$atom, length(atoms$block))
  each <- diff(start)[atom]
  chosen <- sequence(each, start[atom] + 1L)
  cells <- c(points[c("point_start", "series", "time", "row")], list(
    keys = blocks$keys, sampled = replace(blocks$sampled - 1L, is.na(blocks$sampled), -1L),
    piece_start = group_starts(atoms$block[atom[piece$first]], length(blocks$keys)),
    target = row[piece$first],
    loading = t(group_sums(atoms$z[atom, , drop = FALSE] * factor, piece$group, count)),
    entry_start = group_starts(rep(piece$group, each), count), point = points$of_entry[chosen],
    level_weight = entries$level[chosen] * rep(factor, each),
    error_weight = entries$error[chosen] * rep(factor, each)
  ))
  x <- group_sums(atoms$x[atom, , drop = FALSE] * factor, row, length(layout$keys) * length(total))
  layout$domain <- seq_along(layout$keys)
  list(layout = layout, cells = c(cells, split_offset(fit$survey, x)))
}

# The rows of the sampled blocks, and the other points that the entries name.
new_points <- function(survey, blocks, entry_block, entries) {
  start <- mixed_blocks(survey)$start
  sampled <- which(!is.na(blocks$sampled))
  sizes <- diff(start)[blocks$sampled[sampled]]
  rows <- sequence(sizes, start[blocks$sampled[sampled]] + 1L)
  all <- list(
    block = c(rep(sampled, sizes), entry_block),
    series = c(survey$mixed$series[rows], entries$series),
    time = c(survey$mixed$moment[rows], entries$time) + 0
  )
  distinct <- sorted_distinct(all)
  first <- distinct$first
  point_start <- group_starts(all$block[first], length(blocks$keys))
  list(
    point_start = point_start, series = all$series[first], time = all$time[first],
    row = c(sequence(sizes, 0L), rep(-1L, length(entry_block)))[first],
    of_entry = distinct$group[length(rows) + seq_along(entry_block)] - 1L -
      point_start[entry_block]
  )
}

# From values of the pieces to those of the table's rows.
piece_sums <- function(cells, values) {
  group_sums(values, cells$target, nrow(cells$x))
}

#' @export
predict_rows.mixed <- function(fit, population, target, set, control) {
  cells <- population$cells
  check_stored(
    2 * length(set$line) * length(cells$target), "The replicates",
    "Lower {.arg B}, or ask for fewer rows."
  )
  core <- .Call(ffi_predict_targets, core_spec(fit), cells, set, control$stage(0, 1))
  regression <- function(params) fixed_part(fit, cells, params)
  list(
    predicted = regression(set$params) +
      if (target$type == "synthetic") 0 else piece_sums(cells, core$predicted),
    truth = if (!is.null(set$replicates)) {
      piece_sums(cells, core$truth) + as.vector(regression(set$replicates$params))
    }
  )
}
