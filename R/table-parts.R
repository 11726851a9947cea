# A table of several levels, lines or variables is a stack of parts. Each is a plain table with its
# own details, so whatever reads or adjusts a table takes one part at a time.
#
# The stack's details have what the parts share, and as `parts`
#   details   each part's own;
#   keys      the `level`, `variable`, `indicator` and `line` that mark rows, and their `part`;
#   crossing  for each level, its area in each combination of areas that the population has.
# A stacked bootstrap has, as `parts`, the fields in which those differ.

part_columns <- c("level", "variable", "line")

# The columns that tell the table's rows apart.
row_keys <- function(table) {
  intersect(names(table), c(key_columns, names(attr(table, "details")$parts$keys)))
}

# `keys` has each table's values of the part_columns, and `labels` the order of the indicators.
stack_tables <- function(tables, keys, labels = NULL, crossing = NULL) {
  keys <- lapply(keys, as.list)
  details <- Map(part_details, tables, keys, list(crossing))
  tables <- Map(function(table, key, own) {
    table <- as.list(as.data.frame(table))
    if (!is.null(key$level)) table$area <- own$origin$keys$area
    if (is.null(table$N_weighted) && any(vapply(tables, has_weighted_sizes, NA))) {
      table$N_weighted <- table$N
    }
    marks <- lapply(key, rep, length(table$estimate))
    at <- match("indicator", names(table))
    c(
      marks["level"], table[seq_len(at - 1)], marks["variable"], table[at], marks["line"],
      table[-seq_len(at)]
    )
  }, tables, keys, details)
  counts <- lengths(lapply(tables, `[[`, "estimate"))
  columns <- bound_columns(lapply(tables, Filter, f = length), counts)
  part <- rep(seq_along(tables), counts)
  marks <- c(
    columns[intersect(names(columns), c(names(keys[[1]]), "indicator"))], list(part = part)
  )
  first <- !duplicated(as_frame(marks, length(part)))
  place <- columns[setdiff(intersect(names(columns), c("level", key_columns)), "indicator")]
  place$category <- NULL
  rank <- function(values, known = values) match(values, known)
  sorted <- order(
    distinct_rows(lapply(place, unclass))$group, rank(columns$variable %||% (0 * part)),
    if (is.null(labels)) 0 * part else rank(columns$indicator, labels), part, method = "radix"
  )
  parts <- list(details = details, keys = take_rows(marks, which(first)), crossing = crossing)
  as_estimates(sizes_last(take_rows(columns, sorted)), stack_details(parts))
}

has_weighted_sizes <- function(table) {
  !is.null(table[["N_weighted"]])
}

# A level's areas are text, and know the areas of the levels that hold them.
part_details <- function(table, key, crossing) {
  details <- attr(table, "details")
  if (is.null(key$level)) {
    return(details)
  }
  keys <- code_keys(table$area, "area", "x")
  details$origin$keys$area <- keys
  domains <- keys[row_places(details, seq_along(keys))$core %in% 1]
  for (level in setdiff(holding_levels(crossing, key$level), names(details$origin$columns))) {
    details$origin$columns[[level]] <- crossing[[level]][match(domains, crossing[[key$level]])]
  }
  details
}

# Those whose areas are made of whole areas of the `level`.
holding_levels <- function(crossing, level) {
  own <- crossing[[level]]
  names(Filter(function(other) identical(other, other[match(own, own)]), crossing))
}

# Lists of columns one below the other, with NA where one lacks a column.
bound_columns <- function(tables, counts) {
  names <- unique(unlist(lapply(tables, names)))
  lapply(stats::setNames(nm = names), function(name) {
    pieces <- lapply(tables, `[[`, name)
    lacking <- lengths(pieces) == 0
    like <- pieces[!lacking][[1]]
    pieces[lacking] <- lapply(counts[lacking], function(count) like[rep(NA_integer_, count)])
    do.call(c, unname(pieces))
  })
}

