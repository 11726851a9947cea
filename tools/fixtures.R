# Saves a fit and a bootstrap of each model in the current format, with what they predict, and a
# checkpoint. Run it once for each new format version; the files of earlier ones stay as they are.

library(saekit)
for (file in Sys.glob("tests/testthat/helper-*.R")) source(file)

world <- random_world(1, areas = 10)
saved <- lapply(all_cases, function(case) {
  fit <- quietly(case$fit(world$survey))
  population <- case$population(world$census)
  boot <- quietly(bootstrap(fit, population, B = 5, seed = 1))
  list(
    fit = fit, population = population, boot = boot,
    estimates = as.data.frame(quietly(predict(fit, population))), errors = as.data.frame(mse(boot))
  )
})
dir.create("tests/testthat/fixtures", showWarnings = FALSE)
file <- sprintf("tests/testthat/fixtures/format-%d.rds", saved[[1]]$fit$format)
saveRDS(saved, file, compress = "xz", version = 3)

folder <- tempfile()
fit <- saved$weighted$fit
errors <- checkpointed_errors(fit, as_function(world$census, chunk_size = 100), folder)
files <- lapply(stats::setNames(dir(folder, full.names = TRUE), dir(folder)), readRDS)
file <- sprintf(
  "tests/testthat/fixtures/checkpoint-%d.rds", files[["saekit-checkpoint.rds"]]$format
)
saveRDS(
  list(fit = fit, rows = world$census, errors = errors, files = files), file, compress = "xz",
  version = 3
)
