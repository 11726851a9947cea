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

# Thin samples: 40 areas with `n` of their 200 units, and 10 without. `draw(eta)` gives the
# response, `fit(survey)` the model, and `methods` are those of mse(). Also gives the share of zero
# variances.
thin_study <- function(runs, sd, draw, fit, methods = list(NULL), n = 5, intercept = 0, B = 50) {
  units <- data.frame(area = rep(1:50, each = 200), x = rep_len(0:3, 10000))
  sampled <- units$area <= 40 & sequence(rep(200, 50)) <= n
  population <- census(units, sample = "included")
  results <- do.call(rbind, replicate(runs, simplify = FALSE, {
    y <- draw(intercept + 0.3 * units$x + rnorm(50, 0, sd)[units$area])
    model <- suppressWarnings(fit(cbind(units, y)[sampled, ]))
    do.call(rbind, lapply(methods, function(method) {
      table <- suppressWarnings(
        mse(model, population, method = method, B = B, seed = sample(1e6, 1))
      )
      table$indicator <- attr(table, "details")$method
      data.frame(table, truth = tapply(y, units$area, mean), zero = varcomp(model)[[1]] == 0)
    }))
  }))
  cbind(score_by_sample(results)[, 1:2], zero = mean(results$zero))
}

# The same for the Fay-Herriot model with A = 1 and sampling variances from 0.3 to 4, for every row
# of `methods`: an estimator of A, an MSE method and an interval. Effects are normal, or have the
# heavier tails of Student's t with 5 degrees of freedom.
area_study <- function(runs, m, methods, heavy = FALSE, ...) {
  areas <- data.frame(
    x = qnorm(ppoints(m))[order(seq_len(m) %% 7)], d = rep_len(c(0.3, 0.6, 1, 2, 4), m)
  )
  sums <- array(
    0, c(m, 4, nrow(methods)), list(NULL, c("actual", "estimated", "covered", "length"), NULL)
  )
  for (run in seq_len(runs)) {
    truth <- 1 + areas$x + if (heavy) rt(m, 5) * sqrt(3 / 5) else rnorm(m)
    areas$y <- truth + rnorm(m, 0, sqrt(areas$d))
    fits <- lapply(setNames(nm = unique(methods$variance)), function(variance) {
      suppressWarnings(sae_fh(y ~ x, areas, ~d, method = variance))
    })
    for (k in seq_len(nrow(methods))) {
      table <- suppressWarnings(
        mse(
          fits[[methods$variance[k]]], method = methods$mse[k], interval = methods$interval[k], ...
        )
      )
      covered <- table$lower <= truth & truth <= table$upper
      sums[, , k] <- sums[, , k] + c(
        (table$estimate - truth)^2, table$mse, covered, table$upper - table$lower
      )
    }
  }
  sums / runs
}

score_area_study <- function(means, methods) {
  over_areas <- function(values) colMeans(matrix(values, nrow(means)))
  data.frame(
    methods,
    relative_bias = over_areas(means[, "estimated", ] / means[, "actual", ] - 1),
    coverage = over_areas(means[, "covered", ]), length = over_areas(means[, "length", ])
  )
}

# The design of Hobza, Marhuenda and Morales (2020, section 7): gamma Model 2 with the inverse link,
# and four classes of labour status. The first n units of each area are its sample.
gamma_truth <- c(beta0 = 0.8, beta1 = -0.15, beta2 = 0.2, phi = 0.1, shape = 2.5)

gamma_design <- function(areas, size) {
  area <- rep(seq_len(areas), each = size)
  class <- unlist(lapply(0.2 * (seq_len(areas) - 1) / (areas - 1), function(tilt) {
    sample(4, size, TRUE, c(0.1 + tilt, 0.5 - tilt, 0.2, 0.2))
  }))
  a <- rnorm(4 * areas, 1.5, 0.2)[4 * (area - 1) + class]
  data.frame(area, rank = seq_len(size), x1 = as.numeric(class > 2), x2 = 1 - class %% 2, a)
}

gamma_incomes <- function(units) {
  eta <- 0.8 - 0.15 * units$x1 + 0.2 * units$x2 + 0.1 * rnorm(max(units$area))[units$area]
  rgamma(nrow(units), 2.5 * units$a, 2.5 * units$a * eta)
}

fit_gamma <- function(survey) {
  suppressWarnings(sae_glmm(y ~ x1 + x2, survey, ~area, Gamma(), "Laplace", shape = ~a))
}

# Their Simulation 1: the parameters' relative bias and root MSE, in per cent.
gamma_parameter_study <- function(runs, areas, n) {
  units <- gamma_design(areas, n)
  errors <- replicate(runs, {
    fit <- fit_gamma(cbind(units, y = gamma_incomes(units)))
    c(coef(fit), sqrt(varcomp(fit)[1]), varcomp(fit)[2]) - gamma_truth
  })
  100 * cbind(bias = rowMeans(errors), error = sqrt(rowMeans(errors^2))) / abs(gamma_truth)
}
