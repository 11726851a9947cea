test_that("each Fay-Herriot estimator and its MSE follow the textbook", {
  areas <- small_areas(variance = 2)
  m <- nrow(areas)
  for (method in c("REML", "ML", "FH", "PR", "ADM", "AML")) {
    case <- fh_case(areas, method)
    a <- case_variances(case)[1]
    blup <- dense_blup(case, a)
    w <- 1 / (a + areas$d)
    profiled <- -sum(diag(solve(crossprod(case$x * sqrt(w)), crossprod(case$x * w))))
    variance <- switch(
      method, PR = 2 * sum((a + areas$d)^2) / m^2, FH = 2 * m / sum(w)^2, 2 / sum(w^2)
    )
    bias <- switch(method,
      REML = 0, PR = 0, FH = 2 * (m * sum(w^2) - sum(w)^2) / sum(w)^3, ML = profiled / sum(w^2),
      ADM = 2 / (a * sum(w^2)), AML = (profiled + 2 / a) / sum(w^2)
    )
    naive <- blup$g1 + blup$g2
    squared <- (areas$d * w)^2
    fit <- sae_fh(y ~ x, areas, ~d, method = method)
    expect_close(c(varcomp(fit), coef(fit)), c(a, blup$beta))
    expect_close(
      logLik(fit),
      dense_log_likelihood(case$y, case$x, dense_v(case, a), method %in% c("REML", "ADM"))
    )
    expect_close(
      mse(fit)[c("estimate", "mse")],
      cbind(blup$estimate, naive + squared * (2 * variance * w - bias))
    )
    expect_close(mse(fit, method = "naive")$mse, naive)
    residual <- drop(areas$y - case$x %*% blup$beta)
    expect_close(
      mse(fit, method = "area_specific")$mse,
      naive + squared * (2 * variance * (w * residual)^2 - bias)
    )
  }
})

test_that("the stated bias and variance of each estimator of A are those of its replicates", {
  areas <- small_areas(m = 120, variance = 2)
  for (method in c("REML", "ML", "FH", "PR", "ADM", "AML")) {
    fit <- sae_fh(y ~ x, areas, ~d, method = method)
    draws <- bootstrap(fit, B = 20000, seed = 1)$parameters[, "area"]
    moments <- variance_moments(fit)
    expect_lt(abs(mean(draws) - varcomp(fit) - moments$bias[1]), 3.5 * sd(draws) / sqrt(20000))
    expect_close(var(draws), moments$covariance[1, 1], 0.1)
  }
})

test_that("the moment methods equal those of sae and metafor on the milk data", {
  milk <- transform(peer_data("milk", "sae"), variance = SD^2)
  fit <- sae_fh(yi ~ factor(MajorArea), milk, ~variance, method = "FH")
  peer <- sae::mseFH(yi ~ factor(MajorArea), variance, "FH", 1000, 1e-12, data = milk)
  ours <- mse(fit)
  expect_close(ours[c("estimate", "mse")], cbind(peer$est$eblup, peer$mse), 1e-6)
  expect_close(
    c(varcomp(fit), ours$estimate[1], ours$mse[1]), c(0.01642026, 1.017976, 0.01275701), 1e-6
  )

  need_peer("metafor")
  methods <- c(REML = "REML", ML = "ML", FH = "EB", PR = "HE")
  for (method in names(methods)) {
    peer <- metafor::rma(
      yi ~ factor(MajorArea), variance, data = milk, method = methods[[method]],
      control = list(threshold = 1e-12)
    )
    fit <- sae_fh(yi ~ factor(MajorArea), milk, ~variance, method = method)
    naive <- mse(fit, method = "naive")
    expect_close(varcomp(fit), peer$tau2, 1e-6)
    expect_close(
      cbind(naive$estimate, sqrt(naive$mse)), as.data.frame(metafor::blup(peer))[c("pred", "se")],
      1e-6
    )
  }
})

test_that("a zero variance points to ADM, which has none", {
  areas <- transform(small_areas(), d = 50 * d)
  for (method in c("REML", "ML", "FH", "PR")) {
    expect_warning(
      sae_fh(y ~ x, areas, ~d, method = method), "ADM", class = "saekit_warning_zero_variance"
    )
  }
  for (method in c("ADM", "AML")) {
    expect_close(
      varcomp(sae_fh(y ~ x, areas, ~d, method = method)), case_variances(fh_case(areas, method))[1]
    )
  }
  expect_refused(sae_fh(y ~ x, areas[1:4, ], ~d, method = "ADM"), "too few")
})

