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

test_that("the weighted analytic MSE has g3 and the cross term, in dense form", {
  world <- weighted_world()
  survey <- world$survey
  fit <- fit_world(world, weights = ~w)
  theta <- varcomp(fit)
  z <- outer(survey$area, 1:10, "==") + 0
  slopes <- list(tcrossprod(z), diag(nrow(z)))
  v <- theta[1] * slopes[[1]] + theta[2] * slopes[[2]]
  of_theta <- solve(outer(1:2, 1:2, Vectorize(function(j, k) {
    sum(diag(solve(v, slopes[[j]]) %*% solve(v, slopes[[k]]))) / 2
  })))
  excess <- sapply(1:10, function(area) {
    a <- z[, area] * survey$w / 40
    gamma <- function(theta) theta[1] / (theta[1] + theta[2] * sum(a^2))
    slope <- sapply(
      1:2, function(k) (gamma(theta + 1e-4 * (1:2 == k)) - gamma(theta - 1e-4 * (1:2 == k))) / 2e-4
    )
    # Cov(score, mean residual times leading error)
    with_error <- gamma(theta) * v %*% a - theta[1] * z[, area]
    with_score <- sapply(slopes, function(d) a %*% d %*% solve(v, with_error))
    2 * slope %*% of_theta %*% (slope * drop(a %*% v %*% a) + with_score)
  })
  means <- area_means(world_means(world)$table[1:10, ])
  expect_close(mse(fit, means)$mse - mse(fit, means, method = "naive")$mse, excess, 1e-6)
})

test_that("with sizes, the pseudo-EBLUP's error allows for the sample's share of its area", {
  world <- small_world(n = c(40, 20, 20, 30, rep(4, 6)))
  world$survey$w <- world$survey$members
  world$survey$y <- log(world$survey$y)
  survey <- world$survey
  units <- transform(world$census, k = 1 + x %% 2)
  means <- world_means(world)
  means$table$k <- tapply(units$k, units$area, mean)
  world$survey$k <- units$k[survey$id]
  for (unequal in c(FALSE, TRUE)) {
    fit <- fit_world(world, weights = ~w, variance = if (unequal) ~k)
    theta <- varcomp(fit)
    k <- if (unequal) units$k else rep(1, nrow(units))
    map <- pseudo_eblup_map(survey, theta, means$x, 1:12, k[survey$id])$means
    error <- -mean_weights(units$area)
    error[, survey$id] <- error[, survey$id] + map
    expected <- diag(error %*% (theta[1] * alike(units$area) + diag(theta[2] * k)) %*% t(error))
    population <- area_means(means$table, ~size)
    table <- mse(fit, population, method = "naive")
    expect_close(table[c("estimate", "mse")], cbind(map %*% survey$y, expected))
    boot <- bootstrap(fit, population, B = 3000, seed = 1)
    samples <- as.matrix(simulate(fit, 3000, seed = 1))
    expect_close(rowMeans((map %*% samples - boot$truths)^2), expected, 0.08)
    expect_close(boot$estimates$estimate, table$estimate)
  }
})

test_that("that error is the actual one, to second order, in an area that is sampled in full", {
  withr::local_seed(1)
  units <- data.frame(area = rep(1:15, each = 10), w = 1)
  means <- area_means(data.frame(area = 1:15, size = 10), ~size)
  runs <- replicate(300, {
    units$y <- rnorm(15, 0, 2)[units$area] + rnorm(150)
    table <- mse(sae_ner(y ~ 1, units, ~area, weights = ~w), means)
    c(mean(table$mse), mean((table$estimate - tapply(units$y, units$area, mean))^2))
  })
  expect_close(mean(runs[1, ]), mean(runs[2, ]), 0.05)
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
