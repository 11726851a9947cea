# Hierarchical Bayes, on the latent model: see docs/bayes.md. The fit by likelihood only starts it.
#
# `fit$params` are posterior means. `fit$posterior` has the points of engine-posterior.R, the
# `priors` in words, and a `summary` of what varcomp() shows.

# `prior` is from read_prior().
with_prior <- function(survey, method, prior) {
  if (method != "HB") {
    return(survey)
  }
  survey$prior <- prior
  survey$latent$weight <- scaled_weights(survey, effective = TRUE)
  survey
}

#' @export
core_fields.bayes <- function(fit) {
  c(list(method = if (model_traits(fit)$linear) "REML" else "Laplace"), NextMethod())
}

#' @export
model_traits.bayes <- function(fit) {
  traits <- NextMethod()
  blocks <- fit$survey$latent$blocks
  is_plain <- length(blocks) == 1 && is_area_intercept(blocks[[1]])
  replace(traits, "sums", traits$sums || is_plain)
}

#' @export
finish_fit.bayes <- function(fit, details) {
  if (has_flag(fit$flags, flag_separated)) {
    stop_fit(
      "The covariates separate the outcomes, so the coefficients' posterior is improper.",
      i = "Merge the levels that lack an outcome with others, or remove that covariate."
    )
  }
  fit[c("flags", "log_likelihood")] <- list(0L, NA_real_)
  space <- posterior_axes(fit)
  control <- new_control(NULL, FALSE)$stage(0, 1)
  points <- integrate_posterior(fit, space, control)
  fit$posterior <- points[c("params", "weight", "squares", "sites", "guess", "df")]
  fit$posterior$summary <- posterior_summary(fit, space, points)
  fit$posterior$priors <- described_priors(space$axes, points)
  if (!model_traits(fit)$linear) fit$posterior$check <- checked_approximation(fit, points, control)
  fit <- with_posterior_means(fit, points)
  fit$beliefs <- conditioned_fits(fit, cbind(fit$params), FALSE, control)$beliefs
  with_latent_effects(fit)
}

integrate_posterior <- function(fit, space, control) {
  spec <- core_spec(fit)
  is_exact <- model_traits(fit)$linear
  effects <- length(fit$survey$latent$member)
  start <- list(guess = if (!is_exact) fit$beliefs[effects + seq_len(effects)])
  run <- function(at, wanted = list(), ...) {
    points <- c(list(params = space$params(at), ...), start)
    core <- .Call(ffi_latent_posterior, spec, points, wanted, control)
    value <- drop(core$evidence) + colSums(by_axis(space$axes, at, "log_prior"))
    c(core, list(params_at = points$params, value = replace(value, !is.finite(value), -Inf)))
  }
  rough <- function(at) run(at, by_laplace = TRUE)$value
  space$start <- supported_start(space)
  check_proper(space, rough)
  peak <- posterior_mode(rough, space$start)
  if (!is_exact) start$sites <- run(cbind(peak$mode), list(sites = TRUE))$sites
  runs <- list()
  room <- 1e6 # numbers, for the sites of all points
  density <- function(at) {
    room <<- room - ncol(at) * length(start$sites)
    core <- run(at, list(coefficients = TRUE, sites = !is_exact && room > 0))
    runs <<- c(runs, list(core))
    core$value
  }
  points <- if (length(space$axes) <= 3) {
    lattice_points(density, peak, is_exact)
  } else {
    first <- function(at) run(at, by_laplace = TRUE, sites = NULL)$value
    sampled_points(density, first, peak, if (is_exact) 2000 else 600)
  }
  weight <- normalised(points$log_weight)
  kept <- which(weight > if (is_exact) 1e-12 else 1e-6)
  all <- function(name) do.call(cbind, lapply(runs, `[[`, name))[, kept, drop = FALSE]
  latent <- fit$survey$latent
  list(
    at = points$at[, kept, drop = FALSE], cell = points$cell,
    weight = weight[kept] / sum(weight[kept]),
    params = all("params_at"), squares = drop(all("squares")), converged = drop(all("converged")),
    shift = all("shift"), root = all("root"), guess = start$guess,
    sites = if (!is_exact && room > 0) all("sites") else start$sites,
    df = if (identical(latent$shape, "residual")) residual_df(fit) else Inf
  )
}

