#' Smooth the variances of direct estimates
#'
#' A variance from a few units is unstable, and from one unit, or from equal values, it is missing
#' or zero. [sae_fh()] takes it as known all the same. This replaces the variances by a generalised
#' variance function, fitted to each indicator on its own.
#'
#' The function is log-linear in the terms of `formula`. It is fitted to the variances themselves,
#' by quasi-likelihood with a constant coefficient of variation and the weights `n - 1`. So zeros
#' take part, and there is no bias from transforming back.
#'
#' By default the variance is one constant over `n_eff`, or over `n` if there is no such column. For
#' a total it is also in proportion to the squared size of the area. A proportion's variance depends
#' on the proportion: use terms that predict it, or the arcsine transformation of [sae_fh()].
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
  estimated <- which(!is.na(data$estimate))
  labels <- data[["indicator"]][estimated] %||% rep("mean", length(estimated))
  totals <- indicator_facts(attr(x, "details"), labels)$total
  for (own in split(seq_along(estimated), labels, drop = TRUE)) {
    rows <- estimated[own]
    smooth[rows] <- variance_function(
      formula %||% pooled_formula(data, totals[own[1]]), data, rows, direct[rows], labels[own[1]]
    )
  }
  if (replace == "missing") smooth <- ifelse(is.na(direct) | direct == 0, smooth, direct)
  details <- attr(x, "details")
  errors <- with_normal_errors(
    as_estimates(
      data[intersect(c(key_columns, "estimate"), names(data))], details %||% plain_details
    ),
    smooth, details$level %||% 0.95, "a variance function"
  )
  for (name in intersect(error_columns, names(x))) x[[name]] <- errors[[name]]
  x[["mse_direct"]] <- direct
  if (!is.null(details)) attr(x, "details") <- attr(errors, "details")
  x
}

pooled_formula <- function(data, total) {
  size <- if (!is.null(data[["N"]]) && !anyNA(data[["N"]])) "N" else "N_hat"
  stats::reformulate(sprintf(
    "offset(%s-log(%s))", if (total) sprintf("2 * log(%s)", size) else "",
    if (is.null(data[["n_eff"]])) "n" else "n_eff"
  ), env = asNamespace("stats"))
}

variance_function <- function(formula, data, rows, variance, label) {
  terms <- stats::terms(formula)
  bound <- bind_names(as.list(attr(terms, "variables"))[-1], data, environment(formula), "x")
  columns <- take_rows(take_columns(data, bound$columns, "x"), rows)
  frame <- evaluate_terms(terms, columns, length(rows), "x", drop.unused.levels = TRUE)
  design <- evaluate_safely(stats::model.matrix(terms, frame), deparse1(formula), "x")
  offset <- stats::model.offset(frame) %||% numeric(length(rows))
  check_finite_design(cbind(design, offset), frame, "x", rows)
  weight <- check_numeric(data$n, "n", "x")[rows] - 1
  known <- which(!is.na(variance) & weight > 0)
  positive <- known[variance[known] > 0]
  if (qr(design[positive, , drop = FALSE])$rank < qr(design)$rank) {
    stop_input(
      "Too few areas have a positive variance of {.val {label}} to fit its variance function.",
      i = "Use fewer terms in {.arg formula}."
    )
  }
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
