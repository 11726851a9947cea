# Unit errors that are skewed, and ten times wider where x is 1.
uneven_survey <- function(areas = 40, size = 20) {
  withr::local_seed(1)
  survey <- data.frame(area = rep(seq_len(areas), each = size), x = rbinom(areas * size, 1, 0.2))
  survey$y <- survey$x + rnorm(areas, 0, 0.3)[survey$area] + (rexp(nrow(survey)) - 1) *
    ifelse(survey$x == 1, 2, 0.2)
  survey
}

# The errors of a population unit with the given x, as the difference of two units' true values.
unit_differences <- function(fit, x, type) {
  two <- data.frame(area = 999, x = x, unit = 1:2)
  truths <- quietly(
    bootstrap(
      fit, two, list("mean", "poverty_rate"), 1, by = ~unit, type = type, predictor = "synthetic",
      B = 3000, seed = 1
    )
  )$truths
  truths[1, ] - truths[3, ]
}

test_that("the residual bootstrap keeps the fitted variances, and the residuals' tails", {
  fit <- sae_ner(y ~ x, uneven_survey(), ~area)
  draws <- bootstrap(fit, type = "residual", B = 3000, seed = 1)$parameters
  expect_close(colMeans(draws), c(coef(fit), varcomp(fit)), 0.03, 0.1)
  residuals <- residuals(fit) - mean(residuals(fit))
  kurtosis <- mean(residuals^4) / mean(residuals^2)^2
  expect_close(sd(draws[, "residual"]), sigma(fit)^2 * sqrt((kurtosis - 1) / nobs(fit)), 0.1)
  expect_gt(mean(unit_differences(fit, 0, "residual")^4) / (2 * sigma(fit)^2)^2, 6)
})

test_that("the wild bootstrap keeps a spread that changes with the prediction", {
  survey <- uneven_survey()
  fit <- sae_ner(y ~ x, survey, ~area)
  spread <- tapply(residuals(fit), survey$x, function(r) sqrt(mean(r^2)))
  expect_close(sapply(0:1, function(x) sd(unit_differences(fit, x, "wild"))) / sqrt(2), spread, 0.1)
  slope <- bootstrap(fit, type = "wild", B = 2000, seed = 1)$parameters[, "x"]
  expect_close(sd(slope), sqrt(sum(spread^2 / table(survey$x))), 0.1)
  expect_gt(sd(slope), 1.5 * sqrt(vcov(fit)[2, 2]))
})

test_that("for normal data all types agree, in both models", {
  world <- small_world(areas = 100, size = 20)
  models <- list(
    list(fit_world(world, transform = "log"), census(world$census, sample = "included")),
    list(sae_fh(y ~ x, small_areas(m = 100), ~d), NULL)
  )
  for (model in models) {
    run <- function(type, ...) {
      bootstrap(model[[1]], model[[2]], type = type, B = 400, seed = 1, ...)
    }
    parametric <- mse(run("parametric"))$mse
    for (type in c("residual", "wild")) {
      expect_close(mean(mse(run(type))$mse / parametric), 1, 0.1)
      expect_identical(run(type, threads = 1)$truths, run(type, threads = 2)$truths)
    }
  }
  expect_output(print(mse(run("wild"))), "bootstrap, wild, B = 400")
})

test_that("the cases bootstrap equals resampling areas and units in R", {
  survey <- transform(small_world(areas = 22)$survey, y = log(y))
  withr::local_seed(1)
  resample <- function(rows) rows[sample.int(length(rows), replace = TRUE)]
  by_hand <- t(replicate(500, {
    rows <- lapply(resample(split(seq_len(nrow(survey)), survey$area)), resample)
    drawn <- transform(survey[unlist(rows), ], area = rep(seq_along(rows), lengths(rows)))
    fit <- suppressWarnings(sae_ner(y ~ x, drawn, ~area))
    c(coef(fit), varcomp(fit))
  }))
  ours <- bootstrap(sae_ner(y ~ x, survey, ~area), type = "cases", B = 4000, seed = 1)$parameters
  for (k in 1:4) expect_gt(suppressWarnings(ks.test(ours[, k], by_hand[, k]))$p.value, 0.002)
})

test_that("the cases bootstrap serves area-level parameters, and tells of lost levels", {
  areas <- small_areas(m = 200)
  fit <- sae_fh(y ~ x, areas, ~d)
  boot <- bootstrap(fit, type = "cases", B = 2000, seed = 1)
  w <- 1 / (varcomp(fit) + areas$d)
  sandwich <- vcov(fit) %*% crossprod(cbind(1, areas$x) * w * residuals(fit, 0)) %*% vcov(fit)
  expect_close(summary(boot)$parameters$std_error[1:2], sqrt(diag(sandwich)), 0.08)
  expect_identical(bootstrap(fit, type = "cases", B = 2000, seed = 1, threads = 1), boot)
  expect_refused(bootstrap(fit, area_means(areas), type = "cases"), "only the parameters")
  rare <- sae_fh(y ~ I(code <= 2), areas, ~d)
  expect_warning(bootstrap(rare, type = "cases", seed = 1), class = "saekit_warning_replicates")
})
