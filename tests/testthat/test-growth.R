growth_lmer <- function(formula, data, method) {
  control <- lme4::lmerControl("bobyqa", calc.derivs = FALSE, optCtrl = list(rhoend = 1e-10))
  data$area <- factor(data$area)
  lme4::lmer(formula, data, REML = method == "REML", control = control)
}

test_that("fixed and random curves agree with lmer on an unbalanced panel", {
  need_peer("lme4")
  world <- panel_world()
  peers <- list(
    y ~ 0 + area:group + area:group:time + x + v + (1 | unit),
    y ~ group * time + x + v + (time | area) + (1 | unit),
    y ~ group * time + x + v + (time | area:group) + (1 | unit),
    y ~ group * (time + I(time^2)) + x + v + (time + I(time^2) | area) + (1 | unit)
  )
  for (method in c("REML", "ML")) {
    random <- function(...) fit_panel(world, curves = "random", method = method, ...)
    fits <- list(
      fit_panel(world, method = method), random(), random(deviations = "separate"),
      suppressWarnings(random(degree = 2))
    )
    for (k in 1:4) {
      fit <- fits[[k]]
      peer <- suppressMessages(growth_lmer(peers[[k]], world$survey, method))
      names <- names(coef(fit))
      expect_close(coef(fit), lme4::fixef(peer)[names], 1e-4, 1)
      expect_close(vcov(fit), as.matrix(vcov(peer))[names, names], 1e-4, 0.1)
      expect_close(model.matrix(fit), model.matrix(peer)[, names])
      expect_close(
        varcomp(fit)[c("unit", "residual")], c(lme4::VarCorr(peer)$unit, sigma(peer)^2), 1e-4
      )
      expect_gt(as.numeric(logLik(fit)), as.numeric(logLik(peer)) - 1e-7)
      expect_close(logLik(fit), logLik(peer), 1e-7)
      expect_equal(attr(logLik(fit), "df"), attr(logLik(peer), "df"))
      expect_close(residuals(fit), residuals(peer), 1e-4, 1)
      levels <- lme4::ranef(peer)$unit
      expect_close(ranef(fit, level = "unit"), levels, 1e-4, 1)
      expect_close(attr(ranef(fit, level = "unit"), "variance"), attr(levels, "postVar"), 1e-4)
      if (k %in% 2:3) expect_close(ranef(fit), lme4::ranef(peer)[[2]], 1e-4, 1)
    }
  }
})

test_that("AR(1) errors agree with lme", {
  world <- panel_world(2, 15)
  fit <- fit_panel(world, curves = "random", residual = "ar1")
  peer <- nlme::lme(
    y ~ group * time + x + v, world$survey, list(area = ~time, unit = ~1),
    nlme::corAR1(form = ~time),
    control = nlme::lmeControl(msTol = 1e-14, tolerance = 1e-12, msMaxIter = 500, niterEM = 100)
  )
  expect_close(coef(fit), nlme::fixef(peer)[names(coef(fit))], 1e-4, 1)
  expect_close(varcomp(fit)["rho"], coef(peer$modelStruct$corStruct, FALSE), 1e-4, 1)
  expect_gt(as.numeric(logLik(fit)), as.numeric(logLik(peer)) - 1e-8)
  expect_close(logLik(fit), logLik(peer), 1e-7)
})

test_that("on balanced data the closed form is the iterative fit, and the slides' formulas", {
  world <- panel_world(miss = 0)
  for (method in c("REML", "ML")) {
    fit <- fit_panel(world, y ~ x, degree = 2, method = method)
    expect_true(fit$survey$mixed$balanced)
    iterated <- fit
    iterated$survey$mixed$balanced <- FALSE
    expect_close(run_fit(iterated)$params, fit$params, 1e-7, 1e-3)
  }
  y <- t(unclass(xtabs(y ~ unit + time, world$survey)))
  units <- world$units[match(colnames(y), world$units$unit), ]
  c <- t(model.matrix(~ 0 + paste(area, group), units))
  a <- outer(c(1, 2, 4, 5), 0:2, "^")
  h <- scale(a[, -1], scale = FALSE)
  spread <- t(c) %*% solve(tcrossprod(c))
  between <- lm.fit(cbind(t(c), units$x), colMeans(y))
  xi2 <- solve(crossprod(h), t(h) %*% y %*% spread)
  found <- growth_matrices(fit)
  expect_close(found$Xi2, xi2)
  expect_close(c(found$xi1, found$gamma), between$coefficients)
  expect_close(found$B, qr.solve(a, outer(rep(1, 4), between$coefficients[1:16]) + h %*% xi2))
  expect_close(found$H, h, floor = 1)
  expect_equal(colnames(found$B)[1:3], c("1:a", "1:b", "2:a"))
  expect_close(sum(varcomp(fit) * c(1, 1 / 4)), mean(between$residuals^2))
})

