line <- 12
terms_of <- list(
  mean = identity, poverty_rate = function(y) y < line,
  poverty_gap = function(y) pmax(1 - y / line, 0),
  poverty_severity = function(y) pmax(1 - y / line, 0)^2, window = function(y) y > 20 & y <= 21,
  square = function(y) y^2
)
asked <- c(as.list(names(terms_of)[1:4]), lapply(terms_of[5:6], additive))

test_that("additive indicators equal integrate(), under every transformation and type", {
  world <- small_world()
  cells <- aggregate(list(size = world$census$id), world$census[c("area", "x", "kind")], length)
  cells <- cells[cells$area %in% c(1, 12), ]
  settings <- list(
    list(), list(transform = "log"), list(transform = "log_shift", shift = 4),
    list(transform = "box_cox", lambda = 0.5, shift = 1), list(transform = "box_cox", lambda = 1.4),
    list(transform = "box_cox", lambda = -0.05), list(transform = "dual", lambda = 0.6, shift = -1)
  )
  for (setting in settings) {
    fit <- do.call(fit_world, c(list(world), setting))
    law <- unit_laws(fit, world, cells)
    for (type in c("ebp", "marginal", "synthetic")) {
      mean <- law$eta + law$effect * (type != "synthetic")
      sd <- sqrt(
        law$unit_var + switch(type, ebp = law$effect_var, marginal = 0, varcomp(fit)[["area"]])
      )
      floor <- if (fit$transform$name == "box_cox") -fit$transform$shift
      expected <- sapply(terms_of, function(h) {
        fixed <- list(h = h, g = law$g, breaks = c(floor, line, 20, 21))
        each <- mapply(expected_by_integration, mean = mean, sd = sd, MoreArgs = fixed)
        tapply(each * cells$size, cells$area, sum) / 40
      })
      ours <- quietly(predict(fit, census(cells, ~size), asked, line, type))
      expect_close(ours$estimate, t(expected), if (isTRUE(setting$lambda < 0)) 1e-7 else 1e-9)
    }
  }
})

test_that("additive indicators use no random numbers", {
  world <- small_world()
  fit <- fit_world(world, transform = "dual")
  withr::local_seed(1)
  state <- .Random.seed
  expect_identical(
    predict(fit, world$census, asked, line),
    predict(fit, world$census, asked, line, L = 1, seed = 2)
  )
  expect_identical(.Random.seed, state)
})

test_that("the plug-in is the indicator of the predictions, and warns", {
  world <- small_world()
  fit <- fit_world(world, transform = "log")
  law <- unit_laws(fit, world)
  values <- split(exp(law$eta + law$effect), world$census$area)
  expect_warning(
    ours <- predict(fit, world$census, c("mean", "poverty_rate", "median"), line, "plugin"),
    class = "saekit_warning_plugin"
  )
  expect_close(ours$estimate, sapply(values, function(y) c(mean(y), mean(y < line), median(y))))
})

test_that("observed values replace predictions, with weights and by", {
  world <- small_world()
  fit <- fit_world(world, transform = "log")
  law <- unit_laws(fit, world)
  units <- world$census
  poor <- pnorm(log(line), law$eta + law$effect, sqrt(law$unit_var + law$effect_var))
  populations <- list(
    unlinked = census(units, weights = ~members),
    by_id = census(units, weights = ~members, sample = "included", id = ~id),
    by_values = census(units, weights = "members", sample = "included"),
    excluded = census(world$rest, weights = ~members, sample = "excluded")
  )
  for (mode in names(populations)) {
    values <- ifelse(world$sampled & mode != "unlinked", world$y < line, poor)
    for (by in c("area", "region", "sex")) {
      ours <- predict(fit, populations[[mode]], "poverty_rate", line, by = by)
      group <- units[[by]]
      expect_close(
        ours$estimate, rowsum(values * units$members, group) / rowsum(units$members, group)
      )
      expect_equal(ours$N, as.vector(table(group)))
      expect_equal(ours$n, as.vector(tapply(world$sampled, group, sum)))
    }
  }
})

test_that("a population that is observed in full gives its own indicators", {
  world <- small_world(size = 130, n = rep(130, 12))
  world$survey$y <- round(world$survey$y) # ties
  fit <- fit_world(world, transform = "log")
  everyone <- census(world$census, weights = ~members, sample = "included", id = ~id)
  for (by in c("area", "sex")) {
    ours <- despite_misfit(
      mse(fit, everyone, c("q10", "median", "gini", "qsr"), by = by, B = 3, seed = 1)
    )
    expect_close(
      ours$estimate,
      sapply(
        split(world$survey, world$survey[[by]]),
        function(part) textbook_inequality(part$y, part$members)
      )
    )
    expect_equal(ours$mse, numeric(nrow(ours)))
  }
  nobody <- census(unique(world$census[c("area", "x", "kind")]), size = ~0, sample = "excluded")
  expect_equal(
    predict(fit, nobody, "median")$estimate,
    as.vector(tapply(world$survey$y, world$survey$area, median))
  )
})

