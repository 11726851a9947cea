#' Smooth the variances of direct estimates
#'
#' A variance from a few units is unstable, and from one unit, or from equal values, it is missing
#' or zero. [sae_fh()] takes it as known all the same. This replaces the variances by a generalised
#' variance function, fitted to each indicator on its own.
#'
#' The function is log-linear in the terms of `formula`. It is fitted to the variances themselves,
#' by quasi-likelihood with a constant coefficient of variation, and weighted by their degrees of
#' freedom: the column `df`, which counts clusters, or else `n - 1`. So zeros take part, and there
#' is no bias from transforming back. A variance from k clusters falls short by about `1 / k`, which
#' is made up first. With fewer than 10 degrees of freedom in all, it warns. An area that was taken
#' whole keeps its variance of zero.
#'
#' By default the variance is one constant over `n_eff`, or over `n` if there is no such column. For
#' a total it is also in proportion to the squared size of the area.
#'
#' For a proportion from [sae_direct()] it is in proportion to \eqn{p (1 - p)} too. There \eqn{p} is
#' the area's estimate, drawn towards the overall one as far as its sample is thin. It is kept as
#' `p_smooth`, by which [sae_fh()] takes the variance to the scale of its model.
#'
#' @param x A table from [sae_direct()], or a data frame with the columns `estimate`, `mse` and `n`.
#' @param formula A one-sided formula in the columns of `x`, such as `~log(n_eff) + region`.
#' @param replace `"all"` variances, or only the `"missing"` and zero ones.
#' @param ... Must be empty.
#' @return `x`, with new `mse`, `cv`, `lower` and `upper`, and the old variances as `mse_direct`.
#'   An area without an estimate keeps its `NA`.
#' @examples
#' direct <- sae_direct(~income, income_survey, ~district, newdata = income_census)
#' areas <- merge(smooth_variance(direct), income_districts, by.x = "area", by.y = "district")
#' head(areas[c("area", "n", "estimate", "mse_direct", "mse")])
#' sae_fh(estimate ~ region, areas, vardir = ~mse, area = ~area)
#' @export
smooth_variance <- function(x, formula = NULL, replace = "all", ...) {
  check_dots(...)
  check_present("x")
  if (is_stacked(x)) {
    return(map_parts(x, function(part) smooth_variance(part$x, formula, replace)))
  }
  data <- check_estimates(x, "x", c("estimate", "mse", "n"))
  replace <- check_choice(replace, c("all", "missing"))
  if (!is.null(formula) && (!inherits(formula, "formula") || length(formula) != 2)) {
    stop_input("{.arg formula} must be one-sided, as in {.code ~log(n)}.")
  }
  direct <- check_numeric(data[["mse_direct"]] %||% data$mse, "mse", "x")
  refuse_rows(
    direct %in% Inf | (direct < 0) %in% TRUE, "is negative or infinite", "mse", "x", "Set it to NA."
  )
  smooth <- direct
  details <- table_details(x)
  facts <- table_facts(data, details)
  df <- check_numeric(data[["df"]] %||% (check_numeric(data$n, "n", "x") - 1), "df", "x")
  effective <- check_numeric(data[["n_eff"]] %||% data$n, "n_eff", "x")
  corrected <- direct * undercount(data, details, df)
  exact <- is_enumerated(data, direct)
  estimated <- which(!is.na(data$estimate) & !exact)
  masses <- row_masses(data)
  size <- masses$roughly
  # A total of an unknown number of units varies with that number too.
  facts$proportion <- facts$proportion & (!facts$total | !is.na(masses$now))
  p <- rep(NA_real_, nrow(data))
  for (rows in split(estimated, facts$label[estimated])) {
    first <- take_rows(facts, rows[1])
    offset <- if (is.null(formula)) {
      scale <- if (first$total) size[rows] else 1
      if (first$proportion) p[rows] <- smooth_proportions(
        data$estimate[rows] / scale, effective[rows]
      )
      log(scale^2 / effective[rows] * if (first$proportion) p[rows] * (1 - p[rows]) else 1)
    }
    smooth[rows] <- variance_function(
      formula %||% ~1, data, rows, corrected[rows], df[rows], offset, first$label,
      precision = if (anyNA(p[rows])) 1 else p[rows] * (1 - p[rows])
    )
  }
  kept <- replace == "missing" & (direct > 0) %in% TRUE
  smooth[kept] <- direct[kept]
  table <- as_estimates(
    data[intersect(
      c(key_columns, "estimate", "N", size_names), names(data)
    )], details %||% plain_details
  )
  level <- details$level %||% 0.95
  limits <- design_limits(
    table, smooth, level, facts, ifelse(kept, df, Inf), replace(effective, exact, Inf)
  )
  errors <- with_normal_errors(table, smooth, level, "a variance function", limits)
  for (name in intersect(error_columns, names(x))) x[[name]] <- errors[[name]]
  x[["mse_direct"]] <- direct
  p[facts$total] <- NA
  x[["p_smooth"]] <- if (any(!is.na(p))) ifelse(kept | exact, data$estimate, p)
  if (!is.null(details)) attr(x, "details") <- attr(errors, "details")
  x
}

