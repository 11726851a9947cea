# What each estimator of the Fay-Herriot variance A means for the MSE. Throughout, w = 1 / (A + D).

fh_methods <- c("REML", "ML", "FH", "PR", "ADM", "AML")

#' @export
area_summaries.fh <- function(fit) {
  list(x_mean = fit$survey$x, known = fit$survey$known_var, share = 0)
}

# Prasad and Rao (1990), Datta and Lahiri (2000), Datta, Rao and Smith (2005), Li and Lahiri (2010).
#' @export
variance_moments.fh <- function(fit) {
  area <- other_params(fit)[[1]]
  w <- 1 / (area + fit$survey$known_var)
  m <- length(w)
  variance <- switch(fit$method,
    PR = 2 * sum(1 / w^2) / m^2,
    FH = 2 * m / sum(w)^2,
    2 / sum(w^2)
  )
  profiled <- function() -sum(fit$q_covariance * crossprod(fit$survey$q * w))
  bias <- switch(fit$method,
    FH = 2 * (m * sum(w^2) - sum(w)^2) / sum(w)^3,
    ML = profiled() / sum(w^2),
    ADM = 2 / area / sum(w^2),
    AML = (profiled() + 2 / area) / sum(w^2),
    0
  )
  list(covariance = matrix(c(variance, 0, 0, 0), 2), bias = c(bias, 0))
}

# Rivest and Belmonte (2000): Stein's unbiased estimate of the MSE given the areas' true values. The
# EBLUP is y + h with h = -D P y, where P = W - W X (X'WX)^-1 X'W, and the estimate is
# D + 2 D dh/dy + h^2. The derivative includes that of the estimate of A.
conditional_mse <- function(job) {
  fit <- job$fit
  problem <- linear_problem(job)
  known <- fit$survey$known_var
  w <- 1 / (problem$variances[[1]] + known)
  weighted <- fit$survey$q * w
  project <- function(v) w * v - drop(weighted %*% (fit$q_covariance %*% crossprod(weighted, v)))
  py <- w * mean_residuals(fit)
  diagonal <- w - rowSums((weighted %*% fit$q_covariance) * weighted)
  slope <- -known * diagonal + known * project(py) * variance_gradient(fit, w, py, project)
  area <- job$population$layout$area
  mse <- problem$weight^2 * (known + 2 * known * slope + (known * py)^2)[area]
  mse[is.na(area) | rowSums(problem$x != problem$x_mean[area, , drop = FALSE]) > 0] <- -1
  with_fallback(
    as_rows(problem, mse), analytic_mse(job)$mse, "the analytic MSE",
    problem = "negative, or undefined for lack of a direct estimate at those covariates"
  )
}

# dA/dy, by differentiating the estimating equation; dP/dA = -P^2.
variance_gradient <- function(fit, w, py, project) {
  q <- fit$survey$q
  if (has_flag(fit$flags, flag_zero_variance)) {
    return(0)
  }
  if (fit$method == "PR") {
    return(2 * drop(fit$survey$y - q %*% crossprod(q, fit$survey$y)) / (nrow(q) - ncol(q)))
  }
  if (fit$method == "FH") {
    return(2 * py / sum(py^2))
  }
  curvature <- 2 * sum(py * project(py)) - sum(w^2)
  if (fit$method %in% c("REML", "ADM")) { # tr(P^2) in place of tr(W^2)
    second <- fit$q_covariance %*% crossprod(q * w)
    curvature <- curvature + 2 * sum(fit$q_covariance * crossprod(q * w^1.5)) -
      sum(second * t(second))
  }
  if (fit$method %in% c("ADM", "AML")) curvature <- curvature + 2 / other_params(fit)[[1]]^2
  2 * project(py) / curvature
}

#' @export
model_traits.fh <- function(fit) {
  new_traits(
    normal_params, "area", units = FALSE,
    zero_advice = "{.code method = \"ADM\"} always gives a positive variance."
  )
}

#' @export
model_heading.fh <- function(fit) {
  list(title = "Fay-Herriot model")
}

#' @export
error_methods.fh <- function(fit, target) {
  own_area <- target$linear && is.null(target$by) && target$type != "synthetic"
  c(NextMethod(), if (own_area) list(conditional = conditional_mse))
}
