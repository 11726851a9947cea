# Poverty lines as several numbers, a column or a function, and the indicators that came with them.

line_world <- function() {
  lapply(crossed_world(), function(rows) {
    cbind(rows, regional = c(1.2, 2, 3.1)[rows$area %% 3 + 1], own = 1 + sin(rows$unit)^2)
  })
}

line_fits <- function(survey) {
  quietly(list(
    plain = sae_ner(y ~ x, survey, ~area), log = sae_ner(y ~ x, survey, ~area, transform = "log"),
    box_cox = variants$box_cox$fit(survey), unequal = variants$unequal$fit(survey),
    flex = variants$flex_parts$fit(survey), gamma = variants$gamma$fit(survey),
    poisson = variants$poisson$fit(survey)
  ))
}

measures <- c("poverty_rate", "poverty_gap", "poverty_severity")

test_that("each of several lines has the figures of a call of its own", {
  world <- line_world()
  for (fit in line_fits(world$survey)[c("box_cox", "flex", "poisson")]) {
    run <- function(line) {
      quietly(
        mse(fit, world$census, c("poor", "gini", "mean", "poverty_gap"), line, B = 20, seed = 1)
      )
    }
    table <- run(c(2.5, 1.5))
    expect_equal(table$line[1:6], c(2.5, 1.5, NA, NA, 2.5, 1.5))
    for (line in c(1.5, 2.5)) {
      own <- as.data.frame(table)[table$line %in% c(line, NA), names(table) != "line"]
      expect_equal(own, as.data.frame(run(line)), tolerance = 1e-9, ignore_attr = TRUE)
    }
  }
})

test_that("a column of lines gives the sum over calls with each of its values", {
  world <- line_world()
  rows <- world$census[world$census$area %in% c(2, 3, 15), ]
  fits <- line_fits(world$survey)
  for (name in names(fits)) {
    for (type in c("ebp", "plugin")) {
      run <- function(...) quietly(predict(fits[[name]], rows, ..., type = type))
      table <- run(measures, ~own)
      by_unit <- vapply(unique(rows$unit), function(unit) {
        own <- run(measures, 1 + sin(unit)^2, by = ~unit)
        own$estimate[own$area == unit]
      }, numeric(3))
      area <- rows$area[match(unique(rows$unit), rows$unit)]
      expected <- t(rowsum(t(by_unit), area) / as.vector(table(area)))
      # The flexible model's tables are good to 0.1 %.
      expect_equal(
        table$estimate, as.vector(expected), tolerance = if (name == "flex") 3e-3 else 1e-7,
        label = paste(name, type)
      )
      expect_equal(run("poverty_severity", "own")$estimate, table$estimate[c(3, 6, 9)])
    }
  }
})

test_that("regional lines have the errors of each region's own call", {
  world <- line_world()
  for (sample in c("unlinked", "included", "excluded")) {
    people <- census(world$census, weights = ~members, sample = sample)
    fit <- line_fits(world$survey)$log
    run <- function(line) quietly(mse(fit, people, c("mean", measures), line, B = 30, seed = 1))
    table <- run(~regional)
    for (k in 0:2) {
      own <- table$area %% 3 == k
      expected <- run(c(1.2, 2, 3.1)[k + 1])
      expect_equal(table[own, "estimate"], expected[own, "estimate"], tolerance = 1e-10)
      expect_equal(table[own, "mse"], expected[own, "mse"], tolerance = 1e-8)
    }
  }
})

