# From a survey's design to variances that an area-level model can take.

test_that("proportions have the limits of svyciprop", {
  design <- api_designs()$stratified
  for (own in list(design, api_designs()$clustered)) {
    expect_message(table <- sae_direct(~sch.wide, own, ~stype), "share of \"Yes\"")
    theirs <- sapply(levels(own$variables$stype), function(type) {
      share <- survey::svyciprop(~ I(sch.wide == "Yes"), subset(own, stype == type), "xlogit")
      c(share, confint(share))
    })
    expect_close(t(table[c("estimate", "lower", "upper")]), theirs, 1e-8)
  }
  table <- sae_direct(~ I(sch.wide == "Yes"), api_designs()$clustered, ~cname)
  for (own in list(table, quietly(smooth_variance(table)))) {
    expect_true(with(own, all(lower >= 0 & upper <= 1 & lower < upper, na.rm = TRUE)))
  }
  none <- sae_direct(~y, data.frame(area = rep(1:2, each = 12), y = 1:24 > 20), ~area)
  expect_close(none$upper[1], binom.test(0, 12)$conf.int[2])
  expect_refused(sae_direct(~stype, design, ~cname), "I\\(stype == \"M\"\\)")
})

test_that("replicate weights give a proportion their degrees of freedom, and a count its limits", {
  people <- peer_data("nhanes", "survey")
  people <- people[people$SDMVSTRA %in% 75:77 & !is.na(people$HI_CHOL), ]
  design <- survey::as.svrepdesign(survey::svydesign(
    ~SDMVPSU, strata = ~SDMVSTRA, weights = ~WTMEC2YR, nest = TRUE, data = people
  ))
  sizes <- area_means(data.frame(RIAGENDR = 1:2, N = 1e7), ~N)
  table <- sae_direct(~HI_CHOL, design, ~RIAGENDR, newdata = sizes, indicators = c("mean", "total"))
  theirs <- confint(survey::svyciprop(~HI_CHOL, subset(design, RIAGENDR == 1), "xlogit"))
  expect_close(table[1:2, c("lower", "upper")], c(1, 1e7) %o% c(theirs), 1e-6)
})

test_that("calibrated replicate weights still show their clusters", {
  design <- survey::svydesign(~dnum, weights = ~pw, fpc = ~fpc, data = api_data("apiclus1"))
  expected <- sae_direct(~api00, design, ~cname)$reason
  withr::local_seed(1)
  for (type in c("JK1", "bootstrap")) {
    replicates <- survey::as.svrepdesign(design, type)
    calibrated <- survey::calibrate(replicates, ~api99, c(6194, 3914069))
    expect_equal(sae_direct(~api00, calibrated, ~cname)$reason, expected)
  }
})

test_that("a variance that is zero by chance is smoothed, and an estimated size is no bound", {
  rows <- data.frame(area = rep(1:20, each = 4), y = sin(1:80 * 1.3) > -0.9, w = 8)
  table <- sae_direct(~y, rows, ~area, ~w, indicators = "total", sampling = "stratified")
  expect_equal(unique(table$reason[table$mse == 0]), "zero by chance")
  expect_gt(min(smooth_variance(table)$mse), 0)
  moved <- quietly(benchmark(table, 1.3 * sum(table$estimate)))
  expect_close(moved$estimate, 1.3 * table$estimate)
})

test_that("a composite refuses weights that do not expand, and tables in the wrong order", {
  world <- weighted_world()
  direct <- sae_direct(~y, world$survey, ~area, ~ w / 30)
  synthetic <- sae_synthetic(y ~ x, world$survey, ~area, world$census, ~ w / 30)
  expect_refused(sae_composite(direct, synthetic), "add up to the population")
  expect_refused(sae_composite(synthetic, direct, 0.3), "direct ones first")
})

test_that("a cluster taken with certainty keeps its later stages' variance", {
  need_peer("survey")
  withr::local_seed(1)
  rows <- data.frame(
    stratum = rep(1:2, c(60, 120)), psu = c(rep(1, 60), rep(2:7, each = 20)), unit = 1:180,
    first = rep(c(1, 30), c(60, 120)), second = rep(c(5000, 400), c(60, 120)), y = rnorm(180, 10, 3)
  )
  rows$area <- c("capital", "east", "west", "lone")[c(1, 2, 2, 2, 3, 3, 4)][rows$psu]
  design <- survey::svydesign(~ psu + unit, strata = ~stratum, fpc = ~ first + second, data = rows)
  table <- sae_direct(~y, design, ~area)
  expect_close(table$mse[1], (1 - 60 / 5000) * var(rows$y[1:60]) / 60)
  expect_equal(table$reason, c(NA, NA, "one cluster", NA))
  expect_equal(table$df, c(59, 2, 0, 1))
})

