expect_like_lmer <- function(fit, peer) {
  expect_close(coef(fit), lme4::fixef(peer)[names(coef(fit))], 1e-4, 1e-2)
  expect_close(sigma(fit), sigma(peer), 1e-4)
  expect_gt(as.numeric(logLik(fit)), as.numeric(logLik(peer)) - 1e-8)
  expect_close(logLik(fit), logLik(peer), 1e-7)
  expect_equal(attr(logLik(fit), "df"), attr(logLik(peer), "df"))
  expect_close(fitted(fit), fitted(peer), 1e-4)
}

tight_lmer <- function(formula, data, method = "REML") {
  control <- lme4::lmerControl(
    "bobyqa", check.conv.singular = "ignore", calc.derivs = FALSE, optCtrl = list(rhoend = 1e-10)
  )
  lme4::lmer(formula, data, REML = method == "REML", control = control)
}

test_that("random slopes agree with lmer", {
  sleep <- peer_data("sleepstudy", "lme4")
  for (method in c("REML", "ML")) {
    fit <- sae_lmm(Reaction ~ Days, sleep, ~Subject, ~Days, method = method)
    peer <- tight_lmer(Reaction ~ Days + (Days | Subject), sleep, method)
    expect_like_lmer(fit, peer)
    expect_close(getVarCov(fit), lme4::VarCorr(peer)$Subject[, ], 1e-4)
    expect_close(vcov(fit), as.matrix(vcov(peer)), 1e-4)
    effects <- lme4::ranef(peer)$Subject
    expect_close(ranef(fit), effects, 1e-4, 0.1)
    expect_close(attr(ranef(fit), "variance"), attr(effects, "postVar"), 1e-4)
    diagonal <- update(fit, covariance = "diagonal")
    expect_like_lmer(diagonal, tight_lmer(Reaction ~ Days + (Days || Subject), sleep, method))
    expect_named(varcomp(diagonal), c("area", "area:Days", "residual"))
  }
  expect_like_lmer(
    sae_lmm(distance ~ age + Sex, nlme::Orthodont, ~Subject, ~age),
    tight_lmer(distance ~ age + Sex + (age | Subject), nlme::Orthodont)
  )
})

test_that("the likelihood is never below lmer's on unbalanced data, singular or not", {
  need_peer("lme4")
  singular <- 0
  for (seed in 1:25) {
    survey <- slope_world(seed, 6 + seed)$survey
    fit <- suppressWarnings(sae_lmm(y ~ x, survey, ~area, ~x + half))
    peer <- tight_lmer(y ~ x + (x + half | area), survey)
    expect_gt(as.numeric(logLik(fit)), as.numeric(logLik(peer)) - 1e-7)
    singular <- singular + lme4::isSingular(peer)
  }
  expect_gt(singular, 3)
})

test_that("correlated residuals agree with lme and gls", {
  survey <- slope_world(2, 30)$survey
  survey <- survey[order(survey$area, survey$time), ]
  control <- nlme::lmeControl(msTol = 1e-14, tolerance = 1e-12, msMaxIter = 500, niterEM = 100)
  agree <- function(fit, peer, coefficients = nlme::fixef(peer)) {
    expect_close(coef(fit), coefficients, 1e-4)
    expect_close(varcomp(fit)["rho"], coef(peer$modelStruct$corStruct, FALSE), 1e-4, 1)
    expect_close(sigma(fit), peer$sigma, 1e-4)
    expect_gt(as.numeric(logLik(fit)), as.numeric(logLik(peer)) - 1e-8)
    expect_close(logLik(fit), logLik(peer), 1e-7)
  }
  for (method in c("REML", "ML")) {
    ours <- function(...) sae_lmm(y ~ x, survey, ~area, ..., method = method)
    lme <- function(...) nlme::lme(y ~ x, survey, ..., method = method, control = control)
    agree(ours(~x, residual = "ar1", time = ~time), lme(~ x | area, nlme::corAR1(form = ~time)))
    agree(
      ours(~x, residual = "ar1", time = ~I(time / 2.5)),
      lme(~ x | area, nlme::corCAR1(form = ~I(time / 2.5)))
    )
    agree(ours(~0 + x, residual = "compound"), lme(~ 0 + x | area, nlme::corCompSymm()))
    peer <- nlme::gls(y ~ x, survey, nlme::corAR1(form = ~ time | area), method = method)
    agree(ours(~0, residual = "ar1", time = ~time), peer, coef(peer))
  }
  children <- sae_lmm(distance ~ age, nlme::Orthodont, ~Subject, ~age, , "ar1", ~I(age / 2))
  expect_lt(varcomp(children)[["rho"]], 0)
  agree(
    children, nlme::lme(distance ~ age, nlme::Orthodont, ~age, nlme::corAR1(), control = control)
  )
})

