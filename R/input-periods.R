# The grid of periods on which series of effects lie.

# Times count in shortest gaps. Months and years differ a little in length, and are made equal. Only
# whole steps let a correlation be negative.
time_steps <- function(clock) {
  if (length(unique(clock$number)) < 3) {
    stop_input(
      "A correlation in time needs a sample at 3 times or more.",
      x = "{.var {clock$column$label}} has {length(unique(clock$number))}."
    )
  }
  gaps <- diff(clock$times) / min(diff(clock$times))
  slack <- if (is_date(clock$codes)) 0.12 else 1e-8
  whole <- all(abs(gaps - round(gaps)) <= slack * round(gaps))
  if (whole && is_date(clock$codes)) gaps <- gaps / mean(gaps[round(gaps) == 1])
  list(step = c(0, cumsum(if (whole) round(gaps) else gaps)), alternates = whole)
}

# A clock with all the data's times, sampled or not, and the `number` of the survey's `rows`.
grid_clock <- function(times, rows) {
  clock <- new_clock(times, which(!is.na(times$number)))
  replace(clock, "number", list(times$number[rows]))
}

# A series has an effect at every time that any has.
check_grid_is_used <- function(areas, times, rows) {
  if (as.double(areas) * times > max(50 * rows, 5e4)) {
    stop_limit(
      "The areas have different times: {with_commas(times)} in all, for {with_commas(rows)} rows.",
      x = "The model would need an effect for each area at each of them.",
      i = "If they stand for common periods, such as quarters, give those as {.arg time}."
    )
  }
}

clock_periods <- function(clock, number) {
  period <- match(number, clock$times)
  if (anyNA(period)) {
    stop_input(
      "The fit has only the times {list_some(clock$codes, FALSE, 12)}.",
      i = "For another, give {.arg data} rows at that time whose response is NA, and fit again."
    )
  }
  period
}

read_periods <- function(clock, data, where) {
  values <- read_column(clock$column, data, where)
  clock_periods(clock, clock_numbers(clock, values, clock$column$label, where))
}

# The `area` and the `period` of some cells of a grid with those `keys` and `step`.
grid_cells <- function(grid, cell = seq_len(length(grid$keys) * length(grid$step))) {
  periods <- length(grid$step)
  list(area = (cell - 1L) %/% periods + 1L, period = (cell - 1L) %% periods + 1L)
}
