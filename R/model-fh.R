#' Fit the Fay-Herriot model to direct estimates
#'
#' The area-level model of Fay and Herriot (1979). The direct estimate of area \eqn{i} is
#' \deqn{y_i = x_i'\beta + u_i + e_i, \qquad u_i \sim N(0, A), \quad e_i \sim N(0, D_i),}
#' where the sampling variance \eqn{D_i} is known. The target is \eqn{x_i'\beta + u_i}.
#'
#' A row whose response is `NA` is an area without sample. It takes no part in the fit, and gets the
#' synthetic estimate \eqn{x_i'\hat\beta} and its error. No covariate may be missing.
#'
#' A sampling variance of zero declares the direct estimate exact, and gives a warning.
#' [smooth_variance()] replaces zero and missing ones.
#'
#' @section From a table of direct estimates:
#' If `data` comes from [sae_direct()] and the response is its estimate, the results keep its
#' indicator, variable, poverty line and sample sizes. `"mean"` still names that indicator in
#' `indicators` and in the target of [benchmark()]. For a rate, `"total"` is the number of poor.
#' Put that table first in `merge()`, or only the indicator's name is kept.
#'
#' The variances that [smooth_variance()] gives a proportion follow its estimate, so in an
#' untransformed model the areas with few cases would count too much. Where that would move the
#' estimates by over 2 %, the variances are taken at the proportions that the covariates predict,
#' with a message.
#'
#' @section Methods:
#' | `method` | estimates \eqn{A} by | can be zero |
#' | --- | --- | --- |
#' | `"REML"` | restricted maximum likelihood | yes |
#' | `"ML"` | maximum likelihood | yes |
#' | `"FH"` | the moment equation of Fay and Herriot (1979) | yes |
#' | `"PR"` | the moments of Prasad and Rao (1990) | yes |
#' | `"ADM"` | maximising \eqn{A} times the restricted likelihood (Morris 2006) | no |
#' | `"AML"` | maximising \eqn{A} times the profile likelihood (Li and Lahiri 2010) | no |
#'
#' The searches find the global maximum. An estimate of zero gives a warning. Each method has its
#' own analytic MSE. `logLik()` is the restricted likelihood for `"REML"` and `"ADM"` and the full
#' one otherwise, at the estimate, without the factor \eqn{A}, and on the scale of the model.
#'
#' @section Transformations:
#' Give estimates and variances on their own scale. The model is fitted to:
#'
#' | `transform` | response | its variance |
#' | --- | --- | --- |
#' | `"log"` | \eqn{\log y} | \eqn{D / y^2} |
#' | `"logit"` | \eqn{\log(y / (1 - y))} | \eqn{D / (y (1 - y))^2} |
#' | `"arcsine"` | \eqn{\arcsin \sqrt y} | `1 / (4 n_eff)`, or else \eqn{D / (4 y (1 - y))} |
#'
#' Only `"arcsine"` with `n_eff` takes proportions of exactly 0 or 1. Estimates come back on the
#' original scale, as the expectation of the back-transformed value given the data, which removes
#' the bias of transforming back. [mse()] explains their errors.
#'
#' The arcsine of a proportion is too small on average when it rests on a few events. The fit warns
#' if that lowers the estimates by more than about 3 %. Model rare events by [sae_glmm()].
#'
#' @section Space and time:
#' With `neighbours`, the effects are simultaneously autoregressive: \eqn{u = \rho W u + \epsilon},
#' with \eqn{\epsilon_i \sim N(0, A)}. An area without sample then borrows from its neighbours, and
#' an island has an effect of its own. Each row of \eqn{W} is scaled to add up to 1, unless all do
#' already to within 0.05.
#'
#' With `time`, each area also has effects that are AR(1) in time: the model of Rao and Yu (1994),
#' or with `neighbours` that of Marhuenda, Molina and Morales (2013). Sampling errors are
#' independent over time. There is an estimate for each row, and for a missing pair of area and time
#' too if the covariates are constant within areas. `times` and `change` of
#' [predict()][predict.sae_fit()] pick among the data's times, so to forecast, add rows whose
#' response is `NA`.
#'
#' [varcomp()] has `area` and `rho`, and `area_time` and `rho_time`: the innovations' variance and
#' the correlation over the shortest gap. A correlation at the end of its range warns. These models
#' take REML and ML. Their analytic MSE is that of Singh, Shukla and Kundu (2005), and they have the
#' parametric bootstraps but no jackknife.
#'
#' The same holds with `spatial = "bym2"`, with `temporal = "rw1"`, and with lme4's terms in the
#' formula: see [saekit-effects]. `y ~ x + (1 | region)` is the two-fold Fay-Herriot model. Groups
#' are those of `data`, so an area without sample needs its row there.
#'
#' @param formula The response and the fixed effects, as for [lm()], with any `offset()`. See
#'   Formulas in [saekit-input].
#' @param data A data frame with one row for each area, or each area and time.
#' @param vardir The sampling variances of the direct estimates, as a formula such as `~se^2` or a
#'   column's name.
#' @param area The area codes, as a formula or a column's name. By default, the row numbers.
#' @param method How to estimate \eqn{A}: see Methods. `"HB"` integrates over it.
#' @param transform `"none"`, `"log"`, `"arcsine"` or `"logit"`.
#' @param n_eff For `"arcsine"`: the effective sample sizes, as a formula or a column's name. With
#'   them, `vardir` is not used.
#' @param neighbours An sf layer, in which areas that share a corner are neighbours; what sf or
#'   spdep make of one; or a square matrix of weights. It must have the areas of `data`. See
#'   Neighbours in [saekit-input] for how they are matched.
#' @param time The times, as a formula or a column's name: numbers, dates, or text such as
#'   `"2020Q1"`. There must be 3, and the areas must mostly have the same ones.
#' @param ... Must be empty.
#' @param spatial With `neighbours`: `"sar"` or `"bym2"`.
#' @param temporal With `time`: `"ar1"`, or `"rw1"` for a random walk.
#' @param sample_size The areas' sample sizes, as a formula or a column's name. They only fill the
#'   column `n` of the results, which otherwise is that of [sae_direct()] if `data` comes from it,
#'   or `n_eff`, or else counts direct estimates: 1, or 0 without sample.
#' @param subset The rows to fit, as a formula such as `~age >= 16` or a logical column's name. It
#'   does not narrow the population. Row numbers in messages count within the subset.
#' @param prior For `method = "HB"`, which is [hierarchical Bayes][saekit-bayes].
#' @return An object of class `c("sae_fh", "sae_fit")`, for [predict()][predict.sae_fit()], [mse()],
#'   [bootstrap()] and the [accessors][sae_fit].
#' @references
#' Fay, R. E. and Herriot, R. A. (1979). Estimates of income for small places. *Journal of the
#' American Statistical Association* 74, 269-277.
#' @examples
#' fit <- sae_fh(
#'   average ~ 1, batters,
#'   area = ~player, method = "ADM", transform = "arcsine", n_eff = ~at_bats
#' )
#' fit
#' mse(fit)
#' @export
sae_fh <- function(formula, data, vardir = NULL, area = NULL, method = "REML", transform = "none",
                   n_eff = NULL, neighbours = NULL, time = NULL, ..., sample_size = NULL,
                   subset = NULL, spatial = "sar", temporal = "ar1", prior = NULL) {
  check_dots(...)
  check_present("formula", "data")
  call <- record_call()
  method <- check_choice(method, c(fh_methods, "HB"))
  prior <- call$arguments$prior <- read_prior(prior, method)
  transform <- check_choice(transform, c("none", "log", "arcsine", "logit"))
  details <- table_details(like_estimates(call$data, attr(data, "details")))
  data <- call$data
  area <- new_code_column(area, data, "data")
  has_terms <- length(split_formula(call$arguments$formula)$random) > 0
  is_field <- has_terms || !is.null(neighbours) || !is.null(time) || method == "HB"
  effects <- if (has_terms) read_effects(call$arguments$formula, data, area)
  layout <- if (is_field || !missing(spatial) || !missing(temporal)) {
    read_space_time(neighbours, time, spatial, temporal, data, names(call$arguments))
  }
  input <- read_survey(
    effects$fixed %||% call$arguments$formula, data, area,
    also = if (has_terms) latent_columns(effects)
  )
  source <- source_estimand(data, details, input)
  if (!is.null(source)) { # for a refit
    attr(data, "details") <- list(estimand = source, response = input$response$label)
  }
  if (is_field) {
    check_usable(method, c(fh_methods, "HB"), c("REML", "ML", "HB"), "method")
    input <- in_time_order(input, layout$times)
  }
  sampled <- check_area_rows(input, data, layout$times)
  survey <- new_survey(input, which(sampled))
  vardir <- new_column(vardir, data, "data")
  n_eff <- new_column(n_eff, data, "data")
  survey <- transform_direct(survey, transform, vardir, n_eff, data)
  survey$sample_size <- read_sample_sizes(sample_size, n_eff, data, source, survey$rows)
  unsampled <- unsampled_areas(input, which(!sampled), survey)
  if (is_field) {
    survey <- with_prior(with_field(survey, input, data, effects, layout), method, prior)
    if (!is.null(neighbours)) call$arguments$neighbours <- survey$field$links
    if (!is.null(unsampled)) unsampled$cell <- data_cells(survey, input, layout)[unsampled$rows]
  }
  fit <- new_fit(
    "fh", call, data, survey, method, replace(no_transform, "name", transform),
    unsampled = unsampled, source = source
  )
  if (transform == "arcsine") warn_if_rare(fit)
  fit
}

