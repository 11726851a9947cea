# The bootstrap's shortcuts. validation/shortcuts.R makes the same comparisons with a larger B.

# Both share their replicates, so they differ by the simulation error of brute force: about 1.5 % in
# the mean over the areas, and twice that over the groups.
for (name in names(shortcut_cases)) {
  test_that(paste("the shortcuts give the errors of brute force:", name), {
    run <- shortcut_cases[[name]]
    B <- if (name == "groups") 2000 else 500
    ours <- run(B, L = 12)
    theirs <- brute_force(run(B, L = 12))
    expect_identical(ours$estimate, theirs$estimate)
    expect_lt(max(abs(tapply(log(ours$mse / theirs$mse), ours$indicator, mean))), 0.06)
    expect_lt(max(abs(log(ours$mse / theirs$mse))), 0.45)
  })
}

test_that("an additive indicator's MSE hardly moves with the seed, and says by how much", {
  fit <- sae_ner(income ~ age + education + employed, income_survey, ~district, transform = "log")
  run <- function(seed) mse(fit, income_census, c("mean", "poverty_rate"), 9000, seed = seed)
  for (wrap in list(identity, brute_force)) {
    tables <- wrap(lapply(1:2, run))
    moved <- tapply(log(tables[[1]]$mse / tables[[2]]$mse), tables[[1]]$indicator, mad, 0) / sqrt(2)
    stated <- attr(tables[[1]], "details")$typical_noise
    expect_close(stated, c(moved), 0.35)
    expect_true(all(if (identical(wrap, identity)) moved < 0.02 else moved > 0.07))
  }
  expect_output(print(run(1)), "typical MSE: 0.. % \\(poverty_rate\\) to 0.. % \\(mean\\)")
})

test_that("a linear model's bootstrap is the analytic MSE less g3, in every area", {
  world <- shortcut_world(c(45, 300), areas = 100)
  fit <- sae_ner(log(y) ~ x + kind, world$survey, ~area)
  people <- census(world$census, sample = "included", id = ~id)
  errors <- lapply(c("naive", "analytic", "bootstrap"), function(method) {
    mse(fit, people, method = method, B = 2000, seed = 1)$mse
  })
  expect_close(errors[[3]], (errors[[1]] + errors[[2]]) / 2, 0.015)
})

test_that("one far row of a large census is not lost in its stratum", {
  world <- shortcut_world(c(5000, 100), areas = 10)
  world$census$x[3000] <- 25
  fit <- on_log()(world$survey)
  run <- function(rows) quietly(mse(fit, rows, B = 1000, seed = 1))$mse[1]
  ours <- run(world$census)
  expect_close(ours, brute_force(run(world$census)), 0.25)
  expect_gt(ours, 10 * run(world$census[-3000, ]))
})

test_that("strata predict for a replicate, unless it moves some row far from the others", {
  withr::local_seed(1)
  area <- rep(1:4, each = 5000)
  rows <- data.frame(area, x = rnorm(2e4), idle = rexp(2e4), kind = rbinom(2e4, 1, 0.3))
  rows$y <- exp(rows$x + rnorm(2e4, 0, 0.5))
  survey <- rows[sequence(rep(5000, 4)) <= 200, ]
  # The areas are alike and `idle` has no effect, so the errors are those of the coefficients.
  survey$y <- exp(survey$x + residuals(lm(log(y) ~ x + idle + kind + factor(area), survey)))
  fit <- quietly(sae_ner(y ~ x + idle + kind, survey, ~area, transform = "log"))
  run <- function(rows) {
    quietly(mse(fit, rows, c("mean", "poverty_rate"), 0.5, B = 1000, seed = 1))$mse
  }
  ours <- run(rows)
  expect_close(ours, brute_force(run(rows)), 0.08)
  rows$idle[1] <- 250
  far <- run(rows)
  expect_close(far[1], brute_force(run(rows))[1], 0.15)
  expect_gt(far[1], 3 * ours[1])
})

