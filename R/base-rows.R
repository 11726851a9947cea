# Grouping and ordering rows.

# `group` numbers the distinct rows among `rows` of a list of columns, and `first` is the position
# in `rows` at which each first appears.
distinct_rows <- function(columns, rows = NULL) {
  .Call(ffi_distinct_rows, columns, rows)
}

# Sums of a vector, or of a matrix's columns, for groups 1, ..., `groups`.
group_sums <- function(x, group, groups) {
  sums <- .Call(ffi_group_sums, x, group, groups)
  if (is.matrix(x)) sums else as.vector(sums)
}

# Where each of 1, ..., `count` stands in `index`, which has no repeats: the inverse of an order.
positions <- function(index, count = length(index)) {
  if (is_identity(index, count)) {
    return(index)
  }
  known <- which(!is.na(index))
  replace(rep(NA_integer_, count), index[known], known)
}

# values[rows] and x[rows, ], without a copy if that is all of them in order.
pick <- function(values, rows) {
  if (is_identity(rows, length(values))) values else values[rows]
}

matrix_rows <- function(x, rows) {
  if (is_identity(rows, nrow(x))) x else x[rows, , drop = FALSE]
}

is_identity <- function(index, count) {
  .Call(ffi_is_identity, index, count)
}

matrix_columns <- function(x) {
  if (is.null(x)) list() else lapply(seq_len(ncol(x)), function(k) x[, k])
}

stack_rows <- function(matrices) {
  if (length(matrices) == 1) matrices[[1]] else do.call(rbind, matrices)
}

# x %*% y, for a tall x.
product <- function(x, y) {
  .Call(ffi_product, x, y)
}

# Where each of the groups starts, from 0, in rows sorted by group; then the number of rows.
group_starts <- function(group, groups) {
  c(0L, cumsum(tabulate(group, groups)))
}

# An order of rows that depends only on their content: not on the order of rows, levels or terms,
# nor on the locale. It gives each unit its random numbers, and each sum its order.
canonical_order <- function(first, covariates, ...) {
  do.call(order, c(list(first), sort_keys(covariates), Filter(length, list(...)), method = "radix"))
}

# The same in any locale and encoding.
text_order <- function(text) {
  order(enc2utf8(as.character(text)), method = "radix")
}

# Columns of numbers that sort in that way.
sort_keys <- function(covariates) {
  unname(lapply(covariates[text_order(names(covariates))], function(v) {
    if (is.character(v)) {
      distinct <- distinct_rows(list(v))
      text <- v[distinct$first]
      return(match(text, text[text_order(text)])[distinct$group])
    }
    if (is.factor(v)) {
      relabel(positions(text_order(levels(v))), unclass(v))
    } else {
      unclass(v)
    }
  }))
}

# take_rows() for many rows that lie far apart.
gather_rows <- function(columns, rows, control) {
  text <- vapply(columns, is.character, NA)
  columns[text] <- take_rows(columns[text], rows)
  columns[!text] <- Map(
    function(values, like) `mostattributes<-`(values, attributes(unname(like[0]))),
    .Call(ffi_gather_rows, columns[!text], rows, NULL, control), columns[!text]
  )
  columns
}

# numbers[index], without a copy if each number is its own position.
relabel <- function(numbers, index) {
  if (is_identity(numbers, length(numbers))) index else pick(numbers, index)
}

# The sums of x, or of its columns, each `times` a factor, over runs of rows with the given starts.
segment_sums <- function(x, start, times = NULL) {
  sums <- .Call(ffi_run_sums, x, times, list(start = start))
  if (is.matrix(x)) sums else as.vector(sums)
}

# As distinct_rows(), but numbered in the order of the columns' values.
sorted_distinct <- function(columns) {
  distinct <- distinct_rows(columns)
  sorted <- do.call(order, c(unname(take_rows(columns, distinct$first)), method = "radix"))
  list(group = positions(sorted)[distinct$group], first = distinct$first[sorted])
}

# match() for rows of numeric columns.
match_rows <- function(columns, table) {
  count <- length(table[[1]])
  distinct <- distinct_rows(unname(Map(function(a, b) c(b, a) + 0, columns, table)))
  found <- distinct$first[distinct$group[count + seq_along(columns[[1]])]]
  replace(found, found > count, NA)
}

# group_sums(), with digits that do not depend on the order of the rows.
sorted_sums <- function(x, group, groups) {
  sorted <- do.call(order, c(list(group), matrix_columns(as.matrix(x)), method = "radix"))
  group_sums(if (is.matrix(x)) x[sorted, , drop = FALSE] else x[sorted], group[sorted], groups)
}

take_rows <- function(columns, rows) {
  lapply(columns, pick, rows)
}

# Positions as the core takes them: from 0, and -1 for NA.
from_zero <- function(index) {
  replace(as.integer(index) - 1L, is.na(index), -1L)
}

# a a' for each matrix of a rows x columns x count array: flat, in a column each.
self_products <- function(a) {
  rows <- seq_len(nrow(a))
  terms <- a[rep(rows, length(rows)), , , drop = FALSE] *
    a[rep(rows, each = length(rows)), , , drop = FALSE]
  colSums(aperm(terms, c(2, 1, 3)))
}
