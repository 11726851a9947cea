survey <- checked_world(1, areas = 20)$survey

test_that("AIC, drop1 and step refit by ML, as lme4 does", {
  need_peer("lme4")
  fit <- sae_ner(y ~ x + v, survey, ~area)
  peer <- lme4::lmer(y ~ x + v + (1 | area), survey, REML = FALSE)
  expect_close(drop1(fit, test = "Chisq")[-1, ], drop1(peer, test = "Chisq")[-1, ], 1e-5)
  small <- update(fit, . ~ . - v)
  expect_close(add1(small, ~ . + v)$AIC, drop1(peer)$AIC[c(3, 1)])
  expect_message(table <- BIC(fit, small), "maximum likelihood")
  expect_close(table$BIC, c(BIC(peer), BIC(update(peer, . ~ . - v))))
  expect_close(AIC(fit), AIC(update(peer, REML = TRUE)))
  logistic <- lme4::glmer(yes ~ x + v + (1 | area), survey, binomial, nAGQ = 15)
  expect_close(drop1(sae_glmm(yes ~ x + v, survey, ~area, binomial))$AIC, drop1(logistic)$AIC, 1e-5)
})

test_that("step finds the true covariate in every model, wherever it was fitted", {
  survey <- checked_world(5)$survey
  for (make in checked_fits[-1]) {
    fit <- quietly(update(make(survey), . ~ 1))
    best <- quietly(step(fit, ~ x + v, k = 10, trace = 0))
    expect_equal(attr(terms(best), "term.labels"), "x")
    expect_equal(best$method, fit$method)
  }
  survey$v[3] <- NA
  expect_equal(
    drop1(quietly(sae_ner(y ~ x + v, survey, ~area))),
    drop1(sae_ner(y ~ x + v, survey[-3, ], ~area))
  )
  expect_refused(add1(sae_ner(y ~ x, survey, ~area), "v"), "missing values")
})

test_that("the conditional AIC counts the divergence of the fitted values", {
  divergence <- function(fit, response) {
    sum(vapply(seq_len(nobs(fit)), function(row) {
      moved <- function(step) {
        fit$data[[response]][row] <- fit$data[[response]][row] + step
        fitted(refit(fit, data = fit$data))[[row]]
      }
      (moved(0.01) - moved(-0.01)) / 0.02
    }, 0))
  }
  df <- function(fit) attr(conditional_aic(fit), "df")
  areas <- sae_fh(y ~ x, small_areas(), ~d)
  expect_close(df(areas), divergence(areas, "y"), 1e-4)
  expect_close(df(iowa_fit()), divergence(iowa_fit(), "corn") + 1, 1e-4)
  slopes <- sae_lmm(y ~ x, slope_world()$survey, ~area, ~x, residual = "ar1", time = ~time)
  expect_close(df(slopes), divergence(slopes, "y") + 1, 1e-3)

  need_peer("cAIC4")
  sleep <- lme4::sleepstudy
  theirs <- cAIC4::cAIC(lme4::lmer(Reaction ~ Days + (Days | Subject), sleep))
  ours <- conditional_aic(sae_lmm(Reaction ~ Days, sleep, ~Subject, ~Days))
  expect_close(attr(ours, "log_likelihood"), theirs$loglikelihood, 1e-6)
  expect_close(ours, theirs$caic, 1e-4)

  counts <- lme4::glmer(count ~ x + (1 | area), survey, poisson)
  ours <- conditional_aic(sae_glmm(count ~ x, survey, ~area, poisson, "Laplace"))
  expect_close(attr(ours, "log_likelihood"), sum(dpois(survey$count, fitted(counts), TRUE)), 1e-5)
  logged <- sae_ner(amount ~ x, survey, ~area, transform = "log")
  expect_close(
    attr(conditional_aic(logged), "log_likelihood"),
    sum(dlnorm(survey$amount, fitted(logged), sigma(logged), TRUE))
  )
})

test_that("the test of the area effects is the exact F test, and finds them in every model", {
  flat <- checked_world(3, areas = 20, effects = function(m) rnorm(m, 0, 0.3))$survey
  level <- sae_ner(y ~ 1, transform(flat, y = y - 0.5 * x), ~area)
  expect_lt(abs(test_area_effect(level, 9999, seed = 1)$p.value -
    anova(lm(y - 0.5 * x ~ factor(area), flat))$`Pr(>F)`[1]), 0.015)
  strong <- checked_world(1, effects = function(m) rnorm(m, 0, 2))$survey
  for (make in checked_fits) {
    expect_equal(quietly(test_area_effect(make(strong), 19, seed = 1))$p.value, 0.05)
  }
})

test_that("cross-validation equals refitting without the area", {
  fits <- quietly(c(
    lapply(checked_fits[-1], function(make) make(survey)),
    list(
      sae_ner(amount ~ x, survey, ~area, transform = "box_cox"),
      sae_growth(
        y ~ x, survey, ~area, ~unit, ~time, ~ unit %% 2, curves = "random", deviations = "separate"
      )
    )
  ))
  for (fit in fits) {
    table <- cross_validate(fit)
    without <- quietly(update(fit, data = survey[survey$area != 13, ]))
    own <- quietly(predict(without, survey[survey$area == 13, ], type = "synthetic"))
    expected <- if (is.null(own$time)) own$estimate else weighted.mean(own$estimate, own$N)
    expect_close(table$predicted[table$area == 13], expected, 1e-4)
  }
  expect_close(table$observed, tapply(survey$y, survey$area, mean))
  expect_close(attr(table, "rmse"), sqrt(mean(table$error^2)))
  areas <- transform(small_areas(), y = exp(y / 3))
  gap <- quietly(
    sae_fh(y ~ x, transform(areas, y = replace(y, 4, NA)), ~ d / 20, transform = "log")
  )
  expect_close(
    cross_validate(sae_fh(y ~ x, areas, ~ d / 20, transform = "log"))$predicted[4],
    predict(gap)$estimate[4], 1e-6
  )
})

test_that("AIC compares any two densities, and anova only one family", {
  survey <- small_world()$survey
  gamma <- sae_glmm(y ~ x, survey, ~area, Gamma("log"))
  logged <- sae_ner(y ~ x, survey, ~area, "ML", "log")
  expect_equal(AIC(gamma, logged)$AIC, c(AIC(gamma), AIC(logged)))
  expect_refused(anova(gamma, logged), "same kind")
  counted <- sae_glmm(ceiling(y) ~ x, survey, ~area, poisson)
  expect_refused(AIC(counted, update(logged, ceiling(y) ~ .)), "same kind")
})
