# How often diagnose() raises a false alarm, in per cent of 200 data sets from each model, and how
# often the test of the area effects rejects at 5 % when there are none.

library(saekit)
source("tests/testthat/helper-models.R")
source("tests/testthat/helper-checks.R")

for (model in names(checked_fits)) {
  alarms <- lapply(1:200, function(seed) fired(checked_world(seed), model))
  rejects <- vapply(1:200, function(seed) {
    fit <- quietly(checked_fits[[model]](checked_world(seed, effects = numeric)$survey))
    quietly(test_area_effect(fit, 39, seed = seed))$p.value <= 0.05
  }, NA)
  counts <- table(unlist(alarms)) / 2
  cat(
    model, ": any alarm", 100 * mean(lengths(alarms) > 0), "(", paste(names(counts), counts),
    "); rejects", 100 * mean(rejects), "\n"
  )
}
