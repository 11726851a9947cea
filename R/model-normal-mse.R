# The parts of the MSE of linear predictions, for any model with a random intercept.
#
# In a domain, the error of the total is the sum over its segments of
#   W (x'(beta_hat - beta) + u_hat - u) - (the summed errors of the units to predict),
# where W is the weight of those units and x their mean covariates. Area effects are independent, so
# g1 and g3 add up with the weights W^2. All areas share beta_hat, so g2 is one quadratic form.

# What the formulas need to know of the fit, the population and the target.
linear_problem <- function(job) {
  layout <- job$population$layout
  sampled <- !is.na(layout$area)
  cells <- with_ignored_units(job$population$cells, job$fit$survey)
  c(area_summaries(job$fit), list(
    fit = job$fit, layout = layout, cells = cells, mass = job$mass,
    ignored = if (isTRUE(cells$ignores_observed)) ignored_covariances(job$fit, cells),
    total = job$target$indicators$total, sampled = sampled,
    # Areas without sample borrow nothing, whichever row stands in for them.
    area = if (all(sampled)) layout$area else replace(layout$area, !sampled, 1L),
    variances = other_params(job$fit)[1:2, 1],
    weighted = if (!is.null(job$fit$survey$weight)) weighted_covariances(job$fit)
  ))
}

# From a variance for each sampled area, and one for the `others`, to that of each domain's total.
of_effects <- function(problem, values, others = 0) {
  values <- pick(values, problem$area)
  if (!all(problem$sampled)) values[!problem$sampled] <- others
  domain_sums(problem$layout, problem$cells$weight^2 * values)
}

of_unobserved <- function(problem, residual) {
  cells <- problem$cells
  if (cells$infinite) 0 else residual * domain_sums(problem$layout, (cells$weight * cells$scale)^2)
}

# From the variance of each domain's total to that of each row of the table.
as_rows <- function(problem, of_total) {
  if (length(problem$total) == 1) {
    return(if (problem$total) of_total else of_total / problem$mass^2)
  }
  as.vector(rbind(of_total / problem$mass^2, of_total)[problem$total + 1, ])
}

# The MSE if all parameters were known.
g1_term <- function(problem, variances = problem$variances, at = shrinkage_at(problem, variances)) {
  of_effects(problem, at$gamma * at$noise, variances[[1]]) +
    of_unobserved(problem, variances[[2]]) - of_ignored(problem, at$gamma * variances[[2]])
}

# Sampled units that are predicted like the others have errors that the prediction shares. This is
# twice that covariance, for each sampled area's gamma sigma_e^2 or a change in it.
of_ignored <- function(problem, values) {
  if (is.null(problem$ignored)) {
    return(0)
  }
  shared <- problem$cells$weight * problem$ignored$with_mean * values[problem$area]
  2 * domain_sums(problem$layout, shared)
}

# The same through the coefficients, for the design x of each segment.
ignored_cross_term <- function(problem, x) {
  if (is.null(problem$ignored)) {
    return(0)
  }
  sums <- function(values) domain_sums(problem$layout, values)
  2 * rowSums(sums(x * problem$cells$weight) * sums(problem$ignored$with_beta))
}

borrowed_design <- function(problem, at) {
  problem$sampled * pick(at$gamma, problem$area) * matrix_rows(problem$x_mean, problem$area)
}

# The variance of each domain's sum of W x'beta_hat.
regression_variance <- function(problem, x, q_covariance = problem$fit$q_covariance) {
  root <- covariance_root(problem$fit, q_covariance)
  weight <- problem$cells$weight
  if (length(weight) == length(problem$layout$keys)) {
    return(.Call(ffi_product_squares, x, root) * weight^2)
  }
  .Call(ffi_product_squares, domain_sums(problem$layout, x * weight), root)
}

# g1 + g2: the MSE if the variances were known.
naive_term <- function(problem, variances = problem$variances,
                       q_covariance = problem$fit$q_covariance,
                       at = shrinkage_at(problem, variances)) {
  x <- problem$cells$x - borrowed_design(problem, at)
  g1_term(problem, variances, at) + regression_variance(problem, x, q_covariance) -
    ignored_cross_term(problem, x) +
    if (is.null(problem$weighted)) 0 else cross_term(problem, x, problem$weighted$with_error)
}

