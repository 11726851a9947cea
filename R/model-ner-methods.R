# What each estimator of the nested-error variances, theta = (area, residual), means for the MSE.

ner_methods <- c("REML", "ML", "Henderson", "Fuller-Harter")

#' @export
area_summaries.ner <- function(fit) {
  list(
    x_mean = model_averages(fit$survey, fit$survey$x), known = 0, share = error_shares(fit$survey)
  )
}

#' @export
variance_moments.ner <- function(fit) {
  if (fit$method %in% c("REML", "ML")) likelihood_moments(fit) else quadratic_moments(fit)
}

# Datta and Lahiri (2000): the inverse of the expected information I. ML is biased by
# -I^-1 tr(vcov X'V^-1 dV V^-1 X) / 2.
likelihood_moments <- function(fit) {
  theta <- varcomp(fit)
  survey <- fit$survey
  precision <- unit_precision(survey)
  n <- 1 / error_shares(survey, precision)
  total <- 1 + n * theta[["area"]] / theta[["residual"]]
  cross <- sum(n / total^2)
  inverse <- chol2inv(
    chol(matrix(c(sum(n^2 / total^2), cross, cross, sum(survey$n - 1 + 1 / total^2)), 2) / 2)
  )
  bias <- c(0, 0)
  if (fit$method == "ML") {
    q_mean <- model_averages(survey, survey$q, precision)
    within <- crossprod((survey$q - q_mean[unit_areas(survey), ]) * sqrt(precision %||% 1))
    covariance <- theta[["residual"]] * chol2inv(chol(within + crossprod(q_mean * sqrt(n / total))))
    leverage <- n * rowSums((q_mean %*% covariance) * q_mean) / total^2
    bias <- -drop(inverse %*% c(sum(n * leverage), sum(leverage) + sum(covariance * within))) / 2
  }
  list(covariance = inverse * theta[["residual"]]^2, bias = bias)
}

# Both moment methods are unbiased, and estimate the area variance by (S - k residual) / size, where
# the sum of squares S between areas is independent of the residual variance's estimate. With Z the
# area indicators, M the least-squares residual projection and N = diag(n), the traces that Var(S)
# needs follow from H = N^-1/2 Z'MZ N^-1/2 = I - U U', where U is sqrt(n) times the mean of q.
quadratic_moments <- function(fit) {
  area <- varcomp(fit)[["area"]]
  residual <- varcomp(fit)[["residual"]]
  n <- fit$survey$n
  u <- area_averages(fit$survey, fit$survey$q) * sqrt(n)
  within_df <- sum(n) - length(n) - ncol(u) + area_level_columns(fit$survey)
  if (fit$method == "Henderson") {
    k <- sum(n) - ncol(u) - within_df
    size <- sum(n) - sum(n * u^2)
    squares <- k * residual^2 + 2 * size * residual * area + projected_trace(n, u, diag(ncol(u))) *
      area^2
  } else {
    # H^j = I - U K_j U'.
    gram <- crossprod(u)
    one <- diag(ncol(u))
    two <- 2 * one - gram
    three <- one + two - gram %*% two
    k <- length(n) - sum(u^2)
    size <- sum(n) - sum((u %*% two) * u * n)
    squares <- (length(n) - sum(two * gram)) * residual^2 +
      2 * (sum(n) - sum((u %*% three) * u * n)) * residual * area + projected_trace(n, u, two) *
        area^2
  }
  of_residual <- 2 * residual^2 / within_df
  cross <- -k * of_residual / size
  list(
    covariance = matrix(
      c((2 * squares + k^2 * of_residual) / size^2, cross, cross, of_residual), 2
    ),
    bias = c(0, 0)
  )
}

# tr((N (I - U K U'))^2)
projected_trace <- function(n, u, k) {
  inner <- k %*% crossprod(u, u * n)
  sum(n^2) - 2 * sum(k * crossprod(u * n)) + sum(inner * t(inner))
}

# How many dimensions of the design are constant within areas.
area_level_columns <- function(survey) {
  between <- crossprod(area_averages(survey, survey$q) * sqrt(survey$n))
  sum(eigen(between, symmetric = TRUE, only.values = TRUE)$values > 1 - 1e-9)
}

#' @export
model_traits.ner <- function(fit) {
  new_traits(normal_params, c("area", "residual"))
}

#' @export
model_heading.ner <- function(fit) {
  list(title = "Nested-error model")
}
