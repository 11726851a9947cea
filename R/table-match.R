# Two tables are set against each other only if they estimate the same thing.

# `other` as a plain table, its indicators under the names that they have in `table`. Refuses it if
# one of those means something else there. `where` names it.
aligned_table <- function(table, details, other, where) {
  theirs <- table_details(other)$estimand
  data <- check_table(other, where, trims = FALSE)
  if (is.null(data[["indicator"]]) || is.null(table[["indicator"]])) {
    return(data)
  }
  ours <- indicator_facts(details, unique(c(table_labels(table), details$estimand$label)))
  given <- indicator_facts(list(estimand = theirs), unique(table_labels(data)))
  is_known <- given$label %in% theirs$label
  given$kind[!is_known] <- NA
  meaning <- function(facts) {
    built_in <- !is.na(facts$kind) & !facts$kind %in% c("user_additive", "user_function", "formula")
    ifelse(built_in, do.call(paste, facts[c("kind", "probability", "total", "change")]), NA)
  }
  found <- match(given$label, ours$label)
  by_meaning <- match(meaning(given), meaning(ours), incomparables = NA)
  found <- ifelse(is.na(found) & !by_meaning %in% found, by_meaning, found)
  by_alias <- match(given$label, replace(ours$alias, ours$kind %in% "mean", NA), incomparables = NA)
  found <- ifelse(is.na(found) & !by_alias %in% found, by_alias, found)
  # A mean and its total meet each other in a benchmark.
  has_twin <- given$quantity %in% c("mean", "poverty_rate")
  met <- ifelse(is.na(found) & has_twin, match(given$quantity, ours$quantity), found)
  is_unused <- is.na(found) & !is.na(ours$alias[met]) & any(!is.na(found))
  used <- which(is_known & !is.na(met) & !is_unused)
  if (length(used) > 0) {
    ours$unit <- unit_factors(table, details)[ours$label]
    given$unit <- unit_factors(data, table_details(other))[given$label]
    check_same_indicators(
      details$estimand, theirs, take_rows(ours, met[used]), take_rows(given, used), where
    )
  }
  renamed <- ifelse(is.na(found), given$label, ours$label[found])
  data$indicator <- renamed[match(table_labels(data), given$label)]
  data
}

# `ours` and `given` are the facts of the indicators that meet.
check_same_indicators <- function(estimand, theirs, ours, given, where) {
  same <- same_response(estimand, theirs)
  # An area-level model of a rate may meet the mean of a variable that marks the poor.
  derived <- !is.na(ours$alias) & given$kind %in% "mean" & !ours$kind %in% "mean"
  differs <- ours$kind != given$kind & !(derived & !isTRUE(same)) |
    ours$probability != given$probability | ours$label == given$label & ours$total != given$total
  k <- which(differs)[1]
  if (!is.na(k)) {
    stop_other_estimand(
      "{.arg x} has {describe_kind(ours, k)}, and {.arg {where}} {describe_kind(given, k)}.",
      "Ask for the same {.arg indicators} in both."
    )
  }
  if (any(given$kind %in% poverty_kinds)) check_same_lines(estimand, theirs)
  check_same_scale(ours, given, isTRUE(same), where)
  is_converted <- any(is_other_unit(c(ours$unit, given$unit)))
  if (!all(derived) && !isTRUE(same) && !is_converted &&
      length(c(estimand$response, theirs$response)) == 2) {
    stop_other_estimand(
      "{.arg x} is about {.code {estimand$response}}, and {.arg {where}} about
      {.code {theirs$response}}.", "If those are the same, give them one name and one coding.",
      sure = isFALSE(same)
    )
  }
}

check_same_lines <- function(ours, theirs) {
  lines <- c(ours[["line"]], theirs[["line"]])
  columns <- unique(c(ours[["line_column"]], theirs[["line_column"]]))
  if (length(lines) == 2 && is_other_line(lines[1], lines[2]) ||
      length(columns) > 0 && length(lines) + length(columns) == 2) {
    stop_other_estimand(
      "They have different poverty lines: {c(signif(lines, 7), columns)}.",
      "Give both the same {.arg poverty_line}.", sure = length(columns) < 2
    )
  }
}

