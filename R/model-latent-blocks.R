# From random terms (input-terms.R) to the blocks of a latent model.
#
# Besides what the core reads, a block has the `name` of its level, the `names` of its effects and
# the `basis` that gives those from the core's; and as far as it has them its `group`, its `clock`,
# the `design` of its slopes with their `variables`, and its `links`. The `kin` is 0 for the area's
# own blocks, 1 for the series of `time`, and else -1.

new_block <- function(name, keys, structure = "independent", kin = -1L, ...) {
  block <- list(
    name = name, keys = keys, structure = structures[[structure]], kin = kin, step = 0, rank = 1,
    diagonal = FALSE, range = c(0, 0), names = "(Intercept)", basis = matrix(1)
  )
  replace(block, ...names(), list(...))
}

series_block <- function(name, keys, structure, steps, ...) {
  range <- c(-0.999 * steps$alternates, 0.999)
  new_block(name, keys, structure, step = steps$step, range = range, ...)
}

# `links` number the areas as `keys` does.
spatial_blocks <- function(keys, links, spatial) {
  if (spatial == "bym2") {
    return(list(
      new_block("area", keys, kin = 0L), new_block("area", keys, "icar", 0L, links = links)
    ))
  }
  most <- 0.999 / max(group_sums(links$weight, links$from, links$count), 1)
  list(new_block("area", keys, "sar", 0L, links = links, range = c(-most, most)))
}

# `rows` are those of `data` whose groups and times count, and `space` is NULL or has the `links`
# and the `spatial` model.
term_blocks <- function(terms, survey, data, rows, keys, space = NULL) {
  blocks <- list()
  if (!is.null(space)) {
    if (length(terms) == 0 || !is_of_area(terms[[1]]) || !has_intercept(terms[[1]])) {
      stop_input("With {.arg neighbours}, the areas need their intercept in {.arg random}.")
    }
    blocks <- spatial_blocks(keys, space$links, space$spatial)
    if (has_slopes(terms[[1]])) terms[[1]]$slopes_only <- TRUE else terms[[1]] <- NULL
  }
  c(blocks, lapply(terms, term_block, survey, data, rows, keys))
}

term_block <- function(term, survey, data, rows, keys) {
  name <- if (is.null(term$group)) "area" else term$group$label
  if (!is.null(term$group)) {
    codes <- index_codes(read_column(term$group, data, "data")[rows], name, "data")
    keys <- codes$keys
    if (!is.numeric(codes$codes)) warn_if_alike(keys, name)
    if (name %in% c("area", "residual", "shape", "size", "precision", "phi", "rho", "area_time")) {
      name <- paste0("(", name, ")")
    }
  }
  block <- if (is.null(term$time)) {
    new_block(name, keys, kin = if (is.null(term$group)) 0L else -1L)
  } else {
    clock <- grid_clock(read_times(term$time, data), survey$rows)
    check_grid_is_used(length(keys), length(clock$times), length(rows))
    name <- paste0(if (length(keys) > 1) paste0(name, "_"), term$time$label)
    series_block(
      name, keys, term$structure, time_steps(clock), clock = clock[names(clock) != "number"]
    )
  }
  block$group <- term$group
  block$shown <- if (!is.null(term$group)) display_order(codes)
  if (has_slopes(term)) with_slopes(block, term, survey) else block
}

# The core's effects have columns of mean square 1, which are orthogonal if the covariance allows.
with_slopes <- function(block, term, survey) {
  built <- new_design(term$terms, survey$covariates, survey$rows)
  if (isTRUE(term$slopes_only)) {
    built$x <- built$x[, -1, drop = FALSE]
    built$design$columns <- built$design$columns[-1]
  }
  built <- orthonormalise(built, !isTRUE(term$slopes_only) && has_intercept(term))
  rank <- ncol(built$x)
  if (rank > limits$effects) {
    stop_limit("{.code {term$label}} has {rank} columns; the limit is {limits$effects}.")
  }
  basis <- if (term$diagonal) {
    diag(1 / sqrt(colMeans(built$x^2)), rank)
  } else {
    built$basis * sqrt(nrow(built$x))
  }
  own <- list(
    rank = rank, diagonal = term$diagonal, names = colnames(built$x), basis = basis,
    design = built$design, variables = intersect(all.vars(term$terms), names(survey$covariates))
  )
  replace(block, names(own), own)
}

# Refuses effects that no data of this layout could tell from something else. `noisy` says what else
# varies from row to row, if anything.
check_identified <- function(blocks, z, survey, noisy = NULL) {
  plain <- which(vapply(blocks, function(own) own$structure == 0, NA))
  units <- lapply(
    block_starts(blocks)[plain], function(column) distinct_rows(list(z[, column]))$group
  )
  for (k in seq_along(plain)) {
    block <- blocks[[plain[k]]]
    check_grouping(block, units[[k]], survey, noisy)
    for (j in seq_len(k - 1)) {
      other <- blocks[[plain[j]]]
      if (identical(units[[j]], units[[k]]) && any(block$names %in% other$names)) {
        why <- paste0("It groups the rows just as `", level_label(other, survey), "` does.")
        stop_unidentified(block, why, survey)
      }
    }
  }
}

check_grouping <- function(block, unit, survey, noisy) {
  count <- max(unit)
  if (count == 1) stop_unidentified(block, "It has only one group.", survey)
  if (count == length(unit) && !is.null(noisy)) {
    why <- paste0("Each group has one row, whose effect looks just like ", noisy, ".")
    stop_unidentified(block, why, survey)
  }
  if (is.null(block$design) && count <= ncol(survey$q)) {
    spanned <- sum(group_sums(survey$q, unit, count)^2 / tabulate(unit))
    if (spanned > count * nrow(block$basis) - 1e-6) {
      stop_unidentified(block, "The covariates already tell all its groups apart.", survey)
    }
  }
}

stop_unidentified <- function(block, why, survey) {
  stop_input(
    "The data cannot identify the variance of {.var {level_label(block, survey)}}.",
    x = "{why}",
    i = if (block$kin == 0) {
      "Use other areas, or drop their effect by {.code random = ~0}."
    } else {
      "Remove that term."
    }
  )
}

level_label <- function(block, survey) {
  if (block$kin == 0) survey$area$label %||% "area" else block$name
}
