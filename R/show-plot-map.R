# The maps of plot(). `data` is from with_panels(), and `places` from place_on_map().

map_plot <- function(data, places, map, type, thresholds, fill = NULL) {
  panels <- attr(data, "panels")
  refuse_rows(
    duplicated(data[c("name", "panel")]), "repeats", "area", "x", "Keep one row for each area."
  )
  hidden <- is_suppressed(data)
  class <- if (type == "cv_map") cv_classes(data$cv, hidden, thresholds)
  data <- without_suppressed(data)
  names <- unique(data$name)
  shape <- rep(seq_len(nrow(map)), nlevels(data$panel))
  panel <- rep(seq_len(nlevels(data$panel)), each = nrow(map))
  row <- match_rows(
    list(match(places$key, names)[shape], panel),
    list(match(data$name, names), as.integer(data$panel))
  )
  shapes <- sf::st_sf(
    area = places$code[shape], value = data[[if (is.null(class)) "estimate" else "cv"]][row],
    panel = factor(panel, labels = levels(data$panel)), geometry = sf::st_geometry(map)[shape]
  )
  shapes$class <- class[row]
  style <- panels$style[[1]]
  ggplot2::ggplot(shapes) +
    ggplot2::geom_sf(
      columns(fill = if (is.null(class)) "value" else "class"),
      colour = if (nrow(map) > 800) NA else "white", linewidth = 0.15
    ) +
    (fill %||% map_fill(class, style)) +
    ggplot2::labs(
      title = if (length(panels$title) == 1) figure_name(panels),
      subtitle = if (!is.null(class)) "Coefficient of variation",
      caption = if (is.null(class) && any(hidden)) "Grey: no estimate, or too imprecise to show"
    ) +
    ggplot2::theme_void() + figure_panels(panels) + ggplot2::theme(plot.title.position = "plot")
}

map_fill <- function(class, style) {
  if (is.null(class)) {
    ggplot2::scale_fill_viridis_c(
      NULL, direction = -1, na.value = "grey75", labels = axis_labels(style)
    )
  } else {
    ggplot2::scale_fill_manual(
      "CV", values = stats::setNames(cv_colours, levels(class)), limits = levels(class),
      na.value = "grey75"
    )
  }
}
