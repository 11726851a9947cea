# Hierarchical Bayes by dense algebra, and studies of it on simulated data.

# The posterior of `across %*% u + x0 %*% beta` under y = x beta + u + e, with a flat beta, for each
# row of a `grid` of parameters. `at(row)` gives the covariances `v` of y, `across` of the targets
# with y and `own` of the targets, and the `log_prior`.
dense_bayes <- function(y, x, x0, grid, at) {
  each <- lapply(seq_len(nrow(grid)), function(k) {
    own <- at(grid[k, ])
    inverse <- solve(own$v)
    spread <- solve(crossprod(x, inverse %*% x))
    beta <- spread %*% crossprod(x, inverse %*% y)
    rest <- y - x %*% beta
    gain <- own$across %*% inverse
    left <- x0 - gain %*% x
    list(
      value = own$log_prior + (determinant(inverse)$modulus + determinant(spread)$modulus -
        sum(rest * inverse %*% rest)) / 2,
      mean = drop(x0 %*% beta + gain %*% rest),
      variance = own$own - rowSums(gain * own$across) + rowSums(left * (left %*% spread))
    )
  })
  values <- sapply(each, `[[`, "value")
  weight <- proportions(exp(values - max(values)))
  means <- sapply(each, `[[`, "mean")
  variances <- sapply(each, `[[`, "variance")
  mean <- drop(means %*% weight)
  list(
    weight = weight, mean = mean, variance = drop((variances + (means - mean)^2) %*% weight),
    evidence = log(sum(exp(values))),
    below = function(value) drop(pnorm(value, means, sqrt(variances)) %*% weight)
  )
}

# One survey of `m` areas, with 5 units in each unless the model is Fay-Herriot, and 4 areas without
# sample. Returns a function that fits by a method, the `population` and the `truth`.
few_areas_world <- function(model, m, sd, seed) {
  withr::local_seed(seed)
  all <- m + 4
  effect <- rnorm(all, 0, sd)
  if (model == "fh") {
    rows <- data.frame(area = seq_len(all), x = rnorm(all), d = runif(all, 0.1, 0.4))
    truth <- rows$x + effect
    rows$y <- replace(rnorm(all, truth, sqrt(rows$d)), -seq_len(m), NA)
    return(list(truth = truth, fit = function(method) sae_fh(y ~ x, rows, ~d, ~area, method)))
  }
  cells <- data.frame(area = rep(seq_len(all), each = 2), x = 0:1, size = 2500)
  eta <- cells$x / 2 - 0.5 + effect[cells$area]
  taken <- 2 * rep(seq_len(m), each = 5) - rbinom(5 * m, 1, 0.5)
  rows <- cells[taken, ]
  is_normal <- model == "ner"
  rows$y <- if (is_normal) rnorm(5 * m, eta[taken]) else rbinom(5 * m, 1, plogis(eta[taken]))
  means <- if (is_normal) rnorm(2 * all, eta, 1 / 50) else rbinom(2 * all, 2500, plogis(eta)) / 2500
  list(
    population = census(cells, size = ~size), truth = colMeans(matrix(means, 2)),
    fit = function(method) {
      if (is_normal) {
        sae_ner(y ~ x, rows, ~area, method)
      } else {
        sae_glmm(y ~ x, rows, ~area, binomial, method)
      }
    }
  )
}

# Tables with errors and the `truth`. A survey that cannot be fitted is left out.
few_areas_study <- function(model, m, sd, runs, method = "HB", B = 400) {
  do.call(rbind, lapply(seq_len(runs), function(seed) {
    world <- few_areas_world(model, m, sd, seed)
    fit <- tryCatch(quietly(world$fit(method)), saekit_error = function(error) NULL)
    if (!is.null(fit)) {
      data.frame(quietly(mse(fit, world$population, B = B, seed = seed)), truth = world$truth)
    }
  }))
}

# For each area: the `chance` of being above the national figure and whether it is `above`; whether
# its `rank` and its `difference` from that figure are covered; and whether all those are,
# `jointly`.
answers_study <- function(model, m, sd, runs, method, B = 400) {
  do.call(rbind, lapply(seq_len(runs), function(seed) {
    world <- few_areas_world(model, m, sd, seed)
    boot <- quietly(bootstrap(world$fit(method), world$population, B = B, seed = seed))
    gap <- world$truth - mean(world$truth)
    covers <- function(table, truth) table$lower <= truth & truth <= table$upper
    data.frame(
      chance = exceedance(boot, "national")$probability, above = gap > 0,
      rank = covers(ranks(boot), rank(gap)),
      difference = covers(differences(boot, "national"), gap),
      jointly = all(covers(differences(boot, "national", simultaneous = TRUE), gap))
    )
  }))
}
