# Errors of the spatial, temporal and two-fold models, with 100 areas, on data simulated from each.
# Targets: relative bias within 10 %, coverage from 93 to 97 %.

library(saekit)
for (file in Sys.glob("tests/testthat/helper-*.R")) source(file)

studies <- alist(
  spatial = field_study(2000, 10, TRUE, 1),
  `spatial, bootstrap` = field_study(500, 10, TRUE, 1, method = "bootstrap"),
  `Rao-Yu` = field_study(1000, 10, FALSE, 1:5),
  `spatio-temporal` = field_study(1000, 10, TRUE, 1:5),
  `two-fold, areas` = nested_study(1000, 100, "none", "mean"),
  `two-fold, subareas` = nested_study(1000, 100, "none", "mean", "part"),
  `two-fold, log, areas` = nested_study(
    500, 100, "log", c("poverty_rate", "gini"), B = 100, L = 10
  ),
  `two-fold, log, subareas` = nested_study(500, 100, "log", "poverty_rate", "part", B = 100)
)
for (name in names(studies)) {
  scores <- score_by_sample(eval(studies[[name]]))
  met <- abs(scores[, "relative_bias"]) <= 0.1 & abs(scores[, "coverage"] - 0.95) <= 0.02
  cat("\n", name, "\n", sep = "")
  print(data.frame(round(100 * scores[, c("relative_bias", "coverage")], 1), met))
}
