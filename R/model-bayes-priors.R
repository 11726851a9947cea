#' A penalised complexity prior for a variance
#'
#' An exponential prior on the standard deviation (Simpson and others 2017), for the `prior` of a
#' [hierarchical Bayes][saekit-bayes] fit.
#'
#' @param upper,chance The standard deviation is above `upper` with this `chance`.
#' @return An object of class `sae_pc_prior`.
#' @examples
#' fit <- sae_glmm(
#'   employed ~ age, income_survey, ~district, binomial(), method = "HB",
#'   prior = list(area = pc_prior(1, 0.01))
#' )
#' varcomp(fit)
#' @export
pc_prior <- function(upper, chance = 0.05) {
  check_present("upper")
  if (check_number(upper) <= 0 || check_number(chance) <= 0 || chance >= 1) {
    stop_input("{.arg upper} must be above 0, and {.arg chance} between 0 and 1.")
  }
  structure(list(mean = -upper / log(chance)), class = "sae_pc_prior")
}

# NULL for the default, or a list of priors under their parameters' names. One without a name serves
# every variance.
read_prior <- function(prior, method) {
  if (is.null(force_argument(prior, "prior"))) {
    return(NULL)
  }
  if (method != "HB") {
    stop_input("{.arg prior} serves only {.code method = \"HB\"}.", i = "Set it to NULL.")
  }
  is_prior <- function(own) {
    identical(own, "flat") || is.function(own) || inherits(own, "sae_pc_prior")
  }
  if (is_prior(prior)) {
    return(list(portable_function(prior)))
  }
  if (!is.list(prior) || !all(vapply(prior, is_prior, NA)) || anyDuplicated(names(prior)) > 0 ||
      length(prior) > 1 && (is.null(names(prior)) || !all(nzchar(names(prior))))) {
    stop_input(
      "{.arg prior} must be {.val flat}, a {.fn pc_prior}, a density function, or a named list of
       those."
    )
  }
  lapply(prior, portable_function)
}

# The posterior is integrated over axes. Each has the `name` of a parameter, its `value` at a
# coordinate, the `log_prior` of the coordinate, and `words` for that prior. The coordinate is a
# standard normal under a default prior, which keeps the posterior's tails short.

# The value is a variance, or the inverse of a shape. `unit` is the prior mean of its root. An
# exponential prior has its mode at zero, which leaves the limits of a middling variance too short.
spread_axis <- function(name, prior, unit, is_shape = FALSE, of = "SD") {
  axis <- list(name = name, is_shape = is_shape)
  if (is.null(prior) || inherits(prior, "sae_pc_prior")) {
    mean <- prior$mean %||% unit
    shape <- if (is.null(prior) && !is_shape) 1.5 else 1
    upper <- function(fn, at) fn(at, shape, shape / mean, lower.tail = FALSE, log.p = TRUE)
    return(c(axis, list(
      value = function(t) upper(stats::qgamma, stats::pnorm(-t, log.p = TRUE))^2,
      start = function(value) -stats::qnorm(upper(stats::pgamma, sqrt(value)), log.p = TRUE),
      log_prior = standard_normal, rate = shape / mean,
      words = paste0(
        if (shape == 1) "exponential " else "gamma(1.5) ", of, ", mean ", signif(mean, 3)
      )
    )))
  }
  value <- function(t) unit^2 * exp(2 * t)
  power <- if (is_shape) -1 else 1
  c(axis, list(
    value = value, start = function(value) log(value / unit^2) / 2, is_given = TRUE,
    log_prior = function(t) given_density(prior, value(t)^power, name) + 2 * power * t,
    words = if (is.function(prior)) "given" else "flat"
  ))
}

# A correlation or a share. Its default prior is a symmetric beta over its `range`.
bounded_axis <- function(name, prior, range, beta = 1) {
  if (inherits(prior, "sae_pc_prior")) {
    stop_input("{.fn pc_prior} serves a variance, and not {.var {name}}.")
  }
  value <- function(t) range[1] + diff(range) * stats::qbeta(stats::pnorm(t), beta, beta)
  list(
    name = name, value = value, start = function(value) 0,
    log_prior = function(t) standard_normal(t) + given_density(prior, value(t), name),
    words = if (is.function(prior)) "given" else "uniform"
  )
}

standard_normal <- function(t) -t^2 / 2

given_density <- function(prior, values, name) {
  if (!is.function(prior)) {
    return(0 * values)
  }
  density <- evaluate_safely(vapply(values, prior, 0), paste("the prior of", name), "data")
  if (anyNA(density) || any(density < 0)) {
    stop_input("The prior of {.var {name}} must give a density, and not its logarithm.")
  }
  log(density)
}

