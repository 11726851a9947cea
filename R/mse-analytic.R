# The second-order MSE of linear predictions, for any model with a random intercept.
#
# In a domain, the error of the total is the sum over its segments of
#   W (x'(beta_hat - beta) + u_hat - u) - (the summed errors of the units to predict),
# where W is the weight of those units and x their mean covariates. Area effects are independent, so
# g1 and g3 add up with the weights W^2. All areas share beta_hat, so g2 is one quadratic form.

# For each sampled area: the mean of the design, `x_mean`; the `shrinkage` gamma; `g3`;
# and `g1_bias`, the gradient of g1 times `bias`. For the variances: their `bias` and `covariance`.
error_terms <- function(fit) {
  model_traits(fit)$error_terms(fit)
}

analytic_mse <- function(fit, population, target, mass) {
  layout <- population$layout
  cells <- population$read(population$chunks[[1]])
  terms <- error_terms(fit)
  variances <- other_params(fit)[c("area", "residual"), 1] - terms$bias

  # Areas without sample borrow nothing, whichever row stands in for them.
  sampled <- !is.na(layout$area)
  area <- replace(layout$area, !sampled, 1L)
  borrowed <- sampled * pick(terms$shrinkage, area) * matrix_rows(terms$x_mean, area)
  root <- covariance_root(fit)
  variance_at <- function(x) {
    drop(product(product(domain_sums(layout, x * cells$weight), root)^2, rep(1, ncol(root))))
  }
  g2 <- variance_at(cells$x - borrowed)
  if (target$type == "synthetic") {
    # Cov(beta_hat, u) = vcov gamma x_mean, which gives x'vcov (x - 2 gamma x_mean).
    g2 <- g2 - variance_at(borrowed)
    effect <- variances[["area"]]
  } else {
    effect <- pick(fit$beliefs[2, ] + 2 * terms$g3 - terms$g1_bias, area)
    effect[!sampled] <- variances[["area"]]
  }
  unobserved <- if (cells$infinite) 0 else variances[["residual"]] * cells$scale^2
  of_total <- pmax.int(domain_sums(layout, cells$weight^2 * (effect + unobserved)) + g2, 0)
  if (length(target$indicators$total) == 1) {
    return(if (target$indicators$total) of_total else of_total / mass^2)
  }
  as.vector(rbind(of_total / mass^2, of_total)[target$indicators$total + 1, ])
}
