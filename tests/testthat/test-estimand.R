# A table knows what it estimates.

world <- weighted_world()
survey <- transform(world$survey, poor = y < 14)
fit <- fit_world(world, transform = "log", weights = ~w)
people <- census(world$census, weights = ~members)
direct_of <- function(indicators = "poverty_rate", line = 14, area = ~area, formula = ~y, ...) {
  sae_direct(formula, survey, area, ..., indicators = indicators, poverty_line = line)
}

test_that("whatever sets two tables against each other refuses other estimands", {
  table <- mse(fit, people, "poverty_rate", 14, B = 4, seed = 1)
  synthetic <- sae_synthetic(
    y ~ x, survey, ~area, people, ~w, indicators = "poverty_rate", poverty_line = 14
  )
  uses <- list(
    function(direct) summary(table, direct = direct),
    function(direct) limit_translation(table, direct = direct),
    function(direct) benchmark(table[1:10, ], direct, ~area),
    function(direct) sae_composite(direct, synthetic, 0.5)
  )
  if (requireNamespace("ggplot2", quietly = TRUE)) {
    uses <- c(uses, function(direct) plot(table, "direct", direct = direct))
  }
  counted <- ~ w * members
  survey$persons <- survey$w * survey$members
  for (use in lapply(uses, function(use) function(direct) suppressMessages(use(direct)))) {
    expect_refused(use(direct_of(line = 15, weights = counted)), "poverty lines")
    expect_refused(
      use(direct_of(c(poverty_rate = "poverty_gap"), weights = counted)), "poverty gap"
    )
    expect_refused(use(direct_of(weights = ~w)), "counts members")
    expect_refused(use(direct_of()), "counts members")
    expect_refused(use(direct_of(formula = ~ log(y), weights = counted)), "about")
    expect_refused(use(direct_of("mean", weights = counted)), "no row")
    expected <- use(direct_of(weights = counted))
    plain <- sae_direct(~y, survey, ~area, ~persons, indicators = "poverty_rate", poverty_line = 14)
    for (same in list(plain, direct_of(c(rate = "poverty_rate"), weights = ~w, newdata = people))) {
      expect_equal(use(same)[["estimate"]], expected[["estimate"]])
    }
  }
  homes <- predict(fit, world$census, "poverty_rate", 14)
  expect_refused(summary(homes, direct = direct_of(weights = counted)), "counts rows")
  expect_refused(summary(homes, direct = direct_of(weights = ~w, newdata = people)), "counts rows")
  expect_refused(summary(homes, direct = direct_of(area = ~ 1 + x, weights = ~w)), "share codes")
  expect_refused(diagnose(fit, world$census, direct = direct_of(weights = ~w)), "no row")
})

test_that("the same variable may have another name, and another survey's gives a warning", {
  logistic <- predict(sae_glmm(y < 14 ~ x, survey, ~area, binomial), world$census)
  target <- direct_of("mean", area = ~1, formula = ~poor, weights = ~w)
  expect_close(mean(expect_silent(benchmark(logistic, target))$estimate), target$estimate)
  other <- sae_direct(~poor, survey[-1, ], ~1, ~w)
  expect_warning(benchmark(logistic, other), class = "saekit_warning_estimand")
  expect_silent(benchmark(logistic, as.data.frame(other)))
})

test_that("what a user changed behind a label is noticed, and what was put right is taken", {
  table <- predict(fit, world$census, "poverty_rate", 14)
  percent <- table
  percent$estimate <- 100 * percent$estimate
  expect_refused(limit_translation(percent, direct = direct_of(weights = ~w)), "different units")
  relabelled <- direct_of("mean", area = ~1, formula = ~poor, weights = ~w)
  relabelled$indicator <- "poverty_rate"
  expect_close(mean(benchmark(table, relabelled)$estimate), relabelled$estimate)
  tens <- predict(fit, world$census)
  tens$estimate <- tens$estimate / 10
  expect_silent(benchmark(tens, direct_of("mean", area = ~1, formula = ~ I(y / 10), weights = ~w)))
  survey$adjustment <- 1.1
  expect_silent(
    benchmark(predict(fit, world$census), sae_direct(~y, survey, ~1, ~ 4 * w * adjustment))
  )

  rich <- function(code) list(rich = additive(as.function(c(formals(function(y) NULL), code))))
  expect_warning(
    benchmark(
      predict(fit, world$census, rich(quote(y > 20))),
      direct_of(rich(quote(y > 30)), area = ~1, weights = ~w)
    ),
    "different code"
  )
  survey$poor <- factor(survey$poor)
  logistic <- predict(sae_glmm(poor ~ x, survey, ~area, binomial), world$census)
  survey$poor <- relevel(survey$poor, "TRUE")
  expect_refused(benchmark(logistic, quietly(sae_direct(~poor, survey, ~1, ~w))), "one coding")
})