residual_df <- function(fit) {
  df <- sum(fit$survey$latent$weight %||% nobs(fit)) - ncol(fit$survey$x)
  if (df <= 4) stop_fit("The sample is too small for the residual variance to have a posterior SD.")
  df
}

# A user's prior may be next to nothing at the fit's estimate.
supported_start <- function(space) {
  line <- seq(-6, 6, 0.05)
  unlist(Map(function(axis, start) {
    values <- axis$log_prior(line)
    kept <- line[values > max(values) - 30]
    pmin(pmax(start, min(kept, 6)), max(kept, -6))
  }, space$axes, space$start))
}

# The posterior must fall far out on each axis whose prior is the user's. It has a mean if it falls
# faster than the variance grows.
check_proper <- function(space, density) {
  for (k in which(vapply(space$axes, function(axis) isTRUE(axis$is_given), NA))) {
    at <- matrix(space$start, length(space$start), 4)
    at[k, ] <- c(-9, -8, 6, 7)
    values <- density(at)
    falls <- values[2:3] - values[c(1, 4)]
    name <- space$axes[[k]]$name # nolint: object_usage_linter.
    if (any(falls < 0.05, na.rm = TRUE)) {
      stop_fit(
        "With this {.arg prior}, the posterior of {.var {name}} is improper.",
        i = "Use the default, or a {.fn pc_prior}."
      )
    }
    if (isTRUE(falls[2] < 2.05) && !space$axes[[k]]$is_shape) {
      warn(
        "prior", "With this {.arg prior}, {.var {name}} has no finite posterior mean.",
        x = "Neither it nor the errors of areas without sample mean anything.",
        i = "Use the default, or a {.fn pc_prior}."
      )
    }
  }
}

# Which of the core's parameters after the coefficients move with the residual variance.
is_variance_place <- function(latent) {
  correlations <- unlist(lapply(Filter(has_correlation, latent$blocks), `[[`, "correlation_at"))
  !seq_len(latent$others) %in% correlations
}

# What varcomp() shows at some `params`, with the variances times `factor`.
shown_at <- function(fit, params, factor) {
  latent <- fit$survey$latent
  others <- other_values(fit, params)
  moved <- is_variance_place(latent)
  others[moved, ] <- others[moved, , drop = FALSE] * rep(factor, each = sum(moved))
  shown_latent(latent, others)
}

# Means and SDs from the points, and quantiles from a smoothed sample.
posterior_summary <- function(fit, space, points) {
  weight <- points$weight
  factor <- variance_factors(points)
  shown <- shown_at(fit, points$params, factor)
  mean <- drop(shown %*% weight)
  is_variance <- !grepl("^(rho|phi$)", rownames(shown))
  extra <- if (is.finite(points$df)) 2 / (points$df - 4) * is_variance else 0
  error <- sqrt(drop(((shown - mean)^2 + extra * shown^2) %*% weight))
  at <- smoothed_points(points, weight)
  if (is.finite(points$df)) {
    chances <- even_numbers(ncol(at), nrow(at) + 1)[nrow(at) + 1, ]
    own <- chosen_points(weight, (seq_along(chances) - 0.5) / length(chances))
    factor <- points$squares[own] / chi_square_quantiles(chances, points$df)
  }
  sample <- shown_at(fit, space$params(at), rep_len(factor, ncol(at)))
  limits <- do.call(cbind, row_quantiles(sample, c(0.025, 0.5, 0.975)))
  cbind(
    Mean = mean, SD = error, structure(limits, dimnames = list(NULL, c("2.5 %", "50 %", "97.5 %")))
  )
}

