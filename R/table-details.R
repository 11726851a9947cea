# What a table knows of its rows, whichever release made it.

# A table's details. One that was saved without an estimand gets as much of it as can be told.
table_details <- function(table) {
  details <- attr(table, "details")
  if (!is.null(details$parts)) {
    return(merged_details(details, unique(row_parts(table, details$parts))))
  }
  old <- details[["indicators"]]
  if (is.null(old) || !is.null(details$estimand)) {
    return(details)
  }
  estimand <- named_estimand(old$label)
  estimand[c("additive", "total")] <- old[c("additive", "total")]
  estimand$quantity[!estimand$change] <- old$quantity[!estimand$change]
  mass <- details$origin$mass
  is_mean <- estimand$quantity == "mean"
  for (end in c("lower", "upper")) {
    bound <- rep_len(
      details$ranges[[end]], length(old$label)
    ) / ifelse(old$total, mass[1] %||% NA, 1)
    estimand[[end]][is_mean & !is.na(bound)] <- bound[is_mean & !is.na(bound)]
  }
  area_level <- !is.null(details$origin$direct$transform)
  if (area_level) estimand$kind[] <- NA
  original <- original_rows(table, details)
  domain <- (original - 1L) %/% length(old$label) + 1L
  if (!area_level && any(abs(mass[domain] / table[["N"]] - 1) > 1e-9, na.rm = TRUE)) {
    estimand$counted <- "weights"
    details$origin$counting <- list(label = "weights", lacking = character())
  }
  details$estimand <- c(estimand, list(line = details$poverty_line))
  details
}

# Those of a stack whose rows are of the given parts. The parts of one variable that have
# at most one line between them make one estimand, though without an origin.
merged_details <- function(details, numbers) {
  own <- details$parts$details[numbers]
  if (length(own) == 1) {
    return(own[[1]])
  }
  alike <- function(name) length(unique(unlist(lapply(own, `[[`, name)))) <= 1
  if (length(own) > 0 && !anyNA(numbers) && all(vapply(c("response", "poverty_line"), alike, NA))) {
    estimands <- lapply(own, `[[`, "estimand")
    details$estimand <- Reduce(utils::modifyList, lapply(estimands, Filter, f = length))
    details$estimand[label_fields] <- do.call(Map, c(list(c), lapply(estimands, `[`, label_fields)))
    details$area <- if (alike("area")) own[[1]]$area
  }
  details
}

# indicator_facts() of a table's rows. Estimates that a user has put into another unit have no
# range.
table_facts <- function(table, details) {
  facts <- with_poor_known(indicator_facts(details, table_labels(table)), details, table$estimate)
  unknown <- is_rescaled(table, details)
  if (!all(facts$label %in% details$estimand$label)) {
    outside <- !facts$total & !facts$change & table$estimate > 1.5 * facts$upper
    unknown <- unknown | facts$label %in% setdiff(facts$label[outside], details$estimand$label)
  }
  facts$lower[unknown] <- -Inf
  facts$upper[unknown] <- Inf
  facts$proportion[unknown] <- FALSE
  facts
}

table_ranges <- function(table, details) {
  estimand <- details$estimand
  if (!is.null(estimand) && all(is.infinite(c(estimand$lower, estimand$upper)))) {
    return(list(lower = -Inf, upper = Inf))
  }
  row_ranges(table_facts(table, details), row_masses(table))
}
