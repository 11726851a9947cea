#' Fit growth curves to a repeated survey
#'
#' For units that are observed at several times. Unit \eqn{j}, in area \eqn{i} and group \eqn{g},
#' has at time \eqn{t} the value
#' \deqn{y_{jt} = c_{ig}(t) + x_{jt}'\gamma + v_j + e_{jt},}
#' where \eqn{c_{ig}} is a polynomial, and the unit's level \eqn{v_j} and the errors are normal.
#' Waves may be missing, panels may rotate, and times may be unequally spaced.
#'
#' @section Curves:
#' With `curves = "fixed"`, the model of Ngaruye, every area and group has a curve of its own, which
#' rests on its own sample. One without sample cannot be estimated. If every unit has the same times
#' and constant covariates, and residuals are independent, the estimates have a closed form. ML
#' then makes no allowance for the curves, and understates the variances when samples are small.
#'
#' With `curves = "random"`, each group has a curve, and the areas deviate from it by a polynomial
#' with normal coefficients of unstructured covariance. Thin and unsampled areas borrow strength.
#' The groups of an area share one deviation, unless `deviations = "separate"`. Use that if groups
#' move apart within areas: the errors by group are otherwise too small.
#'
#' Coefficients and variances are for powers of `time - origin`, in years if `time` holds dates.
#' Predictions do not depend on `origin`.
#'
#' @section Predictions:
#' [predict()][predict.sae_fit()], [mse()] and [bootstrap()] give means and totals by area, time and
#' group. They take `times`, `change` and `by_group`. `newdata` needs the columns of area and group:
#'
#' * Without the column of time, it describes the same units at every time, and any time can be
#'   predicted.
#' * With it, it describes each time on its own, as covariates that vary in time need. For the error
#'   of a change, a census that has the column of units tells which stayed. Otherwise as many as
#'   possible are taken to have.
#' * [area_means()] has one row for each area and group, or for each time too.
#'
#' With `sample = "included"`, units are found by `id` or the column of units. Without either, and
#' in `area_means()` with `size`, every unit ever sampled counts as a member at every time. A
#' sampled unit's value is used where it was observed, and its own level at other times.
#'
#' The methods of [mse()] are those of [sae_lmm()], without the jackknife for fixed curves.
#'
#' @inheritParams sae_lmm
#' @param formula The response and the covariates. The curves bring the intercept, time and group.
#' @param data A data frame with one row for each unit and time.
#' @param unit The units' codes, as a formula or a column's name. A unit has one area and one group.
#' @param time The times, in the same way: numbers, dates, or text such as `"2020Q1"`.
#' @param group The groups, in the same way. By default there is one.
#' @param degree The degree of the polynomials, from 0 to 5.
#' @param curves `"fixed"` or `"random"`.
#' @param residual `"independent"`, or `"ar1"` for errors with the correlation \eqn{\rho^{|t - s|}}
#'   within a unit, as in [sae_lmm()].
#' @param deviations For random curves: `"shared"` by the groups of an area, or `"separate"`.
#' @param origin The time that counts as 0 in the coefficients. By default 0, or the first date.
#' @return An object of class `c("sae_growth", "sae_fit")`, for [predict()][predict.sae_fit()],
#'   [mse()], [bootstrap()], [growth_matrices()] and the [accessors][sae_fit]. In `fitted()` and
#'   `residuals()`, `level = 2`, the default, includes the units' levels. `ranef()` gives the areas'
#'   deviations, or with `level = "unit"` the units' levels, which are all that fixed curves have.
#' @examples
#' fit <- sae_growth(
#'   hours ~ children, hours_panel, area = ~district, unit = ~person, time = ~year, group = ~sex,
#'   curves = "random", origin = 2020
#' )
#' fit
#' people <- area_means(hours_districts, size = ~people)
#' head(mse(fit, people, times = 2024:2026), 6)
#' head(mse(fit, people, change = c(2020, 2025), by_group = FALSE))
#' @export
sae_growth <- function(formula, data, area, unit, time, group = NULL, degree = 1, curves = "fixed",
                       residual = "independent", method = "REML", ..., deviations = "shared",
                       origin = NULL, subset = NULL) {
  check_dots(...)
  check_present("formula", "data", "area", "unit", "time")
  call <- record_call()
  degree <- check_count(degree, 0, limits$degree)
  fixed <- check_choice(curves, c("fixed", "random")) == "fixed"
  residual <- check_choice(residual, c("independent", "ar1"))
  method <- check_choice(method, c("REML", "ML"))
  separate <- check_choice(deviations, c("shared", "separate")) == "separate" || fixed
  data <- call$data
  area <- new_code_column(area, data, "data") %||% stop_input("{.arg area} must be given.")
  unit <- new_code_column(unit, data, "data") %||% stop_input("{.arg unit} must be given.")
  time <- new_column(time, data, "data") %||% stop_input("{.arg time} must be given.")
  group <- new_code_column(group, data, "data")

  survey <- read_panel(read_survey(call$arguments$formula, data, area), data, unit, time, group)
  check_panel_times(survey, degree, residual)
  survey <- with_curves(survey, degree, origin, fixed, separate, residual == "ar1")
  new_fit("growth", call, data, survey, method, no_transform, residual = residual)
}

#' @export
model_traits.growth <- function(fit) {
  new_traits(
    means_only = TRUE, periods = TRUE, resamples = !has_fixed_curves(fit), walks = TRUE,
    outline = "covariates"
  )
}

#' @export
model_heading.growth <- function(fit) {
  survey <- fit$survey
  list(
    title = "Growth curve model",
    structure = c(
      paste0(
        "Curves: ", if (has_fixed_curves(fit)) "fixed" else "random", ", of degree ",
        ncol(survey$mixed$z) - 1, " in ", survey$clock$column$label,
        if (!is.null(survey$groups$column)) paste(", by", survey$groups$column$label),
        if (!has_fixed_curves(fit) && !is.null(survey$core$keys)) ", with separate deviations"
      ),
      describe_residuals(fit)
    ),
    sample = paste0(
      with_commas(length(survey$y)), " rows of ", with_commas(length(survey$units$keys)),
      " units in ", with_commas(length(survey$keys)), " areas, at ", length(survey$clock$times),
      " times"
    )
  )
}
