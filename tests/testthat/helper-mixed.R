# Simulated panels, and the general linear mixed model with dense matrices.

# A population followed at `times`, and a sample of it with missed waves. The last area has none.
panel_world <- function(seed = 1, areas = 9, size = 12, n = 8, times = c(1, 2, 4, 5), miss = 0.25,
                        rho = 0.5, spread = c(1.5, 0.5)) {
  withr::local_seed(seed)
  units <- data.frame(
    unit = seq_len(areas * size), area = rep(seq_len(areas), each = size), group = c("a", "b"),
    x = rnorm(areas * size), w = sample(1:3, areas * size, TRUE)
  )
  rows <- merge(units, data.frame(time = times))
  rows$v <- rnorm(nrow(rows))
  errors <- matrix(rnorm(nrow(rows)), nrow(units)) %*% chol(rho^abs(outer(times, times, "-")))
  rows$y <- 10 + rows$x + 0.5 * rows$v + (rows$group == "b") * (1 + 0.3 * rows$time) +
    rnorm(areas, 0, spread[1])[rows$area] + rnorm(areas, 0.4, spread[2])[rows$area] * rows$time +
    rnorm(nrow(units), 0, 1.2)[rows$unit] + as.vector(errors)
  sampled <- rows$area < areas & (rows$unit - 1) %% size < n & runif(nrow(rows)) >= miss
  list(units = units, census = rows[names(rows) != "y"], survey = rows[sampled, ], y = rows$y)
}

fit_panel <- function(world, formula = y ~ x + v, ...) {
  sae_growth(formula, world$survey, ~area, ~unit, ~time, ~group, ...)
}

slope_world <- function(seed = 1, areas = 12, size = 15, n = rep_len(c(3, 6, 9), areas - 1)) {
  withr::local_seed(seed)
  area <- rep(seq_len(areas), each = size)
  rows <- data.frame(
    id = seq_along(area), area, time = seq_len(size), x = rnorm(length(area), 2),
    w = sample(1:3, length(area), TRUE), half = sample(c("p", "q"), length(area), TRUE)
  )
  y <- 5 + rnorm(areas, 0, 2)[area] + rnorm(areas, 1)[area] * rows$x +
    as.vector(stats::filter(rnorm(length(area)), 0.4, "recursive"))
  sampled <- unlist(Map(sample, split(rows$id, area)[seq_along(n)], n), use.names = FALSE)
  list(census = rows, survey = cbind(rows, y)[sampled, ], rest = rows[-sampled, ], y = y)
}

alike <- function(a, b = a) outer(a, b, "==") + 0

# The covariance of a table's rows, for theta = (G11, G22, G12, unit, residual, rho).
panel_covariance <- function(rows, block = rows$area, slope = rows$time, series = rows$unit) {
  z <- cbind(1, slope)
  lag <- abs(outer(rows$time, rows$time, "-"))
  function(theta) {
    alike(block) * (z %*% matrix(theta[c(1, 3, 3, 2)], 2) %*% t(z)) +
      alike(series) * (theta[4] + theta[5] * theta[6]^lag)
  }
}

panel_theta <- function(fit) {
  known <- c(varcomp(fit), unit = 0, rho = 0)
  g <- if (any(startsWith(names(known), "area"))) getVarCov(fit)[c(1, 4, 2)] else c(0, 0, 0)
  unname(c(g, known[c("unit", "residual", "rho")]))
}

