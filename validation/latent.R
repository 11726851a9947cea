# Errors of the models with crossed, nested, spatial and temporal effects, with 100 areas, on data
# simulated from each. Target: coverage from 93 to 97 %. Then a weighted logistic model on
# informative cluster samples of California's schools.
# Usage: Rscript validation/latent.R [pattern of the studies to run]

library(saekit)
for (file in Sys.glob("tests/testthat/helper-*.R")) source(file)

pattern <- c(commandArgs(trailingOnly = TRUE), ".")[1]
for (name in grep(pattern, names(latent_runs), value = TRUE)) {
  is_large <- !is.null(environment(latent_runs[[name]])$knows_clusters)
  runs <- if (is_large) 60 else switch(substr(name, 1, 3), Fay = 1000, mul = 20, 150)
  scores <- score_by_sample(latent_study(name, runs))
  cat("\n", name, ", ", runs, " runs\n", sep = "")
  print(data.frame(
    round(100 * scores[, c("relative_bias", "coverage")], 1),
    met = abs(scores[, "coverage"] - 0.95) <= 0.02
  ))
}

if (grepl(pattern, "schools")) {
  results <- school_cluster_study(100)
  cat("\nCalifornia's schools, in percentage points\n")
  print(round(100 * t(vapply(split(results, results$model), function(own) {
    error <- own$estimate - own$truth
    c(
      bias = mean(error), rmse = sqrt(mean(error^2)), stated = sqrt(mean(own$mse)),
      coverage = mean(own$lower <= own$truth & own$truth <= own$upper)
    )
  }, numeric(4))), 1))
}
