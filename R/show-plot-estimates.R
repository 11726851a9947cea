#' Plot and map estimates
#'
#' `plot()` and `ggplot2::autoplot()` return a ggplot object, with a panel for each indicator.
#'
#' | `type` | shows |
#' | --- | --- |
#' | `"ranked"` | the estimates in rising order, with their intervals |
#' | `"direct"` | the model's estimates against the direct ones |
#' | `"cv"` | the coefficients of variation of both against the sample size, if that is known |
#' | `"time"` | each area's estimates over time |
#' | `"map"`, `"cv_map"` | the estimates, or their coefficients of variation, on `map` |
#'
#' A map has one colour scale, so it takes one indicator: by default the first. Areas of the map
#' without an estimate are grey, and a message names them and any estimates that the map lacks. A
#' figure that [flag_reliability()] marked `"suppress"` is grey too. The CV map has three classes,
#' at that function's thresholds.
#'
#' @inheritParams summary.sae_estimates
#' @param x A [table of estimates][sae_estimates].
#' @param type See above. By default `"map"` if there is one, and else `"ranked"`.
#' @param map An sf layer of the areas.
#' @param area Its column of area codes, as a formula or a name. By default that of the fit, or
#'   `area`.
#' @param indicator The indicators to show.
#' @param level Of a table with levels, those to show. By default the first, or that of the map.
#' @param labels Your words for indicators and variables, as in `c(income = "household income")`.
#' @return A ggplot object.
#' @examplesIf requireNamespace("ggplot2", quietly = TRUE)
#' fit <- sae_ner(corn ~ corn_pixels + soybean_pixels, iowa_segments, area = ~county)
#' estimates <- mse(fit, area_means(iowa_counties, size = ~segments))
#' plot(estimates)
#' plot(estimates, "cv")
#' @export
plot.sae_estimates <- function(x, type = NULL, ..., map = NULL, area = NULL, indicator = NULL,
                               direct = NULL, level = NULL, labels = NULL) {
  check_dots(...)
  need_package("ggplot2", "A plot")
  type <- check_choice(
    type %||% if (is.null(map)) "ranked" else "map",
    c("ranked", "direct", "cv", "time", "map", "cv_map"), "type"
  )
  check_estimates(x, "x", c("area", "estimate", if (type == "time") "time", if (type == "cv") "n"))
  if (type %in% c("cv", "cv_map") && is.null(x[["cv"]])) stop_without_errors()
  area <- force_column(area, "area")
  is_map <- endsWith(type, "map")
  x <- rows_of_levels(x, level, if (is_map) mapped_level(x, map, area), is_map)
  own <- if (type %in% c("direct", "cv")) direct_estimates(x, direct)
  rows <- rows_of_indicators(x, indicator, is_map)
  x <- x[rows, , drop = FALSE]
  data <- with_panels(x, type, check_labels(labels))
  if (!is.null(own)) data[c("direct", "direct_mse")] <- take_rows(own, rows)
  switch(type,
    ranked = ranked_plot(data), direct = direct_plot(data), time = time_plot(data),
    cv = cv_plot(data, isTRUE(table_details(split_parts(x)[[1]]$x)$estimand$unsized)),
    map_plot(data, place_on_map(x, row_levels(x)[1], map, area), map, type, flag_thresholds(x))
  )
}

check_labels <- function(labels) {
  if (is.list(labels) && all(vapply(labels, is_string, NA))) labels <- unlist(labels)
  if (!is.null(labels) && (!is.character(labels) || is.null(names(labels)) || anyNA(labels))) {
    stop_input("{.arg labels} must be named texts, as in {.code c(income = \"household income\")}.")
  }
  labels
}

