world <- random_world(1)
units <- world$census
fit <- sae_ner(y ~ x + kind, world$survey, ~area, transform = "log")
errors <- function(population, ..., model = fit, B = 60, seed = 1) {
  numbers_of(mse(model, population, c("mean", "gini"), L = 2, ..., B = B, seed = seed))
}
expected <- errors(units)
all_areas <- sort(unique(units$area))

# Reads `units`, but on reaching area 9 for the second time does `harm`, once.
frail <- function(harm) {
  read <- function(areas) {
    cat(areas, "\n", file = log, append = TRUE)
    if (9 %in% areas && sum(scan(log, quiet = TRUE) == 9) == 2) eval(harm)
    units[units$area %in% areas, ]
  }
  environment(read) <- list2env(
    list(units = units, log = tempfile(), harm = harm), parent = baseenv()
  )
  census(read, areas = unique(units$area), chunk_size = 1)
}
areas_read <- function(population) scan(environment(population$stream$read)$log, quiet = TRUE)
kill <- quote(tools::pskill(Sys.getpid(), tools::SIGKILL))

test_that("two workers give every model's numbers", {
  local_workers()
  for (case in all_cases) {
    model <- quietly(case$fit(world$survey))
    run <- function(...) {
      population <- case$population(units, chunk_size = 400)
      numbers_of(
        mse(model, population, case$indicators, method = "bootstrap", B = 30, L = 2, seed = 1, ...)
      )
    }
    expect_identical(run(distribute = TRUE), run())
  }
  plain <- update(fit, transform = "none")
  for (method in c("jackknife", "double_bootstrap")) {
    run <- function(...) {
      numbers_of(mse(plain, units, method = method, B = 30, C = 1, seed = 1, ...))
    }
    expect_identical(run(distribute = TRUE), run())
  }
  for (type in c("cases", "wild")) {
    run <- function(...) bootstrap(fit, B = 60, type = type, seed = 1, ...)$parameters
    expect_identical(run(distribute = TRUE), run())
  }
})

test_that("workers read their own areas, and what they find reaches the caller", {
  local_workers()
  log <- withr::local_tempfile()
  stream <- as_function(units, chunk_size = 150, log = log)
  unlink(log)
  withr::local_seed(1)
  before <- .Random.seed
  expect_identical(errors(stream, distribute = TRUE), expected)
  expect_identical(.Random.seed, before)
  readers <- unique(as.integer(sub(" .*", "", readLines(log))))
  expect_length(setdiff(readers, Sys.getpid()), 2)
  expect_equal(sum(startsWith(readLines(log), paste0(Sys.getpid(), " "))), 1)
  connection <- local_sqlite()
  expect_identical(
    errors(as_table(connection, units, chunk_size = 150), distribute = TRUE), expected
  )

  pending <- as_table(connection, transform(units, x = x + 1), table = "pending")
  DBI::dbExecute(
    connection, "CREATE TEMP VIEW pending AS SELECT area, x - 1 AS x, kind FROM main.pending"
  )
  expect_equal(errors(pending, distribute = TRUE), expected)

  spoilt <- function(...) census(within(units, ...), chunk_size = 150)
  expect_warning(predict(fit, spoilt(x[500] <- 999), distribute = TRUE), "far outside")
  expect_refused(predict(fit, spoilt(kind[500] <- "d"), distribute = TRUE), "in row 500")
  memory <- withr::local_db_connection(DBI::dbConnect(RSQLite::SQLite()))
  expect_identical(errors(as_table(memory, units), distribute = TRUE), expected)
})

test_that("a worker that finds other values than the caller is refused", {
  local_workers()
  read <- function(areas) transform(units[units$area %in% areas, ], x = x + (Sys.getpid() != home))
  environment(read) <- list2env(list(units = units, home = Sys.getpid()), parent = baseenv())
  stream <- census(read, areas = unique(units$area))
  expect_refused(errors(stream, distribute = TRUE), "other rows", "saekit_error_source")
})

