# The input gate for the families' responses.

# `n_eff` is NULL, or the column of effective sample sizes.
response_reader <- function(family, n_eff = NULL) {
  if (!is.null(n_eff)) {
    if (!family$family %in% c("binomial", "beta")) {
      stop_input("{.arg n_eff} serves only the binomial and the beta family.")
    }
    return(function(response, data) read_proportions(response, data, n_eff))
  }
  switch(family$family,
    binomial = , beta_binomial = read_binomial_response,
    poisson = , negative_binomial = read_count_response, read_numeric_response
  )
}

read_proportions <- function(response, data, n_eff) {
  if (is_call_to(response$expression, "cbind")) {
    stop_input("With {.arg n_eff}, the response is the proportion itself.")
  }
  y <- read_numeric_response(response, data)$y
  sampled <- which(!is.na(y))
  outside <- !is.na(y) & (y < 0 | y > 1)
  refuse_rows(outside, "is not a proportion", response$label, "data", "It must be from 0 to 1.")
  list(y = y, count = replace(y, sampled, read_amounts(n_eff, data, "data", sampled)))
}

read_count_response <- function(response, data) {
  list(y = as_whole(read_numeric_response(response, data)$y))
}

# A row of several trials has their proportion as `y`, and their number as `count`.
read_binomial_response <- function(response, data) {
  counts <- read_count_columns(response, data, whole = FALSE)
  if (!is.null(counts)) {
    if (ncol(counts) != 2) {
      stop_input(
        "The response must be {.code cbind(successes, failures)}.",
        i = "For more categories, use {.fn sae_multinom}."
      )
    }
    trials <- rowSums(counts)
    if (any(counts != round(counts), na.rm = TRUE)) check_effective_counts(trials, response)
    return(list(y = counts[, 1] / replace(trials, which(trials == 0), 1), count = trials))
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

check_effective_counts <- function(trials, response) {
  if (all(trials <= 1 + 1e-8, na.rm = TRUE)) {
    stop_input(
      "{.code {response$label}} holds proportions, and not counts.",
      i = "Give the proportion as the response, and its effective sample size as {.arg n_eff}."
    )
  }
  inform("{.code {response$label}} is not whole, so it is taken as effective counts.")
}

# The matrix of a response that is written as cbind() of counts, or else NULL.
read_count_columns <- function(response, data, whole = TRUE) {
  expression <- response$expression
  if (!is.call(expression) || !identical(expression[[1]], quote(cbind))) {
    return(NULL)
  }
  columns <- lapply(as.list(expression)[-1], bind_column, data, response$env, "data", "formula")
  counts <- lapply(
    columns,
    function(column) {
      check_whole_counts(read_count_response(column, data)$y, column$label, whole = whole)
    }
  )
  given <- names(columns) %||% character(length(columns))
  matrix(
    unlist(counts), nrow(data),
    dimnames = list(NULL, ifelse(nzchar(given), given, vapply(columns, `[[`, "", "label")))
  )
}

check_whole_counts <- function(values, label, rows = seq_along(values), whole = TRUE) {
  bad <- !is.na(values) & (values < 0 | whole & values != round(values) | values == Inf)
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
  refuse <- function(bad, problem, remedy) {
    refuse_rows(bad, problem, label, "data", remedy, survey$rows)
  }
  switch(family$family,
    poisson = , negative_binomial = check_whole_counts(survey$y, label, survey$rows),
    Gamma = refuse(
      survey$y <= 0, "is zero or negative",
      "Gamma needs positive values. For amounts with zeros, use `sae_flex()`."
    ),
    beta = {
      remedy <- "For proportions of exactly 0 or 1, use `binomial()` with `n_eff`."
      refuse(survey$y <= 0 | survey$y >= 1, "is not between 0 and 1", remedy)
      refuse(survey$count <= 1, "has an `n_eff` of at most 1", "Use `binomial()`.")
    },
    binomial = , beta_binomial = if (is.null(survey$count)) {
      refuse(
        !survey$y %in% 0:1, "is neither 0 nor 1",
        "For counts, write `cbind(successes, failures)` as the response. For proportions, give
         `n_eff`."
      )
    }
  )
  if (family$family == "beta_binomial" && all(survey$count <= 1)) {
    stop_input(
      "The data cannot identify the beta-binomial {.var precision} from single trials.",
      i = "Give {.code cbind(successes, failures)} for each cluster, or use {.fn binomial}."
    )
  }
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
