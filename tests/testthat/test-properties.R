# Properties of every model, over seeded random designs.

for (name in names(all_cases)) {
  case <- all_cases[[name]]

  test_that(paste(name, "follows order, scale and shift, and cells equal their rows"), {
    for (seed in 1:4) {
      world <- random_world(seed)
      expected <- case_figures(case, world$survey, world$census)
      expect_true(all(is.finite(expected)) && all(expected[, 2] >= 0))
      withr::local_seed(seed)
      expect_close(
        case_figures(case, shuffled(world$survey), shuffled(world$census)), expected, 1e-9
      )
      moved <- lapply(world, transform, x = 1000 * x + 2e4, z = z / 100 - 3)
      expect_close(case_figures(case, moved$survey, moved$census)[, 1], expected[, 1], 1e-4)
      if (case$scales) {
        shift <- 5e6 * case$shifts
        scaled <- case_figures(case, transform(world$survey, y = 1e5 * y + shift), world$census)
        expect_close(cbind(scaled[, 1] - shift, scaled[, 2] / 1e5) / 1e5, expected, 1e-4)
      }
      keys <- setdiff(names(world$census), "unit")
      cells <- aggregate(list(count = world$census$unit), world$census[keys], length)
      expect_close(case_figures(case, world$survey, cells, size = ~count), expected, 1e-9)
    }
  })

  test_that(paste(name, "gives a classed error or a valid result on degenerate designs"), {
    spoil <- list(
      function(rows) rows[sample(nrow(rows), sample(2:15, 1)), ],
      function(rows) rows[rows$area <= sample(1:4, 1), ],
      function(rows) transform(rows, y = round(y / 4) + 1),
      function(rows) transform(rows, y = y^sample(c(-20, 8, 40), 1)),
      function(rows) transform(rows, y = y * 10^sample(c(-300, -100, 100, 300), 1)),
      function(rows) transform(rows, x = x * 10^sample(c(-200, 50, 200), 1)),
      function(rows) transform(rows, x = area, z = area),
      function(rows) transform(rows, y = x + area, status = ifelse(x > 2, "p", "q")),
      function(rows) transform(rows, y = replace(y, 1, 1e9), w = replace(w, 2, 1e12)),
      function(rows) transform(rows, y = ifelse(runif(length(y)) < 0.8, NA, y)),
      function(rows) rows[!duplicated(rows$area), ]
    )
    valid <- 0
    for (seed in seq_len(2 * length(spoil))) {
      world <- random_world(seed, spread = c(0, 3)[seed %% 2 + 1])
      withr::local_seed(seed)
      survey <- spoil[[(seed + 1) %/% 2]](world$survey)
      told <- FALSE
      table <- tryCatch(
        quietly(withCallingHandlers(
          mse(case$fit(survey), case$population(world$census), B = 4, seed = 1),
          saekit_warning_undefined = function(warning) told <<- TRUE
        )),
        saekit_error = function(error) NULL
      )
      valid <- valid + !is.null(table)
      expect_true(told || all(is.finite(c(table$estimate, table$mse)), table$mse >= 0), seed)
    }
    expect_gt(valid, 3)
  })

  test_that(paste(name, "cannot be crashed by editing its fit"), {
    world <- random_world(1, areas = 8)
    fit <- quietly(case$fit(world$survey))
    population <- case$population(world$census)
    places <- function(list, above = NULL) {
      do.call(c, lapply(setdiff(names(list), c("data", "design", "arguments")), function(field) {
        own <- list[[field]]
        if (is.list(own)) {
          places(own, c(above, field))
        } else {
          if (is.atomic(own)) list(c(above, field))
        }
      }))
    }
    edits <- list(
      function(v) v[-1], function(v) replace(v, length(v), NA), as.character,
      function(v) if (is.numeric(v)) replace(v, 1, -1000000L) else v,
      function(v) if (is.numeric(v)) replace(v, length(v), 2000000000L) else v
    )
    refused <- 0
    gc(reset = TRUE)
    for (place in Filter(function(place) length(fit[[place]]) > 0, places(unclass(fit)))) {
      for (edit in edits) {
        damaged <- fit
        damaged[[place]] <- edit(fit[[place]])
        spec <- try(core_spec(damaged), silent = TRUE)
        worlds <- list(seed = 1, number = 1:2, params = damaged$params)
        refused <- refused + inherits(try(.Call(ffi_fit, spec), silent = TRUE), "try-error")
        try(.Call(ffi_refit, spec, worlds, TRUE, NULL), silent = TRUE)
        suppressWarnings(try(quietly(predict(damaged, population)), TRUE))
      }
    }
    expect_lt(gc()["Vcells", 6], 2000) # the most megabytes in use
    expect_gt(refused, 20)
  })

  test_that(paste(name, "leaves R's generator alone, and its caller's objects behind"), {
    world <- random_world(1)
    withr::local_seed(1)
    before <- .Random.seed
    fit <- quietly(case$fit(world$survey))
    population <- case$population(world$census)
    quietly(list(
      mse(fit, population, B = 4, seed = 1), simulate(fit, seed = 1),
      bootstrap(fit, population, case$indicators, B = 4, L = 2, seed = 1)
    ))
    expect_identical(.Random.seed, before)
    held <- list()
    serialize(fit, NULL, refhook = function(env) {
      held <<- c(held, ls(env))
      NULL
    })
    expect_length(held, 0)
    expect_equal(coef(quietly(update(fit))), coef(fit))
    expect_refused(mse(fit, population, sede = 1), "Did you mean `seed`")
    expect_refused(summary(fit, levle = 1), "no argument")
  })
}

test_that("counts past 2^31 are right", {
  world <- random_world(1)
  for (case in model_cases[c("ner", "lmm", "growth", "logistic", "multinom")]) {
    fit <- quietly(case$fit(world$survey))
    small <- predict(fit, world$census, "total")
    vast <- quietly(mse(fit, census(world$census, ~2000000000L), "total", B = 4, seed = 1))
    expect_identical(vast$N, 2e9 * small$N)
    expect_close(vast$estimate, 2e9 * small$estimate)
    expect_true(all(vast$mse > 0))
  }
  areas <- data.frame(area = 1:8, yes = 1e8 * c(3, 9, 12, 7, 15, 10, 6, 20), no = 2000000000L)
  table <- predict(sae_glmm(cbind(yes, no) ~ 1, areas, ~area, binomial))
  expect_identical(table$n, areas$yes + areas$no)
  expect_close(table$estimate, areas$yes / table$n, 1e-6)
})

test_that("limits are refused before anything large is made", {
  limited <- function(code, pattern) expect_refused(code, pattern, "saekit_error_limit")
  rows <- data.frame(y = sin(1:3000), area = 1:10, a = 1:1000, b = 1:1500, c = 1:750)
  limited(sae_ner(y ~ factor(a) * factor(b) * factor(c), rows, ~area), "1,125,000,000 columns")
  limited(sae_multinom(a ~ 1, rows, ~area), "categories")
  limited(sae_glmm(y > 0 ~ 1, rows, ~area, binomial, nodes = 101), "at most 100")
  fit <- sae_ner(y ~ 1, rows, ~area) |> quietly()
  limited(mse(fit, rows, "gini", L = 1e7), "at most")
  areas <- census(data.frame(area = 1:1000), ~1000)
  limited(bootstrap(fit, areas, B = 1e6), "The replicates")
})
