test_that("the jackknife equals refitting without each area", {
  for (model in both_models()) {
    expect_close(
      mse(model$fit, model$newdata, method = "jackknife")$mse, jackknife_by_hand(model$case)
    )
  }
  areas <- small_areas(variance = 2)
  for (method in c("ML", "FH", "PR", "ADM", "AML")) {
    ours <- mse(sae_fh(y ~ x, areas, ~d, method = method), method = "jackknife")
    expect_close(ours$mse, jackknife_by_hand(fh_case(areas, method)))
  }
})

test_that("the jackknife is the same when it takes the areas in blocks", {
  areas <- small_areas(m = 110)
  ours <- mse(sae_fh(y ~ x, areas, ~d, method = "PR"), method = "jackknife")
  expect_close(ours$mse, jackknife_by_hand(fh_case(areas, "PR")))
})

test_that("the weighted jackknife and the corrected bootstrap follow their formulas", {
  for (model in both_models()) {
    case <- model$case
    n <- colSums(case$z)
    x_mean <- crossprod(case$z, case$x) / n
    weights <- 1 - n * diag(x_mean %*% solve(crossprod(case$x), t(x_mean)))
    thetas <- lapply(without_each_area(case), `[[`, "theta")
    expect_close(
      mse(model$fit, model$newdata, method = "weighted_jackknife")$mse,
      corrected_by_hand(case, thetas, weights)
    )
    thetas <- lapply(simulate(model$fit, 20, seed = 1), case_variances, case = case)
    ours <- mse(model$fit, model$newdata, method = "corrected_bootstrap", B = 20, seed = 1)
    expect_close(ours$mse, corrected_by_hand(case, thetas, rep(1 / 20, 20)))
  }
})

test_that("the area-specific MSE of the nested-error model puts the residual into g3", {
  model <- both_models()$ner
  of <- function(method) mse(model$fit, model$newdata, method = method)$mse
  n <- colSums(model$case$z)
  residual <- crossprod(model$case$z, residuals(model$fit, level = 0)) / n
  ratio <- residual^2 / (varcomp(model$fit)[[1]] + varcomp(model$fit)[[2]] / n)
  expect_close(of("area_specific") - of("naive"), (of("analytic") - of("naive")) * ratio)
})

test_that("the second-order methods agree for finite populations, groups and unsampled areas", {
  world <- small_world(areas = 100, size = 20)
  world$survey$y <- log(world$survey$y)
  fit <- fit_world(world, method = "ML")
  population <- census(world$census, weights = ~members, sample = "included")
  for (by in list(NULL, ~region)) {
    of <- function(method) {
      mse(fit, population, c("mean", "total"), by = by, method = method, seed = 1)$mse
    }
    analytic <- of("analytic")
    for (method in c("area_specific", "jackknife", "weighted_jackknife", "corrected_bootstrap")) {
      expect_close(of(method), analytic, 0.12)
    }
    for (method in c("area_specific", "jackknife", "weighted_jackknife")) {
      expect_excess(of(method), analytic, of("naive"), 0.4)
    }
  }
})

test_that("the resampling methods follow their formulas for finite populations and groups", {
  world <- small_world()
  world$survey$y <- log(world$survey$y)
  rows <- rbind(world$survey[names(world$census)], world$rest)
  population <- census(world$census, weights = ~members, sample = "included", id = ~id)
  fit <- fit_world(world)
  for (by in c("area", "sex")) {
    dense <- dense_case(
      fit, model.matrix(~ x + kind, rows), mean_weights(rows[[by]], rows$members),
      function(fit) varcomp(fit)[[1]] * alike(rows$area) + diag(varcomp(fit)[[2]], nrow(rows))
    )
    expect_resampled_by_hand(dense, fit, population, by = by)
  }
})

