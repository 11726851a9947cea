benchmark_world <- function() {
  world <- weighted_world()
  world$census <- world$census[world$census$id %% 40 > world$census$area | world$sampled, ]
  world$census$coast <- world$census$area %% 2
  world$region <- c("north", "south", "west")[1:12 %% 3 + 1]
  world$fit <- fit_world(world, transform = "log", weights = ~w)
  world
}

by_size <- function(table, group = 0 * table$N) {
  tapply(table$estimate * table$N, group, sum) / tapply(table$N, group, sum)
}

test_that("each method follows its formula, and drops the errors", {
  world <- benchmark_world()
  table <- mse(world$fit, world$census, B = 20, seed = 1)
  share <- table$N / sum(table$N)
  gap <- 20 - sum(share * table$estimate)
  expected <- list(
    ratio = table$estimate * 20 / (20 - gap), difference = table$estimate + gap,
    mse = table$estimate + gap * table$mse / sum(share * table$mse)
  )
  for (method in names(expected)) {
    expect_message(adjusted <- benchmark(table, 20, method = method), "no longer hold")
    expect_close(adjusted$estimate, expected[[method]], 1e-10)
    expect_named(adjusted, c("area", "indicator", "n", "N", "estimate"))
  }
  expect_output(print(adjusted), "Benchmarked by mse")
})

test_that("targets by region come from a table, from names, or from the survey", {
  world <- benchmark_world()
  table <- predict(world$fit, world$census)
  target <- c(west = 15, north = 17, south = 19)
  adjusted <- benchmark(table, target, ~region)
  expect_close(by_size(adjusted, world$region), target[c(2, 3, 1)], 1e-10)
  given <- data.frame(region = names(target), figure = target)
  expect_equal(benchmark(table, given, "region"), adjusted)
  expect_close(benchmark(table[12:1, ], target, ~region)$estimate, rev(adjusted$estimate))

  direct <- sae_direct(~y, world$survey, ~region, ~w)
  own <- benchmark(table, "direct", ~region)
  expect_close(by_size(own, world$region), direct$estimate, 1e-10)
  expect_close(benchmark(table, direct, ~region)$estimate, own$estimate)

  both <- benchmark(predict(world$fit, world$census, c("mean", "total")), c(total = 7000))
  expect_close(sum(both$estimate[c(FALSE, TRUE)]), 7000, 1e-10)
  expect_close(both$estimate[c(TRUE, FALSE)] * table$N, both$estimate[c(FALSE, TRUE)])
  expect_refused(benchmark(table, target[-1], ~region), "no figure for \"west")
  expect_refused(benchmark(table, 3, ~regoin), "Did you mean")
})

test_that("raking meets all margins, as loglin does, and refuses a conflict", {
  world <- benchmark_world()
  table <- predict(world$fit, world$census, "total")
  margins <- list(region = c(north = 2000, south = 2500, west = 1500), coast = c(`0` = 3300))
  margins$coast["1"] <- 2700
  raked <- benchmark(table, margins, ~ region + coast, "raking")
  cells <- function(table) tapply(table$estimate, list(world$region, 1:12 %% 2), sum)
  expected <- loglin(
    outer(margins$region, margins$coast) / 6000, list(1, 2), cells(table), TRUE, 1e-10, 1000,
    print = FALSE
  )$fit
  expect_close(cells(raked), expected, 1e-10)
  margins$coast["1"] <- 2800
  expect_refused(benchmark(table, margins, ~ region + coast, "raking"), "each other by 100,")
})

test_that("proportions stay in their range", {
  world <- benchmark_world()
  rates <- predict(world$fit, world$census, "poverty_rate", 14)
  for (case in list(list(0.95, method = "ratio"), list(0.03, method = "difference"))) {
    adjusted <- do.call(benchmark, c(list(rates), case))
    expect_close(by_size(adjusted), case[[1]], 1e-10)
    expect_true(any(adjusted$estimate %in% 0:1) && all(abs(adjusted$estimate - 0.5) <= 0.5))
  }
  expect_refused(benchmark(rates, 1.2), "cannot all be met")
})

test_that("a multinomial model's totals still add up, and its ratios follow", {
  areas <- labour_force[labour_force$district %in% unique(labour_force$district)[1:40], ]
  fit <- sae_multinom(cbind(inactive, unemployed, employed) ~ group, areas, ~district)
  indicators <- list("total", rate = ~ unemployed / (unemployed + employed))
  table <- predict(fit, census(areas, ~population), indicators)
  of <- function(table, category) table$estimate[table$category %in% category]
  target <- data.frame(
    indicator = "total", category = "unemployed", target = 1.2 * sum(of(table, "unemployed"))
  )
  for (adjusted in list(benchmark(table, target), limit_translation(table, 0.5))) {
    totals <- adjusted[adjusted$indicator == "total", ]
    expect_close(tapply(totals$estimate / totals$N, factor(totals$area), sum), rep(1, 40), 1e-10)
    unemployed <- of(adjusted, "unemployed")
    expect_close(of(adjusted, NA), unemployed / (unemployed + of(adjusted, "employed")))
  }
  expect_close(sum(of(benchmark(table, target), "unemployed")), target$target, 1e-10)
})

test_that("each replicate is benchmarked in its own world", {
  world <- benchmark_world()
  boot <- bootstrap(world$fit, world$census, B = 30, seed = 1)
  N <- boot$estimates$N
  known <- benchmark(boot, 20)
  expect_close(N %*% known$predictions, N %*% known$truths, 1e-10)
  direct <- benchmark(boot, "direct")
  samples <- as.matrix(simulate(world$fit, 30, seed = 1))
  w <- world$survey$w
  expect_close(N %*% direct$predictions / sum(N), w %*% samples / sum(w), 1e-10)
  table <- mse(direct)
  expect_close(table$estimate, benchmark(boot$estimates, "direct")$estimate)
  squares <- function(boot) rowMeans((boot$predictions - boot$truths)^2)
  expect_close(table$mse, mse(boot)$mse * squares(direct) / squares(boot))
})

test_that("Fay-Herriot estimates are benchmarked by the areas' sizes", {
  areas <- transform(small_areas(), y = y + 10, people = 100 * code)
  table <- predict(sae_fh(y ~ x, areas, ~d, ~code))
  expect_refused(benchmark(table, "direct"), "sizes")
  adjusted <- benchmark(table, "direct", size = ~people)
  expect_close(sum(adjusted$estimate * areas$people), sum(areas$y * areas$people), 1e-10)
})

test_that("limited translation protects Clemente", {
  fit <- sae_fh(average ~ 1, batters, area = ~player, transform = "arcsine", n_eff = ~at_bats)
  table <- predict(fit)
  limited <- limit_translation(table)
  own <- batters[match(table$area, batters$player), ]
  bound <- function(sign) sin(asin(sqrt(own$average)) + sign / sqrt(4 * 45))^2
  expect_close(limited$estimate, pmin(pmax(table$estimate, bound(-1)), bound(1)))
  miss <- function(table) abs(table$estimate - own$later_average)[own$player == "Roberto Clemente"]
  expect_lt(miss(limited), miss(table) / 2)
  expect_close(limit_translation(table, 0)$estimate, own$average)

  boot <- limit_translation(bootstrap(fit, B = 20, seed = 1), 0)
  draws <- as.matrix(simulate(fit, 20, seed = 1))[match(table$area, batters$player), ]
  expect_close(boot$predictions, draws, floor = 1e-3)
})
