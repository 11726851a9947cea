# A logistic model with one covariate for each area, where Jiang and Lahiri (2006, section 4.5) give
# everything as sums over the n + 1 possible counts.
areas <- withr::with_seed(3, {
  x <- rnorm(30)
  n <- rep(c(4, 8, 15), 10)
  data.frame(area = 1:30, x, n, y = rbinom(30, n, plogis(0.5 * x + rnorm(30))))
})
fit_areas <- function(data, ...) sae_glmm(cbind(y, n - y) ~ x, data, ~area, binomial(), ...)
params_of <- function(fit) c(coef(fit), varcomp(fit))

# For area i and each count: its probability, and the mean and variance of the proportion given it.
by_count <- function(psi, i) {
  z <- seq(-9, 9, by = 0.05)
  p <- plogis(psi[1] + psi[2] * areas$x[i] + sqrt(psi[3]) * z)
  joint <- outer(0:areas$n[i], p, function(k, p) dbinom(k, areas$n[i], p)) *
    rep(0.05 * dnorm(z), each = areas$n[i] + 1)
  mean <- drop(joint %*% p) / rowSums(joint)
  list(
    chance = rowSums(joint), mean = mean, variance = drop(joint %*% p^2) / rowSums(joint) - mean^2
  )
}

each_area <- function(psi, f) sapply(1:30, function(i) f(by_count(psi, i), areas$y[i] + 1))
exact_b <- function(psi) each_area(psi, function(at, k) sum(at$chance * at$variance))

test_that("the jackknives equal refitting without each area", {
  fit <- fit_areas(areas)
  deleted <- lapply(1:30, function(u) params_of(fit_areas(areas[-u, ])))
  change <- function(f) sapply(deleted, f) - f(params_of(fit))
  squares <- 29 / 30 * rowSums(change(function(psi) each_area(psi, function(at, k) at$mean[k]))^2)
  own <- function(psi) each_area(psi, function(at, k) at$variance[k])
  expect_close(
    mse(fit, method = "area_specific")$mse,
    own(params_of(fit)) - 29 / 30 * rowSums(change(own)) + squares, 1e-4
  )

  b <- exact_b(params_of(fit))
  naive <- mse(fit, method = "naive", B = 1500)$mse
  expect_close(naive, b, 0.04)
  expect_close(
    mse(fit, method = "jackknife", B = 1500)$mse - naive + b,
    b - 29 / 30 * rowSums(change(exact_b)) + squares, 0.01
  )
})

test_that("the analytic MSE is Jiang's Taylor estimator", {
  fit <- fit_areas(areas)
  psi <- params_of(fit)
  v <- theta_jacobian(fit) %*% fit$theta_covariance %*% t(theta_jacobian(fit))
  slope <- function(f, psi) {
    sapply(1:3, function(k) (f(psi + 1e-3 * (1:3 == k)) - f(psi - 1e-3 * (1:3 == k))) / 2e-3)
  }
  e <- sapply(1:30, function(i) {
    gradient <- slope(function(psi) by_count(psi, i)$mean, psi)
    sum(by_count(psi, i)$chance * rowSums((gradient %*% v) * gradient))
  })
  # Cox and Snell's bias, from the scores and Hessians of each count's log probability.
  bias <- v %*% rowSums(sapply(1:30, function(i) {
    log_chance <- function(psi) log(by_count(psi, i)$chance)
    score <- slope(log_chance, psi)
    hessian <- matrix(slope(function(psi) as.vector(slope(log_chance, psi)), psi), ncol = 9)
    -colSums(
      by_count(psi, i)$chance * score * drop(
        rowSums((score %*% v) * score) + hessian %*% as.vector(v)
      )
    ) / 2
  }))
  curvature <- matrix(
    slope(function(psi) as.vector(slope(exact_b, psi)), psi), ncol = 9
  ) %*% as.vector(v)
  expected <- exact_b(psi) + e - slope(exact_b, psi) %*% bias - curvature / 2
  noise <- mse(fit, method = "naive", B = 1500)$mse - exact_b(psi)
  expect_close(mse(fit, method = "analytic", B = 1500)$mse - noise, expected, 0.012)
})

