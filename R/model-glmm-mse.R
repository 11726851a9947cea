# MSE estimators for the generalised models that need no bootstrap (Jiang and Lahiri 2006, section
# 4.4, and Rao's discussion).
#
# They rest on v, the variance of the target given the sample, and on b, its mean over all samples.
# Given the area effect, a segment's sum has a mean and a variance. The engine tabulates both as
# curves over the effect, which then serve for every sample.

#' @export
error_methods.glmm <- function(fit, target) {
  kinds <- target$indicators$kind
  if (target$type != "ebp" || !is.null(fit$power) || !all(kinds %in% c("mean", "poverty_rate")) ||
      target$from_survey) {
    return(simulated_methods())
  }
  at_maximum <- function(method) function(job) method(without_simulation_error(job))
  c(simulated_methods(), lapply(c(
    if (fit$method != "PQL") list(analytic = taylor_mse),
    list(
      naive = glmm_naive_mse, jackknife = glmm_jackknife_mse,
      area_specific = area_specific_jackknife_mse
    )
  ), at_maximum))
}

# The jackknife multiplies the difference between the fit and its refits by the number of areas.
without_simulation_error <- function(job) {
  if (is.null(job$fit$refit_method)) {
    job
  } else {
    with_estimates(replace(job, "fit", list(run_fit(job$fit))), checks = FALSE)
  }
}

# A grid of effects that spans every belief, and is fine against the bends of the curves.
effect_grid <- function(fit, params, line) {
  variance <- max(other_params(fit, params)["area", ])
  reach <- 9 * sqrt(variance) + variance * (fit$family$link == "log") + max(abs(fit$beliefs[1, ]))
  spread <- switch(fit$family$family,
    binomial = 1,
    poisson = 1 / sqrt(max(line, 1)),
    1 / sqrt(varcomp(fit)[["shape"]] * max(fit$survey$scale %||% 1))
  )
  width <- min(0.7, if (!is.null(line)) spread) * if (fit$survey$floor > 0) {
    stats::quantile(fitted_predictor(fit, 1), 0.1)
  } else {
    1
  }
  reach <- max(reach, width / 1000)
  seq(-reach, reach, length.out = min(max(ceiling(5 * reach / abs(width)), 16), 200))
}

# The curves under each column of `params`, with a row for each indicator within each segment.
effect_curves <- function(job, params) {
  grid <- effect_grid(job$fit, params, job$target[["line"]])
  columns <- rep(seq_len(ncol(params)), each = length(grid))
  line <- rep(job$target[["line"]] %||% 0, length(columns))
  set <- list(
    params = params[, columns], effects = rep(grid, ncol(params)), line = line, true_line = line
  )
  tabulate_curves <- function(kinds, power) {
    target <- replace(
      job$target, c("indicators", "by"), list(internal_indicators(kinds, total = TRUE), NULL)
    )
    values <- walk_population(
      job$fit, by_segment(job$population, power), target, list(set), NULL, job$control
    )$sets[[1]]$predicted
    as.vector(aperm(array(values, c(nrow(values), length(grid), ncol(params))), c(2, 1, 3)))
  }
  kinds <- job$target$indicators$kind
  sums <- tabulate_curves(kinds, 1)
  area <- job$population$layout$area
  list(
    grid = grid, area = rep(replace(area, is.na(area), 0L) - 1L, each = length(kinds)), sum = sums,
    spread = if (isTRUE(job$population$cells$infinite)) {
      0 * sums
    } else {
      tabulate_curves(ifelse(kinds == "mean", "unit_variance", "unit_rate_variance"), 2)
    }
  )
}

# The population with each segment as a domain, and its weights raised to a power.
by_segment <- function(population, power) {
  segments <- seq_along(population$layout$area)
  population$layout <- list(area = population$layout$area, domain = segments, keys = segments)
  replace(population, c("power", "sizeless"), list(power, FALSE))
}

# From sums for each segment and indicator to the table's rows, in units of the estimate to a power.
segment_rows <- function(job, values, power) {
  layout <- job$population$layout
  count <- length(job$target$indicators$kind)
  row <- rep((layout$domain - 1L) * count, each = count) + seq_len(count)
  divisor <- rep(job$mass, each = count) / row_multipliers(job$target$indicators, job$mass)
  group_sums(as.matrix(values), row, length(divisor)) / divisor^power
}

curve_moments <- function(job, fits, curves) {
  .Call(ffi_curve_moments, core_spec(job$fit), fits, curves, job$control$stage(0, 0))
}

