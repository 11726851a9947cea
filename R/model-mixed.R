# What sae_lmm() and sae_growth() share: the general linear mixed model of src/models/mixed/mixed.h.
#
# `survey$mixed` is what the core reads, with
#   basis, names   that take the core's effects to the user's, and name those;
#   moment         each row's time on the core's scale, or its number if time plays no part;
#   first, step    that scale's origin and unit.
# `survey$core` has the `keys` and `start` of the independent blocks, if those are not the areas.

# `z` has the columns `z %*% basis` of the user's. `series` numbers each row's series.
with_mixed <- function(survey, z, basis, names, effects, level, series, ar1) {
  mixed <- list(
    z = z, basis = basis, names = names, effects = effects, level = level,
    series = as.double(series), first = 0, step = 1, alternates = FALSE, balanced = FALSE
  )
  number <- survey$clock$number
  if (ar1) {
    gaps <- diff(number)[diff(series) == 0]
    mixed$first <- min(number)
    mixed$step <- min(gaps)
    mixed$alternates <- mixed$step == 1 && survey$clock$unit == 1 && all(number == round(number))
  }
  mixed$moment <- if (ar1 || level == "unit") core_time(mixed, number) else seq_along(series) + 0
  if (ar1) mixed$time <- mixed$moment
  survey$mixed <- mixed
  survey$core$model <- "mixed"
  survey
}

core_time <- function(mixed, number) {
  (number - mixed$first) / mixed$step
}

is_serial <- function(fit) {
  !is.null(fit$survey$mixed[["time"]])
}

has_fixed_curves <- function(fit) {
  identical(fit$survey$mixed$effects, "fixed")
}

# The variances as the core's derivatives have them: log sigma^2, lambda, rho and G.
mixed_position <- function(fit, params = fit$params) {
  k <- ncol(fit$survey$mixed$z)
  rest <- params[ncol(fit$survey$x) + seq_len(3 + k^2)]
  c(log(rest[1]), rest[2:3], tcrossprod(matrix(rest[-(1:3)], k)))
}

# A column for each variance that is estimated, with its direction in that position.
free_directions <- function(fit) {
  mixed <- fit$survey$mixed
  k <- ncol(mixed$z)
  free <- switch(mixed$effects, unstructured = lower.tri(diag(k), TRUE), diagonal = diag(k) == 1)
  cells <- if (k > 0 && !is.null(free)) which(free, arr.ind = TRUE) else matrix(0, 0, 2)
  one <- diag(3 + k^2)
  cbind(
    one[, which(c(TRUE, mixed$level != "none", is_serial(fit))), drop = FALSE],
    pmax(
      one[, 3 + cells[, 1] + k * (cells[, 2] - 1), drop = FALSE],
      one[, 3 + cells[, 2] + k * (cells[, 1] - 1), drop = FALSE]
    )
  )
}

effects_matrix <- function(fit, position) {
  mixed <- fit$survey$mixed
  g <- exp(position[1]) * matrix(position[-(1:3)], ncol(mixed$z))
  structure(mixed$basis %*% g %*% t(mixed$basis), dimnames = list(mixed$names, mixed$names))
}

# What varcomp() shows of a position.
shown_variances <- function(fit, position) {
  mixed <- fit$survey$mixed
  scale <- exp(position[1])
  level <- position[2]
  effects <- if (!has_fixed_curves(fit) && ncol(mixed$z) > 0) {
    g <- effects_matrix(fit, position)
    pairs <- which(lower.tri(g) & mixed$effects == "unstructured", arr.ind = TRUE)
    spread <- sqrt(pmax(diag(g), 0))
    correlations <- g[pairs] / pmax(spread[pairs[, 1]] * spread[pairs[, 2]], 1e-300)
    stats::setNames(c(diag(g), pmin(pmax(correlations, -1), 1)), c(
      ifelse(mixed$names == "(Intercept)", "area", paste0("area:", mixed$names)),
      sprintf("rho:%s:%s", mixed$names[pairs[, 2]], mixed$names[pairs[, 1]])
    ))
  }
  residual <- switch(mixed$level,
    none = c(residual = scale),
    unit = c(unit = scale * level, residual = scale),
    compound = c(residual = scale * (1 + level), rho = level / (1 + level))
  )
  serial <- if (is_serial(fit)) {
    c(rho = sign(position[3]) * abs(position[3])^(fit$survey$clock$unit / mixed$step))
  }
  c(effects, residual, serial)
}

#' @export
other_params.mixed <- function(fit, params = fit$params) {
  columns <- matrix_columns(as.matrix(params))
  do.call(cbind, lapply(columns, function(own) shown_variances(fit, mixed_position(fit, own))))
}

# Keeps `moves`: the bias of the position, and then the columns of a root of its covariance. ML is
# biased by the inverse information times half the gradient of log det X'V^-1 X (Datta and Lahiri
# 2000). `levels` are each row's level and its variance, and `carried` is M Z'R^-1 q.
#' @export
finish_fit.mixed <- function(fit, details) {
  free <- free_directions(fit)
  size <- nrow(free)
  n <- nobs(fit)
  information <- crossprod(free, matrix(details[seq_len(size^2)], size) %*% free)
  root <- free %*% .Call(ffi_inverse_root, information)
  of_design <- details[size^2 + seq_len(size)] * (fit$method == "ML")
  fit$moves <- cbind(root %*% crossprod(root, of_design) / 2, root)
  rest <- details[-seq_len(size^2 + size)]
  if (fit$survey$mixed$level == "unit") fit$levels <- matrix(rest[seq_len(2 * n)], 2)
  if (has_fixed_curves(fit)) fit$carried <- rest[-seq_len(2 * n)]
  if (fit$method == "REML") fit$log_likelihood <- fit$log_likelihood + (fit$survey$volume %||% 0)
  warn_about_variances(fit, ncol(root) < ncol(free))
  fit
}

warn_about_variances <- function(fit, unidentified) {
  mixed <- fit$survey$mixed
  position <- mixed_position(fit)
  if (has_flag(fit$flags, flag_singular_covariance)) {
    warn(
      "singular",
      "The effects' covariance matrix is singular: one has no variance, or some are perfectly
       correlated.",
      i = "Predictions work, but the data may not support this many random effects."
    )
  }
  if (mixed$level == "unit" && position[2] == 0) {
    warn("zero_variance", "The variance of the units' levels is estimated at zero.")
  }
  if (position[2] < 0) {
    warn(
      "correlation",
      "The common correlation is negative, which it cannot be in a large population.",
      i = "Predictions take it as zero."
    )
  }
  if (is_serial(fit) && (abs(position[3]) > 1 - 1e-6 || (position[3] == 0 && !mixed$alternates))) {
    warn("correlation", "The correlation in time is {round(position[3])}, the end of its range.")
  }
  if (unidentified) {
    warn(
      "unidentified",
      "These data cannot tell all the variances apart, so other values fit as well.",
      i = "Use fewer random effects, or independent residuals."
    )
  }
}

# Those of the position, and by the delta method the errors of what varcomp() shows.
#' @export
variance_moments.mixed <- function(fit, control = NULL) {
  position <- mixed_position(fit)
  root <- fit$moves[, -1, drop = FALSE]
  slopes <- lapply(matrix_columns(root), function(move) {
    (shown_variances(fit, position + 1e-5 * move) - shown_variances(fit, position - 1e-5 * move)) /
      2e-5
  })
  list(root = root, bias = fit$moves[, 1], errors = sqrt(rowSums(do.call(cbind, slopes)^2)))
}
