# What the atoms of a growth model's population need of its rows, which may come a chunk at a time.

# The `atom`s that have rows, their `sums`, and the `pairs` if units are followed over time.
panel_sums <- function(panel) {
  atoms <- sorted_distinct(list(panel$atom))
  mass <- panel$size * panel$weight
  terms <- cbind(panel$size, mass, mass * panel$weight, panel$x * mass)
  list(
    atom = panel$atom[atoms$first], sums = sorted_sums(terms, atoms$group, length(atoms$first)),
    pairs = if (!is.null(panel$unit) && panel$timed && panel$periods$change) unit_pairs(panel)
  )
}

# For a change, the unobserved units by their atoms at the two times, 0 where they are absent. After
# those two columns come the sums of the squares and the product of their weights then.
unit_pairs <- function(panel) {
  size <- panel$size - (panel$linked & !is.na(panel$unit$found))
  unit <- distinct_rows(list(panel$area, panel$unit$index))
  atom <- weight <- matrix(0, length(unit$first), 2)
  atom[cbind(unit$group, panel$period)] <- panel$atom
  weight[cbind(unit$group, panel$period)] <- panel$weight * sqrt(pmax(size, 0))
  pair <- sorted_distinct(matrix_columns(atom))
  products <- cbind(weight^2, weight[, 1] * weight[, 2])
  cbind(atom[pair$first, , drop = FALSE], sorted_sums(products, pair$group, length(pair$first)))
}

# `squares` is the sum of the squared weights of the units whose residuals are unknown. An atom lies
# in one area, and so in one of the `parts`.
panel_atoms <- function(panel, parts) {
  segments <- seq_along(panel$segments$area)
  periods <- seq_along(panel$periods$number)
  joined <- function(name) stack_rows(lapply(parts, `[[`, name))
  sums <- group_sums(
    joined("sums"), unlist(lapply(parts, `[[`, "atom")), length(segments) * length(periods)
  )
  pairs <- joined("pairs")
  list(
    segment = rep(segments, each = length(periods)), period = rep(periods, length(segments)),
    size = sums[, 1], mass = sums[, 2], squares = sums[, 3] * !panel$sizeless,
    x = sums[, -(1:3), drop = FALSE],
    pairs = if (!is.null(pairs)) pairs[order(pairs[, 1], pairs[, 2]), , drop = FALSE]
  )
}

# `panel` is that of the stream's outline.
stream_sums <- function(fit, outline, panel, control) {
  rows <- group_sums(outline$rows, outline$part, max(outline$part))
  fit$data <- fit$data[intersect(outline$plan$ids$column$columns, names(fit$data))]
  panel <- panel[c("periods", "timed", "linked", "row", "atom", "area", "period")]
  shared <- list(fit = fit, census = outline, panel = panel)
  tasks <- runs_of(rows, outline$chunk_rows)
  run_tasks(control, "panel", tasks, part_sums, shared, lengths(tasks), portable_census)
}

part_sums <- function(shared, parts, control, memory) {
  outline <- shared$census
  whole <- shared$panel
  with_real_rows(outline, which(outline$part %in% parts), function(census, stands) {
    panel <- whole[c("periods", "timed", "linked")]
    if (whole$timed) {
      at <- positions(whole$row, length(outline$part))[stands]
      panel$row <- which(!is.na(at))
      at <- at[panel$row]
    } else {
      each <- each_period(length(stands), whole$periods)
      panel$row <- each$row
      at <- (each$period - 1L) * length(outline$part) + stands[each$row]
    }
    ones <- rep(1, length(at))
    panel <- c(panel, lapply(whole[c("atom", "area", "period")], `[`, at), list(
      size = census$size[panel$row] %||% ones, weight = census$weight[panel$row] %||% ones,
      x = panel_design(
        without_curves(shared$fit$survey), census$data, panel, FALSE
      )[, -1, drop = FALSE]
    ))
    panel$unit <- census_units(shared$fit, census, panel)
    if (length(at) > 0) panel_sums(panel)
  })
}
