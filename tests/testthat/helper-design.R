# California's schools, which the survey package ships as a population and several samples.
api_data <- function(name) {
  need_peer("survey")
  sets <- new.env()
  utils::data("api", package = "survey", envir = sets)
  sets[[name]]
}

api_designs <- function() {
  list(
    stratified = survey::svydesign(
      ~1, strata = ~stype, weights = ~pw, fpc = ~fpc, data = api_data("apistrat")
    ),
    clustered = survey::svydesign(~ dnum + snum, fpc = ~ fpc1 + fpc2, data = api_data("apiclus2"))
  )
}

# small_world(), with weights that add up to each area's size, and a variance factor k.
weighted_world <- function(seed = 1) {
  world <- small_world(seed)
  withr::local_seed(seed)
  world$census$k <- world$census$members / 2
  world$survey$k <- world$survey$members / 2
  w <- runif(nrow(world$survey), 1, 5)
  world$survey$w <- 40 * w / ave(w, world$survey$area, FUN = sum)
  world
}

# You and Rao (2002): the matrix that takes y to the model means of the areas with design `x`.
pseudo_eblup_map <- function(survey, theta, x, areas, k = 1) {
  xs <- model.matrix(~ x + kind, survey)
  mean_of <- outer(areas, survey$area, "==") * rep(survey$w, each = length(areas))
  mean_of <- mean_of / pmax(rowSums(mean_of), 1e-300)
  share <- drop(mean_of^2 %*% rep_len(k, nrow(survey)))
  gamma <- (share > 0) * theta[1] / (theta[1] + theta[2] * share)
  z <- survey$w * (xs - (gamma * mean_of %*% xs)[match(survey$area, areas), ])
  to_beta <- solve(t(z) %*% xs, t(z))
  list(beta = to_beta, means = gamma * mean_of + (x - gamma * mean_of %*% xs) %*% to_beta)
}

# One sample of a design-based study of `population`, whose rows have the inclusion `probability`.
# validation/schools.R runs it at length.
school_estimates <- function(population, counties, sampled) {
  survey <- population[sampled, ]
  survey$w <- 1 / survey$probability
  design <- survey::svydesign(~1, strata = ~stratum, weights = ~w, data = survey)
  means <- area_means(counties, ~size)
  formula <- api00 ~ meals + ell
  direct <- sae_direct(~api00, design, ~cname, newdata = means)
  smooth <- smooth_variance(direct)
  synthetic <- sae_synthetic(formula, design, ~cname, means)
  areas <- merge(smooth, counties, by.x = "area", by.y = "cname")
  tables <- list(
    direct = direct, `direct, smoothed` = smooth, synthetic = synthetic,
    composite = sae_composite(smooth, synthetic, "mse"),
    `Fay-Herriot` = mse(sae_fh(estimate ~ meals + ell, areas, ~mse, ~area)),
    `nested error` = mse(sae_ner(formula, survey, ~cname), means),
    `pseudo-EBLUP` = mse(sae_ner(formula, survey, ~cname, weights = ~w), means)
  )
  do.call(rbind, Map(function(table, estimator) {
    truth <- counties$truth[match(table$area, counties$cname)]
    data.frame(
      estimator, area = table$area, sampled = table$area %in% survey$cname,
      error = table$estimate - truth, mse = table$mse,
      covered = table$lower <= truth & truth <= table$upper
    )
  }, tables, names(tables)))
}

school_study <- function(runs, design, n = 400) {
  population <- api_data("apipop")
  counties <- aggregate(
    cbind(truth = api00, meals, ell) ~ cname, population, mean
  )
  counties$size <- as.vector(table(population$cname)[counties$cname])
  # The informative design takes schools that do better than their covariates say more often.
  population$stratum <- switch(design,
    simple = 1, stratified = as.integer(population$stype),
    informative = 1 + findInterval(residuals(lm(api00 ~ meals + ell, population)), c(-30, 30))
  )
  sizes <- n * switch(design, simple = 1, stratified = c(2, 1, 1) / 4, informative = c(1, 2, 5) / 8)
  population$probability <- (sizes / tabulate(population$stratum))[population$stratum]
  strata <- split(seq_len(nrow(population)), population$stratum)
  results <- do.call(rbind, lapply(seq_len(runs), function(run) {
    sampled <- unlist(Map(sample, strata, sizes))
    suppressMessages(suppressWarnings(school_estimates(population, counties, sampled)))
  }))
  results <- results[results$sampled, ]
  t(sapply(split(results, factor(results$estimator, unique(results$estimator))), function(own) {
    c(
      bias = mean(own$error), true_error = sqrt(mean(own$error^2)),
      estimated_error = sqrt(mean(own$mse, na.rm = TRUE)),
      coverage = 100 * mean(own$covered, na.rm = TRUE), no_interval = 100 * mean(is.na(own$mse))
    )
  }))
}

# Samples from one simulated population of 60 areas, whose units' spread differs by the factor
# exp(`uneven` z). Gives the composite's estimated over its actual MSE, and its coverage.
composite_study <- function(runs, n = c(3, 5, 10), effect = 0.5, uneven = 0) {
  area <- rep(1:60, each = 300)
  units <- data.frame(area, x = rnorm(length(area)))
  spread <- exp(uneven * rnorm(60))[area]
  n <- rep_len(n, 60)
  effects <- effect * ave(rnorm(60), n, FUN = scale)
  units$y <- 10 + units$x + effects[area] + spread * rnorm(length(area))
  means <- area_means(cbind(aggregate(x ~ area, units, mean), N = 300), ~N)
  truth <- tapply(units$y, area, mean)
  sums <- replicate(runs, {
    rows <- units[unlist(Map(sample, split(seq_along(area), area), n)), ]
    rows$w <- 300 / n[rows$area]
    direct <- sae_direct(~y, rows, ~area, ~w)
    synthetic <- sae_synthetic(y ~ x, rows, ~area, means, ~w)
    tables <- list(
      mse = sae_composite(direct, synthetic, "mse"),
      `mse, smoothed` = sae_composite(smooth_variance(direct), synthetic, "mse")
    )
    sapply(tables, function(table) {
      covered <- table$lower <= truth & truth <= table$upper
      c(mean(table$mse), mean((table$estimate - truth)^2), mean(covered))
    })
  })
  means <- apply(sums, 1:2, mean)
  cbind(ratio = means[1, ] / means[2, ], coverage = means[3, ])
}
