cells <- multinom_world()
by_x <- cbind(a, b, c) ~ x

test_that("the block solver equals the paper's dense equations", {
  for (method in c("REML", "ML")) {
    fit <- sae_multinom(by_x, cells, ~area, method = method)
    dense <- dense_pql(cells, method == "REML")
    expect_named(coef(fit), c("a:(Intercept)", "a:x", "b:(Intercept)", "b:x"))
    expect_close(coef(fit), dense$beta, 1e-6, 0.1)
    # The search for the covariance stops within 1e-5 standard errors of its maximum.
    expect_close(getVarCov(fit), dense$phi, 1e-5)
    expect_close(ranef(fit), dense$u, 1e-5, 0.1)
    expect_close(vcov(fit), dense$inverse[1:4, 1:4], 1e-5, 1e-3)
    expect_close(fitted(fit), dense$p, 1e-6)
    rho <- cov2cor(dense$phi)[2]
    slopes <- rbind(diag(3)[1:2, ], rho / c(-2 * diag(dense$phi), dense$phi[2]))
    expect_close(
      summary(fit)$variances[, 2], sqrt(diag(slopes %*% dense$of_phi %*% t(slopes))), 1e-5
    )
    apart <- sae_multinom(by_x, cells, ~area, "independent", method)
    dense <- dense_pql(cells, method == "REML", diag(2))
    expect_close(c(coef(apart), varcomp(apart)), c(dense$beta, diag(dense$phi)), 1e-5, 0.1)
  }
})

test_that("two categories are the logistic model", {
  ours <- sae_multinom(cbind(a, b) ~ x, cells, ~area, method = "Laplace")
  logistic <- sae_glmm(cbind(a, b) ~ x, cells, ~area, binomial(), "Laplace")
  expect_close(c(coef(ours), varcomp(ours)), c(coef(logistic), varcomp(logistic)), 1e-5)
  expect_close(vcov(ours), vcov(logistic), 1e-3, 1e-3)
  people <- census(cells, ~size, sample = "included")
  expect_close(
    subset(predict(ours, people), category == "a")$estimate, predict(logistic, people)$estimate,
    1e-5
  )
  need_peer("lme4")
  peer <- lme4::glmer(cbind(a, b) ~ x + (1 | area), cells, binomial())
  expect_close(c(coef(ours), varcomp(ours)), c(lme4::fixef(peer), lme4::VarCorr(peer)$area), 1e-3)
  expect_close(logLik(ours), logLik(peer), 1e-5)
})

test_that("a zero variance is reported, and leaves the fixed multinomial model", {
  need_peer("nnet")
  alike <- cells[rep(1:3, 10), ]
  alike$area <- rep(1:10, each = 3)
  peer <- nnet::multinom(cbind(c, a, b) ~ x, alike, trace = FALSE, reltol = 1e-14)
  for (effects in c("correlated", "independent", "common")) {
    for (method in c("REML", "Laplace")) {
      expect_warning(
        fit <- sae_multinom(by_x, alike, ~area, effects, method), "zero", class = "saekit_warning"
      )
      expect_true(all(getVarCov(fit) == 0))
      expect_close(coef(fit), t(coef(peer)), 1e-5, 0.1)
      expect_close(vcov(fit), vcov(peer), 1e-4, 1e-3)
      expect_true(all(mse(fit, census(alike, ~size, sample = "included"))$mse > 0))
    }
  }
})

test_that("a correlation of 1 is reported, and prediction still works", {
  twins <- transform(cells, b = a)
  for (method in c("REML", "ML", "Laplace")) {
    expect_warning(
      fit <- sae_multinom(by_x, twins, ~area, method = method), class = "saekit_warning_singular"
    )
    expect_close(varcomp(fit)["rho"], 1, 1e-6)
    common <- sae_multinom(by_x, twins, ~area, "common", method)
    people <- census(twins, ~size, sample = "included")
    expect_close(mse(fit, people)$estimate, predict(common, people)$estimate, 1e-4)
  }
})

test_that("Laplace equals glmmTMB through the Poisson form", {
  need_peer("glmmTMB")
  long <- data.frame(
    cells[c("area", "x")], cell = factor(seq_len(nrow(cells))), count = unlist(cells[statuses]),
    a = rep(c(1, 0, 0), each = nrow(cells)), b = rep(c(0, 1, 0), each = nrow(cells))
  )
  # Each cell's own intercept is integrated over, as an effect of a fixed and vast variance.
  peer <- glmmTMB::glmmTMB(
    count ~ 0 + a + a:x + b + b:x + (1 | cell) + (0 + a + b | area), long, poisson(),
    start = list(theta = c(8, 0, 0, 0)), map = list(theta = factor(c(NA, 1:3)))
  )
  fit <- sae_multinom(by_x, cells, ~area, method = "Laplace")
  shown <- c(1, 3, 2, 4)
  expect_close(coef(fit), glmmTMB::fixef(peer)$cond[shown], 1e-3, 0.1)
  expect_close(getVarCov(fit), glmmTMB::VarCorr(peer)$cond$area, 1e-3)
  expect_close(sqrt(diag(vcov(fit))), sqrt(diag(vcov(peer)$cond))[shown], 1e-3)
})