test_that("under the logarithm, a line for each unit is an offset", {
  world <- line_world()
  formula <- y ~ x + log(own)
  fit <- quietly(sae_ner(formula, world$survey, ~area, transform = "log"))
  relative <- quietly(
    sae_ner(update(formula, I(y / own) ~ .), world$survey, ~area, transform = "log")
  )
  people <- census(world$census, sample = "included")
  run <- function(fit, line) quietly(bootstrap(fit, people, measures, line, B = 1000, seed = 1))
  ours <- run(fit, ~own)
  theirs <- run(relative, 1)
  expect_equal(ours$estimates$estimate, theirs$estimates$estimate, tolerance = 1e-6)
  expect_equal(mean(mse(ours)$mse / mse(theirs)$mse), 1, tolerance = 0.03)
  expect_equal(
    mean(rowMeans((ours$predictions - ours$truths)^2) / mse(ours)$mse), 1, tolerance = 0.04
  )
  expect_equal(mean(ours$truths), mean(theirs$truths), tolerance = 0.01)
  expect_equal(
    quietly(benchmark(ours$estimates, "direct"))$estimate,
    quietly(benchmark(theirs$estimates, "direct"))$estimate, tolerance = 1e-6
  )
})

test_that("a column of lines is read from a stream, in any order", {
  world <- line_world()
  fit <- line_fits(world$survey)$flex
  run <- function(rows) quietly(mse(fit, rows, measures, ~ own * 1.1, B = 10, seed = 1))$mse
  stream <- census(function(areas) subset(world$census, area %in% areas), areas = 1:15)
  expect_identical(run(stream), run(world$census[rev(seq_len(nrow(world$census))), ]))
})

test_that("a function is repeated in each replicate, as the default line is", {
  fit <- sae_ner(income ~ age + education, income_survey, ~district, transform = "log")
  run <- function(line) {
    quietly(bootstrap(fit, income_census, "poverty_rate", line, by = ~1, B = 300, seed = 1))
  }
  default <- run(NULL)
  ruled <- run(function(y, w) 0.6 * median(y))
  expect_equal(ruled$estimates$estimate, default$estimates$estimate)
  expect_equal(ruled$poverty_lines, default$poverty_lines)
  expect_equal(mse(ruled)$mse, mse(default)$mse, tolerance = 0.08)
  fixed <- run(attr(default$estimates, "details")$poverty_line)
  expect_lt(sd(ruled$truths - default$truths), sd(fixed$truths - default$truths) / 3)
})

test_that("the number of poor is the rate's total, and moves with it", {
  world <- line_world()
  fit <- line_fits(world$survey)$log
  people <- census(world$census, weights = ~members)
  table <- quietly(mse(fit, people, c("poverty_rate", "poor"), c(1.5, 2), B = 20, seed = 1))
  expect_counts <- function(table) {
    poor <- table$indicator == "poor"
    expect_equal(table$estimate[poor], (table$estimate * table$N_weighted)[!poor])
  }
  expect_counts(table)
  target <- data.frame(indicator = "poor", line = c(2, 1.5), target = c(600, 400))
  moved <- quietly(benchmark(table, target))
  expect_counts(moved)
  expect_equal(with(subset(moved, indicator == "poor"), c(rowsum(estimate, line))), c(400, 600))
  expect_refused(benchmark(table, c(poor = 500)), "more than one `line`")
  direct <- sae_direct(
    ~y, world$survey, ~region, ~members, indicators = "poverty_rate", poverty_line = c(2, 1.5)
  )
  expect_equal(
    quietly(benchmark(table, direct, ~region))$estimate,
    quietly(benchmark(table, "direct", ~region))$estimate
  )
  one <- quietly(predict(fit, people, "poverty_rate", 2))
  expect_equal(
    quietly(benchmark(one, direct, ~region))$estimate,
    quietly(benchmark(one, "direct", ~region))$estimate
  )
  own <- quietly(predict(fit, people, "poverty_rate", ~own))
  expect_refused(benchmark(own, subset(direct, line == 2), ~region), "different poverty lines")
})

