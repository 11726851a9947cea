# A model-based study: populations are simulated from the nested-error model with R's own generator,
# and each estimated error is set against the actual one. validation/ runs it at length.

gini_of <- function(y) {
  2 * sum(seq_along(y) * sort(y)) / (length(y) * sum(y)) - (length(y) + 1) / length(y)
}

# One row for each area and indicator: the estimate, its errors and the truth.
one_population <- function(units, sampled, transform, indicators, ...) {
  t <- 9 + 0.4 * units$x + 0.3 * units$z + rnorm(max(units$area), 0, 0.2)[units$area] +
    rnorm(nrow(units), 0, 0.5)
  y <- if (transform == "log") exp(t) else t
  line <- if (transform == "log") exp(8.8) else 8.8
  fit <- suppressWarnings(
    sae_ner(y ~ x + z, cbind(units, y)[sampled, ], ~area, transform = transform)
  )
  table <- mse(fit, census(units, sample = "included", id = ~id), indicators, line, ...)
  truth <- sapply(
    split(y, units$area),
    function(y) c(mean = mean(y), poverty_rate = mean(y < line), gini = gini_of(y))
  )
  data.frame(table, truth = as.vector(truth[indicators, ]))
}

model_study <- function(runs, transform, indicators, areas = 60, size = 150, ...) {
  area <- rep(seq_len(areas), each = size)
  units <- data.frame(
    id = seq_along(area), area, x = rnorm(length(area), rnorm(areas, 0, 0.3)[area]),
    z = rbinom(length(area), 1, 0.4)
  )
  n <- rep_len(c(0, 5, 10, 20, 30), areas)
  sampled <- sequence(rep(size, areas)) <= n[area]
  do.call(
    rbind,
    lapply(seq_len(runs), function(run) one_population(units, sampled, transform, indicators, ...))
  )
}

# The MSE's relative bias, averaged over areas, and the intervals' coverage and mean length.
score_errors <- function(results) {
  actual <- tapply((results$estimate - results$truth)^2, results$area, mean)
  c(
    relative_bias = mean(tapply(results$mse, results$area, mean) / actual - 1),
    coverage = mean(results$lower <= results$truth & results$truth <= results$upper),
    length = mean(results$upper - results$lower)
  )
}

score_by_sample <- function(results) {
  groups <- split(
    results, paste(results$indicator, ifelse(results$n > 0, "with sample", "without sample"))
  )
  t(sapply(groups, score_errors))
}
