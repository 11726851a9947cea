# Model-based studies of the latent model, on a lattice of areas whose last row has no sample. Each
# function of a seed and the lattice's side gives a table with errors and the `truth`.

lattice_map <- function(side) {
  map <- (as.matrix(dist(expand.grid(seq_len(side), seq_len(side)))) == 1) + 0
  structure(map, dimnames = rep(list(seq_len(side^2)), 2))
}

spatial_effects <- function(side, variance) {
  drop(rnorm(side^2) %*% chol(bym2_covariance(lattice_map(side), variance, 0.6)))
}

is_sampled_area <- function(area, side) area <= side * (side - 1)

# 30 clusters of 12 units in each area, of which 4 are sampled. `draw(eta)` gives the response.
cluster_run <- function(draw, family, spatial = FALSE, indicator = "mean", line = NULL,
                        knows_clusters = TRUE, slope = 0) {
  function(seed, side, B) {
    withr::local_seed(seed)
    m <- side^2
    units <- expand.grid(age = 1:12, own = 1:30, area = seq_len(m))
    units$cluster <- (units$area - 1) * 30 + units$own
    units$x <- (units$age + units$own) %% 3 - 1
    area <- if (spatial) spatial_effects(side, 0.3) else rnorm(m, 0, sqrt(0.3))
    cluster <- rnorm(30 * m, 0, 0.4)[units$cluster]
    y <- draw(
      (0.4 + rnorm(m, 0, slope)[units$area]) * units$x + area[units$area] + cluster +
        rnorm(12, 0, 0.3)[units$age]
    )
    survey <- cbind(units, y)[units$own <= 4 & is_sampled_area(units$area, side), ]
    fit <- sae_glmm(
      y ~ x + (1 | cluster) + (1 | age), survey, ~area, family, random = if (slope > 0) ~x else ~1,
      neighbours = if (spatial) lattice_map(side)
    )
    population <- if (knows_clusters) {
      census(units, sample = "included")
    } else {
      units[c("area", "age", "x")]
    }
    truth <- tapply(if (is.null(line)) y else y < line, units$area, mean)
    data.frame(mse(fit, population, indicator, line, B = B, seed = seed), truth)
  }
}

# `rows` for each area. `draw(eta, size)` gives the response, and `fit(rows, map)` the model.
area_run <- function(draw, fit, truth, spatial = TRUE, rows = 1) {
  function(seed, side, B) {
    withr::local_seed(seed)
    area <- rep(seq_len(side^2), each = rows)
    data <- data.frame(area, x = sin(area), size = 15.5 + 7 * area %% 5, zone = area %% (2 * side))
    effect <- if (spatial) spatial_effects(side, 0.3) else rnorm(side^2, 0, sqrt(0.3))
    eta <- 0.4 * data$x - 0.5 + effect[area] +
      if (spatial) 0 else rnorm(2 * side, 0, 0.4)[data$zone + 1]
    data$y <- replace(draw(eta, data$size), !is_sampled_area(area, side), NA)
    table <- mse(fit(data, lattice_map(side)), B = B, seed = seed)
    data.frame(table, truth = truth(eta, data$size)[!duplicated(area)])
  }
}

# Six quarters, and the change from the third to the last.
series_run <- function(categories, temporal = "ar1") {
  function(seed, side, B) {
    withr::local_seed(seed)
    m <- side^2
    rows <- expand.grid(quarter = 1:6, area = seq_len(m))
    logit <- function() {
      steps <- matrix(rnorm(6 * m, 0, 0.25), 6)
      rho <- if (temporal == "ar1") 0.5 else 1
      if (temporal == "ar1") steps[1, ] <- steps[1, ] / sqrt(1 - rho^2)
      rnorm(m, 0, 0.4)[rows$area] + c(stats::filter(steps, rho, "recursive"))
    }
    chances <- proportions(cbind(exp(logit()), categories * exp(logit() - 1), 1), 1)
    rows[c("a", "b", "c")] <- t(apply(chances, 1, rmultinom, n = 1, size = 100))
    rows[!is_sampled_area(rows$area, side), c("a", "b", "c")] <- NA
    fit <- if (categories) {
      sae_multinom(cbind(a, b, c) ~ 1, rows, ~area, "independent", time = ~quarter)
    } else {
      sae_glmm(cbind(a, c) ~ 1, rows, ~area, binomial, time = ~quarter, temporal = temporal)
    }
    at <- function(quarter) chances[rows$quarter == quarter, 1]
    first <- function(...) {
      table <- as.data.frame(mse(fit, ..., B = B, seed = seed))
      table[(table[["category"]] %||% "a") == "a", c("area", "indicator", "n", error_names)]
    }
    rbind(
      cbind(first(times = 6), truth = at(6)), cbind(first(change = c(3, 6)), truth = at(6) - at(3))
    )
  }
}