# `shown` are the details of the parts that it describes.
stack_details <- function(parts, shown = parts$details) {
  all <- function(name) lapply(shown, `[[`, name)
  details <- shown[[1]]
  details[c("origin", "estimand", "covariance", "area")] <- NULL
  for (name in c("L", "from_survey", "rule", "line_column", "denominator", "noise", "fallback")) {
    details[[name]] <- Find(length, all(name))
  }
  for (name in c("poverty_line", "adjusted", "replaced", "widened", "response")) {
    details[[name]] <- unique(unlist(all(name)))
  }
  checks <- do.call(rbind, lapply(all("model"), `[[`, "checks"))
  if (!is.null(checks)) details$model$checks <- unique(checks)
  details$response <- toString(details$response)
  details$counted <- shown[[1]]$estimand$counted
  noise <- unlist(all("typical_noise"))
  details$typical_noise <- noise[!duplicated(names(noise))]
  c(details, list(parts = parts))
}

# Each row's part, or NA.
row_parts <- function(table, parts) {
  keys <- parts$keys[names(parts$keys) != "part"]
  if (!all(names(keys) %in% names(table))) { # a column is gone, but the figures may tell
    holds <- function(own) all(table[["estimate"]] %in% own$origin$estimate)
    part <- if (!is.null(table[["estimate"]])) Position(holds, parts$details)
    return(rep(part %||% NA_integer_, nrow(table)))
  }
  numbered <- function(columns) Map(function(own, known) match(own, known, 0L), columns, keys)
  parts$keys$part[match_rows(numbered(unclass(table)[names(keys)]), numbered(keys))]
}

table_of <- function(x) {
  if (inherits(x, "sae_bootstrap")) x$estimates else x
}

is_stacked <- function(x) {
  !is.null(attr(table_of(x), "details")$parts)
}

# For each part that a table or bootstrap has rows of: those as `x`, their `rows`, the part's
# `number` and its `key`, and whether it `has_peers` at other levels. Rows that belong to no part
# have no details.
split_parts <- function(x) {
  table <- table_of(x)
  parts <- attr(table, "details")$parts
  if (is.null(parts) || nrow(table) == 0) {
    return(list(list(x = x, rows = seq_len(NROW(table)), key = list())))
  }
  number <- row_parts(table, parts)
  marks <- unclass(table)[intersect(intersect(part_columns, names(parts$keys)), names(table))]
  group <- distinct_rows(
    unname(c(list(replace(number, is.na(number), 0L)), lapply(marks, unclass)))
  )
  has_peers <- length(unique(marks$level)) > 1
  lapply(unname(split(seq_along(number), group$group)), function(rows) {
    own <- number[rows[1]]
    part <- like_estimates(
      some_rows(as.data.frame(table), rows), if (!is.na(own)) parts$details[[own]]
    )
    if (inherits(x, "sae_bootstrap")) {
      fields <- c(x$parts[[own]], list(
        estimates = part, predictions = x$predictions[rows, , drop = FALSE],
        truths = x$truths[rows, , drop = FALSE]
      ))
      part <- replace(x, names(fields), fields)
      part$parts <- NULL
    }
    list(
      x = part, rows = rows, number = own, key = lapply(take_rows(marks, rows[1]), as.vector),
      has_peers = has_peers
    )
  })
}