# `mapped` is evaluated only if it is needed.
rows_of_levels <- function(x, level, mapped, is_map) {
  levels <- unique(row_levels(x))
  for (one in level) check_choice(one, levels, "level")
  if (is_map && length(level) > 1) stop_input("A map shows one {.arg level}.")
  if (is.null(level)) {
    level <- mapped %||% levels[1]
    if (length(levels) > 1) inform("Showing {.val {level}}. Choose another with {.arg level}.")
  }
  x[row_levels(x) %in% level, , drop = FALSE]
}

rows_of_indicators <- function(x, indicator, is_map) {
  estimand <- table_details(x)$estimand
  aliased <- match(indicator, estimand$alias, incomparables = NA)
  indicator[!is.na(aliased)] <- estimand$label[aliased[!is.na(aliased)]]
  labels <- unique(as.character(x[["indicator"]]))
  for (one in indicator) check_choice(one, labels, "indicator")
  if (length(indicator) == 0 && is_map && length(labels) > 1) {
    indicator <- labels[1]
    inform("Showing {.val {indicator}}. Choose another with {.arg indicator}.")
  }
  if (length(indicator) == 0) seq_len(nrow(x)) else which(x$indicator %in% indicator)
}

# A plain table with each row's `panel` and `name`. Its attribute `panels` has, under each panel's
# name, the `title` and the `style`.
with_panels <- function(x, type, labels) {
  data <- check_estimates(x, "x", "estimate")
  figures <- table_figures(x, labels)
  others <- data[intersect(c(if (type != "time") "time", "group"), names(data))]
  label <- do.call(paste, c(list(row_labels(x)), unname(others), sep = ", "))
  data$panel <- factor(label, unique(label))
  data$name <- code_keys(data$area, "area", "x")
  if (length(unique(row_levels(x))) > 1) others$level <- row_levels(x)
  title <- do.call(paste, c(list(figures$title[figures$figure]), unname(others), sep = ", "))
  first <- match(levels(data$panel), label)
  style <- stats::setNames(figures$style[figures$figure[first]], levels(data$panel))
  titles <- unlist(Map(function(style, title) axis_title(title, style), style, title[first]))
  structure(data, panels = list(title = titles, style = style))
}

# The axis title, which the panels' own titles stand for if there are several.
figure_name <- function(panels) {
  if (length(panels$title) == 1) wrapped(panels$title[[1]], 60) else "Estimate"
}

wrapped <- function(text, width) {
  vapply(text, function(own) paste(strwrap(own, width), collapse = "\n"), "", USE.NAMES = FALSE)
}

# Titled panels, whose `axes` are each written in their figure's style.
figure_panels <- function(panels, axes = NULL, ...) {
  scales <- list(x = ggplot2::scale_x_continuous, y = ggplot2::scale_y_continuous)[axes]
  scales <- lapply(unname(scales), function(scale) scale(labels = axis_labels(panels$style[[1]])))
  margin <- ggplot2::theme(plot.margin = ggplot2::margin(6, 20, 6, 6))
  if (length(panels$title) == 1) {
    return(c(scales, list(margin)))
  }
  titles <- stats::setNames(wrapped(panels$title, 28), names(panels$title))
  facet <- ggplot2::facet_wrap("panel", labeller = ggplot2::as_labeller(titles), ...)
  styled <- ggplot2::ggproto(NULL, facet, init_scales = function(layout, ...) {
    made <- facet$init_scales(layout, ...)
    for (axis in intersect(axes, names(made))) {
      own <- as.character(layout$panel[!duplicated(layout[[paste0("SCALE_", toupper(axis))]])])
      for (k in seq_along(own)) made[[axis]][[k]]$labels <- axis_labels(panels$style[[own[k]]])
    }
    made
  })
  dodged <- ggplot2::guides(x = ggplot2::guide_axis(check.overlap = TRUE))
  c(scales, list(styled, margin, dodged))
}

