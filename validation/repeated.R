# The two-level and growth curve models on populations simulated from them, with 30 sampled areas.
# Targets: no bias in Ngaruye's simulation; the MSE's relative bias within 10 %, and coverage from
# 93 to 97 %.

library(saekit)
source("tests/testthat/helper-study.R")
source("tests/testthat/helper-mixed.R")

set.seed(1)
for (method in c("REML", "ML")) {
  slides <- slides_study(4000, method)
  curves <- slides[startsWith(rownames(slides), "B"), ]
  cat("\nThe slides' simulation by", method, "\nB: largest bias", max(abs(curves$bias)))
  cat(", and in standard errors", max(abs(curves$bias / curves$error)), "\n")
  print(round(utils::tail(slides, 5), 4))
}

studies <- list(
  `random slope` = function() slope_study(2000),
  `random slope, AR(1)` = function() slope_study(2000, residual = "ar1"),
  `fixed curves` = function() growth_study(1000, curves = "fixed"),
  `random curves` = function() growth_study(1000),
  `random curves, AR(1)` = function() growth_study(1000, rho = 0.5)
)
for (name in names(studies)) {
  scores <- score_by_sample(studies[[name]]())
  met <- abs(scores[, "relative_bias"]) <= 0.1 & abs(scores[, "coverage"] - 0.95) <= 0.02
  cat("\n", name, "\n", sep = "")
  print(data.frame(round(100 * scores[, c("relative_bias", "coverage")], 1), met))
}
