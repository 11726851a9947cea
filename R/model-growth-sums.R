# What the atoms of a growth model's population need of its rows.

# `squares` is the sum of the squared weights of the units whose residuals are unknown. There are
# `pairs` if units are followed over time.
panel_atoms <- function(fit, newdata, panel, control) {
  segments <- seq_along(panel$segments$area)
  periods <- seq_along(panel$periods$number)
  streams <- !is.null(newdata$stream)
  if (streams) skip_step(control$checkpoint) # that of the sums in format 1
  fit$data <- fit$data[intersect(newdata$plan$ids$column$columns, names(fit$data))]
  read <- panel_sums(
    without_curves(fit$survey), newdata, panel, length(segments) * length(periods), control,
    visit = if (streams && !is.null(panel$unit)) {
      list(work = streamed_pairs, fit = fit, panel = panel[c("periods", "timed", "linked")])
    }
  )
  pairs <- if (streams) do.call(rbind, read$seen) else unit_pairs(panel)
  list(
    segment = rep(segments, each = length(periods)), period = rep(periods, length(segments)),
    size = read$size, mass = read$mass, squares = read$squares * !panel$sizeless,
    x = read$x[, -1, drop = FALSE],
    pairs = if (!is.null(pairs)) pairs[order(pairs[, 1], pairs[, 2]), , drop = FALSE]
  )
}

# An area's rows are all in one chunk.
streamed_pairs <- function(visit, census, rows) {
  panel <- c(visit$panel, rows)
  panel$area <- read_population_areas(visit$fit, census$data)$index[panel$row]
  panel$unit <- census_units(visit$fit, census, panel)
  unit_pairs(panel)
}

# For a change, the unobserved units by their atoms at the two times, 0 where they are absent. After
# those two columns come the sums of the squares and the product of their weights then.
unit_pairs <- function(panel) {
  if (is.null(panel$unit) || !panel$timed || !panel$periods$change) {
    return(NULL)
  }
  size <- panel$size - (panel$linked & !is.na(panel$unit$found))
  unit <- distinct_rows(list(panel$area, panel$unit$index))
  atom <- weight <- matrix(0, length(unit$first), 2)
  atom[cbind(unit$group, panel$period)] <- panel$atom
  weight[cbind(unit$group, panel$period)] <- panel$weight * sqrt(pmax(size, 0))
  pair <- sorted_distinct(matrix_columns(atom))
  products <- cbind(weight^2, weight[, 1] * weight[, 2])
  cbind(atom[pair$first, , drop = FALSE], sorted_sums(products, pair$group, length(pair$first)))
}
