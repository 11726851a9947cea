# The input gate for families and their responses.

family_links <- list(
  binomial = c("logit", "probit", "cloglog"), poisson = "log",
  Gamma = c("inverse", "log", "identity")
)

# Only the two names are kept, since a family object carries environments.
check_family <- function(family) {
  if (is_string(family) && family %in% names(family_links)) {
    family <- getExportedValue("stats", family)
  }
  if (is.function(family)) family <- tryCatch(family(), error = function(error) family)
  if (!inherits(family, "family") || !family$family %in% names(family_links)) {
    stop_input(
      "{.arg family} must be {.fn binomial}, {.fn poisson} or {.fn Gamma}.",
      i = "For a normal response, use {.fn sae_ner}."
    )
  }
  if (!family$link %in% family_links[[family$family]]) {
    stop_input(
      "The {family$link} link is not available.",
      i = "The {family$family} family has {list_some(family_links[[family$family]])}."
    )
  }
  list(family = family$family, link = family$link)
}

response_reader <- function(family) {
  switch(family$family,
    binomial = read_binomial_response, poisson = read_count_response, read_numeric_response
  )
}

read_count_response <- function(response, data) {
  list(y = as_whole(read_numeric_response(response, data)$y))
}

# A row of several trials has their proportion as `y`, and their number as `count`.
read_binomial_response <- function(response, data) {
  counts <- read_count_columns(response, data)
  if (!is.null(counts)) {
    if (ncol(counts) != 2) {
      stop_input(
        "The response must be {.code cbind(successes, failures)}.",
        i = "For more categories, use {.fn sae_multinom}."
      )
    }
    return(list(y = counts[, 1] / pmax(rowSums(counts), 1), count = rowSums(counts)))
  }
  values <- read_column(response, data, "data")
  if (is.character(values) || is.factor(values)) {
    levels <- levels(droplevels(as.factor(values)))
    if (is.character(values) || length(levels) > 2) {
      stop_input(
        "{.var {response$label}} must tell successes from failures.",
        x = "It has {list_some(levels)}.",
        i = "Name the success, as in
             {.code {response$label} == {list_some(utils::tail(levels, 1))} ~ ...}."
      )
    }
    values <- values != levels[1]
  }
  list(y = as_whole(check_numeric(values, response$label, "data")))
}

# The matrix of a response that is written as cbind() of counts, or else NULL.
read_count_columns <- function(response, data) {
  expression <- response$expression
  if (!is.call(expression) || !identical(expression[[1]], quote(cbind))) {
    return(NULL)
  }
  columns <- lapply(as.list(expression)[-1], bind_column, data, response$env, "data", "formula")
  counts <- lapply(
    columns,
    function(column) check_whole_counts(read_count_response(column, data)$y, column$label)
  )
  given <- names(columns) %||% character(length(columns))
  matrix(
    unlist(counts), nrow(data),
    dimnames = list(NULL, ifelse(nzchar(given), given, vapply(columns, `[[`, "", "label")))
  )
}

check_whole_counts <- function(values, label, rows = seq_along(values)) {
  bad <- !is.na(values) & (values < 0 | values != round(values) | values == Inf)
  refuse_rows(bad, "is not a count", label, "data", "Counts are whole numbers of at least 0.", rows)
  values
}

rows_with_trials <- function(input, rows) {
  empty <- rows[input$count[rows] == 0]
  if (length(empty) > 0) inform("Dropped for having no trials: {list_rows(empty)}.")
  if (length(empty) > 0) setdiff(rows, empty) else rows
}

check_family_response <- function(survey, family) {
  label <- survey$response$label
  if (family$family == "poisson") {
    check_whole_counts(survey$y, label, survey$rows)
  } else if (family$family == "Gamma") {
    remedy <- "Gamma needs positive values. For amounts with zeros, use `sae_flex()`."
    refuse_rows(survey$y <= 0, "is zero or negative", label, "data", remedy, survey$rows)
  } else {
    remedy <- "For counts or proportions, write `cbind(successes, failures)` as the response."
    if (is.null(survey$count)) {
      refuse_rows(!survey$y %in% 0:1, "is neither 0 nor 1", label, "data", remedy, survey$rows)
    }
    check_some_area_varies(survey)
  }
  if (area_level_columns(survey) >= length(survey$keys)) stop_areas_told_apart(survey)
}

# Otherwise the likelihood rises for ever with the area variance, or does not depend on it.
check_some_area_varies <- function(survey) {
  share <- area_averages(survey, survey$y)
  if (all(share == 0 | share == 1)) {
    stop_fit(
      "No area has both successes and failures, so the area variance has no finite estimate.",
      i = "Use larger areas."
    )
  }
}