test_that("built-in indicators equal the same written by a user", {
  world <- small_world()
  own <- lapply(c(a = "q10", b = "median", c = "gini", d = "qsr"), function(name) {
    function(y, w) textbook_inequality(y, w)[[name]]
  })
  fit <- fit_world(world, transform = "box_cox", lambda = 0.2)
  population <- census(world$census, weights = ~members, sample = "included")
  ours <- mse(fit, population, list(c("q10", "median", "gini", "qsr")), L = 2, B = 3, seed = 1)
  expect_close(
    ours[c("estimate", "mse")],
    mse(fit, population, own, L = 2, B = 3, seed = 1)[c("estimate", "mse")]
  )
})

test_that("simulation converges to the closed form", {
  world <- small_world()
  fit <- fit_world(world, transform = "log")
  population <- census(world$census, weights = ~members, sample = "included")
  for (type in c("ebp", "marginal", "synthetic")) {
    simulated <- predict(
      fit, population, list(a = function(y, w) sum(w * y) / sum(w)), type = type, L = 3000, seed = 1
    )
    expect_close(simulated$estimate, predict(fit, population, type = type)$estimate, 0.01)
  }
})

test_that("the poverty rate equals that of sae within its simulation error", {
  survey <- peer_data("incomedata", "sae")
  rest <- peer_data("Xoutsamp", "sae")[seq(1, 713301, by = 100), ]
  formula <- income ~ age2 + age3 + age4 + age5 + nat1 + educ1 + educ3 + labor1 + labor2
  withr::local_seed(1)
  draws <- numeric()
  poor <- function(y) {
    draws <<- c(draws, mean(y < 6500))
    mean(y < 6500)
  }
  peer <- sae::ebBHF(
    formula, prov, unique(rest$domain), rest, 1000, survey, constant = 3500, indicator = poor
  )$eb
  fit <- sae_ner(formula, survey, ~prov, transform = "log", shift = 3500)
  ours <- suppressMessages(
    predict(fit, census(transform(rest, prov = domain), sample = "excluded"), "poverty_rate", 6500)
  )
  noise <- apply(matrix(draws, 1000), 2, sd) / sqrt(1000)
  expect_lt(max(abs(ours$estimate[match(peer$domain, ours$area)] - peer$eb) / noise), 3.5)
})

test_that("the poverty line defaults to 60 % of the median, and the print says so", {
  world <- small_world()
  fit <- fit_world(world, transform = "log")
  ours <- predict(fit, world$census, "poverty_gap")
  expect_equal(
    ours$estimate, predict(fit, world$census, "poverty_gap", 0.6 * median(world$survey$y))$estimate
  )
  expect_output(print(ours), "60 % of the survey's median")
})

test_that("without newdata the targets are the model's expectations", {
  world <- small_world()
  fit <- sae_ner(y ~ region, world$survey, ~area, transform = "box_cox", lambda = 0.3)
  vast <- census(unique(world$survey[c("area", "region")]), size = ~3e9)
  expect_close(predict(fit, NULL, asked, line)$estimate, predict(fit, vast, asked, line)$estimate)
  expect_equal(predict(fit, vast, "total")$N, rep(3e9, 10))
  large <- census(unique(world$survey[c("area", "region")]), size = ~5e4)
  expect_close(mse(fit, B = 40, seed = 1)$mse, mse(fit, large, B = 40, seed = 1)$mse, 0.03)
})

test_that("the formula's terms keep the meaning that they had in the survey", {
  world <- small_world()
  fit <- sae_ner(y ~ poly(x, 2) + relevel(factor(kind), "b"), world$survey, ~area)
  plain <- sae_ner(y ~ x + I(x^2) + kind, world$survey, ~area)
  some <- subset(world$census, x > 2 & kind != "b" & area > 8 - 8 * (area < 3))
  some <- some[rep(seq_len(nrow(some)), 2), ]
  suppressMessages(expect_close(predict(fit, some)$estimate, predict(plain, some)$estimate))
})

test_that("a Box-Cox cap that matters, and an undefined indicator, are told", {
  world <- small_world()
  capped <- fit_world(world, transform = "box_cox", lambda = -0.7)
  expect_warning(despite_misfit(predict(capped, world$census)), "capped")
  world$survey$y <- world$survey$y - 12
  expect_warning(
    ours <- predict(fit_world(world), world$census, "qsr", seed = 1),
    class = "saekit_warning_undefined"
  )
  expect_true(anyNA(ours$estimate))
})