# The general prediction theorem for the targets weights %*% (all rows), of which the first rows are
# the sample `y`. The MSE is g1 + g2 + 2 g3 in the `free` parameters, less the bias of g1 under ML,
# with derivatives taken numerically. With `absorbed`, the information is restricted for those
# columns of x.
dense_targets <- function(y, x, covariance, theta, free, weights, ml = FALSE, absorbed = NULL) {
  s <- seq_along(y)
  at <- function(theta) {
    all <- covariance(theta)
    v <- all[s, s]
    shared <- all[s, ] %*% t(weights)
    b <- solve(v, shared)
    if (!is.null(absorbed)) {
      own <- solve(v, x[s, absorbed])
      b <- b + own %*% solve(
        crossprod(x[s, absorbed], own), t(weights %*% x[, absorbed]) - crossprod(x[s, absorbed], b)
      )
    }
    rest <- t(weights)
    rest[s, ] <- rest[s, ] - b
    list(v = v, b = b, g1 = colSums(rest * (all %*% rest)))
  }
  here <- at(theta)
  slopes <- lapply(free, function(k) {
    step <- 1e-5 * (seq_along(theta) == k)
    Map(function(up, down) (up - down) / 2e-5, at(theta + step), at(theta - step))
  })
  gls <- dense_gls(y, x[s, , drop = FALSE], here$v)
  project <- function(columns) {
    own <- gls$inverse %*% x[s, columns, drop = FALSE]
    gls$inverse - own %*% solve(crossprod(x[s, columns, drop = FALSE], own), t(own))
  }
  inner <- if (is.null(absorbed)) gls$inverse else project(absorbed)
  pairs <- function(f) outer(seq_along(free), seq_along(free), Vectorize(f))
  inverse <- solve(
    pairs(function(j, k) sum(t(inner %*% slopes[[j]]$v) * (inner %*% slopes[[k]]$v)) / 2)
  )
  g3 <- 0
  for (j in seq_along(free)) {
    for (k in seq_along(free)) {
      g3 <- g3 + inverse[j, k] * colSums(slopes[[j]]$b * (here$v %*% slopes[[k]]$b))
    }
  }
  score <- vapply(slopes, function(d) sum((project(TRUE) - gls$inverse) * d$v) / 2, 0)
  shift <- ml * drop(do.call(cbind, lapply(slopes, `[[`, "g1")) %*% inverse %*% score)
  gap <- weights %*% x - crossprod(here$b, x[s, , drop = FALSE])
  naive <- here$g1 + rowSums((gap %*% gls$vcov) * gap)
  data.frame(
    estimate = drop(weights %*% x %*% gls$beta + crossprod(here$b, gls$residual)),
    mse = naive + 2 * g3 - shift, naive, g1 = here$g1
  )
}

# For the targets weights %*% (all rows), of which the first are the sample of `fit`: a function
# that gives the `estimate` and the `leading` term under another fit's `covariance`, and its
# coefficients unless it is to `regress` again.
dense_case <- function(fit, x, weights, covariance, coefficients = coef) {
  y <- fit$data$y
  s <- seq_along(y)
  function(other, regress) {
    all <- covariance(other)
    gls <- dense_gls(y, x[s, , drop = FALSE], all[s, s])
    beta <- if (regress) gls$beta else coefficients(other)
    b <- gls$inverse %*% all[s, ] %*% t(weights)
    rest <- t(weights)
    rest[s, ] <- rest[s, ] - b
    gap <- weights %*% x - crossprod(b, x[s, , drop = FALSE])
    g1 <- colSums(rest * (all %*% rest))
    list(
      estimate = drop(gap %*% beta + crossprod(b, y)),
      leading = g1 + regress * rowSums((gap %*% gls$vcov) * gap)
    )
  }
}

# The jackknife and the corrected bootstrap, by fitting again to each of their data sets.
expect_resampled_by_hand <- function(dense, fit, ..., jackknife = TRUE) {
  by_hand <- function(data_sets, weight, regress) {
    own <- dense(fit, regress)
    own$leading + weight * rowSums(sapply(data_sets, function(data) {
      other <- dense(quietly(refit(fit, data = data)), regress)
      (other$estimate - own$estimate)^2 - (other$leading - own$leading)
    }))
  }
  ours <- function(method) {
    table <- quietly(mse(fit, ..., method = method, B = 6, seed = 1))
    list(
      mse = table$mse,
      kept = !table$area %in% unlist(attr(table, "details")[c("replaced", "widened")])
    )
  }
  data <- fit$data
  samples <- lapply(simulate(fit, 6, seed = 1), function(y) replace(data, "y", list(y)))
  expected <- list(corrected_bootstrap = by_hand(samples, 1 / 6, TRUE))
  if (jackknife) {
    others <- lapply(unique(data$area), function(area) data[data$area != area, ])
    expected$jackknife <- by_hand(others, 1 - 1 / length(others), FALSE)
  }
  for (method in names(expected)) {
    table <- ours(method)
    expect_gt(mean(table$kept), 0.5)
    expect_close(table$mse[table$kept], expected[[method]][table$kept], 1e-4)
  }
}

