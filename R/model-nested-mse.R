# The MSE of linear predictions in the two-fold model. Its terms are described in
# the header src/models/nested_error/two_fold_errors.h.

#' @export
error_methods.nested <- function(fit, target) {
  c(
    if (target$linear) {
      list(analytic = nested_mse, naive = function(job) nested_mse(job, second_order = FALSE))
    },
    if (has_leading_terms(target)) list(corrected_bootstrap = corrected_bootstrap_mse),
    simulated_methods()
  )
}

# Each subarea's `total` variance given its area's effect and its `gamma`, and the variance that is
# `left` of each area's effect.
nested_shrinkage <- function(fit) {
  theta <- varcomp(fit)
  parent <- fit$survey$nest$parent
  share <- error_shares(by_subarea(fit$survey))
  total <- theta[[2]] + theta[[3]] * share
  left <- theta[[1]] / (1 + theta[[1]] * group_sums(1 / total, parent, max(parent)))
  list(share = share, total = total, gamma = theta[[2]] / total, left = left)
}

# An area's subarea means have the precision diag(t) - left t t', with t = 1 / total, and the slopes
# J, I and diag(share) of their covariance. The deviations within subareas add to the last.
#' @export
variance_moments.nested <- function(fit) {
  theta <- varcomp(fit)
  at <- nested_shrinkage(fit)
  parent <- fit$survey$nest$parent
  sums <- function(values) group_sums(values, parent, max(parent))
  t <- 1 / at$total
  rest <- 1 - at$left * sums(t)
  slopes <- cbind(1, at$share)
  squares <- sums(t^2 * slopes)
  within <- crossprod(slopes * (t^2 - 2 * at$left[parent] * t^3), slopes) +
    crossprod(squares * at$left)
  within[2, 2] <- within[2, 2] + (nobs(fit) - length(parent)) / theta[[3]]^2
  cross <- colSums(squares * rest^2)
  root <- inverse_root(rbind(c(sum((sums(t) * rest)^2), cross), cbind(cross, within)) / 2)
  bias <- numeric(3)
  if (fit$method == "ML") {
    # Half the slope of log det X'V^-1 X along each column of the root.
    params <- matrix(fit$params, length(fit$params), ncol(root) + 1)
    moved <- ncol(fit$survey$x) + c(1, 5, 2)
    params[moved, -1] <- params[moved, -1] + 1e-6 * root
    volumes <- apply(conditioned_fits(fit, params, TRUE, NULL)$covariance, 2, function(covariance) {
      -determinant(matrix(covariance, ncol(fit$survey$x)))$modulus
    })
    bias <- drop(root %*% (volumes[-1] - volumes[1])) / 2e-6
  }
  list(covariance = tcrossprod(root), root = root, bias = bias)
}

# A sae_two_fold_problem.
nested_problem <- function(job) {
  layout <- job$population$layout
  survey <- by_subarea(job$fit$survey)
  parent <- survey$nest$parent
  piece <- distinct_rows(list(layout$domain, layout$parent_key))
  c(linear_segments(job), list(
    piece = from_zero(piece$group), piece_domain = from_zero(layout$domain[piece$first]),
    piece_parent = from_zero(parent[layout$sibling[piece$first]]), parent = from_zero(parent),
    parents = max(parent), share = error_shares(survey), x_mean = model_averages(survey, survey$x),
    variances = varcomp(job$fit)
  ))
}

nested_terms <- function(problem, variances = problem$variances, ...) {
  terms <- .Call(ffi_two_fold_errors, problem, list(variances = variances, ...))
  lapply(Filter(length, terms), as_rows, problem = problem)
}

nested_mse <- function(job, second_order = TRUE) {
  moments <- if (second_order) variance_moments(job$fit)
  terms <- nested_terms(
    nested_problem(job), root = covariance_root(job$fit), moves = moments$root, bias = moments$bias
  )
  if (second_order) second_order_mse(terms) else list(mse = pmax(terms$naive, 0))
}

#' @export
leading_terms.nested <- function(job) {
  leading_terms_of(job, nested_terms, nested_problem(job), names(varcomp(job$fit)))
}

#' @export
area_shortfall.nested <- function(job) {
  fit <- job$fit
  layout <- job$population$layout
  theta <- varcomp(fit)
  at <- nested_shrinkage(fit)
  parent <- fit$survey$nest$parent
  list(
    variance = c(
      shortfall(theta[[1]], group_sums(1 / at$total, parent, max(parent)), length(parent)),
      shortfall(theta[[2]], 1 / (theta[[3]] * at$share), nobs(fit))
    ),
    weight = cbind(
      unsampled_weight(
        layout$domain, layout$parent_key, !is.na(layout$sibling)
      ), area_weight(layout)
    )
  )
}