test_that("the matrices of random curves give the fitted values", {
  world <- panel_world()
  fit <- fit_panel(world, curves = "random")
  found <- growth_matrices(fit)
  with(world$survey, expect_close(
    (found$A %*% found$B)[cbind(as.character(time), paste0(area, ":", group))] +
      cbind(x, v) %*% found$gamma,
    fitted(fit, level = 1)
  ))
})

test_that("levels and changes are those of the general prediction theorem", {
  world <- panel_world(3, 7, 8, 6)
  for (curves in c("fixed", "random")) {
    people <- world$census[world$census$area < 7 | curves == "random", ]
    # Some units leave the population.
    gone <- people$time == 5 & people$unit %% 8 == 0
    people <- people[!gone, ]
    rows <- rbind(
      world$survey[names(people)], people[!rownames(people) %in% rownames(world$survey), ]
    )
    x <- model.matrix(
      if (curves == "fixed") ~ 0 + x + v + paste(area, group) / time else ~ group * time + x + v,
      rows
    )
    for (method in c("REML", "ML")) {
      fit <- suppressWarnings(fit_panel(world, curves = curves, residual = "ar1", method = method))
      dense <- function(weights) {
        dense_targets(
          world$survey$y, x, panel_covariance(rows), panel_theta(fit),
          c(if (curves == "random") 1:3, 4:6), weights, method == "ML",
          if (curves == "fixed") -(1:2)
        )[1:2]
      }
      ours <- function(...) {
        mse(fit, census(people, weights = ~w, sample = "included"), ...)[c("estimate", "mse")]
      }
      at <- function(time, level) mean_weights(ifelse(rows$time == time, level, NA), rows$w)
      expect_close(
        ours(), dense(mean_weights(with(rows, paste(area, time, group)), rows$w)), 1e-5, 1e-6
      )
      expect_close(ours(times = 4, by_group = FALSE), dense(at(4, rows$area)), 1e-5)
      cell <- paste(rows$area, rows$group)
      expect_close(ours(change = c(2, 5)), dense(at(5, cell) - at(2, cell)), 1e-5, 1e-6)
      expect_close(
        ours("total", change = c(5, 1), by = ~I(area > 0), by_group = FALSE),
        dense(t(rows$w * ((rows$time == 1) - (rows$time == 5)))), 1e-5
      )
    }
  }
})

test_that("times that were not surveyed are predicted from every form of population", {
  world <- panel_world(4, 7, 8, 4)
  fit <- suppressWarnings(fit_panel(world, y ~ x, curves = "random", residual = "ar1"))
  future <- merge(world$units, data.frame(time = c(3, 7)))
  rows <- rbind(world$survey[names(future)], future)
  wanted <- seq_len(nrow(rows)) > nrow(world$survey)
  dense <- function(rows) {
    weights <- mean_weights(ifelse(wanted, with(rows, paste(area, time, group)), NA))
    later <- rep(c(FALSE, FALSE, TRUE, TRUE), 7)
    dense_targets(
      world$survey$y, model.matrix(~ group * time + x, rows), panel_covariance(rows),
      panel_theta(fit), 1:6, rbind(weights, weights[later, ] - weights[!later, ])
    )[1:2]
  }
  ours <- function(newdata) {
    columns <- c("estimate", "mse")
    rbind(mse(fit, newdata, times = c(7, 3))[columns], mse(fit, newdata, change = c(3, 7))[columns])
  }
  linked <- dense(rows)
  means <- aggregate(x ~ area + group, world$units, mean)
  expect_close(ours(area_means(means, ~4)), linked, 1e-5)
  expect_close(ours(census(world$units, sample = "included")), linked, 1e-5)
  expect_close(ours(census(future[names(future) != "unit"], sample = "included")), linked, 1e-5)
  rest <- world$units[!world$units$unit %in% world$survey$unit, ]
  expect_close(ours(census(rest, sample = "excluded")), linked, 1e-5)
  rows$unit[wanted] <- -rows$unit[wanted]
  expect_close(ours(world$units), dense(rows), 1e-5)
  expect_close(ours(future), dense(rows), 1e-5)
  expect_close(ours(area_means(means)), ours(census(world$units, size = ~1e9)), 1e-6)
})

test_that("without covariates no population is needed", {
  world <- panel_world()
  fit <- fit_panel(world, y ~ 1)
  table <- mse(fit, times = 0, method = "naive")
  expect_named(
    table,
    c("area", "time", "group", "indicator", "n", "N", "estimate", "mse", "cv", "lower", "upper")
  )
  expect_close(table$estimate, coef(fit)[1:16])
  expect_close(table$mse, diag(vcov(fit))[1:16])
  expect_equal(predict(fit)$n, as.vector(table(world$survey[c("group", "time", "area")])))
  expect_refused(predict(fit, by_group = FALSE), "size")
})