test_that("the double bootstrap bootstraps each replicate's own estimates", {
  for (model in both_models()) {
    boot <- bootstrap(model$fit, model$newdata, B = 6, seed = 1)
    second <- rowMeans(sapply(1:6, function(b) {
      world <- replace(model$fit, "params", list(boot$params[, b]))
      again <- bootstrap(world, model$newdata, B = 18, seed = 1)
      rowMeans((again$predictions - again$truths)[, b + c(6, 12)]^2)
    }))
    first <- mse(boot)$mse
    expected <- ifelse(first >= second, 2 * first - second, first * exp(-(second - first) / second))
    run <- function() {
      mse(model$fit, model$newdata, method = "double_bootstrap", B = 6, C = 2, seed = 1)
    }
    expect_close(suppressWarnings(run())$mse, expected)
    expect_length(attr(suppressWarnings(run()), "details")$replaced, sum(2 * first < second))
  }
})

test_that("the double bootstrap serves indicators that need simulation", {
  world <- small_world(areas = 30)
  fit <- fit_world(world, transform = "log")
  run <- function(verb, fit, ...) {
    quietly(verb(fit, world$census, c("poverty_rate", "gini"), L = 2, seed = 1, ...))
  }
  boot <- run(bootstrap, fit, B = 5)
  second <- rowMeans(sapply(1:5, function(b) {
    again <- run(bootstrap, replace(fit, "params", list(boot$params[, b])), B = 10)
    (again$predictions - again$truths)[, b + 5]^2
  }))
  first <- mse(boot)$mse
  expect_close(
    run(mse, fit, method = "double_bootstrap", B = 5, C = 1)$mse,
    ifelse(first >= second, 2 * first - second, first * exp(first / second - 1))
  )
})

test_that("the conditional MSE is Stein's estimate, with derivatives taken numerically", {
  areas <- small_areas(variance = 2)
  for (method in c("REML", "ML", "FH", "PR", "ADM", "AML")) {
    case <- fh_case(areas, method)
    pull <- function(y) dense_blup(case, case_variances(case, y), y = y)$estimate - y
    slope <- sapply(seq_along(case$y), function(i) {
      step <- 1e-4 * (seq_along(case$y) == i)
      (pull(case$y + step) - pull(case$y - step))[i] / 2e-4
    })
    stein <- areas$d + 2 * areas$d * slope + pull(case$y)^2
    fit <- sae_fh(y ~ x, areas, ~d, method = method)
    ours <- suppressWarnings(mse(fit, method = "conditional"))
    expect_close(ours$mse, ifelse(stein < 0, mse(fit)$mse, stein), 1e-6)
    expect_equal(attr(ours, "details")$replaced %||% character(), as.character(which(stein < 0)))
  }
})

test_that("a negative MSE is replaced by the published fallback, and told", {
  found <- FALSE
  for (seed in 1:20) {
    areas <- small_areas(seed, variance = 0.1)
    case <- fh_case(areas, "PR")
    plain <- jackknife_by_hand(case)
    if (all(plain > 0)) next
    found <- TRUE
    a <- case_variances(case)[1]
    blup <- dense_blup(case, a)
    v <- 14 / 15 * sum((sapply(without_each_area(case), function(fit) fit$theta[1]) - a)^2)
    residual <- drop(case$y - case$x %*% blup$beta)
    fallback <- blup$g1 + blup$g2 + v * areas$d^2 *
      (1 / (a + areas$d)^3 + residual^2 / (a + areas$d)^4)
    fit <- suppressWarnings(sae_fh(y ~ x, areas, ~d, method = "PR"))
    expect_warning(ours <- mse(fit, method = "jackknife"), class = "saekit_warning_fallback")
    expect_close(ours$mse, ifelse(plain < 0, fallback, plain))
    expect_length(attr(ours, "details")$replaced, sum(plain < 0))
  }
  expect_true(found)
  expect_output(print(ours), "Replaced by the linearised form")
})

