# What a model takes as its `data`: a table or a survey design, and a subset of either.

# The columns that a design adds to its table.
design_columns <- c(weights = "(weights)", cluster = "(cluster)")

# The checked `data` of a model with the given `arguments`, and those as they apply to it. `takes`
# are the names of all its arguments.
model_data <- function(data, arguments, takes) {
  if (is_survey_design(data)) {
    if (!"weights" %in% takes) {
      stop_input(
        "This model takes no survey weights, and so no survey design.",
        i = "To fit it without the weights, give {.code model.frame(design)} as {.arg data}."
      )
    }
    data <- design_frame(data, arguments, "cluster" %in% takes)
    added <- design_columns[design_columns %in% names(data)]
    arguments[names(added)] <- as.list(added)
  }
  data <- check_table(data, "data")
  if (!is.null(arguments[["subset"]])) {
    data <- some_rows(data, subset_rows(arguments[["subset"]], data))
  }
  arguments$formula <- without_dot(
    arguments$formula, data, arguments[names(arguments) %in% role_arguments]
  )
  list(data = data, arguments = arguments)
}

# As in lm(), a row for which the condition is unknown is left out.
subset_rows <- function(subset, data) {
  column <- new_column(subset, data, "data")
  values <- read_column(column, data, "data")
  if (!is.logical(values) && !(is.numeric(values) && all(values %in% c(0, 1, NA)))) {
    stop_input(
      "{.arg subset} must be TRUE or FALSE in each row, as {.code ~age >= 16} is.",
      x = "{.code {column$label}} is {describe(values)}."
    )
  }
  rows <- which(values == 1)
  if (length(rows) == 0) stop_input("{.code {column$label}} leaves no row of {.arg data}.")
  rows
}

is_survey_design <- function(data) {
  inherits(data, c("survey.design", "svyrep.design"))
}

# A subset of a design can keep the other rows, with a weight of zero.
design_frame <- function(design, arguments, with_clusters) {
  need_package("survey", "A survey design")
  if (!identical(arguments[["weights"]] %||% design_columns[[1]], design_columns[[1]])) {
    stop_input("A survey design has its own {.arg weights}.")
  }
  specs <- Filter(function(own) is.language(own) || is.character(own), arguments)
  design <- with_design_variables(design, specs, NULL)
  data <- evaluate_safely(stats::model.frame(design), "the design", "data")
  data <- check_table(data, "data", trims = FALSE)
  weight <- data[[design_columns[[1]]]] <- as.double(stats::weights(design, "sampling"))
  cluster <- if (inherits(design, "survey.design2")) design$cluster[[1]]
  if (with_clusters && anyDuplicated(cluster) > 0 &&
      identical(arguments[["cluster"]] %||% design_columns[[2]], design_columns[[2]])) {
    data[[design_columns[[2]]]] <- cluster
  }
  some_rows(data, which(weight != 0))
}

# A design that is kept in a database, with the variables that some formulas or names need, and
# those of `also` that it has. svyby() is the survey package's public way to load them.
with_design_variables <- function(design, specs, also) {
  if (!inherits(design, c("DBIsvydesign", "DBIrepdesign"))) {
    return(design)
  }
  names <- unlist(lapply(specs, function(spec) if (is.character(spec)) spec else all.vars(spec)))
  present <- dimnames(design)[[2]]
  names <- intersect(c(names, also), present)
  if (length(names) == 0) stop_input("{.arg data} has none of the columns that are named.")
  everyone <- stats::as.formula(bquote(~ I(is.na(.(as.name(names[1]))) & FALSE)))
  loaded <- NULL
  by_survey(survey::svyby(
    stats::reformulate(sprintf("`%s`", names)), everyone, design, keep.var = FALSE,
    FUN = function(formula, whole, ...) {
      loaded <<- whole
      0
    }
  ))
  loaded$variables <- loaded$variables[names]
  loaded
}

by_survey <- function(code) {
  withCallingHandlers(code, error = function(error) {
    stop_input(
      "The survey package cannot give this design's variances.", x = "{conditionMessage(error)}",
      i = "For a stratum with one cluster, see {.code options(survey.lonely.psu)}."
    )
  })
}