# Whether a variance of zero is real, as sae_direct() tells by giving no reason for it.
is_enumerated <- function(data, variance) {
  variance %in% 0 & is.na(data[["reason"]] %||% "") & !is.na(data$estimate) & "df" %in% names(data)
}

# What a linearised variance must be multiplied by, for its sum over few clusters; with `all`, also
# for one over few units.
undercount <- function(data, details, df, all = FALSE) {
  clustered <- (df < data[["n"]] - 1 - 1e-9) %in% TRUE
  unbiased <- isTRUE(
    details[["variances"]] %in% c("stratified sampling", "the design's replicates")
  )
  ifelse(df > 0 & (clustered | all) & !unbiased, 1 + 1 / df, 1)
}

# Each proportion, with one unit at the overall one, and then drawn towards that on the logit scale.
# How far follows from the spread that the samples' `size` does not explain.
smooth_proportions <- function(p, size) {
  p <- pmin(pmax(p, 0), 1)
  overall <- (sum(size * p) + 0.5) / (sum(size) + 1)
  excess <- sum(size * (p - overall)^2) / (overall * (1 - overall)) - (length(p) - 1)
  rho <- min(max(excess / max(sum(size) - sum(size^2) / sum(size) - length(p) + 1, 1), 0), 1)
  own <- size * rho / (size * rho + 1 - rho)
  stats::plogis(
    own * stats::qlogis((size * p + overall) / (size + 1)) + (1 - own) * stats::qlogis(overall)
  )
}

# A variance is known the better, the more degrees of freedom (`weight`) it has, and that of a
# proportion also the more cases (`precision`).
variance_function <- function(formula, data, rows, variance, weight, offset, label, precision) {
  terms <- stats::terms(formula)
  bound <- bind_names(as.list(attr(terms, "variables"))[-1], data, environment(formula), "x")
  columns <- take_rows(take_columns(data, bound$columns, "x"), rows)
  frame <- evaluate_terms(terms, columns, length(rows), "x", drop.unused.levels = TRUE)
  design <- evaluate_safely(stats::model.matrix(terms, frame), deparse1(formula), "x")
  refuse_rows(
    !is.finite(offset), "or the area's size is missing or zero", "n_eff", "x",
    "Give those, or a `formula`.", rows
  )
  offset <- offset %||% stats::model.offset(frame) %||% numeric(length(rows))
  check_finite_design(cbind(design, offset), frame, "x", rows)
  known <- which(!is.na(variance) & weight > 0)
  positive <- known[variance[known] > 0]
  if (qr(design[positive, , drop = FALSE])$rank < qr(design)$rank) {
    stop_input(
      "Too few areas have a positive variance of {.val {label}} to fit its variance function.",
      i = "Use fewer terms in {.arg formula}."
    )
  }
  if (sum(weight[known]) < enough_df) {
    warn(
      "unstable",
      "The variance function of {.val {label}} rests on {signif(sum(weight[known]), 2)} degrees of
       freedom, in {length(known)} area{?s} with more than one cluster or unit.",
      i = "The smoothed variances, and {.var n_eff}, can be far off. Take the variances from larger
           areas or another survey, or fit a model of units."
    )
  }
  weight <- weight * precision
  ratio <- (variance * exp(-offset))[known]
  level <- stats::weighted.mean(ratio, weight[known])
  fit <- suppressWarnings(stats::glm.fit(
    design[known, , drop = FALSE], ratio / level, weight[known], mustart = rep(1, length(known)),
    family = relative_family(), control = list(epsilon = 1e-13, maxit = 200)
  ))
  if (!fit$converged) {
    stop_fit("The variance function of {.val {label}} did not converge.", i = "Use fewer terms.")
  }
  scale <- if (attr(terms, "intercept") == 1) level else stop_input(
    "{.arg formula} needs an intercept."
  )
  scale * exp(offset + drop(design %*% replace(fit$coefficients, is.na(fit$coefficients), 0)))
}

# The gamma quasi-likelihood, written so that it is finite at zero.
relative_family <- function() {
  family <- stats::quasi("log", "mu^2")
  family$dev.resids <- function(y, mu, wt) 2 * wt * (y / mu + log(mu))
  family
}