is_other_line <- function(a, b) {
  abs(as.double(a) - as.double(b)) > 1e-4 * abs(as.double(a))
}

is_other_unit <- function(factor) {
  (abs(log(abs(factor))) > log(5)) %in% TRUE
}

# What users can change behind a label: the unit of the estimates, and their own functions.
check_same_scale <- function(ours, given, same_response, where) {
  ratio <- replace(ours$unit, is.na(ours$unit), 1) / replace(given$unit, is.na(given$unit), 1)
  if (same_response && any(is_other_unit(ratio))) {
    stop_other_estimand(
      "The estimates of {.arg x} and of {.arg {where}} have been put into different units.",
      "Convert both, or neither."
    )
  }
  recoded <- ours$label[(ours$code != given$code) %in% TRUE]
  if (length(recoded) > 0) {
    stop_other_estimand(
      "Their functions for {.val {recoded}} have different code.", "Use one function for both.",
      sure = FALSE
    )
  }
}

describe_kind <- function(facts, k) {
  kind <- if (facts$total[k] && facts$kind[k] %in% "mean") "total" else facts$kind[k]
  if (identical(kind, facts$label[k])) {
    return(paste("the", kind))
  }
  paste0(facts$label[k], " (", gsub("_", " ", kind), ")")
}

# Unless it is `sure` that they differ, this only warns.
stop_other_estimand <- function(problem, remedy, sure = TRUE, envir = parent.frame()) {
  if (sure) {
    stop_input(
      "The two tables do not estimate the same thing.", x = problem, i = remedy, .envir = envir
    )
  }
  warn("estimand", "The two tables may not estimate the same thing.", x = problem, i = remedy,
       .envir = envir)
}

same_survey <- function(ours, theirs) {
  isTRUE(ours$survey[1] == theirs$survey[1])
}

# TRUE, FALSE, or NA for other names in other surveys.
same_response <- function(ours, theirs) {
  plain <- function(label) gsub("^(I|as.numeric|as.integer)[(](.*)[)]$", "\\2", label %||% NA)
  if (isTRUE(plain(ours$response) == plain(theirs$response))) {
    # The shares of a factor's two levels go by one name.
    sums <- c(ours$survey[2], theirs$survey[2])
    return(!(same_survey(ours, theirs) && sum(sums) == ours$survey[1] && sums[1] != sums[2]))
  }
  if (same_survey(ours, theirs)) isTRUE(all.equal(ours$survey[2], theirs$survey[2], 1e-10)) else NA
}

# For rows or groups that meet: `own` has our `n`, `N` and counted `mass`, and `other` is their rows
# of the other table. `grouping` names our areas.
check_same_units <- function(details, theirs, own, other, where, grouping = details[["area"]]) {
  ours <- details$estimand
  subset <- setdiff(theirs[["rows"]]$lines, c(details[["rows"]]$lines, details$model$lines))
  if (length(subset) > 0 && !is.null(ours) && !isTRUE(all(own$n == other[["n"]]))) {
    stop_other_estimand(
      "Only {.arg {where}} is about the units with {.code {sub('Subset: ', '', subset)}}.",
      "Make both for the same units.", sure = FALSE
    )
  }
  if (is.null(theirs$estimand) || anyNA(c(ours$kind, theirs$estimand$kind)) ||
      identical(ours$kind, "rate")) {
    return(invisible())
  }
  if (same_survey(ours, theirs$estimand) && !identical(grouping %||% theirs$area, theirs$area) &&
      isTRUE(mean(own$n != other[["n"]], na.rm = TRUE) > 0.5)) {
    stop_other_estimand(
      "Their areas, {.var {grouping}} and {.var {theirs$area}}, share codes but not samples.",
      "Make both for the same areas."
    )
  }
  same <- counts_alike(ours, theirs$estimand, own, other)
  if (!isTRUE(same)) {
    stop_other_estimand(
      "{.arg x} {whom(ours$counted %||% if (is.null(ours)) 'N_weighted')}, and {.arg {where}}
       {whom(theirs$estimand$counted, theirs$estimand$weights)}.",
      "Give both the same {.fn census} as {.arg newdata}, or multiply the survey's {.arg weights}
       by what is counted.",
      sure = isFALSE(same)
    )
  }
}

