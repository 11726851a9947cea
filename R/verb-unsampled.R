# What the error of a row without sample gains when the area variance is estimated near zero.
#
# A sampled area's error allows for the variance's being estimated, through g3. An area without
# sample would get the bare estimate, which can be zero, and so a smaller error than a sampled one.
# Its variance is therefore kept from falling below least_variance().
#
# A model's area_shortfall() gives either the rows' `allowance` itself, or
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
  short <- area_shortfall(job)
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
  if (is.null(short) || is.null(shares)) {
    return(NULL)
  }
  count <- length(job$fit$categories)
  slope <- effect_slopes(short, shares)
  root <- sqrt(short$weight %*% short$variance)[rep(seq_along(job$mass), each = count), ] * slope
  root <- aperm(array(root, c(count, length(job$mass), ncol(slope))), c(1, 3, 2))
  t(self_products(root)) * job$mass^2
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
