world <- random_world(1)
survey <- world$survey
units <- transform(world$census, w = 1 + unit %% 3, region = area %% 4, count = 1 + time %% 2)
survey <- merge(transform(survey, w = NULL), units[c("unit", "time", "w", "region")])
rest <- units[!units$unit %in% survey$unit, ]
logged <- sae_ner(y ~ x + kind, survey, ~area, transform = "log")

# The call gives the same numbers from each source, at two sizes of chunk.
expect_streams <- function(connection, fit, rows, described = list(), ..., method = "bootstrap") {
  run <- function(make, ...) do.call(make, c(list(...), described))
  errors <- function(population) {
    numbers_of(mse(fit, population, ..., method = method, B = 4, L = 3, seed = 1))
  }
  expected <- errors(run(census, rows))
  expect_identical(errors(run(census, rows, chunk_size = 20)), expected)
  expect_identical(errors(run(as_function, rows, chunk_size = 100)), expected)
  expect_identical(errors(run(as_table, connection, rows, chunk_size = 1)), expected)
  expect_identical(errors(run(as_table, connection, rows)), expected)
}

for (name in names(all_cases)) {
  test_that(paste(name, "gives the same numbers from memory, a function and a database"), {
    connection <- local_sqlite()
    case <- all_cases[[name]]
    fit <- quietly(case$fit(survey))
    rows <- case$population(units)$data
    expect_streams(connection, fit, rows, list(), case$indicators)
    expect_streams(
      connection, fit, rows, list(size = ~count, weights = ~w), case$indicators, by = ~ x > 2
    )
    expect_streams(connection, fit, rows, list(), method = NULL, by = ~region)
  })
}

test_that("the sample is linked across chunks", {
  connection <- local_sqlite()
  wanted <- list(mean = "mean", gini = "gini", high = additive(function(y) y > 3))
  for (by in list(NULL, ~kind)) {
    for (fit in list(logged, update(logged, transform = "box_cox"))) {
      expect_streams(
        connection, fit, rest, list(weights = ~w, sample = "excluded"), wanted, by = by
      )
    }
    expect_streams(
      connection, logged, units, list(weights = ~w, sample = "included"), wanted, by = by
    )
    for (id in list(~ paste(unit, time), ~ 3 * unit + time)) {
      expect_streams(
        connection, logged, units, list(weights = ~w, sample = "included", id = id), wanted, by = by
      )
    }
    plain <- sae_ner(y ~ x, survey, ~area, subarea = ~part) |> quietly()
    expect_streams(
      connection, plain, units, list(sample = "included"), by = by %||% ~part, method = "analytic"
    )
  }
  logistic <- quietly(model_cases$logistic$fit(survey))
  expect_streams(
    connection, logistic, rest, list(sample = "excluded"), by = ~kind, method = "analytic"
  )
})

test_that("panels stream too", {
  connection <- local_sqlite()
  growth <- quietly(model_cases$growth$fit(survey))
  leaving <- units[units$unit %% 5 > 0 | units$time < 3 | units$unit %in% survey$unit, ]
  for (sample in c("included", "unlinked")) {
    described <- list(sample = sample, weights = if (sample == "included") ~w)
    expect_streams(connection, growth, leaving, described, change = c(1, 3))
    expect_streams(
      connection, growth, units[units$time == 1, names(units) != "time"], described, times = 2:4
    )
  }
  expect_streams(connection, growth, rest, list(sample = "excluded"), times = 2)
  series <- transform(units, time = 3 * unit + time)
  serial <- quietly(
    sae_lmm(y ~ x, transform(survey, time = 3 * unit + time), ~area, residual = "ar1", time = ~time)
  )
  expect_streams(connection, serial, series, list(weights = ~w), by = ~region)
  expect_refused(predict(serial, as_function(rbind(series, series[1, ]))), "repeats within an area")
})

test_that("the other tools take a stream", {
  stream <- as_table(local_sqlite(), units, keep = "region", chunk_size = 100)
  met <- function(population) {
    numbers_of(benchmark(predict(logged, population), "direct", by = ~region))
  }
  expect_identical(met(stream), met(units))
  expect_identical(met(as_function(units)), met(units))
  synthetic <- function(population) numbers_of(sae_synthetic(y ~ x, survey, ~area, population))
  expect_identical(synthetic(stream), synthetic(units))
  expect_equal(diagnose(logged, stream)$covariates, diagnose(logged, units)$covariates)
  expect_output(print(stream), "read from the table")
  expect_length(grepRaw("SQLite", serialize(bootstrap(logged, stream, B = 2), NULL)), 0)
})

test_that("a function may read whole files, each with levels of its own", {
  files <- lapply(split(transform(units, kind = factor(kind)), units$region), droplevels)
  files[[1]]$kind <- factor(files[[1]]$kind, c("c", "b", "a"))
  files[[2]]$kind <- as.character(files[[2]]$kind)
  reads <- 0
  read <- function(areas) {
    reads <<- reads + 1
    do.call(rbind, files[unique(areas %% 4 + 1)])
  }
  errors <- function(population) numbers_of(mse(logged, population, by = ~kind, B = 3, seed = 1))
  expected <- lapply(errors(units), sort)
  expect_identical(
    lapply(errors(census(read, areas = unique(units$area), chunk_size = 50)), sort), expected
  )
  by_file <- census(read, areas = lapply(files, function(file) unique(file$area)), chunk_size = 50)
  reads <- 0
  expect_identical(lapply(errors(by_file), sort), expected)
  expect_equal(reads, 2 * length(files))
})