test_that("an area that was taken whole has no error, and keeps that", {
  rows <- data.frame(area = rep(1:4, c(1, 3, 9, 9)), y = sin(1:22))
  sizes <- area_means(data.frame(area = 1:4, N = c(1, 3, 50, 50)), ~N)
  table <- sae_direct(~y, rows, ~area, newdata = sizes)
  expect_equal(table$mse[1:2], c(0, 0))
  expect_equal(smooth_variance(table)$mse[1:2], c(0, 0))
  expect_equal(as.character(flag_reliability(table)$reliability[1]), "publish")
  synthetic <- sae_synthetic(y ~ 1, rows, ~area, sizes)
  expect_equal(sae_composite(table, synthetic, "mse")$estimate[1:2], table$estimate[1:2])
})

test_that("an area of one cluster is flagged in a design of two phases", {
  schools <- api_data("apiclus1")
  schools$again <- seq_len(nrow(schools)) %% 3 > 0
  design <- survey::twophase(
    list(~dnum, ~1), fpc = list(~fpc, NULL), subset = ~again, data = schools
  )
  table <- sae_direct(~api00, design, ~cname)
  clusters <- with(schools[schools$again, ], tapply(dnum, cname, function(d) length(unique(d))))
  expect_equal(is.na(table$mse), as.vector(clusters[table$area] == 1))
  theirs <- survey::svyby(~api00, ~cname, design, survey::svymean)
  expect_close(na.omit(table$mse), survey::SE(theirs)[clusters > 1]^2)
})

test_that("the survey package's options for lonely clusters hold", {
  schools <- api_data("apistrat")
  schools$stratum <- replace(as.character(schools$stype), 5, "lonely")
  design <- survey::svydesign(~1, strata = ~stratum, weights = ~pw, data = schools)
  for (lonely in c("average", "adjust", "remove", "certainty")) {
    for (in_domains in c(FALSE, TRUE)) {
      withr::local_options(survey.lonely.psu = lonely, survey.adjust.domain.lonely = in_domains)
      ours <- sae_direct(~api00, design, ~cname)
      theirs <- survey::SE(suppressWarnings(survey::svyby(~api00, ~cname, design, survey::svymean)))
      known <- ours$n > 1 & is.finite(theirs)
      expect_close(ours$mse[known], theirs[known]^2)
    }
  }
})

test_that("a design in a database gives what it gives in memory", {
  schools <- api_data("apiclus1")
  need_peer("RSQLite")
  file <- withr::local_tempfile()
  connection <- DBI::dbConnect(RSQLite::SQLite(), file)
  DBI::dbWriteTable(connection, "schools", schools)
  DBI::dbDisconnect(connection)
  stored <- survey::svydesign(
    ~dnum, weights = ~pw, data = "schools", dbtype = "SQLite", dbname = file
  )
  withr::defer(close(stored))
  held <- survey::svydesign(~dnum, weights = ~pw, data = schools)
  run <- function(design) {
    design <- suppressWarnings(subset(update(design, gain = api00 - api99), meals > 10))
    sae_direct(
      ~gain, design, ~stype, indicators = c("mean", "median")
    )[c("estimate", "mse", "n_eff")]
  }
  expect_close(run(stored), run(held))
  expect_refused(sae_direct(~api00, stored, ~styp), "no column")
})

test_that("ties are told from equal values", {
  rows <- data.frame(area = 1, y = c(rep(1000, 25), seq(1100, 4000, length.out = 35)))
  expect_equal(sae_direct(~y, rows, ~area, indicators = "q10")$reason, "tied values")
})

test_that("smoothed variances of a cluster sample are the actual ones, in one cluster too", {
  need_peer("survey")
  withr::local_seed(1)
  clusters <- rep_len(1:3, 30)
  rows <- data.frame(area = rep(1:30, 12 * clusters), w = 1)
  rows$cluster <- rep(seq_len(sum(clusters)), each = 12)
  runs <- replicate(20, {
    rows$y <- rnorm(sum(clusters), 0, sqrt(0.3))[rows$cluster] + rnorm(nrow(rows), 0, sqrt(0.7))
    design <- survey::svydesign(~cluster, weights = ~w, data = rows)
    unlist(smooth_variance(sae_direct(~y, design, ~area))[1:3, c("mse", "n_eff")])
  })
  actual <- (0.3 + 0.7 / 12) / 1:3
  expect_close(rowMeans(runs[1:3, ]), actual, 0.12)
  expect_close(1 / rowMeans(1 / runs[4:6, ]), 1 / actual, 0.12)

  schools <- survey::svydesign(~dnum, weights = ~pw, fpc = ~fpc, data = api_data("apiclus1"))
  table <- sae_direct(~api00, schools, ~cname)
  expect_lt(table$n_eff[table$area == "San Joaquin"], 37 / 2)
  expect_warning(smooth_variance(table), "degrees of freedom, in 3 areas")
})

