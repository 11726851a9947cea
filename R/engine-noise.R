# The residuals that the residual and the wild bootstrap draw from, as src/models/noise.h has them.

# The fields that they add to a run of replicates.
bootstrap_noise <- function(fit, type) {
  if (type == "parametric") {
    return(list())
  }
  areas <- area_summaries(fit)
  at <- shrinkage_at(areas, other_params(fit)[1:2, 1])
  between <- standardise(mean_residuals(fit) / sqrt(at$total))
  errors <- if (model_traits(fit)$units) standardise(unit_residuals(fit, at)) else between
  if (type == "residual") {
    return(list(effects = one_pool(between), errors = one_pool(errors)))
  }
  list(errors = binned_pool(errors, drop(fixed_part(fit))), own_errors = errors)
}

# Each divided by its own standard deviation, which is smaller where the area's sample is small.
unit_residuals <- function(fit, at) {
  area <- unit_areas(fit$survey)
  residuals <- model_response(fit) - drop(fixed_part(fit)) - fit$beliefs[1, area]
  residuals / sqrt(1 - at$gamma / fit$survey$n)[area]
}

# Mean 0 and variance 1, so that a replicate has the fit's variances (Carpenter and others 2003).
standardise <- function(values) {
  values <- values - mean(values)
  if (all(values == 0)) values else values / sqrt(mean(values^2))
}

one_pool <- function(values) {
  list(value = values, edge = numeric(), start = c(0L, length(values)), flips = FALSE)
}

# About sqrt(n) bins of the linear predictor, with at least 20 residuals each. Units whose
# predictions agree up to rounding share a bin.
binned_pool <- function(values, eta) {
  sorted <- order(eta)
  eta <- eta[sorted]
  n <- length(eta)
  least <- max(20, sqrt(n))
  ends <- integer()
  for (end in which(diff(eta) > 1e-9 * (eta[n] - eta[1]))) {
    if (end - max(0, ends) >= least && n - end >= least) ends <- c(ends, end)
  }
  list(
    value = values[sorted], edge = (eta[ends] + eta[ends + 1]) / 2, start = c(0L, ends, n),
    flips = TRUE
  )
}
