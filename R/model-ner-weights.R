# Survey weights and unequal variances in the nested-error model. A unit's error variance is
# k sigma_e^2, with k the square of `survey$scale`.

# The variance of each area's mean error, over sigma_e^2.
error_shares <- function(survey, weight = survey$weight %||% unit_precision(survey)) {
  if (is.null(weight)) {
    return(1 / survey$n)
  }
  model_averages(survey, weight * (survey$scale %||% 1)^2, weight) /
    (survey$n * area_averages(survey, weight))
}

# The coefficients are y'z to_beta.
coefficient_equations <- function(survey, gamma) {
  means <- (gamma * model_averages(survey, survey$q))[unit_areas(survey), , drop = FALSE]
  z <- survey$weight * (survey$q - means)
  list(z = z, to_beta = solve(crossprod(z, survey$q), t(survey$basis)))
}

# For each segment, the covariance of its observed units' summed errors `with_beta`, and, over
# sigma_e^2, `with_mean` residual of their area.
ignored_covariances <- function(fit, cells) {
  survey <- fit$survey
  theta <- varcomp(fit)
  units <- cells$observed_unit + 1L
  relative <- survey$weight / area_totals(survey, 1)[unit_areas(survey)]
  equations <- coefficient_equations(survey, shrinkage_at(area_summaries.ner(fit), theta)$gamma)
  sums <- function(values) {
    segment_sums(
      values, cells$observed_start, cells$observed_weight * (survey$scale[units] %||% 1)^2
    )
  }
  list(
    with_mean = sums(relative[units]),
    with_beta = theta[["residual"]] * sums(equations$z[units, , drop = FALSE]) %*% equations$to_beta
  )
}

# The pseudo-EBLUP is not the best predictor, so its leading error d = gamma rbar - u is correlated
# with what was estimated (Torabi and Rao 2010). Returns, for each area,
#   with_error, with_effect   Cov(beta_hat, d) and Cov(beta_hat, u);
#   with_gamma                Cov(gamma_hat, rbar d), if the variances are from the likelihood.
weighted_covariances <- function(fit, moments = NULL) {
  survey <- fit$survey
  theta <- varcomp(fit)
  area <- unit_areas(survey)
  sums <- function(values) group_sums(values, area, length(survey$n))
  share <- error_shares(survey)
  total <- theta[["area"]] + theta[["residual"]] * share
  gamma <- theta[["area"]] / total
  k <- rep_len((survey$scale %||% 1)^2, length(area))
  relative <- survey$weight / sums(survey$weight)[area]
  lean <- (gamma * theta[["residual"]])[area] * (relative * k - share[area]) # r with d

  equations <- coefficient_equations(survey, gamma)
  z <- equations$z
  to_beta <- equations$to_beta
  # V^-1 Cov(r, d)
  pull <- theta[["area"]] / (theta[["residual"]] + theta[["area"]] * sums(1 / k))
  solved <- (lean - (pull * sums(lean / k))[area]) / (k * theta[["residual"]])
  slope <- cbind(theta[["residual"]], -theta[["area"]])[rep(1, length(share)), ] * share / total^2
  list(
    with_error = sums(z * lean) %*% to_beta, with_effect = theta[["area"]] * sums(z) %*% to_beta,
    with_gamma = if (fit$method %in% c("REML", "ML") && !is.null(moments)) {
      rowSums((slope %*% moments$covariance) * cbind(sums(solved), sums(solved * relative * k)))
    }
  )
}
