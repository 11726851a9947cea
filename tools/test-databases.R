# Runs the tests that need a database server, and beside them those that use DBI, future or survey.
# `make databases` puts CRAN's newest versions of those first on the library path.

Sys.setenv(NOT_CRAN = "true", OMP_WAIT_POLICY = "passive", TZ = "UTC")
runs <- list(
  c("tests/databases", "."), c("tests/testthat", "^(design|direct|distribute|formulas|stream)$")
)
processes <- lapply(runs, function(run) {
  callr::r_bg(stdout = "", stderr = "", args = list(run), function(run) {
    testthat::test_dir(
      run[1], run[2], "summary", package = "saekit", load_package = "installed",
      stop_on_warning = TRUE
    )
    TRUE
  })
})
for (process in processes) process$wait()
invisible(lapply(processes, function(process) process$get_result()))
