world_means <- function(world) {
  x <- rowsum(model.matrix(~ x + kind, world$census), world$census$area) / 40
  list(x = x, table = data.frame(area = 1:12, x[, -1], size = 40))
}

test_that("the pseudo-EBLUP and its MSE for known variances are the dense ones", {
  world <- weighted_world()
  survey <- world$survey
  means <- world_means(world)
  for (k in list(NULL, survey$k)) {
    fit <- fit_world(world, weights = ~w, variance = if (!is.null(k)) ~k)
    theta <- varcomp(fit)
    expect_close(theta, varcomp(fit_world(world, variance = if (!is.null(k)) ~k)))
    map <- pseudo_eblup_map(survey, theta, means$x, 1:12, k %||% 1)
    z <- outer(survey$area, 1:12, "==")
    v <- theta[1] * tcrossprod(z) + diag(theta[2] * k %||% 1, nrow(survey))
    expect_close(coef(fit), map$beta %*% survey$y)
    expect_close(vcov(fit), map$beta %*% v %*% t(map$beta))
    table <- mse(fit, area_means(means$table), method = "naive")
    expect_close(table$estimate, map$means %*% survey$y)
    expect_close(
      table$mse, diag(map$means %*% v %*% t(map$means) - 2 * theta[1] * map$means %*% z) + theta[1]
    )
  }
})

test_that("the pseudo-EBLUP adds up to the survey regression total", {
  world <- weighted_world()
  fit <- fit_world(world, weights = ~w)
  x <- model.matrix(~ x + kind, world$survey)
  gap <- colSums(model.matrix(~ x + kind, world$census)) - colSums(world$survey$w * x)
  sampled <- world$census$area <= 10
  gap <- gap - colSums(model.matrix(~ x + kind, world$census[!sampled, ]))
  expected <- sum(world$survey$w * world$survey$y) + sum(gap * coef(fit))
  populations <- list(world$census[sampled, ], area_means(world_means(world)$table[1:10, ], ~size))
  for (newdata in populations) {
    expect_close(sum(predict(fit, newdata, "total")$estimate), expected, 1e-10)
  }
})

test_that("only the ratios of weights matter, and equal ones change nothing", {
  world <- weighted_world()
  run <- function(...) {
    fit <- fit_world(world, transform = "log", ...)
    mse(fit, world$census, c("poverty_rate", "gini"), B = 10, L = 5, seed = 1)[c("estimate", "mse")]
  }
  expect_close(run(weights = ~ w * 1e6), run(weights = ~w))
  plain <- mse(fit_world(world), world$census)[c("estimate", "mse")]
  expect_close(mse(fit_world(world, weights = ~ 0 * w + 3), world$census)[names(plain)], plain)
})

test_that("the weighted analytic MSE is the actual one", {
  world <- small_world(areas = 62, size = 30)
  world$survey$w <- exp(world$survey$members)
  fit <- sae_ner(log(y) ~ x + kind, world$survey, ~area, weights = ~w)
  actual <- mse(fit, world$census, method = "bootstrap", B = 20000, seed = 1)$mse
  expect_close(mse(fit, world$census)$mse, actual, 0.06)
  expect_refused(mse(fit, world$census, method = "jackknife"), "does not serve")
})

test_that("known unequal variances are fitted as by nlme, and used in the census", {
  world <- weighted_world()
  for (method in c("REML", "ML")) {
    fit <- fit_world(world, variance = ~k, method = method, transform = "log")
    peer <- nlme::lme(
      log(y) ~ x + kind, world$survey, ~ 1 | area, weights = nlme::varFixed(~k), method = method
    )
    expect_close(varcomp(fit), c(nlme::getVarCov(peer), sigma(peer)^2), 1e-4)
    expect_close(coef(fit), nlme::fixef(peer), 1e-4)
    expect_close(logLik(update(fit, log(y) ~ ., transform = "none")), logLik(peer), 1e-8)
  }
  census <- world$census
  effect <- c(ranef(fit)[[1]], 0, 0)[census$area]
  spread <- c(attr(ranef(fit), "variance"), rep(varcomp(fit)[1], 2))[census$area] +
    varcomp(fit)[2] * census$k
  centre <- drop(model.matrix(~ x + kind, census) %*% coef(fit)) + effect
  units <- cbind(
    exp(centre + spread / 2), pnorm(log(12), centre, sqrt(spread)),
    exp(2 * centre + 2 * spread)
  )
  indicators <- list("mean", "poverty_rate", square = additive(function(y) y^2))
  expect_close(
    predict(fit, census, indicators, 12)$estimate, t(rowsum(units, census$area) / 40), 1e-7
  )
})

test_that("weights and variances are checked", {
  world <- weighted_world()
  world$survey$w[3] <- NA
  expect_refused(fit_world(world, weights = ~w), "is missing.*row 3")
  world$survey$y[3] <- NA
  expect_message(fit_world(world, weights = ~w), "row 3")
  expect_refused(fit_world(weighted_world(), variance = ~ k - 0.5), "is zero")
  expect_refused(fit_world(world, variance = ~k, method = "Henderson"), "does not serve")
})