# The weights of each level's mean, in the order of the levels.
mean_weights <- function(level, weight = 1) {
  weights <- t(outer(level, sort(unique(level[!is.na(level)])), "==") * weight)
  weights[is.na(weights)] <- 0
  weights / rowSums(weights)
}

# A model-based study of sae_lmm() or sae_growth(): every run draws a population and its sample.
slope_study <- function(runs, areas = 30, ...) {
  world <- slope_world(1, areas + 3, 60, rep_len(c(4, 8, 16), areas))
  rows <- world$census
  do.call(rbind, lapply(seq_len(runs), function(run) {
    effects <- matrix(rnorm(2 * areas + 6), ncol = 2) %*% chol(matrix(c(1, 0.2, 0.2, 0.3), 2))
    noise <- rnorm(nrow(rows), 0, 1.5)
    if (identical(list(...)$residual, "ar1")) {
      noise <- as.vector(t(chol(0.5^abs(outer(1:60, 1:60, "-")))) %*% matrix(noise, 60))
    }
    y <- 5 + effects[rows$area, 1] + (1 + effects[rows$area, 2]) * (rows$x - 2) + noise
    survey <- cbind(rows, y)[world$survey$id, ]
    fit <- suppressWarnings(sae_lmm(y ~ x, survey, ~area, ~x, time = ~time, ...))
    table <- mse(fit, census(rows, sample = "included", id = ~id))
    data.frame(table, truth = as.vector(tapply(y, rows$area, mean)))
  }))
}

growth_study <- function(runs, areas = 30, curves = "random", rho = 0, ...) {
  do.call(rbind, lapply(seq_len(runs), function(run) {
    seed <- sample.int(1e8, 1)
    world <- panel_world(seed, areas + 1, 60, 14, 1:4, 0.2, rho, c(1, 0.3))
    listed <- world$census$area <= areas + (curves == "random")
    rows <- world$census[listed, ]
    fit <- suppressWarnings(
      fit_panel(world, curves = curves, residual = if (rho == 0) "independent" else "ar1", ...)
    )
    people <- census(rows, sample = "included")
    truth <- tapply(world$y[listed], rows[c("group", "time", "area")], mean)
    levels <- mse(fit, people)
    changes <- mse(fit, people, change = c(1, 4))
    table <- rbind(as.data.frame(levels), as.data.frame(changes)[names(levels)])
    table$area <- do.call(paste, table[c("area", "time", "group", "indicator")])
    table$n <- ifelse(startsWith(table$area, paste0(areas + 1, " ")), 0, 1)
    data.frame(table, truth = c(truth, truth[, 4, ] - truth[, 1, ]))
  }))
}

# Ngaruye's simulation: each parameter's mean error, and the standard error of that mean.
slides_study <- function(runs, method = "REML") {
  sizes <- c(52, 48, 60, 60, 30, 40, 46, 22, 65, 65, 50, 62)
  curve <- rep(1:12, sizes)
  x <- matrix(runif(3 * 600), 600)
  units <- data.frame(unit = 1:600, area = (curve + 1) %/% 2, group = 2 - curve %% 2, curve, x)
  rows <- merge(units, data.frame(time = 1:4))
  b <- rbind(19 + 1:12 - 2.5 * 1:12, 1:12)
  mean <- b[1, rows$curve] + b[2, rows$curve] * rows$time + drop(x %*% 1:3)[rows$unit]
  truth <- c(B = b, gamma = 1:3, unit = 5, residual = 6)
  errors <- replicate(runs, {
    rows$y <- mean + rnorm(600, 0, sqrt(5))[rows$unit] + rnorm(2400, 0, sqrt(6))
    fit <- sae_growth(y ~ X1 + X2 + X3, rows, ~area, ~unit, ~time, ~group, method = method)
    c(unlist(growth_matrices(fit)[c("B", "gamma")]), varcomp(fit)) - truth
  })
  data.frame(truth, bias = rowMeans(errors), error = apply(errors, 1, sd) / sqrt(runs))
}
