# Several levels in one table.

level_world <- function() {
  lapply(crossed_world(), function(rows) cbind(rows, sex = c("f", "m")[1 + rows$unit %% 2]))
}

nested_levels <- list(district = ~area, region = ~region, nation = ~1)
crossing_levels <- list(cell = ~ area:sex, district = ~area, sex = ~sex, nation = ~1)

at_level <- function(table, name) {
  as.data.frame(table)[table$level == name, names(table) != "level"]
}

# Each level's sums of estimate times mass, for every time and category.
level_sums <- function(table, values = table$estimate) {
  keys <- as.list(table)[intersect(c("time", "category"), names(table))]
  tapply(values * masses(table), c(list(table$level), keys), sum)
}

expect_levels_agree <- function(sums, label = NULL) {
  sums <- matrix(sums, NROW(sums))
  expect_equal(sums, sums[rep(1, nrow(sums)), , drop = FALSE], tolerance = 1e-9, label = label)
}

test_that("in every model, each level has the figures of a call of its own", {
  world <- level_world()
  for (name in names(variants)) {
    variant <- variants[[name]]
    fit <- quietly(variant$fit(world$survey))
    people <- census(variant_rows(variant, world), weights = ~members)
    run <- function(by, ...) {
      quietly(mse(fit, people, c("mean", "total", variant$others), by = by, B = 40, seed = 1, ...))
    }
    table <- run(nested_levels)
    expect_type(table$area, "character")
    for (level in names(nested_levels)) {
      own <- run(
        if (level != "district") nested_levels[[level]], method = attr(table, "details")$method
      )
      shown <- c("n", "N", "N_weighted", "estimate", "mse", "lower")
      expect_equal(
        at_level(table, level)[shown], as.data.frame(own)[shown], tolerance = 1e-8,
        ignore_attr = TRUE, label = paste(name, level)
      )
    }
  }
})

test_that("levels that cut areas have the analytic errors of their own calls", {
  world <- level_world()
  models <- c("ner", "weighted", "unequal", "nested", "lmm", "poisson", "exposure", "multinom")
  for (name in models) {
    fit <- quietly(variants[[name]]$fit(world$survey))
    for (population in variant_populations(variants[[name]], world$census)[-1]) {
      run <- function(by) quietly(mse(fit, population, by = by, method = "analytic", seed = 1))
      table <- run(crossing_levels)
      for (level in names(crossing_levels)) {
        own <- as.data.frame(run(if (level != "district") crossing_levels[[level]]))
        expect_equal(
          at_level(table, level)[c("n", "estimate", "mse")], own[c("n", "estimate", "mse")],
          tolerance = 1e-7, ignore_attr = TRUE, label = paste(name, level)
        )
      }
    }
  }
})

test_that("the pieces of an area share its effect in the bootstrap's squares", {
  world <- level_world()
  fit <- quietly(sae_ner(y ~ x, world$survey, ~area, transform = "log"))
  run <- function(by) {
    quietly(mse(fit, world$census, c("poverty_rate", "median"), 1.5, by = by, B = 1500, seed = 1))
  }
  table <- run(crossing_levels)
  for (level in c("district", "sex")) {
    ratio <- at_level(table, level)$mse / run(crossing_levels[[level]])$mse
    # Independent pieces would leave out a fifth of the districts' MSE.
    expect_equal(mean(ratio[c(TRUE, FALSE)]), 1, tolerance = 0.03)
    expect_equal(mean(ratio[c(FALSE, TRUE)]), 1, tolerance = 0.1)
  }
})

test_that("levels add up in every replicate, before and after a benchmark", {
  world <- level_world()
  for (name in c("ner", "weighted_log", "nested_log", "flex", "logistic", "multinom", "lmm")) {
    fit <- quietly(variants[[name]]$fit(world$survey))
    people <- census(world$census, weights = ~members)
    boot <- quietly(bootstrap(fit, people, by = crossing_levels, B = 25, seed = 1))
    moved <- quietly(benchmark(boot, "direct", by = ~region))
    expect_gt(max(abs(moved$estimates$estimate / boot$estimates$estimate - 1)), 1e-3)
    for (own in list(boot, moved)) {
      expect_levels_agree(level_sums(own$estimates), name)
      expect_levels_agree(level_sums(own$estimates, own$predictions[, 7]), name)
    }
    expect_levels_agree(level_sums(moved$estimates, moved$truths[, 7]), name)
  }
})

test_that("a benchmark moves the finest level as it would alone, in every model", {
  world <- level_world()
  for (name in names(variants)) {
    variant <- variants[[name]]
    fit <- quietly(variant$fit(world$survey))
    people <- census(variant_rows(variant, world), weights = ~members)
    run <- function(by) {
      quietly(bootstrap(fit, people, c("mean", "total"), by = by, B = 40, seed = 1))
    }
    alone <- run(NULL)
    target <- own_target(alone$estimates, "mean")
    if (is.null(target$category)) target$target <- target$target * 1.02
    errors <- function(boot) quietly(mse(benchmark(boot, target, method = "difference")))
    table <- errors(run(rev(nested_levels)))
    expect_equal(
      at_level(table, "district")[c("estimate", "mse")],
      as.data.frame(errors(alone))[c("estimate", "mse")],
      tolerance = 1e-8, ignore_attr = TRUE, label = name
    )
    nation <- subset(table, level == "nation" & indicator == "mean")
    expect_equal(sort(nation$estimate), sort(target$target), tolerance = 1e-9, label = name)
    # The target is taken as true, so the nation has no error left.
    expect_lt(max(nation$mse), 1e-18, label = name)
    totals <- subset(table, indicator == "total")
    expect_levels_agree(level_sums(totals, totals$estimate / masses(totals)), name)
  }
})

