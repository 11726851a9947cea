# What a table estimates. It is described here once, kept in the table's details, and read by all
# that compares or adjusts. For each indicator, an estimand has
#   label, kind, probability   as the target's indicators have them; `kind` is NA if it is unknown;
#   additive, total            whether it is a weighted sum, and whether that stays undivided;
#   quantity                   the name that a mean and its total share;
#   change                     whether it is the difference between two times;
#   lower, upper               the range of its mean at one time, infinite unless it is known;
#   proportion                 whether it is a mean of zeros and ones;
#   code                       of a user's function, as text, else NA;
#   alias                      for an area-level model, the plain name of its response, else NA;
# and for all of them
#   response, line             the variable, if it is known, and the poverty line;
#   line_column                in its place, the label of a column of lines;
#   counted, weights           the labels of the population's weights and of the survey's;
#   without                    for survey weights that are a product, their sum's share without
#                              each factor;
#   survey                     its units and their summed response, by which it is known again;
#   as_given                   TRUE for totals that the model took as its response;
#   unsized                    TRUE if `n` counts direct estimates, and not units.
# How many are counted, at each time, stands in the table's columns: see size_columns().

label_fields <- c(
  "label", "kind", "probability", "additive", "total", "quantity", "change", "lower", "upper",
  "proportion", "code", "alias"
)

new_estimand <- function(fit, target) {
  if (!model_traits(fit)$units) {
    return(area_level_estimand(fit, target))
  }
  survey <- fit$survey
  binary <- isTRUE(survey$binary) || is_share_family(fit$family$family)
  range <- if (binary) c(0, 1) else model_traits(fit)$range %||% response_range(fit$transform)
  labels <- if (is.null(target$rows)) {
    describe_indicators(target, range, binary)
  } else {
    describe_categories(target$rows, isTRUE(target$periods$change))
  }
  count <- unit_counts(survey, seq_along(survey$y))
  c(labels, list(
    response = survey$response$label, line = if (is.null(target$own_lines)) target[["line"]],
    line_column = target$own_lines$label, counted = target$counting$label,
    weights = survey$label_of_weights, without = survey$without_factors,
    survey = c(sum(count), sum(count * survey$y))
  ))
}

describe_indicators <- function(target, range, binary = FALSE) {
  own <- target$indicators
  each <- function(value) rep(value, length(own$label))
  change <- isTRUE(target$periods$change)
  if (isTRUE(target$risks)) own$kind[] <- "rate"
  is_mean <- own$kind == "mean"
  is_rate <- own$kind == "poverty_rate"
  of_poor <- c(own$label[is_rate & !own$total], "poverty_rate")[1]
  quantity <- replace(own$label, is_rate & own$total, of_poor)
  is_share <- is_rate | is_mean & binary | vapply(own$fn, is_condition, NA)
  c(
    own[c("label", "kind", "probability", "additive", "total")],
    list(
      quantity = replace(quantity, is_mean, if (change) "mean_change" else "mean"),
      change = each(change)
    ),
    indicator_ranges(own$kind, range, is_share & own$additive),
    list(
      proportion = is_share & own$additive & !change, alias = each(NA_character_),
      code = vapply(own$fn, function(fn) if (is.null(fn)) NA_character_ else deparse1(body(fn)), "")
    )
  )
}

describe_categories <- function(rows, change = FALSE) {
  rows <- c(take_rows(rows[names(rows) != "columns"], !duplicated(rows$label)), rows["columns"])
  additive <- !is.na(rows$category)
  ranges <- vapply(rows$formula, formula_range, numeric(2), rows$columns)
  each <- function(value) rep(value, length(additive))
  list(
    label = rows$label, kind = ifelse(additive, "mean", "formula"), probability = each(0),
    additive = additive, total = rows$total,
    quantity = replace(rows$label, additive, if (change) "mean_change" else "mean"),
    change = each(change), lower = ranges[1, ], upper = ranges[2, ],
    proportion = additive & !change,
    code = each(NA_character_), alias = each(NA_character_)
  )
}

# What can be told from the labels alone.
named_estimand <- function(labels) {
  plain <- sub("_change$", "", labels)
  # Users often give these two names to indicators of their own.
  known <- setdiff(indicator_names, c("poor", "rate"))
  kind <- c(total = "mean", median = "quantile", stats::setNames(nm = known))[plain]
  kind <- replace(unname(kind), grepl("^q[0-9][0-9.]*$", plain), "quantile")
  unknown <- rep(NA_character_, length(labels))
  percent <- suppressWarnings(as.numeric(sub("^median$", "50", sub("^q", "", plain))))
  c(
    list(
      label = labels, kind = kind, probability = ifelse(kind %in% "quantile", percent / 100, 0),
      additive = kind %in% c("mean", poverty_kinds), total = plain %in% "total",
      quantity = sub("^total(_change)?$", "mean\\1", labels), change = (plain != labels) %in% TRUE
    ),
    indicator_ranges(kind, c(-Inf, Inf), kind %in% "poverty_rate"),
    list(proportion = labels %in% "poverty_rate", code = unknown, alias = unknown)
  )
}

# The estimand's fields for each of the labels. Those that it does not know are judged by their
# names.
indicator_facts <- function(details, labels) {
  labels <- as.character(labels)
  distinct <- unique(labels)
  known <- match(distinct, details$estimand$label)
  facts <- if (anyNA(known)) named_estimand(distinct) else list()
  for (name in if (!all(is.na(known))) label_fields) {
    facts[[name]][which(!is.na(known))] <- details$estimand[[name]][known[!is.na(known)]]
  }
  take_rows(facts, match(labels, distinct))
}

# Without details, "poor" is the package's number of poor, unless its values are those of a share.
with_poor_known <- function(facts, details, estimate) {
  own <- facts$label %in% "poor" & !"poor" %in% details$estimand$label
  if (any(own) && any(estimate[own] > 1.5, na.rm = TRUE)) {
    known <- named_estimand("poverty_rate")
    known[c("label", "total")] <- list("poor", TRUE)
    for (name in label_fields) facts[[name]][own] <- known[[name]]
  }
  facts
}

table_labels <- function(table) {
  as.character(table[["indicator"]] %||% rep("mean", length(table[["estimate"]])))
}

# The columns that say how many a domain counts, where `N` alone does not. `before` has the sizes at
# the start of a change.
size_columns <- function(size, mass, before, target) {
  if (anyNA(size)) {
    return(if (isTRUE(target$risks)) list(N_weighted = mass))
  }
  counted <- !is.null(target$counting) || isTRUE(target$risks)
  Filter(length, list(
    N_weighted = if (counted) mass, N_from = before$size, N_weighted_from = if (counted) before$mass
  ))
}

size_names <- c("N_weighted", "N_from", "N_weighted_from")

# How many each row counts, `now` and `before` a change, or NA; and `roughly`, which falls back on
# the survey's `estimated` count.
row_masses <- function(table, known = NULL, estimated = table[["N_hat"]]) {
  first_known <- function(...) {
    mass <- rep(NA_real_, length(table[["estimate"]]))
    for (other in Filter(length, list(...))) {
      if (anyNA(mass)) mass <- ifelse(is.na(mass), other, mass)
    }
    mass
  }
  column <- function(name) if (!is.null(table[[name]])) check_numeric(table[[name]], name, "x")
  now <- first_known(column("N_weighted"), known, column("N"))
  list(
    now = now, before = first_known(column("N_weighted_from"), column("N_from")),
    roughly = first_known(now, if (!is.null(estimated)) check_numeric(estimated, "N_hat", "x"))
  )
}
