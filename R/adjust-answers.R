#' Thresholds, ranks and differences
#'
#' Questions about several areas at once, which their separate errors cannot answer. Each takes a
#' [bootstrap()] of any model, benchmarked or not.
#'
#' The answers rest on plausible values of all areas together. Of a
#' [hierarchical Bayes][saekit-bayes] fit those are the posterior draws. Otherwise they are the
#' estimates plus each replicate's errors, scaled to the MSE that [mse()] gives. That takes an
#' area's error to be as large whatever its estimate, so for rare events, or with few areas, prefer
#' `method = "HB"`. Give `B` at least 1,000: a chance then has a simulation error of up to 0.016.
#'
#' Areas are compared within each indicator, level, line, category and time.
#'
#' @section What to compare with:
#' * `"national"`: the figure of all areas together.
#' * A formula such as `~region`: that of the area's own group. It names another level of `by`, or
#'   a column of the population that is constant within areas.
#' * For `exceedance()`, a number, or numbers under the names of indicators.
#' * For `differences()`, the codes of some areas. Every other area is compared with each.
#'
#' A group's figure is uncertain too, and shares its areas' errors. Both are allowed for. Means and
#' rates are averaged by the areas' sizes. For a median or a Gini, give the bootstrap the group as a
#' level, as in `by = list(district = ~district, nation = ~1)`, and compare with `~nation`.
#'
#' @param x,object The result of [bootstrap()]. For `plot()`, the result of one of these functions.
#' @param threshold,to What to compare each area with: see below.
#' @param level The limits' coverage. For `plot()`, the level of `by` to show.
#' @param simultaneous Whether the limits are to cover all differences of an indicator at once. Use
#'   that to pick out, from many areas, those that differ. With 5 units in each of 60 areas, 95 %
#'   limits held together in 87 to 92 % of simulations.
#' @param size The areas' sizes, if the estimates lack them, as for [benchmark()].
#' @param areas The codes of the areas wanted. By default all.
#' @param map,area,indicator,labels As for [plot.sae_estimates()].
#' @param ... Must be empty.
#' @return A data frame of class `sae_answers`, with the areas, the indicators and the `estimate`.
#'   * `exceedance()` adds the `threshold`, and the `probability` that the area is above it.
#'   * `ranks()` adds the estimate's `rank`, with 1 the lowest, and the `lower` and `upper` limit of
#'     the true figure's rank. Each pair of limits holds for its own area, not for all at once.
#'   * `differences()` adds what it is compared `to`, the `difference` from that, its `mse`, and its
#'     `lower` and `upper` limits.
#'
#'   `vcov()` gives the mean products of the estimates' errors, whose diagonal is the MSE. Of a
#'   bootstrap without estimates, it gives the covariance of the parameters.
#' @examples
#' fit <- sae_ner(income ~ age + education, income_survey, ~district, transform = "log")
#' boot <- bootstrap(fit, income_census, "poverty_rate", B = 500, seed = 1)
#' head(exceedance(boot, 0.2))
#' head(exceedance(boot, "national"))
#' head(ranks(boot))
#' head(differences(boot, ~region, simultaneous = TRUE))
#' vcov(boot, areas = c("D01", "D02"))
#' @name answers
NULL

#' @rdname answers
#' @export
exceedance <- function(x, threshold, ..., size = NULL) {
  check_dots(...)
  check_present("x", "threshold")
  values <- plausible_values(x)
  threshold <- force_column(threshold, "threshold")
  if (!is.numeric(threshold) && !is_group(threshold)) {
    stop_input(
      "{.arg threshold} must be a number, {.val national} or a formula such as {.code ~region}."
    )
  }
  against <- if (is.numeric(threshold)) {
    given_thresholds(x$estimates, threshold, ncol(values))
  } else {
    group_values(x, values, threshold, size)
  }
  limit <- against$values[, -1, drop = FALSE]
  above <- values[against$rows, -1, drop = FALSE] > limit + 1e-12 * abs(limit)
  new_answers(
    x, against$rows, list(threshold = against$values[, 1], probability = rowMeans(above)),
    "probability", paste("Chance of being above", against$words)
  )
}

