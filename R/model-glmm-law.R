# The distribution of a generalised model's response, given the predicted effects.

# For each row, or each of a multinomial row's nested binomials: its `log_density`, and the chances
# `below` and `up_to` its value.
#' @export
response_law.default <- function(fit) {
  survey <- fit$survey
  count <- unit_counts(survey, seq_along(survey$y))
  if (!is.null(survey$shares)) {
    modes <- area_posteriors(fit, fit$params, fit$beliefs)$mode
    effects <- modes[unit_areas(survey), , drop = FALSE]
    chances <- category_chances(fit, effects)
    counts <- round(survey$shares * count)
    later <- lower.tri(diag(ncol(counts)), TRUE)[, -ncol(counts), drop = FALSE]
    own <- -ncol(counts)
    return(binomial_law(
      counts[, own], counts %*% later, pmin(chances[, own] / (chances %*% later), 1)
    ))
  }
  mean <- glmm_means(fit, 1)
  y <- survey$y
  switch(fit$family$family,
    binomial = binomial_law(round(y * count), count, mean),
    poisson = list(
      log_density = stats::dpois(y, mean, TRUE), below = stats::ppois(y - 1, mean),
      up_to = stats::ppois(y, mean)
    ),
    Gamma = {
      shape <- varcomp(fit)[["shape"]] * glmm_weights(fit)
      chance <- stats::pgamma(y, shape, shape / mean)
      list(
        log_density = stats::dgamma(y, shape, shape / mean, log = TRUE), below = chance,
        up_to = chance
      )
    }
  )
}

binomial_law <- function(successes, trials, chance) {
  list(
    log_density = stats::dbinom(successes, trials, chance, TRUE),
    below = stats::pbinom(successes - 1, trials, chance),
    up_to = stats::pbinom(successes, trials, chance)
  )
}

# Dunn and Smyth (1996): standard normal if the model is right. The data pick the draws.
quantile_residuals <- function(fit) {
  law <- response_law(fit)
  seed <- sum(which(fit$survey$y > mean(fit$survey$y)) %% 1000)
  uniform <- stats::pnorm(.Call(ffi_normals, seed + 0, "residuals", 0, 0, length(law$below)))
  chance <- as.vector(law$below + uniform * (law$up_to - law$below))
  stats::qnorm(pmin(pmax(chance, 1e-15), 1 - 1e-15))
}

#' @export
working_model.glmm <- function(fit) {
  survey <- fit$survey
  family <- family(fit)
  mean <- glmm_means(fit, 1)
  eta <- family$linkfun(mean)
  spread <- sqrt(family$variance(mean) / glmm_weights(fit)) * sigma(fit)
  root <- family$mu.eta(eta) / spread
  areas <- area_level(survey)
  list(
    x = survey$q, z = areas$z * sqrt(varcomp(fit)[["area"]]), whiten = diagonal(root),
    response = root * less_offset(eta, survey) + (survey$y - mean) / spread,
    levels = list(area = areas)
  )
}
