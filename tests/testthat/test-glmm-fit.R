test_that("the table of Booth and Hobert gives the checked estimates", {
  fit <- function(...) sae_glmm(y ~ 0 + x, booth_hobert(), ~area, binomial, ...)
  figures <- function(fit) unname(round(c(coef(fit), varcomp(fit), logLik(fit)), 4))
  expect_equal(figures(fit()), c(6.1322, 1.7665, -44.0563))
  expect_equal(figures(fit(nodes = 25)), c(6.1322, 1.7665, -44.0563))
  expect_close(figures(fit(method = "Laplace")), c(6.1003, 1.6795, -44.1320), 2e-5)

  # The stopping rule promises a simulation error below 2 % of each standard error.
  errors <- c(sqrt(diag(vcov(fit()))), summary(fit())$variances[, 2])
  runs <- lapply(1:20, function(seed) fit(method = "MCEM", seed = seed))
  gaps <- (sapply(runs, function(run) c(coef(run), varcomp(run))) - c(6.1322, 1.7665)) / errors
  expect_lt(max(sqrt(rowMeans(gaps^2))), 0.03)
  trace <- runs[[1]]$trace
  expect_named(trace, c("iteration", "draws", "x", "area"))
  expect_gt(trace$draws[nrow(trace)], trace$draws[1])
  expect_equal(unlist(trace[nrow(trace), 3:4]), c(coef(runs[[1]]), varcomp(runs[[1]])))
  expect_identical(fit(method = "MCEM", seed = 1)$trace, trace)
})

test_that("the likelihood equals integrate(), and is at its maximum with the stated curvature", {
  for (family in families) {
    world <- glmm_world(family)
    fit <- fit_glmm(world, family)
    estimate <- c(coef(fit), varcomp(fit))
    at <- function(theta) {
      integrated_likelihood(
        modifyList(as_model(fit), list(beta = theta[1:2], variance = theta[[3]], shape = theta[4])),
        world$survey
      )
    }
    expect_close(logLik(fit), at(estimate), 1e-8)
    # Along each column of the covariance, the likelihood falls as a parabola of known width.
    jacobian <- theta_jacobian(fit)
    covariance <- jacobian %*% fit$theta_covariance %*% t(jacobian)
    expect_close(
      sqrt(diag(covariance)), c(summary(fit)$coefficients[, 2], summary(fit)$variances[, 2])
    )
    for (k in seq_along(estimate)) {
      step <- 0.01 * covariance[, k] / sqrt(covariance[k, k])
      change <- c(at(estimate + step), at(estimate - step)) - at(estimate)
      expect_lt(abs(diff(change)) / 0.02, 5e-4)
      expect_close(sum(change), -0.01^2, 2e-3)
    }
  }
})

test_that("quadrature equals glmer with 25 points, and is never lower", {
  need_peer("lme4")
  control <- lme4::glmerControl("bobyqa", optCtrl = list(rhoend = 1e-9), tolPwrss = 1e-12)
  for (family in families[1:4]) {
    world <- glmm_world(family, areas = 40)
    fit <- fit_glmm(world, family)
    peer <- lme4::glmer(
      update(formula(fit), . ~ . + (1 | area)), world$survey, family, control, nAGQ = 25
    )
    expect_close(
      c(coef(fit), varcomp(fit)), c(lme4::fixef(peer), unlist(lme4::VarCorr(peer))), 1e-4
    )
    expect_close(ranef(fit), lme4::ranef(peer)$area, 1e-4, 1)
    expect_close(fitted(fit), fitted(peer), 1e-4)
    expect_close(
      cbind(residuals(fit), residuals(fit, type = "pearson")),
      cbind(residuals(peer), residuals(peer, "pearson")), 1e-4, 1
    )
    # With more than one point, glmer leaves the saturated likelihood out of a Poisson model's.
    saturated <- if (family$family == "poisson") {
      sum(dpois(world$survey$y, world$survey$y, TRUE))
    } else {
      0
    }
    expect_gt(logLik(fit) - saturated, logLik(peer) - 1e-7)
    expect_lt(logLik(fit) - saturated, logLik(peer) + 1e-4)
  }
})

test_that("a fixed number of points gives that approximation's own maximum", {
  need_peer("lme4")
  control <- lme4::glmerControl("bobyqa", optCtrl = list(rhoend = 1e-9), tolPwrss = 1e-12)
  for (nodes in 2:3) {
    fit <- sae_glmm(y ~ 0 + x, booth_hobert(), ~area, "binomial", nodes = nodes)
    peer <- lme4::glmer(y ~ 0 + x + (1 | area), booth_hobert(), binomial, control, nAGQ = nodes)
    expect_close(
      c(coef(fit), varcomp(fit)), c(lme4::fixef(peer), unlist(lme4::VarCorr(peer))), 1e-4
    )
  }
})

