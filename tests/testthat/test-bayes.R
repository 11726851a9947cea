# Hierarchical Bayes against independent answers.

world <- cluster_world()
survey <- world$survey
direct <- transform(aggregate(cbind(y, x) ~ area, survey, mean), d = 0.1 + sin(y)^2 / 4)

test_that("both plain models are hbsae's under its priors", {
  need_peer("hbsae")
  milk <- peer_data("milk", "sae")
  table <- mse(sae_fh(yi ~ factor(MajorArea), milk, ~ SD^2, method = "HB", prior = "flat"))
  peer <- hbsae::fSAE.Area(
    milk$yi, milk$SD^2, model.matrix(~ factor(MajorArea), milk), silent = TRUE
  )
  expect_close(table[c("estimate", "mse")], cbind(hbsae::EST(peer), hbsae::MSE(peer)), 1e-4)
  rows <- peer_data("cornsoybean", "sae")
  means <- with(peer_data("cornsoybeanmeans", "sae"), {
    data.frame(County = CountyIndex, CornPix = MeanCornPixPerSeg, N = PopnSegments)
  })
  fit <- sae_ner(CornHec ~ CornPix, rows, ~County, "HB", prior = "flat")
  peer <- hbsae::fSAE.Unit(
    rows$CornHec, model.matrix(~CornPix, rows), factor(rows$County), means$N,
    model.matrix(~CornPix, means), silent = TRUE, CV = FALSE
  )
  table <- mse(fit, area_means(means, ~N))
  expect_close(table[c("estimate", "mse")], cbind(hbsae::EST(peer), hbsae::MSE(peer)), 1e-4)
})

test_that("BYM2's posterior, limits and left-out densities are those of dense integration", {
  rows <- merge(direct, data.frame(area = rownames(world$map)), all = TRUE)
  rows$x[is.na(rows$x)] <- 0.5
  fit <- sae_fh(
    y ~ x, rows, ~d, ~area, "HB", neighbours = world$map, spatial = "bym2",
    prior = list(area = pc_prior(1, 0.1), phi = function(phi) dbeta(phi, 2, 3))
  )
  grid <- expand.grid(sd = (1:50 - 0.5) / 25, phi = (1:16 - 0.5) / 16)
  icar <- icar_covariance(world$map)
  dense <- function(kept) {
    dense_bayes(rows$y[kept], cbind(1, rows$x[kept]), cbind(1, rows$x), grid, function(at) {
      g <- at$sd^2 * ((1 - at$phi) * diag(nrow(icar)) + at$phi * icar)
      list(
        v = g[kept, kept] + diag(rows$d[kept]), across = g[, kept], own = diag(g),
        log_prior = dexp(at$sd, -log(0.1), TRUE) + dbeta(at$phi, 2, 3, log = TRUE)
      )
    })
  }
  sampled <- which(!is.na(rows$y))
  all <- dense(sampled)
  table <- mse(fit)
  expect_close(table$estimate, all$mean, 1e-3, floor = 1)
  expect_close(table$mse, all$variance, 3e-3)
  expect_close(c(all$below(table$lower), 1 - all$below(table$upper)), rep(0.025, 38), 0.01)
  expect_close(varcomp(fit), colSums(all$weight * cbind(grid$sd^2, grid$phi)), 5e-3)
  expected <- all$evidence - dense(sampled[-3])$evidence - log(2 * pi) / 2
  expect_close(attr(leave_one_out(fit), "pointwise")[3], expected, 2e-3, floor = 1)
  boot <- bootstrap(fit, B = 8000, seed = 1)
  expect_close(mse(boot)$mse, all$variance, 0.08)
  expect_close(exceedance(boot, 0.1)$probability, 1 - all$below(0.1), 0.02, floor = 1)
})

