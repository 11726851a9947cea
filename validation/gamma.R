# The three simulations of Hobza, Marhuenda and Morales (2020), beside their Tables 1-4 and 6. All
# figures are in per cent. Target: our root errors at most 10 % above theirs.
#
# Simulation 2 has 2,000 runs, and 6,000 for the sample size that Simulation 3 needs, where they
# have 10,000. Its mean absolute biases are mostly simulation error, which fewer runs make larger.

library(saekit)
source("tests/testthat/helper-study.R")
options(saekit.threads = 1, width = 150)

in_parallel <- function(count, task) {
  cores <- if (.Platform$OS.type == "unix") 2 else 1
  parallel::mclapply(seq_len(count), function(k) {
    set.seed(k)
    task(k)
  }, mc.cores = cores, mc.preschedule = FALSE)
}

beside <- function(title, ours, theirs, names) {
  cells <- matrix(sprintf("%.1f (%.1f)", ours, theirs), nrow(ours), dimnames = names)
  cat("\n", title, ": ours (theirs). Largest ratio: ", round(max(ours / theirs), 3), "\n", sep = "")
  print(noquote(cells))
}

# Rows are n = 10, 25, 50, each with D = 30, 60, 120, 180.
their_errors <- cbind(
  c(6.1918, 4.5492, 3.3014, 2.5208, 4.2377, 3.2867, 2.2593, 1.9043, 3.4704, 2.6633, 2.0673, 1.8352),
  c(32.907, 24.109, 16.678, 13.050, 20.036, 14.174, 10.107, 8.3685, 14.371, 10.033, 7.3633, 5.8110),
  c(25.754, 18.145, 12.420, 9.8741, 14.813, 11.123, 7.7572, 6.3451, 11.117, 7.7034, 5.3727, 4.4457),
  c(41.030, 27.351, 18.379, 15.062, 22.070, 15.838, 10.935, 8.6654, 18.576, 12.167, 8.7474, 6.9339),
  c(8.5560, 6.0136, 4.1093, 3.4281, 5.1735, 3.5982, 2.5533, 2.0827, 3.4888, 2.5094, 1.8352, 1.4415)
)
their_biases <- cbind(
  c(0.99, 0.70, 0.71, 0.63, 0.82, 0.97, 0.86, 0.93, 0.92, 1.23, 1.13, 1.20),
  c(0.34, 0.52, -0.09, 0.03, -0.41, 0.33, 0.94, 0.23, 0.12, 0.26, 0.07, -0.07),
  c(-0.26, 0.05, 0.09, 0.36, 0.42, 0.24, -0.12, 0.07, 0.53, -0.02, -0.05, 0.09),
  c(-11.15, -3.99, -0.51, 0.19, -4.17, -2.71, -1.36, -0.75, -5.35, -2.27, -1.36, -1.19),
  c(1.57, 0.99, 0.53, 0.34, 0.63, 0.20, 0.25, 0.20, 0.24, 0.17, 0.12, 0.06)
)
settings <- expand.grid(areas = c(30, 60, 120, 180), n = c(10, 25, 50))
scores <- in_parallel(12, function(k) gamma_parameter_study(4000, settings$areas[k], settings$n[k]))
labels <- list(paste0("n = ", settings$n, ", D = ", settings$areas), names(gamma_truth))
beside("Tables 1-3, root MSE", t(sapply(scores, function(s) s[, "error"])), their_errors, labels)
beside("Tables 1-3, bias", t(sapply(scores, function(s) s[, "bias"])), their_biases, labels)

set.seed(1)
units <- gamma_design(30, 1000)
line <- quantile(gamma_incomes(units), 0.25, names = FALSE)
cells <- aggregate(list(size = units$rank), units[c("area", "x1", "x2", "a")], length)
population <- census(cells, ~size, sample = "included")
indicators <- c("mean", "poverty_rate")

indicators_of <- function(y, area) {
  as.vector(t(rowsum(cbind(y, y < line), area) / tabulate(area)))
}

