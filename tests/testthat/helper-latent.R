# Latent Gaussian models by dense algebra.

# A small map: a grid, a pair of areas apart from it, and an island.
island_map <- function(side = 4) {
  grid <- as.matrix(dist(expand.grid(seq_len(side), seq_len(side)))) == 1
  map <- as.matrix(Matrix::bdiag(grid + 0, 1 - diag(2), 0))
  structure(map, dimnames = rep(list(sprintf("a%02d", seq_len(nrow(map)))), 2))
}

# The covariance of the scaled intrinsic autoregression, from the pseudo-inverse of each part.
icar_covariance <- function(map) {
  reach <- diag(nrow(map)) + map
  for (step in 1:8) reach <- (reach %*% reach > 0) + 0
  covariance <- diag(nrow(map))
  parts <- unique(apply(reach > 0, 1, which, simplify = FALSE))
  for (own in parts[lengths(parts) > 1]) {
    size <- length(own)
    part <- solve(diag(rowSums(map)[own]) - map[own, own] + 1 / size) - 1 / size
    covariance[own, own] <- part / exp(mean(log(diag(part))))
  }
  structure(covariance, dimnames = dimnames(map))
}

bym2_covariance <- function(map, variance, phi) {
  variance * ((1 - phi) * diag(nrow(map)) + phi * icar_covariance(map))
}

# Laplace's approximation for eta = fixed + u, with u ~ N(0, g). `rows(eta)` gives the `value` of
# the log-likelihood, its `score` and its `information` matrix. Returns the `value`, and the `mode`
# and `covariance` of u.
dense_laplace <- function(fixed, g, rows) {
  u <- pull <- 0 * fixed
  for (step in 1:60) {
    at <- rows(fixed + u)
    system <- diag(length(u)) + at$information %*% g
    pull <- drop(solve(system, at$information %*% u + at$score))
    moved <- drop(g %*% pull)
    if (max(abs(moved - u)) < 1e-12) break
    u <- moved
  }
  list(
    value = at$value - sum(pull * u) / 2 - determinant(system)$modulus[1] / 2, mode = u,
    covariance = g %*% solve(system)
  )
}

poisson_rows <- function(y, weight = 1) {
  function(eta) {
    list(
      value = sum(weight * dpois(y, exp(eta), TRUE)), score = weight * (y - exp(eta)),
      information = diag(weight * exp(eta))
    )
  }
}

# That a fit is a maximum of `value(coefficients, variances)`, which it also reports.
expect_maximum <- function(fit, value, tolerance = 1e-7) {
  beta <- coef(fit)
  all <- c(beta, varcomp(fit))
  at <- function(own) value(own[seq_along(beta)], own[-seq_along(beta)])
  expect_close(at(all), as.numeric(logLik(fit)), tolerance)
  for (k in which(all != 0 & abs(all) != 1)) {
    step <- replace(0 * all, k, 1e-4 * abs(all[k]))
    values <- c(at(all - step), at(all), at(all + step))
    # The distance to the maximum, in standard errors.
    testthat::expect_lt(abs(values[3] - values[1]) / 2 / sqrt(-sum(values * c(1, -2, 1))), 1e-3)
  }
}

# Against lme4 or glmmTMB: `variances` are the peer's, in our order.
expect_like_peer <- function(fit, peer, variances) {
  own <- function(values) if (inherits(peer, "glmmTMB")) values$cond else values
  error <- sqrt(diag(as.matrix(own(vcov(peer)))))
  expect_close(coef(fit), own(nlme::fixef(peer)), 1e-4, floor = 1)
  expect_close(sqrt(diag(vcov(fit))), error, 1e-3)
  expect_close(varcomp(fit)[seq_along(variances(peer))], variances(peer), 1e-4, floor = 1)
  testthat::expect_gt(as.numeric(logLik(fit)), as.numeric(logLik(peer)) - 1e-7)
  testthat::expect_lt(as.numeric(logLik(fit)), as.numeric(logLik(peer)) + 1e-4)
}

# A function that gives the peer's variances of those groups.
of_groups <- function(...) {
  function(peer) {
    all <- nlme::VarCorr(peer)
    if (inherits(peer, "glmmTMB")) all <- all$cond
    unlist(lapply(all[c(...)], diag))
  }
}

# Units in clusters in the areas of island_map(), with a crossed `age` and a `wave`. The `survey`
# has some clusters of all areas but two.
cluster_world <- function(seed = 1, side = 4) {
  withr::local_seed(seed)
  map <- island_map(side)
  rows <- expand.grid(unit = 1:8, own = 1:6, area = rownames(map), stringsAsFactors = FALSE)
  rows$cluster <- paste(rows$area, rows$own)
  rows$id <- seq_len(nrow(rows))
  rows$age <- sample(letters[1:6], nrow(rows), TRUE)
  rows$wave <- sample(1:4, nrow(rows), TRUE)
  rows$x <- sample(-2:2, nrow(rows), TRUE)
  rows$members <- sample(1:3, nrow(rows), TRUE)
  area <- match(rows$area, rownames(map))
  rows$region <- c("east", "north", "south", "west")[area %% 4 + 1]
  effect <- function(group, sd) rnorm(length(unique(group)), 0, sd)[match(group, unique(group))]
  rows$eta <- 0.3 * rows$x + effect(rows$cluster, 0.5) + 0.3 * (match(rows$age, letters) - 3.5) +
    drop(rnorm(nrow(map)) %*% chol(bym2_covariance(map, 0.4, 0.6)))[area] +
    effect(paste(area, rows$wave), 0.2)
  survey <- rows[rows$own <= 3 & !area %in% c(6, 11), ]
  n <- nrow(survey)
  eta <- survey$eta
  survey <- transform(
    survey, yes = rbinom(n, 1, plogis(eta)), count = rpois(n, exp(eta)), y = eta + rnorm(n),
    amount = rgamma(n, 4, 4 / exp(eta)), w = runif(n, 1, 4)
  )
  list(map = map, survey = survey, census = rows[names(rows) != "eta"])
}

same_group <- function(a, b = a) outer(a, b, "==") + 0
