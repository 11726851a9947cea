# The samples over which a generalised model's variance given the sample is averaged.
#
# A set has a `count` of samples, says whether they are `simulated`, and `draw(k)` gives one: its
# `y`, and `log_weight(evidence)`, each area's weight on it under each column of the parameters,
# given that area's log-likelihoods.

possible_samples <- function(job, params) {
  if (job$fit$family$family == "poisson") all_totals(job$fit, params) else stratified_samples(job)
}

# The effects are a grid, which is wider than their distribution and, under a log link, leans to the
# large ones that carry the variance. Only the units' values are drawn.
stratified_samples <- function(job) {
  fit <- job$fit
  at <- ncol(fit$survey$x) + 1
  sigma <- sqrt(fit$params[at])
  lean <- sigma * (fit$family$link == "log")
  grid <- stats::qnorm(stats::ppoints(job$B, 0.5))
  z <- lean + 1.25 * sqrt(1 + lean^2 / 2) * grid
  list(count = job$B, simulated = TRUE, draw = function(k) {
    fit$survey$offset <- (fit$survey$offset %||% numeric(nobs(fit))) + sigma * z[k]
    world <- list(seed = job$seed %||% 1, number = k, params = replace(fit$params, at, 0))
    list(
      y = drop(.Call(ffi_draw_survey, core_spec(fit), world)),
      log_weight = function(evidence) evidence - evidence[, 1] + (grid[k]^2 - z[k]^2) / 2
    )
  })
}

poisson_predictors <- function(fit, params = fit$params) {
  product(fit$survey$x, internal_coefficients(fit, params)) + (fit$survey$offset %||% 0)
}

# A Poisson sample tells of its area's effect only through its `total`, so the mean is a sum over
# that (Jiang and Lahiri 2006, section 4.5). The total is put into the area's first row.
all_totals <- function(fit, params) {
  survey <- fit$survey
  first <- survey$start[-length(survey$start)] + 1
  eta <- poisson_predictors(fit, params)
  log_mean <- log(group_sums(exp(eta), unit_areas(survey), length(first)))
  nodes <- count_nodes(log_mean[, 1], sqrt(max(other_params(fit, params)["area", ])))
  list(count = ncol(nodes$total), simulated = FALSE, draw = function(k) {
    total <- nodes$total[, k]
    constant <- total * (log_mean - eta[first, , drop = FALSE]) - lgamma(total + 1) +
      nodes$log_weight[, k]
    list(
      y = replace(0 * survey$y, first, total), total = total,
      log_weight = function(evidence) evidence + constant
    )
  })
}

# Nodes and weights for a sum over all counts, in a row for each mean. Small counts are summed one
# by one. A smooth step hands the others over to the trapezoid rule in the count's logarithm.
count_nodes <- function(log_mean, sigma, singles = 0:31, points = 128) {
  reach <- 7 * sqrt(sigma^2 + exp(-pmax(log_mean, log(8))))
  from <- pmax(log_mean - reach, log(3))
  step <- (pmax(log_mean + 2 * sigma^2, log(8)) + reach - from) / (points - 1)
  large <- exp(from + outer(step, seq_len(points) - 1))
  small <- matrix(singles, length(log_mean), length(singles), byrow = TRUE)
  list(total = cbind(small, large), log_weight = cbind(
    stats::pnorm(small, 17, 2.5, lower.tail = FALSE, log.p = TRUE),
    stats::pnorm(large, 17, 2.5, log.p = TRUE) + log(large * step)
  ))
}

# What the allocation of a Poisson total Y to its rows adds to the sum of E[l' tr(f'' / f)] along
# the columns of `root`. `moments` has each area's E[Y l'], and last its E[Y]; it is empty where
# whole samples were drawn.
allocation_skew <- function(fit, root, moments) {
  if (ncol(moments) == 0) {
    return(0)
  }
  area <- unit_areas(fit$survey)
  sums <- function(values) group_sums(values, area, nrow(moments))[area, , drop = FALSE]
  share <- exp(poisson_predictors(fit))
  share <- drop(share / sums(share))
  z <- product(fit$survey$x, root[seq_len(ncol(fit$survey$x)), , drop = FALSE])
  z <- z - sums(share * z)
  pull <- 2 * rowSums(z * moments[area, -ncol(moments), drop = FALSE]) +
    moments[area, ncol(moments)] * rowSums(z^2)
  colSums(share * pull * z)
}
