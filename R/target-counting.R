# Who is counted. With `census(weights = ~members)` the figures are over people, so whatever is
# taken from the survey, a direct figure or a poverty line, must weigh its rows by `members` too.
#
# A counting has the `label` of those weights. For a survey of units it also has each row's `count`,
# or else the columns that are `lacking`; and the rows' whole `weight`, survey weights included.

# NULL for a population without weights.
new_counting <- function(fit, newdata) {
  column <- newdata[["weights"]]
  if (is.null(column) || !model_traits(fit)$units) {
    return(if (!is.null(column)) list(label = column$label))
  }
  count <- tryCatch(saekit_error_input = function(error) NULL, {
    data <- in_survey(fit, newdata, column, if (!is.null(newdata$stream)) fit$data)
    if (!is.null(data)) read_amounts(column, data, "data", fit$survey$rows)
  })
  counting <- list(
    label = column$label, count = count, lacking = if (is.null(count)) column$columns
  )
  with_survey_weights(counting, fit$survey, fit$survey$weight, fit$survey$label_of_weights)
}

# Survey weights may count the people already. Their expression can say so, or else they show it by
# growing in step with the count, which is then `assumed`.
with_survey_weights <- function(counting, survey, weight, label) {
  if (is.null(counting) || has_factors(label, counting$label)) {
    return(list(label = counting$label, weight = weight))
  }
  assumed <- !is.null(weight) && !is.null(counting$count) &&
    grows_in_step(weight, counting$count, survey)
  counting$weight <- if (assumed) weight else if (!is.null(counting$count)) {
    (weight %||% 1) * counting$count
  }
  counting$assumed <- if (assumed) TRUE
  counting
}

# Whether one expression, as text, is the other times something.
has_factors <- function(label, part) {
  wanted <- factors_of(part)
  !is.null(label) && length(wanted) > 0 && all(wanted %in% factors_of(label))
}

factors_of <- function(label) {
  split <- function(code) {
    operator <- if (is.call(code)) deparse1(code[[1]]) else ""
    switch(operator,
      `*` = , `(` = , I = unlist(lapply(as.list(code)[-1], split)), `/` = split(code[[2]]),
      if (!is.numeric(code)) deparse1(code, backtick = FALSE)
    )
  }
  if (!is.null(label)) split(tryCatch(str2lang(label), error = function(error) as.name(label)))
}

# For weights that are a product of columns: the share of their sum that is left without each.
without_factors <- function(label, data, survey) {
  factors <- factors_of(label)
  shares <- vapply(if (length(factors) > 1) intersect(factors, names(data)), function(name) {
    values <- take_columns(data, name, "data")[[1]][survey$rows]
    if (is.numeric(values)) sum(survey$weight / values) / sum(survey$weight) else NA
  }, 0)
  if (any(is.finite(shares))) unname(shares[is.finite(shares)])
}

# A census of one subgroup shows itself by lacking a category that is common in the survey of its
# areas. Gives that as text, or NULL. `rows` are those of the survey.
absent_category <- function(fit, newdata, rows) {
  if (!inherits(newdata, "sae_census") || !is.null(newdata$stream) || length(rows) == 0) {
    return(NULL)
  }
  for (name in intersect(names(fit$data), names(newdata$data))) {
    absent <- absent_value(fit$data[[name]], rows, newdata$data[[name]])
    if (!is.null(absent)) {
      return(paste(name, "=", absent))
    }
  }
}

absent_value <- function(ours, rows, theirs) {
  if (!is.logical(ours) && !is.factor(ours) && !is.character(ours) || !is.null(dim(ours))) {
    return(NULL)
  }
  folded <- function(values) fold_keys(trimws(iconv(as.character(values), to = "UTF-8", sub = "?")))
  distinct <- distinct_rows(list(unclass(ours)), rows)
  common <- ours[rows[distinct$first[tabulate(distinct$group) > max(0.05 * length(rows), 9)]]]
  common <- common[!is.na(common)]
  is_absent <- function(values) !folded(common) %in% folded(unique(values))
  some <- unique(round(seq(1, NROW(theirs), length.out = 500)))
  if (length(common) < 2 || !any(is_absent(theirs[some]))) {
    return(NULL)
  }
  theirs <- unique(theirs)
  if (any(is_absent(theirs)) && all(folded(theirs) %in% folded(ours[rows[distinct$first]]))) {
    common[is_absent(theirs)][1]
  }
}

warn_if_subgroup <- function(counting) {
  if (!is.null(counting$absent)) {
    warn(
      "counted",
      "The population has no unit with {.code {counting$absent}}, but the survey's figures include
       those.",
      i = "For a subgroup, give {.fn sae_direct} of its rows as the target or as {.arg direct}."
    )
  }
}

# Whether, within areas, the log weight has a slope near 1 in the log count, beyond doubt.
grows_in_step <- function(weight, count, survey) {
  used <- weight > 0 & count > 0
  centred <- function(values) {
    values <- log(values[used])
    values - stats::ave(values, unit_areas(survey)[used])
  }
  x <- centred(count)
  y <- centred(weight)
  slope <- sum(x * y) / sum(x^2)
  error <- sqrt(sum((y - slope * x)^2) / max(sum(used) - length(survey$n) - 1, 1) / sum(x^2))
  isTRUE(sum(x^2) > 1e-9 && abs(slope - 1) < 0.15 && error < 0.1)
}

# To be called before the survey's figures are used. `remedy` is another way out.
check_counted <- function(counting, remedy, complain = stop_input) {
  if (!is.null(counting$lacking)) {
    complain(
      "The population counts {.code {counting$label}}, so the survey's figures must too.",
      x = if (length(counting$lacking) > 0) {
        "That needs {.var {counting$lacking}} in {.arg data}, as a number in every row."
      } else {
        "This object is from a version of saekit that left that out."
      },
      i = paste(if (length(counting$lacking) > 0) "Add it and fit" else "Make it", "again.", remedy)
    )
  }
  if (isTRUE(counting$assumed)) {
    warn(
      "counted",
      "The survey weights grow in step with {.code {counting$label}}, so they are taken to count
       {.code {counting$label}} already.",
      i = "To say so, write them as a product, such as {.code ~ weight * {counting$label}}."
    )
  }
}

# The survey's columns behind a column of the census, with the census's levels. NULL if it lacks
# them, or if the expression would mean something else there, as w / sum(w) would. That is tried on
# the census, or on other `rows`.
in_survey <- function(fit, newdata, column, rows = NULL) {
  if (!has_column(column, fit$data) || !is_row_wise(column, rows %||% newdata$data)) {
    return(NULL)
  }
  ours <- take_columns(fit$data, column$columns, "data")
  theirs <- take_columns(newdata$data, column$columns, "newdata")
  for (name in if (is.call(column$expression)) names(Filter(is.factor, theirs))) {
    ours[[name]] <- conform_covariate(
      ours[[name]], clean_covariate(theirs[[name]][0], name, "newdata"), name, "data"
    )
  }
  as_frame(ours, nrow(fit$data))
}
