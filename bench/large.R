# The mean and the poverty rate with B = 200 on large censuses in 3,000 areas. Linux only.
# Each census is timed in a process of its own, which is this script with a source and a size.
# The source "ten" is the function, with ten indicators.

library(saekit)
source("bench/data.R")

fit <- fit_to_sample(simulated_census(30000, 3000), 30000)
elapsed <- function(code) system.time(code)[["elapsed"]]
time_errors <- function(population, threads = 2, indicators = c("mean", "poverty_rate")) {
  elapsed(mse(fit, population, indicators, 15000, seed = 1, threads = threads))
}

write_database <- function(file, rows) {
  connection <- DBI::dbConnect(RSQLite::SQLite(), file)
  on.exit(DBI::dbDisconnect(connection))
  read <- simulated_source(rows)
  for (areas in split(1:3000, 0:2999 %/% 50)) {
    DBI::dbWriteTable(connection, "people", read(areas), append = TRUE)
  }
  DBI::dbExecute(connection, "CREATE INDEX by_area ON people (area)")
}

one_size <- function(source, rows, file) {
  population <- switch(source,
    memory = simulated_census(rows, 3000),
    ten = ,
    `function` = census(simulated_source(rows), areas = 1:3000),
    SQLite = census(DBI::dbConnect(RSQLite::SQLite(), file), table = "people")
  )
  time <- if (source == "ten") {
    time_errors(population, indicators = unname(emdi_indicators))
  } else {
    min(replicate(if (rows < 2e6) 3 else 1, time_errors(population)))
  }
  cat(sprintf(
    "%-8s %2.0f million rows: %6.2f s, %4.0f ns a row, peak %4.0f MB\n", source, rows / 1e6, time,
    1e9 * time / rows, megabytes("VmHWM")
  ))
}

# The machine's speed drifts, so the calls take turns, and each one's best time counts.
limits <- function(rows = 1e7) {
  even <- uneven <- simulated_census(rows, 3000)
  uneven$area[seq(1, rows, 3)] <- 1L
  times <- apply(replicate(3, c(
    two = time_errors(even), one = time_errors(even, 1), uneven_two = time_errors(uneven),
    uneven_one = time_errors(uneven, 1)
  )), 1, min)
  print(times)
  cat(sprintf(
    c(
      "Two threads against one: %.2f (target: at least 1.7)\n",
      "The same with a third of the rows in one area: %.2f (target: at least 1.7)\n"
    ),
    times[c("one", "uneven_one")] / times[c("two", "uneven_two")]
  ), sep = "")
}

arguments <- commandArgs(trailingOnly = TRUE)
if (length(arguments) > 1) {
  one_size(arguments[1], as.numeric(arguments[2]), arguments[3])
} else {
  for (source in if (length(arguments) == 0) c("memory", "function", "SQLite")) {
    for (rows in c(1e6, 1e7, 5e7)) {
      file <- tempfile()
      if (source == "SQLite") write_database(file, rows)
      system2(file.path(R.home("bin"), "Rscript"), c("bench/large.R", source, rows, file))
      unlink(file)
    }
  }
  if (length(arguments) == 0) system2(file.path(R.home("bin"), "Rscript"), "bench/large.R ten 5e7")
  limits()
}
