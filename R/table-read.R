# Reading tables of estimates, which users may have subset, sorted, merged or made themselves.

error_columns <- c("mse", "cv", "lower", "upper")

check_estimates <- function(table, where, needs) {
  data <- check_table(table, where, trims = FALSE)
  check_has_columns(data, needs, where)
  data$estimate <- check_numeric(plain_column(data$estimate, "estimate", where), "estimate", where)
  data
}

# The row of `table` that has each row's values of the `columns`, or NA. Values meet as codes do.
match_table_rows <- function(rows, table, columns, where) {
  if (length(columns) == 0) {
    return(rep(1L, length(rows[[1]])))
  }
  codes <- lapply(columns, function(name) {
    ours <- index_codes(plain_column(rows[[name]], name, "x"), name, "x")
    theirs <- index_codes(plain_column(table[[name]], name, where), name, where)
    found <- match_keys(ours$keys, theirs$keys, name)
    list(
      ours = replace(found[ours$index], is.na(ours$index), 0),
      theirs = replace(theirs$index, is.na(theirs$index), 0)
    )
  })
  theirs <- lapply(codes, `[[`, "theirs")
  refuse_rows(
    duplicated(distinct_rows(theirs)$group), "repeats", paste(columns, collapse = ", "), where,
    "Keep one row for each."
  )
  match_rows(lapply(codes, `[[`, "ours"), theirs)
}

table_keys <- function(table, rows = TRUE) {
  code_keys(unique(table$area[rows]), "area", "x")
}

list_table_areas <- function(table, rows) {
  list_areas(table_keys(table, rows))
}

# The details of a table that has lost its own.
plain_details <- list(estimator = "Given", response = "a variable")

# The row of the table as it was made that each row is, or NA.
original_rows <- function(table, details) {
  keys <- details$origin$keys
  if (is.null(keys) || !all(names(keys) %in% names(table))) {
    return(rep(NA_integer_, nrow(table)))
  }
  if (identical(unclass(table)[names(keys)], keys)) {
    return(seq_len(nrow(table)))
  }
  match_table_rows(table, keys, names(keys), "x")
}

# The same, but NA for a row whose estimate is no longer that one, as after a change of unit.
unchanged_rows <- function(table, details) {
  original <- original_rows(table, details)
  made <- details$origin$estimate[original]
  replace(original, which(abs(table$estimate - made) > 0.01 * abs(made)), NA)
}

# What each indicator's estimates have been multiplied by since the table was made, named by it.
unit_factors <- function(table, details) {
  made <- details$origin$estimate
  if (is.null(made) || !is.numeric(table[["estimate"]]) || identical(table[["estimate"]], made)) {
    return(numeric())
  }
  ratio <- table[["estimate"]] / made[original_rows(table, details)]
  vapply(split(ratio, table_labels(table)), stats::median, 0, na.rm = TRUE)
}

is_rescaled <- function(table, details) {
  factors <- unit_factors(table, details)
  table_labels(table) %in% names(which(abs(factors - 1) > 0.2))
}

with_normal_errors <- function(table, mse, level, method, limits = NULL) {
  attr(table, "details")[error_facts] <- NULL
  limits <- limits %||% normal_interval(list(table = table), mse, level)
  facts <- list(method = method, level = level, interval = limits$name %||% "normal")
  with_errors(table, mse, limits, facts, told = is.na(mse))
}
