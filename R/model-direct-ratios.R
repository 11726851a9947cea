# Ratios and several variables, for sae_direct().

# The `denominator`, which a rate can also take from an offset, and the `formula` without that.
read_ratio <- function(formula, denominator, indicators) {
  right <- if (inherits(formula, "formula") && length(formula) == 3) formula[[3]]
  if (is.null(denominator) && is.call(right) && identical(right[[1]], quote(offset)) &&
      "rate" %in% Filter(is.character, as.list(indicators))) {
    denominator <- stats::as.formula(call("~", call("exp", right[[2]])), environment(formula))
    formula[[3]] <- 1
  }
  list(formula = formula, denominator = denominator)
}

# The package knows a ratio as a rate.
named_ratios <- function(indicators) {
  is_ratio <- if (is.vector(indicators)) vapply(indicators, identical, NA, "ratio")
  if (!any(is_ratio)) {
    return(indicators)
  }
  labels <- names(indicators) %||% character(length(indicators))
  labels[is_ratio & !nzchar(labels)] <- "ratio"
  stats::setNames(replace(as.list(indicators), is_ratio, "rate"), labels)
}

is_plain_mean <- function(indicators) {
  indicators$additive & indicators$kind != "rate"
}

check_ratios <- function(sample, indicators) {
  is_ratio <- indicators$kind == "rate"
  if (any(is_ratio) && has_covariates(sample)) stop_input("A ratio or a rate takes no covariates.")
  if (any(is_ratio) != !is.null(sample$survey$denominator)) {
    stop_input("Give {.arg denominator} for a {.val ratio} or a {.val rate}, and only then.")
  }
}

linearised_ratio <- function(survey) {
  area <- unit_areas(survey)
  below <- survey$denominator$values
  total <- area_totals(survey, below)
  ratio <- area_totals(survey, survey$y) / total
  rest <- survey$y - ratio[area] * below
  rest[which(abs(rest) < 1e-14 * abs(survey$y))] <- 0
  list(estimate = ratio, u = rest / total[area], means = ratio, times = 1, below = below)
}

# Ratios average by their denominators, which the table does not hold.
describe_ratios <- function(details, survey) {
  is_ratio <- details$estimand$kind == "rate"
  details$estimand$additive[is_ratio] <- FALSE
  details$denominator <- if (any(is_ratio)) survey$denominator$label
  details
}

# One formula for each variable of ~a + b, which the survey package also reads so.
split_variables <- function(formula) {
  if (is.character(formula) && length(formula) > 1) {
    return(as.list(unique(formula)))
  }
  if (!inherits(formula, "formula")) {
    return(list(formula))
  }
  terms <- function(code) {
    is_sum <- is.call(code) && identical(code[[1]], quote(`+`)) && length(code) == 3
    if (is_sum) c(terms(code[[2]]), terms(code[[3]])) else list(code)
  }
  lapply(unique(terms(formula[[2]])), function(code) `[[<-`(formula, 2, code))
}
