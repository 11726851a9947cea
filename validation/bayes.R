# Coverage with few areas, by hierarchical Bayes and by the default method, on simulated data.
# Targets: from 93 to 97 % for a middling variance, and at least 93 % for a small one. Then the
# answers about thresholds, ranks and differences.
# Usage: Rscript validation/bayes.R [pattern of the studies to run]

library(saekit)
for (file in Sys.glob("tests/testthat/helper-*.R")) source(file)

pattern <- c(commandArgs(trailingOnly = TRUE), ".")[1]
usual <- c(fh = "REML", ner = "REML", logistic = "AGQ")
for (model in grep(pattern, names(usual), value = TRUE)) {
  settings <- expand.grid(m = c(8, if (model == "ner") 12, 15, 40), sd = c(0.5, 0.15))
  cat("\n", model, ", 400 runs: coverage with and without sample\n", sep = "")
  print(cbind(settings, t(mapply(function(m, sd) {
    unlist(lapply(c(HB = "HB", usual = usual[[model]]), function(method) {
      own <- few_areas_study(model, m, sd, 400, method, if (method == "HB") 400 else 40)
      covered <- own$lower <= own$truth & own$truth <= own$upper
      round(100 * c(with = mean(covered[own$n > 0]), without = mean(covered[own$n == 0])), 1)
    }))
  }, settings$m, settings$sd))))
}

for (model in if (grepl(pattern, "answers")) c("ner", "logistic")) {
  for (method in c("HB", usual[[model]])) {
    own <- answers_study(model, 60, if (model == "ner") 0.5 else 0.8, 200, method)
    cat("\n", model, " by ", method, ", 60 areas, 200 runs\n", sep = "")
    print(round(100 * colMeans(own[c("rank", "difference", "jointly")]), 1))
    bins <- cut(own$chance, c(0, 0.05, 0.2, 0.5, 0.8, 0.95, 1), include.lowest = TRUE)
    print(round(100 * sapply(split(own[c("chance", "above")], bins), colMeans), 1))
  }
}
