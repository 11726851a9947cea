#' Direct estimates from a weighted survey
#'
#' Estimates each area's indicators from its own sample, with their design-based variances. No
#' model is assumed. With area covariates merged in, the result is the input of [sae_fh()].
#'
#' @section Estimators:
#' With weights \eqn{w} that sum to \eqn{\hat N} in an area of \eqn{N} units, the mean of \eqn{y} is
#' \eqn{\sum w y / \hat N} by `"Hajek"`, and \eqn{\sum w y / N} by `"HT"`, Horvitz-Thompson. A total
#' is \eqn{N} times the mean, or \eqn{\sum w y} if `newdata` does not give \eqn{N}. The other
#' additive [indicators] are such means. The rest are those of the weighted distribution.
#'
#' With covariates, it is the generalised regression (GREG) estimator: the [synthetic
#' estimate][sae_synthetic()] plus that mean of the area's residuals.
#'
#' @section Variances:
#' Those of a design come from the survey package, with its strata, clusters, replicate weights and
#' calibration. For a data frame, `sampling` is one of:
#' * `"replacement"`, the default with weights: independent draws, as in
#'   `svydesign(~1, weights = )`. It is too small by about `1 / n` of itself in an area of `n`
#'   units.
#' * `"stratified"`, the default without: the areas are strata, with a finite-population correction
#'   where \eqn{N} is known. Without weights, each unit then stands for `N / n`.
#' * `"poisson"`: each unit was drawn on its own, with probability \eqn{1 / w}.
#'
#' Indicators that are not additive are linearised: percentiles as by Woodruff (1952), and your own
#' functions by leaving out each unit. The error of a poverty line from the survey is included.
#'
#' An area with one unit or one cluster has `NA` as its variance. One whose values are all equal has
#' 0, which is no more credible. `reason` tells both, and [smooth_variance()] fills them in.
#'
#' @param formula The variable, as in `~income`, or `income ~ age + education` for GREG.
#' @param data A data frame with one row for each sampled unit, or a design from survey or srvyr.
#' @inheritParams sae_ner
#' @param weights For a data frame: the survey weights, as a formula or a column's name.
#' @param newdata The population, from [census()] or [area_means()], for its sizes and covariates.
#'   Its areas without sample then get rows too.
#' @inheritParams predict.sae_fit
#' @param estimator `"Hajek"` or `"HT"`.
#' @param sampling See Variances.
#' @param level The level of the normal intervals.
#' @return A [table of estimates][sae_estimates], with the variance as `mse`, and the columns
#' * `N_hat`: the sum of the weights;
#' * `n_eff`: Kish's effective sample size, \eqn{(\sum w)^2 / \sum w^2}. For a design it is divided
#'   by the effect of its clusters and strata, pooled over the areas;
#' * `reason`: why the variance is missing or zero, or else `NA`.
#' @examples
#' sample <- transform(income_survey, weight = 20 * members)
#' head(sae_direct(~income, sample, ~district, ~weight, indicators = c("mean", "gini")))
#' head(sae_direct(income ~ age + education, income_survey, ~district, newdata = income_census))
#' @export
sae_direct <- function(formula, data, area, weights = NULL, ..., newdata = NULL,
                       indicators = "mean", poverty_line = NULL, estimator = "Hajek",
                       sampling = NULL, level = 0.95) {
  check_dots(...)
  check_present("formula", "data", "area")
  job <- design_job(
    new_sample(formula, data, area, weights, sampling), newdata, indicators, poverty_line, estimator
  )
  layout <- job$population$layout
  if (all(is.na(layout$area))) stop_no_common_area(job$fit$survey, layout$keys)
  job$clusters <- area_clusters(job$fit)
  parts <- lapply(seq_along(job$target$indicators$label), function(k) direct_part(job, k))
  name <- if (has_covariates(job$fit)) "GREG" else "Direct"
  table <- design_table(
    job, parts, paste0(name, " (", estimator, ")"), level,
    if (is.null(job$fit$design)) paste(job$fit$sampling, "sampling") else "the survey's design"
  )
  table$N_hat <- rep(in_domains(job, area_totals(job$fit$survey, 1), 0), each = length(parts))
  table$n_eff <- by_rows(parts, "n_eff")
  table$reason <- by_rows(parts, "reason")
  table
}

