#' Indicators, and how to write your own
#'
#' The argument `indicators` of [predict()][predict.sae_fit()], [mse()] and [bootstrap()] takes the
#' names below, or a list that may also hold your own functions, which need names.
#'
#' With the units' values \eqn{y}, their weights \eqn{w} and the poverty line \eqn{z}:
#'
#' | name | definition |
#' | --- | --- |
#' | `"mean"`, `"total"` | the weighted mean and sum of \eqn{y} |
#' | `"poverty_rate"` | the weighted share with \eqn{y < z} |
#' | `"poor"` | the summed weights of those: the number of poor |
#' | `"poverty_gap"` | the weighted mean of \eqn{\max(0, 1 - y/z)} |
#' | `"poverty_severity"` | the weighted mean of the square of that |
#' | `"median"`, `"q10"`, `"q2.5"`, ... | a weighted percentile, of type 2 in [quantile()] |
#' | `"gini"` | the Gini coefficient, as a fraction |
#' | `"qsr"` | the sum of \eqn{wy} above the 80th percentile over that up to the 20th |
#' | `"ge0"` | the mean log deviation: the weighted mean of \eqn{-\log r}, with \eqn{r = y/\bar y} |
#' | `"ge1"` | Theil's index: that of \eqn{r \log r} |
#' | `"ge2"` | that of \eqn{(r - 1)^2 / 2} |
#' | `"rate"` | for counts, the risk for each unit of exposure: see below |
#' | `additive(function(y) ...)` | the weighted mean of that function |
#' | `function(y, w) ...` | any one number |
#'
#' The means, the total and the poverty measures are *additive*. They are predicted in closed form
#' or by numerical integration, good to about nine digits and free of simulation noise. The others
#' are averaged over `L` simulated populations.
#'
#' The Gini coefficient is undefined unless total income is positive, and the quintile share ratio
#' unless both of its sums are. The generalised entropy indices need a positive mean, `"ge0"` also
#' positive values, and `"ge1"` none below zero. If that fails in a simulated population, the area's
#' figure is `NA`, with a warning. If it fails only in a bootstrap, the figure's error is.
#'
#' @section The rate:
#' For a Poisson or binomial [sae_glmm()], `"rate"` is the expected count over the exposure, both
#' summed over the area. The exposure is `exp(offset)` under the Poisson log link, and else 1 for
#' each unit. Its error is that of the risk, without the noise of one period's counts, which the
#' error of `"mean"` and `"total"` includes. Areas count by their exposure, which is the column
#' `N_weighted`. [benchmark()] moves it apart from the mean and the total.
#'
#' @section The poverty line:
#' | `poverty_line` | the line is |
#' | --- | --- |
#' | `NULL` | 60 % of the survey's median |
#' | `9000` | that number |
#' | `c(6000, 9000)` | each in turn; the table gets the column `line` |
#' | `~line` | each unit's own, from a positive column of both the census and the survey |
#' | `function(y, w) ...` | what that gives for the survey's values and weights |
#'
#' The weights of the first and the last are the survey's times those of the [census()]. Such a line
#' is an estimate, so each replicate takes its own from its survey. The replicate's true line is
#' that of the population which the survey stands for: for a function, of 25 further surveys from
#' the same areas, which overstates the line's own variance by 4 %.
#'
#' A column of lines takes longer than one number: a few times for the rate, and where nearly all
#' differ, up to a hundred times for the gap and the severity.
#'
#' @param fn A vectorised function of the response that returns a number, or `TRUE` or `FALSE`, for
#'   each value. It must be finite for every value that the model allows. Jumps are found
#'   automatically, but a window narrower than a hundredth of the residual standard deviation can be
#'   missed: ask for the two ends of such a window as two indicators. If its code is one condition,
#'   as in `function(y) y > 40000`, limits and adjustments stay within 0 and 1.
#' @return `additive()` returns an indicator, for a named list given as `indicators`.
#' @examples
#' fit <- sae_ner(income ~ age + education + employed, income_survey, ~district, transform = "log")
#' own <- list(
#'   "median",
#'   rich = additive(function(y) y > 40000),
#'   spread = function(y, w) sqrt(cov.wt(cbind(y), w)$cov[1])
#' )
#' predict(fit, income_census, indicators = own, by = ~region, L = 20, seed = 1)
#' @aliases indicators
#' @export
additive <- function(fn) {
  check_present("fn")
  if (!is.function(fn)) {
    stop_input("{.arg fn} must be a function of the response.", x = "It is {describe(fn)}.")
  }
  structure(list(fn = fn), class = "sae_additive")
}

# In the order of sae_indicator_kind in src/engine/indicators.h.
indicator_kinds <- c(
  "mean", "poverty_rate", "poverty_gap", "poverty_severity", "user_additive",
  "unit_variance", "unit_rate_variance", "at_floor", "category", "quantile", "gini", "qsr",
  "ge0", "ge1", "ge2", "user_function"
)
additive_kinds <- indicator_kinds[1:5]
poverty_kinds <- indicator_kinds[2:4]
entropy_kinds <- c("ge0", "ge1", "ge2")
indicator_names <- c(
  "mean", "total", poverty_kinds, "poor", "median", "gini", "qsr", entropy_kinds, "rate"
)

