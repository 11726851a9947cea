# The empirical best predictor against emdi::ebp, on emdi's simulated Austrian data.
#
# emdi simulates every indicator, so its mean over several seeds is compared with ours in units of
# its own simulation error: z should look standard normal. emdi's quantiles are of type 7 and ours
# of type 2, so for those ours is given a function that computes type 7.

library(saekit)
source("bench/data.R")
if (!requireNamespace("emdi", quietly = TRUE)) quit()

survey <- peer_data("eusilcA_smp", "emdi")
population <- peer_data("eusilcA_pop", "emdi")
line <- 0.6 * median(survey$eqIncome)
indicators <- c(
  as.list(emdi_indicators[c("Mean", "Head_Count", "Poverty_Gap", "Gini")]),
  Quantile_25 = function(y, w) quantile(y, 0.25, names = FALSE), Median = "median"
)
seeds <- 1:20

for (transform in c("log", "box_cox", "dual", "log_shift")) {
  fit <- sae_ner(austrian_formula, survey, ~district, transform = transform)
  ours <- predict(fit, population, indicators, line, L = 4000, seed = 1)
  runs <- lapply(seeds, function(seed) {
    suppressMessages(emdi::ebp(
      austrian_formula, population, "district", survey, "district",
      L = 50, threshold = line, transformation = sub("_", ".", transform), seed = seed
    ))
  })
  cat(
    sprintf(
      "\n%s: parameter %.6g, emdi %.6g\n", transform,
      c(unlist(fit$transform[fit$transform$estimated]), NA)[1],
      c(runs[[1]]$transform_param$optimal_lambda, NA)[1]
    )
  )
  print(round(t(sapply(names(indicators), function(name) {
    theirs <- sapply(runs, function(run) run$ind[[name]])
    own <- ours[ours$indicator == name, ]
    gap <- own$estimate[match(runs[[1]]$ind$Domain, own$area)] - rowMeans(theirs)
    z <- gap / (apply(theirs, 1, sd) / sqrt(length(seeds)))
    c(
      mean_z = mean(z[is.finite(z)]), sd_z = sd(z[is.finite(z)]),
      mean_gap_percent = 100 * mean(gap) / mean(theirs)
    )
  })), 2))
}