test_that("all methods agree with many areas, for finite populations, groups and poverty rates", {
  for (family in families[c(2, 4, 5)]) {
    world <- glmm_world(family, areas = 100, size = 15)
    fit <- fit_glmm(world, family)
    population <- census(world$census, weights = ~members, sample = "included")
    for (by in list(NULL, ~region)) {
      of <- function(method, B) {
        mse(
          fit, population, c("total", "poverty_rate"), 0.8, by = by, method = method, B = B,
          seed = 1
        )
      }
      resampled <- of("bootstrap", 600)
      specific <- if (is.null(by) && family$link == "probit") "area_specific"
      for (method in c("analytic", "jackknife", specific)) {
        ratio <- tapply(of(method, 40)$mse, resampled$indicator, sum) /
          tapply(resampled$mse, resampled$indicator, sum)
        expect_close(ratio, c(1, 1), 0.15)
      }
      # Two estimators of the second-order term, which share only b.
      expect_excess(of("analytic", 40)$mse, of("jackknife", 40)$mse, of("naive", 40)$mse, 0.4)
    }
  }
})

test_that("the simulation error that is reported is the actual one", {
  fit <- fit_areas(areas)
  tables <- lapply(1:20, function(seed) mse(fit, method = "naive", B = 50, seed = seed))
  values <- sapply(tables, `[[`, "mse")
  expect_close(rowMeans(values), exact_b(params_of(fit)), 0.03)
  noise <- mean(sapply(tables, function(table) attr(table, "details")$noise))
  expect_close(noise, max(apply(values, 1, sd) / rowMeans(values)), 0.3)
  expect_output(print(tables[[1]]), "simulation error up to")
})

test_that("the Poisson errors are sums over all samples, for finite populations and groups", {
  withr::local_seed(2)
  rows <- data.frame(area = rep(1:14, each = 2), x = rnorm(28), members = 1:2)
  rows$y <- rpois(28, exp(0.4 * rows$x + rnorm(14, 0, 0.6)[rows$area]))
  rows$region <- rows$area %% 2
  fit <- sae_glmm(y ~ x, rows, ~area, poisson())
  counts <- as.matrix(expand.grid(0:70, 0:70))
  z <- seq(-7, 8, by = 0.25)
  # For area i and every pair of counts: its chance, and the total's mean and variance given it.
  by_sample <- function(psi, i) {
    own <- rows[rows$area == i, ]
    means <- exp(psi[1] + outer(psi[2] * own$x, sqrt(psi[3]) * z, "+"))
    joint <- exp(
      sweep(counts %*% log(means), 2, colSums(means) + z^2 / 2) - rowSums(lfactorial(counts))
    )
    moment <- function(values) drop(joint %*% values) / rowSums(joint)
    total <- colSums(3 * own$members * means)
    list(
      chance = rowSums(joint) * 0.25 / sqrt(2 * pi), mean = moment(total),
      variance = moment(total^2 + colSums(3 * own$members^2 * means)) - moment(total)^2
    )
  }
  psi <- params_of(fit)
  v <- theta_jacobian(fit) %*% fit$theta_covariance %*% t(theta_jacobian(fit))
  root <- t(chol(v))
  terms <- lapply(1:14, function(i) {
    here <- by_sample(psi, i)
    ends <- lapply(
      c(0.01, -0.01), function(h) lapply(1:3, function(k) by_sample(psi + h * root[, k], i))
    )
    across <- function(f) lapply(ends, sapply, f)
    slope <- function(f) (across(f)[[1]] - across(f)[[2]]) / 0.02
    bend <- function(f) (across(f)[[1]] + across(f)[[2]] - 2 * f(here)) / 1e-4
    b <- function(at) sum(at$chance * at$variance)
    gradient <- slope(function(at) at$mean)
    score <- slope(function(at) log(at$chance))
    list(
      b = b(here), by_psi = slope(b), curvature = sum(bend(b)),
      mean = colSums(here$chance * gradient),
      squares = sum(here$chance * gradient^2),
      bias = -colSums(score * rowSums(bend(function(at) at$chance))) / 2
    )
  })
  of <- function(name) t(matrix(sapply(terms, `[[`, name), ncol = 14))
  own <- of("b") + of("squares") - of("by_psi") %*% colSums(of("bias")) - of("curvature") / 2
  population <- census(rows, ~3, ~members)
  run <- function(...) mse(fit, population, "total", ...)$mse
  expect_close(run(method = "naive"), of("b"), 5e-4)
  expect_close(run(method = "analytic") - run(method = "naive"), own - of("b"), 0.03)
  region <- 1:14 %% 2
  expect_close(
    run(method = "analytic", by = ~region),
    rowsum(own - rowSums(of("mean")^2), region) + rowSums(rowsum(of("mean"), region)^2), 0.005
  )
  expect_identical(run(method = "jackknife", seed = 1), run(method = "jackknife", seed = 2))
})

