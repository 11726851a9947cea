# From a formula and covariates to a design matrix, with the same meaning in survey and census.

as_frame <- function(columns, n) {
  structure(
    columns, names = as.character(names(columns)), class = "data.frame", row.names = c(NA, -n)
  )
}

evaluate_terms <- function(terms, columns, n, where, ...) {
  evaluate_safely(
    stats::model.frame(terms, as_frame(columns, n), na.action = NULL, ...),
    deparse1(stats::formula(terms)), where
  )
}

# The survey's design matrix `x`, and the `design` that builds the same columns from other tables.
# `rows` are the covariates' rows in the user's data.
new_design <- function(terms, covariates, rows) {
  if (is_plain(terms, covariates)) {
    check_design_size(length(rows), length(covariates))
    x <- plain_matrix(terms, covariates, "data", rows)
    design <- list(
      terms = terms, plain = TRUE, assign = seq_len(ncol(x)) - attr(terms, "intercept"),
      columns = seq_len(ncol(x)), anchors = take_rows(covariates, integer()),
      range = column_ranges(x)
    )
    return(list(design = design, x = x))
  }
  frame <- evaluate_terms(terms, covariates, length(rows), "data", drop.unused.levels = TRUE)
  terms <- attr(frame, "terms")
  is_discrete <- vapply(frame, function(v) is.factor(v) || is.character(v), NA)
  levels <- lapply(frame[is_discrete], function(v) levels(as.factor(v)))
  check_levels_vary(levels)
  check_design_size(length(rows), count_columns(terms, frame, levels))
  x <- evaluate_safely(stats::model.matrix(terms, frame), deparse1(stats::formula(terms)), "data")
  if (ncol(x) == 0) stop_input("{.arg formula} needs an intercept or a covariate.")
  check_finite_design(x, frame, "data", rows)

  # Terms such as relevel(factor(a), "b") work only where every level occurs, so one survey row of
  # each level joins whatever rows are evaluated later.
  computed <- frame[is_discrete & !names(frame) %in% names(covariates)]
  anchors <- unique(unlist(lapply(computed, function(v) which(!duplicated(v)))))
  design <- list(
    terms = terms, plain = FALSE, levels = levels, contrasts = attr(x, "contrasts"),
    assign = attr(x, "assign"), range = column_ranges(x),
    columns = seq_len(ncol(x)), anchors = take_rows(covariates, anchors)
  )
  list(design = design, x = bare_matrix(x))
}

# Whether each term is a numeric column as it stands. R's model.frame() and model.matrix() then add
# nothing, and would take longer than an area-level fit.
is_plain <- function(terms, covariates) {
  length(covariates) > 0 && identical(attr(terms, "term.labels"), names(covariates)) &&
    all(vapply(covariates, is.numeric, NA))
}

plain_matrix <- function(terms, covariates, where, rows, take = NULL, control = NULL) {
  take <- take %||% seq_along(covariates[[1]])
  x <- .Call(ffi_gather_rows, covariates, take, attr(terms, "intercept"), control)
  dimnames(x) <- list(NULL, c(if (attr(terms, "intercept") == 1) "(Intercept)", names(covariates)))
  check_finite_design(x, take_rows(covariates, take), where, rows)
  x
}

bare_matrix <- function(x) {
  attributes(x) <- list(dim = dim(x), dimnames = list(NULL, colnames(x)))
  x
}

check_levels_vary <- function(levels) {
  counts <- lengths(levels)
  if (any(counts < 2)) {
    stop_input(
      "{.var {names(which.min(counts))}} has only one level in {.arg data}.",
      i = "Remove it from the formula."
    )
  }
  if (any(counts > limits$columns)) {
    stop_limit(
      "{.var {names(which.max(counts))}} has {max(counts)} levels; a model can have
       {limits$columns} columns.",
      i = "If it holds numbers that were read as text, convert it."
    )
  }
}

