# Simulated data for the generalised models, and their integrals by integrate().

families <- list(
  binomial("logit"), binomial("probit"), binomial("cloglog"), poisson(), Gamma("log"),
  Gamma("inverse"),
  Gamma("identity")
)

# small_world() with a response of the family, a known shape constant `a` and an `exposure`.
glmm_world <- function(family, seed = 1, sd = 1, shape = 3, ...) {
  world <- small_world(seed, ...)
  withr::local_seed(seed)
  units <- cbind(world$census, a = 0.5 + world$census$members / 2, exposure = world$census$members)
  effect <- sd * rnorm(max(units$area))[units$area]
  eta <- switch(
    family$link, inverse = , identity = 1 + 0.1 * units$x + 0.13 * effect,
    0.25 * units$x - 1 + 0.7 * effect
  )
  mean <- family$linkinv(eta)
  world$y <- switch(family$family,
    binomial = rbinom(length(mean), 1, mean),
    poisson = rpois(length(mean), mean * units$exposure),
    Gamma = rgamma(length(mean), shape * units$a, shape * units$a / mean)
  )
  world$census <- units
  world$survey <- data.frame(units, y = world$y)[world$survey$id, ]
  world$rest <- units[!world$sampled, ]
  world
}

fit_glmm <- function(world, family, ...) {
  formula <- if (family$family == "poisson") y ~ x + offset(log(exposure)) else y ~ x
  sae_glmm(formula, world$survey, ~area, family, shape = if (family$family == "Gamma") ~a, ...)
}

# A model is list(family, beta, variance, shape, floor), with one covariate x.
as_model <- function(fit) {
  list(
    family = family(fit), beta = coef(fit), variance = varcomp(fit)[[1]],
    shape = varcomp(fit)["shape"],
    floor = switch(
      fit$family$link, inverse = 0.1 / max(fit$survey$y), identity = mean(fit$survey$y) / 1000, -Inf
    )
  )
}

model_eta <- function(model, rows) {
  model$beta[[1]] + model$beta[[2]] * rows$x + if (model$family$family == "poisson") {
    log(rows$exposure)
  } else {
    0
  }
}

# The joint density of an area's sample and its effect u, as a vectorised function of u, over
# exp(log_scale).
joint_density <- function(model, rows) {
  eta <- model_eta(model, rows)
  logarithm <- Vectorize(function(u) {
    if (model$floor > -Inf && any(eta + u <= 0)) {
      return(-Inf)
    }
    mean <- if (length(eta) > 0) model$family$linkinv(eta + u) else numeric()
    dnorm(u, 0, sqrt(model$variance), log = TRUE) + sum(log(switch(model$family$family,
      binomial = dbinom(rows$y, 1, mean),
      poisson = dpois(rows$y, mean),
      Gamma = dgamma(rows$y, model$shape * rows$a, model$shape * rows$a / mean)
    )))
  })
  peak <- max(logarithm(sqrt(model$variance) * seq(-4, 4, by = 0.5)))
  structure(function(u) exp(logarithm(u) - peak), log_scale = peak)
}

# The integral of f over the effect, in pieces that end at the given points too.
over_effect <- function(model, f, points = numeric()) {
  cuts <- sqrt(model$variance) * seq(-10, 10, by = 2)
  cuts <- sort(c(cuts, points[abs(points) < max(cuts)]))
  sum(
    mapply(
      function(from, to) {
        integrate(f, from, to, rel.tol = 1e-10, abs.tol = 0, stop.on.error = FALSE)$value
      },
      head(cuts, -1), cuts[-1]
    )
  )
}

integrated_likelihood <- function(model, survey) {
  sum(sapply(split(survey, survey$area), function(rows) {
    density <- joint_density(model, rows)
    log(over_effect(model, density, -min(model_eta(model, rows)))) + attr(density, "log_scale")
  }))
}

# E h(y) for one unit, as a vectorised function of the effect. `jumps` are where h is not smooth.
unit_expectation <- function(model, unit, h, jumps) {
  Vectorize(function(u) {
    mean <- model$family$linkinv(max(model_eta(model, unit) + u, model$floor))
    if (model$family$family == "binomial") {
      return(h(0) * (1 - mean) + h(1) * mean)
    }
    if (model$family$family == "poisson") {
      return(sum(h(0:(60 + 3 * mean)) * dpois(0:(60 + 3 * mean), mean)))
    }
    shape <- model$shape * unit$a
    top <- mean * (3 + 40 / shape)
    cuts <- sort(c(0, pmin(jumps, top), mean, top))
    sum(
      mapply(
        function(from, to) {
          integrate(
            function(y) h(y) * dgamma(y, shape, shape / mean), from, to, rel.tol = 1e-10,
            abs.tol = 1e-13
          )$value
        },
        head(cuts, -1), cuts[-1]
      )
    )
  })
}

posterior_mean <- function(model, rows, f, points = numeric()) {
  density <- joint_density(model, rows)
  points <- c(points, if (nrow(rows) > 0) -min(model_eta(model, rows)))
  over_effect(model, function(u) f(u) * density(u), points) / over_effect(model, density, points)
}

# The table of Booth and Hobert (1999), which they simulated.
booth_hobert <- function() {
  rows <- c(
    "100001101111111", "011111111111111", "010111111111111", "111111111111111", "011111111101111",
    "000101110111111", "010011111111111", "111111111111111", "100110111111111", "111111111111111"
  )
  data.frame(y = as.numeric(unlist(strsplit(rows, ""))), x = 1:15 / 15, area = rep(1:10, each = 15))
}
