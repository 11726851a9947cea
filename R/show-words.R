# What a table's figures are called, and how their numbers are written, for readers.

# A figure is what is estimated for every area: an indicator, with its variable, category and line.
# Returns each row's `figure`, and for each figure its `rows`, its `title`, the `style` of its
# numbers and whether an adjustment `moved` it. `labels` are the user's words for the package's.
table_figures <- function(x, labels = NULL) {
  count <- nrow(x)
  names <- c("indicator", "category", intersect(c("variable", "line"), row_keys(x)))
  marks <- lapply(unclass(x)[intersect(names, names(x))], as.character)
  figure <- distinct_rows(c(list(integer(count)), unname(marks)))$group
  rows <- unname(split(seq_len(count), figure))
  described <- lapply(rows, function(rows) {
    own <- split_parts(x[rows, , drop = FALSE])[[1]]$x
    details <- table_details(own)
    facts <- take_rows(table_facts(own, details), 1L)
    list(
      title = figure_title(facts, details, take_rows(marks, rows[1]), labels),
      style = number_style(facts, own$estimate),
      moved = facts$label %in% details[["moved"]] ||
        !is.null(details$adjusted) && is.null(details[["moved"]])
    )
  })
  list(
    figure = figure, rows = rows, title = vapply(described, `[[`, "", "title"),
    style = lapply(described, `[[`, "style"), moved = vapply(described, `[[`, NA, "moved")
  )
}

in_words <- function(name, labels, otherwise = gsub("_", " ", name)) {
  if (isTRUE(name %in% names(labels))) labels[[name]] else otherwise
}

capitalised <- function(text) {
  paste0(toupper(substr(text, 1, 1)), substring(text, 2))
}

response_words <- function(details, labels) {
  response <- sub("^I[(](.*)[)]$", "\\1", setdiff(details$response, c("estimate", "a variable")))
  response <- sub("^cbind[(]([^,]*),.*", "\\1", response)
  if (length(response) == 1) {
    in_words(response, labels, details$model$label %||% gsub("_", " ", response))
  }
}

figure_title <- function(facts, details, marks, labels) {
  label <- sub("_change$", "", facts$label)
  what <- response_words(details, labels)
  category <- marks$category[!is.na(marks$category)]
  title <- in_words(label, labels, indicator_words(label, facts, what))
  if (length(category) > 0) {
    kind <- c(mean = "share", total = "number")[label]
    title <- paste0(in_words(category, labels), ": ", in_words(label, labels, kind[!is.na(kind)]))
    if (is.na(kind) && !label %in% names(labels)) title <- paste0(title, gsub("_", " ", label))
  }
  if (label == "ratio" && !is.null(details$denominator) && !label %in% names(labels)) {
    title <- paste(title, "to", in_words(details$denominator, labels))
  }
  if (facts$change) title <- paste("change in", title)
  if (!is.null(marks$variable) && !grepl(what, title, fixed = TRUE)) {
    title <- paste0(title, ", ", what)
  }
  if (isTRUE(!is.na(marks$line))) title <- paste(title, "below", exact_amount(details$poverty_line))
  capitalised(title)
}

indicator_words <- function(label, facts, what) {
  of <- function(text, link = NULL) paste(c(text, if (!is.null(what)) link, what), collapse = " ")
  if (identical(facts$kind, "quantile") && grepl("^q[0-9.]+$", label)) {
    rank <- substring(label, 2)
    ending <- c(`1` = "st", `2` = "nd", `3` = "rd")[sub("^[02-9]?([123])$", "\\1", rank)]
    return(of(paste0(rank, if (is.na(ending)) "th" else ending, " percentile"), "of"))
  }
  switch(label,
    mean = if (is.na(facts$kind) && isTRUE(!is.na(facts$alias) || is.null(what))) {
      what %||% "estimate"
    } else if (facts$proportion) {
      of("share", "with")
    } else {
      of("mean")
    },
    total = of("total"), median = of("median"), ratio = of("ratio", "of"),
    rate = if (identical(facts$kind, "rate")) of("rate", "of") else "rate",
    poor = if (facts$total) "number of poor" else "poor", gini = "Gini coefficient",
    qsr = "quintile share ratio", ge0 = "mean log deviation", ge1 = "Theil index",
    ge2 = "generalised entropy index 2", gsub("_", " ", label)
  )
}

# The `scale` by which values are multiplied, their `digits` after the point, and their `unit`.
number_style <- function(facts, values) {
  typical <- typical_size(values)
  is_rate <- identical(facts$kind, "rate") && facts$label != "ratio" && is.finite(facts$lower)
  is_share <- !facts$total && facts$lower == 0 && !identical(facts$kind, "gini") &&
    (facts$upper == 1 || facts$kind %in% poverty_kinds)
  style <- if (is_share || is_rate && typical >= 0.01 && typical < 1) {
    list(scale = 100, unit = if (facts$change) "points" else "%")
  } else if (is_rate && typical < 1) {
    scale <- if (typical < 0.001) 1e5 else 1000
    list(scale = scale, unit = paste("per", with_commas(scale)))
  } else {
    list(scale = 1)
  }
  with_digits(c(style, facts[c("kind", "total")]), values)
}

typical_size <- function(values) {
  values <- abs(values[is.finite(values) & values != 0])
  if (length(values) > 0) stats::median(values) else 1
}

# Three significant digits for a typical value, or for per cents two and at least a decimal.
with_digits <- function(style, values) {
  is_percent <- style$scale == 100
  digits <- 2 - is_percent - floor(log10(typical_size(values) * style$scale))
  replace(style, "digits", min(max(digits, is_percent), 15))
}

written <- function(values, style, with_unit = TRUE) {
  text <- grouped_digits(sprintf("%.*f", as.integer(style$digits), abs(values) * style$scale))
  text <- paste0(ifelse(values < 0 & grepl("[1-9]", text), "\u2212", ""), text)
  if (with_unit && !is.null(style$unit)) text <- paste(text, style$unit)
  replace(text, !is.finite(values), NA)
}

grouped_digits <- function(text) {
  whole <- sub("[.].*", "", text)
  paste0(
    gsub("(?<=[0-9])(?=(?:[0-9]{3})+$)", ",", whole, perl = TRUE), substring(text, nchar(whole) + 1)
  )
}

# Each to so many significant `digits`, and never with an exponent.
exact_amount <- function(values, digits = 7) {
  text <- trimws(formatC(abs(values), digits, format = "fg", decimal.mark = "."))
  replace(paste0(ifelse(values < 0, "\u2212", ""), grouped_digits(text)), !is.finite(values), NA)
}

rounded_percent <- function(values) {
  paste(exact_amount(100 * values, 3), "%")
}

# For the breaks of an axis.
axis_labels <- function(style) {
  force(style)
  function(breaks) {
    text <- exact_amount(round(breaks * style$scale, 12), 10)
    replace(if (identical(style$unit, "%")) paste(text, "%") else text, is.na(breaks), NA)
  }
}

# The title with any unit that axis_labels() leave out.
axis_title <- function(title, style) {
  if (is.null(style$unit) || style$unit == "%") title else paste0(title, ", ", style$unit)
}

# "a, b and c"
listed <- function(words) {
  list_some(words, quote = FALSE, most = Inf)
}
