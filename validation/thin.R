# Hard settings: 40 areas with 5 sampled units each, and 10 without sample, simulated from the model
# that is fitted. The area variance is then poorly known, and often estimated at zero.

library(saekit)
source("tests/testthat/helper-study.R")

set.seed(1)
show <- function(name, ...) {
  cat("\n", name, "\n", sep = "")
  print(round(100 * thin_study(...), 1))
}
generalised <- function(family) function(survey) sae_glmm(y ~ x, survey, ~area, family)

for (ratio in c(0, 0.05, 0.2, 1)) {
  show(
    paste("Nested error, variance ratio", ratio), 2000, sqrt(ratio),
    function(eta) eta + rnorm(length(eta)), function(survey) sae_ner(y ~ x, survey, ~area)
  )
}
for (n in c(5, 20)) {
  show(
    paste("Logistic, SD 0.7, n =", n), 500, 0.7, function(eta) rbinom(length(eta), 1, plogis(eta)),
    generalised(binomial()), c("bootstrap", "analytic"), n, intercept = -1.5
  )
}
show(
  "Poisson, SD 0.5", 500, 0.5, function(eta) rpois(length(eta), exp(eta)), generalised(poisson()),
  c("bootstrap", "analytic"), intercept = -1
)
