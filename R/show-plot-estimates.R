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
#' without an estimate are grey, and a message names them and any estimates that the map lacks.
#'
#' @inheritParams summary.sae_estimates
#' @param x A [table of estimates][sae_estimates].
#' @param type See above. By default `"map"` if there is one, and else `"ranked"`.
#' @param map An sf layer of the areas.
#' @param area Its column of area codes, as a formula or a name. By default that of the fit, or
#'   `area`.
#' @param indicator The indicators to show.
#' @return A ggplot object.
#' @examplesIf requireNamespace("ggplot2", quietly = TRUE)
#' fit <- sae_ner(corn ~ corn_pixels + soybean_pixels, iowa_segments, area = ~county)
#' estimates <- mse(fit, area_means(iowa_counties, size = ~segments))
#' plot(estimates)
#' plot(estimates, "cv")
#' @export
plot.sae_estimates <- function(x, type = NULL, ..., map = NULL, area = NULL, indicator = NULL,
                               direct = NULL) {
  check_dots(...)
  need_package("ggplot2", "A plot")
  type <- check_choice(
    type %||% if (is.null(map)) "ranked" else "map",
    c("ranked", "direct", "cv", "time", "map", "cv_map"), "type"
  )
  data <- check_estimates(
    x, "x", c("area", "estimate", if (type == "time") "time", if (type == "cv") "n")
  )
  if (type %in% c("cv", "cv_map") && is.null(data[["cv"]])) stop_without_errors()
  if (type %in% c("direct", "cv")) data[c("direct", "direct_mse")] <- direct_estimates(x, direct)
  details <- table_details(x)
  aliased <- match(indicator, details$estimand$alias, incomparables = NA)
  indicator[!is.na(aliased)] <- details$estimand$label[aliased[!is.na(aliased)]]
  data <- with_panels(data, if (length(indicator) > 0) indicator, type)
  switch(type,
    ranked = ranked_plot(data), direct = direct_plot(data),
    cv = cv_plot(data, isTRUE(details$estimand$unsized)), time = time_plot(data),
    map_plot(data, map, force_column(area, "area"), details[["area"]], type == "cv_map")
  )
}

with_panels <- function(data, indicator, type) {
  labels <- unique(as.character(data[["indicator"]]))
  for (one in indicator) check_choice(one, labels, "indicator")
  if (is.null(indicator) && endsWith(type, "map") && length(labels) > 1) {
    indicator <- labels[1]
    inform("Showing {.val {indicator}}. Choose another with {.arg indicator}.")
  }
  if (!is.null(indicator)) data <- data[data$indicator %in% indicator, , drop = FALSE]
  parts <- c(
    list(row_labels(data)), data[intersect(c(if (type != "time") "time", "group"), names(data))]
  )
  label <- do.call(paste, c(unname(parts), sep = ", "))
  data$panel <- factor(label, unique(label))
  data$name <- code_keys(data$area, "area", "x")
  data
}

as_percent <- function(values) {
  paste(format(100 * values, trim = TRUE), "%")
}

# The indicator, if there is only one.
figure_name <- function(data) {
  if (nlevels(data$panel) == 1) gsub("_", " ", levels(data$panel)) else "estimate"
}

ranked_plot <- function(data) {
  data <- data[!is.na(data$estimate), ]
  data <- data[order(data$panel, data$estimate), ]
  data$rank <- sequence(tabulate(data$panel))
  data$sample <- ifelse((data[["n"]] %||% 1) %in% 0, "without sample", "with sample")
  count <- max(data$rank)
  named <- count <= 40
  data$place <- if (named) factor(seq_len(nrow(data))) else data$rank
  plot <- new_plot(
    data, columns(x = "estimate", y = "place", colour = "sample"),
    x = figure_name(data), y = if (!named) "Areas, by rank"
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
    panels(data$panel, scales = "free") +
    if (named) ggplot2::scale_y_discrete(labels = function(at) data$name[as.integer(at)])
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
  data <- droplevels(data[!is.na(data$direct) & !is.na(data$estimate), ])
  if (nrow(data) == 0) {
    stop_input(
      "{.arg x} does not know the direct estimates of its rows.",
      i = "Give the result of {.fn sae_direct} as {.arg direct}."
    )
  }
  new_plot(
    data, columns(x = "direct", y = "estimate"), x = "Direct estimate", y = "Model estimate"
  ) +
    guide_line() + points(nrow(data) / nlevels(data$panel), colour = colours[["blue"]]) +
    ggplot2::geom_blank(columns(y = "direct")) + panels(data$panel, scales = "free")
}

cv_plot <- function(data, unsized) {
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
    y = "Coefficient of variation"
  ) +
    points(nrow(data) / nlevels(data$panel)) + two_colours(c("model", "direct"), both$estimator) +
    ggplot2::scale_y_continuous(labels = as_percent, limits = c(0, NA)) +
    panels(both$panel, scales = "free_y")
}

time_plot <- function(data) {
  data$area <- factor(data$name, unique(data$name))
  new_plot(
    data, columns(x = "time", y = "estimate", group = "area"), x = NULL, y = figure_name(data)
  ) +
    series_lines(nlevels(data$area)) + panels(data$panel, scales = "free_y")
}

map_plot <- function(data, map, area, label, of_cv) {
  need_package("sf", "A map")
  if (!inherits(map, "sf")) {
    stop_input("{.arg map} must be an sf layer.", x = "It is {describe(map)}.")
  }
  codes <- layer_codes(map, area, label, "map")
  names <- unique(data$name)
  found <- match_keys(codes$keys, names, label %||% "area")
  if (all(is.na(found))) {
    stop_input(
      "{.arg map} and the estimates have no area in common.",
      x = "{.arg map} has {list_some(codes$keys)}; the estimates have {list_some(names)}.",
      i = "Name the map's column of codes as {.arg area}."
    )
  }
  if (anyNA(found)) {
    inform("Without an estimate, and so grey: {list_areas(codes$keys[is.na(found)])}.")
  }
  if (!all(names %in% names[found])) {
    inform("Not on the map: {list_areas(setdiff(names, names[found]))}.")
  }
  refuse_rows(
    duplicated(data[c("name", "panel")]), "repeats", "area", "x", "Keep one row for each area."
  )
  shape <- rep(seq_len(nrow(map)), nlevels(data$panel))
  panel <- rep(seq_len(nlevels(data$panel)), each = nrow(map))
  row <- match_rows(
    list(found[codes$index[shape]], panel), list(match(data$name, names), as.integer(data$panel))
  )
  shapes <- sf::st_sf(
    area = codes$codes[codes$index[shape]], value = data[[if (of_cv) "cv" else "estimate"]][row],
    panel = factor(panel, labels = levels(data$panel)), geometry = sf::st_geometry(map)[shape]
  )
  ggplot2::ggplot(shapes) +
    ggplot2::geom_sf(
      columns(fill = "value"), colour = if (nrow(map) > 800) NA else "white", linewidth = 0.15
    ) +
    ggplot2::scale_fill_viridis_c(
      paste0(if (of_cv) "CV of\n", figure_name(data)), option = if (of_cv) "plasma" else "viridis",
      direction = -1, na.value = "grey75", labels = if (of_cv) as_percent else ggplot2::waiver()
    ) +
    ggplot2::theme_void() + ggplot2::theme(plot.margin = ggplot2::margin(5, 5, 5, 5)) +
    panels(shapes$panel)
}
