#' A model for skewed amounts, whose shape is learned from the survey
#'
#' A nested-error model for incomes, consumption, prices and other skewed amounts. [sae_ner()]
#' assumes that a transformation makes the errors normal and equally spread. On real incomes that
#' can put poverty rates a quarter too high, with intervals that miss a third of the time.
#' `sae_flex()` learns the scale, the errors and their spread from the survey, and keeps to the
#' log-normal model where the survey shows nothing else. Printing the fit says what was chosen.
#'
#' Write `income ~ ...`, not `log(income) ~ ...`. Predictions are on the scale of the response, and
#' need a [census()] of units or cells. Errors come from the bootstrap, whose replicates make every
#' choice again.
#'
#' @section The model:
#' For a unit with the linear predictor \eqn{\eta = x'\beta}, the response is a rising function of
#' \deqn{t = \eta + u + b (\eta - \bar\eta) + c + \sigma \exp(x'\alpha + v) e.}
#' Each area has its level \eqn{u}, slope \eqn{b} and spread \eqn{v}, and each cluster its \eqn{c}.
#' [varcomp()] has their variances, and as `area_zero` that of the areas' effects on the probit of a
#' zero.
#'
#' * The function is \eqn{\exp(t)}, unless a test at 1 % rejects that. It is then one that gives the
#'   survey's rows the survey's own distribution, with log-normal tails. See `transform`.
#' * The error \eqn{e} is a mixture of 1 to 3 normals, chosen by BIC (Elbers and van der Weide
#'   2014). See `components`.
#' * \eqn{\alpha} is zero, unless a test at 1 % rejects that. See `spread`.
#' * \eqn{b} and \eqn{v} are predicted as far as the survey shows them, and the errors always allow
#'   for them. See `area_slope` and `area_spread`.
#' * The effects' means follow the log of the area's sample size, or of its summed weights. See
#'   `area_size`.
#' * Zeros have a chance of their own, by a probit with an area effect (Chandra and Sud 2012). See
#'   `zeros`.
#' * Enormous values are fitted as lying just above the others, with a message. See `robust`.
#'
#' Negative values join the zeros, and keep their own distribution, if they are at most a tenth of
#' the values that are not zero. If there are more, the scale passes through zero. Enormous ones are
#' held in too.
#'
#' A part needs enough data, by Kish's effective size: 60 rows for the scale, 100 for a mixture, 5
#' areas for their slopes and spreads, and 10 more clusters than areas. With less, the simpler form
#' is used, and a message says so.
#'
#' @section Weights and clusters:
#' With `weights`, every part is fitted with them, so a sample that was selected on the response
#' does far less harm. Only their ratios matter. The bootstrap keeps the sample's rows and weights.
#'
#' With `cluster`, the clusters' variance is kept apart from the areas'. It is integrated over in
#' the population, which needs no cluster codes, and whose units are taken to lie in many clusters.
#' For estimates by cluster, use `subarea` in [sae_ner()].
#'
#' @section Limits:
#' * An enormous value counts in full only for its own unit, in a census that is linked to the
#'   sample. If such values are true and the population has more of them, means, totals and the Gini
#'   are too low. `robust = FALSE` fits them as they are.
#' * An error is an average over the levels that an area might have had. If a few areas stand far
#'   apart, of which a message tells, their means and percentiles are much less sure than their
#'   errors say, and those of the others surer. A covariate that marks those areas mends that.
#' * Covariates beyond the survey's range give values beyond it too, past any top code.
#' * [drop1()] and [step()] keep the parts that the fit chose. [anova()] refuses fits that chose
#'   differently.
#' * Where the sizes of the areas' samples say nothing about the areas, `area_size` finds next to
#'   nothing. An area without sample is taken to be a small one if some others were only just
#'   sampled.
#' * The function is smooth, so values that many units share, other than zero, are spread a little.
#'   A poverty line or percentile that falls on such a value is less sure than its error says.
#' * Coefficients and variances are on the scale of \eqn{t}. The variances have no standard errors
#'   but those of `confint(bootstrap())`, and `logLik()` is approximate.
#' * [design_study()] shows how the model does on a population like yours.
#'
#' @inheritParams sae_ner
#' @param weights The survey weights, as a formula or a column's name.
#' @param cluster The codes of the survey's clusters, named in the same way. They may repeat across
#'   areas.
#' @param ... Must be empty.
#' @param transform `"auto"` chooses between `"log"` and `"rank"`, the learned function. `"none"`
#'   keeps the response as it is.
#' @param components The number of normals in the errors' mixture, from 1 to 3. By default, chosen.
#' @param spread Whether the errors' spread follows the covariates. By default, chosen.
#' @param area_spread,area_slope The standard deviations of \eqn{v} and \eqn{b}, from 0 to 1, or
#'   `FALSE` for none. By default, estimated.
#' @param area_size Whether an area's effects may follow its size, as the survey shows that.
#' @param zeros Whether zeros have a second part. By default they do if there are any, or on a scale
#'   that passes through zero if they are 1 % of the rows, and at least 5.
#' @param robust Whether to hold in values that lie beyond a gap far wider than the tail explains,
#'   and of a factor of 3 or more.
#' @return An object of class `c("sae_flex", "sae_fit")`, for [predict()][predict.sae_fit()],
#'   [mse()], [bootstrap()] and the [accessors][sae_fit]. `fitted()` gives each row's expected
#'   response, and `residuals(type = "quantile")` values that are standard normal if the model is
#'   right.
#' @references
#' Chandra, H. and Sud, U. C. (2012). Small area estimation for zero-inflated data. *Communications
#' in Statistics: Simulation and Computation* 41, 632-643.
#'
#' Elbers, C. and van der Weide, R. (2014). Estimation of normal mixtures in a nested error model
#' with an application to small area estimation of poverty and inequality. World Bank Policy
#' Research Working Paper 6962.
#' @examples
#' fit <- sae_flex(income ~ age + education + employed, income_survey, ~district, weights = ~weight)
#' fit
#' people <- census(income_census, weights = ~members)
#' head(mse(fit, people, c("mean", "poverty_rate"), poverty_line = 9000, B = 50, seed = 1))
#' @export
sae_flex <- function(formula, data, area, weights = NULL, cluster = NULL, ..., transform = "auto",
                     components = NULL, spread = NULL, area_spread = NULL, area_slope = NULL,
                     area_size = TRUE, zeros = NULL, robust = TRUE, subset = NULL) {
  check_dots(...)
  check_present("formula", "data", "area")
  call <- record_call()
  transform <- check_choice(transform, c("auto", "log", "rank", "none"))
  options <- list(
    components = if (is.null(components)) 0L else check_count(components, 1, 3),
    spreads = if (is.null(spread)) "if shown" else if (check_flag(spread)) "always" else "never",
    variance = c(NA, given_variance(area_slope), given_variance(area_spread), NA),
    follows_size = check_flag(area_size), trims = check_flag(robust)
  )
  if (!is.null(zeros)) check_flag(zeros)
  data <- call$data
  area <- new_code_column(area, data, "data") %||% stop_input("{.arg area} must be given.")
  weights <- new_column(call$arguments[["weights"]], data, "data", "weights")
  cluster <- new_code_column(call$arguments[["cluster"]], data, "data", "cluster")
  input <- read_survey(call$arguments$formula, data, area)
  if (attr(input$terms, "intercept") == 0) {
    stop_input("{.arg formula} needs an intercept, since the scale is learned.")
  }
  if (!is.null(cluster)) input <- with_subarea_order(input, cluster, data)
  input <- with_weights(input, weights, data, complete_rows(input, data))
  survey <- new_survey(input, input$rows)
  survey$label_of_weights <- weights$label
  if (!is.null(weights)) survey$weight <- survey$weight / mean(survey$weight)
  check_both_levels(survey)
  survey$options <- c(options, flex_scale(survey, transform, zeros))
  check_enough_values(survey)
  if (!is.null(cluster)) survey <- with_clusters(survey, input$nest)
  fit <- new_fit("flex", call, data, survey, "pseudo-likelihood", no_transform)
  notes <- c(describe_trimmed(fit), describe_far_areas(fit), describe_skipped(fit))
  for (line in notes) inform("{line}")
  fit
}

