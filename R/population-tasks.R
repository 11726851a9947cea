# What workers need of a population.

# Adds the `globals` that the user's own code needs on a worker. What a function holds in its own
# environment goes with it.
prepare_workers <- function(workers, fit, newdata, target) {
  values <- list(
    fit$arguments, target$by, target$indicators$fn, newdata$stream[c("read", "open")],
    lapply(c(newdata[c("sizes", "weights", "id")], target["own_lines"]), column_code)
  )
  workers$globals <- needed_globals(values, c(names(fit$data), names(newdata$data)))
  if (!is.null(newdata$stream$connection)) {
    workers$are_fed <- TRUE
    inform(
      "A connection cannot go to the workers, so this process reads the rows and sends them.",
      i = "For the workers to read by themselves, give {.fn census} a function that connects."
    )
  }
}
