# Predictions of the latent model and their errors.

world <- cluster_world()
survey <- world$survey
by_area <- function(values, rows = world$census) as.vector(tapply(values, rows$area, mean))
without <- function(name) world$census[names(world$census) != name]

# The normal posterior of eta in the census's rows. `g(a, b)` is the covariance of two tables' rows.
dense_posterior <- function(fit, g, y = survey$y, rows = world$census) {
  across <- g(rows, survey)
  gain <- across %*% solve(g(survey, survey) + diag(sigma(fit)^2, nrow(survey)))
  fixed <- function(own) coef(fit)[[1]] + coef(fit)[[2]] * own$x
  list(
    mean = fixed(rows) + drop(gain %*% (y - fixed(survey))),
    covariance = g(rows, rows) - tcrossprod(gain, across)
  )
}

normal_fit <- sae_glmm(
  y ~ x + (1 | cluster) + (1 | age), survey, ~area, gaussian, neighbours = world$map
)
normal_covariance <- function(with_clusters = TRUE) {
  v <- varcomp(normal_fit)
  map <- bym2_covariance(world$map, v[["area"]], v[["phi"]])
  function(a, b) {
    map[a$area, b$area] + v[["age"]] * same_group(a$age, b$age) +
      v[["cluster"]] * same_group(a$cluster, b$cluster)
  }
}

test_that("the best predictor of a normal response is the dense one", {
  at <- dense_posterior(normal_fit, normal_covariance())
  sd <- sqrt(diag(at$covariance) + sigma(normal_fit)^2)
  indicators <- list("mean", "poverty_rate", square = additive(function(y) y^2))
  table <- quietly(predict(normal_fit, world$census, indicators, 0.5))
  expected <- lapply(list(at$mean, pnorm(0.5, at$mean, sd), at$mean^2 + sd^2), by_area)
  expect_close(table$estimate, do.call(rbind, expected), 1e-6, floor = 0.1)
  prior <- sqrt(diag(normal_covariance()(world$census, world$census)) + sigma(normal_fit)^2)
  fixed <- coef(normal_fit)[[1]] + coef(normal_fit)[[2]] * world$census$x
  rates <- function(type) quietly(predict(normal_fit, world$census, "poverty_rate", 0.5, type))
  expect_close(rates("synthetic")$estimate, by_area(pnorm(0.5, fixed, prior)), 1e-7)
  expect_close(rates("marginal")$estimate, by_area(pnorm(0.5, at$mean, sigma(normal_fit))), 1e-7)
})

test_that("a grouping that the population lacks is integrated over", {
  rows <- transform(world$census, cluster = paste("new", id))
  at <- dense_posterior(normal_fit, normal_covariance(), rows = rows)
  expected <- pnorm(0.5, at$mean, sqrt(diag(at$covariance) + sigma(normal_fit)^2))
  expect_message(
    table <- predict(normal_fit, without("cluster"), "poverty_rate", 0.5), "integrated over"
  )
  expect_close(table$estimate, by_area(expected), 1e-7)
  expect_warning(
    renamed <- predict(normal_fit, rows, "poverty_rate", 0.5), "no `cluster` in common"
  )
  expect_close(renamed$estimate, table$estimate, 1e-12)
  regional <- quietly(sae_glmm(yes ~ x + (1 | region), survey, ~area, binomial))
  expect_refused(predict(regional, without("region")), "needs the column `region`")
  strange <- transform(world$census, area = sub("a06", "b06", area))
  expect_refused(predict(normal_fit, strange), "\"b06\", which `neighbours` lacks")
})

test_that("populations are simulated from the joint posterior", {
  at <- dense_posterior(normal_fit, normal_covariance())
  # The mean square of a group's mean has all the covariances within it.
  square <- list(square = function(y, w) mean(y)^2, spread = function(y, w) var(y))
  table <- quietly(predict(normal_fit, world$census, square, by = ~region, L = 4000, seed = 1))
  expected <- vapply(split(seq_along(at$mean), world$census$region), function(own) {
    covariance <- at$covariance[own, own] + diag(sigma(normal_fit)^2, length(own))
    c(
      mean(at$mean[own])^2 + mean(covariance),
      var(at$mean[own]) + (sum(diag(covariance)) - mean(covariance) * length(own)) / (
        length(own) - 1
      )
    )
  }, numeric(2))
  expect_close(table$estimate, expected, 0.012, floor = 0.1)
})

