#' Estimates with their errors
#'
#' Gives the table of [predict()][predict.sae_fit()] with each estimate's mean squared error (MSE),
#' coefficient of variation and interval. The errors are those of the model: they do not cover a
#' model that is wrong.
#'
#' @section Methods:
#' * `"analytic"`, the default for means and totals of an untransformed response. It is
#'   \eqn{g_1 + g_2 + 2 g_3} of Prasad and Rao (1990), with the bias term of Datta and Lahiri (2000)
#'   under ML, plus the variance of the units that were not observed. Its bias is of smaller order
#'   than one over the number of areas.
#' * `"bootstrap"`, the default otherwise: the mean squared difference between prediction and truth
#'   over the replicates of [bootstrap()]. Its simulation error is about \eqn{\sqrt{2 / B}} of the
#'   MSE, which is 10 % for `B = 200`.
#'
#' @param fit A fitted model, or the result of [bootstrap()].
#' @inheritParams predict.sae_fit
#' @param ... What to predict: `indicators`, `poverty_line`, `type`, `by` and `L`, as for
#'   [predict()][predict.sae_fit()]. For a bootstrap it must be empty.
#' @param method `"analytic"` or `"bootstrap"`.
#' @param B The number of bootstrap replicates.
#' @param level The level of the intervals.
#' @param interval `"normal"`: the estimate plus and minus a normal quantile times the root MSE.
#' @return A [table of estimates][sae_estimates] with the columns `mse`, `cv`, `lower` and `upper`.
#' @references
#' Prasad, N. G. N. and Rao, J. N. K. (1990). The estimation of the mean squared error of small-area
#' estimators. *Journal of the American Statistical Association* 85, 163-171.
#'
#' Datta, G. S. and Lahiri, P. (2000). A unified measure of uncertainty of estimated best linear
#' unbiased predictors in small area estimation problems. *Statistica Sinica* 10, 613-627.
#' @examples
#' corn <- sae_ner(corn ~ corn_pixels + soybean_pixels, iowa_segments, area = ~county)
#' mse(corn, area_means(iowa_counties, size = ~segments))
#'
#' fit <- sae_ner(income ~ age + education + employed, income_survey, ~district, transform = "log")
#' head(mse(fit, income_census, indicators = "poverty_rate", poverty_line = 9000, seed = 1))
#' @export
mse <- function(fit, ...) {
  UseMethod("mse")
}

#' @export
mse.default <- function(fit, ...) {
  stop_not_a_fit(fit)
}

#' @rdname mse
#' @export
mse.sae_fit <- function(fit, newdata = NULL, ..., method = NULL, B = 200, level = 0.95,
                        interval = "normal", seed = NULL, threads = NULL, progress = NULL) {
  target <- new_target(check_fit(fit), ...)
  method <- check_mse_method(method, target)
  B <- check_count(B, 2, limits$B)
  facts <- list(
    method = method, level = check_level(level), interval = check_choice(interval, "normal")
  )
  seed <- resolve_seed(seed, needed = method == "bootstrap")
  control <- new_control(threads, progress)
  target$with_truth <- method == "bootstrap"
  population <- resolve_population(fit, newdata, target)
  if (method == "bootstrap") {
    return(
      mse(new_bootstrap(fit, population, target, B, "parametric", seed, control), level = level)
    )
  }
  walked <- walk_population(
    fit, population, target, list(observed = observed_fits(fit, target)), seed, control
  )
  table <- new_estimates(fit, population, target, walked, seed)
  with_errors(table, analytic_mse(fit, population, target, walked$mass), facts)
}

#' @rdname mse
#' @export
mse.sae_bootstrap <- function(fit, ..., level = 0.95, interval = "normal") {
  check_dots(...)
  check_has_predictions(check_fit(fit))
  facts <- list(
    method = "bootstrap", B = ncol(fit$predictions), level = check_level(level),
    interval = check_choice(interval, "normal")
  )
  with_errors(fit$estimates, rowMeans((fit$predictions - fit$truths)^2), facts)
}

check_mse_method <- function(method, target) {
  usable <- c(if (target$linear) "analytic", "bootstrap")
  method <- check_choice(method %||% usable[1], c("analytic", "bootstrap"), "method")
  if (!method %in% usable) {
    stop_input(
      "The {method} MSE serves only means and totals of an untransformed response.",
      i = "Here {.arg method} can be {list_some(usable, most = Inf)}."
    )
  }
  method
}

stop_not_a_fit <- function(fit) {
  if (missing(fit)) stop_input("{.arg fit} must be given.")
  stop_input(
    "{.arg fit} must be a model from a function such as {.fn sae_fh} or {.fn sae_ner}.",
    x = "It is {describe(fit)}."
  )
}
