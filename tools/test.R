# Runs the tests against the installed package, and writes the count to out/test-count.
# Usage: Rscript tools/test.R [pattern of the files to run]

Sys.setenv(NOT_CRAN = "true")
pattern <- c(commandArgs(trailingOnly = TRUE), ".")[1]
names <- sub("^test-(.*)[.]R$", "\\1", list.files("tests/testthat", "^test-"))

run_file <- function(name) {
  report <- utils::capture.output(results <- testthat::test_dir(
    "tests/testthat",
    filter = paste0("^", name, "$"), package = "saekit", load_package = "installed",
    reporter = testthat::SummaryReporter$new(show_praise = FALSE, max_reports = 50),
    stop_on_failure = FALSE
  ))
  list(
    report = grep("DONE|^$", report, invert = TRUE, value = TRUE),
    results = as.data.frame(results)[c("passed", "failed", "error", "warning", "skipped")]
  )
}

# Two fresh processes, since a forked one would not use threads.
Sys.setenv(OMP_WAIT_POLICY = "passive")
workers <- parallel::makeCluster(2, timeout = 3600)
files <- parallel::clusterApplyLB(workers, grep(pattern, names, value = TRUE), run_file)
parallel::stopCluster(workers)
writeLines(unlist(lapply(files, `[[`, "report")))
results <- do.call(rbind, lapply(files, `[[`, "results"))
# A warning that no test expects is a failure.
failed <- sum(results$failed, results$error, results$warning)
count <- paste0(
  sum(results$passed), " passed, ", failed, " failed",
  if (any(results$skipped)) paste0(", ", sum(results$skipped), " skipped")
)
writeLines(count)
writeLines(count, "out/test-count")
quit(status = as.integer(failed > 0))