test_that("the bootstrap's errors are the dense ones", {
  at <- dense_posterior(normal_fit, normal_covariance())
  leading <- vapply(split(seq_along(at$mean), world$census$area), function(own) {
    mean(at$covariance[own, own]) + sigma(normal_fit)^2 / length(own)
  }, 0)
  table <- quietly(mse(normal_fit, world$census, B = 400, seed = 1))
  # Estimating the parameters adds a little.
  expect_true(mean(table$mse / leading) > 1 && mean(table$mse / leading) < 1.2)
  expect_gt(cor(table$mse, leading), 0.98)
  truths <- quietly(bootstrap(normal_fit, world$census, B = 600, seed = 1))$truths
  share <- proportions(same_group(rownames(world$map), world$census$area), 1)
  g <- normal_covariance()(world$census, world$census) + diag(sigma(normal_fit)^2, ncol(share))
  expect_close(cov(t(truths)), share %*% g %*% t(share), 0.25, floor = 0.5)
})

test_that("one intercept gives nearly what the quadrature does", {
  plain <- sae_glmm(count ~ x, survey, ~area, poisson, "Laplace")
  latent <- sae_glmm(
    count ~ x + (1 | name), transform(survey, name = area), ~area, poisson, random = ~0
  )
  expect_close(varcomp(latent), varcomp(plain), 1e-5)
  rows <- transform(world$census, name = area)
  both <- lapply(list(plain, latent), function(fit) {
    quietly(predict(fit, rows, c("mean", "poverty_rate"), 2))$estimate
  })
  expect_close(both[[2]], both[[1]], 2e-3)
  # The modes are further from the means than the two models' means are from each other.
  means <- lapply(list(plain, latent), ranef, type = "mean")
  expect_lt(max(abs(means[[2]] - means[[1]])), max(abs(ranef(plain) - means[[1]])) / 10)
  own <- survey[survey$area == "a01", ]
  moment <- function(power) {
    integrate(Vectorize(function(u) {
      u^power * dnorm(u, 0, sqrt(varcomp(plain))) *
        prod(3 * dpois(own$count, exp(coef(plain)[1] + coef(plain)[2] * own$x + u)))
    }), -3, 3, abs.tol = 0)$value
  }
  expect_close(means[[1]][1, 1], moment(1) / moment(0), 1e-5)
  expect_close(attr(means[[1]], "variance")[1], moment(2) / moment(0) - means[[1]][1, 1]^2, 1e-5)
})

test_that("every family's expectations and draws agree, with clusters integrated over", {
  survey$share <- plogis(survey$y)
  survey$burst <- withr::with_seed(1, rnbinom(nrow(survey), 2, mu = exp(1 + survey$eta)))
  cases <- list(
    list(yes ~ x, binomial), list(yes ~ x, binomial("probit")), list(count ~ x, poisson),
    list(burst ~ x, "negative_binomial"), list(amount ~ x, Gamma("log")), list(share ~ x, "beta"),
    list(y ~ x, gaussian), list(I(yes * id %% 2) ~ x, binomial("log"))
  )
  cells <- data.frame(area = "a01", x = 1, size = 20000)
  for (case in cases) {
    fit <- quietly(sae_glmm(update(case[[1]], ~ . + (1 | cluster)), survey, ~area, case[[2]]))
    fit$params[3:4] <- c(0, 0.3)
    is_capped <- identical(fit$family, list(family = "binomial", link = "log"))
    mean <- integrate(function(u) {
      own <- family(fit)$linkinv(sum(coef(fit)) + u)
      dnorm(u, 0, sqrt(0.3)) * if (is_capped) (1 + own^-100)^-0.01 else own
    }, -8, 8, rel.tol = 1e-9)$value
    indicators <- list("mean")
    if (!fit$family$family %in% c("binomial", "beta")) {
      indicators <- list(
        "mean", "poverty_rate", "poverty_severity", root = additive(function(y) sqrt(abs(y)))
      )
    }
    for (own in unique(list(indicators, indicators[1]))) {
      line <- if (length(own) > 1) 2.5
      boot <- quietly(bootstrap(fit, census(cells, ~size), own, line, B = 12, seed = 1))
      expect_close(boot$estimates$estimate[1], mean, if (is_capped) 1e-3 else 1e-6)
      expect_close(rowMeans(boot$truths), boot$estimates$estimate, 0.012)
    }
  }
})