ranked_plot <- function(data, most_named = 40) {
  panels <- attr(data, "panels")
  data <- data[!is.na(data$estimate), ]
  data <- data[order(data$panel, data$estimate), ]
  data$rank <- sequence(tabulate(data$panel))
  data$sample <- ifelse((data[["n"]] %||% 1) %in% 0, "without sample", "with sample")
  count <- max(data$rank)
  named <- count <= most_named
  data$place <- if (named) factor(seq_len(nrow(data))) else data$rank
  plot <- new_plot(
    data, columns(x = "estimate", y = "place", colour = "sample"),
    x = figure_name(panels), y = if (!named) "Areas, by rank"
  )
  if (!is.null(data[["lower"]])) {
    plot <- plot + ggplot2::geom_linerange(
      columns(xmin = "lower", xmax = "upper"), alpha = if (count > 400) 0.15 else 0.5, na.rm = TRUE
    )
  }
  dots <- if (count > 400) {
    ggplot2::geom_point(size = 0.3, colour = "black")
  } else {
    ggplot2::geom_point(size = if (named) 2 else 1)
  }
  plot + dots + two_colours(c("with sample", "without sample"), data$sample) +
    figure_panels(panels, "x", scales = "free") +
    if (named) {
      ggplot2::scale_y_discrete(labels = function(at) wrapped(data$name[as.integer(at)], 40))
    }
}

two_colours <- function(labels, present) {
  ggplot2::scale_colour_manual(
    NULL, values = stats::setNames(colours[1:2], labels),
    guide = if (length(unique(present)) < 2) {
      "none"
    } else {
      ggplot2::guide_legend(override.aes = list(size = 2.5, linewidth = 1, alpha = 1))
    }
  )
}

direct_plot <- function(data) {
  panels <- attr(data, "panels")
  data <- droplevels(data[!is.na(data$direct) & !is.na(data$estimate), ])
  if (nrow(data) == 0) {
    stop_input(
      "{.arg x} does not know the direct estimates of its rows.",
      i = "Give the result of {.fn sae_direct} as {.arg direct}."
    )
  }
  own <- if (length(panels$title) == 1) paste0(figure_name(panels), ": ")
  new_plot(
    data, columns(x = "direct", y = "estimate"), x = capitalised(paste0(own, "direct estimate")),
    y = wrapped(capitalised(paste0(own, "model estimate")), 40)
  ) +
    guide_line() + points(nrow(data) / nlevels(data$panel), colour = colours[["blue"]]) +
    ggplot2::geom_blank(columns(y = "direct")) + figure_panels(panels, c("x", "y"), scales = "free")
}

cv_plot <- function(data, unsized) {
  panels <- attr(data, "panels")
  if (unsized) {
    precision <- replace(-data$direct_mse, is.na(data$direct_mse), -Inf)
    data$n <- stats::ave(precision, data$panel, FUN = rank)
  }
  both <- data.frame(
    n = data$n, panel = data$panel, estimator = rep(c("direct", "model"), each = nrow(data)),
    cv = c(sqrt(data$direct_mse) / abs(data$direct), data$cv)
  )
  both <- both[is.finite(both$cv) & !is.na(both$n), ]
  new_plot(
    both, columns(x = "n", y = "cv", colour = "estimator"),
    x = if (unsized) "Areas, by the precision of their direct estimate" else "Sample size",
    y = if (length(panels$title) == 1) {
      paste0(figure_name(panels), ": CV")
    } else {
      "Coefficient of variation"
    }
  ) +
    points(nrow(data) / nlevels(data$panel)) + two_colours(c("model", "direct"), both$estimator) +
    ggplot2::scale_y_continuous(labels = rounded_percent, limits = c(0, NA)) +
    figure_panels(panels, scales = "free_y")
}

time_plot <- function(data) {
  panels <- attr(data, "panels")
  data$area <- factor(data$name, unique(data$name))
  new_plot(
    data, columns(x = "time", y = "estimate", group = "area"), x = NULL, y = figure_name(panels)
  ) +
    series_lines(nlevels(data$area)) + figure_panels(panels, "y", scales = "free_y")
}
