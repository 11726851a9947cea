world <- nested_world(2)
survey <- world$survey
units <- world$census
fit <- sae_ner(y ~ x, survey, ~area, subarea = ~part)

nested_covariance <- function(theta, a, b = a) {
  theta[1] * alike(a$area, b$area) + theta[2] * alike(a$part, b$part) + theta[3] * alike(a$id, b$id)
}

test_that("the two-fold model is lmer's with nested effects", {
  need_peer("lme4")
  for (method in c("REML", "ML")) {
    own <- update(fit, method = method, variance = ~ 1 + id %% 3)
    peer <- lme4::lmer(
      y ~ x + (1 | area) + (1 | part), survey, method == "REML", weights = 1 / (1 + id %% 3),
      control = lme4::lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10))
    )
    expect_close(varcomp(own), as.data.frame(lme4::VarCorr(peer))$vcov[c(2, 1, 3)], 1e-5)
    expect_close(c(coef(own), vcov(own)), c(lme4::fixef(peer), as.vector(vcov(peer))), 1e-5)
    expect_close(logLik(own), logLik(peer))
    expect_close(fitted(own), fitted(peer), 1e-5)
    effects <- lme4::ranef(peer)
    for (level in list(c("area", "area"), c("subarea", "part"))) {
      expect_close(ranef(own, level[1]), effects[[level[2]]], 1e-4, floor = 0.01)
      expect_close(
        attr(ranef(own, level[1]), "variance"), as.vector(attr(effects[[level[2]]], "postVar")),
        1e-4
      )
    }
  }
})

test_that("means and their MSE are the dense ones at every level", {
  x <- cbind(1, survey$x)
  for (method in c("REML", "ML")) {
    own <- update(fit, method = method)
    theta <- unname(varcomp(own))
    for (by in list(~area, ~part, ~ id %% 3)) {
      group <- eval(by[[2]], units)
      weights <- alike(sort(unique(group)), group)
      weights <- weights / rowSums(weights)
      parts <- function(theta) {
        v <- nested_covariance(theta, survey)
        shared <- weights %*% nested_covariance(theta, units, survey)
        b <- shared %*% solve(v)
        list(
          v = v, b = b,
          g1 = rowSums((weights %*% nested_covariance(theta, units)) * weights) -
            rowSums(b * shared)
        )
      }
      at <- parts(theta)
      slope <- function(k, what) (parts(theta + 1e-6 * (1:3 == k))[[what]] - at[[what]]) / 1e-6
      gls <- dense_gls(survey$y, x, at$v)
      dv <- lapply(1:3, function(k) gls$inverse %*% slope(k, "v"))
      covariance <- solve(outer(1:3, 1:3, Vectorize(function(j, k) sum(dv[[j]] * t(dv[[k]])) / 2)))
      db <- lapply(1:3, slope, "b")
      g3 <- 0
      for (j in 1:3) {
        for (k in 1:3) g3 <- g3 + covariance[j, k] * rowSums((db[[j]] %*% at$v) * db[[k]])
      }
      traces <- sapply(dv, function(d) sum(gls$vcov * (t(x) %*% d %*% gls$inverse %*% x)))
      bias <- if (method == "ML") -sapply(1:3, slope, "g1") %*% covariance %*% traces / 2 else 0
      gap <- weights %*% cbind(1, units$x) - at$b %*% x
      table <- mse(own, census(units, sample = "included", id = ~id), by = by)
      expect_close(table$estimate, gap %*% gls$beta + at$b %*% survey$y)
      expect_close(table$mse, at$g1 + rowSums((gap %*% gls$vcov) * gap) + 2 * g3 - bias, 1e-4)
    }
  }
  means <- aggregate(x ~ area + part, units, mean)
  expect_close(
    mse(fit, area_means(means, ~10))[c("n", "estimate", "mse")] + 1,
    mse(fit, census(units, sample = "included"))[c("n", "estimate", "mse")] + 1
  )
})

test_that("other indicators follow the joint law of an area's units", {
  logged <- sae_ner(y ~ x, transform(survey, y = exp(y)), ~area, transform = "log", subarea = ~part)
  theta <- unname(varcomp(logged))
  others <- transform(units, id = -id)
  b <- nested_covariance(theta, others, survey) %*% solve(nested_covariance(theta, survey))
  centre <- drop(cbind(1, units$x) %*% coef(logged) + b %*% residuals(logged, level = 0))
  spread <- nested_covariance(theta, others) - b %*% nested_covariance(theta, survey, others)
  poor <- pnorm(log(6), centre, sqrt(diag(spread)))
  for (by in c("area", "part")) {
    expect_close(
      predict(logged, units, "poverty_rate", 6, by = by)$estimate, tapply(poor, units[[by]], mean)
    )
  }
  # The square of a mean shows how the units go together.
  square <- list(square = function(y, w) (mean(log(y)) - 2)^2)
  weights <- alike(1:15, units$area) / 40
  expect_close(
    predict(logged, units, square, L = 4000, seed = 1)$estimate,
    (weights %*% centre - 2)^2 + rowSums((weights %*% spread) * weights), 0.1
  )
  boot <- bootstrap(fit, units, B = 3000, seed = 1)
  expect_close(apply(boot$truths, 1, var), rep(sum(theta / c(1, 4, 40)), 15), 0.12)
  expect_close(mse(boot)$mse, mse(fit, units)$mse, 0.12)
  powered <- update(logged, transform = "box_cox")
  expect_gte(logLik(powered), logLik(logged))
  expect_lt(abs(powered$transform$lambda), 0.4)
})

test_that("subareas are told apart within their areas, and the census may lack some", {
  local <- function(rows) transform(rows, part = (part - 1) %% 4 + 1)
  again <- sae_ner(y ~ x, local(survey), ~area, subarea = ~part)
  expect_equal(mse(again, local(units)), mse(fit, units), ignore_attr = "details")
  parts <- predict(again, local(units), by = ~part)
  expect_close(
    parts$estimate[match(paste(2, "/", 1:4), parts$area)],
    predict(fit, units, by = ~part)$estimate[5:8]
  )

  renamed <- transform(units, part = -part)
  expect_message(table <- predict(fit, renamed), "only used in the fit")
  expect_equal(table$n, predict(fit, units)$n)
  effect <- c(ranef(fit)[[1]], 0)[match(1:15, unique(survey$area), 13)]
  expect_close(
    table$estimate, coef(fit)[1] + coef(fit)[2] * tapply(units$x, units$area, mean) + effect
  )
  expect_refused(
    quietly(predict(fit, census(renamed, sample = "excluded"))), "lacks sampled subareas"
  )
  expect_refused(predict(fit, units[-3]), "needs the column `part`")
  expect_refused(sae_ner(y ~ x, survey, ~part, subarea = ~area), "smaller of the two")
  expect_refused(update(fit, weights = ~id), "no survey")
})

test_that("cross-validation leaves out whole areas", {
  without <- update(fit, data = survey[survey$area != 3, ])
  expect_close(
    cross_validate(fit)$predicted[3], sum(coef(without) * c(1, mean(survey$x[survey$area == 3])))
  )
  expect_close(in_data_order(fit, solve_working(fit)$fitted), fitted(fit))
})
