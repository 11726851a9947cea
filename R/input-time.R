# Times: numbers, dates, or periods as text. Inside they are plain numbers, with dates counted in
# days and periods in years.

days_in_year <- 365.25

is_date <- function(values) {
  inherits(values, c("Date", "POSIXct"))
}

# The parts of a year that can be written as text, by their number in it. Q is also T, as in
# trimestre, and H also S.
period_patterns <- c(
  `1` = "^([0-9]{4})()$", `2` = "^([0-9]{4})[-/ ]?[HS]([12])$",
  `4` = "^([0-9]{4})[-/ ]?[QT]([1-4])$",
  `12` = "^([0-9]{4})(?:[-/]|[-/ ]?M)(0?[1-9]|1[0-2])$"
)

# Dates for ISO dates as text, the years at which periods start for other text, and else as it was.
parse_times <- function(values, label, where) {
  if (!is.character(values) && !is.factor(values)) {
    return(values)
  }
  codes <- index_codes(values, label, where)
  text <- sub("^([HSQT][1-4])[-/ ]?([0-9]{4})$", "\\2\\1", toupper(codes$keys))
  dates <- as.Date(replace(text, !grepl("^[0-9]{4}-[0-9]{2}-[0-9]{2}$", text), NA), "%Y-%m-%d")
  if (!anyNA(dates)) {
    return(dates[codes$index])
  }
  fits <- vapply(period_patterns, function(pattern) sum(grepl(pattern, text, perl = TRUE)), 0)
  pattern <- period_patterns[which.max(fits)]
  bad <- if (max(fits) < sum(!is.na(dates))) is.na(dates) else !grepl(pattern, text, perl = TRUE)
  if (any(bad)) {
    stop_input(
      "{.var {label}} in {.arg {where}} has text that is no time, or times of different kinds.",
      x = "It has {list_some(codes$keys[bad])}.",
      i = "Give numbers, dates, or one of the forms {.val 2020Q1}, {.val 2020H1}, {.val 2020-01} and
           {.val 2020-01-31}."
    )
  }
  part <- function(k) as.double(sub(pattern, k, text, perl = TRUE))
  (part("\\1") + pmax(part("0\\2") - 1, 0) / as.double(names(pattern)))[codes$index]
}

# Rounded, so that a computed 2024.1 is the 2024.1 that a user types.
time_numbers <- function(values, label, where) {
  if (inherits(values, "POSIXct")) {
    return(as.double(values) / 86400)
  }
  signif(if (is_date(values)) as.double(values) else check_numeric(values, label, where), 13)
}

# A survey's times: each row's `number`, and the user's `values`.
read_times <- function(column, data) {
  values <- read_column(column, data, "data")
  parsed <- parse_times(values, column$label, "data")
  if (is_date(parsed)) values <- parsed
  number <- time_numbers(parsed, column$label, "data")
  refuse_rows(is.infinite(number), "is infinite", column$label, "data", "Correct those rows.")
  list(column = column, number = number, values = values)
}

# What a fit keeps of its `rows`: their `number`, and the distinct `times` with the user's `codes`.
new_clock <- function(times, rows) {
  number <- times$number[rows]
  first <- which(!duplicated(number))
  first <- first[order(number[first])]
  list(
    column = times$column, number = number, times = number[first],
    codes = times$values[rows[first]], unit = if (is_date(times$values)) days_in_year else 1
  )
}

# Other times, which must be of the clock's kind.
clock_numbers <- function(clock, values, label, where) {
  values <- parse_times(values, label, where)
  if (is_date(values) != is_date(clock$codes)) {
    stop_input(
      "{.var {label}} in {.arg {where}} must hold
       {if (is_date(clock$codes)) 'dates' else 'numbers'}, as {.var {clock$column$label}} does in
       the survey.",
      x = "It is {describe(values)}."
    )
  }
  number <- time_numbers(values, label, where)
  refuse_rows(!is.finite(number), "is missing or infinite", label, where, "Give a time there.")
  number
}

# The distinct times of an argument, in the given order.
argument_times <- function(clock, values, arg) {
  if (inherits(values, "POSIXlt")) values <- as.POSIXct(values)
  parsed <- if (is.numeric(clock$codes)) values else parse_times(values, arg, arg)
  if (is_date(parsed)) values <- parsed
  fits <- if (is_date(clock$codes)) is_date(parsed) else is.numeric(parsed)
  if (!fits || length(values) == 0 || !all(is.finite(parsed))) {
    stop_input(
      "{.arg {arg}} must hold {if (is_date(clock$codes)) 'dates' else 'numbers'}, as
       {.var {clock$column$label}} does in the survey.",
      x = "It is {describe(values)}."
    )
  }
  number <- time_numbers(parsed, arg, arg)
  list(number = number[!duplicated(number)], codes = unname(values[!duplicated(number)]))
}

# The rows, sorted by series and time, that repeat the time of a neighbour in their series.
repeated_times <- function(series, number) {
  again <- which(diff(series) == 0 & diff(number) == 0)
  sort(unique(c(again, again + 1L)))
}
