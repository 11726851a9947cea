test_that("the batters give the published shrinkage", {
  fit <- sae_fh(sqrt(45) * asin(2 * average - 1) ~ 1, batters, ~1, ~player)
  expect_equal(round(c(varcomp(fit), coef(fit)), 5), c(area = 0.11545, `(Intercept)` = -3.31656))
  shrunk <- (sin(predict(fit)$estimate / sqrt(45)) + 1) / 2
  errors <- colSums((cbind(batters$average, shrunk) - batters$later_average)^2)
  expect_equal(unname(round(errors, 5)), c(0.07532, 0.02207))
})

test_that("estimates and errors equal those of sae on the milk data", {
  milk <- peer_data("milk", "sae")
  milk$variance <- milk$SD^2
  for (method in c("REML", "ML")) {
    fit <- sae_fh(yi ~ factor(MajorArea), milk, ~ SD^2, ~SmallArea, method, sample_size = ~ni)
    peer <- sae::mseFH(yi ~ factor(MajorArea), variance, method, 1000, 1e-12, data = milk)
    ours <- mse(fit)
    expect_close(varcomp(fit), peer$est$fit$refvar, 1e-6)
    expect_close(coef(fit), peer$est$fit$estcoef$beta, 1e-6)
    expect_close(sqrt(diag(vcov(fit))), peer$est$fit$estcoef$std.error, 1e-6)
    expect_close(ours$estimate, peer$est$eblup, 1e-6)
    expect_close(ours$mse, peer$mse, 1e-6)
    expect_equal(ours$n, milk$ni)
    if (method == "REML") {
      expect_close(
        c(varcomp(fit), ours$estimate[1], ours$mse[1]), c(0.01855033, 1.021971, 0.01346026), 1e-6
      )
    }
  }
})

test_that("the likelihood is the dense one, at its maximum", {
  areas <- small_areas()
  for (method in c("REML", "ML")) {
    fit <- sae_fh(y ~ x, areas, ~d, method = method)
    dense <- function(a) {
      dense_log_likelihood(areas$y, cbind(1, areas$x), diag(a + areas$d), method == "REML")
    }
    best <- optimize(dense, c(0, 20), maximum = TRUE, tol = 1e-10)
    expect_close(varcomp(fit), best$maximum, 1e-6)
    expect_close(logLik(fit), best$objective, 1e-12)
  }
})

test_that("the search finds the higher of two maxima", {
  # Precise areas that agree favour a small variance, and vague ones that scatter a large one.
  winners <- vapply(c(9, 30), function(spread) {
    areas <- data.frame(
      y = c(0.12 * qnorm(ppoints(10)), spread * qnorm(ppoints(10))),
      d = rep(c(0.002, 10), each = 10)
    )
    grid <- 10^seq(-4, 4, by = 0.01)
    dense <- vapply(
      grid, function(a) dense_log_likelihood(areas$y, cbind(rep(1, 20)), diag(a + areas$d), TRUE), 0
    )
    expect_equal(sum(diff(sign(diff(dense))) < 0), 2)
    fit <- sae_fh(y ~ 1, areas, ~d)
    expect_gte(as.numeric(logLik(fit)), max(dense))
    varcomp(fit)
  }, 0)
  expect_equal(winners > 1, c(FALSE, TRUE))
})

test_that("an area without sample gets the synthetic estimate and its error", {
  areas <- small_areas()
  areas[c(2, 9), c("y", "d")] <- NA
  fit <- sae_fh(y ~ x, areas, ~d, ~code)
  expect_equal(coef(fit), coef(sae_fh(y ~ x, areas[-c(2, 9), ], ~d, ~code)))
  table <- mse(fit)
  x <- cbind(1, areas$x[c(2, 9)])
  gls <- with(areas[-c(2, 9), ], dense_gls(y, cbind(1, x), diag(varcomp(fit) + d)))
  expect_equal(table$area[table$n == 0], c(2, 9))
  expect_close(table$estimate[c(2, 9)], x %*% gls$beta)
  expect_close(table$mse[c(2, 9)], varcomp(fit) + diag(x %*% gls$vcov %*% t(x)))
  expect_equal(mse(fit, shuffled(areas)), table)
})

test_that("sizes give totals and groups of areas", {
  areas <- transform(small_areas(m = 40), size = 10 * code, half = code > 20)
  fit <- sae_fh(y ~ x, areas, ~d, ~code)
  plain <- mse(fit)
  totals <- mse(fit, area_means(areas, ~size), "total")
  expect_close(
    totals[c("estimate", "mse")], cbind(plain$estimate * areas$size, plain$mse * areas$size^2)
  )
  halves <- mse(fit, area_means(areas, ~size), "total", by = ~half)
  expect_close(halves$estimate, tapply(totals$estimate, areas$half, sum))
  expect_equal(mse(fit, census(areas, size = ~size), "total", by = ~half), halves)
  resampled <- mse(
    fit, area_means(areas, ~size), "total", by = ~half, method = "bootstrap", B = 4000, seed = 1
  )
  expect_close(resampled$mse, halves$mse, 0.1)
})

test_that("a variance of zero is told, and gives the regression estimate", {
  areas <- transform(small_areas(), d = 50 * d)
  expect_warning(fit <- sae_fh(y ~ x, areas, ~d), class = "saekit_warning_zero_variance")
  expect_identical(varcomp(fit), c(area = 0))
  expect_close(predict(fit)$estimate, fitted(lm(y ~ x, areas, weights = 1 / d)))
  expect_output(print(fit), "variance is zero")
})

test_that("an exact direct estimate is kept, with a warning", {
  areas <- small_areas()
  areas$d[3] <- 0
  for (method in c("REML", "ML")) {
    expect_warning(fit <- sae_fh(y ~ x, areas, ~d, method = method), "zero for area \"3\"")
    expect_equal(unlist(mse(fit)[3, c("estimate", "mse")]), c(estimate = areas$y[3], mse = 0))
    dense <- function(a) {
      dense_log_likelihood(areas$y, cbind(1, areas$x), diag(a + areas$d), method == "REML")
    }
    expect_close(
      varcomp(fit), optimize(dense, c(0.05, 20), maximum = TRUE, tol = 1e-10)$maximum, 1e-6
    )
  }
})

test_that("a huge sampling variance only takes its area out of the fit", {
  areas <- small_areas()
  areas$d[1] <- 1e30
  for (method in c("REML", "ML")) {
    expect_equal(
      varcomp(sae_fh(y ~ x, areas, ~d, method = method)),
      varcomp(sae_fh(y ~ x, areas[-1, ], ~d, method = method))
    )
  }
})