one_population <- function(n) {
  y <- gamma_incomes(units)
  survey <- cbind(units, y)[units$rank <= n, ]
  list(survey = survey, fit = fit_gamma(survey), truth = indicators_of(y, units$area))
}

sizes <- c(10, 25, 50, 75, 100)
batches <- c(10, 25, 50, 50, 50, 75, 100)
types <- c("ebp", "plugin", "marginal")
runs <- in_parallel(length(batches), function(k) {
  replicate(2000, {
    world <- one_population(batches[k])
    predicted <- sapply(
      types,
      function(type) {
        suppressWarnings(predict(world$fit, population, indicators, line, type))$estimate
      }
    )
    cbind(
      direct = indicators_of(world$survey$y, world$survey$area), predicted, truth = 2 * world$truth
    ) - world$truth
  })
})
over_runs <- function(n, f) {
  Reduce(`+`, lapply(runs[batches == n], function(r) rowMeans(f(r), dims = 2))) / sum(batches == n)
}
relative <- function(n, values) {
  as.vector(t(100 * rowsum(values / over_runs(n, identity)[, 5], rep(1:2, 30))[, 1:4] / 30))
}
labels <- list(paste(rep(indicators, each = 4), c("direct", types)), paste("n =", sizes))
their_errors <- rbind(
  c(17.69, 10.99, 7.71, 6.22, 5.25), c(11.11, 8.50, 6.57, 5.54, 4.82),
  c(11.09, 8.45, 6.54, 5.46, 4.75),
  c(11.09, 8.45, 6.54, 5.46, 4.75), c(55.10, 34.32, 24.03, 19.33, 16.37),
  c(21.18, 16.62, 13.17, 11.29, 10.06),
  c(101.78, 100.22, 97.65, 95.15, 92.55), c(21.17, 16.56, 13.08, 11.18, 9.97)
)
their_biases <- rbind(
  c(4.27, 2.18, 1.63, 1.43, 0.98), c(0.33, 0.31, 0.38, 0.23, 0.25), c(0.79, 0.53, 0.46, 0.24, 0.25),
  c(0.79, 0.53, 0.46, 0.24, 0.25), c(7.53, 4.21, 3.03, 2.49, 1.78), c(0.57, 0.56, 0.68, 0.43, 0.39),
  c(98.99, 97.50, 95.01, 92.55, 90.04), c(0.76, 0.49, 0.31, 0.27, 0.21)
)
squared <- function(r) r^2
beside(
  "Table 4, root MSE", sapply(sizes, function(n) relative(n, sqrt(over_runs(n, squared)))),
  their_errors, labels
)
beside(
  "Table 4, bias", sapply(sizes, function(n) relative(n, abs(over_runs(n, identity)))),
  their_biases, labels
)

actual <- over_runs(50, squared)[, "marginal"]
counts <- c(25, 50, 100, 200, 300, 400)
gaps <- simplify2array(in_parallel(500, function(k) {
  boot <- suppressWarnings(
    bootstrap(one_population(50)$fit, population, indicators, line, predictor = "marginal", B = 400)
  )
  sapply(counts, function(B) rowMeans((boot$predictions - boot$truths)[, seq_len(B)]^2)) / actual -
    1
}))
over_areas <- function(values) 100 * rowsum(values, rep(1:2, 30)) / 30
labels <- list(indicators, paste("B =", counts))
their_errors <- rbind(
  c(32.74, 24.65, 19.51, 16.76, 15.54, 14.84), c(31.10, 23.20, 18.09, 14.83, 14.23, 13.29)
)
their_biases <- rbind(c(5.91, 5.59, 6.46, 6.91, 6.87, 6.47), c(1.77, 1.51, 1.62, 2.06, 1.57, 1.77))
beside("Table 6, root MSE", over_areas(sqrt(rowMeans(gaps^2, dims = 2))), their_errors, labels)
beside("Table 6, bias", over_areas(abs(rowMeans(gaps, dims = 2))), their_biases, labels)
