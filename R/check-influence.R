# How much each row and area weighs in a fit, from its working model (model-working.R).

leverages <- function(solved) {
  Matrix::colSums(solved$half^2) +
    rowSums((solved$weighted %*% solved$covariance) * solved$weighted)
}

# Each predicted effect over its standard deviation, which is also the test for a shift of its rows.
# NA where the covariates leave nothing of it.
standardised_effects <- function(solved, level) {
  direction <- solved$whiten %*% level$z
  along <- as.matrix(Matrix::crossprod(direction, solved$weighted))
  own <- Matrix::colSums(direction^2) - Matrix::colSums((solved$half %*% direction)^2)
  variance <- own - rowSums((along %*% solved$covariance) * along)
  as.vector(Matrix::crossprod(direction, solved$residual)) /
    sqrt(ifelse(variance > 1e-8 * Matrix::colSums(direction^2), variance, NA))
}

# Cook's distance of each area, at the fit's variances. The general form needs each area's block of
# V^-1; that of independent areas does not.
cook_distances <- function(fit, solved) {
  p <- ncol(solved$weighted)
  area <- unit_areas(fit$survey)[solved$row %||% TRUE]
  if (p == 0) {
    return(rep(NA_real_, max(area)))
  }
  information <- solve(solved$covariance)
  vapply(unname(split(seq_along(area), area)), function(rows) {
    weighted <- solved$weighted[rows, , drop = FALSE]
    own <- if (is.null(solved$dependent)) {
      solved$whitened_x[rows, , drop = FALSE]
    } else {
      divide_by_block(solved$half, rows, weighted)
    }
    pull <- crossprod(own, solved$residual[rows])
    change <- tryCatch(
      solve(information - crossprod(weighted, own), pull, tol = 1e-10), error = function(error) Inf
    )
    if (all(is.finite(change))) sum(change * (information %*% change)) / p else Inf
  }, 0)
}
