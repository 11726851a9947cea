# Value labels, as haven reads them from Stata, SPSS and SAS. Such a column has two spellings, its
# codes and its labels, and the other table may use either.

# The keys of the `codes` and `labels` of a column of `data`, or NULL.
value_labels <- function(data, name, where) {
  labels <- attr(.subset2(data, name), "labels", exact = TRUE)
  if (length(labels) == 0 || is.null(names(labels)) || !is.atomic(labels)) {
    return(NULL)
  }
  codes <- code_keys(as.vector(labels), name, where)
  labels <- code_keys(names(labels), name, where)
  known <- !is.na(codes) & !is.na(labels)
  list(codes = codes[known], labels = labels[known])
}

# Adds the `labels` of the distinct codes, if each has its own.
with_labels <- function(codes, column, data, where) {
  labels <- if (is.name(column$expression)) value_labels(data, column$label, where)
  own <- if (!is.null(labels)) labels$labels[match(codes$keys, labels$codes)]
  if (!anyNA(own) && anyDuplicated(own) == 0) codes$labels <- own
  codes
}

# match_keys() for areas, by the spellings under which most are found. Files number their labels
# each on its own, so labels win a tie.
match_spellings <- function(areas, survey) {
  label <- survey$area$label
  if (is.null(areas$labels) && is.null(survey$labels)) {
    return(match_keys(areas$keys, survey$keys, label))
  }
  ours <- rep(list(areas$labels, areas$keys), each = 2)
  theirs <- rep(list(survey$labels, survey$keys), 2)
  best <- which.max(mapply(function(a, b) if (length(a) * length(b) > 0) sum(a %in% b) else -1,
                           ours, theirs))
  found <- match_keys(ours[[best]], theirs[[best]], label)
  if (!identical(found, match(areas$keys, survey$keys)) && best < 4) {
    inform("{.var {label}}: matched to the survey by its value labels.")
  }
  found
}

# A covariate whose every value has a label is a factor, unless it is 0 or 1.
labelled_covariate <- function(values, labels, name) {
  codes <- index_codes(values, name, "data")
  own <- labels$labels[match(codes$keys, labels$codes)]
  if (anyNA(own) || anyDuplicated(own) > 0 || all(codes$keys %in% c("0", "1"))) {
    return(values)
  }
  inform(
    "{.var {name}} has a label for every value, so it is a factor.",
    i = "For a number, write {.code as.numeric({name})} in the formula."
  )
  factor(own[codes$index], own[display_order(codes)])
}

# A population's column in the spelling of the survey's, which has the levels `known`, or is a
# number. `ours` and `theirs` are the value labels of the survey and of the population.
in_survey_spelling <- function(values, known, ours, theirs, name) {
  recode <- function(from, to) {
    codes <- index_codes(values, name, "newdata")
    found <- match(codes$keys, from)
    ifelse(is.na(found), codes$keys, to[found])[codes$index]
  }
  if (is.null(known)) {
    is_text <- !is.null(ours) && (is.character(values) || is.factor(values))
    numbers <- if (is_text) suppressWarnings(as.numeric(recode(ours$labels, ours$codes)))
    return(if (is_text && !anyNA(numbers)) numbers else values)
  }
  if (any(theirs$labels %in% known) &&
      sum(theirs$labels %in% known) >= sum(theirs$codes %in% known)) {
    recode(theirs$codes, theirs$labels)
  } else if (any(ours$labels %in% known) && !any(ours$codes %in% known)) {
    recode(ours$codes, ours$labels)
  } else {
    values
  }
}
