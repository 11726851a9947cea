# The MSE of linear predictions, for any model with a random intercept. Its terms are described
# in src/models/normal/errors.h.

# The job's population as the core's sae_segments, and what as_rows() needs.
linear_segments <- function(job, cells = job$population$cells) {
  layout <- job$population$layout
  each <- function(values) rep_len(as.double(values), length(layout$domain))
  list(
    domain = from_zero(layout$domain), area = from_zero(layout$area), weight = each(cells$weight),
    scale = if (!cells$infinite) each(cells$scale), x = cells$x, mass = job$mass,
    total = job$target$indicators$total, synthetic = job$target$type == "synthetic"
  )
}

# From the variance of each domain's total to that of each row of the table.
as_rows <- function(problem, of_total) {
  if (length(problem$total) == 1) {
    return(if (problem$total) of_total else of_total / problem$mass^2)
  }
  as.vector(rbind(of_total / problem$mass^2, of_total)[problem$total + 1, ])
}

# A sae_intercept_problem, with the fitted `variances`. `moments` are those of the variances.
linear_problem <- function(job, moments = NULL) {
  fit <- job$fit
  cells <- with_ignored_units(job$population$cells, fit$survey)
  areas <- area_summaries(fit)
  areas[c("known", "share")] <- lapply(areas[c("known", "share")], rep_len, nrow(areas$x_mean))
  c(
    linear_segments(job, cells), areas, list(variances = other_params(fit)[1:2, 1]),
    if (isTRUE(cells$ignores_observed)) ignored_covariances(fit, cells),
    if (!is.null(fit$survey$weight)) weighted_covariances(fit, moments)
  )
}

# The rows' terms, as ffi_intercept_errors() has them.
intercept_terms <- function(problem, variances = problem$variances, ...) {
  terms <- .Call(ffi_intercept_errors, problem, list(variances = variances, ...))
  lapply(Filter(length, terms), as_rows, problem = problem)
}

# g1 + g2 + 2 g3, less the bias of g1.
second_order_mse <- function(terms) {
  naive <- pmax(terms$naive, 0)
  uncorrected <- naive + 2 * terms$g3
  if (is.null(terms$bias)) {
    return(list(mse = uncorrected))
  }
  with_fallback(uncorrected - terms$bias, uncorrected, "the same without its bias term", naive)
}

# leading_terms() from such `terms`, for the `variances` of those names.
leading_terms_of <- function(job, terms, problem, variances) {
  function(fits) {
    thetas <- other_params(job$fit, fits$params)[variances, , drop = FALSE]
    do.call(cbind, lapply(seq_len(ncol(thetas)), function(k) {
      root <- if (!is.null(fits$covariance)) {
        covariance_root(job$fit, matrix(fits$covariance[, k], ncol(problem$x)))
      }
      terms(replace(problem, "synthetic", FALSE), thetas[, k], root = root)$naive
    }))
  }
}

naive_mse <- function(job) {
  list(mse = pmax(intercept_terms(linear_problem(job), root = covariance_root(job$fit))$naive, 0))
}

analytic_mse <- function(job, area_specific = FALSE) {
  moments <- variance_moments(job$fit)
  problem <- linear_problem(job, moments)
  second_order_mse(intercept_terms(
    problem, root = covariance_root(job$fit), covariance = moments$covariance,
    spread = if (area_specific) mean_residuals(job$fit)^2,
    bias = if (any(moments$bias != 0) || !is.null(problem$with_gamma)) moments$bias
  ))
}

#' @export
leading_terms.normal <- function(job) {
  leading_terms_of(job, intercept_terms, linear_problem(job), c("area", "residual"))
}

# g1 + g2 and both forms of g3, with the resampled covariance of the variances.
#' @export
linearised_mse.normal <- function(job, params, weight) {
  problem <- linear_problem(job)
  change <- other_params(job$fit, params)[1:2, , drop = FALSE] - problem$variances
  terms <- intercept_terms(
    problem, root = covariance_root(job$fit), covariance = change %*% (weight * t(change)),
    spread = shrinkage_at(problem, problem$variances)$total + mean_residuals(job$fit)^2
  )
  terms$naive + terms$g3
}

#' @export
area_shortfall.normal <- function(job) {
  fit <- job$fit
  theta <- other_params(fit)[1:2, 1]
  noise <- pmax(shrinkage_at(area_summaries(fit), theta)$noise, fit$survey$floor %||% 0)
  # A moment estimator varies more than the likelihood's.
  known <- if (has_flag(fit$flags, flag_zero_variance)) variance_moments(fit)$covariance[1]
  list(
    variance = shortfall(
      theta[[1]], 1 / noise, if (model_traits(fit)$units) nobs(fit) else Inf, known = known %||% 0
    ),
    weight = area_weight(job$population$layout)
  )
}
