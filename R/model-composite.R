#' @rdname sae_synthetic
#' @param direct,synthetic Tables from [sae_direct()] and `sae_synthetic()`.
#' @param weight See Composite estimates.
#' @param delta For `weight = "size"`: a larger number leans more on the synthetic estimate.
#' @export
sae_composite <- function(direct, synthetic, weight = "size", ..., delta = 1, level = 0.95) {
  check_dots(...)
  check_present("direct", "synthetic")
  needs <- c("area", "indicator", "estimate", "mse")
  check_estimates(direct, "direct", needs)
  map_parts(synthetic, function(part) {
    own <- rows_beside(direct, part) %||%
      stop_input("{.arg direct} lacks a poverty line of {.arg synthetic}.")
    composite_part(own, part$x, weight, delta, level, needs)
  })
}

composite_part <- function(direct, synthetic, weight, delta, level, needs) {
  details <- table_details(synthetic)
  if (isTRUE(startsWith(attr(direct, "details")$estimator %||% "", "Synthetic"))) {
    stop_input("{.arg direct} holds synthetic estimates.", i = "Give the direct ones first.")
  }
  synthetic <- check_estimates(synthetic, "synthetic", c(needs, "n", "N"))
  by_mse <- identical(weight, "mse")
  if (by_mse) direct[[".variance"]] <- expected_direct_variances(direct)
  if (inherits(weight, "formula")) {
    table <- check_table(direct, "direct", trims = FALSE)
    direct[[".weight"]] <- read_column(new_column(weight, table, "direct"), table, "direct")
  }
  direct <- matched_rows(synthetic, details, direct, "direct", needs)
  sampled <- !is.na(direct$estimate)
  lacking <- setdiff(synthetic$indicator, synthetic$indicator[sampled])
  if (length(lacking) > 0) inform(
    "{.arg direct} lacks {.val {lacking}}, which stay{?s/} synthetic."
  )
  share <- replace(composite_weights(weight, delta, direct, synthetic), !sampled, 0)
  if (!is.numeric(share) || anyNA(share) || any(share < 0 | share > 1)) {
    stop_input("{.arg weight} must be from 0 to 1 for every sampled area.")
  }
  mix <- function(own, other, power) {
    ifelse(share > 0, share^power * own, 0) + ifelse(share < 1, (1 - share)^power * other, 0)
  }
  columns <- c(
    synthetic[c("area", "indicator", "n", "N")],
    list(estimate = mix(direct$estimate, synthetic$estimate, 1))
  )
  if (!is.null(details$origin)) {
    original <- original_rows(synthetic, details)
    details$origin$estimate[original[!is.na(original)]] <- columns$estimate[!is.na(original)]
  }
  details <- replace(details %||% plain_details, "estimator", "Composite")
  mse <- mix(if (by_mse) direct$.variance else direct$mse, synthetic$mse, 2)
  if (by_mse) mse <- mse + weight_error(direct, synthetic, details)
  table <- with_normal_errors(
    as_estimates(c(columns, synthetic[intersect(size_names, names(synthetic))]), details),
    mse, check_level(level), "that of its two parts"
  )
  as_estimates(sizes_last(c(table, list(weight = share))), attr(table, "details"))
}

# A weight that follows the direct variance is large just where that came out too small. So the MSE
# takes what the variance is expected to be, from the area's own and from the variance function.
expected_direct_variances <- function(direct) {
  smooth <- if (is.null(direct[["mse_direct"]])) {
    tryCatch(silently(smooth_variance(direct))$mse, saekit_error = function(error) NULL)
  }
  expected <- smooth %||% direct$mse
  df <- direct[["df"]] %||% (direct[["n"]] - 1)
  if (length(df) == 0 || is.null(smooth %||% direct[["mse_direct"]])) {
    return(expected)
  }
  own <- (direct[["mse_direct"]] %||% direct$mse) * undercount(
    direct, table_details(direct), df, TRUE
  )
  for (rows in split(which(expected > 0), table_labels(direct)[which(expected > 0)])) {
    expected[rows] <- expected[rows] * shrunk_ratios(own[rows] / expected[rows], df[rows])
  }
  expected
}