test_that("a worker has the cores of its machine, though future allots it one", {
  need_peer("future")
  withr::local_options(mc.cores = 1, saekit.threads = 2)
  skip_if(parallel::detectCores() < 2)
  expect_equal(worker_threads(list(count = 2, host = "elsewhere")), 2)
  expect_equal(worker_threads(list(count = 2, host = Sys.info()[["nodename"]])), 1)
})

test_that("after an error, the other workers stop", {
  local_workers()
  read <- function(areas) {
    cat(areas, "\n", file = log, append = TRUE)
    Sys.sleep(if (any(areas > 2)) 1 else 0.1)
    if (2 %in% areas) stop("the line is down")
    data.frame(area = areas, x = 1, kind = "a")
  }
  log <- withr::local_tempfile()
  environment(read) <- list2env(list(log = log), parent = baseenv())
  stream <- census(read, areas = 1:64)
  expect_refused(errors(stream, distribute = TRUE), "line is down", "saekit_error_source")
  Sys.sleep(2)
  read_by_then <- readLines(log)
  Sys.sleep(1.5)
  expect_identical(readLines(log), read_by_then)
})

test_that("a script's own functions and constants go to the workers", {
  need_peer("future")
  need_process()
  script <- withr::local_tempfile(lines = "
    library(saekit); library(splines); future::plan('multisession', workers = 2)
    people <- income_census; line <- 9000; older <- function(age) pmax(age, 30)
    setwd(tempdir()); saveRDS(people, 'people'); tools <- list(load = function() readRDS(file))
    file <- 'people'; read <- function(areas) subset(tools$load(), district %in% areas)
    fit <- sae_ner(income ~ ns(older(age), 2), income_survey, ~district, transform = 'log')
    stream <- census(read, areas = unique(people$district))
    run <- function(...) predict(fit, stream, list(low = additive(function(y) y < line)), ...)
    cat(identical(run(distribute = TRUE), run()))
  ")
  expect_identical(callr::rscript(script, show = FALSE)$stdout, "TRUE")
})

test_that("a call goes on after a failure, and computes only what is left", {
  folder <- withr::local_tempdir()
  stream <- frail(quote(stop("the line is down")))
  error <- expect_refused(
    errors(stream, checkpoint = folder), "area \"9\".*line is down", "saekit_error_source"
  )
  before <- length(areas_read(stream))
  expect_identical(errors(stream, checkpoint = folder), expected)
  expect_equal(areas_read(stream)[-seq_len(before)], c(1, all_areas, 9:max(units$area)))

  files <- dir(folder, "-00", full.names = TRUE)
  writeBin(readBin(files[30], "raw", 100), files[30])
  file.copy(files[31], files[32], overwrite = TRUE)
  expect_identical(errors(stream, checkpoint = folder, seed = NULL, threads = 1), expected)
})

test_that("a call goes on after its process is killed", {
  need_process()
  folder <- withr::local_tempdir()
  stream <- frail(kill)
  expect_error(callr::r(
    function(...) saekit::mse(..., c("mean", "gini"), L = 2, B = 60, seed = 1),
    list(fit, stream, checkpoint = folder)
  ), "killed|crashed")
  expect_identical(errors(stream, checkpoint = folder), expected)
  expect_equal(sum(areas_read(stream) == 5), 3) # twice for the outline
})

test_that("a call goes on after a worker is lost, under another plan", {
  folder <- withr::local_tempdir()
  # The pause lets the other worker finish what it began, on a busy machine too.
  stream <- frail(call("{", quote(Sys.sleep(3)), kill))
  local({
    local_workers()
    expect_refused(
      errors(stream, distribute = TRUE, checkpoint = folder), "worker", "saekit_error_worker"
    )
  })
  expect_identical(errors(stream, distribute = TRUE, checkpoint = folder), expected)
  expect_equal(sum(areas_read(stream) == 5), 3) # twice for the outline
})

test_that("a checkpoint of another model, seed, call or population is refused", {
  folder <- file.path(withr::local_tempdir(), "new", "folder")
  cut <- 2
  run <- function(model = fit, population = units, line = 2, ..., seed = 1) {
    wanted <- list(poor = "poverty_rate", high = additive(function(y) y > cut))
    mse(model, population, wanted, line, ..., seed = seed, checkpoint = folder)
  }
  first <- run(B = 4)
  kept <- tools::md5sum(dir(folder, full.names = TRUE))
  refused <- function(code, what) {
    expect_refused(code, paste("another", what), "saekit_error_checkpoint")
  }
  refused(run(update(fit, method = "ML"), B = 4), "model")
  refused(run(B = 4, seed = 2), "seed")
  refused(run(B = 5), "call")
  refused(run(B = 4, line = 3), "call")
  refused(run(B = 4, by = ~kind), "call")
  refused(predict(fit, units, checkpoint = folder), "seed|call")
  refused(run(B = 4, population = within(units, x[77] <- x[77] + 1)), "population")
  refused(run(B = 4, population = census(units, weights = ~time)), "population")
  refused(run(B = 4, population = census(units, chunk_size = 9)), "chunk_size")
  refused(run(B = 4, population = transform(units, kind = factor(kind))), "population")
  cut <- 2 + 1e-9
  refused(run(B = 4), "call")
  cut <- 2
  expect_message(again <- run(update(fit), units[rev(seq_len(nrow(units))), ], B = 4), "Going on")
  expect_identical(numbers_of(again), numbers_of(first))
  expect_identical(tools::md5sum(dir(folder, full.names = TRUE)), kept)
  unlink(file.path(folder, "saekit-checkpoint.rds"))
  expect_refused(run(B = 4), "damaged")
  expect_refused(predict(fit, units, checkpoint = names(kept)[1]), "must be a folder")
})

test_that("a checkpoint of a streamed census is refused once any value is corrected", {
  corrected <- within(units, x[area == 12][3] <- 2.5)
  for (source in list(as_function, function(rows) {
    DBI::dbExecute(connection, "DROP TABLE IF EXISTS people")
    as_table(connection, rows, table = "people")
  })) {
    connection <- local_sqlite()
    folder <- withr::local_tempdir()
    expect_identical(errors(source(units), checkpoint = folder), expected)
    expect_refused(
      errors(source(corrected), checkpoint = folder), "another population",
      "saekit_error_checkpoint"
    )
    expect_identical(errors(source(units), checkpoint = folder), expected)
  }
})

test_that("a checkpoint knows the code of `by`, value labels, and what the link reads", {
  folder <- withr::local_tempdir()
  settings <- list(cut = 2)
  band <- function(x) x > settings$cut
  rows <- transform(units, w = 2)
  rows$z <- structure(rows$z, labels = c(none = 0))
  run <- function(model = fit) {
    population <- census(rows, weights = ~w, sample = "excluded")
    quietly(predict(model, population, by = ~ band(x), checkpoint = folder))
  }
  expect_identical(run(), run())
  expect_refused(run(update(fit, data = transform(world$survey, w = 3))), "another population")
  names(attr(rows$z, "labels")) <- "zero"
  expect_refused(run(), "another population")
  settings$cut <- 3
  expect_refused(run(), "another call")
})

test_that("a checkpoint keeps the warnings of the chunks that it holds", {
  folder <- withr::local_tempdir()
  for (time in 1:2) {
    suppressMessages(
      expect_warning(predict(fit, within(units, x[5] <- 999), checkpoint = folder), "far outside")
    )
  }
})

test_that("a checkpoint of each format is taken up whole", {
  files <- Sys.glob(test_path("fixtures", "checkpoint-*.rds"))
  expect_length(files, checkpoint_format)
  for (saved in lapply(files, readRDS)) {
    folder <- withr::local_tempdir()
    Map(saveRDS, saved$files, file.path(folder, names(saved$files)))
    log <- withr::local_tempfile()
    stream <- as_function(saved$rows, chunk_size = 100, log = log)
    expect_equal(checkpointed_errors(saved$fit, stream, folder), saved$errors)
    # The first area twice, and then all for their values, but none to compute.
    expect_length(readLines(log), 2 + length(unique(saved$rows$area)))
    unlink(utils::tail(dir(folder, "-00", full.names = TRUE), 1))
    expect_equal(checkpointed_errors(saved$fit, stream, folder), saved$errors)
  }
})