test_that("times and changes come from a census with or without times", {
  fit <- quietly(sae_glmm(count ~ x + wave, survey, ~area, poisson, time = ~wave))
  rows <- without("wave")
  long <- merge(rows, data.frame(wave = 1:4))
  table <- quietly(predict(fit, rows, c("mean", "total")))
  expect_equal(as.data.frame(table), as.data.frame(quietly(predict(fit, long, c("mean", "total")))))
  counts <- table(factor(survey$area, rownames(world$map)), survey$wave)
  expect_equal(table$n, rep(c(t(counts)), each = 2))
  last <- quietly(predict(fit, long[long$wave == 4, ], c("mean", "total")))
  expect_equal(as.data.frame(last), as.data.frame(table)[table$time == 4, ], ignore_attr = TRUE)
  for (population in list(rows, long, as_function(rows, chunk_size = 200))) {
    run <- function(...) quietly(bootstrap(fit, population, by = ~region, B = 5, seed = 1, ...))
    ends <- run(times = c(1, 3))
    change <- run(change = c(1, 3))
    later <- ends$estimates$time == 3
    for (part in c("predictions", "truths")) {
      expect_close(change[[part]], ends[[part]][later, ] - ends[[part]][!later, ], 1e-12)
    }
  }
  expect_refused(predict(fit, rows, times = 7), "only the times")
  expect_refused(predict(fit, long[long$wave == 4, ], change = c(1, 4)), "no rows at")
  expect_refused(quietly(predict(fit, census(rows, sample = "included"))), "needs the column")
  known <- census(survey, sample = "included")
  expect_close(
    quietly(predict(fit, known))$estimate,
    aggregate(count ~ wave + area, survey, mean)$count, 1e-12, floor = 1
  )
})

test_that("a row without a response gets a forecast", {
  rows <- aggregate(cbind(y, x) ~ area + wave, survey, mean)
  rows <- rbind(rows, transform(rows[rows$wave == 4, ], wave = 5, y = NA))
  rows$y <- rows$y + ave(sin(seq_len(nrow(rows))^2), rows$area, FUN = cumsum)
  fit <- quietly(sae_glmm(y ~ 1, rows, ~area, gaussian, time = ~wave, temporal = "rw1"))
  table <- predict(fit, times = 4:5)
  expect_close(table$estimate[table$time == 5], table$estimate[table$time == 4], 1e-9)
  expect_true(all(table$n[table$time == 5] == 0))
})

test_that("the errors of a Fay-Herriot model with any effects are the dense ones", {
  rows <- aggregate(cbind(y, x) ~ area + region + wave, survey, mean)
  rows <- rows[order(rows$area, rows$wave), ]
  rows$y <- rows$y + c(east = -1, north = 0, south = 0.5, west = 2)[rows$region] +
    ave(sin(seq_len(nrow(rows))^2) / 2, rows$area, FUN = cumsum)
  rows$d <- 0.05 + seq_len(nrow(rows)) %% 4 / 20
  map <- world$map[unique(rows$area), unique(rows$area)]
  fit <- sae_fh(
    y ~ x + (1 | region), rows, ~d, ~area, neighbours = map, spatial = "bym2", time = ~wave,
    temporal = "rw1"
  )
  parts <- list(
    same_group(rows$area), icar_covariance(map)[rows$area, rows$area], same_group(rows$region),
    same_group(rows$area) * outer(rows$wave, rows$wave, pmin)
  )
  v <- varcomp(fit)
  variances <- c(v[["area"]] * c(1 - v[["phi"]], v[["phi"]]), v[c("region", "area_time")])
  g <- Reduce(`+`, Map(`*`, parts, variances))
  x <- cbind(1, rows$x)
  inverse <- solve(g + diag(rows$d))
  covariance <- solve(t(x) %*% inverse %*% x)
  p <- inverse - inverse %*% x %*% covariance %*% t(x) %*% inverse
  gap <- diag(nrow(g)) - g %*% inverse
  spread <- solve(outer(1:4, 1:4, Vectorize(function(i, j) {
    sum(diag(p %*% parts[[i]] %*% p %*% parts[[j]])) / 2
  })))
  g3 <- Reduce(`+`, Map(function(i, j) {
    spread[i, j] * diag(gap %*% parts[[i]] %*% inverse %*% parts[[j]] %*% t(gap))
  }, row(spread), col(spread)))
  naive <- diag(gap %*% g + gap %*% x %*% covariance %*% t(gap %*% x))
  table <- mse(fit)
  expect_close(table$estimate, rows$y - rows$d * drop(p %*% rows$y), 1e-7)
  expect_close(mse(fit, method = "naive")$mse, naive, 1e-8)
  expect_excess(table$mse, naive + 2 * g3, naive, 1e-6)
})

