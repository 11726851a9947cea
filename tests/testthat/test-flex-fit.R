# What sae_flex() learns.

test_that("on log-normal data it chooses the log-normal model", {
  world <- amounts_world(log_normal_amount)
  fit <- sae_flex(y ~ x, world$survey, ~area)
  expect_equal(unlist(learned(fit)[c("ranks", "spreads", "components", "trimmed")]), c(0, 0, 1, 0),
               ignore_attr = TRUE)
  expect_output(print(summary(fit)), "Scale: the logarithm, which fits")
})

test_that("with every part off it is the nested-error model", {
  world <- amounts_world(log_normal_amount, n = 10)
  for (scale in c("log", "none")) {
    fit <- sae_flex(
      y ~ x, world$survey, ~area, transform = scale, components = 1, spread = FALSE,
      area_spread = FALSE, area_slope = FALSE, area_size = FALSE, robust = FALSE
    )
    plain <- sae_ner(y ~ x, world$survey, ~area, transform = scale)
    expect_equal(coef(fit), coef(plain), tolerance = 1e-3)
    expect_equal(varcomp(fit)[c("area", "residual")], varcomp(plain), tolerance = 5e-3)
    figures <- function(fit) {
      quietly(predict(fit, world$census, c("mean", "poverty_rate", "poverty_gap"), 5000))$estimate
    }
    expect_lt(max(abs(figures(fit) / figures(plain) - 1)), 0.01)
  }
})

test_that("skewed errors are learned, where the logarithm is biased", {
  world <- amounts_world(skewed_amount, n = 150)
  plain <- sae_ner(y ~ x, world$survey, ~area, transform = "log")
  expect_gt(max(abs(whole_ratios(plain, world$census) - 1)), 0.08)
  for (scale in c("auto", "log")) {
    fit <- sae_flex(y ~ x, world$survey, ~area, transform = scale)
    expect_gt(learned(fit)$components, 1)
    expect_lt(max(abs(whole_ratios(fit, world$census) - 1)), 0.04)
  }
})

test_that("a scale that is not the logarithm is learned", {
  world <- amounts_world(function(rows) 1000 * (3 + rows$eta + rnorm(nrow(rows), 0, 0.5))^2)
  fit <- sae_flex(y ~ x, world$survey, ~area)
  expect_equal(learned(fit)$ranks, 1)
  expect_lt(max(abs(whole_ratios(fit, world$census) - 1)), 0.04)
  expect_equal(sd(residuals(fit, type = "quantile")), 1, tolerance = 0.04)
})

test_that("a spread that follows a covariate is learned", {
  world <- amounts_world(function(rows) {
    exp(9 + rnorm(nrow(rows), rows$eta, 0.4 * exp(0.3 * rows$x)))
  })
  fit <- sae_flex(y ~ x, world$survey, ~area, transform = "log")
  rows <- world$census[abs(world$census$x) > 1, ]
  rows$high <- rows$x > 0
  rates <- predict(fit, rows, "poverty_rate", 8000, by = ~high)$estimate
  true <- tapply(pnorm(log(8000), 9 + rows$eta, 0.4 * exp(0.3 * rows$x)), rows$high, mean)
  expect_lt(max(abs(rates - true)), 0.015)
  equal <- quietly(predict(update(fit, spread = FALSE), rows, "poverty_rate", 8000, by = ~high))
  expect_gt(max(abs(equal$estimate - true)), 0.06)
})

test_that("areas' own spreads and slopes are learned, and make their Gini", {
  worlds <- list(
    area_spread = function(rows) exp(9 + rnorm(nrow(rows), rows$eta, 0.5 * exp(0.3 * rows$own))),
    area_slope = function(rows) {
      exp(9 + rnorm(nrow(rows), rows$eta + 0.12 * rows$own * rows$x, 0.25))
    }
  )
  for (part in names(worlds)) {
    world <- amounts_world(worlds[[part]])
    fit <- sae_flex(y ~ x, world$survey, ~area, transform = "log")
    expect_equal(sqrt(varcomp(fit)[[part]]) / (0.3 * sd(world$census$own)), 1, tolerance = 0.25)
    true <- tapply(world$census$y, world$census$area, function(y) four_values(y)[4])
    table <- mse(fit, world$census, "gini", B = 30, L = 10, seed = 1)
    expect_gt(cor(table$estimate, true), 0.8)
    expect_gte(mean(table$lower <= true & true <= table$upper), 0.875)
  }
})

