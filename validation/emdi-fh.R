# The Fay-Herriot methods against emdi::fh, on the milk data of sae. Prints the largest relative
# difference in the variance, the estimates and the MSEs. docs/validation.md explains those that are
# not rounding.

library(saekit)
source("bench/data.R")
if (!requireNamespace("emdi", quietly = TRUE)) quit()

milk <- transform(
  peer_data("milk", "sae"), variance = SD^2, share = yi / 3, group = factor(MajorArea)
)
milk$share_variance <- milk$variance / 9
milk$n_eff <- milk$share * (1 - milk$share) / milk$share_variance

compare <- function(label, fit, ours, ...) {
  peer <- suppressMessages(
    suppressWarnings(
      emdi::fh(combined_data = milk, domains = "SmallArea", MSE = TRUE, tol = 1e-12, ...)
    )
  )
  gap <- function(a, b) signif(max(abs(a / b - 1)), 2)
  data.frame(
    label, variance = gap(varcomp(fit), peer$model$variance),
    estimate = gap(ours$estimate, peer$ind$FH),
    mse = gap(ours$mse, peer$MSE$FH)
  )
}

methods <- c(REML = "reml", ML = "ml", ADM = "amrl", AML = "ampl")
rows <- lapply(names(methods), function(method) {
  fit <- sae_fh(yi ~ group, milk, ~variance, ~SmallArea, method)
  compare(
    method, fit, mse(fit), fixed = yi ~ group, vardir = "variance", method = methods[[method]],
    interval = c(0, 0.1)
  )
})

fit <- sae_fh(yi ~ group, milk, ~variance, ~SmallArea, "ML", "log")
rows$log <- compare(
  "log", fit, mse(fit), fixed = yi ~ group, vardir = "variance", method = "ml",
  transformation = "log",
  backtransformation = "bc_sm", interval = c(0, 0.2)
)

fit <- sae_fh(share ~ group, milk, area = ~SmallArea, transform = "arcsine", n_eff = ~n_eff)
arcsine <- function(label, ours, ...) {
  compare(
    label, fit, ours, fixed = share ~ group, vardir = "share_variance", transformation = "arcsin",
    eff_smpsize = "n_eff", interval = c(0, 0.01), ...
  )
}
rows$bootstrap <- arcsine(
  "arcsine, bootstrap", mse(fit, method = "bootstrap", B = 20000, seed = 1),
  backtransformation = "bc", mse_type = "boot", B = c(1000, 0)
)
for (method in c("jackknife", "weighted_jackknife")) {
  rows[[method]] <- arcsine(
    paste("arcsine,", method), mse(fit, method = method), backtransformation = "naive",
    mse_type = method
  )
}
print(do.call(rbind, rows), row.names = FALSE)
