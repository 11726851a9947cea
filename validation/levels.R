# The errors of levels, of each kind of poverty line and of rates, in populations simulated from the
# model: 60 areas of 200 units in 6 regions, with samples of 0 to 30.

library(saekit)
options(saekit.threads = 1, width = 120)
set.seed(1)
area <- rep(1:60, each = 200)
units <- data.frame(
  area, region = area %% 6, sex = rbinom(12000, 1, 0.5), x = rnorm(12000),
  line = runif(12000, 0.5, 1), years = runif(12000, 0.5, 2)
)
taken <- sequence(rep(200, 60)) <= rep_len(c(0, 10, 15, 20, 30), 60)[area]
people <- census(units, sample = "included")
levels <- list(cell = ~ area:sex, area = ~area, region = ~region, nation = ~1)
groups <- with(units, list(2 * area + sex, area, region, 0 * area))

one_run <- function(run) {
  set.seed(run)
  eta <- 0.3 * units$x + 0.2 * units$sex + rnorm(60, 0, 0.25)[area]
  y <- exp(eta + rnorm(12000, 0, 0.5))
  risk <- exp(eta - 0.5)
  survey <- cbind(units, y, cases = rpois(12000, risk * units$years))[taken, ]
  fit <- sae_ner(y ~ x + sex, survey, ~area, transform = "log")
  counts <- sae_glmm(cases ~ x + sex + offset(log(years)), survey, ~area, poisson)
  errors <- function(fit, ..., adjust = identity) {
    mse(adjust(bootstrap(fit, people, ..., by = levels, B = 50, seed = run)))
  }
  means <- function(values, weight = 1 + 0 * values) {
    unlist(lapply(groups, function(by) rowsum(values * weight, by) / rowsum(weight, by)))
  }
  cases <- list(
    `gap, a line for each unit` = list(
      errors(fit, "poverty_gap", ~line), means(pmax(1 - y / units$line, 0))
    ),
    `rate, half the mean as the line` = list(
      errors(fit, "poverty_rate", function(y, w) mean(y) / 2),
      # That of the population which the survey stands for.
      means(y < mean(exp(eta + 0.125)[taken]) / 2)
    ),
    `rate, benchmarked by region` = list(
      errors(fit, "poverty_rate", 0.7, adjust = function(boot) benchmark(boot, "direct", ~region)),
      means(y < 0.7)
    ),
    `Poisson rate` = list(errors(counts, "rate"), means(risk, units$years))
  )
  vapply(cases, function(case) {
    table <- case[[1]]
    truth <- case[[2]]
    cbind(table$mse, (table$estimate - truth)^2, table$lower <= truth & truth <= table$upper)
  }, matrix(0, 187, 3))
}

runs <- parallel::mclapply(
  1:600, function(run) suppressWarnings(suppressMessages(one_run(run))),
  mc.cores = if (.Platform$OS.type == "unix") 2 else 1
)
means <- Reduce(`+`, runs) / length(runs)
level <- factor(rep(names(levels), c(120, 60, 6, 1)), names(levels))
by_level <- function(values) round(100 * rowsum(values, level) / tabulate(level), 1)
cat("Relative bias of the MSE\n")
print(by_level(means[, 1, ] / means[, 2, ] - 1))
cat("Coverage\n")
print(by_level(means[, 3, ]))
