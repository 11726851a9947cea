# Behaviour that shows only across processes.

test_that("a saved fit predicts the same in a new process, and carries no luggage", {
  need_process()
  fit <- local({
    degree <- 2
    decades <- function(age) age / 10
    sae_ner(
      income ~ poly(decades(age), degree) + education, income_survey, ~ toupper(district),
      transform = "log"
    )
  })
  expect_setequal(ls(environment(formula(fit))), c("degree", "decades"))
  plain <- local({
    luggage <- runif(1e6)
    sae_ner(income ~ poly(age, 2) + education, income_survey, ~district, transform = "log")
  })
  expect_lt(length(serialize(plain, NULL)), 1e6)
  file <- withr::local_tempfile()
  saveRDS(plain, file)
  again <- callr::r(
    function(file) saekit::mse(readRDS(file), saekit::income_census, B = 5, seed = 1, threads = 2),
    list(file)
  )
  expect_identical(again, mse(plain, income_census, B = 5, seed = 1))
  expect_equal(
    as.data.frame(predict(fit, income_census)), as.data.frame(predict(plain, income_census))
  )
})

test_that("an interrupt stops a bootstrap, and the session goes on", {
  need_process()
  skip_on_os("windows")
  started <- withr::local_tempfile()
  child <- callr::r_bg(function(started) {
    fit <- saekit::sae_ner(income ~ age, saekit::income_survey, ~district, transform = "log")
    vast <- saekit::census(saekit::income_census[seq(1, 30000, by = 50), ], size = ~1e7)
    outcome <- tryCatch(
      {
        file.create(started)
        suppressMessages(saekit::bootstrap(fit, vast, threads = 2))
      },
      interrupt = function(condition) "interrupted"
    )
    list(outcome, saekit::bootstrap(fit, B = 4, seed = 1, threads = 2)$parameters)
  }, list(started))
  withr::defer(child$kill())
  while (child$is_alive() && !file.exists(started)) Sys.sleep(0.05)
  Sys.sleep(0.5)
  child$interrupt()
  child$wait(60000) # left alone, it would run for hours
  fit <- sae_ner(income ~ age, income_survey, ~district, transform = "log")
  expect_equal(child$get_result(), list("interrupted", bootstrap(fit, B = 4, seed = 1)$parameters))
})

test_that("a forked child works after the parent has used threads", {
  skip_on_cran()
  skip_on_os("windows")
  run <- function(seed) bootstrap(iowa_fit(), B = 50, seed = seed, threads = 2)$parameters
  expected <- lapply(1:2, run)
  expect_identical(parallel::mclapply(1:2, run, mc.cores = 2), expected)
})

test_that("a forked child that is the first to load saekit uses one thread", {
  need_process()
  skip_on_os("windows")
  need_peer("data.table")
  child <- callr::r(timeout = 120, function() {
    data.table::setDTthreads(2)
    data.table::setorder(data.table::data.table(x = stats::runif(1e6)), "x")
    parallel::mccollect(parallel::mcparallel({
      fit <- saekit::sae_ner(corn ~ corn_pixels, saekit::iowa_segments, ~county)
      saekit::bootstrap(fit, B = 50, seed = 1, threads = 2)$parameters
    }))[[1]]
  })
  fit <- sae_ner(corn ~ corn_pixels, iowa_segments, ~county)
  expect_identical(child, bootstrap(fit, B = 50, seed = 1)$parameters)
})

test_that("the progress bar moves forward, and only when asked for", {
  withr::local_options(cli.progress_show_after = 0, cli.progress_handlers_only = "logger")
  fit <- sae_ner(income ~ age, income_survey, ~district, transform = "log")
  run <- function(...) {
    capture.output(invisible(mse(fit, income_census, "gini", L = 10, B = 100, ...)))
  }
  done <- as.numeric(sub(".* ([0-9]+)/1000.*", "\\1", run(progress = TRUE)))
  expect_true(any(done > 0 & done < 1000))
  expect_false(is.unsorted(done))
  expect_length(run(progress = FALSE), 0)
})

test_that("what each format saved still predicts the same, in a new process", {
  need_process()
  files <- normalizePath(Sys.glob(test_path("fixtures", "format-*.rds")))
  expect_length(files, format_version)
  for (file in files) {
    again <- callr::r(function(file) {
      lapply(readRDS(file), function(saved) {
        list(
          errors = as.data.frame(saekit::mse(saved$boot)),
          estimates = as.data.frame(predict(saved$fit, saved$population)),
          redrawn = saekit::bootstrap(saved$fit, saved$population, B = 5, seed = 1)$truths,
          refitted = coef(update(saved$fit))
        )
      })
    }, list(file))
    expected <- lapply(readRDS(file), function(saved) {
      c(
        saved[c("errors", "estimates")],
        list(redrawn = saved$boot$truths, refitted = coef(saved$fit))
      )
    })
    expect_equal(again, expected, tolerance = 1e-6)
  }
})