has_covariates <- function(sample) {
  any(sample$survey$design$assign > 0)
}

# As a job of a model, with `size`: each sampled area's units in the population, if that is known.
design_job <- function(sample, newdata, indicators, poverty_line, estimator) {
  estimator <- check_choice(estimator, c("Hajek", "HT"))
  indicators <- parse_indicators(indicators)
  if (!all(indicators$additive) && (has_covariates(sample) || min(sample$survey$weight) < 0)) {
    stop_input(
      "With covariates, or negative weights, only additive indicators can be estimated.",
      x = "{list_some(indicators$label[!indicators$additive])} {?is/are} not."
    )
  }
  target <- list(
    type = "synthetic", linear = TRUE, indicators = parse_indicators("mean"), with_truth = FALSE
  )
  if (is.null(newdata) && has_covariates(sample)) stop_needs_newdata()
  population <- resolve_population(sample, newdata, target)
  job <- list(fit = sample, population = population, estimator = estimator)
  if (!population$sizeless) {
    job$size <- population$cells$mass[match(seq_along(sample$survey$n), population$layout$area)]
    fraction <- sample$survey$n / population$cells$size[match(
      seq_along(job$size), population$layout$area
    )]
    job$fit$fraction <- replace(fraction, is.na(fraction), 0)
    if (!sample$weighted) {
      job$fit$survey$weight <- replace(1 / fraction, is.na(fraction), 1)[unit_areas(sample$survey)]
    }
  } else if (any(indicators$total) && !sample$weighted) {
    stop_input("A total needs {.arg weights}, or the areas' sizes in {.arg newdata}.")
  } else if (estimator == "HT" && !all(indicators$total | !indicators$additive)) {
    stop_input("The Horvitz-Thompson mean needs the areas' sizes in {.arg newdata}.")
  }
  target$indicators <- indicators
  c(job, list(target = c(target, resolve_line(job$fit, poverty_line, indicators))))
}

# From values of the sampled areas to those of the population's.
in_domains <- function(job, values, others = NA) {
  area <- job$population$layout$area
  replace(values[area], is.na(area), others)
}

# A field of each indicator's part, in the order of the table's rows.
by_rows <- function(parts, name) {
  as.vector(do.call(rbind, lapply(parts, `[[`, name)))
}

design_table <- function(job, parts, name, level, method) {
  walked <- list(
    size = if (job$population$sizeless) NA_real_ else job$population$cells$size,
    mass = if (job$population$sizeless) NA_real_ else job$population$cells$mass,
    sets = list(observed = list(predicted = by_rows(parts, "estimate")))
  )
  walked$mass <- rep_len(walked$mass, length(job$population$layout$keys))
  lacking <- rep(is.na(job$population$layout$area), each = length(parts))
  table <- new_estimates(job$fit, job$population, job$target, walked, NULL, told = lacking)
  attr(table, "details")$estimator <- name
  with_normal_errors(table, by_rows(parts, "mse"), check_level(level), method)
}

# The weighted least squares of h on the design, in the basis of q.
weighted_regression <- function(survey, h) {
  bread <- solve(crossprod(survey$q, survey$q * survey$weight))
  beta <- bread %*% crossprod(survey$q, h * survey$weight)
  list(bread = bread, beta = survey$basis %*% beta, residual = h - drop(product(survey$q, beta)))
}

