# The input gate for random effects: lme4's terms in a formula, and series in time.
#
# A term has the `label` that the user wrote, its `structure`, the `terms` of what varies, whether
# their covariance is `diagonal`, the column of its `group` unless that is the area, and for a
# series the column of its `time`.

# The `fixed` part of a formula, and its `random` terms as code.
split_formula <- function(formula) {
  if (!inherits(formula, "formula") || length(formula) != 3 ||
      !any(c("|", "||", "ar1", "rw1") %in% all.names(formula))) {
    return(list(fixed = formula))
  }
  random <- list()
  without <- function(code) {
    if (is_call_to(code, "(") && is_random_term(code[[2]], formula)) code <- code[[2]]
    if (is_random_term(code, formula)) {
      random <<- c(random, code)
      return(NULL)
    }
    if (!is_call_to(code, c("+", "-")) || length(code) == 2) {
      return(code)
    }
    right <- if (is_call_to(code, "+")) without(code[[3]]) else code[[3]]
    left <- without(code[[2]])
    if (is.null(right)) left else as.call(c(code[[1]], left %||% 1, right))
  }
  formula[[3]] <- without(formula[[3]]) %||% 1
  list(fixed = formula, random = rev(random))
}

is_call_to <- function(code, names) {
  is.call(code) && is.name(code[[1]]) && as.character(code[[1]]) %in% names
}

# A user's own function named ar1 stays a covariate.
is_random_term <- function(code, formula) {
  is_call_to(code, c("|", "||")) || is_call_to(code, c("ar1", "rw1")) && length(code) == 2 &&
    !exists(as.character(code[[1]]), environment(formula) %||% globalenv(), mode = "function")
}

with_random_code <- function(formula, random) {
  for (code in random) {
    if (is_call_to(code, c("|", "||"))) code <- call("(", code)
    formula[[3]] <- call("+", formula[[3]], code)
  }
  formula
}

# The terms that some code stands for: a / b is a, and a:b. That is the area if b is, and lies in a.
read_term <- function(code, data, env, area) {
  is_series <- !is_call_to(code, c("|", "||"))
  bar <- if (is_series) code[[2]] else code
  if (!is_call_to(bar, c("|", "||"))) bar <- call("|", bar, 1)
  what <- stats::as.formula(call("~", if (is_series) 1 else bar[[2]]), env)
  term <- list(
    label = deparse1(code), structure = if (is_series) as.character(code[[1]]) else "independent",
    terms = check_random(what, data), diagonal = is_call_to(bar, "||"),
    time = if (is_series) bind_column(bar[[2]], data, env, "data", "formula")
  )
  if (is_series && length(crossed_variables(bar[[2]])) != 1) {
    stop_input(
      "{.code {term$label}} must name one column of times.",
      i = "Write {.code {code[[1]]}(year)}, or {.code {code[[1]]}(year | region)}."
    )
  }
  if (!has_effects(term)) stop_input("{.code ({term$label})} has nothing that varies.")
  lapply(nested_groupings(bar[[3]], term$label), function(parts) {
    label <- paste(vapply(parts, deparse1, ""), collapse = ":")
    columns <- lapply(parts, bind_column, data, env, "data", "formula")
    group <- if (length(parts) > 1) crossed_column(columns, label, "formula") else columns[[1]]
    count <- function(column) length(stats::na.omit(unique(read_column(column, data, "data"))))
    is_area <- any(vapply(parts, identical, NA, area$expression)) &&
      (length(parts) == 1 || count(group) == count(area))
    c(term, list(group = if (!is_area) group))
  })
}

# A list of groupings, each a list of what it crosses.
nested_groupings <- function(code, label) {
  if (is_call_to(code, "(")) {
    return(nested_groupings(code[[2]], label))
  }
  if (is_call_to(code, c("+", "*", "-", "|"))) {
    stop_input(
      "The groups of {.code ({label})} are unclear.",
      i = "Write a term for each grouping, {.code a:b} for their combinations, or {.code a/b}."
    )
  }
  if (!is_call_to(code, c("/", ":"))) {
    return(list(list(code)))
  }
  left <- nested_groupings(code[[2]], label)
  inner <- lapply(nested_groupings(code[[3]], label), function(own) c(left[[length(left)]], own))
  c(if (is_call_to(code, "/")) left, inner)
}

check_random <- function(random, data) {
  if (!inherits(force_column(random, "random"), "formula") || length(random) != 2 ||
      any(c("|", "||", ".") %in% all.names(random))) {
    stop_input(
      "{.arg random} must be a one-sided formula of the terms that vary by area.",
      i = "Write, say, {.code random = ~1 + x}, and name the areas in {.arg area}."
    )
  }
  random[[3]] <- random[[2]]
  random[[2]] <- 0
  stats::delete.response(check_formula(random, data, FALSE))
}

has_intercept <- function(term) attr(term$terms, "intercept") == 1
has_slopes <- function(term) length(attr(term$terms, "term.labels")) > 0
has_effects <- function(term) has_intercept(term) || has_slopes(term)
is_of_area <- function(term) is.null(term$group) && is.null(term$time)

# The `fixed` formula, the random terms' `code`, and all `terms`, the area's first. A term of the
# formula that gives the area an intercept takes the place of `random`.
read_effects <- function(formula, data, area, random = ~1, diagonal = FALSE) {
  parts <- split_formula(formula)
  terms <- unlist(lapply(parts$random, read_term, data, environment(formula), area), FALSE)
  own <- list(
    label = area$label %||% "area", structure = "independent", terms = check_random(random, data),
    diagonal = diagonal
  )
  if (any(vapply(terms, function(term) is_of_area(term) && has_intercept(term), NA))) {
    if (has_slopes(own)) {
      stop_input("Give the effects of {.var {area$label}} in {.arg random} or in the formula.")
    }
  } else if (has_effects(own)) {
    terms <- c(list(own), terms)
  }
  first <- vapply(
    terms, function(term) is_of_area(term) + is_of_area(term) * has_intercept(term), 0
  )
  list(fixed = parts$fixed, code = parts$random, terms = terms[order(-first)])
}

# Whether the terms are only the area's.
is_one_level <- function(effects) {
  length(effects$terms) == 0 || length(effects$terms) == 1 && is_of_area(effects$terms[[1]])
}

# The columns that the terms read.
effect_columns <- function(terms, parts = c("terms", "group", "time")) {
  unique(unlist(lapply(terms, function(term) {
    list(terms = all.vars(term$terms), group = term$group$columns, time = term$time$columns)[parts]
  })))
}

# terms() takes the brackets off a random term.
bracketed <- function(labels) {
  is_bar <- vapply(labels, function(label) is_call_to(str2lang(label), c("|", "||")), NA)
  replace(labels, is_bar, paste0("(", labels[is_bar], ")"))
}
