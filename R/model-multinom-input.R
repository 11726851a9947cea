# The input gate for categories, and for one formula for each.

# `joint` has the whole response and every covariate. `own` are the categories' right-hand sides,
# with names where the user gave them; it is NULL for a single formula.
read_formulas <- function(formula, reference) {
  if (!is.list(formula)) {
    return(list(joint = formula))
  }
  if (length(formula) == 0 || !all(vapply(formula, inherits, NA, "formula")) ||
      length(formula[[1]]) != 3) {
    stop_input("{.arg formula} must be a formula, or a list of them with a response in the first.")
  }
  responses <- unique(lapply(Filter(function(one) length(one) == 3, formula), `[[`, 2))
  own <- lapply(formula, function(one) one[[length(one)]])
  response <- responses[[1]]
  by_column <- length(responses) > 1
  if (by_column) {
    if (length(responses) < length(formula)) {
      stop_input("The formulas must have either one response, or each its own column of counts.")
    }
    names(own) <- vapply(responses, deparse1, "", backtick = FALSE)
    response <- as.call(
      c(
        quote(cbind), responses,
        if (is_string(reference)) lapply(setdiff(reference, names(own)), as.name)
      )
    )
  }
  variables <- Reduce(function(a, b) call("+", a, b), lapply(own, function(side) call("(", side)))
  list(
    joint = stats::as.formula(call("~", response, variables), environment(formula[[1]])), own = own
  )
}

# The terms of each logit. Equal ones are identical objects, so that they are evaluated once.
category_terms <- function(formulas, logits, reference, data, joint) {
  own <- formulas$own
  if (is.null(own)) {
    return(stats::setNames(rep(list(joint), length(logits)), logits))
  }
  if (reference %in% names(own) && length(all.vars(own[[reference]])) > 0) {
    stop_input(
      "The reference, {.val {reference}}, cannot have covariates.",
      i = "Give it {.code ~ 1}, or name another category as {.arg reference}."
    )
  }
  given <- names(own) %||% character(length(own))
  own <- own[given != reference]
  given <- given[given != reference]
  if (length(own) != length(logits) || !all(given %in% c("", logits)) ||
      anyDuplicated(given[nzchar(given)]) > 0) {
    stop_input(
      "{.arg formula} needs one formula for each category but the reference.",
      i = "Those are {list_some(logits, most = Inf)}."
    )
  }
  names(own) <- replace(given, !nzchar(given), setdiff(logits, given))
  lapply(own[logits], function(side) {
    formula <- formulas$joint
    formula[[3]] <- side
    stats::delete.response(check_formula(formula, data, offsets = FALSE))
  })
}

# Each row's `shares` of the categories, and their `count` if a row can have several units. `y` only
# marks missing rows and helps to sort.
read_categories <- function(response, data) {
  counts <- read_count_columns(response, data)
  count <- if (!is.null(counts)) rowSums(counts)
  if (is.null(counts)) {
    values <- read_column(response, data, "data")
    codes <- with_labels(index_codes(values, response$label, "data"), response, data, "data")
    shown <- display_order(codes)
    check_category_count(length(shown), response$label)
    counts <- outer(codes$index, shown, "==") + 0
    colnames(counts) <- (codes$labels %||% codes$keys)[shown]
  }
  check_category_count(ncol(counts), response$label)
  if (anyDuplicated(colnames(counts)) > 0) stop_input("The response has a category twice.")
  shares <- counts / pmax(count %||% 1, 1)
  ranks <- positions(text_order(colnames(counts)))
  list(y = drop(shares %*% ranks), count = count, shares = shares)
}

check_category_count <- function(count, label) {
  if (count < 2) stop_input("{.var {label}} must have at least 2 categories.")
  if (count > limits$categories) {
    stop_limit(
      "{.var {label}} has {count} categories; the limit is {limits$categories}.",
      i = "For counts, write {.code cbind(first, second, ...)}."
    )
  }
}

observed_categories <- function(input, rows) {
  totals <- colSums(input$shares[rows, , drop = FALSE])
  if (any(totals == 0)) {
    stop_input(
      "No unit of {.arg data} is in {list_some(names(totals)[totals == 0])}.",
      i = "Leave that category out, or merge it with another."
    )
  }
  names(totals)
}

check_areas_vary <- function(survey) {
  if (all(area_averages(survey, survey$shares) %in% 0:1)) {
    stop_fit(
      "No area has units in more than one category, so the variances have no finite estimate.",
      i = "Use larger areas."
    )
  }
  for (j in seq_along(survey$design$parts)) {
    own <- replace(survey, "q", list(survey$q[, block_columns(survey, j), drop = FALSE]))
    if (area_level_columns(own) >= length(survey$keys)) stop_areas_told_apart(survey)
  }
}