check_finite_design <- function(x, frame, where, rows = seq_len(nrow(x))) {
  if (is.finite(sum(product(x, rep(1, ncol(x)))))) {
    return(invisible())
  }
  remedy <- "Correct those rows, or change the term in the formula."
  for (name in names(frame)) {
    values <- as.matrix(unclass(frame[[name]]))
    bad <- rowSums(if (is.numeric(values)) !is.finite(values) else is.na(values)) > 0
    refuse_rows(bad, "is missing or not finite", name, where, remedy, rows)
  }
  stop_input("The covariates in {.arg {where}} are too large to compute with.", i = "Rescale them.")
}

# The design matrix of `n` rows of conformed covariates. `area`, if given, is each row's key. A
# plain design can `take` its rows from longer columns.
design_matrix <- function(design, columns, n, where, area = NULL, rows = seq_len(n), take = NULL,
                          control = NULL) {
  if (!is.null(design$parts)) {
    return(joined_matrix(design, columns, n, where, area, rows))
  }
  x <- if (design$plain) {
    plain_matrix(design$terms, columns[names(design$anchors)], where, rows, take, control)
  } else {
    general_matrix(design, columns, n, where, area, rows)
  }
  report_outside(x, design$range)
  if (nrow(x) > n || ncol(x) > length(design$columns)) {
    x[seq_len(n), design$columns, drop = FALSE]
  } else {
    x
  }
}

general_matrix <- function(design, columns, n, where, area, rows) {
  extra <- if (length(design$anchors) > 0) length(design$anchors[[1]]) else 0L
  if (extra > 0) columns <- Map(c, columns, design$anchors[names(columns)])
  frame <- evaluate_terms(design$terms, columns, n + extra, where)
  for (name in names(design$levels)) {
    frame[[name]] <- with_survey_levels(
      frame[[name]], design$levels[[name]], name, where, area, rows
    )
  }
  x <- stats::model.matrix(design$terms, frame, contrasts.arg = design$contrasts)
  check_finite_design(x, frame, where, rows)
  x
}

with_survey_levels <- function(values, levels, label, where, area, rows) {
  index <- if (is.factor(values)) match(levels(values), levels)[values] else match(values, levels)
  unknown <- if (anyNA(index)) which(is.na(index) & !is.na(values))
  if (length(unknown) > 0) {
    stop_input(
      "{.var {label}} has a level in {.arg {where}} that the survey never had.",
      x = paste0(
        "{list_some(unique(values[unknown]))}, in {list_rows(rows[unknown])}",
        if (!is.null(area)) "; the first in {list_areas(area[unknown[1]])}", "."
      ),
      i = "Merge it with another level in both tables, then fit again."
    )
  }
  structure(index, levels = levels, class = "factor")
}

# The `offset` and `scale` of n rows of conformed covariates, as far as the model has them. The
# scale is a `power` of its column.
design_constants <- function(design, columns, n, where, rows = seq_len(n)) {
  table <- as_frame(columns, n)
  offsets <- lapply(design$offsets, function(column) {
    values <- check_numeric(read_column(column, table, where), column$label, where)
    refuse_rows(
      !is.finite(values), "is not finite", column$label, where, "Correct or remove those rows.",
      rows
    )
    values
  })
  list(
    offset = Reduce(`+`, offsets),
    scale = if (!is.null(design$scale)) {
      values <- read_column(design$scale, table, where)
      check_amounts(values, design$scale, where, rows, FALSE)^(design$scale$power %||% 1)
    }
  )
}

# A linear target needs only sums of the design and the offset, so on the way to those the offset is
# a last column.
with_offset_column <- function(x, offset) {
  if (is.null(offset)) x else cbind(x, offset, deparse.level = 0)
}

split_offset <- function(survey, x) {
  if (is.null(survey$offset)) {
    return(list(x = x))
  }
  list(x = x[, -ncol(x), drop = FALSE], offset = x[, ncol(x)])
}

survey_design <- function(survey, rows) {
  with_offset_column(matrix_rows(survey$x, rows), survey$offset[rows])
}
