test_that("totals and their errors follow the general prediction theorem", {
  world <- small_world()
  units <- world$census
  x <- model.matrix(~ x + kind, units)
  cases <- expand.grid(
    method = c("REML", "ML"), sample = c("unlinked", "included"), by = c("area", "region", "sex"),
    type = c("ebp", "synthetic"), stringsAsFactors = FALSE
  )
  for (case in split(cases, seq_len(nrow(cases)))) {
    fit <- fit_world(world, method = case$method)
    population <- census(units, weights = ~members, sample = case$sample)
    ours <- mse(fit, population, c("total", "mean"), by = case$by, type = case$type)
    observed <- if (case$sample == "included" && case$type == "ebp") world$survey$id
    dense <- sapply(unique(ours$area), function(domain) {
      weight <- units$members * (units[[case$by]] == domain)
      total <- dense_total(
        fit, world$survey, x, units$area, weight, observed, case$type == "synthetic"
      )
      c(total, total / sum(weight)^(1:2))
    })
    expect_close(t(ours[c("estimate", "mse")]), dense, 1e-7)
  }
})

test_that("area means with sizes equal the census that includes the sample", {
  world <- small_world()
  fit <- fit_world(world)
  means <- aggregate(
    cbind(x, kindb = kind == "b", kindc = kind == "c") ~ area + region, world$census, mean
  )
  means$size <- 40
  for (by in list(NULL, ~region)) {
    for (type in c("ebp", "synthetic")) {
      expect_equal(
        mse(fit, area_means(means, ~size), c("mean", "total"), by = by, type = type),
        mse(
          fit, census(world$census, sample = "included"), c("mean", "total"), by = by, type = type
        ),
        ignore_attr = "details"
      )
    }
  }
  huge <- mse(fit, area_means(means, ~ size * 1e12))
  expect_close(mse(fit, area_means(means))[c("estimate", "mse")], huge[c("estimate", "mse")])
})

test_that("an area that is sampled in full has its true mean and no error", {
  world <- small_world(n = c(40, rep(5, 9)))
  means <- aggregate(x ~ area, world$census, mean)
  fit <- sae_ner(y ~ x, world$survey, ~area)
  for (population in list(area_means(means, ~40), census(world$census, sample = "included"))) {
    for (method in c("analytic", "bootstrap")) {
      first <- mse(fit, population, method = method, B = 5)[1, ]
      expect_equal(c(first$estimate, first$mse, first$cv), c(mean(world$y[1:40]), 0, 0))
    }
  }
})

test_that("area means take the terms that commute with averaging, and refuse the others", {
  world <- small_world()
  with_level <- function(data) transform(data, level = area^2, employed = sex == "f")
  units <- with_level(world$census)
  survey <- with_level(world$survey)
  means <- aggregate(cbind(x, employed, `log(x)` = log(x)) ~ area + level + region, units, mean)
  for (formula in list(y ~ scale(x) * log(level) + region, y ~ log(x) + employed)) {
    fit <- sae_ner(formula, survey, ~area)
    expect_close(predict(fit, area_means(means))$estimate, predict(fit, units)$estimate)
  }
  expect_refused(
    predict(sae_ner(y ~ sqrt(x), survey, ~area), area_means(means)), "means of `sqrt\\(x\\)`"
  )
  expect_refused(
    predict(sae_ner(y ~ factor(x), survey, ~area), area_means(means)), "lacks the means"
  )
  expect_refused(predict(fit_world(world), area_means(means)), "kindb")
})
