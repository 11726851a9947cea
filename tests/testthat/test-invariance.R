indicators <- c("total", "poverty_rate", "poverty_gap", "gini", "q75")

errors_of <- function(world, ...,
                      population = census(world$census, weights = ~members, sample = "included"),
                      transform = "log") {
  fit <- fit_world(world, transform = transform)
  despite_misfit(mse(fit, population, indicators, ..., B = 30, L = 4, seed = 1))
}

numbers <- c("n", "N", "estimate", "mse")

test_that("one seed gives identical numbers on one and two threads", {
  world <- small_world(areas = 40)
  for (transform in c("log", "dual")) {
    expect_identical(
      errors_of(world, threads = 1, transform = transform),
      errors_of(world, threads = 2, transform = transform)
    )
  }
  fit <- sae_fh(y ~ x, small_areas(m = 300), ~d)
  expect_identical(
    mse(fit, method = "bootstrap", seed = 1, threads = 1),
    mse(fit, method = "bootstrap", seed = 1, threads = 2)
  )
})

test_that("the order of rows never matters, even among tied units", {
  world <- small_world(n = rep(30, 10))
  world$survey$y <- 10 * ceiling(world$survey$y / 10)
  withr::local_seed(2)
  other <- lapply(world[c("census", "survey", "rest")], shuffled)
  for (by in list(NULL, ~sex)) {
    expect_identical(errors_of(other, by = by), errors_of(world, by = by))
    rest <- function(w) {
      errors_of(w, by = by, population = census(w$rest, weights = ~members, sample = "excluded"))
    }
    expect_identical(rest(other), rest(world))
  }
})

test_that("the three ways to link a sample give the same errors", {
  world <- small_world()
  expected <- errors_of(world, by = ~sex)
  expect_equal(
    errors_of(
      world, by = ~sex, population = census(world$rest, weights = ~members, sample = "excluded")
    ),
    expected
  )
  expect_equal(
    errors_of(
      world, by = ~sex,
      population = census(world$census, weights = ~members, sample = "included", id = ~id)
    ),
    expected
  )
})

test_that("cells equal their expanded rows", {
  world <- small_world(size = 700)
  cells <- aggregate(
    list(count = world$census$id), world$census[c("area", "x", "kind", "members", "sex")], length
  )
  expect_equal(
    errors_of(world, population = census(cells, ~count, ~members, "included")), errors_of(world),
    tolerance = 1e-12, ignore_attr = "details"
  )
})

test_that("the size of the chunks does not matter", {
  world <- small_world()
  linear <- function() mse(fit_world(world), census(world$rest, sample = "excluded"), by = ~sex)
  expected <- list(errors_of(world, transform = "dual"), errors_of(world, by = ~sex), linear())
  withr::local_options(saekit.chunk_rows = 50)
  expect_equal(
    list(errors_of(world, transform = "dual"), errors_of(world, by = ~sex), linear()), expected,
    tolerance = 1e-12
  )
})

test_that("an area's figures do not depend on which other areas are asked for", {
  world <- small_world()
  some <- census(subset(world$census, area %in% c(3, 12)), weights = ~members, sample = "included")
  expect_message(part <- errors_of(world, population = some), "only used in the fit")
  expect_close(part[numbers], subset(errors_of(world), area %in% c(3, 12))[numbers], 1e-12)
})

test_that("levels, contrasts and the type of the codes do not matter", {
  world <- small_world()
  other <- world
  other$survey <- transform(
    world$survey, kind = factor(kind, c("z", "c", "a", "b")), area = factor(area, 12:1)
  )
  other$census <- transform(
    world$census, kind = factor(paste0(" ", kind), ordered = TRUE), area = as.double(area)
  )
  expected <- errors_of(world)
  withr::local_options(contrasts = c("contr.sum", "contr.helmert"))
  expect_close(errors_of(other)[numbers], expected[numbers])
})

test_that("results follow the scale of the response and of the weights", {
  for (transform in c("log", "log_shift", "box_cox")) {
    world <- small_world(areas = 40)
    expected <- errors_of(world, transform = transform)
    world$survey <- transform(world$survey, y = 1000 * y, members = members / 3, x = 7 * x + 100)
    world$census <- transform(world$census, members = members / 3, x = 7 * x + 100)
    factor <- c(1000 / 3, 1, 1, 1, 1000)
    scaled <- errors_of(world, transform = transform)
    expect_close(
      scaled[c("estimate", "mse")], cbind(expected$estimate * factor, expected$mse * factor^2),
      if (transform == "log") 1e-9 else 1e-4
    )
  }
})