test_that("PQL equals mblogit", {
  need_peer("mclogit")
  # Its optimisers that use a gradient stop short of the maximum.
  control <- mclogit::mmclogit.control(1e-12, 100, trace = FALSE, inner.optimizer = "Nelder-Mead")
  for (method in c("ML", "REML")) {
    peer <- suppressMessages(mclogit::mblogit(
      cbind(c, a, b) ~ x, transform(cells, area = factor(area)), ~ 1 | area,
      estimator = method, control = control
    ))
    fit <- sae_multinom(by_x, cells, ~area, method = method)
    expect_close(coef(fit), coef(peer)[c(1, 3, 2, 4)], 1e-3)
    expect_close(getVarCov(fit), peer$VarCov[[1]], 2e-3)
  }
})

test_that("independent effects solve mme's equations, at its variances", {
  areas <- peer_data("simdata", "mme")
  data <- suppressMessages(mme::data.mme(areas, 3, c(1, 1), 1))
  peer <- with(data, mme::modelfit1(c(1, 1), Xk, X, Z, initial, y[, 1:2], n, N))
  fit <- sae_multinom(list(Y1 ~ X1, Y2 ~ X2, Y3 ~ 1), areas, ~Area, "independent")
  expect_close(fitted(fit), peer$Estimated.probabilities, 0.005, 1)
  # Its variances change with the order of the areas, so they are no reference.
  params <- c(peer$beta.Stddev.p.value[, 1], diag(sqrt(peer$phi.Stddev.p.value[, 1])))
  given <- conditioned_fits(fit, as.matrix(params), FALSE, list(threads = 1L, progress = NULL))
  modes <- area_posteriors(fit, params, given$beliefs)$mode[display_order(fit$survey), ]
  expect_close(modes, peer$u, 1e-3, 1)
})

test_that("under correlated effects the reference does not matter", {
  people <- census(cells, ~size, sample = "included")
  for (method in c("REML", "ML", "Laplace")) {
    fits <- lapply(statuses, function(reference) {
      sae_multinom(by_x, cells, ~area, method = method, reference = reference)
    })
    for (fit in fits[-1]) {
      expect_close(fitted(fit), fitted(fits[[1]]), 1e-5)
      expect_close(
        mse(fit, people)[c("estimate", "mse")], mse(fits[[1]], people)[c("estimate", "mse")], 1e-4
      )
    }
  }
})

test_that("a factor on unit rows gives the fit of its counts", {
  counts <- unlist(cells[statuses])
  units <- cells[rep(rep(seq_len(nrow(cells)), 3), counts), c("area", "x")]
  units$status <- factor(rep(rep(statuses, each = nrow(cells)), counts))
  fit <- sae_multinom(status ~ x, withr::with_seed(1, shuffled(units)), ~area)
  expected <- sae_multinom(by_x, cells, ~area)
  expect_close(c(coef(fit), varcomp(fit)), c(coef(expected), varcomp(expected)), 1e-7)
  expect_identical(levels(simulate(fit, seed = 1)[[1]]), statuses)
})

test_that("a list of formulas gives each category its covariates", {
  fit <- sae_multinom(list(by_x, ~z), cells, ~area)
  expect_named(coef(fit), c("a:(Intercept)", "a:x", "b:(Intercept)", "b:z"))
  expect_identical(coef(sae_multinom(list(a ~ x, b ~ z, c ~ 1), cells, ~area)), coef(fit))
  gaps <- cells[c("a", "b")] - rowSums(cells[statuses]) * fitted(fit)[, 1:2]
  expect_close(c(sum(gaps$a * cells$x), sum(gaps$b * cells$z), colSums(gaps)), rep(0, 4), 1e-5, 1)
})

test_that("summary() has Wald tests by term and category", {
  fit <- sae_multinom(cbind(a, b, c) ~ x + z, cells, ~area)
  tests <- summary(fit)$tests
  both <- c("a:z", "b:z")
  expect_identical(paste(tests$term, tests$category)[4:6], c("z a", "z b", "z (all)"))
  expect_close(
    tests$statistic[4:6],
    c(
      coef(fit)[both]^2 / diag(vcov(fit))[both],
      mahalanobis(coef(fit)[both], 0, vcov(fit)[both, both])
    )
  )
  expect_output(print(summary(fit)), "rho")
})

test_that("bad input is refused", {
  refused <- function(data, pattern, formula = by_x, ..., class = "saekit_error_input") {
    expect_refused(sae_multinom(formula, data, ~area, ...), pattern, class)
  }
  refused(transform(cells, b = replace(b, 7, -1)), "7")
  refused(transform(cells, b = replace(b, 7, 1.5)), "7")
  refused(transform(cells, b = 0), "b")
  refused(cells, "cbind", x ~ z, class = "saekit_error_limit")
  refused(cells, "reference", reference = "d")
  refused(cells, "effects", effects = "nested")
  refused(cells, "formula", list(by_x, ~z, ~x, ~z))
})

test_that("one area with most of the sample does not stop the fit", {
  withr::local_seed(1)
  for (run in 1:6) {
    cells <- data.frame(area = rep(1:17, each = 3), x = rnorm(51))
    odds <- exp(
      cbind(rnorm(17, 0, 0.9)[cells$area] + 0.3 * cells$x, rnorm(17, 0, 0.1)[cells$area], 0)
    )
    cells <- cbind(cells, draw_counts(rep(c(1500, 4), c(3, 48)), odds))
    fit <- quietly(sae_multinom(cbind(a, b, c) ~ x, cells, ~area))
    expect_length(quietly(bootstrap(fit, B = 20, seed = 1))$replicates, 20)
  }
})
