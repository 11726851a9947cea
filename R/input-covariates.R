# The input gate for covariates: their types in the survey, and the same types in a population.

# The survey's `covariates` of the given names, and the value `labels` of those that have any.
# `terms` shows how each is used.
read_covariates <- function(data, names, terms) {
  covariates <- take_columns(data, names, "data")
  labels <- list()
  for (name in names) {
    values <- covariates[[name]]
    if (is.character(values) || is.factor(values)) {
      values <- clean_covariate(values, name, "data")
      check_not_numbers(values, name, used_by(name, terms))
    }
    if (!is.null(attributes(.subset2(data, name)))) {
      labels[[name]] <- value_labels(data, name, "data")
    }
    if (!is.null(labels[[name]]) && is.numeric(values) && identical(used_by(name, terms), "")) {
      values <- labelled_covariate(values, labels[[name]], name)
    }
    covariates[[name]] <- values
  }
  list(covariates = covariates, labels = labels)
}

# The functions that a variable is an argument of, and "" if it also stands alone.
used_by <- function(name, terms) {
  walk <- function(code, parent) {
    if (!is.call(code)) {
      return(if (identical(code, as.name(name))) parent)
    }
    unlist(lapply(as.list(code)[-1], walk, utils::tail(as.character(code[[1]]), 1)))
  }
  unique(unlist(lapply(as.list(attr(terms, "variables"))[-1], walk, "")))
}

# Text and factor levels become keys, as area codes do.
clean_covariate <- function(values, label, where) {
  if (is.factor(values)) {
    keys <- code_keys(levels(values), label, where)
    if (!identical(keys, levels(values))) levels(values) <- keys
  } else if (is.character(values)) {
    codes <- index_codes(values, label, where)
    values <- codes$keys[codes$index]
  }
  values
}

number_pattern <- paste0(
  "^[-+\u2212(]?[$\u20ac\u00a3]? ?(?:[0-9][0-9.,' \u00a0\u202f\u2019]*|[.,][0-9]+)",
  "(?:[eE][-+]?[0-9]+)?[ \u00a0]?[-%$\u20ac\u00a3)]?$"
)
missing_words <- c(
  "na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "nil", "missing", ".", "..", "...", "-", "--",
  "\u2013", "\u2014", "?", ":", "#value!", "#div/0!", "#null!", "#ref!"
)

# Numbers that were read as text would silently become a factor, or be compared as text.
check_not_numbers <- function(values, name, uses) {
  numeric_uses <- c("", "I", "(", "<", ">", "<=", ">=", "+", "-", "*", "/", "^", "log", "scale")
  if (!any(uses %in% c(numeric_uses, "poly", "sqrt", "cut", "ns", "bs"))) {
    return(invisible())
  }
  distinct <- if (is.factor(values)) levels(values) else unique(values[!is.na(values)])
  is_number <- grepl(number_pattern, distinct, perl = TRUE)
  is_missing <- tolower(distinct) %in% missing_words
  if (!any(is_number) || sum(is_number | is_missing) < 0.8 * length(distinct)) {
    return(invisible())
  }
  unreadable <- is.na(suppressWarnings(as.numeric(distinct)))
  are_codes <- all(grepl("^[0-9]+$", distinct) | !(is_number | is_missing)) &&
    !any(is_missing) && identical(uses, "") &&
    (length(distinct) <= 20 || any(grepl("^0[0-9]", distinct)))
  if (is.factor(values) && (!any(unreadable) || are_codes)) {
    return(invisible())
  }
  if (are_codes) {
    return(inform("{.var {name}} holds numbers as text, so it is a factor."))
  }
  if (any(unreadable)) distinct <- distinct[unreadable]
  stop_input(
    "{.var {name}} in {.arg data} holds numbers that were read as text.",
    x = "It has {list_some(distinct)}, in {list_rows(which(values %in% distinct))}.",
    i = "Read the file again with its decimal mark and missing codes. If they are categories, write
         {.code factor({name})} in the formula."
  )
}

# The levels that each factor or text has in the survey.
known_levels <- function(covariates) {
  lapply(Filter(function(v) is.factor(v) || is.character(v), covariates), function(values) {
    as.character(unique(values))
  })
}

# The population's columns of the given names, spelt as the survey's.
take_covariates <- function(design, data, names) {
  covariates <- take_columns(data, names, "newdata")
  for (name in names) {
    theirs <- value_labels(data, name, "newdata")
    if (!is.null(theirs) || !is.null(design$labels[[name]])) {
      covariates[[name]] <- in_survey_spelling(
        covariates[[name]], design$known[[name]], design$labels[[name]], theirs, name
      )
    }
  }
  covariates
}

# Gives another table's covariates the types that they have in the survey.
conform_covariates <- function(design, columns, where) {
  for (name in names(columns)) {
    if (name %in% design$numbered) columns[[name]] <- as_numbered(columns[[name]])
    columns[[name]] <- conform_covariate(
      columns[[name]], design$anchors[[name]], name, where, design$known[[name]]
    )
  }
  columns
}

# Codes of groups, which are numbers in the survey.
as_numbered <- function(values) {
  numbers <- if (is.factor(values) || is.character(values)) {
    suppressWarnings(as.numeric(as.character(values)))
  }
  if (identical(is.na(numbers), is.na(values))) numbers else values
}

conform_covariate <- function(values, like, label, where, known = NULL) {
  if (is.factor(like) || is.character(like)) {
    return(conform_levels(index_codes(values, label, where), like, label, known))
  }
  if (is.object(like)) {
    if (!identical(class(values), class(like))) {
      stop_input(
        "{.var {label}} in {.arg {where}} must be of class {class(like)[1]}, as in the survey."
      )
    }
    return(values)
  }
  conform_numbers(values, like, label, where)
}

conform_numbers <- function(values, like, label, where) {
  if (is.logical(like) && !is.numeric(values) && !anyNA(as.logical(values))) {
    return(as.logical(values))
  }
  if (!is.double(values) || is.object(values)) values <- check_numeric(values, label, where)
  if (is.logical(like)) {
    remedy <- "It is TRUE or FALSE in the survey."
    refuse_rows(!values %in% c(0, 1, NA), "is neither 0 nor 1", label, where, remedy)
    return(values == 1)
  }
  # factor(100000L) and factor(1e5) have different levels.
  if (is.integer(like) && length(like) > 0 &&
      isTRUE(all(values == round(values) & abs(values) < 2^31))) {
    return(as.integer(values))
  }
  values
}

# These rows may be only a chunk, so whether a loose match is one-to-one is left to the review.
conform_levels <- function(codes, like, label, known) {
  keys <- codes$keys
  if (!is.null(known)) {
    report_sighting(list(covariate = label, keys = keys, known = known))
    folded <- fold_keys(known)
    loose <- match(fold_keys(keys), replace(folded, folded %in% folded[duplicated(folded)], NA))
    keys <- ifelse(keys %in% known | is.na(loose), keys, known[loose])
  }
  if (is.character(like)) {
    return(keys[codes$index])
  }
  levels <- union(levels(like), keys)
  structure(match(keys, levels)[codes$index], levels = levels, class = class(like))
}
