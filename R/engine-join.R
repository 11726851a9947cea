# From the results of a walk's tasks (engine-walk.R) to those of the domains.

# The results of one chunk's blocks, with the matrices side by side.
join_blocks <- function(blocks) {
  join <- function(values) {
    first <- values[[1]]
    if (!is.list(first)) {
      return(if (is.matrix(first)) do.call(cbind, values) else first)
    }
    first[] <- lapply(seq_along(first), function(k) join(lapply(values, function(own) own[k][[1]])))
    first
  }
  join(blocks)
}

# `layout` is the population's own, or from walked_layout().
join_chunks <- function(population, layout, target, parts) {
  segments <- unlist(population$chunks)
  by_domain <- function(name) {
    domain_sums(layout, pick(unlist(lapply(parts, `[[`, name)), positions(segments)))
  }
  mass <- by_domain("mass")
  derived <- function(values) {
    if (is.null(target$rows) || is.null(values)) values else derive_rows(target$rows, values, mass)
  }
  sets <- parts[[1]]$sets
  sets[] <- lapply(seq_along(sets), function(set) {
    own <- lapply(parts, function(part) part$sets[[set]])
    gather <- function(what, power = 1, ...) {
      gather_results(own, what, layout, population$chunks, target$indicators, mass^power, ...)
    }
    predicted <- gather("predicted")
    square <- gather("square", 2)
    if (!is.null(own[[1]]$sums$actual)) {
      rest <- gather("actual")^2 - gather("curved")^2 + gather("centred")^2
      for (what in if (!is.null(own[[1]]$sums$straight)) c("straight", "bent")) {
        rest <- rest + gather(what, 2, add_up = squared_by_segment)
      }
      square <- square + replace(rest, !target$indicators$additive, 0)
    }
    list(
      predicted = derived(predicted), shares = if (!is.null(target$rows)) predicted,
      truth = derived(gather("truth")), square = square, level = gather("level")
    )
  })
  list(
    size = if (isTRUE(population$sizeless)) NA_real_ else by_domain("size"), mass = mass,
    exposure = if (!is.null(parts[[1]]$exposure)) by_domain("exposure") / mass, sets = sets
  )
}

# The pieces of a segment share their area's effect, so they are added up before they are squared.
squared_by_segment <- function(layout, values) {
  count <- max(layout$segment)
  domain <- layout$domain[match(seq_len(count), layout$segment)]
  group_sums(group_sums(values, layout$segment, count)^2, domain, length(layout$keys))
}

# One of a set's matrices from all `chunks`, which hold the `members`, or NULL. A domain's sums
# become means by its `divisor`.
gather_results <- function(chunks, what, layout, members, indicators, divisor,
                           add_up = domain_sums) {
  out <- NULL
  count <- length(indicators$label)
  for (kind in names(chunks[[1]])) {
    values <- stack_rows(lapply(chunks, function(chunk) chunk[[kind]][[what]]))
    if (is.null(values)) next
    values <- if (kind == "sums") {
      add_up(layout, matrix_rows(values, positions(unlist(members))))
    } else {
      domains <- unlist(lapply(members, function(own) sort(unique(layout$domain[own]))))
      matrix_rows(values, positions(domains))
    }
    rows <- which(indicators$additive == (kind == "sums"))
    is_mean <- kind == "sums" & !indicators$total[rows]
    if (count == 1) {
      return(if (is_mean) values / divisor else values)
    }
    out <- out %||% matrix(NA_real_, count * length(divisor), ncol(values) / length(rows))
    for (k in seq_along(rows)) {
      out[seq.int(rows[k], nrow(out), count), ] <-
        values[, seq.int(k, ncol(values), length(rows))] / if (is_mean[k]) divisor else 1
    }
  }
  out
}