test_that("Laplace equals glmmTMB, in every family and in gamma Model 2", {
  need_peer("glmmTMB")
  for (family in families) {
    world <- glmm_world(family, areas = 40)
    fit <- fit_glmm(world, family, method = "Laplace")
    is_gamma <- family$family == "Gamma"
    peer <- suppressWarnings(glmmTMB::glmmTMB(
      update(formula(fit), . ~ . + (1 | area)), world$survey, family,
      dispformula = if (is_gamma) ~ 1 + offset(log(a)) else ~1,
      start = list(beta = unname(coef(fit)) * 1.05, theta = log(varcomp(fit)[[1]]) / 2 + 0.1),
      control = glmmTMB::glmmTMBControl(optCtrl = list(rel.tol = 1e-13))
    ))
    # One Newton step on glmmTMB's own likelihood finishes what its optimiser leaves.
    at <- peer$fit$par - drop(peer$sdr$cov.fixed %*% drop(peer$obj$gr(peer$fit$par)))
    theirs <- c(at[1:2], exp(2 * at[["theta"]]), if (is_gamma) exp(at[["betad"]]))
    expect_close(c(coef(fit), varcomp(fit)), theirs, 1e-4)
    expect_close(vcov(fit), vcov(peer)$cond, 1e-3)
    expect_gt(logLik(fit), -peer$fit$objective - 1e-7)
  }
})

test_that("PQL equals that of MASS, with the dispersion of counts held at 1", {
  need_peer("MASS")
  for (family in families[c(1, 4, 5, 6)]) {
    survey <- glmm_world(family, areas = 60)$survey
    fit <- sae_glmm(y ~ x, survey, ~area, family, "PQL")
    control <- if (family$family == "Gamma") list() else list(sigma = 1)
    peer <- do.call(
      MASS::glmmPQL, list(y ~ x, ~ 1 | area, family, survey, control = control, verbose = FALSE)
    )
    theirs <- c(nlme::fixef(peer), nlme::getVarCov(peer), peer$sigma)
    expect_close(c(coef(fit), varcomp(fit)[1], sigma(fit)), theirs, 5e-3)
  }
})

test_that("MCEM finds the maximum in every family", {
  for (family in families) {
    world <- glmm_world(family, sd = 2, areas = 30)
    exact <- summary(fit_glmm(world, family))
    simulated <- summary(fit_glmm(world, family, method = "MCEM", seed = 1))
    both <- lapply(
      list(exact, simulated), function(fit) rbind(fit$coefficients[, 1:2], fit$variances)
    )
    expect_lt(max(abs(both[[2]][, 1] - both[[1]][, 1]) / both[[1]][, 2]), 0.08)
    expect_close(both[[2]][, 2], both[[1]][, 2], 0.05)
  }
})

test_that("every form of a binomial response gives the same fit", {
  survey <- glmm_world(binomial())$survey
  expected <- sae_glmm(y ~ x, survey, ~area, binomial())
  figures <- function(fit) c(coef(fit), varcomp(fit))
  expect_equal(figures(sae_glmm(y == 1 ~ x, survey, ~area, binomial())), figures(expected))
  expect_equal(
    figures(sae_glmm(factor(y, 0:1, c("no", "yes")) ~ x, survey, ~area, binomial())),
    figures(expected)
  )
  counts <- aggregate(cbind(yes = y, no = 1 - y) ~ area + x, survey, sum)
  grouped <- sae_glmm(cbind(yes, no) ~ x, counts, ~area, binomial())
  expect_equal(figures(grouped), figures(expected))
  expect_close(logLik(grouped), logLik(expected) + sum(lchoose(counts$yes + counts$no, counts$yes)))
})

test_that("a power shape follows the three steps", {
  survey <- glmm_world(Gamma("inverse"), areas = 30)$survey
  survey$pilot <- fitted(sae_glmm(y ~ x, survey, ~area, Gamma()))
  by_hand <- function(power) sae_glmm(y ~ x, survey, ~area, Gamma(), shape = ~ pilot^power)
  fixed <- sae_glmm(y ~ x, survey, ~area, Gamma(), shape = shape_power(0.6))
  expect_close(
    c(coef(fixed), varcomp(fixed), logLik(fixed)),
    c(coef(by_hand(0.6)), varcomp(by_hand(0.6)), logLik(by_hand(0.6))), 1e-6
  )
  expect_close(residuals(fixed), residuals(by_hand(0.6)), 1e-5, 1)
  powers <- seq(0.25, 3, by = 0.01)
  squares <- sapply(powers, function(power) sum(residuals(by_hand(power), type = "response")^2))
  searched <- suppressWarnings(sae_glmm(y ~ x, survey, ~area, Gamma(), shape = shape_power()))
  expect_lte(abs(searched$power - powers[which.min(squares)]), 0.0101)
  expect_gt(sd(bootstrap(searched, B = 10, seed = 1)$parameters[, "power"]), 0)
  expect_warning(
    sae_glmm(
      income ~ age + education, income_survey, ~district, Gamma("log"), shape = shape_power()
    ),
    "constant shape"
  )
})