test_that("stacked tables do not take the first one's identity", {
  at <- function(line) predict(fit, people, "poverty_rate", line)
  expect_equal(nrow(rbind(at(14), as.data.frame(predict(fit, world$census)))), 24)
  need_peer("dplyr")
  both <- dplyr::bind_rows(low = at(14), high = at(15), .id = "line")
  high <- dplyr::filter(both, line == "high")
  expect_length(heading_of(high), 0)
  target <- direct_of(line = 15, area = ~1, weights = ~ w * members)
  expect_close(benchmark(high, target)$estimate, benchmark(at(15), target)$estimate)
  parts <- dplyr::bind_rows(at(14)[1:3, ], at(14)[4:12, ])
  expect_match(heading_of(parts), "line: 14", all = FALSE)
})

test_that("an area-level model of rates over people is not multiplied by households", {
  direct <- direct_of(weights = ~w, newdata = people)
  areas <- smooth_variance(direct)
  model <- quietly(sae_fh(estimate ~ 1, areas, ~mse, ~area))
  for (newdata in list(area_means(areas, ~N), world$census)) {
    expect_refused(predict(model, newdata, "total"), "N_weighted")
  }
  table <- predict(model, area_means(areas, ~N_weighted), c("mean", "total"))
  expect_equal(limit_translation(table, 100)$estimate, table$estimate)
  expect_equal(predict(model, people, c("mean", "total"))$estimate, table$estimate)
  for (x in list(table, as.data.frame(table))) {
    moved <- benchmark(x, c(total = 400))$estimate
    expect_close(moved[c(FALSE, TRUE)], moved[c(TRUE, FALSE)] * direct$N_weighted)
    expect_close(benchmark(x, c(poverty_rate = 400 / sum(direct$N_weighted)))$estimate, moved)
  }
})

test_that("direct estimates must have the table's times", {
  fit <- sae_growth(hours ~ 1, hours_panel, ~region, ~person, ~year)
  expect_refused(
    summary(mse(fit), direct = sae_direct(~hours, hours_panel, ~region)), "each `time`"
  )
})

test_that("a plain data frame is benchmarked as its table is", {
  table <- predict(fit, people, c("mean", "total"))
  expected <- benchmark(table, c(mean = 20))
  mass <- tapply(world$census$members, world$census$area, sum)
  expect_close(weighted.mean(expected$estimate[c(TRUE, FALSE)], mass), 20)
  labels <- data.frame(area = 1:12, name = letters[1:12])
  for (x in list(
    merge(labels, table), merge(table, labels), transform(table, z = 1), cbind(table, z = 1),
    as.data.frame(table), table[c("area", "indicator", "estimate")]
  )) {
    both <- merge(as.data.frame(benchmark(x, c(mean = 20))), expected, by = c("area", "indicator"))
    expect_close(both$estimate.x, both$estimate.y)
  }
  both <- rbind(table[1:2, ], predict(fit, world$census)[12, ])
  expect_equal(both$N_weighted, c(mass[[1]], mass[[1]], NA))
  shares <- as.data.frame(predict(sae_glmm(poor ~ x, survey, ~area, binomial), world$census))
  expect_warning(benchmark(shares, 0.9), class = "saekit_warning_range")
})