test_that("a refit from the errors alone is that of the drawn survey", {
  world <- shortcut_world(60)
  for (fit in list(on_log(), on_log(weights = ~w), on_log(subarea = ~part), on_log(shift = 500),
                   on_log(variance = ~members), on_log(method = "Fuller-Harter"))) {
    # A line from the survey needs the survey itself.
    boots <- lapply(list(6000, NULL), function(line) {
      quietly(bootstrap(
        fit(world$survey), world$census, c("mean", "poverty_rate"), line, B = 20, seed = 1
      ))
    })
    means <- lapply(boots, function(boot) mse(boot)$mse[boot$estimates$indicator == "mean"])
    expect_close(boots[[1]]$params + 1, boots[[2]]$params + 1, 1e-6)
    expect_close(means[[1]], means[[2]], 1e-5)
  }
})

test_that("bins leave percentiles and the quintile ratio exact, and Gini nearly so", {
  by_hand <- function(y, w) {
    order <- order(y)
    share <- cumsum(w[order]) / sum(w)
    at <- function(p) mean(y[order][c(which(share > p - 1e-12)[1], which(share > p + 1e-12)[1])])
    income <- (w * y)[order]
    c(
      at(0.1), at(0.5), sum((w * y)[y > at(0.8)]) / sum((w * y)[y <= at(0.2)]),
      sum(income * (2 * share - w[order] / sum(w))) / sum(income) - 1
    )
  }
  own <- lapply(c(a = 1, b = 2, c = 3, d = 4), function(k) function(y, w) by_hand(y, w)[k])
  world <- shortcut_world(c(2550, 4000), areas = 4)
  fits <- quietly(list(
    on_log()(world$survey), sae_ner(log(y) - 7.3 ~ x, world$survey, ~area),
    sae_flex(y * (id %% 8 > 0) ~ x, world$survey, ~area),
    sae_glmm(5 * count + 20 ~ x, world$survey, ~area, poisson)
  ))
  for (fit in fits) {
    for (weights in list(NULL, ~members)) {
      table <- quietly(predict(
        fit, census(world$census, weights = weights), c(list("q10", "median", "qsr", "gini"), own),
        L = 4, seed = 1
      ))
      values <- matrix(table$estimate, 8)
      expect_close(values[1:3, ], values[5:7, ], 1e-11)
      expect_close(values[4, ], values[8, ], 1e-4)
    }
  }
})

test_that("a bootstrap gives the errors of mse(), and keeps their precision when adjusted", {
  fit <- sae_ner(income ~ age + education + employed, income_survey, ~district, transform = "log")
  run <- function(verb, ...) verb(fit, income_census, ..., 9000, L = 8, seed = 1)
  indicators <- c("poverty_rate", "median")
  expect_equal(mse(run(bootstrap, indicators)), run(mse, indicators))
  boot <- run(bootstrap, "poverty_rate")
  ratio <- mse(benchmark(boot, "direct"))$mse / mse(boot)$mse
  plain <- brute_force(run(bootstrap, "poverty_rate"))
  expect_close(ratio, mse(benchmark(plain, "direct"))$mse / mse(plain)$mse, 1e-9)
  expect_close(mse(plain)$mse, rowMeans((boot$predictions - boot$truths)^2), 1e-12)
})

test_that("a small L adds its simulation variance to an MSE, and a small B leaves it positive", {
  world <- shortcut_world(300, areas = 60)
  fit <- on_log()(world$survey)
  run <- function(L, B = 400) quietly(mse(fit, world$census, "gini", L = L, B = B, seed = 1))$mse
  ratio <- run(4) / run(100)
  expect_close(mean(ratio), mean(brute_force(run(4)) / run(100)), 0.04)
  expect_gt(mean(ratio), 1.1)
  expect_lt(sd(ratio), 0.1)
  small <- shortcut_world(30, areas = 300)
  errors <- quietly(mse(on_log()(small$survey), small$census, "q90", B = 2, seed = 1))$mse
  expect_gt(min(errors), 0)
})

test_that("what a replicate's few populations add is taken off", {
  world <- shortcut_world(300, areas = 40)
  fit <- sae_glmm(count ~ x, world$survey, ~area, poisson)
  run <- function() quietly(bootstrap(fit, world$census, "median", L = 50, B = 150, seed = 1))
  boot <- run()
  expected <- sum(mse(brute_force(run()))$mse)
  expect_close(sum(mse(boot)$mse), expected, 0.05)
  expect_gt(sum((boot$predictions - boot$truths)^2) / 150, 1.15 * expected)
})