test_that("the sum over counts holds for any mean", {
  for (sigma in c(0, 0.05, 1, 2)) {
    for (mean in c(0.01, 3, 20, 1e5)) {
      nodes <- .Call(ffi_count_nodes, log(mean), sigma)
      z <- seq(-9, 13, by = 0.002)
      chance <- exp(drop(nodes$log_weight)) * sapply(nodes$total, function(total) {
        own <- if (sigma * sqrt(total) > 10) (log(total / mean) + z / sqrt(total)) / sigma else z
        sum(dgamma(mean * exp(sigma * own), total + 1) * dnorm(own)) * (own[2] - own[1])
      })
      expect_close(c(sum(chance), sum(chance * nodes$total)), c(1, mean * exp(sigma^2 / 2)), 1e-3)
    }
  }
})

test_that("near the edge of the inverse link no error is negative, and rough ones are told", {
  withr::local_seed(1)
  units <- data.frame(area = rep(1:20, each = 40), x = sample(0:3, 800, TRUE))
  units$y <- rgamma(800, 15, 15 * (0.13 - 0.018 * units$x + rnorm(20, 0, 0.01)[units$area]))
  survey <- units[rep(1:40, 20) <= 10, ]
  run <- function(method) {
    fit <- sae_glmm(y ~ x, survey, ~area, Gamma("inverse"))
    suppressWarnings(
      mse(fit, census(units, sample = "included"), method = method, B = 50),
      classes = paste0("saekit_warning_", c("edge", "fallback"))
    )
  }
  expect_silent(run("analytic"))
  outlier <- which(survey$x == 3)[1]
  survey$y[outlier] <- 1e4 * survey$y[outlier]
  for (method in c("naive", "analytic", "area_specific")) {
    expect_match(capture_warnings(table <- run(method)), "edge of the link", all = FALSE)
    expect_true(all(table$mse > 0))
  }
})

test_that("the errors of MCEM are those of quadrature, and methods that do not fit are refused", {
  simulated <- fit_areas(areas, method = "MCEM", seed = 1)
  expect_equal(
    mse(simulated, method = "area_specific")$mse,
    mse(fit_areas(areas), method = "area_specific")$mse
  )
  expect_equal(attr(mse(simulated, B = 5), "details")$method, "bootstrap")
  expect_refused(mse(fit_areas(areas, method = "PQL"), method = "analytic"), "\"jackknife\"")
  expect_refused(mse(simulated, method = "weighted_jackknife"), "\"area_specific\"")
  expect_refused(bootstrap(simulated, type = "wild"), "cases")
  expect_close(
    summary(bootstrap(fit_areas(areas), type = "cases", B = 300, seed = 1))$parameters$std_error[1],
    sqrt(vcov(simulated)[1, 1]), 0.25
  )
})
