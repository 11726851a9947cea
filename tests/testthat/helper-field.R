# Simulated areas on a lattice over time, and that model with dense matrices.

lattice_weights <- function(side, islands = 0) {
  at <- expand.grid(seq_len(side), seq_len(side))
  touch <- as.matrix(dist(at, "manhattan")) == 1
  touch[seq_len(islands), ] <- touch[, seq_len(islands)] <- FALSE
  touch / pmax(rowSums(touch), 1)
}

# theta is (area, rho, area_time, rho_time).
field_covariance <- function(rows, w, theta) {
  spatial <- solve(crossprod(diag(nrow(w)) - theta[2] * w))[rows$area, rows$area]
  serial <- theta[4]^abs(outer(rows$time, rows$time, "-")) / (1 - theta[4]^2)
  unname(theta[1] * spatial + theta[3] * outer(rows$area, rows$area, "==") * serial)
}

field_world <- function(seed, w, times = 1, theta = c(1, 0.6, 0.5, 0.5), missing = 0) {
  withr::local_seed(seed)
  rows <- expand.grid(time = times, area = seq_len(nrow(w)))
  rows$x <- rnorm(nrow(rows))
  rows$d <- runif(nrow(rows), 0.3, 1.5)
  rows$size <- sample(50:200, nrow(rows), TRUE)
  effects <- solve(diag(nrow(w)) - theta[2] * w, rnorm(nrow(w), 0, sqrt(theta[1])))
  serial <- chol(theta[4]^abs(outer(times, times, "-")) / (1 - theta[4]^2))
  rows$truth <- 10 + rows$x + effects[rows$area] + (length(times) > 1) * sqrt(theta[3]) *
    as.vector(crossprod(serial, matrix(rnorm(nrow(rows)), length(times))))
  rows$y <- replace(
    rows$truth + rnorm(nrow(rows), 0, sqrt(rows$d)), sample(nrow(rows), missing), NA
  )
  rows
}

# The predictions of targets %*% (x beta + effects), and their MSE, with numerical derivatives.
dense_field <- function(rows, w, theta, targets = diag(nrow(rows)), free = which(theta != 0)) {
  seen <- !is.na(rows$y)
  x <- cbind(1, rows$x)
  parts <- function(theta) {
    g <- field_covariance(rows, w, theta)
    v <- g[seen, seen] + diag(rows$d[seen])
    list(g = g, v = v, b = targets %*% g[, seen] %*% solve(v))
  }
  at <- parts(theta)
  gls <- dense_gls(rows$y[seen], x[seen, ], at$v)
  moved <- function(i, a, j = i, b = 0) parts(theta + 1e-4 * (a * (1:4 == i) + b * (1:4 == j)))
  slope <- function(i, what) (moved(i, 1)[[what]] - moved(i, -1)[[what]]) / 2e-4
  p <- gls$inverse - gls$inverse %*% x[seen, ] %*% gls$vcov %*% t(x[seen, ]) %*% gls$inverse
  pv <- lapply(free, function(i) p %*% slope(i, "v"))
  pairs <- expand.grid(i = seq_along(free), j = seq_along(free))
  covariance <- solve(matrix(
    mapply(function(i, j) sum(pv[[i]] * t(pv[[j]])) / 2, pairs$i, pairs$j), length(free)
  ))
  left <- targets
  left[, seen] <- left[, seen] - at$b
  second <- Reduce(`+`, Map(function(i, j, weight) {
    curve <- moved(i, 1, j, 1)$g - moved(i, 1, j, -1)$g - moved(i, -1, j, 1)$g +
      moved(i, -1, j, -1)$g
    weight * (2 * rowSums((slope(i, "b") %*% at$v) * slope(j, "b")) -
      (max(i, j) <= 2) * rowSums((left %*% curve) * left) / 8e-8)
  }, free[pairs$i], free[pairs$j], covariance))
  g1 <- rowSums((left %*% at$g) * targets)
  naive <- g1 + rowSums((left %*% x %*% gls$vcov) * (left %*% x))
  list(
    estimate = drop(targets %*% x %*% gls$beta + at$b %*% gls$residual), g1 = g1, naive = naive,
    mse = naive + second, log_likelihood = dense_log_likelihood(rows$y[seen], x[seen, ], at$v, TRUE)
  )
}

field_study <- function(runs, side, spatial, times, ...) {
  w <- lattice_weights(side)
  missing <- side * length(times)
  design <- field_world(0, w, times, missing = missing)
  do.call(rbind, lapply(seq_len(runs), function(run) {
    drawn <- field_world(run, w, times, c(1, 0.6 * spatial, 0.5, 0.5))
    rows <- design
    rows$truth <- rows$x + (drawn$truth - drawn$x)
    rows$y <- rows$truth + withr::with_seed(-run, rnorm(nrow(rows), 0, sqrt(rows$d))) + 0 * rows$y
    fit <- quietly(sae_fh(
      y ~ x, rows, ~d, ~area, neighbours = if (spatial) w, time = if (length(times) > 1) ~time
    ))
    table <- data.frame(quietly(mse(fit, ..., seed = run)), truth = rows$truth)
    replace(table, "area", list(seq_len(nrow(table))))
  }))
}

# Areas of 4 subareas of `size` units. Every fifth area and one subarea of the others has no sample.
nested_world <- function(seed, areas = 15, size = 10) {
  withr::local_seed(0)
  part <- rep(seq_len(4 * areas), each = size)
  units <- data.frame(id = seq_along(part), area = (part + 3) %/% 4, part, x = rnorm(length(part)))
  withr::local_seed(seed)
  y <- 2 + 0.3 * units$x + rnorm(areas, 0, 0.3)[units$area] + rnorm(4 * areas, 0, 0.25)[part] +
    rnorm(length(part), 0, 0.5)
  sampled <- sequence(rep(size, 4 * areas)) <= 2 * (part %% 4) & units$area %% 5 > 0
  list(census = units, survey = cbind(units, y)[sampled, ], y = y, sampled = sampled)
}

nested_study <- function(runs, areas, transform, indicators, by = "area", ...) {
  do.call(rbind, lapply(seq_len(runs), function(run) {
    world <- nested_world(run, areas, 25)
    back <- if (transform == "log") exp else identity
    survey <- replace(world$survey, "y", back(world$survey$y))
    fit <- quietly(sae_ner(y ~ x, survey, ~area, transform = transform, subarea = ~part))
    people <- census(world$census, sample = "included", id = ~id)
    truth <- sapply(split(back(world$y), world$census[[by]]), function(y) {
      c(mean = mean(y), poverty_rate = mean(y < back(1.8)), gini = gini_of(y))
    })
    table <- mse(fit, people, indicators, back(1.8), by = by, ..., seed = run)
    data.frame(table, truth = as.vector(truth[indicators, ]))
  }))
}

field_theta <- function(fit) unname(tail(fit$params, 4))