#' @rdname answers
#' @export
ranks <- function(x, ..., level = 0.95) {
  check_dots(...)
  values <- plausible_values(x)
  check_enough_replicates(ncol(values) - 1, check_level(level))
  ranked <- values
  known <- which(!is.na(rowSums(values)))
  ranked[] <- NA
  for (rows in split(known, comparable_rows(x$estimates)[known])) {
    ranked[rows, ] <- apply(values[rows, , drop = FALSE], 2, rank)
  }
  limits <- row_quantiles(ranked[, -1, drop = FALSE], tail_areas(level))
  columns <- list(
    rank = ranked[, 1], lower = pmin(round(limits[[1]]), ranked[, 1]),
    upper = pmax(round(limits[[2]]), ranked[, 1])
  )
  words <- paste0("Rank, from the lowest, with ", 100 * level, " % limits")
  new_answers(x, seq_len(nrow(values)), columns, "rank", words)
}

#' @rdname answers
#' @export
differences <- function(x, to, ..., level = 0.95, simultaneous = FALSE, size = NULL) {
  check_dots(...)
  check_present("x", "to")
  values <- plausible_values(x)
  to <- force_column(to, "to")
  by_group <- is_group(to) && !(is_string(to) && to %in% x$estimates$area)
  against <- if (by_group) group_values(x, values, to, size) else other_area_values(x, values, to)
  gaps <- values[against$rows, , drop = FALSE] - against$values
  errors <- gaps[, -1, drop = FALSE] - gaps[, 1]
  errors[which(abs(errors) < 1e-12 * abs(against$values[, 1]))] <- 0
  mse <- rowMeans(errors^2)
  reach <- stats::qnorm((1 + check_level(level)) / 2)
  if (check_flag(simultaneous) || is_bayes(x$fit)) check_enough_replicates(ncol(errors), level)
  if (simultaneous) {
    reach <- joint_reach(errors / sqrt(mse), comparable_rows(x$estimates)[against$rows], level)
  }
  limits <- if (is_bayes(x$fit) && !simultaneous) {
    row_quantiles(errors, tail_areas(level))
  } else {
    list(-reach * sqrt(mse), reach * sqrt(mse))
  }
  columns <- list(
    to = against$names, difference = gaps[, 1], mse = mse, lower = gaps[, 1] + limits[[1]],
    upper = gaps[, 1] + limits[[2]]
  )
  new_answers(x, against$rows, columns, "difference", paste0(
    "Difference from ", against$words, ", with ", if (simultaneous) "simultaneous ", 100 * level,
    " % limits"
  ))
}

# For each row, the quantile of the largest standardised error in its `family`.
joint_reach <- function(scores, family, level) {
  scores[is.na(scores)] <- 0
  reach <- lapply(split(seq_along(family), family), function(rows) {
    row_quantiles(t(apply(abs(scores[rows, , drop = FALSE]), 2, max)), level)[[1]]
  })
  unlist(reach[as.character(family)], use.names = FALSE)
}

#' @rdname answers
#' @export
vcov.sae_bootstrap <- function(object, areas = NULL, ...) {
  check_dots(...)
  if (is.null(check_fit(object)$estimates) && is.null(areas)) {
    return(stats::cov(object$parameters))
  }
  values <- plausible_values(object)
  table <- object$estimates
  rows <- seq_len(nrow(table))
  if (!is.null(areas)) {
    place <- match(row_area_keys(table), named_areas(table, areas, "areas"))
    rows <- order(place, na.last = NA)
  }
  check_stored(as.double(length(rows))^2, "The covariances", "Name some {.arg areas}.")
  errors <- values[rows, -1, drop = FALSE] - values[rows, 1]
  marks <- Filter(function(own) length(unique(own)) > 1, table[setdiff(row_keys(table), "area")])
  names <- do.call(paste, c(list(row_area_keys(table)), unname(as.list(marks)), sep = ":"))[rows]
  structure(tcrossprod(errors) / ncol(errors), dimnames = list(names, names))
}

# `answer` names the column that a plot shows.
new_answers <- function(boot, rows, columns, answer, words) {
  table <- boot$estimates
  own <- take_rows(unclass(table)[c(row_keys(table), "n", "estimate")], rows)
  draws <- paste(
    with_commas(length(boot$replicates)),
    if (is_bayes(boot$fit)) "posterior draws" else "replicates"
  )
  structure(
    as_frame(c(own, lapply(columns, unname)), length(rows)), class = c("sae_answers", "data.frame"),
    question = list(answer = answer, words = words, draws = draws, details = attr(table, "details"))
  )
}
