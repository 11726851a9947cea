# The composite estimator's MSE on simulated populations, and smoothed variances in cluster samples
# of California's schools (survey::apipop), which are real.

library(saekit)
source("tests/testthat/helper-data.R")
source("tests/testthat/helper-design.R")

set.seed(1)
settings <- list(
  `samples of 3, 5 and 10` = list(), `samples of 3` = list(n = 3), `samples of 20` = list(n = 20),
  `alike areas` = list(effect = 0.15), `uneven spreads` = list(uneven = 0.4)
)
for (name in names(settings)) {
  cat("\n", name, "\n", sep = "")
  scores <- suppressMessages(do.call(composite_study, c(runs = 300, settings[[name]])))
  print(round(100 * sweep(scores, 2, c(1, 0)), 1))
}

schools <- api_data("apipop")
truth <- tapply(schools$api00, schools$cname, mean)
districts <- unique(schools$dnum)
for (count in c(15, 60, 150)) {
  results <- do.call(rbind, replicate(300, simplify = FALSE, {
    taken <- schools[schools$dnum %in% sample(districts, count), ]
    taken$fpc <- length(districts)
    direct <- sae_direct(~api00, survey::svydesign(~dnum, fpc = ~fpc, data = taken), ~cname)
    warned <- FALSE
    table <- tryCatch(saekit_error = function(error) NULL, withCallingHandlers(
      smooth_variance(direct),
      saekit_warning = function(warning) {
        warned <<- TRUE
        invokeRestart("muffleWarning")
      }
    ))
    if (!is.null(table)) data.frame(table, truth = truth[table$area], warned)
  }))
  cat("\n", count, " districts\n", sep = "")
  print(round(with(results, c(
    stated = sqrt(mean(mse)), actual = sqrt(mean((estimate - truth)^2)),
    coverage = 100 * mean(lower <= truth & truth <= upper), warned = 100 * mean(warned)
  )), 1))
}
