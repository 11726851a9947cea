line <- 0.8
terms_of <- list(
  mean = identity, poverty_rate = function(y) y < line,
  poverty_gap = function(y) pmax(1 - y / line, 0),
  poverty_severity = function(y) pmax(1 - y / line, 0)^2, own = function(y) sqrt(y) + (y > 1.5)
)
asked <- c(as.list(names(terms_of)[1:4]), own = list(additive(terms_of$own)))

# One cell in a sampled area, and one in an area without sample.
check_against_integrate <- function(fit, world, types = "ebp", indicators = seq_along(asked)) {
  model <- as_model(fit)
  cells <- data.frame(area = c(1, 12), x = c(1, 5), a = c(1.3, 0.7), exposure = c(2.5, 0.5))
  for (type in types) {
    expected <- sapply(split(cells, cells$area), function(cell) {
      rows <- world$survey[world$survey$area == cell$area & type != "synthetic", ]
      sapply(terms_of[indicators], function(h) {
        given <- unit_expectation(model, cell, h, c(line, 1.5))
        if (type == "marginal") {
          return(given(if (nrow(rows) > 0) ranef(fit)["1", 1] else 0))
        }
        posterior_mean(model, rows, given, model$floor * 4^(0:4) - model_eta(model, cell))
      })
    })
    ours <- suppressWarnings(
      suppressMessages(predict(fit, census(cells, ~100), asked[indicators], line, type))
    )
    expect_close(ours$estimate, expected, 1e-6)
  }
}

test_that("every best predictor equals integrate()", {
  for (family in families) {
    world <- glmm_world(family)
    check_against_integrate(
      fit_glmm(world, family), world, c("ebp", "marginal", if (family$link == "logit") "synthetic")
    )
  }
})

test_that("so it does with a wide prior, a sharp shape, a tiny one, and mass at the edge", {
  cases <- list(
    list(binomial(), sd = 4), list(poisson(), sd = 1.6), list(Gamma("log"), shape = 60),
    list(Gamma("log"), shape = 0.3), list(Gamma("inverse"), sd = 3.3),
    list(Gamma("identity"), sd = 4.5)
  )
  for (case in cases) {
    world <- do.call(glmm_world, case)
    fit <- fit_glmm(world, case[[1]])
    check_against_integrate(
      fit, world, indicators = if (case[[1]]$family == "poisson") 2:3 else c(1, 2, 5)
    )
    if (fit$survey$floor > 0) {
      expect_warning(predict(fit, world$census), class = "saekit_warning_edge")
    }
  }
})

test_that("the Poisson rate, gap and severity count whole numbers below the line", {
  world <- glmm_world(poisson())
  fit <- fit_glmm(world, poisson())
  for (z in c(3, 4.5)) {
    own <- lapply(c(a = 0, b = 1, c = 2), function(k) additive(function(y) (y < z) * (1 - y / z)^k))
    expect_close(
      predict(fit, world$census, asked[2:4], z)$estimate, predict(fit, world$census, own)$estimate,
      1e-7
    )
  }
})

test_that("many distinct units give the sum of their own predictions", {
  for (family in families) {
    world <- glmm_world(family)
    fit <- fit_glmm(world, family)
    units <- data.frame(
      area = rep(c(2, 12), each = 150), x = seq(1, 6, length.out = 150), a = 1, exposure = 1,
      id = 1:300
    )
    of <- function(...) {
      suppressWarnings(suppressMessages(predict(fit, units, asked, line, ...)))$estimate
    }
    expect_close(of(), t(rowsum(matrix(of(by = ~id), 300, byrow = TRUE), units$area) / 150), 1e-8)
  }
})

test_that("the sample modes, cells and counts all give the same estimates and errors", {
  world <- glmm_world(binomial())
  fit <- fit_glmm(world, binomial())
  figures <- c("n", "N", "estimate", "mse")
  run <- function(fit, population, ...) {
    as.data.frame(mse(fit, population, c("mean", "total"), B = 30, seed = 1, ...))[figures]
  }
  expected <- run(fit, census(world$census, sample = "included"))
  expect_equal(run(fit, census(world$rest, sample = "excluded")), expected)
  cells <- aggregate(list(size = world$census$id), world$census[c("area", "x", "sex")], length)
  expect_equal(run(fit, census(cells, ~size, sample = "included")), expected)

  each <- predict(fit, world$census, by = ~id)$estimate
  expect_close(
    expected$estimate[c(TRUE, FALSE)],
    tapply(ifelse(world$sampled, world$y, each), world$census$area, mean)
  )

  counts <- aggregate(cbind(yes = y, no = 1 - y) ~ area + x + sex, world$survey, sum)
  grouped <- sae_glmm(cbind(yes, no) ~ x, counts, ~area, binomial())
  linked <- list(census(cells, ~size, sample = "included"), census(world$rest, sample = "excluded"))
  for (by in list(NULL, ~sex)) {
    for (population in linked) {
      expect_equal(run(grouped, population, by = by)[1:3], run(fit, population, by = by)[1:3])
    }
  }
  expect_refused(predict(grouped, world$census, "gini"), "only the proportion")
})

