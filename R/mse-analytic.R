# The second-order MSE of linear predictions, for any model with a random intercept.
#
# In a domain, the error of the total is the sum over its segments of
#   W (x'(beta_hat - beta) + u_hat - u) - (the summed errors of the units to predict),
# where W is the weight of those units and x their mean covariates. Area effects are independent, so
# g1 and g3 add up with the weights W^2. All areas share beta_hat, so g2 is one quadratic form.

# For each sampled area: the mean of the orthonormal design, `q_mean`; the `shrinkage` gamma; `g3`;
# and `g1_bias`, the gradient of g1 times `bias`. For the variances: their `bias` and `covariance`.
error_terms <- function(fit) {
  UseMethod("error_terms")
}

analytic_mse <- function(fit, population, target, mass) {
  layout <- population$layout
  cells <- population$read(population$chunks[[1]])
  terms <- error_terms(fit)
  variances <- other_params(fit)[c("area", "residual"), 1] - terms$bias
  by_domain <- function(values) group_sums(values, layout$domain, length(layout$keys))

  sampled <- which(!is.na(layout$area))
  area <- layout$area[sampled]
  borrowed <- matrix(0, length(layout$area), ncol(cells$x))
  borrowed[sampled, ] <- (terms$shrinkage * terms$q_mean)[area, ]
  own <- by_domain(cells$weight * (cells$x %*% fit$survey$basis))
  borrowed <- by_domain(cells$weight * borrowed)

  effect <- rep(variances[["area"]], length(layout$area))
  if (target$type == "synthetic") {
    # Cov(beta_hat, u) = vcov gamma x_mean.
    g2 <- rowSums((own %*% fit$q_covariance) * (own - 2 * borrowed))
  } else {
    g2 <- rowSums(((own - borrowed) %*% fit$q_covariance) * (own - borrowed))
    effect[sampled] <- (fit$beliefs[2, ] + 2 * terms$g3 - terms$g1_bias)[area]
  }
  unobserved <- if (cells$infinite) 0 else variances[["residual"]] * cells$scale^2
  of_total <- pmax(by_domain(cells$weight^2 * (effect + unobserved)) + g2, 0)
  as.vector(outer(target$indicators$total, seq_along(mass), function(total, domain) {
    of_total[domain] / ifelse(total, 1, mass[domain]^2)
  }))
}
