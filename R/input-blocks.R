# The design of a model with several linear predictors.

block_columns <- function(survey, j) {
  seq(survey$block[j] + 1, survey$block[j + 1])
}

# The logits' designs side by side, with a block-diagonal basis.
joined_design <- function(input, covariates, rows) {
  first <- vapply(
    input$parts, function(terms) Position(function(other) identical(other, terms), input$parts), 0
  )
  parts <- lapply(seq_along(first), function(j) {
    if (first[j] == j) orthonormalise(new_design(input$parts[[j]], covariates, rows))
  })[first]
  side_by_side <- function(name) do.call(cbind, lapply(parts, `[[`, name))
  block <- c(0L, cumsum(vapply(parts, function(part) ncol(part$x), 0L)))
  check_design_size(length(rows), block[length(block)])
  built <- list(
    x = side_by_side("x"), q = side_by_side("q"), basis = diag(block[length(block)]), block = block,
    design = list(
      terms = input$terms, parts = lapply(parts, `[[`, "design"), first = first,
      anchors = take_rows(covariates, integer())
    )
  )
  colnames(built$x) <- paste0(rep(names(first), diff(block)), ":", colnames(built$x))
  for (j in seq_along(parts)) {
    built$basis[block_columns(built, j), block_columns(built, j)] <- parts[[j]]$basis
  }
  built
}

joined_matrix <- function(design, ...) {
  parts <- lapply(
    seq_along(design$first),
    function(j) if (design$first[j] == j) design_matrix(design$parts[[j]], ...)
  )
  do.call(cbind, parts[design$first])
}
