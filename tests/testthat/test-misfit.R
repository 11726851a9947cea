# The warning of a model that does not reproduce its survey.

test_that("every verb warns, with both figures and what to do", {
  world <- amounts_world(function(rows) log_normal_amount(rows) * (runif(nrow(rows)) > 0.07))
  fit <- sae_ner(y ~ x, world$survey, ~area, transform = "log", shift = 1)
  shown <- format(signif(mean(world$survey$y < 5000), 3))
  for (verb in list(predict, function(...) mse(..., B = 3), function(...) bootstrap(..., B = 3))) {
    warning <- expect_warning(
      verb(fit, world$census, "poverty_rate", 5000), class = "saekit_warning_misfit"
    )
    expect_match(gsub("\\s+", " ", conditionMessage(warning)), paste0("show ", shown, ".*sae_flex"))
  }
  for (indicator in list("mean", "total", "median", "gini", list(own = function(y, w) median(y)))) {
    expect_warning(predict(fit, world$census, indicator, L = 2), class = "saekit_warning_misfit")
  }
  expect_no_warning(
    predict(sae_flex(y ~ x, world$survey, ~area), world$census, four_indicators, L = 2)
  )
})

test_that("a generalised model warns too", {
  world <- amounts_world(function(rows) rnbinom(nrow(rows), 0.5, mu = exp(1 + rows$eta)))
  fit <- quietly(sae_glmm(y ~ x, world$survey, ~area, poisson))
  expect_warning(predict(fit, world$census, "poverty_rate", 0.5), class = "saekit_warning_misfit")
})

test_that("true models do not warn", {
  for (seed in 1:25) {
    world <- amounts_world(
      log_normal_amount, areas = 25, size = 20, n = 2 + seed %% 15, seed = seed
    )
    fit <- quietly(sae_ner(y ~ x, world$survey, ~area, transform = "log"))
    expect_no_warning(
      predict(fit, world$census, four_indicators, L = 2), class = "saekit_warning_misfit"
    )
  }
})

test_that("Austria's incomes with a shift warn, and no message advises one", {
  need_peer("laeken")
  data("eusilc", package = "laeken", envir = environment())
  homes <- subset(eusilc[!duplicated(eusilc$db030), ], age >= 16)
  formula <- eqIncome ~ I(pl030 %in% 1:2) + log1p(py010n) + log1p(py100n) + hsize
  error <- expect_error(sae_ner(formula, homes, ~db040, transform = "log"), "sae_flex")
  expect_no_match(conditionMessage(error), "shift = 1")
  rate <- function(fit) predict(fit, homes, "poverty_rate", 10859, by = ~1)$estimate
  expect_warning(
    rate(sae_ner(formula, homes, ~db040, transform = "log", shift = 1)),
    class = "saekit_warning_misfit"
  )
  expect_equal(
    rate(sae_flex(formula, homes, ~db040)), mean(homes$eqIncome < 10859), tolerance = 0.01
  )
})

test_that("diagnose() sets each indicator against the survey's", {
  world <- amounts_world(skewed_amount)
  fit <- sae_ner(y ~ x, world$survey, ~area, transform = "log")
  checks <- diagnose(fit, indicators = four_indicators, poverty_line = 5000)
  expect_equal(checks$indicators$survey, four_values(world$survey$y), tolerance = 1e-3)
  expect_false(checks$verdict$ok[checks$verdict$check == "indicators"])
})

test_that("real wages warn on the log and Box-Cox scales, and the flexible model gets them right", {
  need_peer("wooldridge")
  workers <- transform(wooldridge::census2000, y = exp(lweekinc))
  survey <- withr::with_seed(1, workers[sample(nrow(workers), 8000), ])
  for (scale in c("log", "box_cox")) {
    fit <- sae_ner(y ~ educ + exper + expersq, survey, ~state, transform = scale)
    expect_warning(predict(fit, workers, "poverty_rate", 470), class = "saekit_warning_misfit")
    expect_gt(whole_ratios(fit, workers, 470)[2], 1.12)
  }
  # One sample's own Gini has a standard error of 3.5 %.
  ratios <- vapply(1:4, function(seed) {
    survey <- withr::with_seed(seed, workers[sample(nrow(workers), 8000), ])
    whole_ratios(quietly(sae_flex(y ~ educ + exper + expersq, survey, ~state)), workers, 470)
  }, numeric(4))
  expect_lt(max(abs(rowMeans(ratios) - 1)), 0.05)
})

test_that("a handful of poor do not raise the alarm under a true model", {
  alarms <- vapply(1:40, function(seed) {
    fit <- checked_fits$ner(checked_world(seed)$survey)
    target <- new_target(fit, c("poverty_gap", "poverty_severity"), 6)
    any(survey_misfit(fit, target, 1)$apart)
  }, NA)
  expect_equal(sum(alarms), 0)
})