# The areas' `estimate` of additive indicator k, less any synthetic part, and the rows' `u`.
linearised_mean <- function(job, k, h) {
  survey <- job$fit$survey
  area <- unit_areas(survey)
  total <- job$target$indicators$total[k]
  counted <- area_totals(survey, 1)
  if (job$estimator == "HT" || (total && is.null(job$size))) {
    factor <- if (total) rep(1, length(counted)) else 1 / job$size
    return(list(estimate = area_totals(survey, h) * factor, u = h * factor[area], factor = factor))
  }
  # From each area's first value, so that equal values leave exactly nothing.
  first <- h[survey$start[-1]]
  gap <- h - first[area]
  mean <- area_totals(survey, gap) / counted
  times <- if (total) job$size else 1
  list(
    estimate = (first + mean) * times, u = (gap - mean[area]) * (times / counted)[area],
    factor = times / counted, means = first + mean, times = times
  )
}

direct_part <- function(job, k) {
  sample <- job$fit
  survey <- sample$survey
  indicators <- job$target$indicators
  synthetic <- 0
  if (indicators$additive[k]) {
    h <- additive_values(indicators, k, survey$y, job$target[["line"]])
    if (has_covariates(sample)) {
      regression <- weighted_regression(survey, h)
      h <- regression$residual
      synthetic <- drop(job$population$cells$x %*% regression$beta) * domain_factors(job, k)
    }
    part <- linearised_mean(job, k, h)
  } else {
    part <- linearised_by_area(survey, indicators, k)
  }
  u <- replace(part$u, !is.finite(part$u), 0)
  variance <- if (has_replicates(sample) && !is.null(part$means)) {
    replicate_variances(sample, h, part$means) * part$times^2
  } else {
    area_variances(sample, u)
  }
  alike <- group_sums(abs(u), unit_areas(survey), length(survey$n)) == 0
  variance[alike] <- 0
  known <- job$clusters > 1 & is.finite(part$estimate) & is.finite(variance)
  n_eff <- kish_sizes(survey) / design_effect(sample, u, variance, known)
  variance <- variance + line_variance(job, k, u, part$factor) * !alike
  reason <- rep(NA_character_, length(variance))
  reason[alike] <- "all values equal"
  reason[job$clusters == 1] <- "one cluster"
  reason[survey$n == 1] <- "one unit"
  reason[!is.finite(part$estimate)] <- "undefined"
  list(
    estimate = synthetic + in_domains(job, part$estimate),
    mse = in_domains(job, replace(variance, !known, NA)), n_eff = in_domains(job, n_eff, 0),
    reason = in_domains(job, reason, "no sample")
  )
}

# What turns each domain's mean into indicator k.
domain_factors <- function(job, k) {
  if (!job$target$indicators$total[k]) {
    return(1)
  }
  if (job$population$sizeless) stop_without_sizes()
  job$population$cells$mass
}

# What a poverty line from the survey adds to the variances.
line_variance <- function(job, k, u, factor) {
  kind <- job$target$indicators$kind[k]
  if (!job$target$from_survey || !kind %in% poverty_kinds) {
    return(0)
  }
  survey <- job$fit$survey
  weight <- pmax(survey$weight, 0)
  shared <- line_share * linearised_quantile(survey$y, weight, 0.5)$u
  shared <- shared - sum(weight * shared) / sum(weight)
  slope <- area_totals(survey, line_slopes(kind, survey$y, weight, job$target[["line"]])) * factor
  area_variances(job$fit, u, shared, replace(slope, is.na(slope), 0)) - area_variances(job$fit, u)
}

# The ratio of a design's variances to those of its weights alone, pooled over the `known` areas.
design_effect <- function(sample, u, variance, known) {
  if (is.null(sample$design)) {
    return(1)
  }
  plain <- area_variances(replace(sample, "design", list(NULL)), u)
  ratio <- (variance / plain)[known & plain > 0]
  size <- (sample$survey$n - 1)[known & plain > 0]
  if (sum(ratio) > 0) sum(size * ratio) / sum(size) else 1
}
