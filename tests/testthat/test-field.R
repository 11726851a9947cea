w <- lattice_weights(6, islands = 2)
figures <- c("estimate", "mse")

fit_field <- function(rows, neighbours = w, ...) {
  timed <- anyDuplicated(rows$area) > 0
  sae_fh(y ~ x, rows, ~d, ~area, neighbours = neighbours, time = if (timed) ~time, ...)
}

test_that("the spatial model is that of sae on the grapes", {
  grapes <- peer_data("grapes", "sae")
  near <- peer_data("grapesprox", "sae")
  for (method in c("REML", "ML")) {
    fit <- sae_fh(grapehect ~ area + workdays - 1, grapes, ~var, method = method, neighbours = near)
    peer <- sae::mseSFH(
      grapehect ~ area + workdays - 1, var, near, method, 500, 1e-8, data = grapes
    )
    expect_close(varcomp(fit), unlist(peer$est$fit[c("refvar", "spatialcorr")]), 1e-5)
    expect_close(mse(fit)[figures], cbind(peer$est$eblup, peer$mse), 1e-5)
  }
})

test_that("the spatio-temporal model is that of sae, and Rao-Yu that of sae2", {
  rows <- peer_data("spacetime", "sae")
  near <- peer_data("spacetimeprox", "sae")
  fit <- sae_fh(Y ~ X1 + X2, rows, ~Var, ~Area, neighbours = near, time = ~Time)
  peer <- sae::eblupSTFH(
    Y ~ X1 + X2, 11, 3, Var, near, MAXITER = 999, PRECISION = 1e-9, data = rows
  )
  expect_close(summary(fit)$variances[c(1, 3, 2, 4), ], peer$fit$estvarcomp, 1e-4)
  expect_close(predict(fit)$estimate, peer$eblup, 1e-6)

  need_peer("sae2")
  rows <- field_world(1, w, 1:5)
  peer <- sae2::eblupRY(y ~ x, 36, 5, diag(rows$d), PRECISION = 1e-7, data = rows)
  fit <- fit_field(rows, NULL)
  expect_close(varcomp(fit), peer$delta[c(2, 1, 3)], 1e-4)
  expect_close(
    mse(fit)[figures], cbind(as.vector(t(peer$eblup)), as.vector(t(peer$eblup.mse))), 1e-4
  )
})

test_that("estimates and errors are the dense ones, with islands, gaps and missing cells", {
  for (case in list(list(w, 1), list(NULL, c(1, 2, 4, 5)), list(w, c(1, 2, 3.5)))) {
    rows <- field_world(2, w, case[[2]], missing = 6)
    fit <- quietly(fit_field(rows, case[[1]]))
    theta <- field_theta(fit)
    dense <- dense_field(rows, w, theta)
    expect_close(mse(fit)[figures], c(dense$estimate, dense$mse), 1e-5)
    expect_close(mse(fit, method = "naive")$mse, dense$naive)
    expect_close(logLik(fit), dense$log_likelihood)
    expect_equal(mse(fit)$n, 1 - is.na(rows$y))
    expect_close(fitted(fit), dense$estimate[!is.na(rows$y)])
    expect_close(in_data_order(fit, solve_working(fit)$fitted), fitted(fit))
    seen <- rows[!is.na(rows$y), ]
    free <- theta != 0
    best <- optim(theta[free], function(own) {
      v <- field_covariance(seen, w, replace(theta, free, own)) + diag(seen$d)
      -dense_log_likelihood(seen$y, cbind(1, seen$x), v, TRUE)
    })
    expect_lt(-best$value - logLik(fit), 1e-7)
  }
})