test_that("counts for areas work without newdata", {
  areas <- withr::with_seed(
    1, data.frame(area = 1:25, x = rnorm(25), exposure = runif(25, 2, 30), u = rnorm(25, 0, 0.5))
  )
  areas$y <- withr::with_seed(2, rpois(25, areas$exposure * exp(0.3 * areas$x + areas$u)))
  fit <- sae_glmm(y ~ x + offset(log(exposure)), areas, ~area, poisson())
  model <- as_model(fit)
  expected <- sapply(split(areas, areas$area), function(row) {
    mean <- function(u) exp(model_eta(model, row) + u)
    moments <- c(
      posterior_mean(model, row, mean), posterior_mean(model, row, function(u) mean(u)^2)
    )
    c(moments[1], moments[2] - moments[1]^2)
  })
  expect_close(predict(fit)$estimate, expected[1, ], 1e-6)
  expect_close(mean(mse(fit, method = "area_specific")$mse / expected[2, ]), 1.05, 0.1)
  expect_close(mean(mse(fit, B = 1000, seed = 1)$mse / mse(fit, method = "analytic")$mse), 1, 0.07)
})

test_that("draws have the family's distribution, as units and as pooled cells", {
  for (family in families[c(1, 4, 5)]) {
    world <- glmm_world(family, shape = 0.4)
    fit <- suppressWarnings(fit_glmm(world, family))
    fit$params[3] <- 0 # no area effects, so that the draws are independent
    for (size in c(1, 12, 4000)) {
      cells <- data.frame(area = 101:160, x = 5, a = 1, exposure = 2)
      job <- suppressMessages(
        new_job(
          fit, census(cells, as.formula(paste("~", size))),
          new_target(fit, "total", type = "synthetic"), 1, new_control(2, FALSE),
          list(B = 150, type = "parametric")
        )
      )
      totals <- as.vector(with_estimates(job, replicates = TRUE)$boot$truths)
      mean <- family$linkinv(model_eta(as_model(fit), cells[1, ]))
      cdf <- switch(family$family,
        binomial = function(y) pbinom(y, size, mean), poisson = function(y) ppois(y, size * mean),
        Gamma = function(y) {
          pgamma(y, size * varcomp(fit)[["shape"]], varcomp(fit)[["shape"]] / mean)
        }
      )
      # Spreading each whole number over its probability makes the draws uniform.
      below <- if (family$family == "Gamma") cdf(totals) else cdf(round(totals) - 1)
      upto <- cdf(if (family$family == "Gamma") totals else round(totals))
      expect_gt(
        ks.test(
          below + withr::with_seed(1, runif(length(totals))) * (upto - below), "punif"
        )$p.value,
        0.001
      )
    }
  }
})

test_that("simulation converges to the integral, for indicators that are not additive", {
  for (family in families[c(1, 4, 5, 6)]) {
    world <- glmm_world(family)
    fit <- fit_glmm(world, family)
    population <- census(world$census, weights = ~members, sample = "included")
    own <- list(a = function(y, w) sum(w * y) / sum(w))
    of <- function(...) suppressWarnings(predict(fit, population, ...))$estimate
    expect_close(of(own, L = 2000, seed = 1), of(), 0.025)
  }
})

test_that("the plug-in is the fitted mean, and its poverty rate warns", {
  world <- glmm_world(Gamma("log"))
  fit <- fit_glmm(world, Gamma("log"))
  expect_close(
    predict(fit, world$survey, type = "plugin")$estimate,
    tapply(fitted(fit), world$survey$area, mean)
  )
  expect_warning(
    predict(fit, world$census, "poverty_rate", type = "plugin"), class = "saekit_warning_plugin"
  )
})

test_that("a power shape reaches the census through the pilot's predictions", {
  world <- glmm_world(Gamma("log"))
  pilot <- sae_glmm(y ~ x, world$survey, ~area, Gamma("log"))
  with_a <- function(data) {
    effect <- c(ranef(pilot)[[1]], 0, 0)[data$area]
    transform(data, a = exp(0.6 * (coef(pilot)[[1]] + coef(pilot)[[2]] * x + effect)))
  }
  known <- sae_glmm(y ~ x, with_a(world$survey), ~area, Gamma("log"), shape = ~a)
  power <- sae_glmm(y ~ x, world$survey, ~area, Gamma("log"), shape = shape_power(0.6))
  of <- function(fit) {
    predict(fit, with_a(world$census), c("poverty_gap", "gini"), line, L = 200, seed = 1)$estimate
  }
  expect_close(of(power)[c(TRUE, FALSE)], of(known)[c(TRUE, FALSE)], 1e-6)
  expect_close(of(power)[c(FALSE, TRUE)], of(known)[c(FALSE, TRUE)], 0.03)
})

test_that("one seed gives the same errors for any threads and order of rows", {
  for (family in families[c(1, 4, 6)]) {
    world <- glmm_world(family)
    other <- withr::with_seed(1, lapply(world[c("survey", "census")], shuffled))
    run <- function(world, threads) {
      population <- census(world$census, sample = "included")
      suppressWarnings(
        mse(
          fit_glmm(world, family), population, c("mean", "median"), L = 2, B = 20, seed = 1,
          threads = threads
        )
      )
    }
    expect_identical(run(other, 1), run(world, 2))
  }
})
