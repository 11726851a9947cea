# A table of estimates among other data frames, and in documents.

# The lines above a table, unless it has gained rows that they may not describe.
heading_of <- function(table) {
  if (is_stacked(table)) {
    return(stack_heading(table))
  }
  details <- attr(table, "details")
  for (name in if (!is.null(table[["area"]])) intersect(c("replaced", "widened"), names(details))) {
    details[[name]] <- intersect(details[[name]], table_keys(table))
  }
  keys <- details$origin$keys
  if (!is.null(keys) && all(names(keys) %in% names(table))) {
    original <- tryCatch(silently(original_rows(table, details)), saekit_error = function(error) NA)
    if (anyDuplicated(original, incomparables = NA) > 0 ||
        any(is.na(original) & !is.na(table[["estimate"]] %||% NA))) {
      return(character())
    }
  }
  describe_details(details)
}

stack_heading <- function(table) {
  parts <- lapply(split_parts(table), `[[`, "x")
  if (nrow(table) == 0 || any(lengths(lapply(parts, heading_of)) == 0)) {
    return(character())
  }
  describe_details(stack_details(NULL, lapply(parts, attr, "details")))
}

like_estimates <- function(data, details) {
  structure(data, details = details, class = c("sae_estimates", "data.frame"))
}

#' @export
`[.sae_estimates` <- function(x, ...) {
  part <- NextMethod()
  if (is.data.frame(part)) attr(part, "details") <- attr(x, "details")
  part
}

#' @export
merge.sae_estimates <- function(x, y, ...) {
  merged <- merge(as.data.frame(x), y, ...)
  if (is.null(merged[["estimate"]])) merged else like_estimates(merged, attr(x, "details"))
}

#' @export
rbind.sae_estimates <- function(..., deparse.level = 1) { # nolint: object_name_linter.
  details <- unique(lapply(Filter(is.data.frame, list(...)), attr, "details"))
  parts <- list(...)
  present <- unlist(lapply(parts, names))
  for (k in which(vapply(parts, is.data.frame, NA))) {
    for (name in setdiff(intersect(size_names, present), names(parts[[k]]))) {
      parts[[k]][[name]] <- rep(NA_real_, nrow(parts[[k]]))
    }
  }
  like_estimates(do.call(rbind.data.frame, parts), if (length(details) == 1) details[[1]])
}

# dplyr::bind_rows() would describe all rows by the first table's details.
#' @exportS3Method dplyr::dplyr_reconstruct
dplyr_reconstruct.sae_estimates <- function(data, template) { # nolint: object_name, object_length.
  details <- if (is_stacked(template)) attr(template, "details") else table_details(template)
  if (nrow(data) > nrow(template) && is.numeric(data[["estimate"]])) {
    for (part in lapply(split_parts(like_estimates(data, details)), `[[`, "x")) {
      own <- if_possible(silently(unchanged_rows(part, attr(part, "details"))), NA)
      if (any(is.na(own) & !is.na(part$estimate))) details <- NULL
    }
  }
  like_estimates(data, details)
}

# Each column as text. Indicators differ in scale, so each is formatted on its own.
format_estimates <- function(x, digits) {
  shown <- as.data.frame(x)
  if (length(unique(x[["indicator"]])) > 1) {
    scaled <- intersect(c("estimate", "mse", "lower", "upper"), names(Filter(is.double, shown)))
    indicator <- match(x$indicator, x$indicator)
    for (name in scaled) {
      shown[[name]] <- unsplit(
        lapply(split(x[[name]], indicator), format, digits = digits), indicator
      )
    }
  }
  if (is.double(x[["area"]]) && !is.object(x[["area"]])) shown$area <- number_keys(x$area)
  shown
}

# Every ASCII mark becomes an entity, which Markdown shows as itself.
as_markdown_text <- function(text) {
  text <- gsub("[\r\n\t]", " ", enc2utf8(as.character(text)))
  marks <- gregexpr("[!-'*+/<-@\\[-`{-~]|[-.](?=[-.])", replace(text, is.na(text), ""), perl = TRUE)
  known <- !is.na(text)
  own <- text[known]
  regmatches(own, marks[known]) <- lapply(regmatches(own, marks[known]), function(found) {
    sprintf("&#%d;", vapply(found, utf8ToInt, 0L))
  })
  replace(text, known, own)
}

#' @exportS3Method knitr::knit_print
knit_print.sae_estimates <- function(x, ...) { # nolint: object_name_linter.
  if (isFALSE(getOption("saekit.knit_tables"))) {
    return(knitr::normal_print(x))
  }
  shown <- format(format_estimates(x, 4), digits = 4)
  shown[] <- lapply(shown, function(values) as_markdown_text(trimws(values)))
  table <- knitr::kable(
    shown, "pipe", row.names = FALSE, col.names = as_markdown_text(names(x)),
    align = ifelse(vapply(x, is.numeric, NA), "r", "l")
  )
  heading <- paste(as_markdown_text(heading_of(x)), collapse = ". ")
  knitr::asis_output(paste(c("", if (nzchar(heading)) heading, "", table, "", ""), collapse = "\n"))
}