test_that("hard data gives the right answer", {
  agrees <- function(fit, survey) {
    expect_close(logLik(fit), integrated_likelihood(as_model(fit), survey), 1e-7)
  }
  pure <- glmm_world(binomial(), sd = 8, areas = 30)$survey # most areas have only 0 or only 1
  agrees(sae_glmm(y ~ x, pure, ~area, binomial()), pure)

  for (link in c("log", "inverse")) {
    world <- glmm_world(Gamma(link), shape = 0.04, sd = 3, areas = 20, size = 150, n = rep(150, 18))
    fit <- fit_glmm(world, Gamma(link))
    expect_lt(varcomp(fit)[["shape"]], 0.1)
    agrees(fit, world$survey)
  }

  world <- glmm_world(Gamma("inverse"))
  rich <- replace(world, "survey", list(transform(world$survey, y = 3e6 * y)))
  fits <- lapply(list(world, rich), fit_glmm, Gamma("inverse"))
  expect_close(
    c(coef(fits[[2]]), varcomp(fits[[2]])),
    c(coef(fits[[1]]), varcomp(fits[[1]])) / 3e6^c(1, 1, 2, 0), 1e-7
  )

  for (groups in list(rep(1:9, 6), rep(1:6, each = 9), rep(1:18, each = 3), rep(1:2, 27))) {
    looms <- data.frame(
      y = warpbreaks$breaks, x = as.integer(warpbreaks$tension), area = groups, a = 1
    )
    fit <- suppressWarnings(sae_glmm(y ~ x, looms, ~area, Gamma()))
    if (varcomp(fit)[["area"]] > 0) {
      agrees(fit, looms)
    } else {
      expect_close(coef(fit), coef(glm(y ~ x, Gamma(), looms)), 1e-6)
    }
  }

  # Counts so large that the model is a linear one for their logarithms.
  vast <- withr::with_seed(1, data.frame(area = 1:30, y = rpois(30, 1e8 * exp(rnorm(30, 0, 0.5)))))
  fit <- sae_glmm(y ~ 1, vast, ~area, poisson())
  spread <- mean((log(vast$y) - mean(log(vast$y)))^2)
  expect_close(c(coef(fit), varcomp(fit)), c(mean(log(vast$y)), spread), 1e-6)
  expect_close(sqrt(vcov(fit)), sqrt(spread / 30), 1e-3) # by differences, at this size
})

test_that("a variance of zero is told, and gives the plain generalised linear model", {
  survey <- data.frame(area = rep(1:8, each = 6), x = 1:6, y = c(0, 1, 0, 1, 1, 1))
  for (method in c("AGQ", "Laplace", "PQL", "MCEM")) {
    expect_warning(
      fit <- sae_glmm(y ~ x, survey, ~area, binomial(), method, seed = 1),
      class = "saekit_warning_zero_variance"
    )
    plain <- glm(y ~ x, binomial(), survey)
    expect_close(
      c(coef(fit), logLik(fit)), c(coef(plain), logLik(plain)), if (method == "MCEM") 0.01 else 1e-6
    )
    expect_close(predict(fit, survey)$estimate, rep(2 / 3, 8), if (method == "MCEM") 0.01 else 1e-6)
  }
})

test_that("data that cannot be fitted are refused by name", {
  survey <- glmm_world(binomial(), areas = 30)$survey
  fit <- function(formula, family = binomial(), ..., data = survey) {
    sae_glmm(formula, data, ~area, family, ...)
  }
  for (family in families[1:4]) {
    suppressWarnings(
      expect_warning(fit(y * (kind != "c") ~ x + kind, family), "kind is \"c\""),
      classes = "saekit_warning"
    )
  }
  expect_refused(fit(x > 3 ~ x + sex), "`x` determines", "saekit_error_fit")
  expect_refused(fit(area > 9 ~ x), "both successes and failures", "saekit_error_fit")
  expect_refused(fit(x - 2 ~ sex, Gamma()), paste(sum(survey$x <= 2), "rows"))
  expect_refused(fit(x / 2 ~ sex, poisson()), "not a count")
  expect_refused(fit(x ~ sex), "neither 0 nor 1")
  expect_refused(fit(factor(kind) ~ x), "successes from failures")
  expect_refused(fit(cbind(y, -x) ~ sex), "`-x`.*not a count")
  expect_refused(fit(y ~ x, inverse.gaussian()), "`family` must be")
  expect_refused(fit(y ~ x, poisson("sqrt")), "sqrt link")
  expect_refused(fit(y ~ x, shape = ~a), "Gamma")
  expect_refused(fit(x ~ sex, Gamma(), shape = ~ a - 1), "is zero")
  expect_refused(fit(y ~ offset(log(x - 1)), poisson()), "not finite")
  expect_refused(fit(y ~ x, method = "PQL", nodes = 3), "AGQ")
  expect_refused(fit(y ~ x, nodes = 500), "at most", "saekit_error_limit")
})