test_that("coefficients and effects solve Henderson's equations", {
  survey <- slope_world()$survey
  fit <- sae_lmm(y ~ x, survey, ~area, ~x, residual = "ar1", time = ~time)
  x <- cbind(1, survey$x)
  z <- do.call(cbind, lapply(1:11, function(area) x * (survey$area == area)))
  both <- cbind(x, z)
  r <- panel_covariance(survey, series = survey$area)(replace(panel_theta(fit), 1:3, 0))
  normal <- crossprod(both, solve(r, both))
  normal[-(1:2), -(1:2)] <- normal[-(1:2), -(1:2)] + diag(11) %x% solve(getVarCov(fit))
  expect_close(c(coef(fit), t(ranef(fit))), solve(normal, crossprod(both, solve(r, survey$y))))
  expect_close(vcov(fit), solve(normal)[1:2, 1:2])
  expect_close(attr(ranef(fit), "variance")[, , 1], solve(normal[3:4, 3:4]))
})

test_that("predictions and errors are those of the general prediction theorem", {
  world <- slope_world(3)
  rows <- rbind(world$survey[names(world$rest)], world$rest)
  x <- cbind(1, rows$x)
  covariance <- panel_covariance(rows, slope = rows$x, series = rows$area)
  independent <- panel_covariance(rows, slope = rows$x, series = rows$id)
  for (method in c("REML", "ML")) {
    for (residual in c("independent", "ar1")) {
      fit <- sae_lmm(y ~ x, world$survey, ~area, ~x, , residual, ~time, method)
      dense <- function(weights) {
        dense_targets(
          world$survey$y, x, if (residual == "ar1") covariance else independent, panel_theta(fit),
          c(1:3, 5, if (residual == "ar1") 6), weights, method == "ML"
        )
      }
      expected <- dense(mean_weights(rows$area, rows$w))
      people <- census(world$census, weights = ~w, sample = "included", id = ~id)
      expect_close(mse(fit, people)[c("estimate", "mse")], expected[1:2], 1e-6)
      expect_close(mse(fit, people, method = "naive")$mse, expected$naive)
      cox <- mse(fit, people, interval = "cox")
      expect_close(cox$upper - cox$estimate, qnorm(0.975) * sqrt(expected$g1))
      rest <- census(world$rest, sample = "excluded")
      expect_close(
        mse(fit, rest, "total", by = ~half)[c("estimate", "mse")],
        dense(t(outer(rows$half, c("p", "q"), "==")))[1:2], 1e-6
      )
    }
  }
})

test_that("compound symmetry predicts as a random intercept does", {
  world <- slope_world(4)
  compound <- sae_lmm(y ~ x, world$survey, ~area, ~0 + x, residual = "compound")
  diagonal <- sae_lmm(y ~ x, world$survey, ~area, ~x, "diagonal")
  means <- aggregate(x ~ area, world$census, mean)
  for (newdata in list(world$census, area_means(means), area_means(means, ~15))) {
    expect_close(mse(compound, newdata)[5:6], mse(diagonal, newdata)[5:6], 1e-5)
  }
  expect_close(
    mse(diagonal, area_means(means, ~15))[5:6],
    mse(diagonal, census(world$census, sample = "included"))[5:6]
  )
  expect_refused(update(compound, random = ~x), "not identified")
  expect_refused(update(compound, random = ~0 + half), "not identified")
})

test_that("a random intercept is the nested-error model", {
  world <- small_world()
  people <- census(world$census, weights = ~members, sample = "included", id = ~id)
  for (method in c("REML", "ML")) {
    ner <- fit_world(world, method = method)
    fit <- sae_lmm(y ~ x + kind, world$survey, ~area, method = method)
    for (part in list(
      coef, vcov, varcomp, ranef, logLik, fitted, function(x) summary(x)$variances
    )) {
      expect_equal(part(fit), part(ner), tolerance = 1e-6)
    }
    same <- function(...) {
      expect_equal(mse(fit, people, ...), mse(ner, people, ...), tolerance = 1e-5)
    }
    same(c("mean", "total"))
    same(by = ~sex, type = "synthetic")
    same(by = ~region, method = "jackknife")
  }
})

test_that("the bootstrap's errors are near the analytic ones", {
  world <- slope_world(5, 60)
  people <- census(world$census, sample = "included", id = ~id)
  for (residual in c("independent", "ar1")) {
    fit <- sae_lmm(y ~ x, world$survey, ~area, ~x, residual = residual, time = ~time)
    analytic <- mse(fit, people)$mse
    for (method in c("bootstrap", "corrected_bootstrap", "jackknife")) {
      expect_close(mean(mse(fit, people, method = method, seed = 1)$mse / analytic), 1, 0.06)
    }
    boot <- bootstrap(fit, people, B = 400, seed = 2)
    expect_close(summary(boot)$parameters$std_error[1:2], sqrt(diag(vcov(fit))), 0.12)
    expect_close(
      mean(with(mse(boot, interval = "bootstrap"), (upper - lower)^2) / analytic), 15.4, 0.1
    )
    cases <- bootstrap(fit, B = 100, type = "cases", seed = 1)
    expect_close(summary(cases)$parameters$std_error[1:2], sqrt(diag(vcov(fit))), 0.35)
  }
})

