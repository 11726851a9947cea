# The posterior of linear targets under a normal response, as a mixture (engine-posterior.R).

#' @export
error_methods.bayes <- function(fit, target) list(posterior = posterior_mse)

# `targets` are sums of rows, as ffi_latent_posterior takes them, and `x` their design.
target_mixture <- function(fit, targets, x, control) {
  targets$x <- x %*% fit$survey$basis
  point <- seq_along(fit$posterior$weight)
  core <- at_points(fit, point, list(targets = targets), control)
  first <- internal_coefficients(fit, fit$posterior$params[, 1])
  list(mean = core$mean + drop(x %*% first), variance = core$variance)
}

#' @export
posterior_mixture.field <- function(job) {
  cells <- job$population$cells
  rows <- function(values) field_rows(job$population, job$target, values)
  mixture <- target_mixture(job$fit, field_targets(job), rows(cells$x), job$control$stage(1, 1))
  if (!is.null(cells$offset)) mixture$mean <- mixture$mean + drop(rows(cbind(cells$offset)))
  mixture
}

# A model of units with one intercept, whose population has one cell for each segment.
#' @export
posterior_mixture.latent <- function(job) {
  fit <- job$fit
  cells <- job$population$cells
  domain <- job$population$layout$domain
  count <- max(domain)
  sums <- function(values) group_sums(values, domain, count)
  sorted <- order(domain)
  targets <- list(
    z = cells$z[sorted, , drop = FALSE], weight = cells$weight[sorted], predictor = 0,
    start = group_starts(domain, count)
  )
  mixture <- target_mixture(fit, targets, sums(cells$x * cells$weight), job$control$stage(1, 1))
  y <- fit$survey$y[cells$observed_unit + 1L]
  known <- segment_sums(y, cells$observed_start, cells$observed_weight + 0) +
    cells$weight * (cells$offset %||% 0)
  area <- distinct_rows(list(domain, cells$z[, 1]))
  new <- group_sums(cells$weight * (cells$z[, 1] < 0), area$group, length(area$first))
  spread <- cbind(
    group_sums(new^2, domain[area$first], count),
    sums((cells$weight * (if (cells$infinite) 0 else cells$scale))^2)
  )
  variance <- mixture$variance + spread %*% other_values(fit, fit$posterior$params)
  totals <- job$target$indicators$total
  row <- rep(seq_len(count), each = length(totals))
  factor <- ifelse(rep(totals, count), 1, 1 / sums(cells$mass)[row])
  list(
    mean = factor * (mixture$mean + sums(known))[row, , drop = FALSE],
    variance = factor^2 * variance[row, , drop = FALSE]
  )
}

# The posterior `mean` and `variance` of what the effects add to each of the rows `z`.
posterior_effects <- function(fit, z) {
  targets <- list(z = z, start = 0:nrow(z), weight = rep(1, nrow(z)), predictor = 0)
  x <- matrix(0, nrow(z), ncol(fit$survey$x))
  control <- new_control(NULL, FALSE)$stage(0, 1)
  own <- mixture_moments(target_mixture(fit, targets, x, control), fit$posterior)
  c(own, list(mode = own$mean))
}