test_that("on a large map, probes give the errors of the areas that are taken exactly", {
  withr::local_seed(1)
  side <- 50
  line <- Matrix::bandSparse(side, k = c(-1, 1))
  map <- Matrix::Diagonal(side) %x% line + line %x% Matrix::Diagonal(side)
  rows <- data.frame(area = seq_len(side^2), d = runif(side^2, 0.5, 2))
  rows$y <- as.vector(Matrix::solve(Matrix::Diagonal(side^2) - 0.15 * map, rnorm(side^2))) +
    rnorm(side^2, 0, sqrt(rows$d))
  fit <- quietly(sae_fh(y ~ 1, rows, ~d, ~area, neighbours = map))
  some <- seq(1, side^2, 25)
  exact <- quietly(mse(fit, area_means(rows[some, ])))$mse
  expect_close(mse(fit)$mse[some], exact, 1e-3)
  naive <- mse(fit, method = "naive")$mse[some]
  expect_close(sum(mse(fit)$mse[some] - naive), sum(exact - naive), 0.02)
})

test_that("weights, levels, a stream and benchmarking work in one call", {
  fit <- sae_glmm(
    yes ~ x + (1 | cluster) + (1 | age), survey, ~area, binomial, weights = ~w,
    neighbours = world$map
  )
  run <- function(population, ...) {
    boot <- quietly(bootstrap(
      fit, population, c("mean", "total"), by = list(area = ~area, region = ~region), B = 20,
      seed = 1, ...
    ))
    as.data.frame(mse(quietly(benchmark(boot, "direct", by = ~region))))
  }
  rows <- without("cluster")
  table <- run(census(rows, weights = ~members), threads = 1)
  streamed <- run(as_function(shuffled(rows), weights = ~members, chunk_size = 100), threads = 2)
  expect_equal(streamed, table)
  direct <- tapply(with(survey, yes * w * members), survey$region, sum) /
    tapply(survey$w * survey$members, survey$region, sum)
  expect_close(subset(table, level == "region" & indicator == "mean")$estimate, direct, 1e-9)
  shuffled_fit <- update(fit, data = shuffled(survey))
  expect_identical(
    quietly(mse(shuffled_fit, rows, B = 5, seed = 1))$mse,
    quietly(mse(fit, rows, B = 5, seed = 1))$mse
  )
})

test_that("the checks serve these models, and a left-out area borrows from its neighbours", {
  rows <- aggregate(y ~ area + cluster, survey, mean)
  fit <- sae_glmm(y ~ 1, rows, ~area, gaussian, neighbours = world$map, spatial = "sar")
  others <- quietly(update(fit, data = rows[rows$area != "a02", ]))
  expected <- quietly(predict(others, census(data.frame(area = c("a01", "a02")), ~50)))$estimate[2]
  expect_close(quietly(cross_validate(fit))$predicted[2], expected, 1e-5)
  checks <- quietly(diagnose(normal_fit, world$census))
  expect_equal(unique(checks$effects$level), c("area", "cluster", "age"))
  v <- normal_covariance()(survey, survey) + diag(sigma(normal_fit)^2, nrow(survey))
  x <- cbind(1, survey$x)
  p <- solve(v) - solve(v, x) %*% solve(crossprod(x, solve(v, x)), t(solve(v, x)))
  own <- checks$residuals
  expect_close(own$residual[order(own$row)], p %*% survey$y / sqrt(diag(p)), 1e-6)
  expect_lt(test_area_effect(normal_fit, 39, seed = 1)$p.value, 0.05)
})

test_that("area means serve a linear model with further effects", {
  fit <- quietly(sae_lmm(y ~ x + (x | region) + (1 | cluster), survey, ~area))
  means <- aggregate(cbind(x, size = 1) ~ area + region, world$census, sum)
  means$x <- means$x / means$size
  expect_close(
    quietly(predict(fit, area_means(means, ~size)))$estimate,
    quietly(predict(fit, census(without("cluster"), sample = "included", id = ~id)))$estimate, 1e-9
  )
})

test_that("the intervals cover under the model", {
  for (name in c("Poisson, BYM2", "beta-binomial, zones", "Fay-Herriot, two-fold")) {
    results <- latent_study(name, 12, side = 8, B = 30)
    expect_close(mean(results$lower <= results$truth & results$truth <= results$upper), 0.94, 0.04)
  }
})

