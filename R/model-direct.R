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
#' An area with one unit or one cluster has `NA` as its variance, and one that was taken whole has
#' 0. A cluster taken with certainty counts as the clusters within it. An area whose values are all
#' equal, or tie around a percentile, has 0, which is no more credible than `NA`. `reason` tells
#' those, and [smooth_variance()] fills them in. The survey package's options for lonely clusters
#' hold as in its `svyby()`. Under replicate weights, the units that the replicates drop together
#' count as one cluster.
#'
#' @section Proportions:
#' A variable that is logical, 0 or 1, or a factor of two levels gives a proportion: for a factor,
#' that of its second level. Under `"Hajek"` and without covariates its limits, and those of the
#' poverty rate, are those of `survey::svyciprop()`: symmetric on the logit scale, with the area's
#' clusters less its strata as degrees of freedom. An estimate of 0 or 1 gets the exact binomial
#' limit for `n_eff` units.
#'
#' @section Ratios, several variables and crossed domains:
#' With `denominator = ~x`, the indicator `"ratio"` is \eqn{\sum w y / \sum w x}, as in
#' `survey::svyratio()`. `"rate"` is the same under the name that [sae_glmm()] gives it, and also
#' takes its exposure from a formula such as `cases ~ offset(log(years))`.
#'
#' `~income + rent` estimates each variable from the rows that have it, and the table gets the
#' column `variable`. `area = ~region + sex` gives their combinations, such as `"North / female"`,
#' and the table also gets those two columns.
#'
#' @section Who is counted:
#' With `newdata = census(weights = ~members)`, figures are over people: the survey weights are
#' multiplied by `members`, which the survey must have. See [census()].
#'
#' @param formula The variable, as in `~income`, or several, or `income ~ age + education` for GREG.
#' @param data A data frame with one row for each sampled unit, or a design from survey or srvyr.
#' @inheritParams sae_ner
#' @param weights For a data frame: the survey weights, as a formula or a column's name.
#' @param newdata The population, from [census()] or [area_means()], for its sizes and covariates.
#'   Its areas without sample then get rows too.
#' @inheritParams predict.sae_fit
#' @param estimator `"Hajek"` or `"HT"`.
#' @param sampling See Variances.
#' @param subset A condition on the rows, such as `~age >= 16`. Of a design it makes a domain.
#'   It is applied to a census in memory too; any other `newdata` must be of those units alone.
#' @param denominator For a ratio: a column.
#' @param level The level of the intervals.
#' @return A [table of estimates][sae_estimates], with the variance as `mse`, and the columns
#' * `N_hat`: the sum of the weights;
#' * `n_eff`: Kish's effective sample size, \eqn{(\sum w)^2 / \sum w^2}. For a design it allows for
#'   the area's own clusters, by the correlation within clusters, and for what the strata and the
#'   rest do to the variances. Both are pooled over the areas;
#' * `reason`: why the variance is missing or wrongly zero, or else `NA`;
#' * `df`: the variance's degrees of freedom: one less than the area's units, or than its clusters,
#'   of which unequal ones count as fewer.
#' @examples
#' head(sae_direct(~income, income_survey, ~district, ~weight * members, indicators = "gini"))
#' sae_direct(~income, income_survey, ~region + employed, ~weight, denominator = ~members)
#' head(sae_direct(income ~ age + education, income_survey, ~district, newdata = income_census))
#' @export
sae_direct <- function(formula, data, area, weights = NULL, ..., newdata = NULL,
                       indicators = "mean", poverty_line = NULL, estimator = "Hajek",
                       sampling = NULL, level = 0.95, subset = NULL, denominator = NULL) {
  check_dots(...)
  check_present("formula", "data", "area")
  ratio <- read_ratio(formula, force_column(denominator, "denominator"), indicators)
  if (missing(indicators) && !is.null(denominator)) indicators <- "ratio"
  formulas <- split_variables(ratio$formula)
  stack_design_jobs(direct_table, level, once(lapply(formulas, function(own) {
    sample <- new_sample(
      own, data, area, weights, sampling, subset, other_columns(newdata, poverty_line),
      ratio$denominator
    )
    design_job(sample, newdata, named_ratios(indicators), poverty_line, estimator)
  })))
}

