# Figures from the survey count whom the census counts.

world <- weighted_world()
survey <- world$survey
fit <- fit_world(world, transform = "log", weights = ~w)
people <- census(world$census, weights = ~members)
overall <- function(table) weighted.mean(table$estimate, table$N_weighted)

test_that("Austria's poverty rate and line are those over people", {
  persons <- peer_data("eusilc", "laeken")
  homes <- persons[!duplicated(persons$db030), ]
  homes$size <- round(homes$db090)
  fit <- sae_ner(eqIncome ~ hsize, homes, ~db040, transform = "log_shift", weights = ~db090)
  table <- despite_misfit(predict(fit, census(homes, ~size, ~hsize), "poverty_rate"))
  peer <- laeken::arpr("eqIncome", "rb050", data = persons)
  expect_close(attr(table, "details")$poverty_line, peer$threshold, 1e-10)
  expect_close(overall(benchmark(table, "direct")), peer$value / 100, 1e-10)
  direct <- sae_direct(
    ~eqIncome, homes, ~db040, ~db090, newdata = census(homes, ~size, ~hsize),
    indicators = "poverty_rate"
  )
  regions <- laeken::arpr("eqIncome", "rb050", breakdown = "db040", data = persons)
  expect_close(direct$estimate, regions$valueByStratum$value / 100, 1e-10)
  expect_close(limit_translation(table, 0)$estimate, direct$estimate, 1e-10)
})

test_that("the README's example, benchmarked, gives the survey's rate over people", {
  people <- census(income_census, weights = ~members)
  for (weights in list(~weight, NULL)) {
    fit <- sae_ner(
      income ~ age + education + employed, income_survey, ~district, transform = "log",
      weights = weights
    )
    table <- quietly(mse(benchmark(
      bootstrap(fit, people, "poverty_rate", poverty_line = 9000, B = 5, seed = 1), "direct"
    )))
    counted <- with(income_survey, members * if (is.null(weights)) 1 else weight)
    expect_close(overall(table), weighted.mean(income_survey$income < 9000, counted), 1e-10)
  }
})

test_that("each replicate takes its line and its target over people", {
  boot <- bootstrap(fit, people, "poverty_rate", B = 6, seed = 1)
  samples <- simulate(fit, 6, seed = 1)
  weight <- survey$w * survey$members
  median_of <- function(y) sort(y)[cumsum(weight[order(y)]) >= sum(weight) / 2][1]
  lines <- 0.6 * vapply(samples, median_of, 0)
  expect_close(boot$poverty_lines, lines)
  mass <- boot$estimates$N_weighted
  rates <- mapply(function(y, line) weighted.mean(y < line, weight), samples, lines)
  expect_close(mass %*% benchmark(boot, "direct")$predictions / sum(mass), rates, floor = 1e-3)
  plain <- bootstrap(fit_world(world, transform = "log"), people, B = 3, seed = 1)
  for (weights in list(~w, ~ w * members)) {
    moved <- benchmark(plain, "direct", weights = weights)
    expect_close(overall(moved$estimates), weighted.mean(survey$y, weight))
  }
})

test_that("a survey without the column is refused by its name, where its figures are needed", {
  world$survey$members <- NULL
  lacking <- fit_world(world, transform = "log", weights = ~w)
  table <- mse(lacking, people, B = 4, seed = 1)
  expect_equal(table$estimate, predict(fit, people)$estimate)
  expect_refused(benchmark(table, "direct"), "needs `members`")
  expect_refused(limit_translation(table), "needs `members`")
  expect_refused(benchmark(bootstrap(lacking, people, B = 2), "direct"), "needs `members`")
  expect_refused(predict(lacking, people, "poverty_rate"), "`members`.*poverty_line")
  expect_refused(sae_direct(~y, world$survey, ~area, ~w, newdata = people), "needs `members`")
  expect_message(figures <- summary(table), "needs `members`")
  expect_true(is.na(figures$gain))
  expect_message(checks <- diagnose(lacking, people), "needs `members`")
  expect_null(checks$direct)
  expect_close(overall(quietly(benchmark(table, 20))), 20)
})

test_that("weights that count people already are not multiplied again", {
  expected <- weighted.mean(survey$y, survey$w * survey$members)
  product <- predict(fit_world(world, weights = ~ members * w), people)
  expect_close(overall(expect_silent(benchmark(product, "direct"))), expected)

  large <- small_world(areas = 40, n = rep(12, 38))
  large$survey$own <- withr::with_seed(1, runif(456, 2, 4)) * large$survey$members
  table <- predict(fit_world(large, weights = ~own), census(large$census, weights = ~members))
  expect_warning(moved <- benchmark(table, "direct"), class = "saekit_warning_counted")
  expect_close(overall(moved), with(large$survey, weighted.mean(y, own)))
})

