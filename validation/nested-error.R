# Errors of the nested-error model on populations simulated from it: 60 areas of 150 units, with
# samples of 0, 5, 10, 20 and 30. Targets: relative bias within 10 %, coverage from 93 to 97 %.

library(saekit)
source("tests/testthat/helper-study.R")

set.seed(1)
studies <- list(
  `untransformed, analytic` = model_study(2000, "none", "mean"),
  `log, bootstrap` = model_study(1000, "log", c("mean", "poverty_rate", "gini"), B = 200, L = 20)
)
for (name in names(studies)) {
  scores <- score_by_sample(studies[[name]])
  met <- abs(scores[, "relative_bias"]) <= 0.1 & abs(scores[, "coverage"] - 0.95) <= 0.02
  cat("\n", name, "\n", sep = "")
  print(data.frame(round(100 * scores[, c("relative_bias", "coverage")], 1), met))
}