# The cost of estimating the variances: Var(gamma_hat) times the `spread` of the mean residual,
# which is its variance in g3 of Prasad and Rao (1990), and its square in that of Rao (2001).
g3_term <- function(problem, covariance, spread, at) {
  by_area <- at$noise
  by_residual <- -problem$variances[[1]] * problem$share
  form <- by_area * (covariance[1, 1] * by_area + 2 * covariance[1, 2] * by_residual) +
    covariance[2, 2] * by_residual^2
  values <- form * spread / (at$total^2)^2
  # With the share f of an area among such units, the plug-in g1 falls short by only (1 - 2 f) g3.
  pmax(of_effects(problem, values) - of_ignored(problem, values / problem$share) / 2, 0)
}

# The gradient of g1 times the bias of the variances.
bias_term <- function(problem, bias, at) {
  if (all(bias == 0)) {
    return(0)
  }
  of_effects(problem, (1 - at$gamma)^2 * bias[1] + at$gamma^2 * problem$share * bias[2], bias[1]) +
    of_unobserved(problem, bias[2]) -
    of_ignored(problem, (1 - at$gamma)^2 / problem$share * bias[1] + at$gamma^2 * bias[2])
}

naive_mse <- function(job) {
  problem <- linear_problem(job)
  naive <- if (job$target$type == "synthetic") synthetic_term(problem) else naive_term(problem)
  list(mse = as_rows(problem, pmax(naive, 0)))
}

analytic_mse <- function(job, area_specific = FALSE) {
  problem <- linear_problem(job)
  moments <- variance_moments(job$fit)
  if (job$target$type == "synthetic") {
    uncorrected <- synthetic_term(problem)
    bias <- synthetic_leading(problem, moments$bias)
  } else {
    at <- shrinkage_at(problem, problem$variances)
    spread <- if (area_specific) mean_residuals(job$fit)^2 else at$total
    uncorrected <- naive_term(problem, at = at) + 2 *
      g3_term(problem, moments$covariance, spread, at)
    with_gamma <- if (!is.null(problem$weighted)) weighted_covariances(job$fit, moments)$with_gamma
    bias <- bias_term(problem, moments$bias, at) -
      if (is.null(with_gamma)) 0 else 2 * of_effects(problem, with_gamma)
  }
  uncorrected <- as_rows(problem, uncorrected)
  if (identical(bias, 0)) {
    return(list(mse = uncorrected))
  }
  with_fallback(
    uncorrected - as_rows(problem, bias), uncorrected, "the same without its bias term",
    naive_mse(job)$mse
  )
}

synthetic_leading <- function(problem, variances) {
  of_effects(problem, rep(variances[[1]], nrow(problem$x_mean)), variances[[1]]) +
    of_unobserved(problem, variances[[2]])
}

# Cov(beta_hat, u) = vcov gamma x_mean, which makes g2 = x'vcov (x - 2 gamma x_mean).
synthetic_term <- function(problem) {
  borrowed <- borrowed_design(problem, shrinkage_at(problem, problem$variances))
  x <- problem$cells$x
  g2 <- if (is.null(problem$weighted)) {
    regression_variance(problem, x - borrowed) - regression_variance(problem, borrowed)
  } else {
    regression_variance(problem, x) - cross_term(problem, x, problem$weighted$with_effect)
  }
  pmax(synthetic_leading(problem, problem$variances) + g2, 0)
}

#' @export
leading_terms.normal <- function(job) {
  problem <- linear_problem(job)
  function(fits) {
    variances <- other_params(problem$fit, fits$params)
    p <- ncol(problem$x_mean)
    do.call(cbind, lapply(seq_len(ncol(variances)), function(k) {
      as_rows(problem, if (is.null(fits$covariance)) {
        g1_term(problem, variances[, k])
      } else {
        naive_term(problem, variances[, k], matrix(fits$covariance[, k], p))
      })
    }))
  }
}

# g1 + g2 and both forms of g3, with the resampled covariance of the variances.
#' @export
linearised_mse.normal <- function(job, params, weight) {
  problem <- linear_problem(job)
  change <- other_params(problem$fit, params)[1:2, , drop = FALSE] - problem$variances
  at <- shrinkage_at(problem, problem$variances)
  g3 <- g3_term(
    problem, change %*% (weight * t(change)), at$total + mean_residuals(problem$fit)^2, at
  )
  as_rows(problem, naive_term(problem) + g3)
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
