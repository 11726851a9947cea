# A report's section for each figure: a few words, maps, a chart, and a table for each level.

figure_section <- function(release, figure) {
  title <- release$figures$title[figure]
  levels <- intersect(release$levels, release$level[release$figures$rows[[figure]]])
  shown <- intersect(c(release$map$level, rev(levels)), levels)[1]
  rows <- figure_rows(release, figure, shown, latest = TRUE)
  what <- paste0(title, " by ", level_words(release, shown), row_setting(release, rows[1]))
  block("section", id = paste0("figure", figure), c(
    element("h2", escaped(title)), paragraph(figure_words(release, figure, levels, shown)),
    if (identical(release$map$level, shown)) figure_maps(release, figure, rows, what),
    figure_chart(release, figure, rows, what),
    unlist(lapply(levels, figure_table, release = release, figure = figure))
  ))
}

figure_words <- function(release, figure, levels, shown) {
  style <- level_style(release, figure, shown)
  whole <- figure_rows(release, figure, levels[1], latest = TRUE)
  rows <- figure_rows(release, figure, shown, latest = TRUE)
  known <- rows[!is.na(release$x$estimate[rows])]
  ends <- known[c(which.min(release$x$estimate[known]), which.max(release$x$estimate[known]))]
  end <- paste0(written(release$x$estimate[ends], style), " (", release$name[ends], ")")
  c(
    if (length(whole) == 1 && length(levels) > 1) {
      overall <- written_figures(release, whole, level_style(release, figure, levels[1]))
      paste0("Overall", row_setting(release, whole), ": ", overall, ".")
    },
    if (length(known) > 1) {
      paste0(
        "By ", level_words(release, shown), row_setting(release, ends[1]), ", the ",
        if (any(release$hidden[rows])) "published ", "estimates run from ", end[1], " to ", end[2],
        "."
      )
    },
    if (length(release$details$adjusted) > 0 && !release$figures$moved[figure]) {
      "These figures were not adjusted."
    }
  )
}

figure_maps <- function(release, figure, rows, what) {
  style <- level_style(release, figure, release$map$level)
  places <- release$map$places
  row <- rows[match(places$key, release$code[rows])]
  name <- ifelse(is.na(row), code_keys(places$code, "area", "map"), release$name[row])
  hidden <- release$hidden[row] %in% TRUE
  told <- paste0(name, ": ", written_figures(release, row, style))
  class <- estimate_classes(release$x$estimate[row], style)
  outlines <- release$map$outlines
  cv <- release$x[["cv"]][row]
  block("div", class = "maps", c(
    html_map(outlines, class, class_colours(nlevels(class)), hidden, told, what),
    if (!is.null(cv)) {
      html_map(
        outlines, release$cv_class[row], cv_colours, logical(length(row)),
        paste0(told, ifelse(is.finite(cv), paste(", CV", written_cv(cv)), "")),
        paste("Coefficient of variation (CV):", what)
      )
    }
  ))
}

written_cv <- function(cv) {
  written(cv, list(scale = 100, digits = 1, unit = "%"))
}

# The rows as with_panels() would give them, under the areas' names.
chart_data <- function(release, figure, rows) {
  data <- some_rows(as.data.frame(release$x), rows)
  data[c("panel", "name")] <- list(factor("all"), release$name[rows])
  style <- release$figures$style[[figure]]
  title <- axis_title(release$figures$title[figure], style)
  structure(data, panels = list(title = title, style = list(style)))
}

figure_chart <- function(release, figure, rows, what) {
  count <- sum(!is.na(release$x$estimate[rows]))
  if (count < 3) {
    return(NULL)
  }
  intervals <- if (!is.null(release$x[["lower"]])) paste0(", with ", interval_name(release), "s")
  html_picture(
    ranked_plot(chart_data(release, figure, rows), 60), paste0(what, ", in order", intervals),
    paste0(
      "A chart of ", with_commas(count), " estimates in rising order. The table below has them."
    ),
    height = if (count <= 60) 1.3 + 0.14 * count else 3.4
  )
}

reliability_words <- c(publish = "good", qualify = "use with caution", suppress = "unreliable")

figure_table <- function(release, figure, level) {
  rows <- figure_rows(release, figure, level)
  x <- take_rows(as.list(release$x), rows)
  style <- level_style(release, figure, level)
  count <- function(values) if (is.numeric(values)) number_column(values, whole_numbers(values))
  code <- release$code[rows]
  flag <- as.character(x[["reliability"]])
  columns <- list(
    area = text_column(release$name[rows]),
    Code = if (any(tolower(release$name[rows]) != tolower(code))) text_column(code),
    From = text_column(x[["from"]]), Time = text_column(x[["time"]]),
    Group = text_column(x[["group"]]),
    Estimate = number_column(
      x$estimate, replace(written(x$estimate, style), release$hidden[rows], "suppressed")
    ),
    interval = number_column(x[["lower"]], written_intervals(release, rows, style)),
    CV = if (!is.null(x[["cv"]])) number_column(x$cv, written_cv(x$cv)),
    Reliability = text_column(
      ifelse(flag %in% names(reliability_words), reliability_words[flag], flag)
    ),
    Sample = if (!isTRUE(release$details$estimand$unsized)) count(x[["n"]]),
    Population = count(x[["N_weighted"]] %||% x[["N"]])
  )
  what <- level_words(release, level)
  names(columns)[c(1, 7)] <- capitalised(c(what, interval_name(release)))
  if (identical(style$kind, "rate")) names(columns)[11] <- "Exposure"
  caption <- paste(release$figures$title[figure], level_phrase(release, level))
  html_table(Filter(length, columns), caption, if (length(flag) > 0) flag)
}

whole_numbers <- function(values) {
  replace(with_commas(round(values)), is.na(values), NA)
}