test_that("bad rows are refused wherever they are", {
  connection <- local_sqlite()
  last <- nrow(units)
  spoil <- function(name, value) replace(units, name, list(replace(units[[name]], last, value)))
  for (make in list(as_function, function(...) as_table(connection, ...))) {
    refused <- function(rows, pattern, ..., by = NULL) {
      expect_refused(mse(logged, make(rows, ..., chunk_size = 1), by = by, B = 2), pattern)
    }
    place <- paste0("among the rows of area \"", max(units$area))
    refused(spoil("x", NA), paste0("`x` in `newdata` is missing.*", place))
    refused(spoil("kind", "d"), paste0("never had.*", place))
    refused(spoil("kind", "A"), "only one way")
    refused(spoil("w", -1), "is negative", weights = ~w)
    refused(spoil("count", 0.5), "whole number", size = ~count)
    refused(spoil("region", NA), "is missing", by = ~region)
    refused(units, "depend on other rows", weights = ~ z^2 / mean(z^2))
    refused(units, "depend on other rows", by = ~ cut(z, 3))
    refused(units[names(units) != "x"], "no column `x`")
    refused(rest, "is not found", sample = "included", id = ~ paste(unit, time))
    expect_warning(predict(logged, make(spoil("x", 999), chunk_size = 1)), "far outside")
  }
  expect_refused(predict(logged, as_table(connection, spoil("area", NA))), "missing in 1 of")
  text <- as_table(connection, units, table = "text")
  DBI::dbExecute(connection, "UPDATE text SET x = 'n/a' WHERE unit = 1")
  expect_refused(predict(logged, text), "mixed type|must be numeric")
  closed <- local(as_table(local_sqlite(), units))
  expect_refused(predict(logged, closed), "cannot be read", "saekit_error_source")
  expect_refused(census(connection), "needs `table`")
  expect_refused(census(connection, table = "absent"), "no such table")
  expect_refused(census(identity), "needs `areas`")
  expect_refused(census(identity, areas = 1:2), "must return a data frame")
  expect_refused(census(identity, areas = c(1, 1)), "once")
  expect_refused(census(units, table = "a"), "for a database")
  expect_refused(
    predict(logged, census(function(areas) units, areas = c(1:3, 99))), "no rows for area \"99\""
  )
  calls <- 0
  shrinking <- function(areas) units[-seq_len((calls <<- calls + 1) %/% 8 + 1), ]
  expect_refused(predict(logged, census(shrinking, areas = unique(units$area))), "gave other rows")
})

# Names and codes that would break a query that was pasted together.
expect_odd_names <- function(connection) {
  odd <- function(rows) {
    rows[["the \"area\" `code`"]] <- paste0(rows$area, "'); DROP TABLE x; -- $1 ? \u00e9")
    transform(rows, state = area %/% 5 * 1e5, county = area %% 5, check.names = FALSE)
  }
  rows <- odd(units)
  rows$secret <- "unused"
  stream <- as_table(connection, rows, table = "select \"from\"; `x`")
  for (area in list("the \"area\" `code`", ~ paste(state, county))) {
    fit <- sae_ner(y ~ x + kind, odd(survey), area, transform = "log")
    expect_identical(
      numbers_of(mse(fit, stream, B = 3, seed = 1)), numbers_of(mse(fit, rows, B = 3, seed = 1))
    )
  }
}

test_that("names are quoted, codes are bound, and other columns are not read", {
  connection <- local_sqlite()
  expect_odd_names(connection)
  many <- data.frame(area = rep(1:1000, 30), x = 2, kind = "a")
  DBI::dbWriteTable(connection, "many", many)
  # Reading the last column would overflow.
  bomb <- "abs(-9223372036854775807 - min(area, 1))"
  DBI::dbExecute(connection, paste("CREATE VIEW trap AS SELECT *,", bomb, "AS bomb FROM many"))
  expect_identical(
    numbers_of(predict(logged, census(connection, table = "trap"))),
    numbers_of(predict(logged, many))
  )
  expect_refused(predict(logged, census(connection, table = "trap", keep = "bomb")), "overflow")
})

test_that("logicals and dates keep their meaning in SQLite, and value labels across files", {
  typed <- function(rows) transform(rows, old = x > 2, day = as.Date("2020-01-01") + time)
  fit <- sae_ner(y ~ old + day, typed(survey), ~area, transform = "log")
  connection <- local_sqlite()
  for (by in list(~old, ~day)) {
    expect_streams(connection, fit, typed(rest), list(sample = "excluded"), by = by)
  }
  read <- function(areas) {
    rows <- units[units$area == areas[1], ]
    kinds <- if (areas[1] %% 2 == 0) c("a", "b", "c") else c("c", "b", "a")
    rows$kind <- structure(match(rows$kind, kinds), labels = setNames(1:3, kinds))
    rows
  }
  files <- census(read, areas = unique(units$area), chunk_size = 1)
  expect_identical(numbers_of(predict(logged, files)), numbers_of(predict(logged, units)))
  expect_refused(predict(logged, files, "gini", by = ~ x > 2), "value labels")
})

test_that("codes may be long integers in only some chunks", {
  need_peer("bit64")
  long <- function(rows) transform(rows, area = bit64::as.integer64(area * 3e8))
  fit <- update(logged, data = long(survey))
  stream <- as_table(local_sqlite(), long(units), chunk_size = 1)
  errors <- function(population) numbers_of(mse(fit, population, by = ~kind, B = 3, seed = 1))
  expect_identical(errors(stream), errors(long(units)))
})