# NA, to estimate it.
given_variance <- function(sd, arg = deparse(substitute(sd))) {
  if (is.null(sd)) {
    return(NA_real_)
  }
  if (!isFALSE(sd) && !(is_number(sd) && sd >= 0 && sd <= 1)) {
    stop_input(
      "{.arg {arg}} must be NULL, FALSE or a standard deviation from 0 to 1.",
      x = "It is {describe(sd)}."
    )
  }
  as.double(sd)^2
}

# The options that follow from the values' signs. Negative values join the zeros if they are few,
# and otherwise make the scale pass through zero.
flex_scale <- function(survey, transform, zeros) {
  y <- survey$y
  signed <- transform == "none" || (transform != "log" && mean(y[y != 0] < 0) > 0.1)
  has_mass <- zeros %||% if (signed) sum(y == 0) >= max(5, length(y) / 100) else any(y <= 0)
  options <- list(has_mass = has_mass, negatives_in_mass = !signed)
  rest <- y[!in_mass(options, y)]
  if (transform == "log") {
    refuse_rows(
      y <= 0 & !has_mass, "is zero or negative", survey$response$label, "data",
      "The logarithm needs `zeros = TRUE` for those.", survey$rows
    )
  }
  base <- if (transform == "none") "linear" else if (any(rest <= 0)) "asinh" else "log"
  if (!is.null(survey$offset)) transform <- given_scale(transform, base)
  ranks <- c(auto = "if shown", rank = "always", log = "never", none = "never")[[transform]]
  c(options, list(
    base = base, ranks = if (base == "asinh") "always" else ranks,
    unit = stats::median(abs(y[y != 0])) / 2, never_negative = base != "linear" && all(rest >= 0)
  ))
}

