# Hierarchical Bayes, from the data to estimates with errors.

bench_bayes <- function() {
  areas <- simulated_areas(3143)
  x <- stats::model.matrix(area_formula, areas)
  set.seed(1)
  units <- data.frame(area = rep(1:300, 100), x = stats::rnorm(3e4))
  units$y <- units$x + stats::rnorm(300, 0, 0.5)[units$area] + stats::rnorm(3e4)
  means <- data.frame(area = 1:300, x = stats::rnorm(300, 0, 0.1), size = 1e4)
  x_means <- stats::model.matrix(~x, means)
  counties <- binomial_lattice(3143)
  small <- binomial_lattice(300)
  rbind(
    compare(
      "Fay-Herriot by HB, 3,143 areas",
      seconds(mse(sae_fh(area_formula, areas, ~variance, ~code, "HB", prior = "flat"))),
      "hbsae::fSAE.Area", 10, seconds(hbsae::fSAE.Area(areas$y, areas$variance, x, silent = TRUE))
    ),
    compare(
      "Nested errors by HB, 30,000 rows in 300 areas",
      seconds(mse(sae_ner(y ~ x, units, ~area, "HB", prior = "flat"), area_means(means, ~size))),
      "hbsae::fSAE.Unit", 10, seconds(hbsae::fSAE.Unit(
        units$y, stats::model.matrix(~x, units), factor(units$area), means$size, x_means,
        silent = TRUE, CV = FALSE
      ))
    ),
    compare(
      "Binomial BYM2 with 1,000 draws, 3,143 areas", seconds(binomial_draws(counties)),
      "Matrix::Cholesky, 500 times", 1, 500 * factorisation(counties$icar)
    ),
    compare(
      "The same on 300 areas", seconds(binomial_draws(small)),
      "rjags::jags.model, to 1,000 effective draws", 100, jags_seconds(small)
    )
  )
}

binomial_lattice <- function(m) {
  lattice <- simulated_lattice(m)
  lattice$rows$yes <- stats::rbinom(m, 20, stats::plogis(0.4 * lattice$rows$y - 1))
  lattice
}

binomial_draws <- function(lattice) {
  fit <- sae_glmm(
    cbind(yes, 20 - yes) ~ x, lattice$rows, ~area, binomial, "HB", neighbours = lattice$map
  )
  bootstrap(fit, B = 1000, seed = 1)
}

# Scaled from a short run, by the slower of the two variance parameters.
jags_seconds <- function(lattice) {
  jags <- new.env()
  source("tools/jags.R", local = jags)
  effects <- jags$jags_bym2(as.matrix(lattice$map))
  rows <- "for (i in 1:m) { logit(p[i]) <- b[1] + b[2] * x[i] + u[i]; yes[i] ~ dbin(p[i], 20) }"
  time <- system.time(draws <- jags$jags_draws(
    paste(effects$model, rows), c(lattice$rows[c("x", "yes")], effects$data), 4000, c("s", "phi")
  ))[["elapsed"]]
  structure(0.8 * time * 1000 / min(coda::effectiveSize(draws)), scaled = TRUE)
}
