#' Write estimates to a file
#'
#' The ending of `file` picks the format. A file of that name is replaced only once the new one is
#' whole.
#'
#' | ending | holds | needs |
#' | --- | --- | --- |
#' | `.csv` | the table, in UTF-8 | |
#' | `.xlsx` | a sheet for each level, and notes on how the figures were made | openxlsx |
#' | `.dta` | the table for Stata, with labelled columns | haven |
#' | `.gpkg` | a GeoPackage with a layer for each level | sf, and `map` |
#'
#' In a GeoPackage, the map's own level gets its shapes, and so does any other whose codes are a
#' column of the map. The rest are plain tables. Its names ignore case, so `N` becomes `N_units`.
#'
#' Codes are written as text, with every digit and leading zero, and no text becomes a formula. CSV
#' cannot mark a cell as text, so there a text that starts with `=`, `+`, `-` or `@` gets an
#' apostrophe in front. Excel drops the leading zeros of any CSV file that is opened by a double
#' click: give its users the workbook.
#'
#' @param x A [table of estimates][sae_estimates].
#' @param file A path.
#' @param ... Must be empty.
#' @param suppress Whether to blank the estimates and errors that [flag_reliability()] marks
#'   `"suppress"`, by its defaults if `x` has no flags. Columns that you added stay as they are.
#' @param map,area For a GeoPackage: an sf layer, and its column of codes. See
#'   [plot.sae_estimates()].
#' @return `file`, invisibly.
#' @examples
#' fit <- sae_ner(corn ~ corn_pixels + soybean_pixels, iowa_segments, area = ~county)
#' estimates <- mse(fit, area_means(iowa_counties, size = ~segments))
#' write_estimates(flag_reliability(estimates), file.path(tempdir(), "corn.csv"))
#' @export
write_estimates <- function(x, file, ..., suppress = FALSE, map = NULL, area = NULL) {
  check_dots(...)
  check_present("x", "file")
  type <- check_file(file, c("csv", "xlsx", "dta", "gpkg"))
  if (is.null(map) == (type == "gpkg")) stop_input("{.arg map} and a {.file .gpkg} go together.")
  check_table(x, "x", trims = FALSE)
  if (check_flag(suppress)) x <- without_suppressed(with_flags(x))
  table <- plain_table(x)
  write_whole(file, function(path) {
    switch(type,
      csv = write_csv(table, path), dta = write_stata(table, path),
      xlsx = write_workbook(table, row_levels(x), release_notes(x, suppress), path),
      gpkg = write_layers(table, x, map, force_column(area, "area"), path)
    )
  })
}

release_notes <- function(x, suppress) {
  heading <- heading_of(x)
  c(
    heading, if (length(heading) > 0) attr(x, "details")$model$lines, describe_thresholds(x),
    if (suppress) "Figures that are marked for suppression are left blank.",
    paste("Made with saekit", utils::packageVersion("saekit"))
  )
}

# Numbers, dates and text.
plain_table <- function(x) {
  table <- Filter(function(values) !inherits(values, "sfc"), check_table(x, "x", trims = FALSE))
  table[] <- Map(function(values, name) {
    values <- plain_column(values, name, "x")
    if (name == "area" && is.numeric(values)) {
      number_keys(as.double(values))
    } else if (is.factor(values) || is.character(values)) {
      enc2utf8(as.character(values))
    } else {
      values
    }
  }, table, names(table))
  table
}

write_csv <- function(table, path) {
  as_text <- function(text) {
    risky <- grepl("^[[:space:]]*[-=+@]|^[\t\r]", text) & !grepl("^-[0-9.]+$", text)
    text[risky] <- paste0("'", text[risky])
    # Unmarked, the bytes pass through any locale as they are.
    `Encoding<-`(enc2utf8(text), "unknown")
  }
  table[] <- lapply(table, function(values) if (is.character(values)) as_text(values) else values)
  names(table) <- as_text(names(table))
  utils::write.csv(table, path, row.names = FALSE, na = "")
}

