# The rows of a multinomial model's table. The core predicts each category's proportion, in the
# order of the survey's `shares`, and every row is a function of those.

# `rows` has, for each row within an area, its `label`, its `category` or NA, whether it is a
# `total`, and the `formula` of a ratio.
category_target <- function(fit, indicators) {
  if (inherits(indicators, "formula")) indicators <- list(indicators)
  if (!(is.character(indicators) || is.list(indicators)) || length(indicators) == 0) {
    stop_category_indicator()
  }
  rows <- Map(
    function(item, label) category_rows(fit, item, label), indicators, names(indicators) %||% ""
  )
  rows <- do.call(Map, c(list(c), unname(rows)))
  if (anyDuplicated(paste(rows$label, rows$category)) > 0) {
    stop_input("{.arg indicators} has a name twice.")
  }
  core <- internal_indicators(rep("category", length(fit$categories)), total = FALSE)
  core$probability <- seq_along(fit$categories) - 1
  rows$columns <- colnames(fit$survey$shares)
  check_own_totals(rows)
  list(indicators = core, rows = rows)
}

# A formula such as a / sum(a) would mix areas, and replicates too.
check_own_totals <- function(rows) {
  shares <- proportions(matrix(1.1 + sin(seq_len(7 * length(rows$columns))), 7), 1)
  mass <- 100 * 1:7
  together <- row_values(rows, shares, mass)
  for (some in probe_rows(7)) {
    apart <- row_values(rows, shares[some, , drop = FALSE], mass[some])
    same <- vapply(seq_along(rows$label), function(r) identical(apart[, r], together[some, r]), NA)
    if (!all(same)) {
      stop_input(
        "The formula {.val {rows$label[!same][1]}} depends on the totals of other areas.",
        i = "Use one area's totals at a time, as in {.code ~ a / (a + b)}."
      )
    }
  }
}

category_rows <- function(fit, item, label) {
  if (is.character(item) && length(item) > 0 && all(item %in% c("mean", "total"))) {
    each <- function(values) rep(values, each = length(fit$categories))
    return(list(
      label = each(if (nzchar(label) && length(item) == 1) label else item),
      category = rep(fit$categories, length(item)),
      total = each(item == "total"), formula = each(vector("list", length(item)))
    ))
  }
  if (!inherits(item, "formula") || length(item) != 2 || !nzchar(label)) stop_category_indicator()
  totals <- as_frame(
    as.list(stats::setNames(fit$categories, fit$categories)), length(fit$survey$rows) + 2
  )
  unknown <- setdiff(all.vars(item), fit$categories)
  if (length(unknown) == length(all.vars(item)) ||
      !all(lengths(mget(unknown, environment(item), "numeric", list(NULL), TRUE)) == 1)) {
    stop_input(
      "The formula {.val {label}} must be in the categories
       {list_some(fit$categories, most = Inf)}.",
      x = if (length(unknown) > 0) "It has {list_some(unknown)}."
    )
  }
  formula <- list(
    expression = item[[2]],
    env = bind_names(list(item[[2]]), totals, environment(item), "categories")$env
  )
  list(label = label, category = NA_character_, total = FALSE, formula = list(formula))
}

stop_category_indicator <- function() {
  stop_input(
    "A multinomial model gives {.val mean}, {.val total}, and named formulas in the categories'
     totals.",
    i = "Write, say, {.code indicators = list(\"total\", rate = ~ a / (a + b))}."
  )
}

# Each row's value, from a matrix with a column for each category and a row for each case.
row_values <- function(rows, shares, mass) {
  totals <- stats::setNames(
    lapply(seq_along(rows$columns), function(k) shares[, k] * mass), rows$columns
  )
  matrix(nrow = nrow(shares), vapply(seq_along(rows$label), function(r) {
    if (!is.na(rows$category[r])) {
      return(totals[[rows$category[r]]] / if (rows$total[r]) 1 else mass)
    }
    formula <- rows$formula[[r]]
    values <- evaluate_safely(
      eval(formula$expression, totals, formula$env), rows$label[r], "categories"
    )
    if (!is.numeric(values) || length(values) != nrow(shares)) {
      stop_input("The formula {.val {rows$label[r]}} must give one number for each area.")
    }
    as.double(values)
  }, numeric(nrow(shares))))
}

# From the core's results, with a row for each category within each domain, to the table's rows.
derive_rows <- function(rows, values, mass) {
  shares <- matrix(values, ncol = length(rows$columns), byrow = TRUE)
  matrix(t(row_values(rows, shares, rep(mass, ncol(values)))), ncol = ncol(values))
}

# The derivatives of each row of the table in its domain's totals.
row_gradients <- function(rows, shares, mass) {
  vapply(seq_along(rows$columns), function(k) {
    step <- 1e-5 * pmax(shares[, k], 1e-12)
    at <- function(sign) {
      row_values(rows, replace(shares, cbind(seq_along(mass), k), shares[, k] + sign * step), mass)
    }
    as.vector(t((at(1) - at(-1)) / (2 * step * mass)))
  }, numeric(length(mass) * length(rows$label)))
}