test_that("zeros have the chance that a probit gives them", {
  world <- amounts_world(function(rows) {
    log_normal_amount(rows) * (rnorm(nrow(rows)) < 0.5 + rows$x)
  })
  fit <- sae_flex(y ~ x, world$survey, ~area)
  expect_output(print(fit), sprintf("Zeros: %.1f %%", 100 * mean(world$survey$y == 0)))
  rows <- transform(world$census, high = x > 0)
  probit <- glm(y == 0 ~ x, binomial("probit"), world$survey)
  expect_equal(
    predict(fit, rows, "poverty_rate", 1e-6, by = ~high)$estimate,
    as.vector(tapply(predict(probit, rows, "response"), rows$high, mean)), tolerance = 0.01
  )
  expect_lt(max(abs(whole_ratios(fit, rows) - 1)), 0.04)
})

test_that("negative values keep their share, whether few or many", {
  for (amount in list(
    function(rows) log_normal_amount(rows) * ifelse(runif(nrow(rows)) < 0.05, -1, 1),
    function(rows) log_normal_amount(rows) - 6000
  )) {
    world <- amounts_world(amount)
    fit <- sae_flex(y ~ x, world$survey, ~area)
    whole <- predict(fit, world$survey, c("mean", "poverty_rate"), 1e-6, by = ~1)$estimate
    expect_equal(whole[1], mean(world$survey$y), tolerance = 0.02)
    expect_equal(whole[2], mean(world$survey$y < 0), tolerance = 0.03)
  }
})

test_that("an enormous value is named, and leaves the other areas alone", {
  world <- amounts_world(log_normal_amount)
  clean <- predict(sae_flex(y ~ x, world$survey, ~area), world$census)$estimate
  world$survey$y[3] <- 1e12
  expect_message(fit <- sae_flex(y ~ x, world$survey, ~area), "row 3", class = "saekit_message")
  expect_lt(max(abs(quietly(predict(fit, world$census))$estimate / clean - 1)[-1]), 0.02)
  linked <- quietly(predict(fit, census(world$census, sample = "included", id = ~id)))
  expect_equal(linked$estimate[1], 1e12 / 250, tolerance = 1e-4)
})

test_that("weights undo a sample that was selected on the response", {
  world <- amounts_world(log_normal_amount, size = 500)
  rows <- transform(world$census, chance = ifelse(y < 7000, 0.3, 0.08))
  survey <- withr::with_seed(2, rows[runif(nrow(rows)) < rows$chance, ])
  fit <- sae_flex(y ~ x, survey, ~area, weights = ~ I(1 / chance))
  expect_lt(max(abs(whole_ratios(fit, rows) - 1)), 0.04)
  expect_gt(whole_ratios(sae_flex(y ~ x, survey, ~area), rows)[2], 1.3)
  expect_equal(coef(update(fit, weights = ~ I(1000 / chance))), coef(fit))
})

test_that("clusters have the variance of the two-fold model, and need no codes in the census", {
  world <- amounts_world(function(rows) {
    log_normal_amount(rows) * exp(rnorm(1000, 0, 0.4))[(rows$id + 9) %/% 10]
  })
  survey <- transform(world$survey, block = (id + 9) %/% 10)
  fit <- sae_flex(y ~ x, survey, ~area, cluster = ~block, transform = "log")
  nested <- sae_ner(y ~ x, survey, ~area, transform = "log", subarea = ~block)
  expect_equal(varcomp(fit)[["cluster"]], varcomp(nested)[["subarea"]], tolerance = 0.05)
  expect_equal(varcomp(fit)[["residual"]], varcomp(nested)[["residual"]], tolerance = 0.02)
  expect_equal(
    predict(fit, survey[c("area", "x")], by = ~1)$estimate, mean(survey$y), tolerance = 0.03
  )
  expect_error(predict(fit, survey, by = ~block), "integrated over", class = "saekit_error_input")
})

