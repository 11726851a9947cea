# Repeated samples from real populations, where no model is true: sae_flex() with its defaults,
# sae_ner() on four scales, and emdi. Usage: Rscript validation/real.R [runs] [pattern of studies]
#
# To keep it short, L = 50 and B = 50, and emdi and the errors of sae_ner() are tried on the first
# twentieth of the samples.

library(saekit)
source("validation/populations/real.R")
options(saekit.threads = 1, width = 120)
arguments <- commandArgs(trailingOnly = TRUE)
runs <- as.integer(c(arguments, 200)[1])

# Poorer households are drawn up to three times as often.
informative <- function(population) {
  y <- population$units$y
  population$units$chance <- 3 - findInterval(y, quantile(y, 1:2 / 3))
  population
}

studies <- list(
  chile = list(population = chile(), emdi = TRUE),
  chile_clustered = list(
    population = chile(), design = list(n = 575, cluster = ~cluster), cluster = ~cluster
  ),
  chile_informative = list(
    population = informative(chile()), design = list(size = ~chance), weights = ~.weight
  ),
  wages = list(population = wages(), emdi = TRUE), vietnam = list(population = vietnam()),
  houses = list(population = houses()), austria = list(population = austria(), line = 9000),
  schools = list(population = schools(), line = 550)
)

estimator <- function(fit_to, with_errors = FALSE) {
  function(survey, census, indicators, poverty_line) {
    fit <- fit_to(survey)
    units <- census(census, sample = "included", id = ~.id)
    if (with_errors) {
      mse(fit, units, indicators, poverty_line, L = 50, B = 50)
    } else {
      predict(fit, units, indicators, poverty_line, L = 50)
    }
  }
}

# Its defaults, but for the line.
by_emdi <- function(formula) {
  function(survey, census, poverty_line) {
    census$area <- as.character(census$area)
    survey$area <- as.character(survey$area)
    wide <- emdi::ebp(formula, census, "area", survey, "area", threshold = poverty_line)$ind
    columns <- c(mean = "Mean", poverty_rate = "Head_Count", median = "Median", gini = "Gini")
    data.frame(
      area = as.character(wide$Domain), indicator = rep(names(columns), each = nrow(wide)),
      estimate = unlist(wide[columns])
    )
  }
}

run_study <- function(study) {
  units <- study$population$units
  formula <- study$population$formula
  estimators <- list(flex = estimator(function(survey) {
    sae_flex(formula, survey, ~area, study$weights, study$cluster)
  }, TRUE))
  ner <- function(transform, ...) {
    shift <- if (transform %in% c("log", "box_cox") && min(units$y) <= 0) 1
    estimator(function(survey) {
      sae_ner(formula, survey, ~area, "REML", transform, shift, weights = study$weights)
    }, ...)
  }
  scales <- c("none", "log", "box_cox", "log_shift")
  estimators[scales] <- lapply(scales, ner)
  few <- list(log_shift = ner("log_shift", TRUE))
  if (isTRUE(study$emdi) && requireNamespace("emdi", quietly = TRUE)) few$emdi <- by_emdi(formula)
  run <- function(estimators, runs) {
    do.call(design_study, c(
      list(
        units, ~y, ~area, estimators, indicators = c("mean", "poverty_rate", "median", "gini"),
        poverty_line = study$line, runs = runs, seed = 2026
      ),
      modifyList(list(n = study$population$n), as.list(study$design))
    ))
  }
  capture.output(print(run(estimators, runs)), print(run(few, max(runs %/% 20, 2))))
}

chosen <- grep(c(arguments[-1], ".")[1], names(studies), value = TRUE)
invisible(parallel::mclapply(chosen, mc.cores = 2, mc.preschedule = FALSE, function(name) {
  writeLines(c("", name, run_study(studies[[name]])))
}))