by_level <- function(table, level) {
  split(table, factor(level, unique(level)))
}

write_workbook <- function(table, level, notes, path) {
  need_package("openxlsx", "An Excel workbook")
  sheets <- by_level(table, level)
  if (max(vapply(sheets, nrow, 0L)) >= 2^20) {
    stop_limit("Excel takes {with_commas(2^20 - 1)} rows.", i = "Write CSV.")
  }
  names <- gsub(
    "[][\\\\/:*?'[:cntrl:]]", " ", replace(names(sheets), names(sheets) == "", "estimates")
  )
  names(sheets) <- distinct_names(substr(names, 1, 27), "notes")
  openxlsx::write.xlsx(
    c(sheets, list(notes = data.frame(notes))), path, overwrite = TRUE, firstRow = TRUE,
    colWidths = "auto"
  )
}

# Also where case is ignored.
distinct_names <- function(names, taken = NULL) {
  folded <- make.unique(tolower(c(taken, names)), "_")[length(taken) + seq_along(names)]
  paste0(names, substring(folded, nchar(names) + 1))
}

column_labels <- c(
  n = "Units in the sample", N = "Units in the population", N_weighted = "Their summed weights",
  estimate = "Estimate", mse = "Mean squared error", cv = "Coefficient of variation",
  lower = "Lower limit", upper = "Upper limit", line = "Poverty line"
)

write_stata <- function(table, path) {
  need_package("haven", "A Stata file")
  table[] <- Map(function(values, name) {
    if (is.double(values) && !is.object(values)) values[!is.finite(values)] <- NA
    structure(values, label = substr(in_words(name, column_labels, name), 1, 80))
  }, table, names(table))
  names <- sub("^([0-9])", "_\\1", gsub("[^A-Za-z0-9_]", "_", names(table), perl = TRUE))
  names(table) <- make.unique(substr(names, 1, 29), "_")
  withCallingHandlers(haven::write_dta(table, path), error = function(error) {
    stop_input("Stata cannot hold this table.", x = "{conditionMessage(error)}")
  })
}

write_layers <- function(table, x, map, area, path) {
  check_has_columns(table, "area", "x")
  mapped <- mapped_level(x, map, area)
  names(table)[names(table) == "N"] <- "N_units"
  names(table) <- distinct_names(names(table), c("fid", "geom"))
  layers <- by_level(table, row_levels(x))
  titles <- distinct_names(replace(names(layers), names(layers) == "", "estimates"))
  unlink(path)
  for (k in seq_along(layers)) {
    level <- names(layers)[k]
    own <- intersect(c(level_column(x, level), level), names(map))
    places <- if (level == mapped) {
      place_on_map(x, level, map, area)
    } else if (length(own) > 0) {
      if_possible(silently(place_on_map(x, level, map, own[1])), NULL)
    }
    layer <- layers[[k]]
    if (!is.null(places)) {
      layer <- sf::st_sf(layer, geom = area_shapes(map, places, code_keys(layer$area, "area", "x")))
    }
    sf::st_write(layer, path, titles[k], driver = "GPKG", quiet = TRUE)
  }
}

# The shape of each of the areas, which is empty if the map lacks it.
area_shapes <- function(map, places, keys) {
  geometry <- sf::st_geometry(map)
  flat <- sf::st_set_crs(geometry, NA)
  shapes <- lapply(split(seq_along(flat), places$key), function(rows) {
    if (length(rows) == 1) flat[[rows]] else sf::st_union(sf::st_make_valid(flat[rows]))[[1]]
  })
  shapes <- sf::st_sfc(unname(shapes[match(keys, names(shapes))]), crs = sf::st_crs(geometry))
  is_polygon <- sf::st_is(shapes, c("POLYGON", "MULTIPOLYGON")) | sf::st_is_empty(shapes)
  if (all(is_polygon) && !inherits(shapes, "sfc_POLYGON")) {
    shapes <- sf::st_cast(shapes, "MULTIPOLYGON")
  }
  shapes
}
