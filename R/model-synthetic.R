#' Synthetic and composite estimates
#'
#' `sae_synthetic()` applies a relation from the whole survey to each area's population, and
#' `sae_composite()` takes a weighted mean of that and the [direct estimate][sae_direct()].
#'
#' @section Synthetic estimates:
#' `"regression"` predicts from the weighted least squares fit. `"poststratified"` crosses the
#' covariates into post-strata, and gives each unit the mean of its post-stratum. With
#' `estimator = "HT"` that mean is over the post-stratum's size in `newdata`, which must then cover
#' the whole population.
#'
#' A synthetic estimate is biased wherever its area departs from the relation. That bias cannot be
#' estimated area by area, so `mse` is the estimate's variance plus the mean squared bias of the
#' sampled areas (Gonzalez and Waksberg 1973; Marker 1995). It is right only on average.
#'
#' @section Composite estimates:
#' The weight of the direct estimate is, by `weight`:
#' * `"size"`: `N_hat / (delta * N)`, and at most 1 (Drew, Singh and Choudhry 1982). `N_weighted`
#'   takes the place of `N` if there is one.
#' * `"mse"`: the synthetic estimate's share of the two MSEs. It is 0 where the direct variance is
#'   missing or zero, so consider [smooth_variance()] first.
#' * a number from 0 to 1, a vector of them named by area, or a formula in the columns of `direct`.
#'
#' An area without sample has the weight 0. `mse` takes the weight as fixed and the two estimates as
#' independent, and is `NA` where it needs a direct variance that is missing. Under `"mse"` the
#' weight is large just where the direct variance came out too small, so the MSE takes that variance
#' drawn towards the one of [smooth_variance()], and adds the cost of estimating the squared bias.
#' The two tables must estimate [the same thing][sae_estimates].
#'
#' @inheritParams sae_direct
#' @param formula The response and the covariates, as for [lm()].
#' @param newdata The population, from [census()] or [area_means()].
#' @param method `"regression"` or `"poststratified"`.
#' @param indicators Additive [indicators].
#' @return A [table of estimates][sae_estimates]. That of `sae_composite()` has the rows of
#'   `synthetic`, and the column `weight`.
#' @examples
#' direct <- sae_direct(~income, income_survey, ~district, newdata = income_census)
#' synthetic <- sae_synthetic(income ~ age + education, income_survey, ~district, income_census)
#' head(sae_composite(smooth_variance(direct), synthetic, "mse"))
#' @export
sae_synthetic <- function(formula, data, area, newdata, weights = NULL, ..., method = "regression",
                          indicators = "mean", poverty_line = NULL, estimator = "Hajek",
                          sampling = NULL, level = 0.95, subset = NULL) {
  check_dots(...)
  check_present("formula", "data", "area", "newdata")
  stratifies <- check_choice(method, c("regression", "poststratified")) == "poststratified"
  if (!stratifies && identical(estimator, "HT")) {
    stop_input("{.code estimator = \"HT\"} serves only {.code method = \"poststratified\"}.")
  }
  if (!inherits(formula, "formula") || length(formula) != 3) check_formula(formula)
  if (stratifies) formula <- poststratum_formula(formula)
  also <- other_columns(newdata, poverty_line)
  sample <- new_sample(formula, data, area, weights, sampling, subset, also)
  job <- design_job(sample, newdata, indicators, poverty_line, estimator)
  if (!all(job$target$indicators$additive)) {
    stop_input("A synthetic estimate serves only additive indicators.")
  }
  make <- function(job, level) {
    parts <- lapply(seq_along(job$target$indicators$label), function(k) synthetic_part(job, k))
    design_table(
      job, parts, paste0("Synthetic (", method, ")"), level, "variance plus the mean squared bias"
    )
  }
  stack_design_jobs(make, level, list(job))
}

# One column for each combination of the covariates that the survey has.
poststratum_formula <- function(formula) {
  variables <- as.list(attr(stats::terms(formula, allowDotAsName = TRUE), "variables"))[-(1:2)]
  if (length(variables) == 0) {
    return(formula)
  }
  crossed <- if (length(variables) == 1) {
    call("factor", variables[[1]])
  } else {
    as.call(c(quote(paste), variables, sep = ":"))
  }
  formula[[3]] <- call("+", 0, crossed)
  formula
}

synthetic_part <- function(job, k) {
  sample <- job$fit
  survey <- sample$survey
  x <- job$population$cells$x
  h <- additive_values(job$target$indicators, k, survey$y, survey_lines(job$target))
  regression <- weighted_regression(survey, h)
  if (job$estimator == "HT") {
    if (job$population$sizeless) stop_without_sizes()
    sizes <- colSums(x * job$population$cells$mass)
    loading <- sweep(x, 2, replace(sizes, sizes == 0, 1), `/`)
    estimate <- loading %*% crossprod(survey$x, h * survey$weight)
    covariance <- sum_covariance(sample, survey$x * h)
  } else {
    estimate <- x %*% regression$beta
    loading <- x %*% survey$basis %*% regression$bread
    covariance <- sum_covariance(sample, survey$q * regression$residual)
  }
  mse <- rowSums((loading %*% covariance) * loading) + mean_squared_bias(job, regression$residual)
  factor <- domain_factors(job, k)
  list(estimate = drop(estimate) * factor, mse = pmax(mse, 0) * factor^2)
}

# An area's mean residual is its bias plus a sampling error. Each area counts by the degrees of
# freedom of that error's variance, up to 10, beyond which the bias itself is the larger noise.
mean_squared_bias <- function(job, residual) {
  sample <- job$fit
  job[c("estimator", "target")] <- list("Hajek", list(indicators = list(total = FALSE)))
  part <- linearised_mean(job, 1, residual)
  variance <- area_variances(sample, part$u)
  size <- pmin(kish_sizes(sample$survey), job$clusters$count)
  if (sample$sampling != "stratified") variance <- variance * size / pmax(size - 1, 1e-8)
  weight <- pmin(size - 1, 10)
  if (sum(weight) < 1e-6) NA else max(sum(weight * (part$estimate^2 - variance)) / sum(weight), 0)
}
