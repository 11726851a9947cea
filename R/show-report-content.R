# What a report is made from, checked and in readers' words. A `release` has
#   x           the table, with NA for what is suppressed, and `hidden` to mark that;
#   details     the table's, and `figures` from table_figures();
#   level, code, name   for each row;
#   levels      from the coarsest to the finest;
#   [map]       its `level`, `places` and `outlines`;
#   labels, thresholds, [fit], [diagnostics], [warnings].

new_release <- function(x, map, area, names, labels, suppress) {
  check_estimates(x, "fit", c("area", "estimate"))
  if (!is.null(x[["cv"]])) x <- with_flags(x)
  keys <- lapply(unclass(x)[row_keys(x)], as.character)
  refuse_rows(
    duplicated(distinct_rows(unname(keys))$group), "repeats", "area", "fit",
    "Keep one row for each area and indicator."
  )
  level <- row_levels(x)
  code <- code_keys(x$area, "area", "fit")
  counts <- lengths(lapply(split(code, factor(level, unique(level))), unique))
  release <- list(
    details = shown_details(x), labels = labels, level = level,
    code = code, levels = unique(level)[order(counts)], counts = sort(unname(counts)),
    thresholds = flag_thresholds(x), hidden = is_suppressed(x) & suppress,
    cv_class = if (!is.null(x[["cv"]])) cv_classes(x$cv, is_suppressed(x), flag_thresholds(x))
  )
  if (!is.null(map)) {
    own <- mapped_level(x, map, area)
    release$map <- list(
      level = own, places = place_on_map(x, own, map, area), outlines = map_outlines(map)
    )
  }
  release$name <- area_names(x, release, map, names)
  release$figures <- table_figures(x, labels)
  release$direct <- if_possible(silently(direct_estimates(x))$estimate, NULL)
  c(release, list(x = if (suppress) without_suppressed(x) else x))
}

# Those that still describe the table's rows, or NULL.
shown_details <- function(x) {
  if (length(heading_of(x)) == 0) {
    return(NULL)
  }
  own <- lapply(split_parts(x), function(part) table_details(part$x))
  if (is_stacked(x)) c(stack_details(NULL, own), own[[1]]["estimand"]) else own[[1]]
}

# Each row's name: the user's, one from a column that is called so, or else its code.
area_names <- function(x, release, map, names) {
  is_whole <- release$code == "all" & release$level %in% release$levels[release$counts == 1]
  name <- replace(release$code, is_whole, "All")
  is_lookup <- is.character(names) && !is.null(base::names(names))
  if (is.list(names)) lapply(base::names(names) %||% "", check_choice, release$levels, "names")
  for (level in release$levels) {
    rows <- which(release$level == level)
    spec <- if (is.list(names)) names[[level]] else names
    is_main <- level == (release$map$level %||% utils::tail(release$levels, 1))
    if (is_lookup && !is_main) spec <- NULL
    own <- level_names(x[rows, , drop = FALSE], release$code[rows], level, spec, release$map, map)
    if (is.null(own) && !is.null(spec) && (is_main || is.list(names))) {
      stop_input("{.arg names} is no column of the estimates, the population or the map.")
    }
    known <- which(!is.na(own) & nzchar(own))
    name[rows[known]] <- own[known]
  }
  name
}

level_names <- function(table, codes, level, spec, placed, map) {
  if (is.character(spec) && !is.null(names(spec))) {
    return(unname(spec[match(codes, code_keys(names(spec), "names", "names"))]))
  }
  part <- table_details(split_parts(table)[[1]]$x)
  origin <- part$origin
  domain <- match(codes, unique(code_keys(origin$keys$area %||% character(), "area", "x")))
  sources <- list(
    list(data = as.list(table), rows = seq_along(codes)),
    list(data = origin$columns, rows = domain),
    if (identical(placed$level, level)) list(data = map, rows = match(codes, placed$places$key))
  )
  wanted <- if (is.null(spec)) {
    c(paste0(c(level, part$area, "area"), "_name"), "name", "NAME", "Name")
  } else {
    if (is_string(spec)) spec else all.vars(spec)
  }
  for (source in sources) {
    found <- intersect(wanted, names(source$data))
    if (length(found) > 0) {
      own <- as.character(source$data[[found[1]]])[source$rows]
      if (!is.null(spec) || names_one_each(own, codes)) {
        return(code_keys(own, found[1], "names"))
      }
    }
  }
  labelled <- attr(origin$columns[[part$area %||% ""]], "labels", exact = TRUE)
  if (is.null(spec)) names(labelled)[match(codes, code_keys(unname(labelled), "area", "x"))]
}

# A column that happens to be called so may name something larger.
names_one_each <- function(names, codes) {
  length(unique(names)) > 0.7 * length(unique(codes))
}

# What the areas of a level are called, in the singular.
level_words <- function(release, level) {
  name <- stats::na.omit(c(level[nzchar(level)], release$details[["area"]], "area"))[1]
  in_words(name, release$labels)
}

# Such as "by district", or "for the nation" of a level that is one area.
level_phrase <- function(release, level) {
  words <- level_words(release, level)
  if (release$counts[match(level, release$levels)] > 1) {
    return(paste("by", words))
  }
  is_noun <- isTRUE(nchar(words) > 3) && !words %in% c("total", "overall", "national", "whole")
  paste("for the", if (is_noun) words else "whole population")
}

# The rows of a figure at a level, and of those the ones of the latest time and the first group.
figure_rows <- function(release, figure, level, latest = FALSE) {
  rows <- release$figures$rows[[figure]]
  rows <- rows[release$level[rows] == level]
  x <- release$x
  if (latest && !is.null(x[["time"]])) rows <- rows[xtfrm(x$time[rows]) == max(xtfrm(x$time[rows]))]
  if (latest && !is.null(x[["group"]])) rows <- rows[x$group[rows] == x$group[rows[1]]]
  rows
}

# Totals grow with the level, and so have each level's own digits.
level_style <- function(release, figure, level) {
  style <- release$figures$style[[figure]]
  values <- release$x$estimate[figure_rows(release, figure, level)]
  if (style$total) with_digits(style, values) else style
}

# Such as ", 2020, girls", for a row.
row_setting <- function(release, row) {
  own <- lapply(unclass(release$x)[intersect(c("time", "group"), names(release$x))], `[`, row)
  own <- vapply(own, as.character, "")
  from <- release$x[["from"]][row]
  if (!is.null(from)) own[["time"]] <- paste(from, "to", own[["time"]])
  paste(c("", own), collapse = ", ")
}

interval_name <- function(release) {
  level <- release$details[["level"]]
  if (is.null(level)) "interval" else paste(rounded_percent(level), "interval")
}

written_intervals <- function(release, rows, style, with_unit = TRUE) {
  x <- release$x
  if (is.null(x[["lower"]]) || is.null(x[["upper"]])) {
    return(rep(NA_character_, length(rows)))
  }
  text <- paste(
    written(x$lower[rows], style, FALSE), "to", written(x$upper[rows], style, with_unit)
  )
  replace(text, !is.finite(x$lower[rows] + x$upper[rows]), NA)
}

# Such as "27.6 % (95 % interval 25.7 to 29.6 %)".
written_figures <- function(release, rows, style) {
  interval <- written_intervals(release, rows, style)
  text <- paste0(
    written(release$x$estimate[rows], style),
    ifelse(is.na(interval), "", paste0(" (", interval_name(release), " ", interval, ")"))
  )
  text[is.na(release$x$estimate[rows])] <- "no estimate"
  replace(text, which(release$hidden[rows]), "suppressed")
}
