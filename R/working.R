# Any fit as a linear mixed model, exact or linearised at the modes, which is all that the
# diagnostics need. A model's trait working() gives, for its rows (a multinomial has one for each
# logit),
#   x, z, [prior]   the designs of the coefficients and of effects with that precision, else I;
#   whiten          a sparse matrix that makes the errors independent, with variance 1;
#   response        the response, times that matrix;
#   levels          for each kind of effect, its sparse design `z`, and each column's `area`;
#   [row]           the survey's row behind each whitened row, if they are not the same;
#   [dependent]     whether areas are correlated, and then `effect_variance()`, a row's mean;
#   [variances]     for a linear model, which parameters the fitted values depend on.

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

intercept_working <- function(fit) {
  survey <- fit$survey
  variances <- other_params(fit)[1:2, 1]
  noise <- survey$known_var %||% (variances[[2]] * (survey$scale %||% 1)^2)
  spread <- sqrt(pmax(noise, 1e-8 * stats::median(noise[noise > 0])))
  areas <- area_level(survey)
  list(
    x = survey$q, z = areas$z * sqrt(variances[[1]]), whiten = diagonal(1 / spread, nobs(fit)),
    response = model_response(fit) / spread, levels = list(area = areas),
    variances = ncol(survey$x) + 1:2
  )
}

glmm_working <- function(fit) {
  survey <- fit$survey
  family <- family(fit)
  mean <- glmm_means(fit, 1)
  eta <- family$linkfun(mean)
  spread <- sqrt(family$variance(mean) / glmm_weights(fit)) * sigma(fit)
  root <- family$mu.eta(eta) / spread
  areas <- area_level(survey)
  list(
    x = survey$q, z = areas$z * sqrt(varcomp(fit)[["area"]]), whiten = diagonal(root),
    response = root * (eta - (survey$offset %||% 0)) + (survey$y - mean) / spread,
    levels = list(area = areas)
  )
}

# With the chances p of a row of n units, category k's whitened row has sqrt(n p_k) ([k = j] - p_j)
# on logit j.
multinom_working <- function(fit) {
  survey <- fit$survey
  n <- nobs(fit)
  logits <- seq_along(logit_names(fit))
  effects <- area_beliefs(fit, fit$params, fit$beliefs)$mode[unit_areas(survey), , drop = FALSE]
  chances <- pmax(category_chances(fit, survey$x, fit$params, effects), 1e-300)
  count <- unit_counts(survey, seq_len(n))
  at <- expand.grid(row = seq_len(n), k = seq_len(ncol(chances)), j = logits)
  whiten <- Matrix::sparseMatrix(
    at$row + n * (at$k - 1), at$row + n * (at$j - 1),
    x = sqrt(count * chances)[cbind(at$row, at$k)] * ((at$k == at$j) - chances[cbind(at$row, at$j)])
  )
  areas <- area_level(survey)
  on_logits <- function(loadings) Matrix::kronecker(loadings, areas$z)
  levels <- lapply(
    logits, function(j) list(z = on_logits(cbind(logits == j) + 0), area = areas$area)
  )
  eta <- log(chances[, logits] / chances[, ncol(chances)])
  list(
    x = do.call(rbind, lapply(logits, function(j) {
      survey$q * rep(seq_len(ncol(survey$q)) %in% block_columns(survey, j), each = n)
    })),
    z = on_logits(matrix(fit$params[-seq_len(ncol(survey$x))], length(logits))), whiten = whiten,
    response = as.vector(whiten %*% as.vector(eta)) +
      as.vector((survey$shares - chances) * sqrt(count / chances)),
    levels = stats::setNames(levels, paste0("area:", logit_names(fit))),
    row = rep(seq_len(n), ncol(chances))
  )
}

mixed_working <- function(fit) {
  survey <- fit$survey
  mixed <- survey$mixed
  k <- ncol(mixed$z)
  at <- ncol(survey$x) + seq_len(3 + k^2)
  theta <- fit$params[at]
  block <- row_blocks(survey)
  by_block <- function(z) {
    lapply(matrix_columns(z), indicator_matrix, group = block, groups = max(block))
  }
  fixed <- has_fixed_curves(fit)
  series <- indicator_matrix(match(mixed$series, unique(mixed$series)))
  loadings <- if (fixed) mixed$z else mixed$z %*% matrix(theta[-(1:3)], k)
  z <- do.call(cbind, c(list(series * sqrt(max(theta[2], 0))), by_block(loadings)))
  levels <- lapply(if (!fixed) by_block(mixed$z), function(z) {
    list(z = z, area = unit_areas(survey)[!duplicated(block)])
  })
  names(levels) <- names(varcomp(fit))[seq_along(levels)]
  if (k == 0) levels$area <- area_level(survey)
  if (mixed$level == "unit") levels$unit <- list(z = series)
  whiten <- serial_whitening(mixed, theta[3]) / sqrt(theta[1])
  list(
    x = survey$q, z = z * sqrt(theta[1]), whiten = whiten,
    prior = diagonal(seq_len(ncol(z)) <= ncol(series) | !fixed) * 1,
    response = as.vector(whiten %*% survey$y), levels = levels,
    variances = at[c(FALSE, TRUE, TRUE, rep(!fixed, k^2))]
  )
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
  model <- model_traits(fit)$working(fit)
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
      solve(
        diag(length(rows)) - as.matrix(Matrix::crossprod(solved$half[, rows, drop = FALSE])),
        weighted
      )
    }
    pull <- crossprod(own, solved$residual[rows])
    change <- tryCatch(
      solve(information - crossprod(weighted, own), pull, tol = 1e-10), error = function(error) Inf
    )
    if (all(is.finite(change))) sum(change * (information %*% change)) / p else Inf
  }, 0)
}