test_that("a model of direct estimates keeps their indicator, line and sample sizes", {
  incomes <- peer_data("incomedata", "sae")
  direct_by <- function(area, indicators = "poverty_rate", formula = ~income) {
    sae_direct(formula, incomes, area, ~weight, indicators = indicators, poverty_line = 6477)
  }
  direct <- direct_by(~prov)
  regions <- unique(incomes[c("prov", "ac")])
  areas <- merge(smooth_variance(direct), regions, by.x = "area", by.y = "prov")
  fit <- sae_fh(estimate ~ 1, areas, ~mse, ~area)
  table <- mse(fit)
  expect_equal(unique(table$indicator), "poverty_rate")
  expect_equal(table$n, direct$n)
  expect_output(print(table), "estimates of income.*Poverty line: 6477")
  expect_equal(predict(fit, indicators = "poverty_rate"), predict(fit))
  expect_equal(attr(predict(refit(fit, method = "ML")), "details")$poverty_line, 6477)
  expect_close(summary(table, direct = direct)$gain, median(direct$mse / table$mse))
  expect_false(is.null(diagnose(fit, direct = direct)$direct))

  run <- function(target, ...) quietly(benchmark(table, target, ..., size = ~N_hat))$estimate
  moved <- run(direct_by(~ac), ~ac)
  own <- areas[match(table$area, areas$area), ]
  expect_close(
    rowsum(moved * own$N_hat, own$ac) / rowsum(own$N_hat, own$ac), direct_by(~ac)$estimate
  )
  expect_close(run(direct_by(~ac, "mean", ~ I(income < 6477)), ~ac), moved)
  expect_refused(run(direct_by(~ac, "mean"), ~ac), "poverty_rate, and `target` the mean")
  expect_close(run(c(mean = 0.2)), run(c(poverty_rate = 0.2)))
  expect_close(run(data.frame(indicator = "mean", target = 0.2)), run(0.2))

  second <- merge(regions, smooth_variance(direct), by.x = "prov", by.y = "area")
  expect_equal(unique(predict(sae_fh(estimate ~ 1, second, ~mse, ~prov))$indicator), "poverty_rate")
  areas$estimate <- 100 * areas$estimate
  percent <- mse(sae_fh(estimate ~ 1, areas, ~ 1e4 * mse, ~area))
  expect_equal(unique(percent$indicator), "mean")
  expect_close(percent$upper, 100 * table$upper)
})

test_that("a model of direct totals or Gini coefficients is treated as that", {
  rows <- income_survey
  with_areas <- function(indicator) {
    direct <- sae_direct(
      ~income, rows, ~district, ~weight, newdata = income_census, indicators = indicator
    )
    merge(smooth_variance(direct), income_districts, by.x = "area", by.y = "district")
  }
  totals <- with_areas("total")
  fit <- sae_fh(estimate ~ households, totals, ~mse, ~area)
  table <- predict(fit)
  expect_equal(unique(table$indicator), "total")
  sampled <- table$n > 0
  direct <- totals$estimate[match(table$area, totals$area)][sampled]
  expect_close(sum(benchmark(table, "direct")$estimate[sampled]), sum(direct))
  renamed <- setNames(totals, sub("^estimate$", "y", names(totals)))
  for (other in list(
    sae_fh(y ~ households, renamed, ~mse, ~area),
    sae_fh(I(estimate / 1e6) ~ households, totals, ~ mse / 1e12, ~area)
  )) {
    expect_close(sum(benchmark(predict(other), 600)$estimate), 600)
  }
  expect_close(sum(benchmark(table, c(mean = 5e8), total = TRUE)$estimate), 5e8)
  expect_close(limit_translation(table, 0)$estimate[sampled], direct)
  expect_close(predict(fit, area_means(totals, ~households), "total")$estimate, table$estimate)
  expect_close(
    sum(predict(fit, area_means(totals, ~1), "total", by = ~region)$estimate), sum(table$estimate)
  )
  expect_refused(predict(fit, area_means(totals, ~households), by = ~region), "counts once")

  ginis <- with_areas("gini")
  table <- predict(quietly(sae_fh(estimate ~ 1, ginis, ~mse, ~area)))
  expect_equal(unique(table$indicator), "gini")
  expect_close(
    limit_translation(table, 0)$estimate[sampled], ginis$estimate[order(ginis$area)][sampled]
  )
  expect_warning(benchmark(table, 0.3), class = "saekit_warning_estimand")
  whole <- sae_direct(~income, rows, ~1, ~weight, indicators = "gini")
  expect_refused(benchmark(table, whole), "does not average")
})