# `make(job, level)` for each variable's job and each of its lines, as one table.
stack_design_jobs <- function(make, level, jobs) {
  if (length(jobs) == 1 && !has_parts(jobs[[1]]$target)) {
    return(make(jobs[[1]], level))
  }
  parts <- unlist(recursive = FALSE, lapply(jobs, function(job) {
    variable <- if (length(jobs) > 1) list(variable = job$fit$survey$response$label)
    lapply(target_parts(job$fit, job$target), function(target) {
      list(job = replace(job, "target", list(target)), key = c(variable, target$key))
    })
  }))
  tables <- once(lapply(parts, function(part) make(part$job, level)))
  stack_tables(tables, lapply(parts, `[[`, "key"), jobs[[1]]$target$indicators$label)
}

direct_table <- function(job, level) {
  estimator <- job$estimator
  layout <- job$population$layout
  if (all(is.na(layout$area))) stop_no_common_area(job$fit$survey, layout$keys)
  parts <- lapply(seq_along(job$target$indicators$label), function(k) direct_part(job, k))
  name <- if (has_covariates(job$fit)) "GREG" else "Direct"
  each <- function(values) rep(in_domains(job, values, 0), each = length(parts))
  clusters <- job$clusters
  table <- design_table(
    job, parts, paste0(name, " (", estimator, ")"), level,
    variance_source(job$fit),
    if (name == "Direct" && estimator == "Hajek") {
      size <- replace(by_rows(parts, "n_eff"), each(clusters$whole) == 1, Inf)
      list(df = each(clusters$count - clusters$strata), size = size)
    }
  )
  columns <- list(
    N_hat = each(area_totals(job$fit$survey, 1)), n_eff = by_rows(parts, "n_eff"),
    reason = by_rows(parts, "reason"), df = each(clusters$df)
  )
  columns <- c(columns, crossed_parts(job$fit, table))
  details <- c(attr(table, "details"), list(variances = variance_source(job$fit)))
  details <- describe_ratios(details, job$fit$survey)
  as_estimates(sizes_last(c(table, columns)), details)
}

variance_source <- function(sample) {
  if (is.null(sample$design)) {
    paste(sample$sampling, "sampling")
  } else if (has_replicates(sample)) {
    "the design's replicates"
  } else {
    "the survey's design"
  }
}

# What else a design must have at hand.
other_columns <- function(newdata, poverty_line) {
  line <- force_column(poverty_line, "poverty_line")
  c(
    if (inherits(newdata, "sae_census")) newdata$weights$columns,
    if (inherits(line, "formula")) all.vars(line) else if (is_string(line)) line
  )
}

