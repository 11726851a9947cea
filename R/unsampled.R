# What the error of a row without sample gains when the area variance is estimated near zero.
#
# A sampled area's error allows for the variance's being estimated, through g3. An area without
# sample would get the bare estimate, which can be zero, and so a smaller error than a sampled one.
# Its variance is therefore kept from falling below least_variance().
#
# A model's trait unsampled() gives either the rows' `allowance` itself, or
#   variance   the shortfall, with a row for each level of effects and a column for each direction;
#   weight     for each domain and level, the share of that variance which reaches its mean;
#   [effects]  the directions, as columns, if an effect is a vector.

# The least variance at which g1 + 2 g3 of a sampled area is no larger, given each area's
# `precision`: in a balanced design, root 2 times the standard error of an estimate of zero. `units`
# counts the rows if they also estimate a residual variance. Several correlated `effects` have a
# larger g3, and so has an estimator of a `known` larger variance.
least_variance <- function(precision, units = Inf, effects = 1, known = 0) {
  p <- precision / max(precision)
  inflation <- 1 / max(1 - sum(p)^2 / sum(p^2) / units, 0.1)
  restricted <- sum(p^2) - 2 * sum(p^3) / sum(p) + (sum(p^2) / sum(p))^2
  of_zero <- pmax(2 * inflation / c(max(restricted, 1e-12), sum(p^2)), known * max(precision)^2)
  max(sqrt(2 * of_zero[1]), (effects + 1) * of_zero[2]) / max(precision)
}

shortfall <- function(variance, ...) {
  pmax(least_variance(...) - variance, 0)
}

# NULL if no row gains anything. Otherwise adds the `fits` whose predictions give the rows' slopes
# in the effects, unless those are plain.
variance_shortfall <- function(job) {
  layout <- job$population$layout
  if (!any(layout$n == 0, na.rm = TRUE)) {
    return(NULL)
  }
  short <- model_traits(job$fit)$unsampled(job)
  if (!any(c(short$allowance, if (!is.null(short$weight)) short$weight %*% short$variance) > 0)) {
    return(NULL)
  }
  if (!job$target$linear) {
    short$step <- sqrt(colSums(as.matrix(short$variance)))
    effects <- t(t(short$effects %||% 1) * short$step)
    line <- rep(job$target[["line"]] %||% 0, 2 * ncol(effects))
    short$fits <- list(
      params = matrix(job$fit$params, length(job$fit$params), length(line)),
      effects = cbind(effects, -effects), line = line, true_line = line
    )
  }
  short
}

# For each row of the job's table, or NULL. `shifted` are the predictions of the shortfall's fits.
unsampled_allowance <- function(job, short, shifted) {
  if (is.null(short)) {
    return(NULL)
  }
  allowance <- short$allowance
  if (is.null(allowance)) {
    variance <- short$weight %*% short$variance
    each <- nrow(job$table) / nrow(variance)
    slope <- effect_slopes(short, shifted) %||% row_multipliers(job$target$indicators, job$mass)
    allowance <- rowSums(
      variance[rep(seq_len(nrow(variance)), each = each), , drop = FALSE] * slope^2
    )
  }
  replace(allowance, !job$table$n %in% 0 | !is.finite(allowance), 0)
}

effect_slopes <- function(short, shifted) {
  if (!is.null(shifted)) {
    up <- seq_along(short$step)
    t(t(shifted[, up, drop = FALSE] - shifted[, -up, drop = FALSE]) / pmax(2 * short$step, 1e-300))
  }
}

# The same for the cross products of a multinomial model's totals: flat, in a row for each domain.
allowance_products <- function(job, short, shares) {
  if (is.null(shares)) {
    return(NULL)
  }
  count <- length(job$fit$categories)
  slope <- effect_slopes(short, shares)
  root <- sqrt(short$weight %*% short$variance)[rep(seq_along(job$mass), each = count), ] * slope
  root <- aperm(array(root, c(count, length(job$mass), ncol(slope))), c(2, 1, 3)) * job$mass
  flatten(batch_product(root, batch_turn(root)))
}

# One over the number of distinct `units`, such as areas, in a domain where none is `sampled`; else
# 0.
unsampled_weight <- function(domain, units, sampled) {
  count <- max(domain)
  distinct <- tabulate(domain[distinct_rows(list(domain, units))$first], count)
  (tabulate(domain[sampled], count) == 0) / distinct
}

area_weight <- function(layout) {
  cbind(unsampled_weight(layout$domain, seq_along(layout$domain), !is.na(layout$area)))
}

