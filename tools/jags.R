# JAGS as a peer, for validation/ and bench/.

# JAGS's draws of some `nodes`. The model has two coefficients `b` and an SD `s`, with our priors.
jags_draws <- function(model, data, iterations, nodes = "target", warm_up = 1000) {
  rjags::load.module("glm", quiet = TRUE)
  text <- paste(
    "model { for (j in 1:2) { b[j] ~ dnorm(0, 1e-6) }\n s ~ dgamma(1.5, 1.5)\n", model, "\n}"
  )
  chain <- rjags::jags.model(
    textConnection(text), as.list(data), list(.RNG.name = "base::Mersenne-Twister", .RNG.seed = 1),
    n.adapt = warm_up / 2, quiet = TRUE
  )
  stats::update(chain, warm_up / 2, progress.bar = "none")
  as.matrix(rjags::coda.samples(chain, nodes, iterations, progress.bar = "none")[[1]])
}

# BYM2's effects `u` on a connected map, as `model` and `data`. JAGS has no intrinsic
# autoregression, so each link is an observation of zero. The intercept takes up the effects' mean.
jags_bym2 <- function(map) {
  m <- nrow(map)
  links <- which(upper.tri(map) & map > 0, arr.ind = TRUE)
  scale <- exp(mean(log(diag(solve(diag(rowSums(map)) - map + 1 / m)) - 1 / m)))
  list(
    data = list(m = m, links = links, zero = numeric(nrow(links)), anchor = 0, scale = scale),
    model = "phi ~ dunif(0, 1)
      anchor ~ dnorm(w[1], 1)
      for (k in 1:length(zero)) { zero[k] ~ dnorm(w[links[k, 1]] - w[links[k, 2]], scale) }
      for (i in 1:m) {
        v[i] ~ dnorm(0, 1); w[i] ~ dnorm(0, 1e-6)
        u[i] <- s * (sqrt(1 - phi) * v[i] + sqrt(phi) * w[i])
      }
    "
  )
}