test_that("an area-level table has the sample sizes, or says that it has none", {
  fit <- sae_fh(average ~ 1, batters, area = ~player, transform = "arcsine", n_eff = ~at_bats)
  expect_equal(unique(predict(fit)$n), 45)
  unsized <- mse(sae_fh(y ~ x, small_areas(), ~d))
  expect_refused(flag_reliability(unsized, min_n = 5), "sample_size")
  need_peer("ggplot2")
  expect_match(plot(unsized, "cv")$labels$x, "precision")
})

test_that("a change has its own range, and its sizes at both times", {
  withr::local_seed(1)
  rows <- transform(expand.grid(time = 1:4, area = 1:20), d = 4e-4, N = 100 * area + 50 * time)
  rows$y <- plogis(-0.4 * rows$time + rnorm(20, 0, 0.4)[rows$area] + rnorm(80, 0, 0.15))
  fit <- quietly(sae_fh(y ~ time, rows, ~d, ~area, time = ~time, transform = "logit"))
  table <- mse(fit, area_means(rows, ~N), c("mean", "total"), change = c(1, 4), B = 20, seed = 1)
  expect_close(
    table[c("lower", "upper")], table$estimate + outer(sqrt(table$mse), qnorm(c(0.025, 0.975)))
  )
  expect_equal(table$N - table$N_from, rep(150, 40))
  expect_refused(quietly(benchmark(table, c(mean_change = -1.1))), "cannot all be met")
  expect_refused(
    quietly(benchmark(table, c(mean_change = -0.3, total_change = -100))), "one of them"
  )
})

test_that("a range is proven or absent", {
  rising <- function(y) if (max(y) < 3) y > 1 else y
  table <- mse(
    fit, world$census, list(own = additive(rising), some = additive(function(y) y > 60)), B = 20,
    seed = 1
  )
  own <- table[table$indicator == "own", ]
  expect_close(own$upper, own$estimate + qnorm(0.975) * sqrt(own$mse))
  expect_equal(min(table$lower[table$indicator == "some"]), 0)

  range_of <- function(formula) {
    formula_range(list(expression = formula[[2]], env = environment(formula)), c("a", "b", "c"))
  }
  expect_equal(range_of(~ 100 * a / (a + b)), c(0, 100))
  expect_equal(range_of(~ 1 - (a + 2 * c) / (a + b + c)), c(-1, 1))
  expect_equal(range_of(~ (a + b) / b), c(1, Inf))
  expect_equal(range_of(~ a + b), c(0, Inf))
  for (formula in c(~ 4.5 * a * b / (a + b + c)^2, ~ a - b, ~ a / (b - c), ~ log(a / b))) {
    expect_equal(range_of(formula), c(-Inf, Inf))
  }

  rates <- predict(fit, world$census, "poverty_rate", 14)
  rates$estimate <- 100 * rates$estimate
  expect_close(mean(benchmark(rates, 40)$estimate), 40)
})

test_that("a subset of rows keeps what belongs to those rows", {
  cells <- multinom_world()
  table <- mse(sae_multinom(cbind(a, b, c) ~ x, cells, ~area), census(cells, ~size), "total")
  part <- table[table$area %in% c(9, 4) & table$category != "b", ][4:1, ]
  expect_equal(vcov(part), vcov(table)[c("a", "c"), c("a", "c"), c("9", "4")])
  expect_close(apply(vcov(part), 3, diag)[2:1, ], part$mse)

  areas <- small_areas(variance = 2)
  areas$y[3] <- NA
  table <- quietly(mse(sae_fh(y ~ x, areas, ~d), method = "conditional"))
  replaced <- table$area %in% attr(table, "details")$replaced
  expect_match(heading_of(table[replaced, ]), "Replaced", all = FALSE)
  expect_false(any(grepl("Replaced", heading_of(table[!replaced, ]))))
})
