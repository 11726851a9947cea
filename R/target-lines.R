# The poverty line. A target has
#   line         NULL if no indicator uses one, and until with_counting() if it is `from_survey`;
#   [rule]       the user's function that takes it from the survey;
#   [several]    all the numbers, if there is more than one;
#   [own_lines]  a column, with its `values` in the survey's rows. `line` is then their least.

# The share of the median at which the European Union sets the risk of poverty.
line_share <- 0.6

# Without a `fit`, it must be one number or NULL.
resolve_line <- function(poverty_line, indicators, fit = NULL) {
  poverty_line <- force_column(poverty_line, "poverty_line")
  form <- line_form(poverty_line, !is.null(fit))
  if (!any(indicators$kind %in% poverty_kinds)) {
    return(list(line = NULL, from_survey = FALSE))
  }
  switch(form,
    median = list(line = NULL, from_survey = TRUE),
    rule = list(line = NULL, from_survey = TRUE, rule = poverty_line),
    column = column_lines(new_column(poverty_line, fit$data, "data", "poverty_line"), fit),
    given_lines(as.double(poverty_line), indicators)
  )
}

line_form <- function(poverty_line, takes_any) {
  if (is.null(poverty_line)) {
    return("median")
  }
  if (!takes_any) check_number(poverty_line)
  if (is.function(poverty_line)) {
    return("rule")
  }
  is_name <- is_string(poverty_line) && is.na(suppressWarnings(as.numeric(poverty_line)))
  if (is_name || inherits(poverty_line, "formula")) {
    return("column")
  }
  if (!is.numeric(poverty_line) || length(poverty_line) == 0 || !all(is.finite(poverty_line))) {
    stop_input(
      "{.arg poverty_line} must be one finite number, several, a column or a function.",
      x = "It is {describe(poverty_line)}."
    )
  }
  "numbers"
}

given_lines <- function(lines, indicators) {
  if (length(lines) > limits$lines || anyDuplicated(lines) > 0) {
    stop_saekit(
      c(if (length(lines) > limits$lines) "saekit_error_limit", "saekit_error_input"),
      c(
        "{.arg poverty_line} can be up to {limits$lines} different numbers, each a line for all.",
        i = "For a line for each unit, name a column, as in {.code poverty_line = ~line}."
      ),
      environment()
    )
  }
  if (any(indicators$kind %in% poverty_kinds[-1])) check_positive_line(min(lines), "It is")
  c(list(line = lines[1], from_survey = FALSE), if (length(lines) > 1) list(several = lines))
}

check_positive_line <- function(line, source) {
  if (line <= 0) {
    stop_input(
      "The poverty line must be positive.", x = "{source} {line}.",
      i = "Give a positive {.arg poverty_line}."
    )
  }
}

column_lines <- function(column, fit) {
  column$values <- read_amounts(column, fit$data, "data", fit$survey$rows, zero = FALSE)
  if (!is_row_wise(column, some_rows(fit$data[column$columns], fit$survey$rows))) {
    stop_input(
      "{.code {column$label}} depends on other rows, so it would be another line in the census.",
      i = "For a line from the survey, give {.code function(y, w)}. Else make it a column of both."
    )
  }
  list(line = min(column$values), from_survey = FALSE, own_lines = column)
}

# The target once it is known whom the population counts.
with_counting <- function(target, survey, counting) {
  if (!is.null(counting$label)) target$counting <- counting
  if (!target$from_survey) {
    return(target)
  }
  check_counted(counting, "Or give {.arg poverty_line} as a number.")
  weight <- line_weights(survey, target)
  if (!is.null(target$rule)) {
    return(replace(target, "line", ruled_line(target$rule, survey$y, weight)))
  }
  line <- line_share * weighted_quantiles(survey$y, weight, 0.5)
  check_positive_line(line, "60 % of the survey's median is")
  replace(target, "line", line)
}

ruled_line <- function(rule, y, weight) {
  line <- withCallingHandlers(rule(y, weight), error = function(error) {
    stop_input(
      "The {.arg poverty_line}, a {.code function(y, w)}, failed.", x = "{conditionMessage(error)}"
    )
  })
  if (!is_number(line)) {
    stop_input(
      "The function for {.arg poverty_line} must give one finite number.",
      x = "It gives {describe(line)}."
    )
  }
  check_positive_line(line, "Its function gives")
  as.double(line)
}

line_weights <- function(survey, target) {
  weight <- if (is.null(target$counting$weight)) survey$weight else settled(
    target$counting$weight, survey
  )
  pmax(weight %||% rep(1, length(survey$y)), 0)
}

# One number, or one for each of the survey's rows.
survey_lines <- function(target) {
  target$own_lines$values %||% target[["line"]]
}
