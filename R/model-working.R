# Any fit as a linear mixed model, exact or linearised at the modes, which is all that the
# diagnostics need. A model's working_model() gives, for its rows (a multinomial has one for each
# logit),
#   x, z, [prior]   the designs of the coefficients and of effects with that precision, else I;
#   whiten          a sparse matrix that makes the errors independent, with variance 1;
#   response        the response less any offset, times that matrix;
#   levels          for each kind of effect, its sparse design `z`, and each column's `area`;
#   [row]           the survey's row behind each whitened row, if they are not the same;
#   [dependent]     whether areas are correlated, and then `effect_variance()`, a row's mean;
#   [noise], [df]   one unit's variance, and a count of further parameters, if the model knows best;
#   [variances]     for a linear model, which parameters the fitted values depend on.

less_offset <- function(values, survey) {
  values - (survey$offset %||% 0)
}

# A column for each group, with the given values in its rows.
indicator_matrix <- function(group, groups = max(group), values = 1) {
  Matrix::sparseMatrix(seq_along(group), group, x = values, dims = c(length(group), groups))
}

area_level <- function(survey) {
  list(z = indicator_matrix(unit_areas(survey)), area = seq_along(survey$keys))
}

diagonal <- function(values, n = length(values)) {
  Matrix::Diagonal(n, rep_len(values, n))
}

serial_whitening <- function(mixed, rho) {
  n <- length(mixed$series)
  later <- if (is.null(mixed[["time"]])) integer() else which(diff(mixed$series) == 0) + 1
  lag <- rho^(mixed$moment[later] - mixed$moment[later - 1])
  scale <- replace(rep(1, n), later, 1 / sqrt(1 - lag^2))
  Matrix::sparseMatrix(
    c(seq_len(n), later), c(seq_len(n), later - 1), x = c(scale, -lag * scale[later])
  )
}

# Solves the mixed model equations. With V the covariance of the whitened response, this adds
#   half       B, with V^-1 = I - B'B;
#   weighted   V^-1 x, and `covariance`, that of the coefficients;
#   residual   the whitened residuals given the effects, which are V^-1 times the marginal ones;
#   fitted     the fitted values.
solve_working <- function(fit) {
  model <- working_model(fit)
  z <- model$whiten %*% model$z
  x <- as.matrix(model$whiten %*% model$x)
  system <- Matrix::forceSymmetric(Matrix::crossprod(z) + (model$prior %||% diagonal(1, ncol(z))))
  order <- Matrix::Cholesky(system, super = FALSE)@perm + 1L
  root <- Matrix::chol(system[order, order, drop = FALSE])
  half <- Matrix::solve(Matrix::t(root), Matrix::t(z[, order, drop = FALSE]))
  divide <- function(v) v - as.matrix(Matrix::crossprod(half, half %*% v))
  weighted <- divide(x)
  covariance <- if (ncol(x) > 0) solve(crossprod(weighted, x)) else diag(0)
  beta <- covariance %*% crossprod(weighted, model$response)
  marginal <- model$response - x %*% beta
  effects <- Matrix::solve(root, as.matrix(half %*% marginal))
  c(model, list(
    half = half, whitened_x = x, weighted = weighted, covariance = covariance,
    residual = drop(divide(marginal)),
    fitted = drop(model$x %*% beta) + as.vector(model$z[, order, drop = FALSE] %*% effects)
  ))
}

#' @export
area_effect.default <- function(fit) {
  at <- ncol(fit$survey$x) + 1
  relative <- model_traits(fit)$linear && model_traits(fit)$units
  list(params = at, size = function(params) params[at, ] / if (relative) params[at + 1, ] else 1)
}

root_effect <- function(at) {
  list(params = at, size = function(params) colSums(params[at, , drop = FALSE]^2))
}

# The dense part of some columns of a sparse matrix, without its rows of zeros.
column_block <- function(sparse, columns) {
  counts <- sparse@p[columns + 1] - sparse@p[columns]
  at <- sequence(counts, sparse@p[columns] + 1L)
  row <- match(sparse@i[at], unique(sparse@i[at]))
  block <- matrix(0, max(row, 0), length(columns))
  replace(block, cbind(row, rep.int(seq_along(columns), counts)), sparse@x[at])
}

# Solves with some rows' block of V^-1 = I - B'B, through the smaller side of B.
divide_by_block <- function(half, rows, values) {
  b <- column_block(half, rows)
  if (nrow(b) == 0) {
    values
  } else if (nrow(b) < ncol(b)) {
    values + crossprod(b, solve(diag(nrow(b)) - tcrossprod(b), b %*% values))
  } else {
    solve(diag(ncol(b)) - crossprod(b), values)
  }
}
