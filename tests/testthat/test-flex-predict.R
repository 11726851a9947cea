# What sae_flex() predicts, and its errors.

hard_amount <- function(rows) {
  kept <- rnorm(nrow(rows)) < 1.2 + 0.5 * rows$x + 0.4 * rows$own
  noise <- (1 - rexp(nrow(rows))) * 0.4 * exp(0.2 * rows$x + 0.25 * rows$own)
  kept * 1000 * (2 + exp(rows$eta + noise))^2
}

test_that("integrated indicators are the means of simulated ones, with every part in use", {
  world <- amounts_world(hard_amount, areas = 20)
  world$survey$block <- world$survey$id %/% 10
  integrated <- list("mean", "poverty_rate", "poverty_gap", root = additive(function(y) sqrt(y)))
  simulated <- list(
    a = function(y, w) mean(y), b = function(y, w) mean(y < 7000),
    c = function(y, w) mean(pmax(1 - y / 7000, 0)), d = function(y, w) mean(sqrt(y))
  )
  for (scale in c("rank", "log")) {
    fit <- sae_flex(
      y ~ x, world$survey, ~area, cluster = ~block, transform = scale, components = 2,
      spread = TRUE,
      area_slope = 0.2, area_spread = 0.2
    )
    rows <- world$census[world$census$area > 17, ]
    exact <- predict(fit, rows, integrated, 7000)$estimate
    drawn <- predict(fit, rows, simulated, L = 4000, seed = 1)$estimate
    expect_lt(max(abs(drawn / exact - 1)), 0.015)
  }
})

test_that("fitted values are the rows' predicted means", {
  survey <- amounts_world(hard_amount, areas = 20)$survey
  fit <- sae_flex(y ~ x, survey, ~area)
  expect_equal(mean(fitted(fit)), mean(survey$y), tolerance = 0.02)
  expect_equal(fitted(fit) + residuals(fit), survey$y, ignore_attr = TRUE)
  expect_gt(cor(tapply(fitted(fit), survey$area, mean), predict(fit, survey)$estimate), 0.999)
})

test_that("errors are the actual ones, where the log-normal model's intervals fail", {
  covered <- function(fit_to) {
    rowMeans(vapply(1:4, function(seed) {
      world <- amounts_world(hard_amount, size = 120, n = 30, seed = seed)
      table <- quietly(mse(
        fit_to(world$survey), census(world$census, sample = "included", id = ~id), four_indicators,
        7000, B = 25, L = 8, seed = seed
      ))
      true <- unlist(tapply(world$census$y, world$census$area, four_values, 7000))
      rowMeans(matrix(table$lower <= true & true <= table$upper, 4))
    }, numeric(4)))
  }
  flexible <- covered(function(survey) sae_flex(y ~ x, survey, ~area))
  expect_true(all(flexible > 0.88 & flexible < 0.995))
  expect_lt(min(covered(function(survey) sae_ner(y ~ x, survey, ~area, "REML", "log", 1))), 0.6)
})

test_that("replicates make the choices again", {
  world <- amounts_world(skewed_amount, areas = 20, n = 6)
  fit <- sae_flex(y ~ x, world$survey, ~area, transform = "log")
  boot <- quietly(bootstrap(fit, world$census, B = 40, seed = 1))
  expect_gt(length(unique(boot$params[2 + match("components", saekit:::flex_params), ])), 1)
})