test_that("the bootstrap agrees with the analytic errors, and changes are differences", {
  world <- panel_world(5, 30)
  people <- census(world$census[world$census$area < 30, ], sample = "included")
  for (curves in c("fixed", "random")) {
    fit <- fit_panel(world, curves = curves, residual = "ar1")
    for (change in list(NULL, c(1, 5))) {
      analytic <- mse(fit, people, change = change)$mse
      for (method in c("bootstrap", "corrected_bootstrap", if (curves == "random") "jackknife")) {
        resampled <- mse(fit, people, change = change, method = method, B = 100, seed = 1)$mse
        expect_close(mean(resampled / analytic), 1, 0.06)
      }
    }
    levels <- as.data.frame(bootstrap(fit, people, B = 3, times = c(1, 5), seed = 1))
    changes <- as.data.frame(bootstrap(fit, people, B = 3, change = c(1, 5), seed = 1))
    expect_close(changes$estimate, with(levels, estimate[time == 5] - estimate[time == 1]))
  }
})

test_that("the jackknife and the corrected bootstrap equal fitting again by hand", {
  world <- panel_world()
  census <- world$census[world$census$area < 9, ]
  is_sampled <- with(census, paste(unit, time)) %in% with(world$survey, paste(unit, time))
  rows <- rbind(world$survey[names(census)], census[!is_sampled, ])
  means_at <- function(time) {
    mean_weights(ifelse(rows$time == time, paste(rows$area, rows$group), NA))
  }
  covariance <- panel_covariance(rows)
  designs <- list(
    random = model.matrix(~ group * time + x + v, rows),
    fixed = model.matrix(~ 0 + paste(area, group) / time + x + v, rows)
  )
  for (curves in names(designs)) {
    fit <- quietly(fit_panel(world, curves = curves, residual = "ar1"))
    x <- designs[[curves]]
    dense <- dense_case(
      fit, x, means_at(5) - means_at(1), function(fit) covariance(panel_theta(fit)),
      function(fit) coef(fit)[colnames(x)]
    )
    expect_resampled_by_hand(
      dense, fit, census(
        census, sample = "included"
      ), change = c(1, 5), jackknife = curves == "random"
    )
  }
})

test_that("years, dates and the order of rows change no prediction", {
  world <- panel_world()
  run <- function(move, order = identity) {
    world$survey <- order(transform(world$survey, time = move(time)))
    fit <- fit_panel(world, y ~ x, degree = 2, residual = "ar1")
    people <- census(order(world$units[world$units$area < 9, ]), sample = "included")
    mse(fit, people, times = move(c(2, 6)), method = "bootstrap", B = 5, seed = 1)
  }
  plain <- run(identity)
  expect_identical(run(identity, shuffled), plain)
  expect_close(run(function(time) time + 2020)[7:8], plain[7:8], 1e-6)
  dated <- run(function(time) as.Date("2020-01-01") + 91 * time)
  expect_close(dated[7:8], plain[7:8], 1e-5)
  expect_s3_class(dated$time, "Date")
})

test_that("a panel that does not add up is refused by name", {
  world <- panel_world()
  with_survey <- function(survey, ...) fit_panel(list(survey = survey), ...)
  survey <- world$survey
  expect_refused(
    with_survey(rbind(survey, survey[survey$unit == 14, ][1, ])), "\"14\" appears twice"
  )
  expect_refused(
    with_survey(within(survey, area[unit == 14][1] <- 1)), "\"14\" appears in more than one area"
  )
  expect_refused(with_survey(within(survey, group[unit == 14][1] <- "a")), "more than one group")
  expect_refused(with_survey(survey[survey$area != 2 | survey$time == 1, ]), "\"2, a\".*random")
  expect_refused(with_survey(survey, degree = 4), "5 different times")
  expect_refused(with_survey(survey[!duplicated(survey$unit), ]), "observed twice")
  expect_refused(with_survey(survey[survey$time < 3, ], residual = "ar1"), "not identified")
  expect_message(with_survey(within(survey, time[3] <- NA)), "`time`: row 3")
  expect_warning(with_survey(survey, y ~ x + sqrt(area) + time), "sqrt.area.*time")

  fit <- with_survey(survey)
  expect_refused(predict(fit, world$census), "\"9, a\".*curves = \"random\"")
  people <- world$census[world$census$area < 9, ]
  expect_refused(predict(fit, people, times = 9), "no rows at")
  expect_refused(predict(fit, people, times = Sys.Date()), "must hold numbers")
  expect_refused(predict(fit, people, change = 2), "two different")
  expect_refused(predict(fit, within(people, group[1] <- "c")), "never had")
  expect_refused(
    predict(fit, census(people[people$unit != 14, ], sample = "included")), "not found"
  )
  expect_refused(predict(fit, census(people, sample = "excluded")), "unknown at the times")
  expect_refused(mse(fit, people, method = "jackknife"), "analytic")
  expect_message(predict(fit, people[people$time == 1, names(people) != "time"]), "every time")
})