test_that("changes and regional totals are linear targets too", {
  rows <- transform(field_world(3, w, 1:4, missing = 9), region = area %% 3)
  fit <- fit_field(rows)
  change <- outer(1:36, rows$area, "==") * rep((rows$time == 4) - (rows$time == 2), each = 36)
  expect_close(
    mse(fit, change = c(2, 4))[figures],
    unlist(dense_field(rows, w, field_theta(fit), change)[figures]), 1e-5
  )
  totals <- outer(0:2, rows$region, "==") * rep(rows$size * (rows$time == 3), each = 3)
  expect_close(
    mse(fit, area_means(rows, ~size), "total", by = ~region, times = 3)[figures],
    unlist(dense_field(rows, w, field_theta(fit), totals)[figures]), 1e-5
  )
  met <- benchmark(predict(fit), "direct", size = ~size)
  seen <- !is.na(rows$y)
  expect_close(
    rowsum((rows$size * met$estimate)[seen], rows$time[seen]),
    rowsum((rows$size * rows$y)[seen], rows$time[seen])
  )
  expect_refused(predict(fit, times = 9), "response is NA")
})

test_that("a pair of area and time without a row is predicted if its covariates are known", {
  rows <- transform(field_world(3, w, 1:4, missing = 9), x = area %% 5)
  expect_equal(mse(fit_field(na.omit(rows))), mse(fit_field(rows)), ignore_attr = "details")
  dated <- transform(rows, time = as.Date(paste0("2024-", time, "-01")))
  expect_equal(
    mse(fit_field(dated))[figures], mse(fit_field(rows))[figures], ignore_attr = "details"
  )
  expect_message(predict(fit_field(na.omit(field_world(3, w, 1:4, missing = 9)))), "9 pairs")
})

test_that("a zero correlation gives the plain model", {
  rows <- field_world(1, w, missing = 3)
  plain <- sae_fh(y ~ x, rows, ~d, ~area)
  fit <- fit_field(rows)
  fit$params[3:4] <- c(varcomp(plain), 0)
  fit[c("params", "q_covariance")] <- with(
    conditioned_fits(fit, cbind(fit$params), TRUE, NULL), list(drop(params), matrix(covariance, 2))
  )
  expect_close(mse(fit, method = "naive")[figures], mse(plain, method = "naive")[figures])
  expect_close(simulate(fit, 3, seed = 1), simulate(plain, 3, seed = 1))
})

test_that("the bootstrap agrees with the formula, and transformations integrate", {
  rows <- field_world(4, w, 1:4, missing = 9)
  fit <- fit_field(rows)
  boot <- bootstrap(fit, B = 400, seed = 1)
  expect_close(mean(mse(boot)$mse), mean(mse(fit)$mse), 0.06)
  expect_close(
    mean(mse(fit, method = "corrected_bootstrap", B = 100, seed = 1)$mse), mean(mse(fit)$mse), 0.06
  )
  expect_close(apply(boot$truths, 1, var), diag(field_covariance(rows, w, field_theta(fit))), 0.3)
  expect_identical(
    bootstrap(fit, B = 8, seed = 1, threads = 1)$predictions, boot$predictions[, 1:8]
  )

  logged <- fit_field(transform(rows, y = exp(y), d = d * exp(2 * y)), transform = "log")
  dense <- dense_field(rows, w, field_theta(fit))
  table <- mse(logged)
  expect_close(table$estimate, exp(dense$estimate + dense$g1 / 2), 1e-5)
  expect_close(table$upper, exp(mse(fit)$upper), 1e-5)
  prior <- diag(field_covariance(rows, w, field_theta(fit)))
  expect_close(
    predict(logged, type = "synthetic")$estimate,
    exp(predict(fit, type = "synthetic")$estimate + prior / 2), 1e-5
  )
  expect_refused(mse(fit, method = "jackknife"), "does not serve")
})

