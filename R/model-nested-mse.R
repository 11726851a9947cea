# The MSE of linear predictions in the two-fold model: g1 + g2 + 2 g3, as in model-normal-mse.R.
#
# A piece is a domain's part of one area. With W the weight of the units to predict in a subarea,
# its prediction puts on each sampled subarea's mean residual the weight W gamma + K a, where K is
# the sum of W (1 - gamma) over the piece, and a the weight in the prediction of the area's effect.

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

# For variances in the order of varcomp(): each subarea's `total` variance given its area's effect,
# `gamma` and `a`, and the variance that is `left` of each area's effect.
nested_shrinkage <- function(fit, theta = varcomp(fit)) {
  parent <- fit$survey$nest$parent
  share <- error_shares(by_subarea(fit$survey))
  total <- theta[[2]] + theta[[3]] * share
  left <- theta[[1]] / (1 + theta[[1]] * group_sums(1 / total, parent, max(parent)))
  list(
    share = share, total = total, gamma = theta[[2]] / total, left = left, a = left[parent] / total
  )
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

nested_problem <- function(job) {
  layout <- job$population$layout
  survey <- by_subarea(job$fit$survey)
  piece <- distinct_rows(list(layout$domain, layout$parent_key))
  list(
    fit = job$fit, layout = layout, cells = job$population$cells, mass = job$mass,
    total = job$target$indicators$total, piece = piece$group, domain = layout$domain[piece$first],
    area = survey$nest$parent[layout$sibling[piece$first]], parent = survey$nest$parent,
    x_mean = model_averages(survey, survey$x)
  )
}

or_zero <- function(values, index) {
  values <- as.matrix(values)[index, , drop = FALSE]
  drop(replace(values, is.na(values), 0))
}

# The weights at some variances, and each domain's `g1`.
nested_weights <- function(problem, theta, borrows = TRUE) {
  at <- nested_shrinkage(problem$fit, theta)
  weight <- problem$cells$weight
  own <- borrows * weight * or_zero(at$gamma, problem$layout$area)
  k <- group_sums(weight - own, problem$piece, length(problem$area))
  left <- ifelse(is.na(problem$area) | !borrows, theta[[1]], at$left[problem$area])
  g1 <- group_sums(k^2 * left, problem$domain, length(problem$mass)) +
    domain_sums(problem$layout, weight * (weight - own) * theta[[2]]) +
    of_unobserved(problem, theta[[3]])
  c(at, list(own = own, k = k, g1 = g1))
}

nested_g2 <- function(problem, at, q_covariance = problem$fit$q_covariance, synthetic = FALSE) {
  rows <- function(values, index) matrix(or_zero(values, index), length(index))
  of_area <- group_sums(problem$x_mean * at$a, problem$parent, length(at$left))
  borrowed <- domain_sums(problem$layout, at$own * rows(problem$x_mean, problem$layout$area)) +
    group_sums(at$k * rows(of_area, problem$area), problem$domain, length(problem$mass))
  root <- covariance_root(problem$fit, q_covariance)
  variance <- function(x) rowSums(product(x, root)^2)
  variance(domain_sums(problem$layout, problem$cells$x * problem$cells$weight) - borrowed) -
    synthetic * variance(borrowed)
}

# The variance of the prediction's slope when the variances `move`.
nested_g3 <- function(problem, at, theta, move) {
  ends <- lapply(c(1e-5, -1e-5), function(step) nested_weights(problem, theta + step * move))
  slope <- function(name) (ends[[1]][[name]] - ends[[2]][[name]]) / 2e-5
  a <- at$a
  da <- slope("a")
  dk <- slope("k")
  own <- slope("own")
  areas <- function(values) {
    or_zero(group_sums(values, problem$parent, length(at$left)), problem$area)
  }
  subareas <- function(values) or_zero(values, problem$layout$area)
  pieces <- function(values) group_sums(values, problem$piece, length(dk))
  shared <- dk[problem$piece] * subareas(a) + at$k[problem$piece] * subareas(da)
  variance <- theta[[1]] * (pieces(own) + dk * areas(a) + at$k * areas(da))^2 +
    dk^2 * areas(at$total * a^2) + 2 * dk * at$k * areas(at$total * a * da) +
    at$k^2 * areas(at$total * da^2) + pieces(subareas(at$total) * own * (own + 2 * shared))
  group_sums(variance, problem$domain, length(problem$mass))
}

nested_mse <- function(job, second_order = TRUE) {
  problem <- nested_problem(job)
  theta <- varcomp(job$fit)
  borrows <- job$target$type != "synthetic"
  at <- nested_weights(problem, theta)
  g1 <- function(theta) nested_weights(problem, theta, borrows)$g1
  naive <- as_rows(problem, pmax(g1(theta) + nested_g2(problem, at, synthetic = !borrows), 0))
  if (!second_order) {
    return(list(mse = naive))
  }
  moments <- variance_moments(job$fit)
  g3 <- lapply(matrix_columns(moments$root), nested_g3, problem = problem, at = at, theta = theta)
  uncorrected <- naive + 2 * borrows * as_rows(problem, Reduce(`+`, g3))
  shift <- (g1(theta + 1e-4 * moments$bias) - g1(theta - 1e-4 * moments$bias)) / 2e-4
  with_fallback(
    uncorrected - as_rows(problem, shift), uncorrected, "the same without its bias term", naive
  )
}

#' @export
leading_terms.nested <- function(job) {
  problem <- nested_problem(job)
  function(fits) {
    thetas <- other_params(job$fit, fits$params)[names(varcomp(job$fit)), , drop = FALSE]
    do.call(cbind, lapply(seq_len(ncol(thetas)), function(k) {
      at <- nested_weights(problem, thetas[, k])
      g2 <- if (!is.null(fits$covariance)) {
        nested_g2(problem, at, matrix(fits$covariance[, k], ncol(problem$x_mean)))
      }
      as_rows(problem, at$g1 + (g2 %||% 0))
    }))
  }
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
