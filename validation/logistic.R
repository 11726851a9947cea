# The MSE methods of the logistic model, on 40 areas of 200 units simulated from it, with samples of
# 0, 10, 20 and 40 and an area variance of 0.5, in 1,000 runs.

library(saekit)
source("tests/testthat/helper-study.R")

set.seed(1)
units <- data.frame(area = rep(1:40, each = 200), x = sample(0:2, 8000, TRUE))
sampled <- sequence(rep(200, 40)) <= rep_len(c(0, 10, 20, 40), 40)[units$area]
methods <- c("bootstrap", "naive", "analytic", "jackknife", "area_specific")

results <- do.call(rbind, replicate(1000, simplify = FALSE, {
  y <- rbinom(8000, 1, plogis(-1.5 + 0.5 * units$x + rnorm(40, 0, sqrt(0.5))[units$area]))
  fit <- suppressWarnings(sae_glmm(y ~ x, cbind(units, y)[sampled, ], ~area, binomial()))
  do.call(rbind, lapply(methods, function(method) {
    table <- suppressWarnings(
      mse(fit, census(units, sample = "included"), method = method, B = 30, seed = sample(1e6, 1))
    )
    data.frame(table[-2], indicator = method, truth = tapply(y, units$area, mean))
  }))
}))
print(round(100 * score_by_sample(results)[, 1:2], 1))
