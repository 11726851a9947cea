#' Make estimates add up to known figures
#'
#' Adjusts the areas' estimates so that they agree with figures for the whole, or for regions:
#' totals add up to them, and means and rates average to them, weighted by the areas' sizes.
#'
#' Estimates stay within their indicator's range, so proportions stay in \[0, 1\], and a multinomial
#' model's categories still add up. A mean and a total move together. Indicators without a target,
#' and those that are not additive, stay as they are, but for an area-level model's own
#' response, which warns. Each time of a repeated survey is on its own.
#'
#' Areas count by `N_weighted` if the table has it, and else by `N`. So after
#' `census(weights = ~members)` a target is a figure over people.
#'
#' A `mean_change` meets its target as the average of the areas' changes, weighted by their later
#' sizes. If the sizes change too, that is not the change in the overall mean, whereas a
#' `total_change` always adds up. Either takes the other along, as a move at the later time would.
#'
#' @section Targets:
#' * One number, or a vector named by indicator, by category, or by the groups of `by`.
#' * A data frame with the columns of `by`, any of `indicator`, `category` and `time`, and the
#'   figure as `estimate`, `target` or its only other column. The result of [sae_direct()] for
#'   regions will do: `area` stands for a single `by`. It must estimate
#'   [the same thing][sae_estimates].
#' * A result of [survey::svymean()], [survey::svytotal()] or [survey::svyby()] for the response.
#'   Its variances are the targets' `mse`.
#' * `"direct"`: the weighted mean of the survey's units in those areas, with the weights of the
#'   fit times those of the census, whose column the survey must then have. For counts with an
#'   offset it is the survey's rate, times the population's exposure.
#'   For [sae_fh()] it is the mean of the direct estimates by size, and moves only their areas.
#' * For several margins, a list of those, with `by` a list to match or `~region + size_class`.
#'
#' Targets that contradict each other, or that the range rules out, are refused.
#'
#' @section Levels and lines:
#' In a table of several levels the finest is adjusted, and the others follow from it, errors
#' included. `by` can then also name a level. Where levels cut across each other, one of them must
#' cross them all, as `~district:sex` does.
#'
#' With several poverty lines, a table of targets needs the column `line`.
#'
#' @section Errors:
#' A table loses its errors, since they no longer hold. For new ones, benchmark a [bootstrap()] and
#' call [mse()]. Each replicate is adjusted to a target of its own: under `"direct"`, that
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
  by <- force_column(by, "by")
  if (is_stacked(x)) target <- stack_target(x, target, by, force_column(size, "size"), total)
  adjust_parts(x, function(part) {
    benchmark_part(part$x, part_target(target, part), by, method, size, total, weights)
  })
}

benchmark_part <- function(x, target, by, method, size, total, weights) {
  cells <- new_adjustment(x, size, total)
  if (anyNA(cells$mass)) stop_needs_sizes()
  margins <- benchmark_margins(cells, target, by, weights)
  tell_assumptions(cells)
  whole <- category_margin(cells)
  moved <- Reduce(`|`, lapply(margins, function(margin) !is.na(margin$group)))
  if (!is.null(whole)) moved <- whole$group %in% whole$group[moved]
  twin <- twin_cells(cells)
  if (is.null(whole)) tell_left(cells, moved | moved[twin], "a target or of adding up")
  met <- meet_margins(
    cells$values, c(margins, if (!is.null(whole)) list(whole)),
    benchmark_pace(cells, method, margins), cells$lower, cells$upper
  )
  check_margins_met(cells, met, margins)
  labels <- unlist(lapply(margins, `[[`, "label"))
  note <- paste0(
    "Benchmarked by ", method, if (identical(target, "direct")) " to the direct estimates",
    if (length(labels) > 0) paste(" for each", paste(labels, collapse = " and ")),
    if (!identical(target, "direct")) describe_targets(margins)
  )
  with_cells(cells, with_twins(cells, met$values, moved, twin), note)
}

# A few figures for all areas together are named.
describe_targets <- function(margins) {
  own <- margins[[1]]
  if (length(margins) == 1 && is.null(own$label) && length(own$names) <= 3) {
    figures <- vapply(own$target[, 1] * own$unit, format, "", scientific = FALSE)
    paste0(" to ", toString(paste0(figures, if (length(figures) > 1) paste0(" (", own$names, ")"))))
  }
}

tell_assumptions <- function(cells) {
  if (cells$borrows_sizes && anyNA(cells$details$estimand$kind)) {
    inform(
      "The estimates are taken as means, over the {.var N} or {.var N_hat} of the fit's data.",
      i = "If they are totals, say {.code total = TRUE}."
    )
  }
  warn_if_averaged(unique(cells$facts$label[cells$rows][!cells$facts$additive[cells$rows]]))
}

stop_needs_sizes <- function() {
  stop_input(
    "Benchmarking needs the areas' sizes.",
    i = "Predict over {.fn census} or {.code area_means(data, size)}, or give {.arg size}. If the
         estimates are totals, say {.code total = TRUE}."
  )
}

# Where sizes drift, the mean and the total of a change are two cells. Each cell's other, or itself.
twin_cells <- function(cells) {
  own <- seq_along(cells$first)
  place <- cells$place[cells$first]
  total <- cells$facts$total[cells$first]
  category <- match(cells$category[cells$first], cells$category)
  twin <- if (cells$drifts) match_rows(list(place, category, !total), list(place, category, total))
  ifelse(is.na(twin %||% NA) | logical(length(own)), own, twin)
}

with_twins <- function(cells, values, moved, twin) {
  move <- values - cells$values
  if (any(moved & moved[twin] & abs(move[, 1] - move[twin, 1]) > 1e-9 * max(abs(values[, 1])))) {
    stop_input(
      "The targets for the change of the mean and of the total move the areas differently.",
      i = "Give a target for one of them, and the other follows."
    )
  }
  values + move[twin, , drop = FALSE] * !moved
}

benchmark_pace <- function(cells, method, margins) {
  if (method == "difference") {
    return(function(values) rep(1, nrow(values)))
  }
  if (method == "mse") {
    mse <- if (is.null(cells$boot)) {
      cells$table[["mse"]]
    } else {
      bootstrap_mse(cells)$mse + (cells$boot$allowance %||% 0)
    }
    mse <- (mse / cells$scale^2)[cells$first]
    if (length(mse) == 0 || anyNA(mse)) {
      stop_input("{.code method = \"mse\"} needs every row's MSE.", i = "Start from {.fn mse}.")
    }
    return(function(values) mse)
  }
  for (margin in margins) {
    signs <- cells$values[, 1] * margin$target[margin$group, 1]
    is_met <- margin_gaps(
      cells$values, c(margin, list(cells = which(!is.na(margin$group))))
    )$relative
    signs[rowSums(is_met > 1e-12)[margin$group] == 0] <- 0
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
