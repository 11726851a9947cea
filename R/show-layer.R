# Where a table's areas lie on an sf layer, for plots, the report and GeoPackages.

check_layer <- function(map) {
  need_package("sf", "A map")
  if (!inherits(map, "sf")) {
    stop_input("{.arg map} must be an sf layer.", x = "It is {describe(map)}.")
  }
  if (!any(vapply(map, inherits, NA, "sfc"))) {
    stop_input("{.arg map} has lost its shapes.", i = "Load sf before you take a part of it.")
  }
}

# Each row's level, which is "" in a table without levels.
row_levels <- function(x) {
  if ("level" %in% row_keys(x)) as.character(x$level) else rep("", nrow(x))
}

# The name of the column that the level's areas came from.
level_column <- function(x, level) {
  table_details(split_parts(x[row_levels(x) == level, , drop = FALSE])[[1]]$x)$area
}

# The level that the map shows: of those whose codes it has, the one that it has most of.
mapped_level <- function(x, map, area) {
  check_layer(map)
  levels <- unique(row_levels(x))
  if (length(levels) == 1) {
    return(levels)
  }
  scores <- vapply(levels, function(level) {
    codes <- if_possible(level_codes(x, level, map, area), NULL)$keys
    own <- unique(x$area[row_levels(x) == level])
    common <- sum(fold_keys(own) %in% fold_keys(codes))
    common * common / length(own)
  }, 0)
  levels[which.max(scores)]
}

level_codes <- function(x, level, map, area) {
  label <- level_column(x, level)
  if (!isTRUE(label %in% names(map)) && level %in% names(map)) label <- level
  layer_codes(map, area, label, "map")
}

# For each row of the map its `code`, and the `key` of its area in the level, or NA.
place_on_map <- function(x, level, map, area) {
  codes <- level_codes(x, level, map, area)
  keys <- unique(code_keys(x$area[row_levels(x) == level], "area", "x"))
  found <- match_keys(codes$keys, keys, level_column(x, level) %||% "area")
  if (all(is.na(found))) {
    stop_input(
      "{.arg map} and the estimates have no area in common.",
      x = "{.arg map} has {list_some(codes$keys)}; the estimates have {list_some(keys)}.",
      i = "Name the map's column of codes as {.arg area}."
    )
  }
  if (anyNA(found)) {
    inform("Without an estimate, and so grey: {list_areas(codes$keys[is.na(found)])}.")
  }
  if (!all(keys %in% keys[found])) {
    inform("Not on the map: {list_areas(setdiff(keys, keys[found]))}.")
  }
  list(code = codes$codes[codes$index], key = keys[found[codes$index]])
}

# The classes of a CV map, at the thresholds for publication.
cv_classes <- function(cv, suppressed, thresholds) {
  limits <- rounded_percent(thresholds[c("qualify", "suppress")])
  class <- 1 + (cv > thresholds[["qualify"]]) + (cv > thresholds[["suppress"]])
  names <- c(paste("up to", limits[1]), paste(limits, collapse = " to "), paste("over", limits[2]))
  factor(replace(class, suppressed & is.na(class), 3), 1:3, names)
}

cv_colours <- c("#9ecae1", "#fdb863", "#b2182b")
