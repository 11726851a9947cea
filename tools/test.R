# Runs the tests against the installed package, and writes the count to out/test-count.
# Usage: Rscript tools/test.R [pattern of the files to run]

Sys.setenv(NOT_CRAN = "true")
pattern <- commandArgs(trailingOnly = TRUE)
results <- as.data.frame(testthat::test_dir(
  "tests/testthat",
  filter = if (length(pattern) > 0) pattern, package = "saekit", load_package = "installed",
  reporter = testthat::SummaryReporter$new(show_praise = FALSE, max_reports = 50),
  stop_on_failure = FALSE
))
# A warning that no test expects is a failure.
failed <- sum(results$failed, results$error, results$warning)
count <- paste0(
  sum(results$passed), " passed, ", failed, " failed",
  if (any(results$skipped)) paste0(", ", sum(results$skipped), " skipped")
)
writeLines(count)
writeLines(count, "out/test-count")
quit(status = as.integer(failed > 0))
