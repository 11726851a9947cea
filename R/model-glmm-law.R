# The distribution of a generalised model's response, given the predicted effects.

# For each row, or each of a multinomial row's nested binomials: its `log_density`, and the chances
# `below` and `up_to` its value.
#' @export
response_law.default <- function(fit) {
  survey <- fit$survey
  count <- unit_counts(survey, seq_along(survey$y))
  if (!is.null(survey$shares)) {
    chances <- category_chances(fit, logit_effects(fit))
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
    binomial = if (is.null(survey$effective)) {
      binomial_law(round(y * count), count, mean)
    } else {
      effective_law(y * count, count, mean)
    },
    beta_binomial = beta_binomial_law(round(y * count), count, mean, varcomp(fit)[["precision"]]),
    beta = {
      precision <- glmm_weights(fit) - 1
      continuous_law(stats::dbeta, stats::pbeta, y, mean * precision, (1 - mean) * precision)
    },
    gaussian = continuous_law(stats::dnorm, stats::pnorm, y, mean, sigma(fit)),
    negative_binomial = {
      size <- varcomp(fit)[["size"]]
      list(
        log_density = stats::dnbinom(y, size, mu = mean, log = TRUE),
        below = stats::pnbinom(y - 1, size, mu = mean), up_to = stats::pnbinom(y, size, mu = mean)
      )
    },
    poisson = list(
      log_density = stats::dpois(y, mean, TRUE), below = stats::ppois(y - 1, mean),
      up_to = stats::ppois(y, mean)
    ),
    Gamma = {
      shape <- varcomp(fit)[["shape"]] * glmm_weights(fit)
      continuous_law(stats::dgamma, stats::pgamma, y, shape, shape / mean)
    }
  )
}

continuous_law <- function(density, distribution, y, ...) {
  chance <- distribution(y, ...)
  list(log_density = density(y, ..., log = TRUE), below = chance, up_to = chance)
}

log_choose <- function(trials, successes) {
  -log1p(trials) - lbeta(successes + 1, trials - successes + 1)
}

# The binomial's own formulas, between the whole numbers.
effective_law <- function(successes, trials, chance) {
  failures <- trials - successes
  list(
    log_density = log_choose(trials, successes) + successes * log(chance) + failures * log1p(
      -chance
    ),
    below = stats::pbeta(chance, successes, failures + 1, lower.tail = FALSE),
    up_to = stats::pbeta(chance, successes + 1, failures, lower.tail = FALSE)
  )
}

beta_binomial_law <- function(successes, trials, chance, precision) {
  log_mass <- function(k, n, p) {
    log_choose(n, k) + lbeta(k + p * precision, n - k + (1 - p) * precision) -
      lbeta(p * precision, (1 - p) * precision)
  }
  own <- log_mass(successes, trials, chance)
  below <- mapply(
    function(k, n, p) sum(exp(log_mass(seq_len(k) - 1, n, p))), successes, trials, chance
  )
  list(log_density = own, below = below, up_to = below + exp(own))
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
linearised_rows.glmm <- function(fit) {
  survey <- fit$survey
  family <- family(fit)
  mean <- glmm_means(fit, 1)
  eta <- family$linkfun(mean)
  spread <- sqrt(family$variance(mean) / glmm_weights(fit)) * sigma(fit)
  root <- family$mu.eta(eta) / spread
  list(
    x = survey$q, whiten = diagonal(root),
    response = root * less_offset(eta, survey) + (survey$y - mean) / spread
  )
}

#' @export
working_model.glmm <- function(fit) {
  areas <- area_level(fit$survey)
  c(linearised_rows(fit), list(
    z = areas$z * sqrt(varcomp(fit)[["area"]]), levels = list(area = areas)
  ))
}
