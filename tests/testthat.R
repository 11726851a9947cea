library(testthat)
library(saekit)

# CRAN allows a few minutes for all checks, so it gets about a minute's worth of the files.
# NOT_CRAN=true runs them all, as `make test` does.
short <- c(
  "analytic", "benchmark", "bootstrap", "data", "estimand", "fh", "fh-transform", "input",
  "invariance", "multinom-predict", "ner", "plot", "predict", "print", "selection", "stored",
  "subareas", "weights"
)
test_check(
  "saekit",
  filter = if (Sys.getenv("NOT_CRAN") != "true") paste0("^(", paste(short, collapse = "|"), ")$")
)
