# The pseudo-EBP against emdi::ebp(weights =), and benchmark() against emdi::benchmark, on emdi's
# simulated Austrian data. As in emdi-ebp.R, z should look standard normal.

library(saekit)
source("bench/data.R")
if (!requireNamespace("emdi", quietly = TRUE)) quit()

survey <- peer_data("eusilcA_smp", "emdi")
population <- peer_data("eusilcA_pop", "emdi")
fit <- sae_ner(austrian_formula, survey, ~district, transform = "log", weights = ~weight)
runs <- lapply(1:20, function(seed) {
  suppressMessages(emdi::ebp(
    austrian_formula, population, "district", survey, "district",
    L = 50, threshold = 11000, transformation = "log", weights = "weight", seed = seed
  ))
})
print(round(t(sapply(c("Mean", "Head_Count", "Poverty_Gap", "Gini"), function(name) {
  theirs <- sapply(runs, function(run) run$ind[[name]])
  ours <- predict(fit, population, unname(emdi_indicators[name]), 11000, L = 4000, seed = 1)
  gap <- ours$estimate[match(runs[[1]]$ind$Domain, ours$area)] - rowMeans(theirs)
  z <- gap / (apply(theirs, 1, sd) / sqrt(length(runs)))
  z <- z[is.finite(z)]
  c(mean_z = mean(z), sd_z = sd(z), mean_gap_percent = 100 * mean(gap) / mean(theirs))
})), 2))

areas <- merge(peer_data("eusilcA_popAgg", "emdi"), peer_data("eusilcA_smpAgg", "emdi"), "Domain")
model <- emdi::fh(Mean ~ cash + self_empl, "Var_Mean", areas, "Domain", "ml", MSE = TRUE)
table <- data.frame(
  area = model$ind$Domain, estimate = model$ind$FH, mse = model$MSE$FH, N = areas$ratio_n
)
for (method in list(c("ratio", "ratio"), c("difference", "raking"), c("mse", "MSE_adj"))) {
  ours <- suppressMessages(benchmark(table, 20140, method = method[1]))
  theirs <- emdi::benchmark(model, 20140, areas$ratio_n / sum(areas$ratio_n), method[2])
  cat(method[1], "against", method[2], ":", max(abs(ours$estimate / theirs$FH_Bench - 1)), "\n")
}
