# The accessors of the general linear mixed model.

# The blocks' effects in the core's basis: one row each.
block_effects <- function(fit) {
  t(fit$beliefs[seq_len(ncol(fit$survey$mixed$z)), , drop = FALSE])
}

# The covariance of each block's effects given the coefficients, in the user's basis: k x k x m.
block_covariances <- function(fit) {
  mixed <- fit$survey$mixed
  k <- ncol(mixed$z)
  roots <- mixed$basis %*% matrix(fit$beliefs[-seq_len(k), ], k)
  size <- c(k, k, ncol(fit$beliefs))
  array(self_products(array(roots, size)), size)
}

# `shown` orders the blocks.
block_ranef <- function(fit, shown, labels) {
  mixed <- fit$survey$mixed
  effects <- tcrossprod(block_effects(fit), mixed$basis)[shown, , drop = FALSE]
  structure(
    as.data.frame(effects, row.names = labels), names = mixed$names,
    variance = if (ncol(effects) > 0) block_covariances(fit)[, , shown]
  )
}

#' @export
ranef.sae_lmm <- function(object, ...) {
  check_dots(...)
  shown <- display_order(object$survey)
  block_ranef(object, shown, object$survey$keys[shown])
}

#' @export
getVarCov.sae_lmm <- function(obj, ...) {
  effects_matrix(obj, mixed_position(obj))
}

mixed_fitted <- function(fit, level) {
  survey <- fit$survey
  values <- drop(fixed_part(fit))
  if (level >= 1 || has_fixed_curves(fit)) {
    values <- values +
      rowSums(survey$mixed$z * block_effects(fit)[row_blocks(survey), , drop = FALSE])
  }
  in_data_order(fit, if (level == 2) values + fit$levels[1, ] else values)
}

#' @export
fitted.sae_lmm <- function(object, level = 1, ...) {
  check_dots(...)
  mixed_fitted(object, check_effect_level(level))
}
