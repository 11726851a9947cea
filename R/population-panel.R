# A population over time. Its `panel` has the `periods`, and for each of its rows the `period` and
# the `row` in `newdata`. Unless that is `timed`, it gives one row for each period.

survey_periods <- function(survey) {
  list(number = survey$clock$times, codes = survey$clock$codes, change = FALSE)
}

each_period <- function(rows, periods) {
  count <- length(periods$number)
  check_stored(10 * rows * as.double(count), "The population", "Ask for fewer {.arg times}.")
  list(
    periods = periods, row = rep(seq_len(rows), count), period = rep(seq_len(count), each = rows)
  )
}

panel_rows <- function(survey, data, periods) {
  clock <- survey$clock
  label <- clock$column$label
  if (!has_column(clock$column, data)) {
    varying <- setdiff(names(varying_covariates(survey)), clock$column$columns)
    if (length(varying) > 0) {
      inform(
        "{.var {varying}} {?varies/vary} over time in the survey. {.arg newdata} has no
         {.var {label}}, so its values stand for every time."
      )
    }
    return(c(each_period(nrow(data), periods %||% survey_periods(survey)), timed = FALSE))
  }
  values <- read_column(clock$column, data, "newdata")
  number <- clock_numbers(clock, values, label, "newdata")
  first <- match(sort(unique(number)), number)
  periods <- periods %||% list(number = number[first], codes = values[first], change = FALSE)
  absent <- !periods$number %in% number
  if (any(absent)) stop_without_times(label, periods$codes[absent])
  period <- match(number, periods$number)
  list(
    periods = periods, row = which(!is.na(period)), period = period[!is.na(period)], timed = TRUE
  )
}

stop_without_times <- function(label, times) {
  stop_input(
    "{.arg newdata} has no rows at {.var {label}} {list_some(times, FALSE)}.",
    i = "Add them. Or leave out that column, and the same units stand for every time."
  )
}

varying_covariates <- function(survey) {
  first <- match(survey$units$index, survey$units$index)
  Filter(function(values) any(values != values[first]), survey$covariates)
}

# `columns` with the time set to that of a period, if the formula uses it.
at_period <- function(survey, columns, periods, period, n) {
  name <- survey$clock$column$label
  if (name %in% names(survey$covariates)) {
    columns[[name]] <- rep(periods$codes[period], length.out = n)
  }
  columns
}

# The panel's rows of the matrix that `design(survey, data)` makes.
panel_design <- function(survey, data, panel, design) {
  if (panel$timed || !survey$clock$column$label %in% names(survey$covariates)) {
    return(design(survey, data)[panel$row, , drop = FALSE])
  }
  stack_rows(lapply(seq_along(panel$periods$number), function(period) {
    design(survey, at_period(survey, data, panel$periods, period, nrow(data)))
  }))[(panel$period - 1L) * nrow(data) + panel$row, , drop = FALSE]
}

rows_design <- function(survey, data) {
  census_design(survey, census_covariates(survey, data), nrow(data))
}

# For each of `count` atoms, which `panel$atom` gives the rows: its `size`, its `mass`, the
# `squares` of its units' weights, and their weighted sum of `x`. Rows that have an `x` are one to
# an atom. A census is read as any other, with the atoms as its segments. For each chunk of a
# stream, `visit$work(visit, census, rows)` is shown the real rows, and its results are `seen`.
panel_sums <- function(survey, newdata, panel, count, control, visit = NULL) {
  atoms <- sorted_distinct(list(panel$atom))
  parts <- list()
  if (is.null(panel[["x"]])) {
    population <- panel_population(survey, newdata, panel, atoms$group, visit)
    parts <- map_chunks(population, control, "cells", summarise_chunk, since = 2L, apart = TRUE)
    sums <- stack_segments(population, lapply(parts, `[[`, "sums"))
  } else {
    size <- newdata$size[panel$row] %||% 1
    sums <- cbind(size, size, size, panel$x * size)[atoms$first, , drop = FALSE]
  }
  sums <- group_sums(sums, panel$atom[atoms$first], count)
  list(
    size = sums[, 1], mass = sums[, 2], squares = sums[, 3], x = sums[, -(1:3), drop = FALSE],
    seen = lapply(parts, `[[`, "seen")
  )
}

panel_population <- function(survey, newdata, panel, segment, visit) {
  count <- max(segment)
  first <- match(seq_len(count), segment)
  layout <- list(area = rep(NA_integer_, count), domain = seq_len(count), keys = seq_len(count))
  source <- list(survey = survey, layout = layout, sample = "unlinked", draws = FALSE)
  source$panel <- list(
    periods = panel$periods, timed = panel$timed, atom = panel$atom[first],
    period = panel$period[first], visit = visit
  )
  # Each row's segments: one, or one for each period.
  copies <- if (panel$timed) 1 else length(panel$periods$number)
  layout$row_segment <- matrix(NA_integer_, nrow(newdata$data), copies)
  layout$row_segment[cbind(panel$row, if (panel$timed) 1L else panel$period)] <- segment
  if (is.null(newdata$stream)) {
    source$held <- hold_panel(source, newdata, layout$row_segment)
  } else {
    source$outline <- c(newdata, layout["row_segment"])
  }
  rows <- group_sums(newdata$rows[panel$row] %||% rep(1, length(segment)), segment, count)
  chunks <- split_segments(seq_len(count), newdata, panel$row[first], rows)
  shares <- vapply(chunks, function(segments) sum(rows[segments]), 0) / sum(rows)
  list(layout = source$layout, chunks = chunks, source = source, shares = shares)
}

# As hold_rows(), for the rows of a census in memory that have a `segment` in that matrix.
hold_panel <- function(source, census, segment) {
  panel <- source$panel
  used <- which(!is.na(segment))
  row <- (used - 1L) %% nrow(segment) + 1L
  segment <- segment[used]
  in_time <- function(columns, period, n) {
    if (panel$timed) columns else at_period(source$survey, columns, panel$periods, period, n)
  }
  covariates <- census_covariates(source$survey, in_time(census$data, 1L, nrow(census$data)))
  covariates <- in_time(take_rows(covariates, row), panel$period[segment], length(row))
  amounts <- list(size = census$size[row], weight = census$weight[row])
  seen <- if (!is.null(panel$visit)) {
    panel$visit$work(panel$visit, census, c(
      list(row = row, period = panel$period[segment], atom = panel$atom[segment]),
      lapply(amounts, `%||%`, rep(1, length(row)))
    ))
  }
  c(hold_rows(source, amounts, covariates, segment, NULL), list(numbers = row, seen = seen))
}
