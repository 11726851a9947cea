# Calls every model's verbs once on small data, for valgrind. With an argument, R collects its
# garbage at every allocation within a call of the C code.

library(saekit)
for (file in Sys.glob("tests/testthat/helper-*.R")) source(file)

if (length(commandArgs(trailingOnly = TRUE)) > 0) {
  # The package's imports are locked, so its functions are given a new parent.
  space <- asNamespace("saekit")
  tortured <- new.env(parent = space)
  tortured$.Call <- function(...) {
    list(...)
    gctorture(TRUE)
    on.exit(gctorture(FALSE))
    .Call(...)
  }
  for (name in ls(space)) {
    fn <- space[[name]]
    if (is.function(fn) && ".Call" %in% all.names(body(fn))) {
      environment(fn) <- tortured
      utils::assignInNamespace(name, fn, "saekit")
    }
  }
}

for (name in names(all_cases)) {
  case <- all_cases[[name]]
  world <- random_world(1, areas = 8)
  fit <- quietly(case$fit(world$survey))
  population <- case$population(world$census)
  quietly(mse(fit, population, seed = 1, B = 3, threads = 1))
  quietly(mse(bootstrap(fit, population, case$indicators, L = 2, B = 3, seed = 1, threads = 1)))
  quietly(predict(fit, as_function(population$data), threads = 1, checkpoint = tempfile()))
  simulate(fit, seed = 1)
  cat(name, "")
}
cat("\n")
