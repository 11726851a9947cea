test_that("the Iowa fits give the checked values", {
  expected <- list(
    corn = list(
      variances = c(140.0239, 147.2686), beta = c(51.07040, 0.3287217, -0.1345685),
      errors = c(24.40970, 0.0498760, 0.0551942),
      means = c(
        122.20, 126.22, 106.70, 108.44, 144.28, 112.14, 112.80, 122.00, 115.33, 124.42, 106.90,
        143.01
      )
    ),
    soybeans = list(
      variances = c(247.5284, 190.4542), beta = c(-15.59027, 0.0271764, 0.4943932),
      errors = c(28.22783, 0.0575527, 0.0638829),
      means = c(
        78.49, 94.41, 87.39, 81.07, 66.24, 113.73, 97.77, 112.27, 109.79, 100.65, 118.98, 75.15
      )
    )
  )
  for (crop in names(expected)) {
    fit <- iowa_fit(crop)
    expect_close(varcomp(fit), expected[[crop]]$variances, 1e-5)
    expect_close(coef(fit), expected[[crop]]$beta, 1e-5)
    expect_close(sqrt(diag(vcov(fit))), expected[[crop]]$errors, 1e-5)
    expect_equal(round(predict(fit, area_means(iowa_counties))$estimate, 2), expected[[crop]]$means)
  }
  expect_equal(unname(round(confint(iowa_fit())[1, ], 2)), c(3.23, 98.91))
})

test_that("the fit and its accessors equal those of lme4", {
  need_peer("lme4")
  control <- lme4::lmerControl("bobyqa", optCtrl = list(rhoend = 1e-12))
  for (method in c("REML", "ML")) {
    fit <- sae_ner(
      income ~ poly(age, 2) + education * employed, income_survey, ~district, method, "log"
    )
    peer <- lme4::lmer(
      log(income) ~ poly(age, 2) + education * employed + (1 | district), income_survey,
      REML = method == "REML", control = control
    )
    expect_named(fixef(fit), names(lme4::fixef(peer)))
    expect_close(coef(fit), lme4::fixef(peer), 1e-5)
    expect_close(varcomp(fit), as.data.frame(lme4::VarCorr(peer))$vcov, 1e-5)
    expect_close(getVarCov(fit), lme4::VarCorr(peer)$district, 1e-5)
    expect_close(sigma(fit), sigma(peer), 1e-5)
    expect_equal(vcov(fit), as.matrix(vcov(peer)), tolerance = 1e-5)
    expect_equal(as.matrix(ranef(fit)), as.matrix(lme4::ranef(peer)$district), tolerance = 1e-5)
    expect_close(
      attr(ranef(fit), "variance"), as.vector(attr(lme4::ranef(peer)$district, "postVar")), 1e-5
    )
    expect_equal(fitted(fit), fitted(peer), tolerance = 1e-7)
    expect_equal(fitted(fit, level = 0), predict(peer, re.form = NA), tolerance = 1e-7)
    expect_equal(residuals(fit), residuals(peer), tolerance = 1e-5)
    jacobian <- -sum(log(income_survey$income)) *
      (1 - (method == "REML") * length(coef(fit)) / nobs(peer))
    expect_close(logLik(fit), logLik(peer) + jacobian, 1e-10)
    expect_equal(attr(logLik(fit), "df"), attr(logLik(peer), "df"))
  }
})

test_that("the finite-population EBLUP equals that of sae", {
  need_peer("sae")
  segments <- transform(iowa_segments, code = as.integer(county))
  for (method in c("REML", "ML")) {
    peer <- sae::eblupBHF(
      corn ~ corn_pixels + soybean_pixels, code, meanxpop = cbind(1:12, iowa_counties[3:4]),
      popnsize = cbind(1:12, iowa_counties[2]), method = method, data = segments
    )
    ours <- predict(iowa_fit(method = method), area_means(iowa_counties, ~segments))
    expect_close(ours$estimate, peer$eblup$eblup, 1e-5)
  }
})

test_that("a transformation's parameter maximises the profile likelihood", {
  survey <- small_world(2, areas = 22)$survey
  survey$y <- (survey$y + 5)^0.7
  for (method in c("REML", "ML")) {
    for (name in c("box_cox", "dual", "log_shift")) {
      if (name == "dual") survey$y <- log(survey$y) * 3
      profile <- function(value) {
        g <- if (name == "log_shift") {
          textbook_transform(name, shift = value)
        } else {
          textbook_transform(name, value)
        }
        survey$z <- g$g(survey$y) / exp(mean(log(g$slope(survey$y))))
        as.numeric(logLik(nlme::lme(z ~ x + kind, survey, ~ 1 | area, method = method)))
      }
      fit <- sae_ner(y ~ x + kind, survey, ~area, method, name)
      range <- switch(
        name, box_cox = c(-1, 2), dual = c(0.001, 2), log_shift = c(0.05 - min(survey$y), 50)
      )
      best <- optimize(profile, range, maximum = TRUE, tol = 1e-7)
      expect_close(fit$transform[[fit$transform$estimated]], best$maximum, 1e-3, 1)
      expect_close(logLik(fit), best$objective, 1e-8)
      expect_equal(attr(logLik(fit), "df"), 7)
    }
    survey$y <- (exp(survey$y / 3))
  }
})

