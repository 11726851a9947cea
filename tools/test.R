# Runs the tests against the installed package, and writes the count to out/test-count and each
# file's time to out/test-seconds.
# Usage: Rscript tools/test.R [pattern of the files to run]

Sys.setenv(NOT_CRAN = "true")
pattern <- c(commandArgs(trailingOnly = TRUE), ".")[1]
names <- sub("^test-(.*)[.]R$", "\\1", list.files("tests/testthat", "^test-"))
names <- grep(pattern, names, value = TRUE, perl = TRUE)
# The slowest start first, so that both processes end together.
names <- names[order(!names %in% c("glmm-mse", "properties", "stream", "study", "glmm-fit"))]

run_file <- function(name) {
  report <- utils::capture.output(results <- testthat::test_dir(
    "tests/testthat",
    filter = paste0("^", name, "$"), package = "saekit", load_package = "installed",
    reporter = testthat::SummaryReporter$new(show_praise = FALSE, max_reports = 50),
    stop_on_failure = FALSE
  ))
  list(
    report = grep("DONE|^$", report, invert = TRUE, value = TRUE),
    results = as.data.frame(results)[c("passed", "failed", "error", "warning", "skipped", "real")]
  )
}

# Two fresh processes, since a forked one would not use threads.
Sys.setenv(OMP_WAIT_POLICY = "passive")
workers <- parallel::makeCluster(2, timeout = 3600)
files <- parallel::clusterApplyLB(workers, names, run_file)
parallel::stopCluster(workers)
writeLines(unlist(lapply(files, `[[`, "report")))
seconds <- vapply(files, function(file) sum(file$results$real), 0)
writeLines(paste(names, round(seconds)), "out/test-seconds")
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
