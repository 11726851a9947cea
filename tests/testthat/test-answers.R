# Thresholds, ranks, differences and covariances.

world <- cluster_world()
fit <- sae_ner(y ~ x, world$survey, ~area, "HB")
people <- census(world$census, weights = ~members)
boot <- bootstrap(fit, people, c("mean", "median"), B = 400, L = 5, seed = 1)
draws <- boot$truths[boot$estimates$indicator == "mean", ]
mass <- c(tapply(world$census$members, world$census$area, sum))
region <- c(tapply(world$census$region, world$census$area, unique))
means <- function(table) table[table$indicator == "mean", ]

test_that("the answers are those of the draws, counted by hand", {
  expect_close(exceedance(boot, c(mean = 0.2))$probability, rowMeans(draws > 0.2), floor = 1)
  national <- colSums(draws * mass) / sum(mass)
  expect_message(above <- exceedance(boot, "national"), "Left out.*median")
  expect_close(above$probability, rowMeans(t(t(draws) > national)), floor = 1)
  order <- means(ranks(boot, level = 0.9))
  expect_close(order$rank, rank(order$estimate))
  limits <- apply(apply(draws, 2, rank), 1, quantile, c(0.05, 0.95), type = 6)
  expect_close(order[c("lower", "upper")], round(t(limits)))
  gaps <- draws - (rowsum(draws * mass, region) / c(rowsum(mass, region)))[region, ]
  table <- quietly(differences(boot, ~region))
  expect_identical(table$to, unname(region))
  expect_close(table$mse, rowMeans((gaps - table$difference)^2))
  expect_close(table$upper, apply(gaps, 1, quantile, 0.975, type = 6))
  joint <- quietly(differences(boot, ~region, simultaneous = TRUE))
  expect_close(mean(colSums(gaps < joint$lower | gaps > joint$upper) == 0), 0.95, 0.005)
  pairs <- means(differences(boot, c("a03", "a01")))
  own <- pairs[pairs$area == "a02" & pairs$to == "a01", ]
  expect_close(own$mse, mean((draws[2, ] - draws[1, ] - own$difference)^2))
  expect_identical(nrow(pairs), 36L)
})

test_that("a coarser level gives the same answers, and those for a median too", {
  by <- list(district = ~area, region = ~region)
  stacked <- bootstrap(fit, people, c("mean", "median"), by = by, B = 400, L = 5, seed = 1)
  table <- differences(stacked, ~region)
  expect_close(means(table)$mse, quietly(differences(boot, ~region))$mse, 1e-6)
  all <- stacked$estimates
  row <- function(area) which(all$area == area & all$indicator == "median")
  gap <- stacked$truths[row("a01"), ] - stacked$truths[row(region[["a01"]]), ]
  own <- exceedance(stacked, ~region)
  expect_close(own$probability[own$area == "a01" & own$indicator == "median"], mean(gap > 0))
  nation <- bootstrap(fit, people, by = list(district = ~area, nation = ~1), B = 50, seed = 1)
  fixed <- exceedance(benchmark(nation, 0.2, method = "difference"), 0.2)
  expect_identical(fixed$probability[fixed$level == "nation"], 0)
  expect_close(max(ranks(stacked)$rank[all$level == "region"]), 4)
})

test_that("a likelihood fit's covariances are the dense model's, around its MSE", {
  rows <- transform(aggregate(cbind(y, x) ~ area, world$survey, mean), d = 0.02, size = 1:17)
  rows <- rbind(rows, data.frame(area = c("b", "c"), y = NA, x = 1.5, d = NA, size = 5))
  usual <- sae_fh(y ~ x, rows, ~d, ~area)
  replicates <- bootstrap(usual, B = 4000, seed = 1)
  covariance <- vcov(replicates, c("c", "b"))
  expect_identical(rownames(covariance), c("c", "b"))
  expect_close(diag(vcov(replicates)), mse(replicates)$mse)
  expect_close(covariance[1, 2], c(1, 1.5) %*% vcov(usual) %*% c(1, 1.5), 0.1)
  gap <- differences(replicates, "b")
  expect_close(gap$mse[gap$area == "c"], 2 * varcomp(usual), 0.06)
  expect_refused(exceedance(replicates, "national"), "sizes")
  moved <- benchmark(replicates, 0.3, method = "difference", size = ~size)
  expect_close(exceedance(moved, "national", size = ~size)$threshold, rep(0.3, 19))
  expect_close(
    rows$size %*% vcov(moved) %*% rows$size, 0, 0.01 * sum(rows$size^2 * mse(moved)$mse), 1
  )
})

test_that("chances are calibrated, and ranks and differences covered", {
  own <- answers_study("ner", 40, 0.5, 60, "HB", 200)
  expect_close(colMeans(own[c("rank", "difference")]), c(0.955, 0.95), 0.025)
  expect_close(
    coef(glm(above ~ qnorm(pmin(pmax(chance, 0.002), 0.998)), binomial("probit"), own))[[2]], 1, 0.2
  )
})

test_that("unclear questions are refused", {
  expect_refused(ranks(boot$estimates), "result of `bootstrap")
  expect_refused(exceedance(boot, 1), "which indicator")
  expect_refused(exceedance(boot, c(gini = 1)), "must be one of")
  expect_refused(differences(boot, "z9"), "lack")
  rates <- bootstrap(fit, people, "poverty_rate", 0, B = 20, seed = 1)
  expect_refused(exceedance(rates, 20), "as a fraction")
  expect_refused(ranks(rates), "too few")
  totals <- bootstrap(fit, people, "total", B = 50, seed = 1)
  expect_refused(exceedance(totals, "national"), "do not average")
})

test_that("each answer has a plot and a map", {
  need_peer("ggplot2")
  need_peer("sf")
  map <- sf::st_sf(area = names(mass), geometry = sf::st_make_grid(
    sf::st_bbox(c(xmin = 0, ymin = 0, xmax = 19, ymax = 1)), n = c(19, 1)
  ))
  answers <- quietly(list(
    probability = exceedance(boot, "national"), rank = ranks(boot),
    difference = differences(boot, ~region)
  ))
  for (name in names(answers)) {
    expected <- means(answers[[name]])[[name]]
    built <- ggplot2::ggplot_build(plot(answers[[name]], indicator = "mean"))
    expect_close(built$plot$data$estimate, sort(expected), floor = 1)
    built <- ggplot2::ggplot_build(plot(answers[[name]], map = map, indicator = "mean"))
    expect_close(built$plot$data$value, expected, floor = 1)
    expect_output(print(answers[[name]][1:2, ]), "400 posterior draws")
  }
})