test_that("a replicate predicts as a fit of its own sample does", {
  fit <- quietly(sae_glmm(count ~ x, survey, ~area, poisson, neighbours = world$map, time = ~wave))
  boot <- quietly(bootstrap(fit, world$census, B = 4, seed = 1))
  samples <- simulate(fit, 4, seed = 1)
  for (k in 1:4) {
    own <- replace(fit, "params", list(boot$params[, k]))
    own$survey$y <- samples[[k]][fit$survey$rows]
    own$beliefs <- conditioned_fits(own, cbind(own$params), FALSE, NULL)$beliefs
    expect_close(boot$predictions[, k], quietly(predict(own, world$census))$estimate, 1e-5)
  }
})

test_that("random terms that depend on the other rows are refused", {
  refused <- function(formula, ...) {
    fit <- quietly(sae_lmm(formula, survey, ~area, ...))
    expect_refused(predict(fit, world$census), "depends on which other rows")
  }
  refused(y ~ x + (0 + I(x - mean(x)) | region))
  refused(y ~ x, random = ~ I(x - mean(x)))
  refused(y ~ x + (1 | region:I(rank(x) > 20)))
})

test_that("a population's groups are compared with the survey's, from any source", {
  fit <- quietly(sae_lmm(y ~ x + (1 | region), survey, ~area))
  respelt <- function(spell) transform(world$census, region = spell(as.character(region)))
  stream <- function(rows) census(function(codes) rows, areas = unique(rows$area))
  other <- respelt(function(own) paste("new", own))
  expect_warning(predict(fit, stream(other)), "no `region` in common")
  one <- respelt(function(own) replace(own, own == own[1], "elsewhere"))
  expect_warning(predict(fit, one), "lacks the survey's `region`")
  expect_no_warning(predict(fit, world$census[world$census$region == survey$region[1], ]))
  numbered <- function(rows, type) transform(rows, k = type(as.integer(factor(age))))
  fit <- quietly(sae_lmm(y ~ x + (1 | k), numbered(survey, identity), ~area))
  expect_close(
    predict(fit, numbered(world$census, factor))$estimate,
    predict(fit, numbered(world$census, identity))$estimate
  )
})

test_that("with times, a lacked grouping of areas is refused, and weights are scaled at each", {
  rows <- withr::with_seed(1, {
    transform(
      expand.grid(unit = 1:4, a = 1:12, t = 1:4), y = rnorm(48)[a + 12 * t - 12] + rnorm(192)
    )
  })
  fit <- function(formula, ...) {
    quietly(sae_glmm(formula, transform(rows, zone = a %% 3), ~a, gaussian, time = ~t, ...))
  }
  cells <- census(data.frame(a = 1:12, N = 100), size = ~N)
  expect_refused(quietly(predict(fit(y ~ (1 | zone:t)), cells)), "needs the column `zone`")
  expect_refused(quietly(predict(fit(y ~ (1 | I(zone + 3 * t))), cells)), "needs the column")
  said <- capture_messages(predict(fit(y ~ (1 | t)), cells))
  expect_no_match(said, "integrated over")
  expect_close(varcomp(fit(y ~ 1, weights = ~ 10^t)), varcomp(fit(y ~ 1)), 1e-6, floor = 0.1)
})

test_that("proportions with effective sizes may be missing, and are benchmarked by size", {
  rows <- data.frame(a = 1:30, N = c(1e5, 1e3), n = 50, p = c(0.1, 0.5) + sin(1:30) / 20)
  fit <- sae_glmm(p ~ 1, rows, ~a, binomial(), n_eff = ~n)
  table <- benchmark(predict(fit, census(rows, size = ~N)), "direct")
  expect_close(weighted.mean(table$estimate, table$N), weighted.mean(rows$p, rows$N))
  at <- function(own) coef(quietly(sae_glmm(p ~ 1, own, ~a, binomial(), n_eff = ~n)))
  expect_close(at(transform(rows, p = replace(p, 1:2, NA))), at(rows[-(1:2), ]))
})

test_that("random terms can be nested over the area, added and dropped", {
  fit <- quietly(sae_lmm(y ~ x + (1 | region), survey, ~area))
  nested <- quietly(sae_lmm(y ~ x + (1 | region / area), survey, ~area))
  expect_close(varcomp(nested), varcomp(fit))
  aic <- function(formula) AIC(quietly(sae_lmm(formula, survey, ~area, method = "ML")))
  expect_close(quietly(drop1(fit, ~ (1 | region)))$AIC[2], aic(y ~ x), 1e-6)
  added <- quietly(add1(fit, ~ . + (1 | age)))
  expect_close(added["(1 | age)", "AIC"], aic(y ~ x + (1 | region) + (1 | age)), 1e-6)
  chosen <- quietly(step(update(fit, . ~ . - x), scope = ~ . + x, trace = 0))
  expect_close(coef(chosen), coef(fit))
})
