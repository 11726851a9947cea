#' Make estimates add up to known figures
#'
#' Adjusts the areas' estimates so that they agree with figures for the whole, or for regions:
#' totals add up to them, and means and rates average to them, weighted by the areas' sizes.
#'
#' Estimates stay within their indicator's range, so proportions stay in \[0, 1\], and a multinomial
#' model's categories still add up. A mean and a total move together. Indicators without a target,
#' and those that are not additive, stay as they are. Each time of a repeated survey is on its own.
#'
#' @section Targets:
#' * One number, or a vector named by indicator, by category, or by the groups of `by`.
#' * A data frame with the columns of `by`, any of `indicator`, `category` and `time`, and the
#'   figure as `estimate`, `target` or its only other column. The result of [sae_direct()] for
#'   regions will do: `area` stands for a single `by`.
#' * `"direct"`: the weighted mean of the survey's units in those areas, with the weights of the
#'   fit. For [sae_fh()] it is the mean of the direct estimates by size, and moves only their areas.
#' * For several margins, a list of those, with `by` a list to match or `~region + size_class`.
#'
#' Targets that contradict each other, or that the range rules out, are refused.
#'
#' @section Errors:
#' A table loses its errors, since they no longer hold. For new ones, benchmark a [bootstrap()] and
#' call [mse()]. Each replicate is adjusted to the target of its own world: under `"direct"`, that
#' of its sample; for a given figure, its true value. If a table of targets has the column `mse`,
#' that true value gets an independent error of this variance.
#'
#' @param x A [table of estimates][sae_estimates], or the result of [bootstrap()].
#' @param target See Targets.
#' @param by The groups of areas, as a formula or a column's name. It can be a column of `x`, or one
#'   of the population that is constant within areas. By default, all areas together.
#' @param method `"ratio"` multiplies a group's estimates by one factor, `"difference"` adds one
#'   amount to their means, and `"mse"` adds amounts in proportion to their MSEs. With several
#'   margins each is met in turn until all hold; `"raking"` is that for `"ratio"`.
#' @param ... Must be empty.
#' @param size The areas' sizes, named as `by` is, if `x` lacks them.
#' @param total `TRUE` if the estimates are totals though `x` calls them means, as when [sae_fh()]
#'   was fitted to totals.
#' @param weights For a bootstrap under `"direct"`: survey weights, if the fit has none.
#' @return `x`, adjusted.
#' @examples
#' fit <- sae_ner(income ~ age + education + employed, income_survey, ~district, transform = "log")
#' rates <- predict(fit, income_census, "poverty_rate", poverty_line = 9000)
#' head(benchmark(rates, 0.2))
#'
#' bootstrap(fit, income_census, "poverty_rate", poverty_line = 9000, seed = 1) |>
#'   benchmark("direct", by = ~region) |>
#'   mse() |>
#'   head()
#' @export
benchmark <- function(x, target, by = NULL, method = "ratio", ..., size = NULL, total = FALSE,
                      weights = NULL) {
  check_dots(...)
  check_present("x", "target")
  method <- check_choice(method, c("ratio", "difference", "mse", "raking"))
  cells <- new_adjustment(x, size, total)
  if (anyNA(cells$mass)) {
    stop_input(
      "Benchmarking needs the areas' sizes.",
      i = "Predict over {.fn census} or {.code area_means(data, size)}, or give {.arg size}. If the
           estimates are totals, say {.code total = TRUE}."
    )
  }
  margins <- benchmark_margins(cells, target, force_column(by, "by"), weights)
  whole <- category_margin(cells)
  moved <- !is.null(whole) | Reduce(`|`, lapply(margins, function(margin) !is.na(margin$group)))
  left <- unique(
    cells$table[["indicator"]][!seq_along(cells$scale) %in% cells$rows[moved[cells$cell]]]
  )
  left <- setdiff(left, cells$table[["indicator"]][cells$rows[moved[cells$cell]]])
  if (length(left) > 0 && is.null(whole)) {
    inform("Left as {?it is/they are}, for lack of a target or of adding up: {.val {left}}.")
  }
  met <- meet_margins(
    cells$values, c(margins, if (!is.null(whole)) list(whole)),
    benchmark_pace(cells, method, margins), cells$lower, cells$upper
  )
  check_margins_met(cells, met, margins)
  labels <- unlist(lapply(margins, `[[`, "label"))
  note <- paste0(
    "Benchmarked by ", method, if (identical(target, "direct")) " to the direct estimates",
    if (length(labels) > 0) paste(" for each", paste(labels, collapse = " and "))
  )
  with_cells(cells, met$values, note)
}