# Parallel vectors, one element for each indicator.
parse_indicators <- function(indicators) {
  if (is.function(indicators) || inherits(indicators, "sae_additive")) {
    indicators <- list(indicators)
  }
  if (!(is.character(indicators) || is.list(indicators)) || length(indicators) == 0) {
    stop_input(
      "{.arg indicators} must be names such as {.val mean}, or a named list.",
      x = "It is {describe(indicators)}."
    )
  }
  parsed <- Map(parse_indicator, indicators, names(indicators) %||% "")
  parsed <- unlist(unname(parsed), recursive = FALSE)
  field <- function(name, type) vapply(parsed, `[[`, type, name)
  out <- list(
    label = field("label", ""), kind = field("kind", ""), total = field("total", NA),
    probability = field("probability", 0), fn = lapply(parsed, `[[`, "fn")
  )
  if (anyDuplicated(out$label) > 0) {
    stop_input("{.arg indicators} has {.val {out$label[duplicated(out$label)][1]}} more than once.")
  }
  out$additive <- out$kind %in% c(additive_kinds, "rate")
  out
}

# Additive indicators of the given kinds, in the same form, for the package's own use.
internal_indicators <- function(kind, total) {
  each <- function(value) rep(value, length(kind))
  list(
    label = kind, kind = kind, total = each(total), probability = each(0), fn = each(list(NULL)),
    additive = each(TRUE)
  )
}

# A list of indicators, since an unnamed element may hold several names.
parse_indicator <- function(item, label) {
  has_label <- !is.na(label) && nzchar(label)
  if (is.character(item) && (length(item) == 1 || (length(item) > 1 && !has_label))) {
    return(unname(Map(built_in_indicator, item, if (has_label) label else item)))
  }
  is_additive <- inherits(item, "sae_additive")
  if (!is_additive && !is.function(item)) {
    stop_input(
      "An indicator must be a name, a {.code function(y, w)} or come from {.fn additive}.",
      x = "One is {describe(item)}."
    )
  }
  if (!has_label) {
    stop_input(
      "Your own indicators need names.",
      i = "Write, say, {.code indicators = list(rich = additive(function(y) y > 5e4))}."
    )
  }
  if (is_additive) {
    return(list(new_indicator(label, "user_additive", fn = item$fn)))
  }
  if (length(setdiff(names(formals(args(item))), "...")) < 2) {
    stop_input(
      "The indicator {.val {label}} must be a function of values and weights,
       {.code function(y, w)}.",
      i = "For the mean of a function of each value, wrap that in {.fn additive}."
    )
  }
  list(new_indicator(label, "user_function", fn = item))
}

new_indicator <- function(label, kind, total = FALSE, probability = 0, fn = NULL) {
  list(label = label, kind = kind, total = total, probability = probability, fn = fn)
}

built_in_indicator <- function(name, label) {
  percent <- if (!name %in% indicator_names && grepl("^q[0-9]{1,2}(\\.[0-9]+)?$", name)) {
    as.numeric(substring(name, 2))
  } else {
    0
  }
  if (percent > 0) {
    return(new_indicator(label, "quantile", probability = percent / 100))
  }
  if (!name %in% indicator_names) {
    stop_input(
      "There is no indicator {.val {name}}.",
      i = "There are {list_some(indicator_names, most = Inf)}, and percentiles such as {.val q10}."
    )
  }
  switch(name,
    total = new_indicator(label, "mean", total = TRUE),
    poor = new_indicator(label, "poverty_rate", total = TRUE),
    median = new_indicator(label, "quantile", probability = 0.5),
    new_indicator(label, name)
  )
}

# What turns a mean into each row's indicator: its domain's mass for a total, else 1.
row_multipliers <- function(indicators, mass) {
  as.vector(rbind(1, mass)[indicators$total + 1, ])
}

# What the core calls for the k-th of the given indicators: fn(y) without weights, else fn(y, w).
new_evaluator <- function(indicators) {
  function(k, y, w) evaluate_indicator(indicators$fn[[k]], indicators$label[k], y, w)
}

evaluate_indicator <- function(fn, label, y, w) {
  is_additive <- is.null(w)
  value <- withCallingHandlers(if (is_additive) fn(y) else fn(y, w), error = function(error) {
    stop_input("The indicator {.val {label}} failed.", x = "{conditionMessage(error)}")
  })
  expected <- if (is_additive) length(y) else 1
  if (!(is.numeric(value) || is.logical(value)) || length(value) != expected) {
    stop_input(
      "The indicator {.val {label}} must return one number
       {if (is_additive) 'for each value' else 'in all'}.",
      x = "For {length(y)} value{?s} its result is {describe(value)}."
    )
  }
  if (is_additive && !all(is.finite(value))) {
    stop_input(
      "The indicator {.val {label}} is not finite at {signif(y[!is.finite(value)][1], 4)}, a value
       that the model allows.",
      i = "Define it for all such values, or use a transformation that rules them out."
    )
  }
  as.double(value)
}
