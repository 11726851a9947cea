# The MSE of a linear model's linear predictions, from its linear_terms().

# The sum of g1 and g2.
naive_mse <- function(job) {
  list(mse = pmax(linear_terms(job)(job$fit$params, job$fit$q_covariance)$naive, 0))
}

# g1 + g2 + 2 g3, less the bias of g1.
analytic_mse <- function(job, ...) {
  moments <- variance_moments(job$fit, job$control$stage(0, 0.5))
  second_order_mse(linear_terms(job)(job$fit$params, job$fit$q_covariance, moments, ...))
}

second_order_mse <- function(terms) {
  naive <- pmax.int(terms$naive, 0)
  uncorrected <- naive + 2 * terms$g3
  if (is.null(terms$bias)) {
    return(list(mse = uncorrected))
  }
  # Beside the end of a correlation's range, the expansion behind that term fails.
  is_wild <- -terms$bias > 5 * uncorrected
  with_fallback(
    replace(uncorrected - terms$bias, is_wild, -1), uncorrected, "the same without its bias term",
    naive, if (any(is_wild)) "swamped by its bias term, or negative"
  )
}

# A function of a set of fits, which gives g1 under each, plus g2 if they have a covariance.
leading_terms <- function(job) {
  terms <- linear_terms(job)
  size <- ncol(job$fit$survey$x)
  function(fits) {
    do.call(cbind, lapply(seq_len(ncol(fits$params)), function(k) {
      terms(
        fits$params[, k], if (!is.null(fits$covariance)) matrix(fits$covariance[, k], size)
      )$naive
    }))
  }
}

# A form that cannot be negative, given resampled `params`. With one random intercept it has both
# forms of g3, with the resampled covariance of the variances.
linearised_mse <- function(job, params, weight) {
  fit <- job$fit
  areas <- area_summaries(fit)
  if (is.null(areas)) {
    return(analytic_mse(job)$mse)
  }
  variances <- other_params(fit)[1:2, 1]
  change <- other_params(fit, params)[1:2, , drop = FALSE] - variances
  terms <- linear_terms(job)(
    fit$params, fit$q_covariance, list(covariance = change %*% (weight * t(change))),
    spread = shrinkage_at(areas, variances)$total + mean_residuals(fit)^2
  )
  terms$naive + terms$g3
}