benchmark_pace <- function(cells, method, margins) {
  if (method == "difference") {
    return(function(values) rep(1, nrow(values)))
  }
  if (method == "mse") {
    mse <- if (is.null(cells$boot)) cells$table[["mse"]] else bootstrap_mse(cells)$mse
    mse <- (mse / cells$scale^2)[cells$first]
    if (length(mse) == 0 || anyNA(mse)) {
      stop_input("{.code method = \"mse\"} needs every row's MSE.", i = "Start from {.fn mse}.")
    }
    return(function(values) mse)
  }
  for (margin in margins) {
    signs <- cells$values[, 1] * margin$target[margin$group, 1]
    if (any(signs < 0, na.rm = TRUE)) {
      stop_input(
        "A ratio needs estimates of the same sign as their target.",
        x = "They differ in {list_table_areas(cells$table, cells$first[which(signs < 0)])}.",
        i = "Use {.code method = \"difference\"}."
      )
    }
  }
  abs
}

check_margins_met <- function(cells, met, margins) {
  misses <- do.call(rbind, met$misses)
  if (max(misses[, 1]) > 1e-10) {
    own <- which.max(vapply(met$misses[seq_along(margins)], function(miss) max(miss[, 1]), 0))
    margin <- c(margins[[own]], list(cells = which(!is.na(margins[[own]]$group))))
    gaps <- margin_gaps(met$values, margin)
    group <- which.max(gaps$relative[, 1]) # nolint: object_usage_linter.
    stop_input(
      "The targets cannot all be met, within the values that the indicator can take.",
      x = "That of {margin$names[group]} is missed by
           {signif(abs(gaps$gap[group, 1]) * margin$unit[group], 4)}.",
      i = "Check that they agree with each other, and are in the unit of the estimates."
    )
  }
  unmet <- sum(colSums(misses > 1e-8) > 0)
  if (unmet > 0) {
    warn("replicates", "In {unmet} replicate{?s} the targets could be met only in part.")
  }
}

#' Keep estimates near the direct ones
#'
#' A model can fail badly for an unusual area. This keeps each estimate within `c` standard errors
#' of its direct estimate (Efron and Morris 1972; Fay and Herriot 1979).
#'
#' For [sae_fh()] the limits are set on the scale of the model. For a model of units, the direct
#' estimate is the area's weighted mean, and its variance is that of the units, pooled over the
#' areas, over the area's effective sample size. Areas without sample, and indicators that are not
#' additive, stay as they are. A multinomial model's categories still add up.
#'
#' A table loses its errors. In a [bootstrap()], each replicate is limited by its own sample, and
#' [mse()] then covers the adjustment.
#'
#' @inheritParams benchmark
#' @param c The number of standard errors.
#' @param direct For a table: other direct estimates and variances, as from [sae_direct()]. Rows
#'   whose variance is missing or zero are not limited.
#' @return `x`, adjusted.
#' @examples
#' fit <- sae_fh(average ~ 1, batters, area = ~player, transform = "arcsine", n_eff = ~at_bats)
#' subset(predict(fit), area == "Roberto Clemente")
#' subset(limit_translation(predict(fit)), area == "Roberto Clemente")
#' @export
limit_translation <- function(x, c = 1, ..., direct = NULL) {
  check_dots(...)
  check_present("x")
  if (check_number(c) < 0) stop_input("{.arg c} must not be negative.")
  cells <- new_adjustment(x)
  figures <- if (is.null(direct)) cell_figures(cells) else given_figures(cells, direct)
  limit <- function(sign, bound) {
    values <- figures$mean + sign * c * figures$spread
    if (!is.null(figures$transform)) values[] <- to_response_scale(figures$transform, values)
    pmin(pmax(ifelse(is.na(values), bound, values), cells$lower), cells$upper)
  }
  lower <- limit(-1, -Inf)
  upper <- limit(1, Inf)
  values <- pmin(pmax(cells$values, lower), upper)
  whole <- category_margin(cells)
  if (!is.null(whole)) {
    values <- meet_margins(
      values, list(whole), function(values) 1 + 0 * values, lower, upper
    )$values
  }
  with_cells(cells, values, paste("Kept within", c, "standard errors of the direct estimates"))
}

given_figures <- function(cells, direct) {
  if (!is.null(cells$boot)) stop_input("A bootstrap draws its own {.arg direct} estimates.")
  direct <- check_estimates(direct, "direct", c("area", "estimate", "mse"))
  keys <- Reduce(intersect, list(key_columns, names(direct), names(cells$table)))
  found <- match_table_rows(cells$table, direct, keys, "direct")
  known <- which(direct$mse[found[cells$rows]] > 0)
  if (length(known) == 0) stop_input("{.arg direct} has a variance for no row of {.arg x}.")
  row <- cells$rows[known[match(seq_along(cells$first), cells$cell[known])]]
  list(
    mean = cbind(direct$estimate[found[row]] / cells$scale[row]),
    spread = cbind(sqrt(direct$mse[found[row]]) / cells$scale[row])
  )
}
