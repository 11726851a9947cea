# The areas' means of the columns of the design: given under a coefficient's name, or computed from
# the means of the covariates where that is the same thing.

# With any offset as its last column.
mean_design <- function(survey, data) {
  offsets <- lapply(survey$design$offsets, mean_offset, survey, data)
  with_offset_column(mean_columns(survey, data), Reduce(`+`, offsets))
}

mean_offset <- function(column, survey, data) {
  if (column$label %in% names(data)) {
    column <- new_column(column$label, data, "newdata", "offset")
  } else {
    own <- function(columns) read_column(column, as_frame(columns, length(columns[[1]])), "data")
    values <- own(survey$covariates)
    gap <- own(covariate_means(survey, column$columns)) - area_averages(survey, values + 0)
    if (!isTRUE(all(abs(gap) <= 1e-8 * max(abs(values))))) stop_without_means(column$label)
  }
  design_constants(list(offsets = list(column)), data, nrow(data), "newdata")$offset
}

mean_columns <- function(survey, data) {
  if (!is.null(survey$design$parts)) {
    return(do.call(cbind, lapply(seq_along(survey$design$parts), function(j) {
      x <- survey$x[, block_columns(survey, j), drop = FALSE]
      mean_columns(replace(survey, c("x", "design"), list(x, survey$design$parts[[j]])), data)
    })))
  }
  names <- colnames(survey$x)
  logical <- names(Filter(is.logical, survey$covariates))
  given <- sub("^`([^`]*)`(TRUE)?$", "\\1\\2", names)
  shares <- !given %in% names(data) & given %in% paste0(logical, "TRUE")
  given[shares] <- sub("TRUE$", "", given[shares])
  is_given <- given %in% names(data) & survey$design$assign > 0

  x <- matrix(1, nrow(data), length(names))
  computed <- !is_given & survey$design$assign > 0
  if (any(computed)) x[, computed] <- terms_of_means(survey, data, computed, given)
  columns <- take_columns(data, given[is_given], "newdata")
  for (k in seq_along(columns)) {
    name <- names(columns)[k]
    dated <- is_date(columns[[k]]) &&
      identical(class(columns[[k]]), class(survey$covariates[[name]]))
    values <- if (dated) as.double(columns[[k]]) else check_numeric(columns[[k]], name, "newdata")
    refuse_rows(
      !is.finite(values), "is missing or not finite", name, "newdata", "Give every area's mean."
    )
    x[, which(is_given)[k]] <- values
  }
  report_outside(x, survey$design$range[, survey$design$columns, drop = FALSE], names)
  x
}

terms_of_means <- function(survey, data, wanted, names) {
  design <- survey$design
  labels <- attr(design$terms, "term.labels")[unique(design$assign[wanted])]
  used <- intersect(
    names(survey$covariates), unlist(lapply(labels, function(label) all.vars(str2lang(label))))
  )
  with_others <- function(columns, n) {
    utils::modifyList(take_rows(survey$covariates, rep(1L, n)), columns)
  }

  # The survey shows whether the term of the means is the mean of the term.
  m <- length(survey$keys)
  at_means <- covariate_means(survey, used)
  trial <- tryCatch(
    design_matrix(design, with_others(at_means, m), m, "data"), saekit_error = function(error) Inf
  )
  gap <- abs(trial - area_averages(survey, survey$x))
  nonlinear <- wanted & apply(gap, 2, max) > 1e-8 * apply(abs(survey$x), 2, max)
  if (any(nonlinear)) stop_without_means(names[nonlinear])
  columns <- conform_covariates(design, take_covariates(design, data, used), "newdata")
  design_matrix(design, with_others(columns, nrow(data)), nrow(data), "newdata")[, wanted]
}

covariate_means <- function(survey, names) {
  lapply(survey$covariates[names], function(values) {
    if (is.numeric(values) && !is_area_constant(values, survey)) {
      area_averages(survey, as.double(values))
    } else {
      values[survey$start[-1]]
    }
  })
}

stop_without_means <- function(names) {
  stop_input(
    "{.arg newdata} lacks the means of {.var {names}}.",
    x = "They do not follow from the means of the covariates.",
    i = "Add them as columns of those names, or describe the units with {.fn census}."
  )
}
