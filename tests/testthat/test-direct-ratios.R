# Ratios, several variables, crossed domains and every kind of line in sae_direct().

school_design <- function() {
  skip_if_not_installed("survey")
  data <- new.env()
  utils::data("api", package = "survey", envir = data)
  survey::svydesign(~ dnum + snum, fpc = ~ fpc1 + fpc2, data = data$apiclus2)
}

test_that("ratios are those of svyratio(), with missing values and replicate weights", {
  design <- school_design()
  replicated <- suppressWarnings(survey::as.svrepdesign(design))
  for (own in list(design, replicated)) {
    theirs <- survey::svyby(
      ~api.stu, ~stype, own, survey::svyratio, denominator = ~enroll, na.rm = TRUE
    )
    ours <- quietly(sae_direct(~api.stu, own, ~stype, denominator = ~enroll))
    expect_equal(ours$indicator, rep("ratio", 3))
    expect_equal(ours$estimate, unname(coef(theirs)))
    expect_equal(sqrt(ours$mse), unname(survey::SE(theirs)))
  }
  expect_refused(benchmark(ours, 0.8), "no additive")
  expect_refused(sae_direct(~api.stu, design, ~stype, indicators = "ratio"), "denominator")
})

test_that("several variables in crossed domains are those of svyby()", {
  design <- school_design()
  theirs <- survey::svyby(~ api00 + meals, ~ stype + awards, design, survey::svymean)
  for (area in c(~ stype + awards, ~ stype:awards)) {
    ours <- sae_direct(~ api00 + meals, design, area)
    row <- match(paste(ours$stype, ours$awards), paste(theirs$stype, theirs$awards))
    at <- cbind(row, match(ours$variable, c("api00", "meals")))
    expect_equal(ours$estimate, as.matrix(theirs[3:4])[at])
    expect_equal(sqrt(ours$mse), as.matrix(theirs[5:6])[at])
  }
  expect_equal(as.character(ours$area[1:3]), c("E / No", "E / No", "E / Yes"))
  meals <- quietly(smooth_variance(sae_direct(~meals, design, ~ stype + awards)))
  expect_equal(subset(quietly(smooth_variance(ours)), variable == "meals")$mse, meals$mse)
})

test_that("the entropy indices have the variances of the delta method", {
  design <- update(school_design(), one = 1, logs = log(api.stu))
  design <- update(design, products = api.stu * logs, squares = api.stu^2)
  ours <- sae_direct(~api.stu, design, ~stype, indicators = c("ge0", "ge1", "ge2"))
  for (type in c("E", "M")) {
    totals <- survey::svytotal(
      ~ one + api.stu + logs + products + squares, subset(design, stype == type)
    )
    theirs <- survey::svycontrast(totals, list(
      quote(log(api.stu / one) - logs / one), quote(products / api.stu - log(api.stu / one)),
      quote((one * squares / api.stu^2 - 1) / 2)
    ))
    expect_equal(ours$estimate[ours$area == type], unname(coef(theirs)))
    expect_equal(ours$mse[ours$area == type], unname(diag(vcov(theirs))))
  }
})

test_that("the number of poor under a column of lines is that of svytotal()", {
  design <- update(school_design(), line = 560 + 40 * as.integer(stype))
  theirs <- survey::svyby(~ as.numeric(api00 < line), ~awards, design, survey::svytotal)
  ours <- sae_direct(~api00, design, ~awards, indicators = "poor", poverty_line = ~line)
  expect_equal(ours$estimate, unname(coef(theirs)))
  expect_equal(sqrt(ours$mse), unname(survey::SE(theirs)))
})

test_that("a line from a function adds its own error", {
  skip_if_not_installed("laeken")
  people <- get(utils::data("eusilc", package = "laeken", envir = environment()))
  run <- function(line, indicator = "poverty_rate") {
    sae_direct(~eqIncome, people, ~rb090, ~rb050, indicators = indicator, poverty_line = line)
  }
  ours <- run(function(y, w) 0.6 * laeken::weightedMedian(y, w))
  theirs <- laeken::arpr("eqIncome", "rb050", breakdown = "rb090", data = people)
  expect_equal(100 * ours$estimate, theirs$valueByStratum$value, tolerance = 1e-6)
  expect_equal(ours$mse, run(NULL)$mse, tolerance = 0.03)

  # Half the mean is linear, so the delta method is exact but for the gap's kink.
  gap <- run(function(y, w) weighted.mean(y, w) / 2, "poverty_gap")
  y <- people$eqIncome
  w <- people$rb050
  line <- weighted.mean(y, w) / 2
  own <- people$rb090 == "male"
  slope <- weighted.mean(((y < line) * y / line^2)[own], w[own])
  u <- w * (own * (pmax(1 - y / line, 0) - gap$estimate[1]) / sum(w[own]) +
    slope * (y / 2 - line) / sum(w))
  expect_equal(gap$mse[1], length(u) * var(u), tolerance = 1e-6)
})

