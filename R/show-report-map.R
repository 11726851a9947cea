# The report's maps, in SVG. The shapes stand once in the page, and each map colours them.

map_units <- 4000

# The `paths` of the map's rows, on a grid of whole numbers, and its `width` and `height`.
map_outlines <- function(map) {
  geometry <- sf::st_zm(sf::st_geometry(map))
  rings_of <- function(shape) {
    if (is.list(shape)) unlist(lapply(unclass(shape), rings_of), FALSE) else list(rbind(shape[]))
  }
  rings <- lapply(geometry, rings_of)
  shape <- rep(seq_along(rings), lengths(rings))
  rings <- unlist(rings, FALSE)
  ring <- rep(seq_along(rings), vapply(rings, nrow, 0L))
  xy <- flattened(do.call(rbind, lapply(rings, unclass)), isTRUE(sf::st_is_longlat(geometry)))
  known <- which(is.finite(xy[, 1]) & is.finite(xy[, 2]))
  if (length(known) == 0) stop_input("{.arg map} has no shapes.")
  ring <- ring[known]
  x <- xy[known, 1] - min(xy[known, 1])
  y <- max(xy[known, 2]) - xy[known, 2]
  scale <- map_units / max(x, y, 1e-300)
  x <- round(x * scale)
  y <- round(y * scale)
  first <- !duplicated(ring)
  step <- ifelse(
    first, sprintf("M%.0f %.0fl0 0", x, y), sprintf(" %.0f %.0f", c(0, diff(x)), c(0, diff(y)))
  )
  is_point <- (tabulate(ring) == 1)[ring]
  step[is_point] <- paste0(step[is_point], "m-30-30h60v60h-60z")
  kept <- step != " 0 0"
  paths <- split(step[kept], factor(shape[ring[kept]], seq_along(geometry)))
  list(paths = vapply(paths, paste, "", collapse = ""), width = max(x), height = max(y))
}

# Degrees become lengths as at the middle latitude, in one piece across the date line.
flattened <- function(xy, in_degrees) {
  if (!in_degrees) {
    return(xy)
  }
  extent <- function(values) diff(range(values, na.rm = TRUE))
  east <- xy[, 1] %% 360
  if (extent(east) < extent(xy[, 1]) - 30) xy[, 1] <- east
  cbind(xy[, 1] * cospi(mean(range(xy[, 2], na.rm = TRUE)) / 180), xy[, 2])
}

# What all maps use: the shapes, and the hatching of an area whose figure is suppressed.
map_definitions <- function(outlines) {
  hatching <- element(
    "pattern", "<path d=\"M0 0h40v40H0z\" fill=\"#eee\"/><path d=\"M0 0h10v40H0z\" fill=\"#888\"/>",
    id = "hatching", width = 40, height = 40, patternUnits = "userSpaceOnUse",
    patternTransform = "rotate(45)"
  )
  shapes <- element(
    "path", character(length(outlines$paths)), id = paste0("shape", seq_along(outlines$paths)),
    d = outlines$paths
  )
  block("svg", block("defs", c(hatching, shapes)), class = "definitions", `aria-hidden` = "true")
}

# Up to six classes with about as many areas each, at round limits.
estimate_classes <- function(values, style) {
  known <- values[!is.na(values)]
  if (length(known) == 0) {
    return(factor(values))
  }
  inner <- stats::quantile(known, 1:5 / 6, names = FALSE) * style$scale
  step <- max(10^floor(log10(max(diff(range(inner)) / 4, 1e-300))), 10^-style$digits)
  limits <- unique(round(inner / step) * step) / style$scale
  limits <- limits[limits > min(known) & limits <= max(known)]
  digits <- style$digits
  style$digits <- max(0, -round(log10(step)))
  text <- written(limits, style)
  names <- if (length(limits) == 0) "all areas" else c(
    paste("under", text[1]),
    sprintf("%s to %s", written(limits, style, FALSE)[-length(limits)], text[-1]),
    paste(text[length(text)], "or more")
  )
  # As the figures are written, so that none seems to lie in another class.
  shown <- round(values * style$scale, digits) / style$scale
  factor(findInterval(shown, limits - 1e-12 * abs(limits)), seq_along(names) - 1, names)
}

class_colours <- function(count) {
  grDevices::hcl.colors(count + 2, "YlGnBu", rev = TRUE)[1 + seq_len(count)]
}

# `class` and `told`, what the pointer shows, are for each of the map's rows.
html_map <- function(outlines, class, colours, hidden, told, caption) {
  fill <- ifelse(hidden, "url(#hatching)", replace(colours[class], is.na(class), "#fff"))
  shapes <- element(
    "use", element("title", escaped(told)), href = paste0("#shape", seq_along(told)), fill = fill,
    tabindex = -(seq_along(told) > 1), role = "img"
  )
  keys <- c(
    sprintf("<i style=\"background:%s\"></i>%s", colours, escaped(levels(class))),
    if (any(hidden)) "<i class=\"hatched\"></i>suppressed",
    if (any(is.na(class) & !hidden)) "<i></i>no estimate"
  )
  box <- sprintf("-40 -40 %.0f %.0f", outlines$width + 80, outlines$height + 80)
  block("figure", class = "map", c(
    element("figcaption", escaped(caption)),
    block("svg", shapes, viewBox = box, role = "group", `aria-label` = paste("Map:", caption)),
    block("ul", element("li", keys), class = "legend")
  ))
}