test_that("a model of units is dense integration's, with offsets, scales, parts and new areas", {
  rows <- survey[survey$unit <= 2 & survey$own <= 2, ]
  units <- world$census[!world$census$id %in% rows$id & world$census$own <= 3, ]
  fit <- sae_ner(y ~ x + offset(wave / 9), rows, ~area, "HB", variance = ~members)
  population <- census(units, sample = "excluded")
  table <- mse(fit, population, "total", by = ~age)
  a <- t(model.matrix(~ 0 + age, units))
  grid <- expand.grid(sd = (1:50 - 0.5) / 10, sigma = exp(seq(-0.6, 0.9, 0.08)))
  within <- same_group(rows$area)
  across <- a %*% same_group(units$area, rows$area)
  own <- diag(a %*% same_group(units$area) %*% t(a))
  y <- rows$y - rows$wave / 9
  dense <- dense_bayes(y, cbind(1, rows$x), a %*% cbind(1, units$x), grid, function(at) {
    list(
      v = at$sd^2 * within + at$sigma^2 * diag(rows$members), across = at$sd^2 * across,
      own = at$sd^2 * own + at$sigma^2 * drop(a %*% units$members),
      log_prior = dgamma(at$sd, 1.5, 1.5 / (at$sigma * sqrt(mean(rows$members))), log = TRUE)
    )
  })
  known <- drop(a %*% units$wave / 9) + tapply(rows$y, rows$age, sum)
  expect_close(table$estimate, dense$mean + known, 1e-3, floor = 10)
  expect_close(table$mse, dense$variance, 3e-3)
  expect_close(varcomp(fit), colSums(dense$weight * grid^2), 5e-3)
  limits <- summary(fit)$posterior$summary["area", c("2.5 %", "50 %", "97.5 %")]
  below <- approx((1:50 / 10)^2, cumsum(tapply(dense$weight, grid$sd, sum)), limits)$y
  expect_close(below, c(0.025, 0.5, 0.975), 0.01, floor = 1)
  # The same by draws, as for any indicator that is not linear.
  sums <- list(added = additive(function(y) y), walked = function(y, w) mean(y))
  drawn <- mse(fit, population, sums, by = ~age, B = 8000, L = 400, seed = 1)
  each <- function(values) rep(values, each = 2)
  expect_close(drawn$mse, each(table$mse / table$N^2), 0.07)
  expect_close(
    (drawn$estimate - each(table$estimate / table$N)) / sqrt(drawn$mse), numeric(12), 0.08, 1
  )
})

test_that("sparse binary data have the posterior of quadrature, where Laplace's is off", {
  rows <- data.frame(area = 1:24, yes = rep(c(0, 0, 0, 0, 1, 1, 2, 4), 3))
  fit <- sae_glmm(cbind(yes, 4 - yes) ~ 1, rows, ~area, binomial, "HB")
  grid <- expand.grid(beta = seq(-5, 1.5, 0.1), sd = (1:70 - 0.5) / 10)
  z <- seq(-6, 6, 0.1)
  p <- plogis(grid$beta + outer(grid$sd, z))
  moment <- function(k) sapply(rows$yes, function(yes) (dbinom(yes, 4, p) * p^k) %*% dnorm(z))
  mass <- moment(0)
  weight <- proportions(exp(rowSums(log(mass))) * dgamma(grid$sd, 1.5, 1.5))
  mean <- colSums(weight * moment(1) / mass)
  sd <- sqrt(colSums(weight * moment(2) / mass) - mean^2)
  table <- mse(fit, B = 20000, seed = 1)
  expect_close((table$estimate - mean) / sd, numeric(24), 0.08, floor = 1) # 0.18 without the skew
  expect_close(sqrt(table$mse), sd, 0.12)
  expect_close(varcomp(fit), sum(weight * grid$sd^2), 0.06)
  expect_close(coef(fit), sum(weight * grid$beta), 0.02)
  left <- -log(10 * colSums(weight / mass))
  expect_close(attr(leave_one_out(fit), "pointwise"), left, 0.05, floor = 1)
})

