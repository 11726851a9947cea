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
    }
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
