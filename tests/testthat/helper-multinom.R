# Simulated counts of three categories, and the multinomial model in dense textbook form.

statuses <- c("a", "b", "c")

draw_counts <- function(sizes, odds) {
  counts <- vapply(seq_along(sizes), function(k) drop(rmultinom(1, sizes[k], odds[k, ])), 0L * 1:3)
  structure(t(counts), dimnames = list(NULL, statuses))
}

multinom_world <- function(seed = 1, areas = 20, n = 25, phi = matrix(c(0.5, 0.2, 0.2, 0.4), 2)) {
  withr::local_seed(seed)
  cells <- data.frame(
    area = rep(seq_len(areas), each = 3), x = rnorm(3 * areas), z = runif(3 * areas), size = 400
  )
  effects <- (matrix(rnorm(2 * areas), areas) %*% chol(phi))[cells$area, ]
  odds <- exp(cbind(cbind(0.3 + 0.5 * cells$x, -0.4 + cells$z) + effects, 0))
  cbind(cells, draw_counts(rpois(3 * areas, n), odds))
}

# Designs with one row for each cell and logit: all cells of the first logit, then of the second.
dense_design <- function(cells, areas = max(cells$area)) {
  list(
    x = diag(2) %x% cbind(1, cells$x), z = diag(2) %x% outer(cells$area, seq_len(areas), "==")
  )
}

dense_chances <- function(eta) {
  odds <- cbind(matrix(exp(eta), ncol = 2), 1)
  odds / rowSums(odds)
}

dense_weights <- function(p, n) {
  across <- diag(-n * p[, 1] * p[, 2])
  rbind(
    cbind(diag(n * p[, 1] * (1 - p[, 1])), across), cbind(across, diag(n * p[, 2] * (1 - p[, 2])))
  )
}

# Saei and Taylor (2012): the mixed model equations, and Phi = mean over areas of (u u' + T).
# `free` is 0 for the elements of Phi that are held at 0.
dense_pql <- function(cells, reml, free = 1) {
  design <- dense_design(cells)
  both <- cbind(design$x, design$z)
  m <- max(cells$area)
  n <- rowSums(cells[statuses])
  random <- -(1:4)
  theta <- numeric(ncol(both))
  phi <- diag(2)
  repeat {
    p <- dense_chances(both %*% theta)
    penalty <- matrix(0, ncol(both), ncol(both))
    penalty[random, random] <- solve(phi) %x% diag(m)
    information <- crossprod(both, dense_weights(p, n) %*% both) + penalty
    score <- crossprod(both, c(cells$a, cells$b) - n * as.vector(p[, 1:2])) - penalty %*% theta
    theta <- theta + solve(information, score)
    spread <- if (reml) solve(information)[random, random] else solve(information[random, random])
    traces <- outer(
      0:1, 0:1, Vectorize(function(j, l) sum(spread[cbind(j * m + 1:m, l * m + 1:m)]))
    )
    last <- phi
    phi <- free * (crossprod(matrix(theta[random], m)) + traces) / m
    if (max(abs(phi - last)) < 1e-11) break
  }
  # The working model's information, tr(P dV P dV) / 2, of the two variances and the covariance.
  precision <- solve(phi) %x% diag(m)
  projected <- precision - precision %*% spread %*% precision
  patterns <- lapply(list(c(1, 0, 0, 0), c(0, 0, 0, 1), c(0, 1, 1, 0)), function(pattern) {
    matrix(pattern, 2) %x% diag(m)
  })
  of_phi <- solve(outer(1:3, 1:3, Vectorize(function(j, l) {
    sum((projected %*% patterns[[j]]) * t(projected %*% patterns[[l]])) / 2
  })))
  list(
    beta = theta[1:4], u = theta[random], theta = theta, phi = phi, inverse = solve(information),
    of_phi = of_phi, patterns = patterns, weights = dense_weights(p, n), p = p
  )
}

# The simulation of Saei and Taylor (2012): 40 areas, samples of 4 to 61, one binary covariate.
paper_design <- function() {
  n <- round(seq(4, 61, length.out = 40))
  ones <- rbinom(40, n, 0.5)
  size <- round(n / runif(40, 0.0005, 0.0035))
  more <- rbinom(40, size - n, 0.5)
  data.frame(
    area = rep(1:40, 2), x = rep(1:0, each = 40), n = c(ones, n - ones),
    size = c(ones + more, size - ones - more)
  )
}

# `phi` is the two variances and the covariance. Each row of `ways` is a fit and a prediction.
# Gives the mean of the estimated over the actual CV, and the coverage, for the totals.
multinom_study <- function(runs, cells, phi, ways, ...) {
  population <- census(cells, ~size, sample = "included")
  sums <- array(0, c(120, 5, nrow(ways)))
  for (run in seq_len(runs)) {
    effects <- matrix(rnorm(80), 40) %*% chol(matrix(phi[c(1, 3, 3, 2)], 2))
    odds <- exp(cbind(cbind(1 + 0.5 * cells$x, 0.5 - 0.5 * cells$x) + effects[cells$area, ], 0))
    seen <- draw_counts(cells$n, odds)
    truth <- as.vector(t(rowsum(seen + draw_counts(cells$size - cells$n, odds), cells$area)))
    for (k in seq_len(nrow(ways))) {
      table <- suppressWarnings(mse(
        sae_multinom(
          cbind(a, b, c) ~ x, cbind(cells, seen)[cells$n > 0, ], ~area, ways$effects[k],
          ways$method[k]
        ),
        population, "total", type = ways$type[k], ...
      ))
      sums[, , k] <- sums[, , k] + cbind(
        truth, (table$estimate - truth)^2, table$estimate, table$mse,
        table$lower <= truth & truth <= table$upper
      )
    }
  }
  scores <- apply(sums / runs, 3, function(means) {
    ratio <- (sqrt(means[, 4]) / means[, 3]) / (sqrt(means[, 2]) / means[, 1])
    c(cv_ratio = mean(ratio), coverage = mean(means[, 5]))
  })
  cbind(ways, t(scores))
}
