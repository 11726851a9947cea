# Data as statisticians have it give the result of clean data, in every model.

world <- random_world(3)
clean <- lapply(model_cases, case_figures, world$survey, world$census)

expect_as_clean <- function(survey = world$survey, rows = world$census, ..., errors = TRUE) {
  for (name in names(model_cases)) {
    figures <- case_figures(model_cases[[name]], survey, rows, ...)
    expect_close(figures[, 1:(1 + errors)], clean[[name]][, 1:(1 + errors)], 1e-6)
  }
}

both <- function(change, ...) {
  expect_as_clean(change(world$survey), change(world$census), ...)
}

with_column <- function(name, change) {
  function(rows) replace(rows, name, list(change(rows[[name]])))
}

test_that("tibbles, grouped frames, data.tables and sf objects are data frames", {
  for (package in c("dplyr", "data.table", "sf")) need_peer(package)
  both(dplyr::as_tibble)
  both(function(rows) dplyr::group_by(rows, kind))
  both(data.table::as.data.table)
  both(function(rows) {
    sf::st_as_sf(cbind(rows, east = rows$unit, north = 1), coords = c("east", "north"))
  })
})

test_that("columns may be long integers, matrices, ordered or logical", {
  need_peer("bit64")
  both(with_column("x", bit64::as.integer64))
  expect_as_clean(with_column("area", bit64::as.integer64)(world$survey))
  both(with_column("x", function(x) scale(x, FALSE, FALSE)))
  both(with_column("kind", function(kind) factor(kind, c("c", "unused", "a", "b"), ordered = TRUE)))
  flags <- sae_ner(y ~ flag, transform(world$survey, flag = x > 2), ~area)
  expected <- predict(flags, transform(world$census, flag = x > 2))$estimate
  for (type in list(as.numeric, as.character, as.factor)) {
    expect_equal(predict(flags, transform(world$census, flag = type(x > 2)))$estimate, expected)
  }
})

test_that("the empty rows at the end of a spreadsheet are ignored", {
  both(function(rows) {
    rows[nrow(rows) + 1:3, ] <- NA
    replace(rows, "kind", list(replace(rows$kind, is.na(rows$kind), "")))
  }, codes = 1:100)
  areas <- small_areas()
  expect_equal(mse(sae_fh(y ~ x, areas[c(1:15, NA, NA), ], ~d)), mse(sae_fh(y ~ x, areas, ~d)))
})

test_that("labelled columns meet by their codes or their labels, and keep their missing values", {
  need_peer("haven")
  kinds <- c(a = 3, b = 1, c = 2)
  coded <- with_column("kind", function(kind) unname(kinds[kind]))
  labelled <- function(rows) with_column("kind", function(k) haven::labelled(k, kinds))(coded(rows))
  both(labelled)
  expect_as_clean(labelled(world$survey))
  expect_as_clean(labelled(world$survey), coded(world$census))
  expect_as_clean(rows = labelled(world$census))
  expect_message(sae_ner(y ~ kind, labelled(world$survey), ~area), "it is a factor")
  expect_length(coef(sae_ner(y ~ as.numeric(kind), labelled(world$survey), ~area)), 2)

  # A file numbers a factor's levels from 1, whatever they are.
  renumbered <- with_column(
    "area", function(area) haven::labelled(25L - area, setNames(24:1, 1:24))
  )
  expect_as_clean(renumbered(world$survey), errors = FALSE)
  expect_as_clean(rows = renumbered(world$census), codes = 24:1, errors = FALSE)

  extra <- world$survey[1:2, ]
  extra[c("x", "unit")] <- list(c(-9, 998), 1e4 + 1:2)
  spss <- with_column("x", function(x) {
    haven::labelled_spss(as.double(x), c(refused = -9), na_values = -9, na_range = c(990, 999))
  })
  expect_as_clean(spss(rbind(world$survey, extra)))
})

test_that("levels meet across encodings, spaces, letter case and leading zeros", {
  spelt <- function(rows, levels) {
    with_column("kind", function(kind) levels[match(kind, letters)])(rows)
  }
  expect_as_clean(
    spelt(world$survey, iconv(c("a\u00e9", "b", "c"), "UTF-8", "latin1")),
    spelt(world$census, c("ae\u0301", " b", "c\u00a0"))
  )
  expect_as_clean(rows = spelt(world$census, LETTERS))
  expect_as_clean(spelt(world$survey, c("01", "02", "03")), spelt(world$census, 1:3))

  withr::local_options(saekit.chunk_rows = 40)
  fit <- model_cases$weighted$fit(world$survey)
  told <- capture_messages(predict(fit, spelt(world$census, LETTERS)))
  expect_match(paste(length(told), told), "^1 `kind`: matched 3 codes")
  mixed <- transform(world$census, kind = ifelse(area > 8, toupper(kind), kind))
  expect_refused(predict(fit, mixed), "only one way")
})