test_that("every form of neighbours gives the same fit, in any order", {
  for (package in c("sf", "spdep")) need_peer(package)
  grid <- sf::st_make_grid(sf::st_bbox(c(xmin = 0, ymin = 0, xmax = 6, ymax = 6)), n = 6)
  rows <- transform(field_world(1, w, missing = 2), area = sprintf("A%02d", area))
  withr::local_seed(1)
  order <- sample(36)
  layer <- sf::st_sf(area = rows$area, geometry = grid)[order, ]
  nb <- structure(spdep::poly2nb(layer), region.id = layer$area)
  binary <- structure(spdep::nb2mat(nb, style = "B"), dimnames = list(layer$area, layer$area))
  expected <- mse(fit_field(rows, layer))
  forms <- list(nb, spdep::nb2listw(nb), binary[, 36:1], Matrix::Matrix(binary, sparse = TRUE))
  for (form in forms) {
    expect_equal(mse(fit_field(shuffled(rows), form)), expected)
  }
  expect_message(fit <- fit_field(rows[order, ], unname(binary)), "in the order")
  expect_equal(mse(fit), expected)
  expect_equal(mse(update(fit, data = rows)), expected)

  expect_refused(fit_field(rows, binary[, -1]), "must be square")
  expect_refused(fit_field(rows[-3, ], binary), "`data` lacks area \"A03\"")
  expect_refused(fit_field(rows, layer[layer$area != "A05", ]), "`neighbours` lacks area \"A05\"")
  expect_refused(fit_field(rows[-3, ], unname(binary)), "36 areas.*35")
  expect_refused(fit_field(rows, -binary), "negative")
  expect_refused(fit_field(rows, 0 * binary), "No area")
  expect_refused(fit_field(rows, binary, method = "PR"), "does not serve")
  expect_refused(fit_field(rbind(rows, rows), NULL), "more than one row at one time")
})

test_that("a correlation at its bound is reported", {
  rows <- field_world(1, w, 1:4)
  rows$y <- rows$x + sin(rows$area) * 3 * (-1)^rows$time
  told <- capture_warnings(fit <- fit_field(rows, NULL))
  expect_match(told, "`rho_time` is estimated at -0.999", all = FALSE)
  expect_true(all(quietly(mse(fit))$mse > 0))
})

test_that("Moran's I is that of spdep, and fires only where neighbours are alike", {
  need_peer("spdep")
  w <- lattice_weights(10)
  rows <- field_world(1, w, theta = c(1, 0.8, 0, 0))
  checks <- diagnose(sae_fh(y ~ x, rows, ~d, ~area), neighbours = w)
  peer <- spdep::moran.test(
    checks$areas$effect, spdep::mat2listw(w, style = "W"), randomisation = FALSE
  )
  expect_close(checks$moran[-1], c(peer$estimate[1], peer$p.value))
  is_ok <- function(checks) checks$verdict$ok[checks$verdict$check == "neighbours"]
  expect_false(is_ok(checks))
  expect_true(is_ok(diagnose(fit_field(rows, w))))
  flat <- field_world(1, w, theta = c(1, 0, 0, 0), missing = 5)
  expect_true(is_ok(diagnose(sae_fh(y ~ x, flat, ~d, ~area), neighbours = w)))
})

test_that("the tools for choosing a model serve these too", {
  rows <- field_world(2, w, 1:3)
  fit <- fit_field(rows)
  without <- dense_field(transform(rows, y = replace(y, area == 9, NA)), w, field_theta(fit))
  expect_close(cross_validate(fit)$predicted[9], mean(without$estimate[rows$area == 9]))
  expect_equal(quietly(anova(fit_field(rows, NULL), fit))$Df[2], 1)
  expect_equal(test_area_effect(fit, 19, seed = 1)$p.value, 0.05)
  expect_equal(drop1(fit)$Df, c(NA, 1))
  expect_gt(attr(conditional_aic(fit), "df"), sum(leverages(solve_working(fit))))
})

test_that("the errors are nearly right in a short study", {
  scores <- score_errors(field_study(60, 7, TRUE, 1:4))
  expect_lt(abs(scores[["relative_bias"]]), 0.12)
  expect_lt(abs(scores[["coverage"]] - 0.95), 0.02)
})

test_that("a correlation beside the end of its range does not blow the errors up", {
  w <- lattice_weights(5)
  rows <- data.frame(area = 1:25, d = 1, y = 0.6 * (-1)^(1:25) + 0.8 * sin((1:25)^2))
  fit <- quietly(sae_fh(y ~ 1, rows, ~d, ~area, neighbours = w))
  fit$params[2:3] <- c(1e-5, -0.995)
  expect_warning(table <- mse(fit), "swamped")
  expect_lt(max(table$mse), 1)
})
