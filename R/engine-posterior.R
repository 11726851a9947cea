# What is read from the posterior of a hierarchical Bayes fit, which is a mixture over points.
# The core's part is in src/models/latent/bayes.h.
#
# `fit$posterior` has each point's `params` and `weight`. For a normal response of units it has
# their `squares` and a finite `df`. For the other families it has a `guess` of the effects, and
# `sites`: each point's, or only those to start from.

# The points at some quantiles of their order.
chosen_points <- function(weight, chances) {
  pmin(findInterval(chances, cumsum(weight)) + 1L, length(weight))
}

# The posterior mean of what multiplies each point's variances.
variance_factors <- function(points) {
  if (is.finite(points$df)) points$squares / (points$df - 2) else 1 + 0 * points$weight
}

at_points <- function(fit, point, wanted, control) {
  own <- fit$posterior
  are_settled <- NCOL(own$sites) > 1
  points <- list(
    params = own$params[, point], guess = own$guess, are_settled = are_settled,
    sites = if (are_settled) own$sites[, point] else own$sites
  )
  if (!is.null(wanted$draws) || isTRUE(wanted$check)) wanted$areas <- skewed_areas(fit)
  .Call(ffi_latent_posterior, core_spec(fit), points, wanted, control)
}

# For src/models/latent/skew.c, if the response is not normal and the areas have a plain intercept.
skewed_areas <- function(fit) {
  survey <- fit$survey
  block <- survey$latent$blocks[[1]]
  if (!is.null(fit$posterior$sites) && block$kin == 0 && is.null(block$design)) {
    z <- survey$latent$z
    list(
      z = z, start = survey$start, weight = 1 / survey$n[unit_areas(survey)], predictor = 0,
      x = area_averages(survey, survey$q), intercept = block$effect[z[survey$start[-1], 1] + 1]
    )
  }
}

# The core's draws, by their `point` and `number`, of the effects or of some `targets`.
draw_at_points <- function(fit, set, control, targets = NULL) {
  point <- sort(unique(as.vector(set$point)))
  sorted <- order(set$point)
  draws <- list(
    start = group_starts(match(set$point, point), length(point)),
    number = as.integer(set$number)[sorted], seed = set$seed
  )
  core <- at_points(fit, point, list(draws = draws, targets = targets), control)
  lapply(core[c("params", "drawn")], function(own) own[, positions(sorted), drop = FALSE])
}

# A set of fits (engine-refits.R) that are draws. A model that walks draws its own targets.
drawn_fits <- function(fit, target, set, control) {
  count <- length(set$point)
  line <- rep(target[["line"]] %||% 0, count)
  set <- c(set, list(line = line, true_line = line, flags = integer(count), first = 0L))
  if (model_traits(fit)$walks) {
    nothing <- list(
      z = fit$survey$latent$z[1, , drop = FALSE], start = 0:1, weight = 0, predictor = 0,
      x = numeric(ncol(fit$survey$x))
    )
    return(c(set, draw_at_points(fit, set, control, nothing)["params"]))
  }
  effects <- as.double(length(fit$survey$latent$member))
  check_stored(count * effects, "The posterior draws", "Lower {.arg B} or {.arg L}.")
  core <- draw_at_points(fit, set, control)
  c(set, list(params = core$params, draws = core$drawn))
}

# Mirrored pairs that are spread evenly over the points, and always the same.
averaged_draws <- function(fit, target, control) {
  pairs <- 2L * target$L
  point <- chosen_points(fit$posterior$weight, (seq_len(pairs) - 0.5) / pairs)
  number <- as.integer(limits$B) + seq_len(pairs)
  drawn_fits(
    fit, target, list(point = rep(point, 2), number = c(number, -number), seed = 0), control
  )
}

independent_draws <- function(job, control) {
  number <- seq_len(job$B)
  chances <- stats::pnorm(.Call(ffi_normals, job$seed, "points", 0, 0, job$B))
  point <- chosen_points(job$fit$posterior$weight, chances)
  set <- drawn_fits(
    job$fit, job$target, list(point = point, number = number, seed = job$seed), control
  )
  c(set, list(replicates = list(seed = job$seed, number = number, params = set$params)))
}

# A mixture has, for each row and point, a `mean` and a `variance`, which the points' factors
# multiply. Returns those of the mixture.
mixture_moments <- function(mixture, points) {
  mean <- drop(mixture$mean %*% points$weight)
  within <- mixture$variance %*% (points$weight * variance_factors(points))
  list(mean = mean, variance = drop(within + (mixture$mean - mean)^2 %*% points$weight))
}

# Each row's quantile, by Newton's method on the normal score of its chance.
mixture_quantiles <- function(mixture, points, chance) {
  kept <- which(points$weight > 1e-6)
  weight <- points$weight[kept] / sum(points$weight[kept])
  df <- points$df
  factor <- if (is.finite(df)) points$squares[kept] / df else 1
  scale <- sqrt(pmax(t(t(mixture$variance[, kept, drop = FALSE]) * factor), 1e-300))
  centre <- drop(mixture$mean %*% points$weight)
  spread <- drop(exp(log(scale^2 + (mixture$mean[, kept] - centre)^2) %*% weight / 2))
  value <- centre + stats::qnorm(chance) * spread
  open <- which(spread > 1e-12 * abs(value))
  for (round in seq_len(100)) {
    if (length(open) == 0) break
    own <- scale[open, , drop = FALSE]
    z <- (value[open] - mixture$mean[open, kept, drop = FALSE]) / own
    score <- stats::qnorm(pmin(pmax(stats::pt(z, df) %*% weight, 1e-15), 1 - 1e-15))
    slope <- (stats::dt(z, df) / own) %*% weight / stats::dnorm(score)
    step <- pmin(pmax((stats::qnorm(chance) - score) / slope / spread[open], -1), 1)
    value[open] <- value[open] + step * spread[open]
    open <- open[which(abs(step) > 0.01)]
  }
  value
}