test_that("names may have spaces and accents", {
  name <- function(rows) {
    setNames(rows[c("area", "x", "kind", "unit")], c("r\u00e9gion no", "my x", "a:b", "net income"))
  }
  survey <- replace(name(world$survey), 4, world$survey$y)
  fit <- sae_ner(`net income` ~ `my x` + `a:b`, survey, "r\u00e9gion no")
  expect_close(mse(fit, name(world$census))[c("estimate", "mse")], clean$ner)
})

test_that("options and collation change nothing", {
  withr::local_options(contrasts = c("contr.sum", "contr.poly"), OutDec = ",", scipen = -5)
  withr::local_collate("C")
  expect_as_clean(rows = with_column("area", as.double)(world$census))
  survey <- transform(world$survey, x = x / 2)
  fit <- sae_ner(y ~ factor(x), survey, ~area)
  expected <- mse(fit, transform(world$census, x = x / 2))
  withr::local_options(contrasts = c("contr.helmert", "contr.poly"), OutDec = ".", scipen = 0)
  expect_equal(mse(fit, transform(world$census, x = x / 2)), expected)
})

test_that("numbers read as text are refused, and codes are not", {
  fit <- function(x, formula = y ~ text) sae_ner(formula, cbind(world$survey, text = x), ~area)
  x <- world$survey$x
  for (text in list(
    paste0("1.23", x, ",5"), paste(x, "%"), replace(x, 4, "n/a") |> paste0(c(".5", "")),
    as.character(seq_along(x)), factor(paste0(x, ",5"))
  )) {
    expect_refused(fit(text), "`text`.*read as text")
  }
  expect_refused(fit(replace(x, 4, "n/a")), "\"n/a\", in row 4")
  expect_refused(fit(as.character(x), y ~ I(text > 3)), "read as text")
  expect_message(fit(as.character(x)), "it is a factor")
  expect_length(coef(fit(paste0(x, ".1"), y ~ factor(text))), 5)
  expect_length(coef(expect_silent(fit(factor(x / 2)))), 5)
  expect_length(coef(expect_silent(fit(c("1", "2", "3+", "3+", "3+")[x]))), 3)
})

test_that("a covariate far outside the survey's range warns once", {
  withr::local_options(saekit.chunk_rows = 40)
  rows <- transform(world$census, x = replace(x, c(5, 300), c(99, 60)), z = replace(z, 5, 99))
  for (case in model_cases) {
    fit <- quietly(case$fit(world$survey))
    told <- capture_warnings(predict(fit, case$population(rows)))
    expect_match(paste(length(told), told), "^1 .*far outside.*reaches 99,")
    expect_silent(predict(fit, case$population(world$census)))
  }
  means <- area_means(transform(iowa_counties, corn_pixels = 45 * corn_pixels))
  expect_warning(predict(iowa_fit(), means), "corn_pixels", class = "saekit_warning_range")
})

test_that("an area that was sampled in full has no error when it is linked", {
  rows <- world$census[world$census$area > 1 | world$census$unit %in% world$survey$unit, ]
  cases <- model_cases[c("ner", "weighted", "lmm", "growth", "logistic", "gamma", "multinom")]
  for (case in cases) {
    figures <- case_figures(case, world$survey, rows, sample = "included")
    expect_lt(figures[1, "mse"], 1e-20)
    expect_gt(figures[nrow(figures), "mse"], 1e-6)
  }
})

test_that("a survey gives the same estimates from CSV, Excel, Stata and SPSS", {
  for (package in c("haven", "openxlsx", "readxl")) need_peer(package)
  survey <- transform(world$survey, kind = factor(kind), status = factor(status))
  formats <- list(
    csv = list(function(rows, file) write.csv(rows, file, row.names = FALSE), read.csv),
    xlsx = list(openxlsx::write.xlsx, readxl::read_excel),
    dta = list(haven::write_dta, haven::read_dta), sav = list(haven::write_sav, haven::read_sav)
  )
  for (type in names(formats)) {
    file <- withr::local_tempfile(fileext = paste0(".", type))
    formats[[type]][[1]](survey, file)
    read <- formats[[type]][[2]](file)
    for (name in setdiff(names(model_cases), "logistic")) {
      expect_close(case_figures(model_cases[[name]], read, world$census), clean[[name]], 1e-6)
    }
  }
})

test_that("slips in a file are named", {
  survey <- transform(world$survey, area = paste0("\u00c9vora ", area))
  for (slip in c("\u00c9VORA 2", "\u00c9vora 2.", "\u00c9\uff56ora 2")) {
    survey$area[1] <- slip
    expect_warning(sae_ner(y ~ x, survey, ~area), "nearly alike", class = "saekit_warning_codes")
  }
  expect_refused(sae_ner(y ~ x, read.csv(text = "area;x;y\n1;2;3"), ~area), "separator")
})