test_that("many variances are integrated as a lattice integrates few", {
  density <- function(at) -colSums((at - 1:4)^2 / c(1, 4, 9, 0.25)) / 2 + 2 * at[1, ] - exp(at[1, ])
  points <- sampled_points(density, density, posterior_mode(density, numeric(4)), 2000)
  moments <- cov.wt(t(points$at), normalised(points$log_weight), method = "ML")
  line <- seq(-6, 5, 0.01)
  weight <- proportions(exp(-(line - 1)^2 / 2 + 2 * line - exp(line)))
  mean <- sum(weight * line)
  expect_close((moments$center - c(mean, 2:4)) / sqrt(diag(moments$cov)), numeric(4), 0.02, 1)
  expect_close(diag(moments$cov), c(sum(weight * (line - mean)^2), 4, 9, 0.25), 0.04)
  g <- diag(3)
  g[lower.tri(g, TRUE)] <- packed_covariance(
    c(4, 1, 9, 0.5, -0.2, 0.3), 3, which(lower.tri(g), TRUE)
  )
  expect_close(g[lower.tri(g, TRUE)], c(4, 1, -1.2, 1, 3 * (0.3 * sqrt(0.75 * 0.96) - 0.1), 9))
})

test_that("the default priors do not depend on the response's unit", {
  for (fit in list(
    function(k) sae_fh(I(k * y) ~ x, direct, ~ k^2 * d, ~area, "HB"),
    function(k) sae_lmm(I(k * y) ~ x + (1 | age), survey, ~area, method = "HB")
  )) {
    expect_close(varcomp(fit(1e4)), 1e8 * varcomp(fit(1)), 1e-4)
  }
})

test_that("the summary says how much a prior matters", {
  fit <- function(mean) sae_fh(y ~ x, direct, ~d, ~area, "HB", prior = pc_prior(mean, exp(-1)))
  sd_of <- function(own) {
    sd <- sqrt(own$posterior$params[3, ])
    mean <- sum(own$posterior$weight * sd)
    c(mean, sqrt(sum(own$posterior$weight * (sd - mean)^2)))
  }
  base <- sd_of(fit(0.3))
  moves <- (c(sd_of(fit(0.15))[1], sd_of(fit(0.6))[1]) - base[1]) / base[2]
  expect_close(summary(fit(0.3))$posterior$priors[c("halved", "doubled")], moves, 1e-3)
  expect_output(print(summary(fit(0.3))), "exponential SD, mean 0.3")
})

test_that("bad priors and improper posteriors are refused", {
  fit <- function(prior, rows = direct, method = "HB") {
    sae_fh(y ~ x, rows, ~d, ~area, method, prior = prior)
  }
  expect_refused(fit("flat", direct[1:4, ]), "improper", "saekit_error_fit")
  expect_refused(fit(function(v) 1 / v), "improper", "saekit_error_fit")
  expect_warning(fit("flat", direct[1:6, ]), "no finite posterior mean")
  expect_refused(fit(function(v) dexp(v, log = TRUE)), "not its logarithm")
  expect_refused(fit(list(phi = "flat")), "no `phi`")
  expect_refused(fit("vague"), "must be")
  expect_refused(fit("flat", method = "REML"), "serves only")
  expect_refused(pc_prior(1, 5), "between 0 and 1")
  rare <- transform(survey, yes = yes * (age != "a"))
  expect_refused(sae_glmm(yes ~ age, rare, ~area, binomial, "HB"), "improper", "saekit_error_fit")
  expect_refused(mse(fit(NULL), method = "analytic"), "posterior")
  expect_refused(test_area_effect(fit(NULL)), "no test")
  expect_refused(leave_one_out(fit(NULL), fit(NULL, direct[-1, ])), "same rows")
})

test_that("every family's posterior is near its likelihood fit in a large sample", {
  cases <- list(
    list(count ~ x, "negative_binomial"), list(amount ~ x, Gamma("log")), list(count ~ x, poisson),
    list(yes ~ x, binomial("probit")), list(plogis(y) ~ x, "beta")
  )
  for (case in cases) {
    usual <- quietly(sae_glmm(case[[1]], survey, ~area, case[[2]]))
    fit <- expect_no_warning(sae_glmm(case[[1]], survey, ~area, case[[2]], "HB"))
    table <- mse(fit, world$census, B = 400, seed = 1)
    gap <- (table$estimate - predict(usual, world$census)$estimate) / sqrt(table$mse)
    expect_close(gap, 0 * gap, 0.3, floor = 1)
  }
})

