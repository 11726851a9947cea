# Pieces of a page. Whatever is `text` is escaped here, and whatever is `html` is not.

escaped <- function(text) {
  text <- enc2utf8(as.character(text))
  marks <- c("&" = "&amp;", "<" = "&lt;", ">" = "&gt;", "\"" = "&quot;")
  for (mark in names(marks)) text <- gsub(mark, marks[[mark]], text, fixed = TRUE)
  text
}

# One element for each of `html`. `...` are attributes, as text.
element <- function(name, html, ...) {
  attributes <- Filter(length, list(...))
  pairs <- lapply(names(attributes), function(key) {
    paste0(" ", key, "=\"", escaped(attributes[[key]]), "\"")
  })
  if (length(html) > 0) do.call(paste0, c(list("<", name), pairs, list(">", html, "</", name, ">")))
}

# One element around all of `html`.
block <- function(name, html, ...) {
  if (length(html) > 0) element(name, paste(c("", html, ""), collapse = "\n"), ...)
}

paragraph <- function(..., class = NULL) {
  text <- c(...)
  html <- gsub("([0-9][0-9.,]* %)", "<span class=\"whole\">\\1</span>", escaped(text))
  if (length(text) > 0) element("p", paste(html, collapse = " "), class = class)
}

# A column has its `text` and, if it holds numbers, their `values`. The first names the rows, and
# one without any text is left out. A table of many rows can be searched and sorted.
html_table <- function(columns, caption, row_class = NULL) {
  columns <- Filter(function(own) any(!is.na(own$text) & nzchar(own$text)), columns)
  is_long <- length(columns[[1]]$text) > 12
  class <- lapply(columns, function(own) if (!is.null(own$values)) "number")
  cells <- Map(function(own, class, first) {
    element(
      if (first) "th" else "td", escaped(replace(own$text, is.na(own$text), "")),
      scope = if (first) "row", class = class,
      # The order, and not the figure with all its digits.
      `data-rank` = if (!is.null(class)) {
        replace(rank(own$values, "keep", "min"), is.na(own$values), "")
      }
    )
  }, columns, class, seq_along(columns) == 1)
  head <- unlist(Map(element, "th", escaped(names(columns)), scope = "col", class = class))
  table <- block("table", c(
    element("caption", escaped(caption)), block("thead", block("tr", head)),
    block("tbody", element("tr", do.call(paste0, unname(cells)), class = row_class))
  ))
  block(
    "div", table, class = if (is_long) "table long" else "table", role = "region",
    `aria-label` = caption, tabindex = "0"
  )
}

text_column <- function(text) {
  list(text = as.character(text))
}

number_column <- function(values, text = exact_amount(values, 4)) {
  list(text = text, values = as.double(values))
}

# A ggplot as a picture within the page. Its size is in inches.
html_picture <- function(plot, caption, alt, width = 6.5, height = 3.6) {
  file <- tempfile(fileext = ".png")
  on.exit(unlink(file))
  ggplot2::ggsave(file, plot, width = width, height = height, dpi = 144, bg = "white")
  image <- sprintf("<img src=\"%s\" alt=\"%s\">", knitr::image_uri(file), escaped(alt))
  block("figure", c(element("figcaption", escaped(caption)), image))
}