test_that("a small survey falls back, and says so", {
  survey <- amounts_world(skewed_amount, areas = 5, n = 8)$survey
  expect_message(fit <- sae_flex(y ~ x, survey, ~area), "too small", class = "saekit_message")
  expect_output(print(fit), "too small to learn the scale")
  expect_equal(coef(fit), coef(sae_ner(y ~ x, survey, ~area, transform = "log")), tolerance = 0.01)
})

test_that("bad input is refused", {
  survey <- amounts_world(log_normal_amount, areas = 10, n = 10)$survey
  refuses <- function(pattern, formula = y ~ x, ...) {
    expect_error(sae_flex(formula, survey, ~area, ...), pattern, class = "saekit_error_input")
  }
  refuses("transform", transform = "box_cox")
  expect_error(sae_flex(y ~ x, survey, ~area, components = 4), class = "saekit_error_limit")
  refuses("area_slope", area_slope = -1)
  refuses("spread", spread = "yes")
  refuses("intercept", y ~ 0 + x)
  refuses("no amount", I(1 + (y > 8000)) ~ x)
  refuses("too few values", I(y * (id < 5)) ~ x)
  refuses("zero or negative", I(y - 8000) ~ x, transform = "log", zeros = FALSE)
  refuses("x", weights = ~x)
  fit <- quietly(sae_flex(y ~ x, survey, ~area))
  expect_error(predict(fit, area_means(data.frame(area = 1, x = 0))), class = "saekit_error")
  expect_error(mse(fit, survey, method = "analytic"), class = "saekit_error")
})

test_that("a zero that its covariates rule out does not upset the areas' chances", {
  need_peer("survey")
  data("api", package = "survey", envir = environment())
  schools <- na.omit(apipop[c("ell", "meals", "cnum")])
  survey <- withr::with_seed(1, schools[sample(nrow(schools), 2000), ])
  fit <- quietly(sae_flex(ell ~ meals, survey, ~cnum))
  need_peer("lme4")
  peer <- lme4::glmer(ell == 0 ~ I(meals / 50) + (1 | cnum), survey, binomial("probit"))
  table <- quietly(predict(fit, schools, c("mean", "poverty_rate"), 0.5))
  error <- function(estimates, units) {
    sqrt(mean((estimates - tapply(units, schools$cnum, mean))^2))
  }
  chances <- predict(peer, schools, type = "response", allow.new.levels = TRUE)
  expect_lt(
    error(table$estimate[table$indicator == "poverty_rate"], schools$ell == 0),
    1.1 * error(tapply(chances, schools$cnum, mean), schools$ell == 0)
  )
  expect_lt(
    error(table$estimate[table$indicator == "mean"], schools$ell),
    error(quietly(predict(sae_ner(ell ~ meals, survey, ~cnum), schools))$estimate, schools$ell)
  )
})

test_that("a class far above the others does not make the tail run away", {
  world <- amounts_world(function(rows) {
    log_normal_amount(rows) * ifelse(runif(nrow(rows)) < 0.03, 300, 1)
  }, n = 25)
  fit <- quietly(sae_flex(y ~ x, world$survey, ~area))
  expect_equal(mean(fitted(fit)), mean(world$survey$y), tolerance = 0.25)
})

test_that("an enormous loss is named", {
  survey <- amounts_world(log_normal_amount, n = 10)$survey
  survey$y[7] <- -1e8
  expect_message(sae_flex(y ~ x, survey, ~area), "below.*row 7", class = "saekit_message")
})

test_that("terms are tested within the form that was chosen", {
  survey <- amounts_world(function(rows) {
    log_normal_amount(rows) * exp(abs(rows$x) * (rows$x > 1) * 2)
  }, n = 20)$survey
  survey$high <- survey$x * (survey$x > 1)
  fit <- quietly(sae_flex(y ~ x + high, survey, ~area))
  plain <- sae_ner(y ~ x + high, survey, ~area, "ML", "log")
  expect_equal(drop1(fit, test = "Chisq")[-2], drop1(plain, test = "Chisq")[-2], tolerance = 0.03,
               ignore_attr = TRUE)
  expect_refused(anova(quietly(update(fit, . ~ 1)), fit), "different forms")
})
