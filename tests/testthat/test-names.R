# Names and codes in any script.

world <- crossed_world()
odd <- c(
  x = "a\u00f1o", area = "c\u00f3digo de \u00e1rea", y = "ingreso \u00e9", kind = "tipo \u00fc",
  w = "p\u00e9so", unit = "n\u00ba", time = "\u00e9poca", status = "situaci\u00f3n"
)

# Fits every model with the columns under the given names, and goes on from a checkpoint.
renamed_figures <- function(world, names, folder = tempfile()) {
  rename <- function(rows) {
    rows$kind <- enc2native(paste0("\u00e9", rows$kind))
    rows$status <- enc2native(paste0("\u00e9", rows$status %||% "p"))
    at <- match(names(names), names(rows))
    names(rows)[at[!is.na(at)]] <- enc2native(names[!is.na(at)])
    rows
  }
  `%||%` <- function(value, default) if (is.null(value)) default else value
  symbols <- lapply(enc2native(names), as.name)
  calls <- alist(
    sae_ner(y ~ x + kind, rows, ~area, transform = "log", weights = ~w),
    sae_flex(y ~ x * kind, rows, ~area), sae_lmm(y ~ x + kind, rows, ~area, ~x),
    sae_growth(y ~ x, rows, ~area, ~unit, ~time, ~kind, curves = "random"),
    sae_glmm(y > 2 ~ x + kind, rows, ~area, binomial), sae_multinom(status ~ x, rows, ~area),
    sae_fh(y ~ log(x), rows[!duplicated(rows[[as.character(quote(area))]]), ], ~w, ~area)
  )
  rows <- rename(world$survey)
  people <- rename(world$census)
  lapply(seq_along(calls), function(k) {
    suppressWarnings(suppressMessages({
      fit <- eval(do.call(substitute, list(calls[[k]], symbols)))
      utils::capture.output(print(summary(fit)), print(diagnose(fit, people)))
      table <- mse(fit, people, B = 4, seed = 1, checkpoint = file.path(folder, k))
      c(sort(table$estimate), drop1(fit)$AIC)
    }))
  })
}

test_that("names with accents, spaces or in another script change nothing", {
  skip_if_not(l10n_info()[["UTF-8"]])
  plain <- unlist(renamed_figures(world, setNames(nm = names(odd))))
  for (names in list(odd, replace(odd, c("x", "kind"), c("\u5e74\u9f62", "\u0442\u0438\u043f")))) {
    expect_close(unlist(renamed_figures(world, names)), plain, 1e-5)
  }
})

test_that("a Latin-1 locale gives the same, and goes on from a checkpoint made in UTF-8", {
  need_process()
  skip_if_not(l10n_info()[["UTF-8"]] && nzchar(Sys.which("localedef")))
  folder <- withr::local_tempdir()
  status <- system2(
    "localedef", c("-i", "es_ES", "-f", "ISO-8859-1", file.path(folder, "es")), stderr = FALSE
  )
  if (!nzchar(Sys.getenv("CI"))) skip_if(status != 0, "the locale cannot be made")
  expected <- renamed_figures(world, odd, folder)
  environment(renamed_figures) <- globalenv()
  found <- callr::r(function(run, ...) {
    library(saekit)
    stopifnot(l10n_info()[["Latin-1"]])
    run(...)
  }, list(renamed_figures, world, odd, folder), env = c(LOCPATH = folder, LC_ALL = "es"))
  expect_close(unlist(found), unlist(expected))
})

test_that("a fit with a spline or a global function predicts in a new process", {
  need_process()
  file <- withr::local_tempfile()
  expected <- callr::r(function(file) {
    library(saekit)
    library(splines)
    assign("half", function(x) x / 2, globalenv())
    formulas <- list(income ~ ns(age, 3), income ~ half(age))
    fits <- lapply(formulas, function(own) {
      sae_ner(`environment<-`(own, globalenv()), income_survey, ~district)
    })
    saveRDS(fits, file)
    list(lapply(fits, predict, income_census), drop1(fits[[1]]))
  }, list(file))
  found <- callr::r(function(file) {
    library(saekit)
    fits <- readRDS(file)
    list(lapply(fits, predict, income_census), drop1(fits[[1]]))
  }, list(file))
  expect_equal(found, expected)
})

test_that("another kind of space, or full-width letters, make no other area", {
  spelt <- function(rows, start) transform(rows, area = paste0(start, area))
  fit <- sae_ner(y ~ x, spelt(world$survey, "San Jose "), ~area)
  expected <- predict(fit, spelt(world$census, "San Jose "))$estimate
  for (start in c("San\u00a0Jose ", "\uff33\uff41\uff4e\u3000Jose ")) {
    expect_message(table <- predict(fit, spelt(world$census, start)), "matched 14 codes")
    expect_identical(sort(table$estimate), sort(expected))
  }
  both <- rbind(spelt(world$census, "San Jose "), spelt(world$census[1:3, ], "San\u00a0Jose "))
  expect_warning(predict(fit, both), "`newdata` has codes that are nearly alike")
})

test_that("a row of totals warns, and another area that the population lacks does not", {
  areas <- transform(small_areas(), y = y + 10, code = letters[code])
  run <- function(code, y) {
    fit <- sae_fh(y ~ x, rbind(areas, data.frame(code, x = 0, d = 1, y)), ~d, ~code)
    suppressMessages(predict(fit, area_means(areas)))
  }
  expect_warning(run("Nation", sum(areas$y)), "\"Nation\"", class = "saekit_warning_total")
  expect_warning(run("TOTAL", mean(areas$y)), class = "saekit_warning_total")
  expect_no_warning(run("z", max(areas$y) + 1))
})

test_that("a title that was read as the header is pointed out", {
  lines <- c("Survey of 2020,,", ",,", "area,income,a b", "1,2,3")
  expect_refused(sae_ner(income ~ 1, read.csv(text = lines), ~area), "stands in row 2")
  expect_refused(sae_ner(income ~ 1, read.csv(text = lines), ~a.b), "stands in row 2")
})