# The columns that a crossed area is made of, for the rows of its table.
crossed_parts <- function(sample, table) {
  if (is.null(sample$survey$area$parts)) {
    return(NULL)
  }
  columns <- attr(table, "details")$origin$columns
  names <- setdiff(intersect(sample$survey$area$columns, names(columns)), names(table))
  take_rows(columns[names], row_places(attr(table, "details"), seq_len(nrow(table)))$domain)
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
  check_ratios(sample, indicators)
  target <- plain_target()
  if (is.null(newdata) && has_covariates(sample)) stop_needs_newdata()
  newdata <- subset_population(sample, open_population(sample, newdata, target))
  population <- resolve_population(sample, newdata, target)
  job <- list(fit = sample, population = population, estimator = estimator)
  if (!population$sizeless) {
    job$size <- population$cells$mass[match(seq_along(sample$survey$n), population$layout$area)]
    fraction <- sample$survey$n / population$cells$size[match(
      seq_along(job$size), population$layout$area
    )]
    if (!is.null(sample$subset) && is.null(newdata[["matched"]])) {
      warn_if_whole(sample, sum(population$cells$size[!is.na(population$layout$area)]))
    }
    job$fit$fraction <- replace(fraction, is.na(fraction), 0)
    if (!sample$weighted) {
      job$fit$survey$weight <- replace(1 / fraction, is.na(fraction), 1)[unit_areas(sample$survey)]
    }
  } else if (any(indicators$total) && !sample$weighted) {
    stop_input("A total needs {.arg weights}, or the areas' sizes in {.arg newdata}.")
  } else if (estimator == "HT" && !all(indicators$total | !is_plain_mean(indicators))) {
    stop_input("The Horvitz-Thompson mean needs the areas' sizes in {.arg newdata}.")
  }
  counting <- new_counting(job$fit, newdata)
  check_counted(counting, "Or leave out the census's {.arg weights}.")
  if (!is.null(counting$count)) {
    refuse_rows(
      counting$count == 0, "is zero", counting$label, "data", "Remove those rows.",
      sample$survey$rows
    )
    job$fit$multiple <- counting$weight / job$fit$survey$weight
    job$fit$survey$weight <- counting$weight
  }
  target$indicators <- indicators
  target <- c(target, resolve_line(poverty_line, indicators, sample))
  c(job, list(
    target = with_counting(target, job$fit$survey, counting[c("label", "weight")]),
    clusters = area_clusters(job$fit$survey, design_clusters(job$fit))
  ))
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

# With the rows' `precision`, their `df` and effective `size`, proportions get their own limits.
design_table <- function(job, parts, name, level, method, precision = NULL) {
  walked <- list(
    size = if (job$population$sizeless) NA_real_ else job$population$cells$size,
    mass = if (job$population$sizeless) NA_real_ else job$population$cells$mass,
    sets = list(observed = list(predicted = by_rows(parts, "estimate")))
  )
  walked$mass <- rep_len(walked$mass, length(job$population$layout$keys))
  lacking <- rep(is.na(job$population$layout$area), each = length(parts))
  table <- new_estimates(job$fit, job$population, job$target, walked, NULL, told = lacking)
  attr(table, "details")$estimator <- name
  attr(table, "details")$rows <- subset_record(job$fit)
  if (any(job$fit$survey$denominator$values < 0) || min(job$fit$survey$y) < 0) {
    is_ratio <- job$target$indicators$kind == "rate"
    attr(table, "details")$estimand$lower[is_ratio] <- -Inf
  }
  if (is.null(precision)) attr(table, "details")$estimand$proportion[] <- FALSE
  facts <- indicator_facts(attr(table, "details"), table$indicator)
  mse <- by_rows(parts, "mse")
  limits <- design_limits(table, mse, check_level(level), facts, precision$df, precision$size)
  with_normal_errors(table, mse, level, method, limits)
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
  if (indicators$kind[k] == "rate") {
    h <- survey$y
    part <- linearised_ratio(survey)
  } else if (indicators$additive[k]) {
    h <- additive_values(indicators, k, survey$y, survey_lines(job$target))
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
    replicate_variances(sample, h, part$means, part$below %||% 1) * part$times^2
  } else {
    area_variances(sample, u)
  }
  alike <- segment_sums(abs(u), survey$start) == 0
  squares <- segment_sums((u * survey$weight)^2, survey$start)
  variance[alike | variance < 1e-24 * squares] <- 0
  clusters <- job$clusters
  known <- (clusters$count > 1 | clusters$whole) & is.finite(part$estimate) & is.finite(variance)
  unit <- if (indicators$total[k]) job$size %||% area_totals(survey, 1) else 1
  n_eff <- effective_sizes(sample, clusters, u, replace(unit, is.na(unit), 1), variance, known)
  variance <- variance + line_variance(job, k, u, part$factor) * !alike
  varies <- !indicators$additive[k] && any(alike)
  if (varies) {
    last <- rep.int(survey$y[survey$start[-1]], survey$n)
    varies <- segment_sums(abs(survey$y - last), survey$start) > 0
  }
  reason <- rep(NA_character_, length(variance))
  reason[variance %in% 0] <- "zero by chance"
  reason[alike] <- "all values equal"
  reason[alike & varies] <- "tied values"
  reason[clusters$count == 1] <- "one cluster"
  reason[survey$n == 1] <- "one unit"
  reason[clusters$whole] <- NA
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
  whole <- list(y = survey$y, weight = weight, start = c(0L, length(weight)))
  shared <- if (is.null(job$target$rule)) {
    line_share * linearised_by_area(whole, parse_indicators("median"), 1)$u
  } else {
    linearised_rule(job$target$rule, survey$y, weight)
  }
  slope <- area_totals(survey, line_slopes(kind, survey$y, weight, job$target[["line"]])) * factor
  with_line <- function(slope) area_variances(job$fit, u, shared, slope)
  with_line(replace(slope, is.na(slope), 0)) - with_line(numeric(length(slope)))
}
