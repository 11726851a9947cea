test_that("residuals, effects, shrinkage and R squared are those of lme4's fit", {
  need_peer("lme4")
  world <- checked_world(1, areas = 15)
  checks <- diagnose(sae_ner(y ~ x + v, world$survey, ~area))
  peer <- lme4::lmer(y ~ x + v + (1 | area), world$survey)
  standardised <- residuals(peer) / sigma(peer) / sqrt(1 - hatvalues(peer))
  expect_close(checks$residuals$residual, standardised[checks$residuals$row], 1e-4)
  test <- shapiro.test(standardised)
  expect_close(
    checks$normality[2, c("shapiro_w", "p_value")], c(test$statistic, test$p.value), 1e-4
  )
  expect_close(checks$normality$skewness[2], mean(scale(standardised)^3) * (225 / 224)^1.5, 1e-4)

  variances <- as.data.frame(lme4::VarCorr(peer))$vcov
  x <- model.matrix(peer)
  z <- outer(world$survey$area, 1:15, "==")
  v <- variances[1] * tcrossprod(z) + diag(variances[2], 225)
  gls <- dense_gls(world$survey$y, x, v)
  p <- gls$inverse - gls$inverse %*% x %*% gls$vcov %*% t(x) %*% gls$inverse
  spread <- variances[1] * sqrt(diag(t(z) %*% p %*% z))
  expect_close(checks$areas$effect, lme4::ranef(peer)$area[[1]] / spread, 1e-4)
  expect_close(checks$areas$shrinkage, rep(1 / (1 + variances[2] / variances[1] / 15), 15), 1e-4)
  fixed <- var(drop(x %*% lme4::fixef(peer)))
  expect_close(checks$r_squared, (fixed + c(0, variances[1])) / (fixed + sum(variances)), 1e-4)
  cook <- vapply(1:15, function(area) {
    kept <- !z[, area]
    change <- dense_gls(world$survey$y[kept], x[kept, ], v[kept, kept])$beta - gls$beta
    sum(change * solve(gls$vcov, change)) / 3
  }, 0)
  expect_close(checks$areas$cook, cook, 1e-4)
})

test_that("the working model of every fit has the fit's own coefficients' covariance", {
  survey <- checked_world(2)$survey
  fits <- c(lapply(checked_fits, function(fit) quietly(fit(survey))), quietly(list(
    sae_growth(y ~ x, survey, ~area, ~unit, ~time, residual = "ar1"),
    sae_lmm(y ~ x, survey, ~area, ~0, residual = "compound"),
    sae_ner(y ~ x, survey, ~area, variance = ~ 1 + yes)
  )))
  for (fit in fits) {
    solved <- solve_working(fit)
    linear <- model_traits(fit)$linear
    expect_close(diag(solved$covariance), diag(fit$q_covariance), if (linear) 1e-8 else 0.15)
    if (linear && !identical(fit$residual, "compound")) {
      expect_close(in_data_order(fit, solved$fitted), fitted(fit))
    }
    expect_s3_class(diagnose(fit), "sae_diagnostics")
  }
})

test_that("the comparison with direct estimates follows Brown and others", {
  world <- checked_world(3)
  fit <- checked_fits$ner(world$survey)
  direct <- sae_direct(~y, world$survey, ~area)
  model <- mse(fit, world$census)
  checks <- diagnose(fit, world$census, direct = shuffled(direct))
  variance <- direct$mse + model$mse
  expect_close(checks$direct$wald[1:2], c(sum((direct$estimate - model$estimate)^2 / variance), 40))
  line <- lm(direct$estimate ~ model$estimate, weights = 1 / variance)
  identity <- lm(direct$estimate ~ 0 + offset(model$estimate), weights = 1 / variance)
  expect_close(
    checks$direct$regression[1, -1], c(coef(line), anova(identity, line)$`Pr(>F)`[2])
  )
  gaps <- tapply(world$survey$x, world$survey$area, mean) -
    tapply(world$census$x, world$census$area, mean)
  expect_close(
    checks$covariates[1, c("survey", "population", "p_value")],
    c(mean(world$survey$x), mean(world$census$x), t.test(gaps)$p.value)
  )
})

test_that("the checks are quiet on clean data", {
  for (model in names(checked_fits)) {
    alarms <- lapply(1:4, function(seed) fired(checked_world(seed), model))
    expect_lte(length(unlist(alarms)), 1, label = model)
  }
  fit <- checked_fits$ner(checked_world(1)$survey)
  expect_output(print(diagnose(fit)), "ok    The residuals look normal")
})

test_that("each check fires on data that break its assumption", {
  world <- checked_world(1)
  fires_on <- function(check, ..., model = "ner") {
    world$survey <- transform(world$survey, ...)
    expect_true(check %in% fired(world, model), label = paste(check, model))
  }
  withr::local_seed(1)
  fires_on("residuals", y = eta + rexp(600))
  fires_on("residuals", amount = exp(eta + rt(600, 4) / 2), model = "gamma")
  fires_on("spread", y = eta + rnorm(600) * exp(x / 3))
  fires_on("curve", y = y + 0.3 * x^2)
  fires_on("curve", yes = rbinom(600, 1, plogis(x + x^2 / 2)), model = "logistic")
  fires_on("dispersion", count = rnbinom(600, 1, mu = 3 * exp(eta)), model = "poisson")
  for (model in c("fh", "ner", "lmm", "growth")) {
    fires_on("outliers", y = y + 4 * (area == 7), model = model)
  }
  fires_on("outliers", count = rpois(600, exp(eta + 5 * (area == 7))), model = "poisson")
  fires_on("influence", v = v * (1 + 5 * (area == 7)), y = y + 3 * v * (area == 7))
  fires_on("covariates", v = v + 0.4)
  fires_on("direct", x = x + 1.5)
  expect_true("effects" %in% fired(checked_world(1, 100, effects = function(m) 2 * rexp(m))))
  world$survey$y <- world$survey$y + 4 * (world$survey$area == 7)
  checks <- diagnose(checked_fits$ner(world$survey))
  expect_equal(checks$areas$area[checks$areas$outlier], 7)
  expect_output(print(checks), "LOOK  The model does not expect the values of area \"7\"")
})

test_that("synthetic estimates without a finite error are left out of the comparison", {
  fit <- quietly(variants$spatial_log$fit(crossed_world()$survey))
  expect_true(anyNA(quietly(mse(fit, type = "synthetic", B = 100, seed = 1))$mse))
  expect_identical(quietly(diagnose(fit, seed = 1))$direct$regression$estimates, "model")
})

test_that("a population may lack some sampled areas", {
  fit <- sae_ner(log(income) ~ age, income_survey, ~district)
  rows <- income_census[income_census$district < "D41", ]
  table <- quietly(diagnose(fit, rows, seed = 1))$covariates
  expect_close(table$survey, mean(income_survey$age[income_survey$district < "D41"]))
})
