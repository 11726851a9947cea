kernel_sets <- function() as.vector(.Call(ffi_use_kernels, NULL))

with_kernels <- function(name, code) {
  previous <- attr(.Call(ffi_use_kernels, name), "previous")
  on.exit(.Call(ffi_use_kernels, previous))
  code
}

normals <- function(n, seed = 1, place = "a", replicate = 1, first = 0) {
  .Call(ffi_normals, as.double(seed), place, replicate, first, n)
}

test_that("the vector functions agree with R's in every instruction set", {
  withr::local_seed(1)
  tiny <- 10^runif(500, -18, 0) * c(-1, 1)
  inputs <- list(
    exp = c(runif(2001, -700, 700), tiny), expm1 = c(runif(2002, -50, 50), tiny),
    log = c(10^runif(2003, -300, 300), 1 + tiny[abs(tiny) > 1e-15]),
    log1p = c(10^runif(2004, 0, 30), tiny),
    asinh = c(10^runif(2006, 0, 30) * c(-1, 1), tiny), pnorm = runif(5005, -37, 9),
    dnorm = runif(2007, -37, 37)
  )
  for (set in kernel_sets()) {
    for (name in names(inputs)) {
      ours <- with_kernels(set, .Call(ffi_kernel_map, name, inputs[[name]]))
      expect_close(ours, get(name)(inputs[[name]]), if (grepl("norm", name)) 1e-12 else 2e-15)
    }
  }
})

test_that("the vector functions treat the ends of their ranges as R's do", {
  ends <- c(-Inf, -800, -1, 0, 800, Inf, NaN)
  for (set in kernel_sets()) {
    for (name in c("exp", "expm1", "log", "log1p", "pnorm", "dnorm")) {
      expect_equal(
        with_kernels(set, .Call(ffi_kernel_map, name, ends)), suppressWarnings(get(name)(ends))
      )
    }
  }
})

test_that("all instruction sets give the same estimates and errors", {
  world <- small_world()
  run <- function(transform) {
    fit <- fit_world(world, transform = transform, lambda = if (transform != "log") 0.3)
    indicators <- c("mean", "poverty_rate", "poverty_severity", "gini", "q25")
    mse(fit, world$census, indicators, B = 30, L = 6, seed = 1)[c("estimate", "mse")]
  }
  for (transform in c("log", "box_cox", "dual")) {
    portable <- with_kernels("portable", run(transform))
    for (set in kernel_sets()) expect_close(with_kernels(set, run(transform)), portable, 1e-10)
  }
})

test_that("Philox gives the known answers of Salmon and others (2011)", {
  expect_equal(
    .Call(ffi_philox, numeric(4), numeric(2)), c(0x6627e8d5, 0xe169c58d, 0xbc57ac4c, 0x9b00dbd8)
  )
  expect_equal(
    .Call(ffi_philox, c(0x243f6a88, 0x85a308d3, 0x13198a2e, 0x03707344), c(0xa4093822, 0x299f31d0)),
    c(0xd16cfe09, 0x94fdcceb, 0x5001e420, 0x24126ea1)
  )
})

test_that("the normal draws are Box-Muller of those words, also past position 2^32", {
  block <- 2^31 + 5
  by_hand <- sapply(8 * block + 0:7, function(counter) {
    word <- .Call(ffi_philox, c(counter %% 2^32, counter %/% 2^32, 3, 0), c(77, 9))
    uniform <- (word[c(1, 3)] * 2^20 + word[c(2, 4)] %/% 2^12 + 0.5) / 2^52
    angle <- (uniform[2] - 0.5) * pi / 2
    pair <- sqrt(-2 * log(uniform[1])) * c(cos(angle) * (-1)^(word[4] %% 2), sin(angle))
    if (word[4] %/% 2 %% 2 == 1) rev(pair) else pair
  })
  for (set in kernel_sets()) {
    expect_close(
      with_kernels(set, normals(16, 9 * 2^32 + 77, NULL, 3, 16 * block)), t(by_hand), 1e-13, 1
    )
  }
})

test_that("a draw depends on its position, not on where the request began", {
  expect_identical(normals(601, first = 37), normals(1000)[37 + 1:601])
})

test_that("the draws are normal, into the tails", {
  z <- normals(5e6)
  expect_gt(suppressWarnings(ks.test(z[1:2e5], "pnorm"))$p.value, 0.001)
  expect_gt(chisq.test(tabulate(ceiling(1000 * pnorm(z)), 1000))$p.value, 0.001)
  moments <- c(mean(z), mean(z^2) - 1, mean(z^3), mean(z^4) - 3) / sqrt(c(1, 2, 15, 96) / length(z))
  expect_lt(max(abs(moments)), 4)
  for (cut in c(3, 4, 4.5)) {
    expect_gt(binom.test(sum(z > cut), length(z), pnorm(-cut))$p.value, 0.001)
    expect_gt(binom.test(sum(z < -cut), length(z), pnorm(-cut))$p.value, 0.001)
  }
})

test_that("streams are uncorrelated with each other and with themselves", {
  n <- 1e5
  streams <- cbind(
    sapply(1:6, function(k) normals(n, seed = k)),
    sapply(2:7, function(k) normals(n, replicate = k)),
    sapply(c("1", "2", "12", "21", "b", "aa"), function(k) normals(n, place = k)),
    sapply(c(1, 3, 8, 24), function(lag) normals(n, first = lag))
  )
  for (values in list(streams, streams^2)) {
    correlation <- cor(values)
    expect_lt(max(abs(correlation[upper.tri(correlation)])) * sqrt(n), 4.5)
  }
  across_areas <- vapply(as.character(1:20000), function(k) normals(1, place = k), 0)
  expect_gt(ks.test(across_areas, "pnorm")$p.value, 0.001)
  expect_lt(abs(cor(across_areas[-1], across_areas[-20000])) * sqrt(20000), 4)
})

test_that("sums over many cells are those of the cells one by one, in every instruction set", {
  world <- small_world()
  withr::local_seed(1)
  spreads <- c(0.02, 0.3, 1, 2.5, 5, 8, 12, 15, 30)
  area <- rep(seq_along(spreads), 601)
  rows <- data.frame(
    id = seq_along(area), area, x = 3 + spreads[area] * runif(length(area), -1, 1),
    w = rexp(length(area))
  )
  wanted <- c("mean", "poverty_rate", "poverty_gap", "poverty_severity")
  for (transform in c("none", "log", "box_cox", "dual")) {
    fit <- sae_ner(
      y ~ x, world$survey, ~area, transform = transform,
      lambda = if (transform %in% c("box_cox", "dual")) 0.3
    )
    for (line in c(1, 12, 60)) {
      each <- matrix(
        quietly(predict(fit, rows, wanted, line, by = ~id))$estimate, ncol = 4, byrow = TRUE
      )
      expected <- t(rowsum(each * rows$w, area) / as.vector(rowsum(rows$w, area)))
      for (set in kernel_sets()) {
        table <- with_kernels(set, quietly(predict(fit, census(rows, weights = ~w), wanted, line)))
        expect_close(table$estimate, expected, 1e-8, floor = 1e-12)
      }
    }
  }
})

test_that("a replicate does not depend on how many others there are", {
  world <- small_world(size = 700)
  rows <- transform(world$census, x = x + sin(id))
  for (set in kernel_sets()) {
    run <- function(B) bootstrap(fit_world(world), rows, c("mean", "poverty_rate"), B = B, seed = 1)
    with_kernels(set, expect_identical(run(4)$predictions, run(11)$predictions[, 1:4]))
  }
})
