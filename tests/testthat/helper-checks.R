# Data that obey a model, or break one assumption of it, and the checks that fire on them.

checked_world <- function(seed, areas = 40, n = 15, effects = rnorm, errors = rnorm) {
  withr::local_seed(seed)
  area <- rep(seq_len(areas), each = 60)
  units <- data.frame(area, x = rnorm(length(area), rnorm(areas)[area]), v = rnorm(length(area)))
  survey <- units[sequence(rep(60, areas)) <= n, ]
  survey$effect <- 0.5 * effects(areas)[survey$area]
  survey$eta <- 0.5 * survey$x + survey$effect
  survey$y <- 10 + survey$eta + errors(nrow(survey))
  survey$yes <- rbinom(nrow(survey), 1, plogis(survey$eta))
  survey$count <- rpois(nrow(survey), exp(survey$eta))
  survey$amount <- rgamma(nrow(survey), 3, 3 / exp(survey$eta))
  survey$status <- ifelse(survey$yes == 1, "a", sample(c("b", "c"), nrow(survey), TRUE))
  survey$unit <- (seq_len(nrow(survey)) - 1) %/% 3
  survey$time <- 1:3
  list(survey = survey, census = units)
}

checked_fits <- list(
  fh = function(s) {
    sae_fh(y ~ x, cbind(aggregate(cbind(y, x) ~ area, s, mean), d = 1 / 15), ~d, ~area)
  },
  ner = function(s) sae_ner(y ~ x + v, s, ~area),
  lmm = function(s) sae_lmm(y ~ x + v, s, ~area, ~v),
  growth = function(s) sae_growth(y ~ x, s, ~area, ~unit, ~time, curves = "random"),
  logistic = function(s) sae_glmm(yes ~ x, s, ~area, binomial),
  poisson = function(s) sae_glmm(count ~ x, s, ~area, poisson),
  gamma = function(s) sae_glmm(amount ~ x, s, ~area, Gamma("log")),
  multinom = function(s) sae_multinom(status ~ x, s, ~area)
)

fired <- function(world, model = "ner", ...) {
  fit <- quietly(checked_fits[[model]](world$survey))
  verdict <- diagnose(fit, if (model != "fh") world$census, ...)$verdict
  verdict$check[verdict$ok %in% FALSE]
}