test_that("a proportion's smoothed variance follows p (1 - p)", {
  people <- peer_data("nhanes", "survey")
  people$domain <- with(people, paste(race, agecat, RIAGENDR))
  design <- survey::svydesign(
    ~SDMVPSU, strata = ~SDMVSTRA, weights = ~WTMEC2YR, nest = TRUE, data = people
  )
  table <- smooth_variance(quietly(sae_direct(~HI_CHOL, design, ~domain)))
  large <- table[table$n > 250, ]
  expect_gt(max(large$estimate) / min(large$estimate), 50)
  expect_close(large$mse, with(large, estimate * (1 - estimate) / n_eff), 0.7)
  table$estimate[table$estimate == 0] <- NA
  fit <- sae_fh(estimate ~ 1, table, ~mse, ~area, transform = "logit")
  expect_lt(with(predict(fit), estimate[area == "1 (0,19] 2"]), 0.025)
})

test_that("smoothed variances do not favour thin samples that found few cases", {
  withr::local_seed(1)
  for (setting in list(list(n = c(4, 8, 16), p = 0.2, sd = 0.4), list(n = 30, p = 0.1, sd = 0.8))) {
    rows <- data.frame(area = rep(1:60, rep_len(setting$n, 60)))
    runs <- replicate(40, {
      p <- plogis(rnorm(60, qlogis(setting$p), setting$sd))
      rows$y <- rbinom(nrow(rows), 1, p[rows$area])
      table <- smooth_variance(sae_direct(~y, rows, ~area))
      model <- quietly(predict(sae_fh(estimate ~ 1, table, ~mse, ~area)))
      c(mean(model$estimate) / mean(p), sum(table$mse) / sum(p * (1 - p) / table$n))
    })
    expect_close(mean(runs[1, ]), 1, 0.04)
    expect_close(mean(runs[2, ]), 1, 0.1)
  }
})

test_that("the smoothed proportion serves no other response", {
  table <- smooth_variance(sae_direct(~employed, income_survey, ~district, ~weight))
  table <- transform(table[table$estimate > 0, ], estimate = 100 * estimate, mse = 1e4 * mse)
  run <- function(table) coef(quietly(sae_fh(estimate ~ 1, table, ~mse, ~area, transform = "log")))
  expect_equal(run(table), run(table[c("area", "estimate", "mse")]))
})

test_that("the synthetic MSE is the regression's variance plus the mean squared bias", {
  need_peer("survey")
  world <- weighted_world()
  rows <- transform(world$survey, w = 2)
  model <- survey::svyglm(y ~ x, survey::svydesign(~1, weights = ~w, data = rows))
  at <- cbind(1, tapply(world$census$x, world$census$area, mean))
  residual <- split(rows$y - fitted(model), rows$area)
  n <- lengths(residual)
  # The design's variance of a mean has the whole sample's n / (n - 1).
  noise <- sapply(residual, var) / n * nrow(rows) / (nrow(rows) - 1)
  bias <- weighted.mean(sapply(residual, mean)^2 - noise, pmin(n - 1, 10))
  expect_gt(bias, mean(diag(at %*% vcov(model) %*% t(at))))
  expect_close(
    sae_synthetic(y ~ x, rows, ~area, world$census, ~w)$mse,
    diag(at %*% vcov(model) %*% t(at)) + bias
  )
})

test_that("the composite's MSE is the actual one in repeated samples", {
  withr::local_seed(1)
  scores <- composite_study(40)
  expect_close(scores[, "ratio"], c(1, 1), 0.1)
  # Where the areas are alike, the squared bias is poorly known.
  expect_gt(min(quietly(composite_study(25, effect = 0.15))[, "coverage"]), 0.9)
})

test_that("with a given weight, the composite's MSE is that of its parts", {
  world <- weighted_world()
  direct <- sae_direct(~y, world$survey, ~area, ~w)
  synthetic <- sae_synthetic(y ~ x, world$survey, ~area, world$census, ~w)
  expect_close(
    sae_composite(direct, synthetic, 0.3)$mse,
    c(0.09 * direct$mse + 0.49 * synthetic$mse[1:10], synthetic$mse[11:12])
  )
})
