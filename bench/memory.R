# The peak memory that one call adds to a process that holds its data. Linux only.
# bench/run.R starts this in a process of its own, for "census", "ordered", "flexible", "spatial"
# or a number of areas.

library(saekit)
source("bench/data.R")

added_by <- function(code) {
  gc()
  writeLines("5", "/proc/self/clear_refs") # resets the high-water mark
  before <- megabytes("VmRSS")
  force(code)
  megabytes("VmHWM") - before
}

case <- commandArgs(trailingOnly = TRUE)[1]
if (case %in% c("census", "ordered", "flexible")) {
  population <- simulated_census(1e6)
  indicators <- if (case == "ordered") c("median", "gini") else c("mean", "poverty_rate")
  fit <- if (case != "flexible") {
    fit_to_sample(population)
  } else {
    sae_flex(unit_formula, sample_of(population), ~area, transform = "rank")
  }
  cat(class(fit)[1], toString(indicators), "on ")
  added <- added_by(mse(fit, population, indicators, 15000, threads = 2))
  own <- as.numeric(utils::object.size(population)) / 2^20
  cat(sprintf("1 million rows: the census takes %.0f MB and the call adds %.0f MB", own, added))
  cat(sprintf(", in all %.2f times the census (target: at most 2)\n", 1 + added / own))
} else if (case == "spatial") {
  source("bench/latent.R")
  spatial_errors(simulated_lattice(100)) # loads what it needs
  added <- vapply(
    lapply(c(3000, 3e4), simulated_lattice), function(own) added_by(spatial_errors(own)), 0
  )
  cat(
    sprintf(
      "Spatial fit with MSE: %.0f MB for 3,000 areas and %.0f MB for 30,000", added[1], added[2]
    )
  )
  cat(sprintf(", %.1f times as much (target: at most 20)\n", added[2] / added[1]))
} else {
  m <- as.numeric(case)
  fit <- sae_fh(area_formula, simulated_areas(m), ~variance)
  time <- system.time(added <- added_by(mse(fit, method = "jackknife", threads = 2)))[["elapsed"]]
  cat(sprintf("Jackknife, %d areas: %.1f s, adding %.0f MB", m, time, added))
  cat(sprintf("; one m x m matrix is %.0f MB\n", 8 * m^2 / 2^20))
}
