#' A model for skewed amounts, whose shape is learned from the survey
#'
#' DOCS
#' @export
sae_flex <- function(formula, data, area, weights = NULL, cluster = NULL, ..., transform = "auto",
                     components = NULL, spread = NULL, area_spread = NULL, area_slope = NULL,
                     area_size = TRUE, zeros = NULL, robust = TRUE) {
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
  data <- check_table(data, "data")
  area <- new_code_column(area, data, "data") %||% stop_input("{.arg area} must be given.")
  weights <- new_column(weights, data, "data")
  cluster <- new_code_column(cluster, data, "data")
  input <- read_survey(formula, data, area)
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
  for (line in c(describe_trimmed(fit), describe_skipped(fit))) inform("{line}")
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

# The options that follow from the values' signs. Negative values join the zeros if they are few, and
# otherwise make the scale pass through zero.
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
  ranks <- c(auto = "if shown", rank = "always", log = "never", none = "never")[[transform]]
  c(options, list(
    base = base, ranks = if (base == "asinh") "always" else ranks,
    unit = stats::median(abs(y[y != 0])) / 2, never_negative = base != "linear" && all(rest >= 0)
  ))
}

in_mass <- function(options, y) {
  options$has_mass & (y == 0 | y < 0 & options$negatives_in_mass)
}

check_enough_values <- function(survey) {
  rest <- survey$y[!in_mass(survey$options, survey$y)]
  label <- survey$response$label
  if (length(unique(rest)) < 5 && length(rest) >= 10) {
    stop_input(
      "{.var {label}} has only {length(unique(survey$y))} distinct values, so it is no amount.",
      i = "Use {.fn sae_glmm} for a yes or no or a count, and {.fn sae_multinom} for categories."
    )
  }
  if (length(rest) < max(10, ncol(survey$x) + 5)) {
    stop_input(
      "{.var {label}} has too few values{if (survey$options$has_mass) ' besides its zeros' else ''}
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
  counts <- lengths(lapply(list(area, cluster, seq_along(area)), function(own) unique(own[counted])))
  survey$cluster_column <- nest$column
  if (all(diff(counts) >= 10)) survey$cluster <- as.double(cluster)
  survey
}

# The start of sae_shape in src/models/flex/flex.h.
flex_effects <- c("area", "area_slope", "area_spread", "area_zero")
flex_params <- c(
  flex_effects, "residual", "cluster",
  outer(flex_effects, c("true", "size", "level", "offset"), function(a, b) paste0(b, "_", a)),
  "far_share", "far_mean", "far_var", "ranks", "spreads", "components", "trimmed", "skipped",
  "knots", paste0(rep(c("share", "mean", "var"), each = 3), 1:3)
)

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
    linear = FALSE, pools = FALSE, full_likelihood = fit$method,
    misfit_advice = paste(
      "Leave the model's parts at their defaults, or set `transform = \"rank\"`, and check the",
      "largest values."
    ),
    range = c(if (options$base != "linear" && min(survey$y) >= 0) 0 else -Inf, Inf)
  )
}