# The `axes` of a fit, and a function that gives the core's `params` for a matrix of coordinates.
# A normal response's variances are ratios to the residual one, which keeps the fit's value.
posterior_axes <- function(fit) {
  latent <- fit$survey$latent
  given <- fit$survey[["prior"]]
  used <- character()
  prior_of <- function(name, is_variance = FALSE) {
    used <<- c(used, name)
    if (is.null(names(given))) (if (is_variance) given[[1]]) else given[[name]]
  }
  is_ratio <- identical(latent$shape, "residual")
  factor <- if (is_ratio) fit$params[ncol(fit$survey$x) + latent$shape_at] else 1
  spread <- function(name, can_name = TRUE) {
    spread_axis(
      name, prior_of(if (can_name) name, TRUE), prior_unit(fit),
      of = if (is_ratio) "SD over the residual SD" else "SD"
    )
  }
  blocks <- if (is_bym2(latent)) latent$blocks[-2] else latent$blocks
  parts <- lapply(seq_along(blocks), function(b) {
    spatial <- if (b == 1 && is_bym2(latent)) latent$blocks[[2]]
    block_axes(blocks[[b]], spatial, drop(other_values(fit)), factor, spread, prior_of)
  })
  if (latent$shape_at > 0 && !is_ratio) parts <- c(parts, list(shape_axes(fit, prior_of)))
  if (!all(names(given) %in% used)) {
    stop_input(
      "The model has no {.var {setdiff(names(given), used)}} that takes a prior of its own.",
      i = "{.arg prior} can name {list_some(used, most = Inf)}."
    )
  }
  owner <- rep(seq_along(parts), lengths(lapply(parts, `[[`, "axes")))
  axes <- unlist(lapply(parts, `[[`, "axes"), FALSE)
  params <- function(at) {
    values <- by_axis(axes, at, "value")
    out <- matrix(fit$params, length(fit$params), ncol(at))
    for (k in seq_along(parts)) {
      own <- values[owner == k, , drop = FALSE]
      out[ncol(fit$survey$x) + parts[[k]]$places, ] <- parts[[k]]$write(own)
    }
    out
  }
  estimates <- unlist(lapply(parts, `[[`, "estimates"))
  start <- unlist(Map(function(axis, value) axis$start(value), axes, estimates))
  # Rounded, so that the points do not follow the last digits of a flat likelihood's maximum.
  list(axes = axes, params = params, start = round(pmin(pmax(start, -1.5), 2.5), 1))
}

by_axis <- function(axes, at, what) {
  do.call(rbind, lapply(seq_along(axes), function(k) axes[[k]][[what]](at[k, ])))
}

# An area-level model's effects are measured against the spread of its least-squares residuals.
prior_unit <- function(fit) {
  survey <- fit$survey
  if (is.null(survey$known_var)) {
    return(if (model_traits(fit)$linear) sqrt(mean((survey$scale %||% 1)^2)) else 1)
  }
  y <- less_offset(survey$y, survey)
  squares <- sum((y - survey$q %*% crossprod(survey$q, y))^2)
  1.5 * sqrt(max(squares / (length(y) - ncol(survey$q)), stats::median(survey$known_var)))
}

# A block's `axes` with their `estimates`, and the function that will `write` its `places`. A
# covariance matrix has uniform correlations, through their partial ones (Lewandowski and others
# 2009). `spatial` is the second block of BYM2.
block_axes <- function(block, spatial, others, factor, spread, prior_of) {
  shown <- block_variances(block, others)
  rank <- block$rank
  pairs <- which(lower.tri(diag(rank)) & !block$diagonal, arr.ind = TRUE)
  axes <- c(
    lapply(names(shown$variances), spread, is.null(block$design)),
    lapply(seq_len(nrow(pairs)), function(k) {
      bounded_axis(names(shown$correlations)[k], NULL, c(-1, 1), (rank + 1 - pairs[k, 2]) / 2)
    })
  )
  last <- if (has_correlation(block)) rev(names(shown$correlations))[1]
  if (!is.null(spatial)) last <- "phi"
  range <- if (is.null(spatial)) block$range else 0:1
  if (!is.null(last)) axes <- c(axes, list(bounded_axis(last, prior_of(last), range)))
  variances <- diag(core_covariance(block, others)) + sum(others[spatial$variance_at])
  list(
    axes = axes, estimates = c(variances / factor, numeric(length(axes) - rank)),
    places = c(
      block$variance_at - 1 + seq_len(rank * (rank + 1) / 2), spatial$variance_at,
      if (has_correlation(block)) block$correlation_at
    ),
    write = function(values) {
      values[seq_len(rank), ] <- factor * values[seq_len(rank), ]
      if (!is.null(spatial)) {
        rbind(values[1, ] * (1 - values[2, ]), values[1, ] * values[2, ])
      } else if (rank == 1) {
        values
      } else {
        apply(values, 2, packed_covariance, rank, pairs)
      }
    }
  )
}

# From variances and the partial correlations of some `pairs`.
packed_covariance <- function(values, rank, pairs) {
  partial <- replace(diag(rank), pairs, values[-seq_len(rank)])
  left <- t(apply(cbind(1, 1 - partial[, -rank]^2), 1, cumprod))
  covariance <- tcrossprod(partial * sqrt(left * values[seq_len(rank)]))
  covariance[lower.tri(covariance, TRUE)]
}

shape_axes <- function(fit, prior_of) {
  latent <- fit$survey$latent
  unit <- if (latent$shape == "shape") sqrt(mean(fit$survey$scale %||% 1)) else 1
  of <- paste0("1 / sqrt(", latent$shape, ")")
  list(
    axes = list(spread_axis(latent$shape, prior_of(latent$shape), unit, TRUE, of)),
    estimates = 1 / other_values(fit)[latent$shape_at], places = latent$shape_at,
    write = function(values) 1 / pmax(values, 1e-8)
  )
}
