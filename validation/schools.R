# A design-based study on a real population: California's 6,194 schools in 57 counties. The model is
# not true there. Each design draws 500 samples of 400 schools, and the county means of the year
# 2000's performance index are estimated with two covariates. Scores are over the sampled counties.

library(saekit)
source("tests/testthat/helper-data.R")
source("tests/testthat/helper-design.R")

set.seed(1)
for (design in c("simple", "stratified", "informative")) {
  cat("\n", design, "\n", sep = "")
  print(round(school_study(500, design), 1))
}
