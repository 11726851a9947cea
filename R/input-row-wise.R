# Guards against expressions whose value for one row depends on the others.

# A term such as I(x - mean(x)) or cut(x, 3) would mean something else in the census. Such a term
# shows itself by changing when it is evaluated on a few of the survey's rows.
check_row_wise <- function(survey) {
  covariates <- survey$covariates
  n <- nrow(survey$x)
  blocks <- survey[["latent"]]$blocks
  columns <- c(survey$design$offsets, list(survey$design$scale), lapply(blocks, `[[`, "group"))
  for (column in Filter(length, columns)) {
    if (!is_row_wise(column, as_frame(covariates, n))) stop_not_row_wise(column$label)
  }
  check_design_row_wise(survey$design, covariates, survey$x)
  for (design in Filter(length, lapply(c(blocks, list(survey[["random"]])), `[[`, "design"))) {
    own <- covariates[names(design$anchors)]
    check_design_row_wise(design, own, design_matrix(design, own, n, "data"))
  }
}

check_design_row_wise <- function(design, covariates, x) {
  variables <- as.list(attr(design$terms, "variables"))[-1]
  computed <- vapply(Filter(is.call, variables), deparse1, "")
  if (length(computed) == 0) {
    return(invisible())
  }
  n <- nrow(x)
  evaluate_terms(design$terms, covariates, n, "data") # fails by itself if a function is gone
  tolerance <- 1e-7 * apply(abs(x), 2, max)
  for (rows in probe_rows(n)) {
    again <- tryCatch(
      design_matrix(design, take_rows(covariates, rows), length(rows), "data"),
      saekit_error = function(error) NULL
    )
    if (!is.null(again)) {
      changed <- colSums(
        abs(again - x[rows, , drop = FALSE]) > rep(tolerance, each = length(rows))
      ) > 0
      if (!any(changed)) next
      if (is.null(design$parts)) {
        computed <- unique(attr(design$terms, "term.labels")[design$assign[changed]])
      }
    }
    stop_not_row_wise(computed)
  }
}

probe_rows <- function(n) {
  list(seq_len(min(3, n)), seq(n, max(1, n - 2)), seq(1, n, by = 2))
}

stop_not_row_wise <- function(labels) {
  stop_input(
    "A term of the model depends on which other rows are present, so it would mean something else in
     the population.",
    x = "Look at {.code {labels}}.",
    i = "Compute it as a column of both tables, with the same constants, then fit again."
  )
}

# The same test for a column given by a formula.
is_row_wise <- function(column, data) {
  if (is.name(column$expression)) {
    return(TRUE)
  }
  columns <- take_columns(data, column$columns, "data")
  read <- function(rows) {
    as.vector(read_column(column, as_frame(take_rows(columns, rows), length(rows)), "data"))
  }
  whole <- read(seq_len(nrow(data)))
  agrees <- function(rows) {
    tryCatch(identical(read(rows), whole[rows]), saekit_error = function(error) FALSE)
  }
  all(vapply(probe_rows(nrow(data)), agrees, NA))
}