test_that("design-based estimates over people have the variances of their design", {
  need_peer("survey")
  design <- survey::svydesign(~1, weights = ~w, data = survey)
  persons <- survey::svydesign(~1, weights = ~ I(w * members), data = survey)
  as_replicates <- function(design) survey::as.svrepdesign(design, "JK1")
  pairs <- list(list(design, persons), lapply(list(design, persons), as_replicates))
  for (pair in pairs) {
    ours <- sae_direct(~y, pair[[1]], ~area, newdata = people)[1:10, ]
    theirs <- suppressWarnings(survey::svyby(~y, ~area, pair[[2]], survey::svymean))
    expect_close(ours[c("estimate", "mse")], cbind(coef(theirs), survey::SE(theirs)^2))
  }
  synthetic <- sae_synthetic(y ~ x, survey, ~area, people, ~w)
  predicted <- predict(lm(y ~ x, survey, weights = w * members), world$census)
  sums <- with(world$census, rowsum(cbind(predicted * members, members), area))
  expect_close(synthetic$estimate, sums[, 1] / sums[, 2])
  direct <- sae_direct(~y, survey, ~area, ~w, newdata = people)
  expect_close(
    sae_composite(direct, synthetic, delta = 2)$weight, direct$N_hat / (2 * sums[, 2]), floor = 1
  )
})

test_that("a census of one subgroup is not set against the whole survey without a word", {
  women <- predict(fit, world$census[world$census$sex == "f", ])
  expect_warning(benchmark(women, "direct"), "no unit with `sex = m`")
  north <- quietly(predict(fit, world$census[world$census$region == "north", ]))
  expect_silent(benchmark(north, "direct"))
})

test_that("a true model raises no alarm for counting people", {
  withr::local_seed(1)
  homes <- data.frame(area = rep(1:20, each = 200), members = sample(1:6, 4000, TRUE))
  homes$y <- 100 - 10 * homes$members + rnorm(20, 0, 3)[homes$area] + rnorm(4000, 0, 5)
  checks <- diagnose(
    sae_ner(y ~ members, homes[sample(4000, 2000), ], ~area), census(homes, weights = ~members)
  )
  expect_true(checks$verdict$ok[checks$verdict$check == "direct"])
})

test_that("counts are set against the survey's rate, at the population's exposure", {
  withr::local_seed(1)
  areas <- data.frame(area = 1:30, x = rnorm(30), years = runif(30, 20, 40))
  areas$y <- rpois(30, areas$years * exp(-1 + 0.3 * areas$x + rnorm(30, 0, 0.3)))
  fit <- sae_glmm(y ~ x + offset(log(years)), areas, ~area, poisson())
  own <- predict(fit)
  expect_close(limit_translation(own, 0)$estimate, areas$y)
  spread <- 0.2 * sqrt(areas$years * sum(areas$y) / sum(areas$years))
  expect_close(
    limit_translation(own, 0.2)$estimate,
    pmin(pmax(own$estimate, areas$y - spread), areas$y + spread)
  )
  expect_close(sum(quietly(benchmark(own, "direct", total = TRUE))$estimate), sum(areas$y))
  larger <- transform(areas, years = 50 * area)
  table <- predict(fit, larger, "total")
  expect_close(limit_translation(table, 0)$estimate, areas$y / areas$years * larger$years)
  expect_close(
    sum(quietly(benchmark(table, "direct"))$estimate),
    sum(areas$y) / sum(areas$years) * sum(larger$years)
  )
})

test_that("a unit-level limit is the pooled standard error of the direct mean", {
  table <- predict(fit_world(world), world$census)
  direct <- tapply(survey$y, survey$area, mean)
  error <- sigma(lm(y ~ factor(area), survey)) / sqrt(tabulate(survey$area))
  # The pooled variance weighs each area by its degrees of freedom, as lm() does.
  expected <- pmin(pmax(table$estimate[1:10], direct - 0.3 * error), direct + 0.3 * error)
  expect_gt(sum(expected != table$estimate[1:10]), 3)
  expect_close(limit_translation(table, 0.3)$estimate, c(expected, table$estimate[11:12]))

  table <- predict(fit, people)
  weight <- survey$w * survey$members
  share <- weight / ave(weight, survey$area, FUN = sum)
  sums <- function(values) as.vector(rowsum(values, survey$area))
  direct <- sums(share * survey$y)
  n <- tabulate(survey$area)
  variance <- sum(
    n * sums(share * (survey$y - direct[survey$area])^2)
  ) / sum(n * (1 - sums(share^2)))
  error <- sqrt(variance * sums(share^2))
  expected <- pmin(pmax(table$estimate[1:10], direct - 0.3 * error), direct + 0.3 * error)
  expect_close(limit_translation(table, 0.3)$estimate[1:10], expected)
})

test_that("what cannot be limited is refused or named", {
  indicators <- list("mean", "gini", rich = additive(function(y) y > 20))
  boot <- bootstrap(fit, people, indicators, B = 2, L = 2, seed = 1)
  expect_message(limit_translation(boot), "\"gini\" and \"rich\"")
  alone <- predict(fit, census(world$census[world$census$area == 1, ]), by = ~id)
  expect_refused(limit_translation(alone[!alone$area %in% survey$id, ]), "No row")
})
