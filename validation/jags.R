# Hierarchical Bayes against long runs of JAGS under the same priors. Targets: means within 0.05
# posterior SDs, and SDs within 5 %. The median area is in brackets.
# Usage: Rscript validation/jags.R

library(saekit)
for (file in Sys.glob("tests/testthat/helper-*.R")) source(file)
source("tools/jags.R")

compare <- function(name, fit, table, model, data, iterations) {
  draws <- jags_draws(model, data, iterations) # nolint: object_usage_linter.
  sd <- apply(draws, 2, stats::sd)
  gap <- abs(table$estimate - colMeans(draws)) / sd
  ratio <- abs(sqrt(table$mse) / sd - 1)
  tails <- c(colMeans(t(t(draws) < table$lower)), colMeans(t(t(draws) > table$upper)))
  cat(sprintf(
    "%s: means within %.3f SD (%.3f), SDs within %.1f %% (%.1f %%), tails %.1f to %.1f %%\n",
    name, max(gap), stats::median(gap), 100 * max(ratio), 100 * stats::median(ratio),
    100 * min(tails), 100 * max(tails)
  ))
  cat(
    "  effective draws:", round(min(coda::effectiveSize(draws))), "; check:", fit$posterior$check,
    "\n"
  )
}

# Simulated: 40 areas of 5 binary units.
for (level in c(-0.5, -2)) {
  set.seed(1)
  rows <- data.frame(area = 1:40, x = stats::rnorm(40))
  rows$y <- stats::rbinom(40, 5, stats::plogis(level + rows$x / 2 + stats::rnorm(40)))
  fit <- sae_glmm(cbind(y, 5 - y) ~ x, rows, ~area, binomial, "HB")
  compare(
    paste("Logistic, intercept", level), fit, mse(fit, B = 40000, seed = 1),
    "for (i in 1:40) {
       u[i] ~ dnorm(0, 1); logit(target[i]) <- b[1] + b[2] * x[i] + s * u[i]
       y[i] ~ dbin(target[i], 5)
     }", rows[c("x", "y")], 1e5
  )
}

# North Carolina's sudden infant deaths, 1974 to 1978.
counties <- spData::nc.sids
map <- spdep::nb2mat(spData::ncCR85.nb, style = "B")
rows <- data.frame(
  area = 1:100, y = counties$SID74, x = counties$NWBIR74 / counties$BIR74 - 0.3,
  expected = counties$BIR74 * sum(counties$SID74) / sum(counties$BIR74)
)
dimnames(map) <- list(1:100, 1:100)
fit <- sae_glmm(y ~ x + offset(log(expected)), rows, ~area, poisson, "HB", neighbours = map)
effects <- jags_bym2(map)
compare(
  "Poisson BYM2", fit, mse(fit, B = 40000, seed = 1),
  paste(effects$model, "for (i in 1:m) {
    target[i] <- expected[i] * exp(b[1] + b[2] * x[i] + u[i]); y[i] ~ dpois(target[i])
  }"), c(rows[c("x", "y", "expected")], effects$data), 1e5
)

# Iowa's corn, on the log scale: each county's mean at its mean pixels.
rows <- with(iowa_segments, data.frame(area = county, y = corn, x = corn_pixels / 100 - 3))
cells <- stats::aggregate(x ~ area, rows, mean)
fit <- sae_ner(y ~ x, rows, ~area, "HB", "log")
table <- mse(fit, census(transform(cells, size = 1e4), size = ~size), L = 1000, B = 40000, seed = 1)
compare(
  "Log-normal", fit, table,
  "log_sigma ~ dunif(-10, 10); sigma <- exp(log_sigma)
   for (i in 1:length(y)) { y[i] ~ dnorm(b[1] + b[2] * x[i] + s * sigma * u[area[i]], 1 / sigma^2) }
   for (k in 1:length(x0)) {
     u[k] ~ dnorm(0, 1); target[k] <- exp(b[1] + b[2] * x0[k] + s * sigma * u[k] + sigma^2 / 2)
   }",
  list(y = log(rows$y), x = rows$x, area = match(rows$area, cells$area), x0 = cells$x), 2e5
)