test_that("a posterior does not depend on threads, workers' blocks or saving", {
  fit <- sae_ner(amount ~ x, survey, ~area, "HB", "log")
  errors <- function(own, ...) {
    mse(own, world$census, c("mean", "gini"), B = 50, L = 5, seed = 1, ...)
  }
  expected <- errors(fit, threads = 1)
  expect_identical(errors(unserialize(serialize(fit, NULL)), threads = 2), expected)
  expect_equal(errors(fit, checkpoint = withr::local_tempdir()), expected)
  need_peer("posterior")
  boot <- bootstrap(fit, world$census, B = 50, seed = 1)
  draws <- posterior::as_draws_df(boot)
  expect_close(draws[["mean[a02]"]], boot$truths[2, ])
  expect_close(draws[["area"]], boot$parameters[, "area"])
})

test_that("with few areas the limits cover, and a variance of zero points here", {
  without <- function(method) {
    own <- few_areas_study("ner", 8, 0.5, 100, method)
    mean((own$lower <= own$truth & own$truth <= own$upper)[own$n == 0])
  }
  expect_close(without("HB"), 0.95, 0.04)
  expect_warning(sae_fh(y ~ x, direct, ~ 100 * d), "HB", class = "saekit_warning_zero_variance")
})

test_that("equal units' means are drawn on the response's scale, with their own spread", {
  cells <- census(data.frame(area = rownames(world$map), members = 3, n = 50), size = ~n)
  for (transform in c("none", "log")) {
    fit <- sae_ner(
      amount ~ 1, survey, ~area, "HB", transform, variance = ~members, subarea = ~own
    )
    errors <- function(indicators) quietly(mse(fit, cells, indicators, B = 4000, seed = 1))
    alone <- errors("mean")
    each <- errors(list(each = additive(function(y) y)))
    expect_close(mean((alone$lower - each$lower) / sqrt(each$mse)), 0, 0.05, floor = 1)
    expect_close(mean(alone$mse / each$mse), 1, 0.06)
  }
})

test_that("a narrow prior far from the data is followed, and one that is cut off refused", {
  fit <- function(prior) sae_fh(y ~ x, direct, ~d, ~area, "HB", prior = prior)
  expect_close(varcomp(fit(function(v) dlnorm(v, log(50), 0.02))), 50, 0.01)
  expect_refused(fit(function(v) dunif(v, 0, 0.1)), "cannot be integrated", "saekit_error_fit")
})

test_that("weights, levels, a stream and a benchmark go together", {
  rows <- world$census
  stream <- census(function(codes) rows, areas = unique(rows$area), weights = ~members)
  for (formula in list(y ~ x, y ~ x + (1 | age))) {
    fit <- sae_lmm(formula, survey, ~area, method = "HB", weights = ~ w * members)
    run <- function(population) {
      by <- list(district = ~area, region = ~region)
      boot <- bootstrap(fit, population, by = by, B = 50, seed = 1)
      differences(benchmark(boot, "direct", ~region, "difference"), ~region)
    }
    expected <- quietly(run(census(rows, weights = ~members)))
    expect_close(quietly(run(stream))[c("difference", "mse")], expected[c("difference", "mse")])
  }
})

test_that("unequal weights widen a posterior as they widen an estimate", {
  rows <- transform(survey, w = ifelse(unit == 1, 8, 1))
  sds <- function(...) sqrt(diag(vcov(sae_ner(y ~ x, rows, ~area, "HB", ...))))[["x"]]
  expect_close(sds(weights = ~w) / sds(), sqrt(mean(rows$w^2)) / mean(rows$w), 0.15)
})

test_that("a direct estimate without error stays as it is", {
  rows <- transform(direct, d = replace(d, 1, 0))
  table <- quietly(mse(sae_fh(y ~ x, rows, ~d, ~area, "HB")))
  expect_close(table[1, c("estimate", "lower", "upper")], rep(rows$y[1], 3), 1e-3, floor = 1)
})