# b under each column of `params`, of which the first must be the fit's, and its relative simulation
# error as `noise`. Areas are independent, so each has its own weight on each of the samples.
#
# For each sample, `visit` gets the sums' predictions, each area's log-likelihood ratios and the
# sample. It returns a matrix for those `rows` and one for the `areas`, whose means are returned.
expected_variances <- function(job, params, visit = NULL) {
  check_stored(
    200 * ncol(params) * length(job$population$layout$area), "The curves", "Use the bootstrap."
  )
  curves <- effect_curves(job, params)
  fit <- job$fit
  samples <- possible_samples(job, params)
  of_rows <- function(weight) rbind(1, weight)[curves$area + 2L, , drop = FALSE]
  sums <- last <- NULL
  for (k in seq_len(samples$count)) {
    sample <- samples$draw(k)
    fit$survey$y <- sample$y
    done <- k / samples$count
    fits <- conditioned_fits(fit, params, FALSE, job$control$stage(done, done))
    moments <- curve_moments(job, fits, curves)
    evidence <- fits$beliefs[seq(3, nrow(fits$beliefs), nrow(fit$beliefs)), , drop = FALSE]
    log_weight <- sample$log_weight(evidence)
    weight <- exp(log_weight)
    rows <- of_rows(weight)
    visited <- if (!is.null(visit)) visit(moments$mean, log_weight - log_weight[, 1], sample)
    # Successive samples are from neighbouring strata, so their differences show the noise.
    step <- moments$variance[, 1] - (last %||% moments$variance[, 1])
    last <- moments$variance[, 1]
    terms <- list(
      weight = weight, total = rows, b = rows * moments$variance, noise = (rows[, 1] * step)^2 / 2,
      rows = rows[, 1] * visited$rows, areas = weight[, 1] * visited$areas
    )
    sums <- if (is.null(sums)) terms else Map(`+`, sums, terms)
  }
  b <- segment_rows(job, sums$b / sums$total, 2)
  noise <- sqrt(segment_rows(job, sums$noise / sums$total[, 1]^2, 4)) / b[, 1]
  list(
    b = b, rows = sums$rows / sums$total[, 1], areas = sums$areas / sums$weight[, 1],
    facts = c(
      if (samples$simulated) list(B = samples$count, noise = max(noise[is.finite(noise)], 0)),
      list(rough = unresolved_rows(job, curves, b[, 1], over_samples = TRUE))
    )
  )
}

# Near the edge of the inverse link a curve can be too steep for its grid. That shows where the
# curves miss the estimates by a fair part of their error, or where a mean `over_samples` rests on
# the steep part.
unresolved_rows <- function(job, curves, variance, over_samples = FALSE) {
  if (job$fit$family$link != "inverse") {
    return(integer())
  }
  grid <- curves$grid
  own <- seq_len(length(grid) * length(curves$area))
  curves[c("sum", "spread")] <- take_rows(curves[c("sum", "spread")], own)
  sums <- curve_moments(job, observed_fits(job$fit, job$target), curves)$mean
  missed <- (segment_rows(job, sums, 1) - job$table$estimate)^2
  curve <- matrix(curves$sum, length(grid))
  jumps <- diff(curve)^2 * (curve[-length(grid), ] > 10 * curve[-1, ])
  chance <- diff(stats::pnorm(grid, 0, sqrt(varcomp(job$fit)[["area"]])))
  steep <- segment_rows(job, colSums(chance * jumps), 2)
  which(missed > 0.01 * variance | over_samples & steep > 0.1 * variance)
}

glmm_naive_mse <- function(job) {
  means <- expected_variances(job, cbind(job$fit$params))
  c(list(mse = drop(means$b)), means$facts)
}

# Central differences along the columns of `directions`, each about a standard error long. They are
# taken a step inside the boundary if the area variance is near zero.
difference_step <- 0.05

difference_points <- function(fit, directions) {
  variance <- ncol(fit$survey$x) + 1
  steps <- difference_step * rbind(
    directions, matrix(0, length(fit$params) - nrow(directions), ncol(directions))
  )
  centre <- fit$params
  centre[variance] <- max(centre[variance], 1.01 * abs(steps[variance, ]))
  unname(cbind(fit$params, centre, centre + steps, centre - steps))
}

first_differences <- function(values) {
  up <- 2 + seq_len(ncol(values) / 2 - 1)
  (values[, up, drop = FALSE] - values[, up + length(up), drop = FALSE]) / (2 * difference_step)
}

second_differences <- function(values) {
  up <- 2 + seq_len(ncol(values) / 2 - 1)
  (values[, up, drop = FALSE] + values[, up + length(up), drop = FALSE] - 2 * values[, 2]) /
    difference_step^2
}

