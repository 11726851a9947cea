cells <- multinom_world()
fit <- sae_multinom(cbind(a, b, c) ~ x, cells, ~area)
unseen <- data.frame(area = 21, x = c(-1, 0.5), size = c(300, 500))
everyone <- rbind(cells[names(unseen)], unseen)
people <- census(everyone, ~size, sample = "included")
rest <- everyone$size - c(rowSums(cells[statuses]), 0, 0)
seen <- rbind(rowsum(as.matrix(cells[statuses]), cells$area), 0)
fixed <- cbind(1, everyone$x) %*% matrix(coef(fit), 2)

totals_at <- function(effects) {
  t(seen + rowsum(rest * dense_chances(fixed + effects), everyone$area))
}

test_that("the plug-in totals are the textbook sums", {
  effects <- rbind(as.matrix(ranef(fit)), 0)[everyone$area, ]
  table <- predict(fit, people, "total", type = "plugin")
  expect_identical(as.character(table$category), rep(statuses, 21))
  expect_close(table$estimate, totals_at(effects))
})

test_that("the best predictor is the integral over a fine grid", {
  grid <- as.matrix(expand.grid(seq(-4, 4, 0.1), seq(-4, 4, 0.1)))
  expected <- sapply(c(1, 2, 21), function(area) {
    rows <- which(everyone$area == area)
    chances <- lapply(rows, function(row) dense_chances(sweep(grid, 2, fixed[row, ], "+")))
    log_mass <- -mahalanobis(grid, c(0, 0), getVarCov(fit)) / 2
    for (k in which(rows <= nrow(cells))) {
      log_mass <- log_mass + drop(log(chances[[k]]) %*% unlist(cells[rows[k], statuses]))
    }
    mass <- proportions(exp(log_mass - max(log_mass)))
    seen[area, ] + drop(sapply(chances, crossprod, mass) %*% rest[rows])
  })
  expect_close(matrix(predict(fit, people, "total")$estimate, 3)[, c(1, 2, 21)], expected, 1e-6)
  synthetic <- predict(fit, people, "total", type = "synthetic")
  expect_close(synthetic$estimate[61:63], expected[, 3], 1e-6)
})

test_that("totals add up, for any number of categories", {
  withr::local_seed(1)
  for (count in c(2, 4, 8)) {
    units <- data.frame(area = rep(1:30, each = 60), x = rbinom(1800, 1, 0.5))
    odds <- exp(matrix(rnorm(30 * count, 0, 0.7), 30))
    odds[1:3, 1] <- 0
    units$y <- factor(sapply(units$area, function(area) sample(count, 1, prob = odds[area, ])))
    wide <- suppressWarnings(sae_multinom(y ~ x, units[units$area < 30, ], ~area))
    for (type in c("ebp", "plugin", "synthetic")) {
      table <- predict(wide, census(units, sample = "excluded"), c("mean", "total"), type = type)
      sums <- tapply(table$estimate, table[c("area", "indicator")], sum)
      expect_close(sums, rep(c(1, 120, 60), c(30, 29, 1)), 1e-10)
      expect_gt(min(table$estimate), 0)
    }
  }
})