test_that("a given parameter is used as it is", {
  world <- small_world()
  for (name in c("box_cox", "dual")) {
    fit <- fit_world(world, transform = name, lambda = 0.4, shift = 2)
    plain <- sae_ner(
      z ~ x + kind, transform(world$survey, z = textbook_transform(name, 0.4, 2)$g(y)), ~area
    )
    expect_close(c(coef(fit), varcomp(fit)), c(coef(plain), varcomp(plain)))
    expect_equal(
      coef(fit_world(world, transform = name, lambda = 0)),
      coef(fit_world(world, transform = "log"))
    )
  }
  shifted <- coef(fit_world(world, transform = "log", shift = 3))
  expect_equal(coef(fit_world(world, transform = "log_shift", shift = 3)), shifted)
  expect_equal(coef(fit_world(world, transform = "log_shift", lambda = 3)), shifted)
})

test_that("estimates at a bound are told", {
  survey <- small_world()$survey
  expect_warning(sae_ner(200 - y ~ x, survey, ~area, transform = "box_cox"), "end of its range")
  survey$y <- survey$y - ave(survey$y, survey$area)
  expect_warning(fit <- sae_ner(y ~ 1, survey, ~area), class = "saekit_warning_zero_variance")
  expect_equal(varcomp(fit), c(area = 0, residual = var(survey$y)))
})

test_that("large means and scales lose no digits", {
  survey <- transform(small_world()$survey, y = round(y))
  plain <- sae_ner(y ~ x + I(x^2), survey, ~area)
  moved <- sae_ner(y ~ x + I(x^2), transform(survey, y = 1e6 * y + 1e11, x = x + 2020), ~area)
  expect_close(varcomp(moved), 1e12 * varcomp(plain))
  expect_close(residuals(moved), 1e6 * residuals(plain), 1e-7, 1e6)
})

test_that("the search finds the higher maximum when slopes differ within and between areas", {
  withr::local_seed(3)
  for (between in c(2, 3, 4, 6)) {
    survey <- data.frame(area = rep(1:8, each = 5), x = rep(1:8, each = 5) + rnorm(40, 0, 0.3))
    survey$y <- survey$area * between - 4 * (survey$x - survey$area) + rnorm(40, 0, 1)
    same <- outer(survey$area, survey$area, "==")
    profile <- vapply(c(0, 10^seq(-2, 5, by = 0.05)), function(ratio) {
      v <- diag(40) + ratio * same
      gls <- dense_gls(survey$y, cbind(1, survey$x), v)
      dense_log_likelihood(
        survey$y, cbind(1, survey$x), v * drop(gls$residual %*% gls$inverse %*% gls$residual) / 40,
        FALSE
      )
    }, 0)
    fit <- suppressWarnings(sae_ner(y ~ x, survey, ~area, "ML"))
    expect_gte(as.numeric(logLik(fit)), max(profile) - 1e-9)
    expect_lt(as.numeric(logLik(fit)), max(profile) + 0.02)
  }
})

test_that("Box-Cox gives the same figures in any unit", {
  withr::local_seed(1)
  units <- data.frame(area = rep(1:20, each = 20), x = runif(400))
  t <- 1 - 0.1 * units$x + rnorm(20, 0, 0.02)[units$area] + rnorm(400, 0, 0.04)
  for (power in c(-0.8, 1.5)) {
    for (lambda in list(power, NULL)) {
      run <- function(unit) {
        units$y <- unit * t^(1 / power)
        fit <- quietly(sae_ner(y ~ x, units, ~area, transform = "box_cox", lambda = lambda))
        table <- quietly(
          mse(fit, units, c("mean", "poverty_gap", "median"), unit, L = 2, B = 3, seed = 1)
        )
        scale <- c(unit, 1, unit)
        c(
          fit$transform$lambda, table$estimate / scale, table$mse / scale^2,
          conditional_aic(fit) - 800 * log(unit), logLik(fit) + 398 * log(unit)
        )
      }
      for (unit in c(1e-14, 1e14)) expect_close(run(unit), run(1), 1e-4)
    }
  }
  plain <- sae_ner(income * 1e3 ~ age, income_survey, ~district, transform = "box_cox")
  lambda <- plain$transform$lambda
  by_hand <- sae_ner(((income * 1e3)^lambda - 1) / lambda ~ age, income_survey, ~district)
  expect_close(coef(plain), coef(by_hand), 1e-6)
})
