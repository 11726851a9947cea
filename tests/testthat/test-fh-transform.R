shares <- withr::with_seed(4, {
  x <- rnorm(30)
  n <- sample(8:60, 30, TRUE)
  hits <- pmin(pmax(rbinom(30, n, plogis(-1 + x + rnorm(30, 0, 0.7))), 1), n - 1)
  data.frame(
    code = 1:30, x, n, p = hits / n, v = hits / n * (1 - hits / n) / n, size = 100 * (1:30)
  )
})
shares[30, c("p", "v")] <- NA
shares$x[30] <- -4 # far enough out for the arcsine to reach its end

scales <- list(
  log = list(g = log, back = exp, variance = function(p, v) v / p^2),
  logit = list(g = qlogis, back = plogis, variance = function(p, v) v / (p * (1 - p))^2),
  arcsine = list(
    g = function(p) asin(sqrt(p)), back = function(t) sin(pmin(pmax(t, 0), pi / 2))^2,
    variance = function(p, v) v / (4 * p * (1 - p))
  )
)

moment_by_integration <- function(h, mean, variance) {
  cuts <- sort(c(-12, 12, pmin(pmax((c(0, pi / 2) - mean) / sqrt(variance), -12), 12)))
  sum(mapply(function(from, to) {
    integrate(
      function(z) h(mean + sqrt(variance) * z) * dnorm(z), from, to, rel.tol = 1e-11,
      abs.tol = 1e-15
    )$value
  }, cuts[-4], cuts[-1]))
}

test_that("estimates, errors and limits come back by integration", {
  for (name in names(scales)) {
    scale <- scales[[name]]
    fit <- sae_fh(p ~ x, shares, ~v, ~code, transform = name)
    plain <- sae_fh(t ~ x, transform(shares, t = scale$g(p), d = scale$variance(p, v)), ~d, ~code)
    expect_equal(c(coef(fit), varcomp(fit)), c(coef(plain), varcomp(plain)))
    expect_equal(residuals(fit), residuals(plain))
    expect_close(
      simulate(fit, 2, seed = 1), scale$back(unlist(simulate(plain, 2, seed = 1))), floor = 1
    )

    g1 <- c(attr(ranef(plain), "variance"), varcomp(plain))
    for (method in c("analytic", "jackknife")) {
      linear <- mse(plain, method = method)
      ours <- mse(fit, method = method)
      expect_close(
        ours$estimate, mapply(moment_by_integration, list(scale$back), linear$estimate, g1)
      )
      first <- mapply(moment_by_integration, list(scale$back), linear$estimate, linear$mse)
      second <- mapply(
        moment_by_integration, list(function(t) scale$back(t)^2), linear$estimate, linear$mse
      )
      expect_close(ours$mse, second - first^2, 1e-7)
      expect_close(ours$lower, scale$back(linear$lower))
      expect_close(ours$upper, pmax(scale$back(linear$upper), ours$estimate))
    }
    expect_close(predict(fit, type = "plugin")$estimate, scale$back(linear$estimate))
    calibrated <- lapply(list(fit, plain), mse, interval = "bootstrap", seed = 1)
    expect_close(calibrated[[1]]$upper, pmax(scale$back(calibrated[[2]]$upper), ours$estimate))
    expect_equal(mse(bootstrap(fit, seed = 1), interval = "bootstrap")$upper, calibrated[[1]]$upper)
    expect_close(
      bootstrap(fit, B = 5, seed = 1)$truths, scale$back(bootstrap(plain, B = 5, seed = 1)$truths),
      floor = 1
    )
  }
})

test_that("a wide logit-normal is integrated as well", {
  logit <- replace(no_transform, "name", "logit")
  for (variance in c(1e-6, 4, 400)) {
    expected <- moment_by_integration(function(t) plogis(t)^2, 0, variance) - 0.25
    expect_close(.Call(ffi_back_moments, logit, 0, variance)$variance, expected, 1e-7)
  }
})

