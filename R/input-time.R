# Times: numbers or dates. Inside they are plain numbers, with dates counted in days.

days_in_year <- 365.25

is_date <- function(values) {
  inherits(values, c("Date", "POSIXct"))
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
  number <- time_numbers(values, column$label, "data")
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
  fits <- if (is_date(clock$codes)) is_date(values) else is.numeric(values)
  if (!fits || length(values) == 0 || !all(is.finite(values))) {
    stop_input(
      "{.arg {arg}} must hold {if (is_date(clock$codes)) 'dates' else 'numbers'}, as
       {.var {clock$column$label}} does in the survey.",
      x = "It is {describe(values)}."
    )
  }
  number <- time_numbers(values, arg, arg)
  list(number = number[!duplicated(number)], codes = unname(values[!duplicated(number)]))
}

# The rows, sorted by series and time, that repeat the time of a neighbour in their series.
repeated_times <- function(series, number) {
  again <- which(diff(series) == 0 & diff(number) == 0)
  sort(unique(c(again, again + 1L)))
}
