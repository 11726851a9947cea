test_that("each replicate is the fit and the prediction from a simulated survey", {
  world <- small_world()
  fit <- fit_world(world, transform = "box_cox")
  indicators <- c("mean", "poverty_gap")
  population <- census(world$census, sample = "included", id = ~id)
  boot <- bootstrap(fit, population, indicators, B = 3, seed = 7)
  surveys <- simulate(fit, 3, seed = 7)
  for (b in 1:3) {
    world$survey$y <- surveys[[b]]
    again <- suppressWarnings(fit_world(world, transform = "box_cox"))
    expect_close(boot$parameters[b, ], c(coef(again), varcomp(again), again$transform$lambda), 1e-4)
    expect_close(boot$poverty_lines[b], 0.6 * median(surveys[[b]]))
    expected <- suppressWarnings(predict(again, population, indicators))$estimate
    expect_close(subset(as.data.frame(boot), replicate == b)$estimate, expected, 1e-4)
  }
})

test_that("simulated surveys have the model's moments", {
  world <- small_world()
  fit <- fit_world(world, transform = "log")
  draws <- log(as.matrix(simulate(fit, 20000, seed = 1)))
  expect_close(rowMeans(draws), fitted(fit, level = 0), 0.01)
  v <- varcomp(fit)[[1]] * outer(world$survey$area, world$survey$area, "==") + varcomp(fit)[[2]] *
    diag(nobs(fit))
  expect_close(cov(t(draws)), v, 0.05, max(v))
  areas <- small_areas()
  fit <- sae_fh(y ~ x, areas, ~d)
  expect_close(apply(simulate(fit, 20000, seed = 1), 1, var), varcomp(fit) + areas$d, 0.05)
})

test_that("the bootstrap agrees with the analytic MSE when areas are many", {
  world <- small_world(areas = 150, size = 20)
  world$survey$y <- log(world$survey$y)
  fit <- fit_world(world)
  for (sample in c("unlinked", "included")) {
    population <- census(world$census, weights = ~members, sample = sample)
    analytic <- mse(fit, population)$mse
    # A second indicator makes the bootstrap draw every unit, instead of their mean.
    for (indicators in list("mean", c("mean", "poverty_rate"))) {
      resampled <- subset(
        mse(fit, population, indicators, 2, method = "bootstrap", B = 2000, seed = 1),
        indicator == "mean"
      )
      expect_close(resampled$mse, analytic, 0.15)
      expect_close(mean(resampled$mse / analytic), 1, 0.02)
    }
  }
})

test_that("all indicators and groups of a replicate describe one population", {
  world <- small_world()
  fit <- fit_world(world, transform = "log")
  population <- census(world$census, weights = ~members, sample = "included")
  own <- list("total", sum = function(y, w) sum(w * y), "mean", same = additive(identity))
  truths <- bootstrap(fit, population, own, L = 1, B = 30, seed = 1)$truths
  expect_close(truths[c(TRUE, FALSE), ], truths[c(FALSE, TRUE), ])
  regions <- bootstrap(fit, population, "total", by = ~region, B = 30, seed = 1)$truths
  expect_close(regions, rowsum(truths[c(TRUE, FALSE, FALSE, FALSE), ], 1:12 %% 3))
})

test_that("a line from the survey has as its truth the median of the population", {
  world <- small_world(areas = 30, size = 400, n = rep(10, 30))
  fit <- sae_ner(y ~ 1, world$survey, ~area, transform = "log")
  boot <- bootstrap(
    fit, transform(world$census, all = 1),
    list("poverty_rate", relative = function(y, w) mean(y < 0.6 * median(y))), by = ~all, L = 1,
    B = 100, seed = 1
  )
  expect_lt(max(abs(boot$truths[1, ] - boot$truths[2, ])), 0.012)
})

test_that("mse() is the mean squared error of bootstrap(), around the estimates of predict()", {
  world <- small_world()
  fit <- fit_world(world, transform = "log")
  indicators <- c("poverty_rate", "gini")
  boot <- bootstrap(fit, world$census, indicators, 6, L = 4, B = 25, seed = 3)
  table <- mse(boot, level = 0.9)
  expect_identical(
    mse(fit, world$census, indicators, 6, L = 4, B = 25, seed = 3, level = 0.9), table
  )
  expect_identical(
    table$estimate, predict(fit, world$census, indicators, 6, L = 4, seed = 3)$estimate
  )
  plain <- brute_force(bootstrap(fit, world$census, indicators, 6, L = 4, B = 25, seed = 3))
  squares <- with(as.data.frame(plain), tapply((estimate - truth)^2, list(area, indicator), mean))
  expect_equal(mse(plain)$mse, squares[cbind(table$area, table$indicator)])
  expect_equal(table$cv, sqrt(table$mse) / table$estimate)
  expect_equal(table$upper, table$estimate + qnorm(0.95) * sqrt(table$mse))
  expect_equal(table$lower, pmax(table$estimate - qnorm(0.95) * sqrt(table$mse), 0))
  expect_true(any(table$lower == 0))
})

test_that("the parameters' summaries follow their definitions", {
  fit <- sae_ner(income ~ age, income_survey, ~district, transform = "log")
  boot <- bootstrap(fit, B = 2000, seed = 1)
  long <- as.data.frame(boot)
  draws <- split(long$estimate, factor(long$parameter, unique(long$parameter)))
  estimate <- c(coef(fit), varcomp(fit))
  table <- summary(boot)$parameters
  expect_close(table$bias, sapply(draws, mean) - estimate, 1e-6)
  expect_close(table$std_error, c(sqrt(diag(vcov(fit))), summary(fit)$variances[, 2]), 0.06)
  expect_close(confint(boot, level = 0.8), t(sapply(draws, quantile, c(0.1, 0.9))))
  width <- outer(sapply(draws, sd), qnorm(c(0.025, 0.975)))
  expect_close(confint(boot, type = "normal"), estimate + width)
  expect_close(
    confint(boot, "age", type = "bias_corrected"), (2 * estimate - sapply(draws, mean) + width)[2, ]
  )
  expect_refused(mse(boot), "only the parameters")
})

test_that("set.seed() rules when no seed is given, and a given seed leaves R's alone", {
  fit <- iowa_fit()
  draw <- function(...) bootstrap(fit, B = 5, ...)$parameters
  expect_identical(withr::with_seed(1, draw()), withr::with_seed(1, draw()))
  withr::local_seed(1)
  expect_false(identical(draw(), draw()))
  state <- .Random.seed
  expect_false(identical(draw(seed = 1), draw(seed = 2)))
  expect_identical(.Random.seed, state)
})

test_that("failed replicates are told", {
  expect_warning(check_failures(190, 200), "10 of 200", class = "saekit_warning_replicates")
  fit <- iowa_fit()
  fit$params[5] <- 0 # no residual variance, so no refit can succeed
  expect_refused(bootstrap(fit, B = 10), "10 of 10", "saekit_error_fit")
})
