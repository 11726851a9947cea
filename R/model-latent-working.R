# A latent model as model-working.R has it. The effects are standardised, and keep their
# correlations in the prior.

#' @export
working_model.latent <- function(fit) {
  survey <- fit$survey
  latent <- latent_of(fit)
  root <- Matrix::sparseMatrix(
    rep.int(seq_along(latent$root$key), diff(latent$root$start)), latent$root$effect + 1L,
    x = .Call(ffi_latent_root, core_spec(fit), fit),
    dims = c(length(latent$root$key), length(latent$member))
  )
  free <- unconstrained_basis(latent$member)
  levels <- if (is.null(fit$categories)) latent_levels(survey, latent) else logit_levels(fit)
  c(linearised_rows(fit), list(
    z = loading_matrix(latent, drop(other_values(fit))) %*% free,
    prior = Matrix::crossprod(root %*% free), levels = levels, dependent = TRUE,
    variances = ncol(survey$x) + seq_len(latent$others),
    effect_variance = function() {
      fits <- list(params = fit$params, with_variance = TRUE)
      mean(latent_effects(core_spec(fit), latent$z, fits)$prior_variance)
    }
  ))
}

#' @export
linearised_rows.latent <- function(fit) {
  if (!model_traits(fit)$linear) {
    return(NextMethod())
  }
  survey <- fit$survey
  spread <- if (is.null(survey$known_var)) {
    sigma(fit) * (survey$scale %||% 1)
  } else {
    sqrt(pmax(survey$known_var, survey$floor))
  }
  list(
    x = survey$q, whiten = diagonal(1 / spread, nobs(fit)),
    response = less_offset(model_response(fit), survey) / spread
  )
}

# The matrix A, with the rows of one linear predictor after another.
loading_matrix <- function(latent, others) {
  n <- nrow(latent$z)
  effects <- row_effects(latent$blocks, latent$z) + 1L
  width <- block_width(latent$blocks[[1]])
  values <- lapply(seq_len(width), function(j) {
    do.call(cbind, Map(function(block, first) {
      columns <- first + 1 + (seq_len(block$rank) - 1) * width + j
      latent$z[, columns, drop = FALSE] %*% symmetric_root(core_covariance(block, others))
    }, latent$blocks, block_starts(latent$blocks)))
  })
  Matrix::sparseMatrix(
    rep(row(effects), width) + rep(n * (seq_len(width) - 1), each = length(effects)),
    rep(effects, width), x = unlist(values), dims = c(n * width, length(latent$member))
  )
}

symmetric_root <- function(g) {
  parts <- eigen(g, symmetric = TRUE)
  parts$vectors %*% (sqrt(pmax(parts$values, 0)) * t(parts$vectors))
}

# Effects that sum to zero within each part are the differences of one fewer free ones.
unconstrained_basis <- function(member) {
  sorted <- order(member)
  has_next <- c(diff(member[sorted]) == 0, FALSE) & member[sorted] >= 0
  kept <- which(member[sorted] < 0 | has_next)
  paired <- which(has_next[kept])
  Matrix::sparseMatrix(
    sorted[c(kept, kept[paired] + 1)], c(seq_along(kept), paired),
    x = rep(c(1, -1), c(length(kept), length(paired))), dims = c(length(member), length(kept))
  )
}

# The areas, and the other groupings that have an intercept.
latent_levels <- function(survey, latent) {
  levels <- list(area = area_level(survey))
  starts <- block_starts(latent$blocks)
  for (b in seq_along(latent$blocks)) {
    block <- latent$blocks[[b]]
    if (block$kin < 0 && block$structure == 0 && "(Intercept)" %in% block$names) {
      levels[[block$name]] <- list(
        z = indicator_matrix(distinct_rows(list(latent$z[, starts[b]]))$group)
      )
    }
  }
  levels
}
