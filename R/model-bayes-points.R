# Points and weights that integrate a posterior over a few coordinates. `density(at)` gives its
# logarithm for each column of a matrix, up to a constant.

# The `mode`, and a `root` of the inverse curvature there, by Newton's method on differences.
posterior_mode <- function(density, start) {
  count <- length(start)
  one <- diag(count)
  pairs <- which(lower.tri(one), arr.ind = TRUE)
  moves <- cbind(0, one, -one, one[, pairs[, 1], drop = FALSE] + one[, pairs[, 2], drop = FALSE])
  peak <- list(mode = start, root = one / 10)
  for (round in seq_len(50)) {
    root <- peak$root / 4
    values <- density(peak$mode + root %*% moves)
    if (!all(is.finite(values))) stop_no_posterior()
    up <- values[1 + seq_len(count)] - values[1]
    down <- values[1 + count + seq_len(count)] - values[1]
    bend <- diag(-up - down, count)
    bend[pairs] <- bend[pairs[, 2:1, drop = FALSE]] <-
      up[pairs[, 1]] + up[pairs[, 2]] + values[1] - values[-seq_len(1 + 2 * count)]
    inverse <- solve(root)
    parts <- eigen(crossprod(inverse, bend %*% inverse), symmetric = TRUE)
    # A triangular root, since the signs of eigenvectors follow rounding errors.
    peak$root <- t(chol(crossprod(t(parts$vectors) / sqrt(pmax(abs(parts$values), 0.5)))))
    slope <- crossprod(inverse %*% peak$root, up - down) / 2
    step <- drop(peak$root %*% slope)
    step <- step / max(1, abs(step))
    if (sum(slope^2) < 0.1) {
      return(replace(peak, "mode", list(peak$mode + step)))
    }
    for (half in 0:10) {
      if (density(cbind(peak$mode + step / 2^half)) > values[1]) break
    }
    peak$mode <- peak$mode + step / 2^half
  }
  peak
}

stop_no_posterior <- function() {
  stop_fit(
    "The posterior cannot be integrated.",
    i = "Use fewer random effects, or a {.arg prior} that does not end where the data still reach."
  )
}

# The trapezoid rule, on a lattice that spreads from the mode until the density has fallen far.
# Returns the points `at`, their `log_weight`, and the `cell` that each stands for.
lattice_points <- function(density, peak, is_cheap) {
  count <- length(peak$mode)
  lengths <- sqrt(colSums(peak$root^2))
  step <- pmin(c(0.75, 1.25, 1.4)[count], c(0.25, 0.6, 0.8)[count] / lengths)
  cell <- t(t(peak$root) * step)
  fall <- (if (is_cheap) c(20, 12, 8) else c(10, 6, 6))[count]
  reach <- if (count == 1) -8:8 else -1:1
  fresh <- t(as.matrix(expand.grid(rep(list(reach), count))))
  moves <- if (count == 1) t(-4:4) else cbind(diag(count), -diag(count))
  key <- function(index) colSums(index * 1e4^seq_len(count))
  index <- values <- NULL
  while (ncol(fresh) > 0) {
    if (length(values) > 20000) stop_no_posterior()
    own <- density(peak$mode + cell %*% fresh)
    index <- cbind(index, fresh)
    values <- c(values, own)
    live <- which(own > max(values) - fall)
    fresh <- fresh[, rep(live, each = ncol(moves)), drop = FALSE] + as.vector(moves)
    fresh <- fresh[, !duplicated(key(fresh)) & !key(fresh) %in% key(index), drop = FALSE]
  }
  cut <- index[, rep(which(values == -Inf), each = 2 * count), drop = FALSE] +
    c(diag(count), -diag(count))
  if (any(values[key(index) %in% key(cut)] > max(values) - 5)) stop_no_posterior()
  list(at = peak$mode + cell %*% index, log_weight = values, cell = cell)
}

# Importance sampling from a Student distribution on evenly spread numbers, which a first round with
# the `rough` density places.
sampled_points <- function(density, rough, peak, total) {
  count <- length(peak$mode)
  draw <- function(density, total) {
    z <- stats::qt(even_numbers(total / 2, count), 8)
    z <- cbind(z, -z)
    at <- peak$mode + peak$root %*% z
    list(at = at, log_weight = density(at) - colSums(stats::dt(z, 8, log = TRUE)))
  }
  for (round in 1:2) {
    first <- draw(rough, total / 4)
    moments <- stats::cov.wt(t(first$at), normalised(first$log_weight), method = "ML")
    share <- min(count * sum(moments$wt^2), 1)
    peak$root <- t(chol((1 - share) * moments$cov + share * tcrossprod(peak$root)))
    peak$mode <- (1 - share) * moments$center + share * peak$mode
  }
  draw(density, total)
}

# `total` columns in the unit cube: Halton's (1960) sequence, with its digits scrambled.
even_numbers <- function(total, count) {
  primes <- Filter(function(n) all(n %% seq_len(floor(sqrt(n)))[-1] != 0), 2:(10 + 8 * count))
  t(vapply(primes[seq_len(count)], function(base) {
    powers <- base^(0:floor(log(total, base) + 1e-9))
    digits <- (outer(seq_len(total) - 1, powers, `%/%`) * round(0.38 * base)) %% base
    drop(digits %*% (1 / base / powers)) + 0.5 / base / max(powers)
  }, numeric(total)))
}

normalised <- function(log_weight) {
  weight <- exp(log_weight - max(log_weight))
  weight / sum(weight)
}

# A sample that fills the points' cells, with their mean and variance.
smoothed_points <- function(points, weight, total = 2000) {
  numbers <- even_numbers(total, nrow(points$at))
  at <- points$at[, chosen_points(weight, (seq_len(total) - 0.5) / total), drop = FALSE]
  if (is.null(points$cell)) {
    return(at)
  }
  centre <- rowMeans(at)
  spread <- at - centre + points$cell %*% (numbers - 0.5)
  centre + spread * sqrt(rowSums((at - centre)^2) / rowSums(spread^2))
}