intercept_shortfall <- function(job) {
  fit <- job$fit
  traits <- model_traits(fit)
  theta <- other_params(fit)[1:2, 1]
  noise <- pmax(shrinkage_at(traits$area_summaries(fit), theta)$noise, fit$survey$floor %||% 0)
  # A moment estimator varies more than the likelihood's.
  known <- if (has_flag(fit$flags, flag_zero_variance)) traits$variance_moments(fit)$covariance[1]
  list(
    variance = shortfall(
      theta[[1]], 1 / noise, if (traits$units) nobs(fit) else Inf, known = known %||% 0
    ),
    weight = area_weight(job$population$layout)
  )
}

nested_shortfall <- function(job) {
  fit <- job$fit
  layout <- job$population$layout
  theta <- varcomp(fit)
  at <- nested_shrinkage(fit)
  parent <- fit$survey$nest$parent
  list(
    variance = c(
      shortfall(theta[[1]], group_sums(1 / at$total, parent, max(parent)), length(parent)),
      shortfall(theta[[2]], 1 / (theta[[3]] * at$share), nobs(fit))
    ),
    weight = cbind(
      unsampled_weight(
        layout$domain, layout$parent_key, !is.na(layout$sibling)
      ), area_weight(layout)
    )
  )
}

field_shortfall <- function(job) {
  survey <- job$fit$survey
  cells <- job$population$cells
  theta <- field_theta(job$fit)
  periods <- length(survey$field$step)
  noise <- pmax(survey$known_var, survey$floor)
  in_time <- theta[3] / (1 - theta[4]^2)
  area <- (cells$cell - 1L) %/% periods
  sampled <- survey$field$cell %/% periods
  lasting <- !isTRUE(job$target$periods$change)
  list(
    variance = c(
      shortfall(theta[1], as.vector(rowsum(1 / (noise + in_time), sampled))),
      if (periods > 1) shortfall(in_time, 1 / noise) else 0
    ),
    weight = cbind(
      lasting * unsampled_weight(cells$row, area, area %in% sampled),
      (2 - lasting) * unsampled_weight(cells$row, area, FALSE)
    )
  )
}

glmm_shortfall <- function(job) {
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

# Correlated effects are taken along the axes of their covariance, in units of one unit's
# information.
multinom_shortfall <- function(job) {
  fit <- job$fit
  size <- area_sizes(fit$survey)
  counts <- unit_counts(fit$survey, seq_len(nobs(fit)))
  shares <- colSums(fit$survey$shares * counts) / sum(counts)
  own <- utils::head(shares, -1)
  information <- diag(own, length(own)) - tcrossprod(own)
  phi <- effect_covariance(fit)
  effects <- switch(fit$survey$effects,
    common = matrix(1 / sqrt(sum(information)), length(own)),
    independent = diag(sqrt(diag(solve(information))), length(own)),
    correlated = {
      root <- chol(information)
      solve(root, eigen(root %*% phi %*% t(root), symmetric = TRUE)$vectors)
    }
  )
  variance <- diag(qr.solve(effects, t(qr.solve(effects, phi))))
  list(
    variance = rbind(shortfall(variance, size, effects = ncol(effects))),
    weight = area_weight(job$population$layout), effects = effects
  )
}

# Each of the core's effects on its own, with the blocks' information Z'R^-1 Z about it.
mixed_shortfall <- function(job) {
  fit <- job$fit
  mixed <- fit$survey$mixed
  cells <- job$population$cells
  if (has_fixed_curves(fit) || all(cells$sampled >= 0)) {
    return(NULL)
  }
  position <- mixed_position(fit)
  scale <- exp(position[1])
  z <- cbind(mixed$z, if (mixed$level == "compound") 1)
  variance <- c(diag(matrix(position[-(1:3)], ncol(mixed$z))), position[2])[seq_len(ncol(z))]
  white <- cbind(1, z)
  if (is_serial(fit)) white <- as.matrix(serial_whitening(mixed, position[3]) %*% white)
  series <- match(mixed$series, unique(mixed$series))
  level <- position[2] * (mixed$level == "unit")
  sums <- group_sums(white * white[, 1], series, max(series))
  block <- row_blocks(fit$survey)
  information <- group_sums(white^2, block, max(block)) -
    group_sums(sums^2 * level / (1 + level * sums[, 1]), block[!duplicated(series)], max(block))
  least <- apply(information[, -1, drop = FALSE], 2, least_variance, nobs(fit), ncol(z))
  piece <- rep(seq_along(cells$target), diff(cells$entry_start))
  loading <- cbind(
    t(cells$loading),
    if (mixed$level == "compound") group_sums(cells$level_weight, piece, length(cells$target))
  )
  unsampled <- rep(cells$sampled < 0, diff(cells$piece_start))
  allowance <- unsampled * drop(loading^2 %*% pmax(least - pmax(variance, 0), 0))
  list(allowance = scale * piece_sums(cells, allowance))
}
