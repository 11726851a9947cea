# The MSE of linear predictions, for any model with a random intercept. Its terms are described
# in src/models/normal/errors.h.

# The job's population as the core's sae_segments, and what as_rows() needs.
linear_segments <- function(job, cells = job$population$cells) {
  layout <- job$population$layout
  each <- function(values) rep_len(as.double(values), length(layout$domain))
  list(
    domain = from_zero(layout$domain), area = from_zero(layout$area), weight = each(cells$weight),
    scale = if (!cells$infinite) each(cells$scale), x = cells$x, mass = job$mass,
    total = job$target$indicators$total, synthetic = job$target$type == "synthetic"
  )
}

# From the variance of each domain's total to that of each row of the table.
as_rows <- function(problem, of_total) {
  if (length(problem$total) == 1) {
    return(if (problem$total) of_total else of_total / problem$mass^2)
  }
  as.vector(rbind(of_total / problem$mass^2, of_total)[problem$total + 1, ])
}

# The terms of each domain's total as those of the table's rows.
row_terms <- function(terms, problem) {
  lapply(terms[lengths(terms) > 0], as_rows, problem = problem)
}

# Builds a sae_intercept_problem. `spread` is for sae_intercept_g3().
#' @export
linear_terms.normal <- function(job) {
  fit <- job$fit
  cells <- with_ignored_units(job$population$cells, fit$survey)
  unweighted <- c(linear_segments(job, cells), area_summaries(fit))
  weighted <- function(moments) {
    if (!is.null(fit$survey$weight)) {
      likelihood <- fit$method %in% c("REML", "ML")
      .Call(
        ffi_weighted_errors, core_spec(fit),
        list(params = fit$params, covariance = if (likelihood) moments$covariance),
        if (isTRUE(cells$ignores_observed)) cells
      )
    }
  }
  function(params, q_covariance, moments = NULL, spread = NULL) {
    problem <- c(unweighted, weighted(moments))
    row_terms(problem = problem, .Call(ffi_intercept_errors, problem, list(
      variances = params[ncol(fit$survey$x) + 1:2], spread = spread,
      root = if (!is.null(q_covariance)) covariance_root(fit, q_covariance),
      covariance = moments$covariance,
      bias = if (any(moments$bias != 0) || !is.null(problem$with_gamma)) moments$bias
    )))
  }
}

#' @export
area_shortfall.normal <- function(job) {
  fit <- job$fit
  theta <- other_params(fit)[1:2, 1]
  noise <- pmax(shrinkage_at(area_summaries(fit), theta)$noise, fit$survey$floor %||% 0)
  # A moment estimator varies more than the likelihood's.
  known <- if (has_flag(fit$flags, flag_zero_variance)) variance_moments(fit)$covariance[1]
  list(
    variance = shortfall(
      theta[[1]], 1 / noise, if (model_traits(fit)$units) nobs(fit) else Inf, known = known %||% 0
    ),
    weight = area_weight(job$population$layout)
  )
}