test_that("proportions of 0 and 1 work under the arcsine, and stay in range", {
  shares$p[1:3] <- c(0, 1, 0)
  fit <- sae_fh(p ~ x, shares, area = ~code, transform = "arcsine", n_eff = ~n)
  expect_equal(varcomp(fit), varcomp(sae_fh(asin(sqrt(p)) ~ x, shares, ~ 1 / (4 * n))))
  for (method in c("analytic", "bootstrap")) {
    table <- mse(fit, method = method, seed = 1)
    expect_true(
      all(
        table$estimate > 0 & table$estimate < 1 & table$lower >= 0 & table$upper <= 1 &
          table$mse > 0
      )
    )
  }
  expect_refused(sae_fh(p ~ x, shares, ~v, transform = "logit"), "3 rows: 1, 2 and 3.*n_eff")
  expect_refused(sae_fh(p ~ x, shares, ~v, transform = "log"), "2 rows: 1 and 3")
  expect_refused(sae_fh(100 * p ~ x, shares, transform = "arcsine", n_eff = ~n), "percentages")
  expect_refused(sae_fh(p ~ x, shares, ~v, n_eff = ~n), "arcsine")
  expect_refused(sae_fh(p ~ x, shares), "vardir")
})

test_that("totals scale with the size, and groups of areas take the bootstrap", {
  fit <- sae_fh(p ~ x, shares, ~v, ~code, transform = "logit")
  population <- area_means(shares, ~size)
  both <- mse(fit, population, c("mean", "total"))
  columns <- c("estimate", "lower", "upper")
  expect_close(both[both$indicator == "total", columns], mse(fit)[columns] * shares$size)
  expect_close(both$cv, rep(mse(fit)$cv, each = 2))
  halves <- mse(fit, population, "total", by = ~ code > 15, seed = 1)
  expect_close(halves$estimate, tapply(mse(fit)$estimate * shares$size, shares$code > 15, sum))
  expect_equal(attr(halves, "details")$method, "bootstrap")
})

test_that("the arcsine warns of the bias that it has for rare events", {
  withr::local_seed(1)
  areas <- data.frame(n = round(exp(seq(6, 9, length.out = 100))))
  fit_at <- function(level) {
    areas$p <- sin(asin(sqrt(level)) * (1 + rnorm(100, 0, 0.18)))^2
    areas$rate <- rbinom(100, areas$n, areas$p) / areas$n
    sae_fh(rate ~ 1, areas, transform = "arcsine", n_eff = ~n)
  }
  bias_at <- function(level) {
    mean(replicate(60, with(list(fit = quietly(fit_at(level))), {
      mean(predict(fit)$estimate) / mean(fit$data$p) - 1
    })))
  }
  expect_lt(bias_at(0.002), -0.05)
  expect_warning(fit_at(0.002), "too low, by up to", class = "saekit_warning_rare")
  expect_gt(bias_at(0.01), -0.03)
  expect_silent(fit_at(0.01))
})

test_that("parts of areas that would not add up are told", {
  fit <- sae_fh(p ~ x, shares, ~v, ~code, transform = "logit")
  parts <- merge(shares[c("code", "x")], data.frame(half = c(-1, 1)))
  expect_silent(predict(fit, census(parts, ~10), by = ~half))
  parts$x <- parts$x + parts$half
  expect_warning(predict(fit, census(parts, ~10), by = ~half), class = "saekit_warning_split")
})

test_that("parts of an area with equal covariates are not taken to differ", {
  world <- crossed_world()
  areas <- direct_rows(world$survey)
  cells <- merge(areas[c("area", "x")], data.frame(part = 1:2, size = c(3, 7)))
  for (neighbours in list(NULL, chain(areas))) {
    fit <- quietly(sae_fh(y ~ x, areas, ~d, ~area, transform = "log", neighbours = neighbours))
    expect_silent(parts <- predict(fit, census(cells, ~size), by = ~part))
    expect_close(parts$estimate, rep(mean(predict(fit)$estimate), 2), 1e-12)
  }
})