test_that("the adjusted likelihoods find the higher of two maxima", {
  grid <- 10^seq(-4, 4, by = 0.01)
  for (spread in c(9, 30)) {
    areas <- data.frame(
      y = c(0.12 * qnorm(ppoints(10)), spread * qnorm(ppoints(10))),
      d = rep(c(0.002, 10), each = 10)
    )
    for (method in c("ADM", "AML")) {
      dense <- log(grid) + vapply(
        grid,
        function(a) {
          dense_log_likelihood(areas$y, cbind(rep(1, 20)), diag(a + areas$d), method == "ADM")
        },
        0
      )
      expect_equal(sum(diff(sign(diff(dense))) < 0), 2)
      expect_close(varcomp(sae_fh(y ~ 1, areas, ~d, method = method)), grid[which.max(dense)], 0.02)
    }
  }
})

test_that("the nested-error moment estimators and their covariances are the quadratic forms", {
  survey <- small_world()$survey
  x <- model.matrix(~ x + region, survey)
  z <- outer(survey$area, 1:10, "==") + 0
  for (method in c("Henderson", "Fuller-Harter")) {
    fit <- sae_ner(y ~ x + region, survey, ~area, method)
    forms <- moment_forms(method, x, z)
    theta <- sapply(forms, function(a) drop(survey$y %*% a %*% survey$y))
    v <- dense_v(list(x = x, z = z), theta)
    expect_close(varcomp(fit), theta)
    expect_close(coef(fit), dense_gls(survey$y, x, v)$beta)
    expect_close(logLik(fit), dense_log_likelihood(survey$y, x, v, FALSE))
    covariance <- outer(
      1:2, 1:2, Vectorize(function(j, k) 2 * sum(diag(forms[[j]] %*% v %*% forms[[k]] %*% v)))
    )
    expect_close(variance_moments(fit)$covariance, covariance)
  }
  only_areas <- sae_ner(y ~ 1, survey, ~area, "Henderson")
  expect_close(sigma(only_areas), sigma(lm(y ~ factor(area), survey)))
})

test_that("Fuller-Harter gives the checked Iowa variances, and shrinks by the printed formula", {
  fit <- iowa_fit(method = "Fuller-Harter")
  expect_equal(round(varcomp(fit), 2), c(area = 139.92, residual = 149.56))

  x <- model.matrix(~ corn_pixels + soybean_pixels, iowa_segments)
  n <- as.vector(table(iowa_segments$county))
  x_mean <- rowsum(x, iowa_segments$county) / n
  y_mean <- drop(rowsum(iowa_segments$corn, iowa_segments$county)) / n
  hat <- x_mean %*% solve(crossprod(x), t(x_mean))
  b <- 1 - 2 * n * diag(hat) + drop(hat^2 %*% n^2)
  c <- sum(1 - n * diag(hat)) / sum(n * b)
  m <- sum(n * (y_mean - x_mean %*% qr.solve(x, iowa_segments$corn))^2) / sum(n * b)
  s2 <- sigma(lm(corn ~ corn_pixels + soybean_pixels + county, iowa_segments))^2
  ratio <- max(0, 9 / 7 * m / s2 - c)
  m_i <- m + (1 / n - c) * s2
  w <- 2 * s2^2 / (22 * m_i)
  k <- 2 * s2 / (ratio + 1 / n) * sum(n^2 * b * (ratio + 1 / n)^2) / sum(n * b)^2
  h <- (s2 / n + (1 / n - c) * w / n) / (m_i + k + (1 / n - c)^2 * w)
  expected <- cbind(1, as.matrix(iowa_counties[3:4])) %*% coef(fit) + (1 - h) *
    (y_mean - x_mean %*% coef(fit))
  expect_close(predict(fit, area_means(iowa_counties))$estimate, expected)
  expect_refused(sae_ner(corn ~ 1, iowa_segments[1:8, ], ~county, "Fuller-Harter"), "too few")
})

test_that("a moment method takes its transformation from REML", {
  world <- small_world()
  fit <- fit_world(world, method = "Henderson", transform = "box_cox")
  expect_equal(fit$transform$lambda, fit_world(world, transform = "box_cox")$transform$lambda)
  expect_equal(
    varcomp(fit),
    varcomp(
      fit_world(world, method = "Henderson", transform = "box_cox", lambda = fit$transform$lambda)
    )
  )
})
