# The values that an indicator can take. A bound is proven, or else it is infinite.

# For each kind of indicator, given the `range` of the response, and which are known to be shares.
indicator_ranges <- function(kind, range, is_share) {
  unbounded <- c("gini", "qsr", entropy_kinds, "rate")
  lower <- c(-Inf, 0)[1 + (is_share | kind %in% c(poverty_kinds, unbounded))]
  upper <- c(Inf, 1)[1 + (is_share | kind %in% c(poverty_kinds, "gini") & range[1] >= 0)]
  lower[kind %in% c("mean", "quantile")] <- range[1]
  upper[kind %in% c("mean", "quantile")] <- range[2]
  list(lower = lower, upper = upper)
}

# Whether a function's code shows that it gives TRUE or FALSE.
is_condition <- function(fn) {
  code <- if (is.function(fn)) body(fn)
  if ("return" %in% all.names(code)) {
    return(FALSE)
  }
  operator <- function(code) if (is.call(code)) utils::tail(all.names(code[[1]]), 1) else ""
  while (operator(code) %in% c(
    "{", "(", "as.numeric", "as.double", "as.integer"
  ) && length(code) > 1) {
    code <- code[[length(code)]]
  }
  operator(code) %in% c("<", ">", "<=", ">=", "==", "!=", "&", "|", "!", "%in%", "xor", "between")
}

# Of a formula in the totals of the `categories`, or of a category's share if it is NULL. A ratio of
# two weighted sums of totals has its extremes where one category has all units.
formula_range <- function(formula, categories) {
  if (is.null(formula)) {
    return(c(0, 1))
  }
  form <- rational_form(formula$expression, categories, formula$env)
  if (is.null(form$above) || any(form$below < 0)) {
    return(c(-Inf, Inf))
  }
  corners <- form$above / (form$below %||% 0)
  range(corners[!is.nan(corners)], if (is.null(form$below) || all(is.nan(corners))) 0)
}

# Code as a `constant`, or as a weighted sum of the categories, `above`, which may be divided by
# another, `below`. NULL if it is neither.
rational_form <- function(code, categories, env) {
  if (!any(all.vars(code) %in% categories)) {
    value <- tryCatch(eval(code, env), error = function(error) NULL)
    return(if (is_number(value)) list(constant = value))
  }
  if (is.name(code)) {
    return(list(above = as.double(categories == as.character(code))))
  }
  operator <- deparse1(code[[1]])
  parts <- lapply(as.list(code)[-1], rational_form, categories, env)
  if (!operator %in% c("(", "+", "-", "*", "/") || any(lengths(parts) == 0)) {
    return(NULL)
  }
  last <- parts[[length(parts)]]
  if (operator == "-") last <- scaled_form(last, -1)
  if (length(parts) == 1) last else joined_forms(operator, parts[[1]], last)
}

scaled_form <- function(form, factor) {
  own <- intersect(c("constant", "above"), names(form))
  replace(form, own, list(form[[own]] * factor))
}

joined_forms <- function(operator, a, b) {
  if (operator == "/") {
    is_plain <- !is.null(a$above) && is.null(a$below) && is.null(b$below)
    return(if (isTRUE(b$constant != 0)) {
      scaled_form(a, 1 / b$constant)
    } else if (is_plain && !is.null(b$above)) {
      list(above = a$above, below = b$above)
    })
  }
  constant <- c(a$constant, b$constant)
  form <- if (is.null(a$constant)) a else b
  if (operator == "*") {
    if (!is.null(constant)) scaled_form(form, constant)
  } else if (!is.null(constant)) {
    if (!is.null(form$below)) list(above = form$above + constant * form$below, below = form$below)
  } else if (identical(a$below, b$below)) {
    replace(a, "above", list(a$above + b$above))
  }
}

# The `lower` and `upper` end of what each row can be, from its `facts` and row_masses().
row_ranges <- function(facts, mass) {
  at <- function(end, size) {
    bound <- facts[[end]]
    if (!any(facts$total)) {
      return(bound)
    }
    scaled <- ifelse(facts$total & bound != 0, bound * size, bound)
    replace(scaled, is.na(scaled), if (end == "lower") -Inf else Inf)
  }
  between <- function(end, other) {
    bound <- at(end, mass$now)
    if (any(facts$change)) ifelse(facts$change, bound - at(other, mass$before), bound) else bound
  }
  list(lower = between("lower", "upper"), upper = between("upper", "lower"))
}