# `x` again, from its split_parts(), whose tables may have changed their columns but not their rows.
join_parts <- function(x, parts) {
  if (!is_stacked(x)) {
    return(parts[[1]]$x)
  }
  rows <- positions(unlist(lapply(parts, `[[`, "rows")))
  numbers <- vapply(parts, `[[`, 0L, "number")
  own <- lapply(parts, `[[`, "x")
  if (inherits(x, "sae_bootstrap")) {
    tables <- lapply(parts, function(part) replace(part, "x", list(part$x$estimates)))
    return(stack_bootstraps(own[order(numbers)], join_parts(x$estimates, tables)))
  }
  known <- attr(x, "details")$parts
  if (all(is.na(numbers)) && length(own) == 1) {
    return(own[[1]])
  }
  known$details[numbers[!is.na(numbers)]] <- lapply(own[!is.na(numbers)], attr, "details")
  columns <- bound_columns(lapply(own, as.list), vapply(own, nrow, 0L))
  marks <- setdiff(intersect(names(known$keys), names(x)), names(columns))
  columns[marks] <- take_rows(unclass(x)[marks], unlist(lapply(parts, `[[`, "rows")))
  if (length(marks) > 0) columns <- columns[order(match(names(columns), row_keys(x)))]
  shown <- known$details[numbers[!is.na(numbers)]]
  like_estimates(table_rows(columns, rows), if (length(shown) > 0) stack_details(known, shown))
}

# `change(part)` gives each part's new table.
map_parts <- function(x, change) {
  once(join_parts(x, lapply(split_parts(x), function(part) replace(part, "x", list(change(part))))))
}

bootstrap_part_fields <- c(
  "errors", "mass", "allowance", "unit_domain", "target", "population", "poverty_lines"
)

# `boots` are in the order of the `table`'s parts.
stack_bootstraps <- function(boots, table) {
  rows <- order(row_parts(table, attr(table, "details")$parts), method = "radix")
  stacked <- function(name) matrix_rows(stack_rows(lapply(boots, `[[`, name)), positions(rows))
  boot <- boots[[1]]
  boot[bootstrap_part_fields] <- NULL
  boot[c("estimates", "predictions", "truths", "parts")] <- list(
    table, stacked("predictions"), stacked("truths"),
    lapply(boots, function(own) unclass(own)[intersect(bootstrap_part_fields, names(own))])
  )
  boot
}

# The rows of another table that have a part's variable and line, or NULL.
rows_at_line <- function(other, part) {
  details <- table_details(table_of(part$x))
  if (!is_stacked(other)) {
    line <- if (!is.null(part$key$line)) other[["line"]] %||% table_details(other)$poverty_line
    kept <- which(rep_len(!(is_other_line(details$poverty_line, line) %in% TRUE), nrow(other)))
    return(if (length(line) == 0 || is.null(details$poverty_line)) other else some_of(other, kept))
  }
  some_parts(other, function(key, theirs) {
    is_lined <- isTRUE(!is.na(key$line))
    (is.null(key$variable) || identical(theirs$response, details$response)) &&
      !(is_lined && is.null(c(details$poverty_line, details$line_column))) &&
      !((is_lined || !is.null(part$key$line)) &&
        isTRUE(is_other_line(details$poverty_line, theirs$poverty_line)))
  })
}

# The same for its level too. A table of one level serves the part of that grouping.
rows_beside <- function(other, part) {
  area <- table_details(table_of(part$x))$area
  level <- part$key$level
  if (is_stacked(other) || !is.null(level) && !is.null(table_details(other))) {
    other <- some_parts(other, function(key, theirs) {
      identical(key$level, level) || identical(theirs$area, area)
    })
  } else if (!is.null(level) && !is.null(other[["level"]])) {
    other <- some_of(other, which(other$level == level))
  } else if (isTRUE(part$has_peers)) {
    stop_input("The estimates have several levels, so the other table needs a {.var level} too.")
  }
  if (!is.null(other)) rows_at_line(other, part)
}

# The rows of the parts for which `chosen(key, details)` holds.
some_parts <- function(table, chosen) {
  parts <- Filter(function(own) chosen(own$key, table_details(own$x)), split_parts(table))
  some_of(table, sort(unlist(lapply(parts, `[[`, "rows"))))
}

some_of <- function(table, rows) {
  if (length(rows) > 0) table[rows, , drop = FALSE]
}
