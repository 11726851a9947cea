# Errors of the transformed Fay-Herriot model, on 50 areas simulated from it, in 4,000 runs.

library(saekit)
source("tests/testthat/helper-study.R")

scales <- list(
  log = list(mean = 3, sd = 0.3, back = exp, slope = function(y) 1 / y),
  logit = list(mean = -1.5, sd = 0.5, back = plogis, slope = function(y) 1 / (y * (1 - y))),
  arcsine = list(
    mean = 0.6, sd = 0.06, back = function(t) sin(t)^2, slope = function(y) 0.5 / sqrt(y * (1 - y))
  )
)

one_run <- function(name) {
  scale <- scales[[name]]
  areas <- data.frame(x = qnorm(ppoints(50)), d = scale$sd^2 * c(0.3, 0.6, 1, 2, 4))
  t <- scale$mean + scale$sd * (areas$x + rnorm(50))
  areas$y <- scale$back(t + rnorm(50, 0, sqrt(areas$d)))
  areas$variance <- areas$d / scale$slope(areas$y)^2
  fit <- suppressWarnings(sae_fh(y ~ x, areas, ~variance, transform = name))
  do.call(rbind, lapply(c("analytic", "bootstrap"), function(method) {
    data.frame(mse(fit, method = method, B = 50), method, truth = scale$back(t))
  }))
}

set.seed(1)
for (name in names(scales)) {
  results <- do.call(rbind, replicate(4000, one_run(name), simplify = FALSE))
  cat(
    sprintf(
      "\n%s: the estimates' relative bias is %.2f %%\n", name,
      100 * (mean(results$estimate) / mean(results$truth) - 1)
    )
  )
  print(round(100 * t(sapply(split(results, results$method), score_errors))[, 1:2], 1))
}