test_that("synthetic and composite estimates take several lines", {
  world <- crossed_world()
  run <- function(line) {
    what <- list(
      indicators = c("mean", "poverty_rate"), poverty_line = line, newdata = world$census
    )
    quietly(sae_composite(
      do.call(sae_direct, c(list(~y, world$survey, ~area, ~w), what)),
      do.call(sae_synthetic, c(list(y ~ x, world$survey, ~area, weights = ~w), what)), "mse"
    ))
  }
  both <- run(c(1.5, 2.5))
  expect_equal(as.data.frame(subset(both, !line %in% 1.5, -line)), as.data.frame(run(2.5)),
               ignore_attr = TRUE)
})

test_that("a subset is a subset of the population too", {
  run <- function(data, ...) {
    sae_direct(~income, data, ~region, ~weight, indicators = "poor", poverty_line = 9000, ...)
  }
  old <- function(rows) rows[rows$age >= 65, ]
  ours <- run(income_survey, subset = ~ age >= 65, newdata = income_census)
  expect_equal(ours$estimate, run(old(income_survey), newdata = old(income_census))$estimate)
  expect_output(print(ours), "Subset: age >= 65")
  sizes <- function(rows) area_means(as.data.frame(table(region = rows$region)), ~Freq)
  expect_warning(
    run(income_survey, subset = ~ age >= 65, newdata = sizes(income_census)),
    class = "saekit_warning_counted"
  )
  expect_equal(
    run(income_survey, subset = ~ age >= 65, newdata = sizes(old(income_census)))$estimate,
    ours$estimate
  )
  fit <- sae_ner(income ~ age, income_survey, ~district, transform = "log")
  everyone <- quietly(predict(fit, income_census, "poor", 9000))
  target <- run(income_survey, subset = ~ age >= 65)
  expect_warning(benchmark(everyone, target, ~region), class = "saekit_warning_estimand")
})

test_that("an area-level model of the number of poor adds them up, however its data were made", {
  direct <- sae_direct(
    ~income, income_survey, ~district, ~weight, indicators = "poor", poverty_line = c(9000, 12000),
    newdata = income_census
  )
  direct$mse <- replace(pmax(direct$mse, 100), is.na(direct$estimate), NA)
  own <- subset(direct, line == 12000)
  fits <- quietly(list(
    sae_fh(estimate ~ N, direct, ~mse, ~area, subset = ~ line == 12000),
    sae_fh(estimate ~ N, as.data.frame(own), ~mse, ~area)
  ))
  for (fit in fits) {
    areas <- predict(fit)
    nation <- predict(fit, area_means(as.data.frame(own), ~1), by = ~1)
    expect_equal(nation$estimate, sum(areas$estimate))
    for (table in list(areas, as.data.frame(areas))) {
      expect_equal(sum(benchmark(table, 17000)$estimate), 17000)
    }
  }
  expect_output(print(predict(fits[[1]])), "Poverty line: 12000")
})

test_that("an area-level model is benchmarked by the true sizes where its data have them", {
  direct <- sae_direct(~income, income_survey, ~district, ~weight, newdata = income_census)
  table <- quietly(predict(sae_fh(estimate ~ 1, smooth_variance(direct), ~mse, ~area)))
  expect_equal(weighted.mean(benchmark(table, 17000)$estimate, direct$N), 17000)
})

test_that("a survey mean of another variable, and a group spelt in two ways, warn", {
  skip_if_not_installed("survey")
  design <- survey::svydesign(~1, weights = ~weight, data = income_survey)
  fit <- quietly(sae_ner(income ~ age, income_survey, ~district))
  table <- predict(fit, income_census)
  expect_warning(benchmark(table, survey::svymean(~age, design)), class = "saekit_warning_estimand")
  limits <- survey::svyby(~income, ~region, design, survey::svymean, vartype = "ci")
  expect_refused(benchmark(table, limits, ~region), "standard errors")
  spelt <- transform(income_census, region = replace(as.character(region), 1, "SOUTHWEST"))
  expect_warning(predict(fit, spelt, by = ~region), class = "saekit_warning_codes")
})
