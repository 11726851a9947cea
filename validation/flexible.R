# On populations simulated from true models: what sae_flex() loses against sae_ner(), how its errors
# hold, and how often the warning of a misfit is false. Usage: Rscript validation/flexible.R [runs]

library(saekit)
options(saekit.threads = 1, width = 120)
runs <- as.integer(c(commandArgs(trailingOnly = TRUE), 400)[1])
indicators <- c("mean", "poverty_rate", "median", "gini")

# A fifth of the areas have no sample, and the others a third of `n` to twice it.
layout <- function(areas, size, n) {
  area <- rep(seq_len(areas), each = size)
  units <- data.frame(id = seq_along(area), area, z = rbinom(length(area), 1, 0.4))
  units$x <- rnorm(nrow(units), rnorm(areas, 0, 0.3)[area])
  taken <- rep_len(round(c(0, 1, 2, 4, 6) * n / 3), areas)
  units$sampled <- sequence(rep(size, areas)) <= taken[area]
  units$eta <- 0.4 * units$x + 0.3 * units$z
  units
}

with_effects <- function(units) units$eta + rnorm(max(units$area), 0, 0.2)[units$area]

true_values <- function(y) {
  gini <- (2 * sum(seq_along(y) * sort(y)) / sum(y) - 1) / length(y) - 1
  c(mean(y), mean(y < 6000), median(y), gini)
}

log_normal <- function(areas, size, n) {
  units <- layout(areas, size, n)
  everyone <- census(units, sample = "included", id = ~id)
  results <- replicate(runs / 2, {
    y <- exp(9 + with_effects(units) + rnorm(nrow(units), 0, 0.5))
    survey <- cbind(units, y)[units$sampled, ]
    truth <- unlist(lapply(split(y, units$area), true_values))
    flex <- sae_flex(y ~ x + z, survey, ~area)
    error <- function(fit) predict(fit, everyone, indicators, 6000, L = 30)$estimate - truth
    stated <- mse(flex, everyone, indicators, 6000, B = 20, L = 30)$mse
    values <- cbind(
      error(flex)^2, error(sae_ner(y ~ x + z, survey, ~area, transform = "log"))^2, stated
    )
    rowsum(values, rep(1:4, areas))
  })
  sums <- apply(results, 1:2, sum)
  data.frame(
    areas, n = sum(units$sampled), indicators, root_error_ratio = sqrt(sums[, 1] / sums[, 2]),
    mse_bias = 100 * (sums[, 3] / sums[, 1] - 1)
  )
}

true_models <- list(
  linear = function(rows) {
    sae_ner(y ~ x + z, transform(rows, y = 9000 + 4000 * (eta + rnorm(eta, 0, 0.5))), ~area)
  },
  log = function(rows) {
    sae_ner(y ~ x + z, transform(rows, y = exp(9 + rnorm(eta, eta, 0.5))), ~area, transform = "log")
  },
  wide_log = function(rows) {
    sae_ner(y ~ x + z, transform(rows, y = exp(9 + rnorm(eta, eta, 1.2))), ~area, transform = "log")
  },
  flex = function(rows) {
    sae_flex(y ~ x + z, transform(rows, y = exp(9 + rnorm(eta, eta, 0.7))), ~area)
  },
  gamma = function(rows) {
    sae_glmm(y ~ x + z, transform(rows, y = rgamma(eta, 3, 3 / exp(9 + eta))), ~area, Gamma("log"))
  }
)

false_warnings <- function(areas, n) {
  units <- layout(areas, 2 * n, n)
  warns <- function(model) {
    fit <- suppressMessages(model(transform(units, eta = with_effects(units))[units$sampled, ]))
    tryCatch({
      predict(fit, units, indicators, 6000, L = 2)
      FALSE
    }, saekit_warning_misfit = function(warning) TRUE)
  }
  rates <- lapply(true_models, function(model) 100 * mean(replicate(runs, warns(model))))
  data.frame(n = sum(units$sampled), rates)
}

studies <- list(
  function() rbind(log_normal(60, 150, 15), log_normal(40, 400, 50)),
  function() rbind(false_warnings(30, 5), false_warnings(60, 15))
)
tables <- parallel::mclapply(studies, mc.cores = 2, function(study) {
  set.seed(2026)
  suppressMessages(suppressWarnings(study()))
})
for (table in tables) print(table, digits = 3)
