# The survey's independent blocks, and the units that its sorting leaves tied.

mixed_blocks <- function(survey) {
  list(keys = survey$core$keys %||% survey$keys, start = survey$core$start %||% survey$start)
}

row_blocks <- function(survey) {
  sizes <- diff(mixed_blocks(survey)$start)
  rep.int(seq_along(sizes), sizes)
}

tied_units <- function(survey) {
  distinct_rows(c(
    list(row_blocks(survey), survey$y, unit_counts(survey, seq_along(survey$y))),
    if (!is.null(survey$weight)) list(survey$weight), matrix_columns(survey$shares),
    survey$covariates
  ))$group
}

# The same for one value of each unit, among the ties of one `domain`. A panel's rows have no ties.
settled <- function(values, survey, domain = NULL) {
  if (!is.null(survey$clock)) {
    return(values)
  }
  tie <- distinct_rows(Filter(length, list(tied_units(survey), domain)))$group
  values[order(tie, values)][positions(order(tie))]
}