# Jiang (2003): b + (e - B) / m. With R R' the covariance of the estimates, and derivatives along
# the columns of R, e is the mean squared gradient of the predictor, and B is the gradient of b
# times the estimates' bias, plus half the trace of its Hessian. That bias is -sum E[l' tr(f'' / f)]
# / 2 over the areas, f being an area's likelihood and l its logarithm (Cox and Snell 1968).
taylor_mse <- function(job) {
  fit <- job$fit
  kept <- if (has_flag(fit$flags, flag_zero_variance)) -(ncol(fit$survey$x) + 1) else TRUE
  root <- tcrossprod(
    theta_jacobian(fit)[, kept, drop = FALSE], chol(fit$theta_covariance[kept, kept])
  )
  slopes <- seq_len(ncol(root))
  means <- expected_variances(job, difference_points(fit, root), function(sums, log_ratio, sample) {
    score <- first_differences(log_ratio)
    bend <- rowSums(second_differences(exp(log_ratio - log_ratio[, 2])))
    # A drawn area that alone would move the estimates by two standard errors, as one at the edge of
    # the inverse link does, would swamp the mean. A sum leaves out only what would overflow.
    regular <- rowSums(score^2) < if (is.null(sample$total)) max(4, ncol(score) / 2) else 1e3
    bend[!regular] <- 0
    gradient <- first_differences(sums)
    list(
      rows = cbind(gradient, rowSums(gradient^2)),
      areas = cbind(score * bend, sample$total * score, sample$total)
    )
  })
  gradient <- means$rows[, slopes, drop = FALSE]
  e <- drop(segment_rows(job, pmax(means$rows[, -slopes] - rowSums(gradient^2), 0), 2)) +
    rowSums(segment_rows(job, gradient, 1)^2)
  skew <- colSums(means$areas[, slopes, drop = FALSE]) +
    allocation_skew(fit, root, means$areas[, -slopes, drop = FALSE])
  bias <- (rowSums(second_differences(means$b)) - drop(first_differences(means$b) %*% skew)) / 2
  without_negatives(means$b[, 1] + e, bias, means$facts)
}

# Jiang, Lahiri and Wan (2002). b is computed without each of the 30 most influential areas. The
# others move the estimates so little that their changes in b are summed through its first two
# derivatives, at a cost that does not grow with their number.
glmm_jackknife_mse <- function(job) {
  params <- jackknife_params(job)
  weight <- rep(1 - 1 / ncol(params), ncol(params))
  change <- (params - job$fit$params)[seq_len(ncol(job$fit$theta_covariance)), , drop = FALSE]
  scale <- pmax(sqrt(rowSums(change^2)), 1e-300)
  exact <- utils::head(order(-colSums((change / scale)^2)), 30)
  change[, exact] <- 0
  # R with R R' = sum weight change change', found on the scale of the changes.
  parts <- svd(change / scale, nv = 0)
  root <- scale * parts$u %*% diag(parts$d * sqrt(weight[1]), length(parts$d))
  points <- difference_points(job$fit, cbind(change %*% weight, root))
  means <- expected_variances(job, cbind(points, params[, exact]))
  b <- means$b
  near <- b[, seq_len(ncol(points)), drop = FALSE]
  bias <- drop((b[, -seq_len(ncol(points)), drop = FALSE] - b[, 1]) %*% weight[exact]) +
    first_differences(near)[, 1] + rowSums(second_differences(near)[, -1, drop = FALSE]) / 2
  uncorrected <- b[, 1] + resampled_changes(job, params, weight, FALSE)$squares
  without_negatives(uncorrected, bias, means$facts)
}

# Rao (2003): the same with v, which belongs to the area's own sample, in place of b.
area_specific_jackknife_mse <- function(job) {
  variances <- function(fits) {
    segment_rows(
      job, curve_moments(job, fits, effect_curves(job, as.matrix(fits$params)))$variance, 2
    )
  }
  result <- conditional_jackknife_mse(job, variances)
  if (job$fit$survey$floor > 0) {
    result$rough <- unresolved_rows(job, effect_curves(job, cbind(job$fit$params)), result$mse)
  }
  result
}

#' @export
area_shortfall.glmm <- function(job) {
  fit <- job$fit
  family <- family(fit)
  mean <- glmm_means(fit, 1)
  information <- family$mu.eta(family$linkfun(mean))^2 / family$variance(mean) * glmm_weights(fit)
  precision <- area_averages(fit$survey, information) * fit$survey$n / sigma(fit)^2
  list(
    variance = shortfall(varcomp(fit)[["area"]], precision),
    weight = area_weight(job$population$layout)
  )
}
