# The accessors of the generalised models.

#' @importFrom stats family
#' @export
family.sae_glmm <- function(object, ...) {
  name <- object$family$family
  if (!name %in% own_families) {
    return(getExportedValue("stats", name)(object$family$link))
  }
  family <- if (is_share_family(name)) stats::binomial() else stats::poisson()
  if (name == "negative_binomial") {
    size <- varcomp(object)[["size"]]
    poisson <- family$dev.resids
    family$variance <- function(mu) mu + mu^2 / size
    family$dev.resids <- function(y, mu, wt) poisson(y, mu, wt) - poisson(y + size, mu + size, wt)
  }
  replace(family, c("family", "aic", "simulate"), list(name, NULL, NULL))
}

#' @rdname sae_fit
#' @export
ranef.sae_glmm <- function(object, level = "area", type = "mode", ...) {
  effects <- ranef.sae_fit(object, level, ...)
  if (check_choice(type, c("mode", "mean")) == "mode") {
    return(effects)
  }
  # See the layout of a posterior in src/models/glmm/glmm.h.
  own <- t(object$beliefs)[display_order(object$survey), , drop = FALSE]
  mass <- exp(own[, -(1:6), drop = FALSE])
  change <- own[, 5] + own[, 6] * (col(mass) - 1)
  folded <- is.finite(own[, 4]) & own[, 4] > 0
  change[folded, ] <- own[folded, 4] * expm1(change[folded, ] / own[folded, 4])
  shift <- rowSums(mass * change)
  effects[[1]] <- own[, 1] + shift
  structure(effects, variance = rowSums(mass * (change - shift)^2))
}

glmm_means <- function(fit, level) {
  eta <- fitted_predictor(fit, level)
  if (fit$survey$floor > 0) eta <- pmax(eta, fit$survey$floor)
  if (identical(fit$family, list(family = "binomial", link = "log"))) { # as in glmm/family.c
    eta <- pmin(eta, 0) - log1p(exp(-100 * abs(pmin(eta, 0.3)))) / 100
  }
  family(fit)$linkinv(eta)
}

#' @export
fitted.sae_glmm <- function(object, level = 1, ...) {
  check_dots(...)
  in_data_order(object, glmm_means(object, level))
}

#' @rdname sae_fit
#' @export
residuals.sae_glmm <- function(object, level = 1, type = "deviance", ...) {
  check_dots(...)
  type <- check_choice(type, c("deviance", "pearson", "response", "quantile"))
  survey <- object$survey
  family <- family(object)
  mean <- glmm_means(object, level)
  weight <- glmm_weights(object)
  raw <- survey$y - mean
  in_data_order(object, switch(type,
    response = raw, quantile = quantile_residuals(object),
    pearson = raw * sqrt(weight / family$variance(mean)),
    deviance = sign(raw) * sqrt(pmax(family$dev.resids(survey$y, mean, weight), 0))
  ))
}

# Each row's trials, as far as they are independent, or its factor on the shape.
glmm_weights <- function(fit) {
  scale <- fit$survey$scale
  switch(fit$family$family,
    beta_binomial = scale / (1 + (scale - 1) / (varcomp(fit)[["precision"]] + 1)),
    beta = scale %||% (varcomp(fit)[["precision"]] + 1),
    scale %||% if (is.null(fit$power)) 1 else pilot_means(fit)^fit$power
  )
}

# The plug-in means of Model 1, whose coefficients and effects end the parameters.
pilot_means <- function(fit) {
  p <- ncol(fit$survey$x)
  pilot <- fit$params[-seq_len(p + 3)]
  fit$params[seq_len(p)] <- pilot[seq_len(p)]
  fit$beliefs[1, ] <- pilot[-seq_len(p)]
  glmm_means(fit, 1)
}
