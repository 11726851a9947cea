# The simulation of Saei and Taylor (2012), in its four covariance settings, with 1,000 runs each.
# Targets: estimated CVs within 10 % of the actual ones on average, and coverage from 93 to 97 %.

library(saekit)
source("tests/testthat/helper-multinom.R")
options(saekit.threads = 1)

set.seed(1)
cells <- paper_design()
settings <- list(c(1, 0.25, 0.4), c(0.25, 1, 0.4), c(1, 1, 0.4), c(0.25, 0.25, 0.1))
ways <- data.frame(
  effects = c("correlated", "correlated", "correlated", "common"),
  method = c("REML", "REML", "Laplace", "REML"), type = c("plugin", "ebp", "ebp", "plugin")
)

scores <- parallel::mclapply(seq_along(settings), function(k) {
  set.seed(k)
  data.frame(phi = toString(settings[[k]]), multinom_study(1000, cells, settings[[k]], ways))
}, mc.cores = if (.Platform$OS.type == "unix") 2 else 1)
print(do.call(rbind, scores), digits = 3, row.names = FALSE)
