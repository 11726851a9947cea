study_units <- amounts_world(log_normal_amount, areas = 5, size = 200)$census
study_units$block <- study_units$id %/% 7

sample_means <- function(survey, census) {
  groups <- split(survey$y, survey$area)
  n <- lengths(groups)
  table <- data.frame(
    area = names(groups), estimate = sapply(groups, mean), mse = sapply(groups, var) / n * (
      1 - n / 200
    )
  )
  reach <- 1.96 * sqrt(table$mse)
  cbind(table, lower = table$estimate - reach, upper = table$estimate + reach)
}

study_of <- function(estimator, ..., runs = 2, units = study_units) {
  design_study(units, ~y, ~area, list(own = estimator), ..., runs = runs, seed = 1)
}

test_that("sample means have the textbook's error and coverage", {
  study <- study_of(sample_means, n = 400, strata = ~area, runs = 400)
  textbook <- sqrt(mean(tapply(study_units$y, study_units$area, var)) / 80 * (1 - 0.4))
  expect_equal(study$root_error, textbook, tolerance = 0.04)
  expect_equal(study$stated_error, textbook, tolerance = 0.02)
  expect_lt(abs(study$bias), 3 * study$bias_se)
  expect_equal(study$coverage, 94, tolerance = 0.02)
  expect_equal(attr(study, "areas")$n, rep(80, 5))
})

test_that("a known error is scored as it is, for every indicator", {
  true <- sapply(split(study_units$y, study_units$area), four_values, 6000)
  study <- study_of(function(survey, census, poverty_line) {
    stopifnot(poverty_line == 6000, is.null(census[["y"]]))
    data.frame(area = c(col(true)), indicator = four_indicators, estimate = 1.1 * c(true))
  }, n = 10, indicators = four_indicators, poverty_line = 6000)
  expect_equal(study$bias, rep(10, 4), tolerance = 1e-6)
  expect_equal(study$root_error, 0.1 * sqrt(rowMeans(true^2)), tolerance = 1e-6)
})

test_that("every design's weights are unbiased for totals", {
  total <- function(survey, census) {
    data.frame(
      area = 1:5, estimate = sapply(1:5, function(k) with(survey, sum(.weight * y * (area == k))))
    )
  }
  designs <- list(
    list(n = 100), list(n = 600, size = ~y), list(n = 40, cluster = ~block, take = 3),
    list(n = 30, cluster = ~block, strata = ~area, size = ~y),
    list(design = function(rows) transform(rows[runif(nrow(rows)) < 0.2, ], .weight = 5))
  )
  for (design in designs) {
    study <- do.call(study_of, c(list(total, indicators = "total", runs = 150), design))
    expect_lt(abs(study$bias), min(3.5 * study$bias_se + 1e-9, 2))
  }
})

test_that("a seed fixes the study for any order of rows, and leaves the generator alone", {
  withr::local_seed(5)
  before <- .Random.seed
  study <- study_of(sample_means, n = 100)
  expect_identical(.Random.seed, before)
  expect_equal(study_of(sample_means, n = 100, units = study_units[1000:1, ]), study)
  expect_output(print(study), "2 samples of 100 units")
  need_peer("ggplot2")
  expect_setequal(ggplot2::ggplot_build(plot(study))$plot$data$n, attr(study, "areas")$n)
})

test_that("warnings, failures and missing figures are counted", {
  calls <- 0
  unsteady <- function(survey, census) {
    calls <<- calls + 1
    if (calls == 1) stop("no fit")
    if (calls == 2) warning("poor fit")
    sample_means(survey)[-1, ]
  }
  expect_warning(study <- study_of(unsteady, n = 100, runs = 4), "no fit", class = "saekit_warning")
  expect_equal(
    unlist(study[c("warned", "failed", "missing")]), c(warned = 1, failed = 1, missing = 40)
  )
})

test_that("bad studies are refused", {
  refuses <- function(pattern, ...) {
    expect_error(study_of(...), pattern, class = "saekit_error_input")
  }
  refuses("more than the population", sample_means, n = 2000)
  refuses("needs", sample_means, n = 10, take = 2)
  refuses("list of functions", "mean", n = 10)
  refuses("must return a data frame", function(survey, census) 1, n = 10)
  refuses("study.s areas", function(survey, census) data.frame(area = 9, estimate = 1), n = 10)
  refuses("missing", sample_means, n = 10, units = transform(study_units, y = replace(y, 1, NA)))
  refuses("poverty line", n = 100, indicators = "poverty_rate", function(survey, census) {
    predict(sae_ner(y ~ x, survey, ~area), census, "poverty_rate", 1234)
  })
})