test_that("the analytic MSE is g1 + g2 + 2 g3 in dense form, with the delta method for a ratio", {
  dense <- dense_pql(cells, reml = TRUE)
  design <- dense_design(cells)
  # Areas 1 and 2: the totals of the first two categories, linearised in all the parameters.
  for (area in 1:2) {
    weights <- dense_weights(dense$p, rest[seq_len(nrow(cells))] * (cells$area == area))
    sums <- diag(2) %x% t(rep(1, nrow(cells)))
    slopes <- sums %*% weights %*% cbind(design$x, design$z)
    covariance <- dense$phi %x% diag(20)
    working <- solve(dense$weights) + design$z %*% covariance %*% t(design$z)
    gain <- function(change) {
      moved <- covariance + change
      slopes[, -(1:4)] %*% moved %*% t(design$z) %*%
        solve(solve(dense$weights) + design$z %*% moved %*% t(design$z))
    }
    gains <- lapply(dense$patterns, function(e) (gain(1e-5 * e) - gain(-1e-5 * e)) / 2e-5)
    g3 <- Reduce(`+`, Map(
      function(j, l) dense$of_phi[j, l] * gains[[j]] %*% working %*% t(gains[[l]]),
      rep(1:3, 3), rep(1:3, each = 3)
    ))
    naive <- slopes %*% dense$inverse %*% t(slopes) + sums %*% weights %*% t(sums)
    errors <- function(...) {
      mse(fit, people, list("total", rate = ~ b / (a + b)), type = "plugin", ...)
    }
    expect_close(vcov(errors(method = "naive"))[1:2, 1:2, area], naive, 1e-6)
    table <- errors()
    expect_close(vcov(table)[1:2, 1:2, area], naive + 2 * g3, 1e-6)
    own <- table[table$area == area, ]
    expect_close(own$mse[1:3], c(diag(naive + 2 * g3), sum(naive + 2 * g3)), 1e-6)
    expect_close(own$estimate[4], own$estimate[2] / sum(own$estimate[1:2]))
    gradient <- c(-own$estimate[2], own$estimate[1]) / sum(own$estimate[1:2])^2
    expect_close(own$mse[4], gradient %*% (naive + 2 * g3) %*% gradient, 1e-6)
  }
})

test_that("the bootstrap and the jackknife agree with the analytic MSE", {
  indicators <- list("total", rate = ~ b / (a + b))
  by_row <- function(...) rowSums(matrix(mse(fit, people, indicators, ...)$mse, 4))
  # The bootstrap holds g3 once, and the second-order methods twice.
  once <- (by_row() + by_row(method = "naive")) / 2
  expect_close(by_row(method = "bootstrap", B = 400, seed = 1), once, 0.1)
  expect_close(by_row(method = "jackknife"), by_row(), 0.1)
})

test_that("the leading error is the variance given the sample, for a rare category too", {
  withr::local_seed(1)
  odds <- exp(cbind(rnorm(100, -1), rnorm(100, -3), 0))
  rows <- data.frame(area = 1:100, draw_counts(c(2, rep(200, 99)), odds))
  rare <- sae_multinom(cbind(a, b, c) ~ 1, rows, ~area)
  grid <- as.matrix(expand.grid(seq(-6, 6, 0.1), seq(-6, 6, 0.1)))
  chances <- dense_chances(sweep(grid, 2, coef(rare), "+"))
  prior <- exp(-mahalanobis(grid, c(0, 0), getVarCov(rare)) / 2)
  masses <- list(prior, prior * exp(drop(log(chances) %*% unlist(rows[1, statuses]))))
  moments <- lapply(masses, function(mass) cov.wt(chances, proportions(mass), method = "ML"))
  population <- census(data.frame(area = 0:1, size = 1e6), ~size)
  # With its coefficients known, the naive MSE is the leading term alone.
  rare$q_covariance <- 1e-12 * rare$q_covariance
  run <- function(...) quietly(mse(rare, population, method = "naive", ...))
  expect_close(run()$mse, sapply(moments, function(own) diag(own$cov)), 1e-3)
  expect_close(vcov(run())[, , 1] / 1e12, moments[[1]]$cov, 1e-3)
  plugin <- run(type = "plugin")[1:3, ]
  expect_close(plugin$mse, diag(moments[[1]]$cov) + (plugin$estimate - moments[[1]]$center)^2, 1e-3)
})

test_that("the order of rows and the number of threads change nothing", {
  run <- function(survey, population, threads) {
    own <- sae_multinom(cbind(a, b, c) ~ x, survey, ~area)
    population <- census(population, ~size, sample = "included")
    mse(own, population, method = "bootstrap", B = 20, seed = 1, threads = threads)$mse
  }
  withr::local_seed(1)
  expect_identical(run(shuffled(cells), shuffled(everyone), 2), run(cells, everyone, 1))
})

test_that("what the model cannot predict is refused", {
  expect_refused(predict(fit, people, "gini"), "named formulas")
  expect_refused(predict(fit, people, list(rate = ~ a / absent)), "absent")
  expect_refused(mse(fit, people, list(share = ~ a / sum(a))), "other areas")
})

test_that("a bootstrap counts its areas, not its categories", {
  expect_output(print(bootstrap(fit, people, B = 5, seed = 1)), "mean for 21 areas")
})