test_that("the entropy indices of a large log-normal area are the closed forms", {
  fit <- sae_ner(income ~ 1, income_survey, ~district, transform = "log")
  large <- census(data.frame(district = "D01", size = 2e5), size = ~size)
  variance <- varcomp(fit)[["residual"]]
  expect_equal(
    quietly(predict(fit, large, c("ge0", "ge1", "ge2"), L = 20, seed = 1))$estimate,
    c(variance, variance, expm1(variance)) / 2, tolerance = 4e-3
  )
  plain <- quietly(sae_ner(income ~ 1, income_survey, ~district))
  expect_equal(
    is.na(quietly(predict(plain, large, c("ge0", "ge1", "ge2"), L = 2))$estimate),
    c(TRUE, TRUE, FALSE)
  )
})

test_that("a rate is the risk for each unit of exposure, without Poisson noise", {
  skip_if_not_installed("spData")
  counties <- transform(
    spData::nc.sids, county = rownames(spData::nc.sids), black = NWBIR74 / BIR74
  )
  fit <- sae_glmm(SID74 ~ black + offset(log(BIR74)), counties, ~county, poisson)
  table <- mse(fit, counties, c("rate", "mean"), B = 400, seed = 1)
  rate <- subset(table, indicator == "rate")
  own <- counties[match(rate$area, counties$county), ]
  posterior <- Map(function(eta, births, deaths) {
    weight <- function(u) dpois(deaths, births * exp(eta + u)) * dnorm(u, 0, sqrt(varcomp(fit)))
    moment <- function(k) integrate(function(u) exp(k * u) * weight(u), -3, 3, abs.tol = 0)$value
    exp(eta * 1:2) * c(moment(1), moment(2)) / moment(0)
  }, coef(fit)[1] + coef(fit)[2] * own$black, own$BIR74, own$SID74)
  posterior <- do.call(rbind, posterior)
  expect_equal(rate$estimate, posterior[, 1], tolerance = 1e-5)
  expect_equal(rate$N_weighted, own$BIR74)
  # Estimating the parameters adds a little to the posterior variance.
  expect_equal(mean(rate$mse / (posterior[, 2] - posterior[, 1]^2)), 1.15, tolerance = 0.12)
  expect_gt(median(subset(table, indicator == "mean")$cv), 2 * median(rate$cv))
  analytic <- mse(fit, counties, "rate", method = "analytic")
  expect_equal(mean(analytic$mse / rate$mse), 1, tolerance = 0.12)
  expect_equal(mse(fit, NULL, "rate", B = 400, seed = 1)$mse, rate$mse)

  levels <- predict(fit, counties, "rate", by = list(county = ~county, state = ~1))
  expect_equal(levels$estimate[101], weighted.mean(rate$estimate, own$BIR74))
  state <- sum(counties$SID74) / sum(counties$BIR74)
  expect_equal(quietly(benchmark(levels, "direct"))$estimate[101], state)
  counties$state <- "all"
  direct <- sae_direct(SID74 ~ offset(log(BIR74)), counties, ~state, indicators = "rate")
  expect_equal(direct$estimate, state)
  expect_equal(benchmark(levels, direct)$estimate[101], state)
})

test_that("lines that make no sense are refused", {
  world <- line_world()
  fit <- line_fits(world$survey)$log
  run <- function(line, rows = world$census) predict(fit, rows, "poverty_gap", line)
  expect_refused(run(c(1, 1)), "different numbers")
  expect_refused(run(world$census$own), "name a column")
  expect_refused(run(c(1, NA)), "finite")
  expect_refused(run(c(1, -1)), "positive")
  expect_refused(run(~ own - 1.5), "negative")
  expect_refused(run(~ 0.6 * median(y) + 0 * own), "depends on other rows")
  expect_refused(run(~own, transform(world$census, own = NULL)), "no column")
  expect_refused(run(~own, transform(world$census, own = replace(own, 4, NA))), "row 4")
  expect_refused(run(function(y, w) range(y)), "one finite number")
  expect_refused(run(function(y) 1), "failed")
  expect_refused(predict(fit, world$census, "rate"), "Poisson or binomial")
})