# An offset is in the units of a known scale.
given_scale <- function(transform, base) {
  if (transform == "rank" || base == "asinh") {
    stop_input(
      "An {.fn offset} has no meaning on a scale that is learned from the survey.",
      i = "Say which scale it is on, by {.code transform = \"log\"} or {.code \"none\"}."
    )
  }
  if (transform == "auto") inform("With an {.fn offset}, the scale is the logarithm.")
  sub("auto", "log", transform)
}

in_mass <- function(options, y) {
  options$has_mass & (y == 0 | y < 0 & options$negatives_in_mass)
}

check_enough_values <- function(survey) {
  rest <- survey$y[!in_mass(survey$options, survey$y)]
  if (length(unique(rest)) < 5 && length(rest) >= 10) {
    stop_input(
      "{.var {survey$response$label}} has only {length(unique(survey$y))} distinct values,
       so it is no amount.",
      i = "Use {.fn sae_glmm} for a yes or no or a count, and {.fn sae_multinom} for categories."
    )
  }
  if (length(rest) < max(10, ncol(survey$x) + 5)) {
    stop_input(
      "{.var {survey$response$label}} has too few
       values{if (survey$options$has_mass) ' besides its zeros' else ''}
       for {ncol(survey$x)} coefficient{?s}.",
      x = "It has {length(rest)}.", i = "Use fewer covariates, or a larger sample."
    )
  }
}

# `cluster` numbers each row's cluster, unless their variance cannot be told from the others.
with_clusters <- function(survey, nest) {
  area <- unit_areas(survey)
  cluster <- distinct_rows(list(area, nest$index[survey$rows]))$group
  counted <- !in_mass(survey$options, survey$y)
  counts <- lengths(
    lapply(list(area, cluster, seq_along(area)), function(own) unique(own[counted]))
  )
  survey$cluster_column <- nest$column
  if (all(diff(counts) >= 10)) survey$cluster <- as.double(cluster)
  survey
}

# The start of sae_shape in src/models/flex/flex.h.
flex_effects <- c("area", "area_slope", "area_spread", "area_zero")
flex_params <- c(
  flex_effects, "residual", "cluster",
  outer(flex_effects, c("true", "size", "level", "offset"), function(a, b) paste0(b, "_", a)),
  "far_share", "far_mean", "far_var", "ranks", "spreads", "components", "trimmed", "raised",
  "skipped", "knots", paste0(rep(c("share", "mean", "var"), each = 3), 1:3)
)

chosen_parts <- function(fit) {
  if (is.null(fit$params)) {
    return(NULL)
  }
  shape <- fit$params[ncol(fit$survey$x) + match(c("ranks", "spreads", "components"), flex_params)]
  base <- if (fit$survey$options$base == "linear") "none" else "log"
  list(
    transform = if (isTRUE(shape[1] == 1)) "rank" else base, spread = shape[[2]] == 1,
    components = shape[[3]]
  )
}

#' @export
model_traits.flex <- function(fit) {
  survey <- fit$survey
  options <- survey$options
  new_traits(
    flex_params,
    c(
      "area", if (!is.null(survey[["cluster"]])) "cluster", "residual",
      if (ncol(survey$x) > 1) "area_slope", "area_spread", if (options$has_mass) "area_zero"
    ),
    linear = FALSE, pools = FALSE, narrows = additive_kinds, full_likelihood = fit$method,
    misfit_advice = paste(
      if (options$ranks == "never") "Let the scale be learned, with `transform = \"auto\"`.",
      "Check the most extreme values, and look for a covariate that tells their units apart."
    ),
    chosen = chosen_parts(fit),
    range = c(if (options$base != "linear" && min(survey$y) >= 0) 0 else -Inf, Inf)
  )
}