test_that("the changes of coarser levels follow a benchmark too", {
  world <- level_world()
  fit <- quietly(variants$growth$fit(world$survey))
  rows <- variant_rows(variants$growth, world)
  table <- quietly(predict(fit, rows, c("mean", "total"), by = nested_levels, change = c(1, 3)))
  moved <- quietly(benchmark(table, c(total_change = 40), method = "difference"))
  totals <- subset(moved, indicator == "total_change")
  expect_equal(as.vector(tapply(totals$estimate, totals$level, sum)), rep(40, 3))
  step <- moved$estimate - table$estimate
  expect_equal(step[c(TRUE, FALSE)], rep(step[1], nrow(table) / 2))
})

test_that("a stream is read once for all levels and lines, and gives the same numbers", {
  world <- level_world()
  fit <- quietly(sae_ner(y ~ x, world$survey, ~area, transform = "log"))
  read <- 0
  rows_of <- function(areas) {
    read <<- read + length(areas)
    world$census[world$census$area %in% areas, ]
  }
  run <- function(population, by, line = c(1, 2), indicators = c("mean", "poor", "gini"), ...) {
    quietly(mse(fit, population, indicators, line, by = by, B = 30, L = 10, seed = 1, ...))
  }
  stream <- census(rows_of, areas = 1:15, chunk_size = 100)
  read <- 0
  run(stream, NULL, 1)
  for_one <- read
  for (by in list(crossing_levels, nested_levels[1:2], crossing_levels[1:2])) {
    expected <- as.data.frame(run(world$census, by))
    read <- 0
    expect_equal(as.data.frame(run(stream, by)), expected, tolerance = 1e-12)
    expect_lte(read, for_one)
  }
  shuffled <- world$census[rev(seq_len(nrow(world$census))), ]
  expect_identical(run(census(shuffled, chunk_size = 50), by)$mse, expected$mse)
  folder <- withr::local_tempdir()
  for (again in 1:2) expect_equal(run(stream, by, checkpoint = folder)$mse, expected$mse)
  expect_error(run(stream, nested_levels, checkpoint = folder), class = "saekit_error_checkpoint")
  expect_error(run(stream, by, c(1, 3), checkpoint = folder), class = "saekit_error_checkpoint")
})

test_that("a checkpoint keeps each level's panel apart", {
  world <- level_world()
  fit <- quietly(variants$growth$fit(world$survey))
  run <- function(...) quietly(predict(fit, world$census, by = nested_levels, ...))$estimate
  folder <- withr::local_tempdir()
  for (again in 1:2) expect_equal(run(checkpoint = folder), run())
})

test_that("what cannot stay coherent is refused", {
  world <- level_world()
  fit <- quietly(sae_ner(y ~ x, world$survey, ~area))
  apart <- predict(fit, world$census, by = crossing_levels[-1])
  expect_refused(benchmark(apart, 2), "cut across")
  expect_refused(limit_translation(apart), "cut across")
  table <- predict(fit, world$census, by = nested_levels)
  expect_refused(benchmark(as.data.frame(table), 2), "several levels")
  expect_refused(benchmark(table, 2, size = ~n), "sizes")
  table$level <- toupper(table$level)
  expect_refused(benchmark(table, 2), "no longer knows")
  expect_refused(predict(fit, world$census, by = list(~area, ~region)), "name of its own")
})

test_that("one level of a table is a table like any other", {
  world <- level_world()
  fit <- quietly(sae_ner(y ~ x, world$survey, ~area))
  table <- mse(fit, world$census, by = c(nested_levels, half = ~ I(area > 7)))
  alone <- mse(fit, world$census)
  districts <- subset(table, level == "district")
  adjusted <- function(x, ...) quietly(benchmark(x, ...))$estimate
  expect_equal(adjusted(districts, "direct", ~region), adjusted(alone, "direct", ~region))
  expect_equal(adjusted(districts[-1], 2), adjusted(alone, 2))
  expect_equal(adjusted(table, "direct", ~half)[1:15], adjusted(alone, "direct", ~ I(area > 7)))
  limited <- quietly(limit_translation(table, 0.2))
  expect_equal(limited$estimate[1:15], quietly(limit_translation(alone, 0.2))$estimate)
  expect_levels_agree(level_sums(limited))
  direct <- sae_direct(~y, world$survey, ~area)
  expect_equal(summary(table, direct)$gain[1], summary(alone, direct)$gain)
  expect_equal(summary(table)$gain[2], summary(mse(fit, world$census, by = ~region))$gain)
  expect_equal(adjusted(alone, transform(table, estimate = estimate)[19, -(1:2)]), alone$estimate)
  expect_equal(adjusted(alone, quietly(benchmark(table, 2)), ~region), adjusted(alone, 2))
})

test_that("workers give the same levels, from a database with a column of lines", {
  world <- lapply(level_world(), function(rows) cbind(rows, own = 1 + rows$members / 4))
  fit <- quietly(sae_ner(y ~ x, world$survey, ~area, transform = "log"))
  run <- function(population, ...) {
    numbers_of(bootstrap(
      fit, population, c("poor", "ge1"), ~own, by = crossing_levels[-1], B = 30, L = 10, seed = 1,
      ...
    ) |> mse())
  }
  expected <- run(census(world$census, weights = ~members))
  connection <- local_sqlite()
  stored <- as_table(connection, world$census, weights = ~members, chunk_size = 100)
  expect_identical(run(stored), expected)
  local_workers()
  expect_identical(run(stored, distribute = TRUE), expected)
})