whom <- function(counted, weights = NULL) {
  if (is.null(counted) && !is.null(weights)) {
    return(paste("is weighted by", weights, "alone"))
  }
  paste("counts", counted %||% "rows")
}

# TRUE, FALSE, or NA if that cannot be told.
counts_alike <- function(ours, theirs, own, other) {
  expands <- !is.null(theirs$weights) && is.null(theirs$counted) && !is.null(other[["N_hat"]])
  if (named_alike(ours, theirs, expands)) {
    return(TRUE)
  }
  mass <- if (expands) other[["N_hat"]] else other[["N_weighted"]] %||% other[["N"]] %||% NA
  known <- which(mass > 0 & !is.na(own$mass))
  ratio <- sum(mass[known]) / c(sum(own$mass[known]), sum(own$N[known]))
  is_weighted <- !is.null(ours$counted) || isTRUE(any(own$mass != own$N))
  if (expands) {
    sums_alike(ratio, is_weighted, ours, theirs)
  } else if (!is_weighted && is.null(theirs$counted) || isTRUE(abs(ratio[1] - 1) < 0.02)) {
    TRUE
  } else if (length(known) > 0 || same_survey(ours, theirs) && is.null(theirs$weights)) {
    FALSE
  } else {
    NA
  }
}

named_alike <- function(ours, theirs, expands) {
  if (is.null(ours$counted)) {
    return(!is.null(theirs$weights) && identical(ours$weights, theirs$weights) &&
             is.null(theirs$counted))
  }
  identical(ours$counted, theirs$counted) || expands && has_factors(theirs$weights, ours$counted)
}

# Survey weights do not say whom they count, but their sum does. `ratio` is that sum over all whom
# we count, and over our units.
sums_alike <- function(ratio, is_weighted, ours, theirs) {
  distance <- abs(log(ratio))
  if (is_weighted) {
    return(if (isTRUE(min(distance) < log(2))) distance[1] <= distance[2] else NA)
  }
  if (length(theirs$without) == 0) {
    return(TRUE)
  }
  if (is.na(ratio[1])) {
    return(if (same_survey(ours, theirs) && has_factors(theirs$weights, ours$weights)) NA else TRUE)
  }
  distance[1] < log(1.25) || all(abs(log(ratio[1] * theirs$without)) > log(1.25))
}

# The rows of `other` that stand beside those of the table, or NA. It must have the columns in
# `needs`.
matched_rows <- function(table, details, other, where, needs = c("area", "estimate", "mse")) {
  check_estimates(other, where, needs)
  data <- check_estimates(aligned_table(table, details, other, where), where, needs)
  keys <- intersect(key_columns, names(table))
  lacking <- setdiff(keys, names(data))
  lacking <- lacking[lengths(lapply(unclass(table)[lacking], unique)) > 1]
  if (length(lacking) > 0) stop_input("{.arg {where}} needs a row for each {.var {lacking}}.")
  found <- match_table_rows(table, data, intersect(keys, names(data)), where)
  if (all(is.na(found))) {
    stop_input(
      "{.arg {where}} and the estimates have no row in common.",
      x = if (!any(table_labels(table) %in% table_labels(data))) {
        "It has {.val {unique(table_labels(data))}}, and they have
         {.val {unique(table_labels(table))}}."
      },
      i = "Make both for the same areas and indicators."
    )
  }
  rows <- table_rows(data, found)
  own <- list(n = table[["n"]], N = table[["N"]], mass = row_masses(table)$now)
  check_same_units(details, table_details(other), own, rows, where)
  rows
}