error_names <- c("estimate", "mse", "lower", "upper")
bernoulli <- function(eta) rbinom(length(eta), 1, plogis(eta))
chance_of <- function(eta, size) plogis(eta)

latent_runs <- list(
  `logistic, BYM2` = cluster_run(bernoulli, binomial, TRUE),
  `logistic, clusters integrated over` = cluster_run(bernoulli, binomial, knows_clusters = FALSE),
  `binomial, log link` = cluster_run(
    function(eta) rbinom(length(eta), 1, pmin(exp(eta - 2), 1)), binomial("log")
  ),
  `negative binomial` = cluster_run(
    function(eta) rnbinom(length(eta), 3, mu = exp(eta)), "negative_binomial"
  ),
  `gamma, poverty rate` = cluster_run(
    function(eta) rgamma(length(eta), 3, 3 / exp(eta)), Gamma("log"), FALSE, "poverty_rate", 0.6
  ),
  `normal, slopes` = cluster_run(function(eta) eta + rnorm(length(eta)), gaussian, slope = 0.3),
  `Poisson, BYM2` = area_run(
    function(eta, size) rpois(length(eta), size * exp(eta)),
    function(rows, map) sae_glmm(y ~ x + offset(log(size)), rows, ~area, poisson, neighbours = map),
    function(eta, size) size * exp(eta)
  ),
  `beta, BYM2` = area_run(
    function(eta, size) rbeta(length(eta), plogis(eta) * (size - 1), plogis(-eta) * (size - 1)),
    function(rows, map) sae_glmm(y ~ x, rows, ~area, "beta", n_eff = ~size, neighbours = map),
    chance_of
  ),
  `beta-binomial, zones` = area_run(
    function(eta, size) {
      rbinom(length(eta), 20, rbeta(length(eta), 15 * plogis(eta), 15 * plogis(-eta)))
    },
    function(rows, map) sae_glmm(cbind(y, 20 - y) ~ x + (1 | zone), rows, ~area, "beta_binomial"),
    chance_of, FALSE, 4
  ),
  `Fay-Herriot, two-fold` = area_run(
    function(eta, size) rnorm(length(eta), eta, sqrt(6 / size)),
    function(rows, map) sae_fh(y ~ x + (1 | zone), rows, ~ 6 / size, ~area),
    function(eta, size) eta, FALSE
  ),
  `Fay-Herriot, BYM2` = area_run(
    function(eta, size) rnorm(length(eta), eta, sqrt(6 / size)),
    function(rows, map) sae_fh(y ~ x, rows, ~ 6 / size, ~area, neighbours = map, spatial = "bym2"),
    function(eta, size) eta
  ),
  `binomial, random walk` = series_run(FALSE, "rw1"),
  `multinomial, AR(1)` = series_run(TRUE)
)

latent_study <- function(name, runs, side = 10, B = 100) {
  do.call(rbind, lapply(seq_len(runs), function(seed) quietly(latent_runs[[name]](seed, side, B))))
}

# California's schools. In each county, districts are drawn with chances that grow with their share
# of weak schools, and in those, weak schools more often than others. The target is each county's
# share.
school_cluster_study <- function(runs, B = 100) {
  withr::local_seed(1)
  utils::data("api", package = "survey", envir = environment())
  schools <- get("apipop")[c("cname", "dnum", "stype", "meals", "api00")]
  schools$weak <- schools$api00 < 650
  schools$district <- paste(schools$cname, schools$dnum)
  first <- !duplicated(schools$district)
  size <- ave(schools$meals, schools$district, FUN = length)
  appeal <- (sqrt(size) * (1 + ave(schools$weak, schools$district)))[first]
  of_district <- pmin(ave(appeal, schools$cname[first], FUN = function(own) 6 * own / sum(own)), 1)
  district <- match(schools$district, schools$district[first])
  within <- pmin(5 / size, 0.5) * (1 + schools$weak)
  schools$w <- 1 / (of_district[district] * within)
  truth <- tapply(schools$weak, schools$cname, mean)
  do.call(rbind, lapply(seq_len(runs), function(run) {
    taken <- (runif(sum(first)) < of_district)[district] & runif(nrow(schools)) < within
    do.call(rbind, lapply(c("weighted", "unweighted"), function(model) {
      fit <- quietly(sae_glmm(
        weak ~ stype + meals + (1 | district), schools[taken, ], ~cname, binomial,
        weights = if (model == "weighted") ~w
      ))
      table <- quietly(mse(fit, schools, B = B, seed = run))
      data.frame(model, table, truth = truth[table$area], row.names = NULL)
    }))
  }))
}
