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

list_table_areas <- function(table, rows) {
  list_areas(code_keys(unique(table$area[rows]), "area", "x"))
}

# For each label: whether it is `additive` or a `total`, and the `quantity` that it measures. Labels
# that the details do not know are judged by their names.
indicator_facts <- function(details, labels) {
  labels <- as.character(labels)
  plain <- sub("_change$", "", labels)
  facts <- list(
    additive = plain %in% c("mean", "total", poverty_kinds), total = plain == "total",
    quantity = ifelse(plain == "total", sub("total", "mean", labels), labels)
  )
  known <- match(labels, details$indicators$label)
  for (name in names(facts)) {
    facts[[name]][!is.na(known)] <- details$indicators[[name]][known[!is.na(known)]]
  }
  facts
}

# What the details keep of a target's indicators.
describe_indicators <- function(target) {
  rows <- target$rows %||% target$indicators
  additive <- if (is.null(target$rows)) rows$additive else !is.na(rows$category)
  is_mean <- if (is.null(target$rows)) rows$kind == "mean" else additive
  list(
    label = rows$label, additive = additive, total = rows$total,
    quantity = replace(rows$label, is_mean, "mean")
  )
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

# The `lower` and `upper` end of what each row's indicator can be.
row_ranges <- function(table, details) {
  original <- original_rows(table, details)
  count <- length(details$origin$keys$area)
  poverty <- (table[["indicator"]] %||% rep("mean", nrow(table))) %in% poverty_kinds
  Map(function(own, other) {
    values <- if (count > 0) rep_len(own, count)[original] else rep(NA, nrow(table))
    ifelse(is.na(values), other, values)
  }, details$ranges %||% list(lower = NA, upper = NA),
  list(ifelse(poverty, 0, -Inf), ifelse(poverty, 1, Inf)))
}

with_normal_errors <- function(table, mse, level, method) {
  details <- attr(table, "details")
  attr(table, "details")[c("method", "level", "interval")] <- NULL
  limits <- normal_interval(list(table = table), mse, level)
  facts <- list(method = method, level = level, interval = "normal")
  with_errors(table, mse, limits, facts, row_ranges(table, details), told = is.na(mse))
}
