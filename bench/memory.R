# The peak memory that one mse() call adds to a process that holds the census. Linux only.
# bench/run.R starts this in a process of its own.

library(saekit)
source("bench/data.R")

megabytes <- function(field) {
  line <- grep(field, readLines("/proc/self/status"), value = TRUE)
  as.numeric(gsub("[^0-9]", "", line)) / 1024
}

population <- simulated_census(1e6)
fit <- fit_to_sample(population)
invisible(gc())
writeLines("5", "/proc/self/clear_refs") # resets the high-water mark
before <- megabytes("VmRSS")
estimates <- mse(fit, population, c("mean", "poverty_rate"), 15000, threads = 2)
added <- megabytes("VmHWM") - before
own <- as.numeric(utils::object.size(population)) / 2^20
cat(
  sprintf(
    "Memory, 1 million rows: the census takes %.0f MB and the call adds %.0f MB\n", own, added
  )
)
cat(sprintf("In all, %.2f times the census (target: at most 2)\n", 1 + added / own))
