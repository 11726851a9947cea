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
#' * `"size"`: `N_hat / (delta * N)`, and at most 1 (Drew, Singh and Choudhry 1982).
#' * `"mse"`: the synthetic estimate's share of the two MSEs. It is 0 where the direct variance is
#'   missing or zero, so consider [smooth_variance()] first.
#' * a number from 0 to 1, a vector of them named by area, or a formula in the columns of `direct`.
#'
#' An area without sample has the weight 0. `mse` takes the weight as fixed and the two estimates as
#' independent, and is `NA` where it needs a direct variance that is missing.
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
                          sampling = NULL, level = 0.95) {
  check_dots(...)
  check_present("formula", "data", "area", "newdata")
  stratifies <- check_choice(method, c("regression", "poststratified")) == "poststratified"
  if (!stratifies && identical(estimator, "HT")) {
    stop_input("{.code estimator = \"HT\"} serves only {.code method = \"poststratified\"}.")
  }
  if (!inherits(formula, "formula") || length(formula) != 3) check_formula(formula)
  if (stratifies) formula <- poststratum_formula(formula)
  sample <- new_sample(formula, data, area, weights, sampling)
  job <- design_job(sample, newdata, indicators, poverty_line, estimator)
  if (!all(job$target$indicators$additive)) {
    stop_input("A synthetic estimate serves only additive indicators.")
  }
  job$clusters <- area_clusters(sample)
  parts <- lapply(seq_along(job$target$indicators$label), function(k) synthetic_part(job, k))
  design_table(
    job, parts, paste0("Synthetic (", method, ")"), level, "variance plus the mean squared bias"
  )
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
  h <- additive_values(job$target$indicators, k, survey$y, job$target[["line"]])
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
  size <- pmin(kish_sizes(sample$survey), job$clusters)
  if (sample$sampling != "stratified") variance <- variance * size / pmax(size - 1, 1e-8)
  weight <- pmin(size - 1, 10)
  if (sum(weight) < 1e-6) NA else max(sum(weight * (part$estimate^2 - variance)) / sum(weight), 0)
}

#' @rdname sae_synthetic
#' @param direct,synthetic Tables from [sae_direct()] and `sae_synthetic()`.
#' @param weight See Composite estimates.
#' @param delta For `weight = "size"`: a larger number leans more on the synthetic estimate.
#' @export
sae_composite <- function(direct, synthetic, weight = "size", ..., delta = 1, level = 0.95) {
  check_dots(...)
  check_present("direct", "synthetic")
  details <- attr(synthetic, "details")
  lines <- c(attr(direct, "details")$poverty_line, details$poverty_line)
  if (length(lines) == 2 && !isTRUE(all.equal(lines[1], lines[2]))) {
    stop_input("{.arg direct} and {.arg synthetic} have different poverty lines: {lines}.")
  }
  needs <- c("area", "indicator", "estimate", "mse")
  direct <- check_estimates(direct, "direct", needs)
  synthetic <- check_estimates(synthetic, "synthetic", c(needs, "n", "N"))
  found <- match_table_rows(synthetic, direct, c("area", "indicator"), "direct")
  if (all(is.na(found))) stop_input("{.arg direct} and {.arg synthetic} have no row in common.")
  sampled <- !is.na(direct$estimate[found])
  share <- replace(composite_weights(weight, delta, direct, synthetic, found), !sampled, 0)
  if (!is.numeric(share) || anyNA(share) || any(share < 0 | share > 1)) {
    stop_input("{.arg weight} must be from 0 to 1 for every sampled area.")
  }
  mix <- function(name, power) {
    ifelse(share > 0, share^power * direct[[name]][found], 0) +
      ifelse(share < 1, (1 - share)^power * synthetic[[name]], 0)
  }
  columns <- c(synthetic[c("area", "indicator", "n", "N")], list(estimate = mix("estimate", 1)))
  details <- details %||% plain_details
  details$estimator <- "Composite"
  table <- with_normal_errors(
    as_estimates(columns, details), mix("mse", 2), check_level(level), "that of its two parts"
  )
  table$weight <- share
  table
}

composite_weights <- function(weight, delta, direct, synthetic, found) {
  if (inherits(weight, "formula")) {
    return(read_column(new_column(weight, direct, "direct"), direct, "direct")[found])
  }
  if (is.numeric(weight)) {
    if (is.null(names(weight)) && length(weight) != 1) {
      stop_input("Several values of {.arg weight} need the areas' codes as their names.")
    }
    named <- if (!is.null(names(weight))) {
      match_table_rows(synthetic, list(area = names(weight)), "area", "weight")
    }
    return(unname(weight[named %||% rep(1, length(found))]))
  }
  if (check_choice(weight, c("size", "mse")) == "size") {
    if (check_number(delta) <= 0) stop_input("{.arg delta} must be positive.")
    check_has_columns(direct, "N_hat", "direct")
    if (anyNA(synthetic$N)) stop_without_sizes()
    if (all(direct$N_hat == direct$n) && any(direct$n[found] < synthetic$N, na.rm = TRUE)) {
      stop_input(
        "Weights by size need a direct estimate with survey {.arg weights}.",
        i = "Give {.fn sae_direct} those, or use {.code weight = \"mse\"}."
      )
    }
    return(pmin(direct$N_hat[found] / (delta * synthetic$N), 1))
  }
  variance <- direct$mse[found]
  unknown <- !is.na(direct$estimate[found]) & (is.na(variance) | variance == 0)
  if (any(unknown)) {
    inform(
      "The direct variance is missing or zero, so the estimate is synthetic, in
       {list_table_areas(synthetic, unknown)}.",
      i = "{.fn smooth_variance} fills in such variances."
    )
  }
  replace(synthetic$mse / (synthetic$mse + variance), unknown, 0)
}