# The posterior means of variances, given estimates with `df` degrees of freedom and an inverse
# gamma prior that is fitted to their logarithms (Smyth 2004).
shrunk_ratios <- function(ratio, df) {
  df[is.na(ratio)] <- 0
  ratio[df == 0] <- 0
  used <- ratio > 0
  if (!any(used)) {
    return(1)
  }
  weight <- 1 / trigamma(df[used] / 2)
  logs <- log(ratio[used]) - digamma(df[used] / 2) + log(df[used] / 2)
  spread <- (sum(weight * (logs - stats::weighted.mean(logs, weight))^2) - sum(used) + 1) /
    sum(weight)
  prior <- if (spread > 0) max(2 / spread - 1, 2) else 1e6
  (prior * stats::weighted.mean(ratio, df) + df * ratio) / (prior + df)
}

# The weight rests on the mean squared bias, which is estimated too. That costs what the area
# variance does in the Fay-Herriot model, 2 g3, with the areas weighted as mean_squared_bias() does.
weight_error <- function(direct, synthetic, details) {
  facts <- indicator_facts(details, synthetic$indicator)
  scale <- ifelse(facts$total, row_masses(synthetic)$now, 1)^2
  variance <- replace(direct$.variance, !(direct$mse > 0) %in% TRUE, 0) / scale
  total <- variance + synthetic$mse / scale
  weight <- pmin(direct[["df"]] %||% 0, 10) * (variance > 0)
  sums <- function(values) stats::ave(values, facts$label, FUN = function(v) sum(v, na.rm = TRUE))
  error <- 4 * sums((weight * total)^2) / sums(weight)^2 * variance^2 / total^3
  replace(pmin(error, variance) * scale, !is.finite(error), 0)
}

# `direct` has the rows of `synthetic`.
composite_weights <- function(weight, delta, direct, synthetic) {
  if (inherits(weight, "formula")) {
    return(direct$.weight)
  }
  if (is.numeric(weight)) {
    if (is.null(names(weight)) && length(weight) != 1) {
      stop_input("Several values of {.arg weight} need the areas' codes as their names.")
    }
    named <- if (!is.null(names(weight))) {
      match_table_rows(synthetic, list(area = names(weight)), "area", "weight")
    }
    return(unname(weight[named %||% rep(1, nrow(direct))]))
  }
  if (check_choice(weight, c("size", "mse")) == "size") {
    if (check_number(delta) <= 0) stop_input("{.arg delta} must be positive.")
    check_has_columns(direct, "N_hat", "direct")
    if (anyNA(synthetic$N)) stop_without_sizes()
    size <- row_masses(synthetic)$now
    sampled <- which(direct$N_hat > 0)
    if (all(direct$N_hat == direct$n, na.rm = TRUE) && any(direct$n < synthetic$N, na.rm = TRUE) ||
        sum(direct$N_hat[sampled]) < sum(size[sampled]) / 4) {
      stop_input(
        "Weights by size need a direct estimate with survey {.arg weights} that add up to the
         population.",
        i = "Give {.fn sae_direct} those, or use {.code weight = \"mse\"}."
      )
    }
    return(pmin(direct$N_hat / (delta * size), 1))
  }
  exact <- is_enumerated(direct, direct$mse)
  unknown <- !is.na(direct$estimate) & (is.na(direct$mse) | direct$mse == 0) & !exact
  if (any(unknown)) {
    inform(
      "The direct variance is missing or zero, so the estimate is synthetic, in
       {list_table_areas(synthetic, unknown)}.",
      i = "{.fn smooth_variance} fills in such variances."
    )
  }
  replace(replace(synthetic$mse / (synthetic$mse + direct$mse), unknown, 0), exact, 1)
}
