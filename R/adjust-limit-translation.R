#' Keep estimates near the direct ones
#'
#' A model can fail badly for an unusual area. This keeps each estimate within `c` standard errors
#' of its direct estimate (Efron and Morris 1972; Fay and Herriot 1979).
#'
#' For [sae_fh()] the limits are set on the scale of the model. For a model of units, the direct
#' estimate is the area's weighted mean, and its variance is that of the units, pooled over the
#' areas, over the area's effective sample size. It counts what the census counts, as in
#' [benchmark()]. With one count for each area, the variance is Poisson's at the overall rate.
#'
#' Areas without sample, and indicators that are not additive, stay as they are. A multinomial
#' model's categories still add up. Of several levels the finest is limited, and the others follow.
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
  if (!is.null(direct)) check_estimates(direct, "direct", c("area", "estimate", "mse"))
  adjust_parts(x, function(part) {
    own <- if (!is.null(direct)) {
      rows_beside(direct, part) %||%
        stop_unused("{.arg direct} has no rows for the finest level of {.arg x}, at its line.")
    }
    limit_part(part$x, c, own)
  })
}

limit_part <- function(x, c, direct) {
  cells <- new_adjustment(x)
  if (cells$drifts && length(unique(cells$facts$quantity)) > 1) {
    stop_input("Limit the change of the mean and that of the total each in a table of its own.")
  }
  figures <- if (is.null(direct)) cell_figures(cells)
  given <- if (!is.null(direct)) given_figures(cells, direct)
  reached <- lapply(c(-c, c), function(reach) {
    if (is.null(given)) direct_values(cells, figures, reach) else given$mean + reach * given$spread
  })
  limited <- !is.na(reached[[1]][, 1])
  if (!any(limited)) {
    stop_unused(
      "No row of {.arg x} has a direct estimate with a standard error.",
      i = "Give those as {.arg direct}."
    )
  }
  tell_left(cells, limited, "a direct estimate or of adding up")
  limit <- function(values, bound) {
    pmin(pmax(ifelse(is.na(values), bound, values), cells$lower), cells$upper)
  }
  lower <- limit(reached[[1]], -Inf)
  upper <- limit(reached[[2]], Inf)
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
  direct <- matched_rows(cells$table, cells$details, direct, "direct")
  known <- which(direct$mse[cells$rows] > 0)
  if (length(known) == 0) stop_input("{.arg direct} has a variance for no row of {.arg x}.")
  row <- cells$rows[known[match(seq_along(cells$first), cells$cell[known])]]
  list(
    mean = cbind(direct$estimate[row] / cells$scale[row]),
    spread = cbind(sqrt(direct$mse[row]) / cells$scale[row])
  )
}