# By Wilson and Hilferty (1931).
chi_square_quantiles <- function(chances, df) {
  df * (1 - 2 / (9 * df) + stats::qnorm(chances) * sqrt(2 / (9 * df)))^3
}

# For each axis its prior, and how far the posterior mean of its SD, in posterior SDs, moves if the
# prior's mean is halved or doubled.
described_priors <- function(axes, points) {
  moves <- vapply(seq_along(axes), function(k) {
    axis <- axes[[k]]
    if (is.null(axis$rate)) {
      return(c(NA_real_, NA_real_))
    }
    root <- sqrt(axis$value(points$at[k, ]))
    mean <- function(tilt) sum(root * normalised(log(points$weight) + tilt * root * axis$rate))
    (c(mean(-1), mean(0.5)) - mean(0)) / sqrt(sum(points$weight * (root - mean(0))^2))
  }, numeric(2))
  words <- function(name) vapply(axes, `[[`, "", name)
  data.frame(
    parameter = words("name"), prior = words("words"), halved = moves[1, ], doubled = moves[2, ]
  )
}

# How far importance sampling moves the areas' posterior means, and their SDs, as shares of those.
checked_approximation <- function(fit, points, control) {
  point <- chosen_points(points$weight, c(0.25, 0.75))
  check <- at_points(fit, point, list(check = TRUE), control)$check
  moved <- sqrt(rowMeans(matrix(check, 2)^2, na.rm = TRUE))
  if (!isTRUE(all(moved < 0.1)) || sum(points$weight[points$converged == 0]) > 0.01) {
    warn(
      "approximation", "The normal approximation of the effects' posterior fails its check.",
      x = "Importance sampling moves the areas' means by {round(moved[1], 2)} of their SDs, and
           those by {round(100 * moved[2])} %.",
      i = "The limits of areas with no or only successes are the most affected. Use larger areas."
    )
  }
  c(mean = moved[1], sd = moved[2])
}

with_posterior_means <- function(fit, points) {
  weight <- points$weight
  if (is.null(points$cell) && 1 / sum(weight^2) < 50) {
    warn(
      "approximation",
      "The integral over the variances rests on only {round(1 / sum(weight^2))} effective points.",
      i = "Use fewer random effects, or a more informative {.arg prior}."
    )
  }
  p <- ncol(fit$survey$x)
  latent <- fit$survey$latent
  factor <- variance_factors(points)
  shift <- drop(points$shift %*% weight)
  fit$q_covariance <- tcrossprod(cbind(
    matrix(t(t(points$root) * sqrt(weight * factor)), p), t(t(points$shift - shift) * sqrt(weight))
  ))
  others <- other_values(fit, points$params)
  means <- ifelse(is_variance_place(latent), others %*% (weight * factor), others %*% weight)
  if (is_bym2(latent)) {
    at <- vapply(latent$blocks[1:2], `[[`, 0, "variance_at")
    phi <- fit$posterior$summary["phi", "Mean"]
    means[at] <- sum(means[at]) * c(1 - phi, phi)
  }
  # A shape has no posterior mean.
  if (latent$shape_at > 0 && is.infinite(points$df)) {
    means[latent$shape_at] <- 1 / sum(weight / others[latent$shape_at, ])
    fit$posterior$summary[latent$shape, c("Mean", "SD")] <- c(means[latent$shape_at], NA)
  }
  fit$params <- c(fit$params[seq_len(p)] + fit$survey$basis %*% shift, means)
  fit
}

#' @export
variance_moments.bayes <- function(fit, control = NULL) {
  list(errors = unname(fit$posterior$summary[, "SD"]))
}

#' @export
area_effect.bayes <- function(fit) {
  stop_input(
    "A hierarchical Bayes fit has no test of its area effects.",
    i = "See their posterior in {.fn summary}, or fit by likelihood."
  )
}

#' @export
area_shortfall.bayes <- function(job) NULL
