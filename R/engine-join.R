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

join_chunks <- function(population, target, parts) {
  segments <- unlist(population$chunks)
  by_domain <- function(name) {
    domain_sums(population$layout, pick(unlist(lapply(parts, `[[`, name)), positions(segments)))
  }
  mass <- by_domain("mass")
  derived <- function(values) {
    if (is.null(target$rows) || is.null(values)) values else derive_rows(target$rows, values, mass)
  }
  sets <- parts[[1]]$sets
  sets[] <- lapply(seq_along(sets), function(set) {
    own <- lapply(parts, function(part) part$sets[[set]])
    gather <- function(what, power = 1) {
      gather_results(own, what, population$layout, segments, target$indicators, mass^power)
    }
    predicted <- gather("predicted")
    square <- gather("square", 2)
    if (!is.null(own[[1]]$sums$actual)) {
      rest <- gather("actual")^2 - gather("curved")^2 + gather("centred")^2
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

# One of a set's matrices from all `chunks`, or NULL. A domain's sums become means by its `divisor`.
gather_results <- function(chunks, what, layout, segments, indicators, divisor) {
  out <- NULL
  count <- length(indicators$label)
  for (kind in names(chunks[[1]])) {
    values <- stack_rows(lapply(chunks, function(chunk) chunk[[kind]][[what]]))
    if (is.null(values)) next
    values <- if (kind == "sums") {
      domain_sums(layout, matrix_rows(values, positions(segments)))
    } else {
      matrix_rows(values, positions(unique(layout$domain[segments])))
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