# By default the `n` of a table of direct estimates, or else `n_eff`.
read_sample_sizes <- function(sample_size, n_eff, data, source, rows) {
  has_n <- has_direct_columns(data) || !is.null(source) && "n" %in% names(data) &&
    isTRUE(all(data[["n"]][rows] > 0))
  column <- new_column(
    force_column(sample_size, "sample_size") %||% if (has_n) "n", data, "data", "sample_size"
  ) %||% n_eff
  if (!is.null(column)) read_amounts(column, data, "data", rows, zero = FALSE)
}

# Each row is an area that expects an estimate, so none is dropped. Returns which have a response.
check_area_rows <- function(input, data, times) {
  missing <- missing_values(input, data)
  for (name in names(missing)[names(missing) %in% c(names(input$covariates), input$area$label)]) {
    refuse_rows(missing[[name]], "is missing", name, "data", "Fill it in, or remove those areas.")
  }
  if (is.null(times)) {
    remedy <- "The model takes one direct estimate for each area, unless it has a {.arg time}."
    check_one_row_each(input$areas, "data", remedy)
  } else {
    check_one_row_each_time(input$areas, times)
  }
  if (anyNA(input$y)) {
    !Reduce(`|`, missing, is.na(input$y) & !is.nan(input$y))
  } else {
    rep(TRUE, nrow(data))
  }
}