test_that("the jackknife and the corrected bootstrap equal fitting again by hand", {
  world <- slope_world()
  rows <- rbind(world$survey[names(world$rest)], world$rest)
  covariance <- panel_covariance(rows, slope = rows$x, series = rows$area)
  for (residual in c("independent", "ar1")) {
    fit <- quietly(sae_lmm(y ~ x, world$survey, ~area, ~x, residual = residual, time = ~time))
    dense <- dense_case(
      fit, cbind(1, rows$x), mean_weights(rows$area), function(fit) covariance(panel_theta(fit))
    )
    expect_resampled_by_hand(dense, fit, census(world$census, sample = "included", id = ~id))
  }
})

test_that("a very skewed covariate does not stop the search at a lower maximum", {
  need_peer("lme4")
  for (seed in c(35, 231)) {
    withr::local_seed(seed)
    m <- sample(c(6, 9, 15), 1)
    rows <- data.frame(area = rep(1:m, each = 8))
    rows$x <- rlnorm(8 * m) * rlnorm(m, 3, 2)[rows$area] * (rows$area > 2)
    rows$y <- rnorm(m, 0, 5)[rows$area] + rnorm(m, 0, 0.01)[rows$area] * rows$x + rnorm(8 * m, 0, 5)
    peer <- suppressMessages(suppressWarnings(lme4::lmer(y ~ x + (x | area), rows)))
    expect_gt(logLik(quietly(sae_lmm(y ~ x, rows, ~area, ~x))), logLik(peer) - 1e-4)
  }
})

test_that("a singular covariance is reported, and still predicts", {
  world <- slope_world()
  world$survey$y <- withr::with_seed(3, 2 * sin(world$survey$area) * world$survey$x + rnorm(63))
  expect_warning(
    fit <- sae_lmm(y ~ x, world$survey, ~area, ~x), class = "saekit_warning_singular"
  )
  expect_close(abs(varcomp(fit)[3]), 1)
  rows <- rbind(world$survey[names(world$rest)], world$rest)
  expected <- dense_targets(
    world$survey$y, cbind(1, rows$x), panel_covariance(rows, slope = rows$x, series = rows$id),
    panel_theta(fit), c(1:3, 5), mean_weights(rows$area)
  )
  expect_close(mse(fit, census(world$rest, sample = "excluded"))[5:6], expected[1:2], 1e-6)
})

test_that("a year as a random slope loses no digits", {
  world <- slope_world()
  near <- sae_lmm(y ~ x, world$survey, ~area, ~x)
  far <- sae_lmm(y ~ x, transform(world$survey, x = x + 2024, y = 1e6 * (y + 1e3)), ~area, ~x)
  expect_close(
    mse(far, transform(world$census, x = x + 2024))$mse, 1e12 * mse(near, world$census)$mse, 1e-6
  )
})

test_that("anova() agrees with lme4's, and refits by ML where it must", {
  sleep <- peer_data("sleepstudy", "lme4")
  full <- sae_lmm(Reaction ~ Days, sleep, ~Subject, ~Days)
  peer <- tight_lmer(Reaction ~ Days + (Days | Subject), sleep)
  expect_message(ours <- anova(full, update(full, . ~ 1)), "maximum likelihood")
  theirs <- suppressMessages(anova(peer, tight_lmer(Reaction ~ 1 + (Days | Subject), sleep)))
  expect_close(ours[2, ], theirs[2, names(ours)], 1e-4)
  expect_no_message(ours <- anova(sae_ner(Reaction ~ Days, sleep, ~Subject), full))
  theirs <- anova(peer, tight_lmer(Reaction ~ Days + (1 | Subject), sleep), refit = FALSE)
  expect_close(ours[2, ], theirs[2, names(ours)], 1e-4)
  expect_close(anova(full)$Chisq, anova(peer)$`F value`, 1e-4)
  expect_refused(anova(full, update(full, data = sleep[-1, ])), "same rows")
})

test_that("sae_lmm() refuses what it cannot do", {
  world <- slope_world()
  lmm <- function(..., data = world$survey) sae_lmm(y ~ x, data, ~area, ...)
  expect_refused(lmm(~ x | area), "one-sided")
  expect_refused(lmm(~0), "lm")
  expect_refused(lmm(residual = "ar1"), "needs `time`")
  expect_refused(lmm(residual = "ar1", time = ~w), "repeats within")
  expect_refused(lmm(~factor(time)), "limit is 10", "saekit_error_limit")
  fit <- lmm(residual = "ar1", time = ~time)
  expect_refused(predict(fit, world$census, "gini"), "only the")
  expect_refused(predict(fit, world$census, times = 3), "repeated surveys")
  expect_refused(predict(fit, census(world$census, sample = "excluded")), "sampled row")
  expect_refused(predict(fit, rbind(world$rest, world$rest)), "repeats")
  expect_refused(predict(fit, area_means(data.frame(area = 1:12, x = 2), ~15)), "time of each")
  expect_refused(bootstrap(fit, type = "wild"), "parametric")
})
