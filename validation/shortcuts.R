# The bootstrap's shortcuts against brute force, on simulated populations, and the simulation error
# that each leaves. Usage: Rscript validation/shortcuts.R [B of the comparison]

library(saekit)
options(saekit.threads = 1, width = 120)
source("tests/testthat/helper-models.R")
source("tests/testthat/helper-shortcuts.R")
B <- as.integer(c(commandArgs(trailingOnly = TRUE), 2000)[1])

# `bias` is the shortcuts' MSE over that of brute force, less 1, and `scatter` the areas' standard
# deviation of that. `noise` is the standard deviation between 8 seeds at B = 200, in the median
# area. All are in per cent.
compare <- function(name) {
  run <- shortcut_cases[[name]]
  ours <- run(B, L = 50)
  ratio <- ours$mse / brute_force(run(B, L = 50))$mse
  tables <- lapply(1:8, run, B = 200, L = 50)
  seeds <- sapply(tables, `[[`, "mse")
  by_indicator <- function(values, of) 100 * tapply(values, ours$indicator, of, na.rm = TRUE)
  stated <- rowMeans(do.call(cbind, lapply(tables, function(table) {
    attr(table, "details")$typical_noise
  })))
  bias <- by_indicator(log(ratio), mean)
  data.frame(
    name, indicator = names(bias), bias, scatter = by_indicator(log(ratio), sd),
    noise = by_indicator(apply(seeds, 1, sd) / rowMeans(seeds), median),
    stated = 100 * stated[names(bias)]
  )
}

table <- do.call(rbind, parallel::mclapply(
  names(shortcut_cases), compare, mc.cores = 2, mc.preschedule = FALSE
))
table[-(1:2)] <- round(table[-(1:2)], 1)
print(table, row.names = FALSE)