read_sampling_variances <- function(vardir, data, survey) {
  if (is.null(vardir)) stop_input("{.arg vardir} must be given.")
  variances <- check_numeric(read_column(vardir, data, "data"), vardir$label, "data")[survey$rows]
  refuse_rows(
    is.na(variances), "is missing", vardir$label, "data",
    "`smooth_variance()` fills in the variances that a small sample cannot give.", survey$rows
  )
  variances <- check_amounts(variances, vardir, "data", survey$rows, TRUE)
  exact <- is_exact(variances)
  if (all(exact)) stop_input("{.var {vardir$label}} is zero in every row of {.arg data}.")
  if (any(exact)) {
    warn(
      "zero_vardir",
      "{.var {vardir$label}} is zero for {list_areas(survey$keys[exact])}.",
      x = "Those direct estimates count as exact: they are not smoothed, and their error is zero.",
      i = "If that comes from a sample of one, or of equal values, use {.fn smooth_variance}."
    )
  }
  variances
}

# Zero, or what rounding leaves of it. A few huge variances must not set the scale.
is_exact <- function(variances) {
  if (min(variances) > 1e-20 * max(variances)) {
    FALSE
  } else {
    variances <= 1e-20 * stats::quantile(variances, 0.9, type = 1, names = FALSE)
  }
}

# The least that the core lets an area's total variance be.
variance_floor <- function(variances) {
  if (min(variances) > 1e-8 * max(variances)) {
    0
  } else {
    1e-8 * stats::median(variances[!is_exact(variances)])
  }
}

unsampled_areas <- function(input, rows, survey) {
  if (length(rows) == 0) {
    return(NULL)
  }
  check_row_wise(survey)
  index <- input$areas$index[rows]
  keys <- input$areas$keys[index]
  covariates <- take_rows(input$covariates, rows)
  x <- reviewed(design_matrix(survey$design, covariates, length(rows), "data", keys, rows))
  offset <- design_constants(survey$design, covariates, length(rows), "data", rows)$offset
  list(
    rows = rows, keys = keys, codes = input$areas$codes[index],
    x = with_offset_column(bare_matrix(x), offset)
  )
}
