# The error of an area without sample when the area variance is zero, or nearly.

# Twelve sampled areas that are all alike, so that no variance is left to them, and one more.
alike_world <- function() {
  withr::local_seed(1)
  unit <- data.frame(unit = 1:8, x = c(-1, 1), part = rep(1:2, each = 4), level = rnorm(8, 0, 0.4))
  own <- merge(unit, data.frame(time = 1:3))
  own$y <- exp(0.3 * own$x + own$level + rnorm(24, 0, 0.4))
  own$status <- sample(c("a", "b", "c"), 24, TRUE)
  rows <- merge(own, data.frame(area = 1:13))
  rows$unit <- paste(rows$area, rows$unit)
  list(survey = rows[rows$area < 13, ], census = census(rows, size = ~50))
}

test_that("at a variance of zero, no area without sample has the smaller error", {
  world <- alike_world()
  rows <- world$survey
  direct <- transform(expand.grid(time = 1:3, area = 1:13), d = 0.2, y = 5 + 0.01 * sin(1:39))
  direct$y[direct$area == 13] <- NA
  first <- direct[direct$time == 1, ]
  line <- abs(outer(setNames(nm = 1:13), setNames(nm = 1:13), "-")) == 1
  fits <- quietly(list(
    fh = sae_fh(y ~ 1, first, ~d, ~area), moments = sae_fh(y ~ 1, first, ~ d * area, ~area, "PR"),
    fh_log = sae_fh(y ~ 1, first, ~d, ~area, transform = "log"),
    spatial = sae_fh(y ~ 1, first, ~d, ~area, neighbours = line),
    spatial_log = sae_fh(y ~ 1, first, ~d, ~area, neighbours = line, transform = "log"),
    temporal = sae_fh(y ~ 1, direct, ~d, ~area, time = ~time),
    ner = sae_ner(y ~ x, rows, ~area), log = sae_ner(y ~ x, rows, ~area, transform = "log"),
    nested = sae_ner(y ~ x, rows, ~area, subarea = ~part), lmm = sae_lmm(y ~ x, rows, ~area, ~x),
    growth = sae_growth(y ~ x, rows, ~area, ~unit, ~time, curves = "random"),
    logistic = sae_glmm(status == "a" ~ x, rows, ~area, binomial),
    poisson = sae_glmm(round(y) ~ x, rows, ~area, poisson),
    gamma = sae_glmm(
      y ~ x, rows, ~area, Gamma("log")
    ), multinom = sae_multinom(status ~ x, rows, ~area)
  ))
  for (fit in fits) {
    population <- if (!inherits(fit, "sae_fh")) world$census
    methods <- names(error_methods(fit, new_target(fit)))
    for (method in setdiff(methods, c("naive", "conditional"))) {
      table <- quietly(mse(fit, population, method = method, B = 100, C = 1, seed = 1))
      group <- do.call(paste, table[intersect(c("time", "category", "indicator"), names(table))])
      largest <- tapply(table$mse * (table$n > 0), group, max)
      expect_gt(min((table$mse / largest[group])[table$n == 0]), 1 - 1e-9, paste(fit$model, method))
    }
    expect_output(print(table), "variance is estimated at zero.*Widened.*area \"13\"")
  }
  changes <- quietly(mse(update(fits$temporal, transform = "log"), change = c(1, 3), seed = 1))
  expect_gt(changes$mse[13], max(changes$mse[1:12]))
  cox <- mse(fits$fh, interval = "cox")
  expect_gt(with(cox[13, ], upper - lower), 2 * qnorm(0.975) * sqrt(cox$mse[1]))
  table <- mse(fits$multinom, world$census, "total")
  expect_close(apply(vcov(table), 3, diag), table$mse)
})

test_that("the least variance is root 2 standard errors of an estimate of zero", {
  areas <- data.frame(d = 0.5, y = c(sin(1:20) / 10, NA))
  fit <- quietly(sae_fh(y ~ 1, areas, ~d))
  least <- sqrt(2) * sqrt(2 / 19) * 0.5
  expect_close(mse(fit)$mse[21], least + 0.5 / 20)
  expect_close(mse(fit, method = "naive")$mse[21], 0.5 / 20)
  boot <- bootstrap(fit, B = 60, seed = 1)
  expect_close(mse(boot)$mse[21], least + mean((boot$predictions - boot$truths)[21, ]^2))
  calibrated <- quietly(mse(boot, interval = "bootstrap"))
  expect_gt(with(calibrated[21, ], upper - lower), 2 * qnorm(0.975) * sqrt(least))
  # It takes over from the estimate without a jump.
  for (spread in c(1.05, 1.15, 1.3)) {
    areas$y <- c(spread * sin(1:20), NA)
    fit <- sae_fh(y ~ 1, areas, ~d)
    expect_close(mse(fit)$mse[21], max(varcomp(fit), least) + vcov(fit))
  }
})

test_that("where the variance came out as zero, the intervals of areas without sample cover", {
  withr::local_seed(1)
  means <- area_means(data.frame(area = 1:32, x = 0))
  covered <- unlist(replicate(300, simplify = FALSE, {
    effect <- rnorm(32, 0, 0.35)
    rows <- data.frame(area = rep(1:12, each = 5), x = rnorm(60))
    rows$y <- rows$x + effect[rows$area] + rnorm(60)
    fit <- quietly(sae_ner(y ~ x, rows, ~area))
    if (varcomp(fit)[["area"]] == 0) with(mse(fit, means), lower < effect & effect < upper)[13:32]
  }))
  expect_close(mean(covered), 0.95, 0.03)
})