test_that("no method gives a negative MSE, however small the variance", {
  for (seed in 1:6) {
    areas <- small_areas(seed, m = 9, variance = 0)
    areas$y[9] <- NA
    areas$d[1:2] <- c(0.01, 20)
    fit <- suppressWarnings(sae_fh(y ~ x, areas, ~d, method = fh_methods[seed]))
    for (method in setdiff(mse_methods, "posterior")) {
      expect_true(all(suppressWarnings(mse(fit, method = method, B = 20, seed = 1))$mse >= 0))
    }
  }
})

test_that("a method that does not fit is refused with those that do", {
  world <- small_world()
  expect_refused(mse(fit_world(world), world$census, method = "conditional"), "\"jackknife\"")
  expect_refused(
    mse(fit_world(world), world$census, "gini", method = "jackknife"),
    "\"bootstrap\" and \"double_bootstrap\""
  )
  expect_refused(
    mse(fit_world(world), world$census, "gini", interval = "cox"), "\"normal\" and \"bootstrap\""
  )
  expect_refused(mse(fit_world(world), world$census, interval = "bootstrap", B = 20), "at least 39")
  lone <- sae_fh(y ~ x + I(code == 4), small_areas(), ~d, ~code)
  expect_refused(mse(lone, method = "jackknife"), "without area \"4\"", "saekit_error_fit")
})

test_that("Cox's and the bootstrap interval follow their definitions", {
  for (model in both_models()) {
    case <- model$case
    blup <- dense_blup(case, case_variances(case))
    cox <- mse(model$fit, model$newdata, interval = "cox", level = 0.9)
    expect_close(
      cox[c("lower", "upper")], blup$estimate + outer(sqrt(blup$g1), qnorm(c(0.05, 0.95)))
    )

    boot <- bootstrap(model$fit, model$newdata, B = 30, seed = 1)
    pivots <- mapply(function(y, truth) {
      again <- dense_blup(case, case_variances(case, y), y = y)
      (truth - again$estimate) / sqrt(again$g1 + again$g2)
    }, simulate(model$fit, 30, seed = 1), as.data.frame(boot$truths))
    expected <- blup$estimate + sqrt(blup$g1 + blup$g2) *
      t(apply(pivots, 1, quantile, c(0.05, 0.95), type = 6))
    ours <- mse(model$fit, model$newdata, interval = "bootstrap", level = 0.9, B = 30, seed = 1)
    expect_close(ours[c("lower", "upper")], expected)
    expect_equal(mse(boot, interval = "bootstrap", level = 0.9)$lower, ours$lower)
  }
  world <- small_world()
  boot <- bootstrap(
    fit_world(world, transform = "log"), world$census, "median", L = 2, B = 60, seed = 1
  )
  errors <- boot$truths - boot$predictions
  expected <- boot$estimates$estimate + sqrt(mse(boot)$mse / rowMeans(errors^2)) *
    t(apply(errors, 1, quantile, c(0.025, 0.975), type = 6))
  expect_close(mse(boot, interval = "bootstrap")[c("lower", "upper")], pmax(expected, 0))
})

test_that("errors that cannot be trusted are told", {
  areas <- withr::with_seed(3, data.frame(d = runif(15, 0.5, 2), y = rnorm(15, 0, 0.6)))
  adjusted <- sae_fh(y ~ 1, areas, ~d, method = "ADM")
  expect_warning(expect_warning(mse(adjusted), "negative"), "four fifths.*\"4\"")
  areas$d[3] <- 0
  exact <- suppressWarnings(sae_fh(y ~ 1, areas, ~d))
  expect_warning(mse(exact, interval = "bootstrap", seed = 1), "far too long.*ADM")
  expect_equal(suppressWarnings(mse(exact, method = "jackknife"))$mse[3], 0)

  areas <- small_areas()
  fit <- sae_fh(y ~ x, areas, ~d, ~code)
  moved <- area_means(transform(areas, x = x + 1))
  expect_warning(conditional <- mse(fit, moved, method = "conditional"), "15 areas")
  expect_equal(conditional$mse, mse(fit, moved)$mse)
})
