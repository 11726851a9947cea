# The MSE of linear targets in the model over space and time (Singh, Shukla and Kundu 2005).

#' @export
error_methods.field <- function(fit, target) {
  if (!target$linear && !is_transformed_linear(fit, target)) {
    return(simulated_methods())
  }
  c(
    list(analytic = field_mse, naive = function(job) field_mse(job, second_order = FALSE)),
    if (target$type != "synthetic") list(corrected_bootstrap = corrected_bootstrap_mse),
    simulated_methods()
  )
}

field_call <- function(fit, task, params = fit$params,
                       control = new_control(NULL, FALSE)$stage(0, 1)) {
  .Call(ffi_field_errors, core_spec(fit), c(task, list(theta = field_theta(fit, params))), control)
}

# The `covariance` and `bias` of all four parameters. The information is tr(P G_i P G_j) / 2, where
# P = V^-1 - W vcov W' and W = V^-1 q. ML is biased by its inverse times -tr(vcov W'G_j W) / 2.
field_moments <- function(fit, control = new_control(NULL, FALSE)$stage(0, 1)) {
  field <- fit$survey$field
  p <- ncol(fit$survey$q)
  q <- matrix(0, length(field$keys) * length(field$step), p)
  q[field$cell + 1, ] <- tcrossprod(fit$survey$q, chol(fit$q_covariance))
  w <- field_call(fit, list(z = q))$divided
  slopes <- field_call(fit, list(z = w))$slopes
  divided <- field_call(fit, list(z = slopes))$divided
  by_parameter <- function(values) matrix(values, ncol = 4)
  inner <- by_parameter(crossprod(w, slopes))
  information <- field_call(fit, list(), control = control)$traces -
    2 * crossprod(by_parameter(slopes), by_parameter(divided)) + crossprod(inner)
  free <- diag(information) > 0 & !c(FALSE, correlations_at_bound(fit))[c(1, 2, 1, 3)]
  if (!isTRUE(any(free))) stop_core("not_finite", "")
  covariance <- matrix(0, 4, 4)
  covariance[free, free] <- tcrossprod(inverse_root(information[free, free, drop = FALSE] / 2))
  traces <- colSums(inner[diag(p) == 1, , drop = FALSE])
  list(covariance = covariance, bias = -drop(covariance %*% traces) / 2 * (fit$method == "ML"))
}

#' @export
variance_moments.field <- function(fit) {
  shown <- match(names(varcomp(fit)), model_traits(fit)$params)
  covariance <- field_moments(fit)$covariance[shown, shown]
  list(covariance = replace(covariance, covariance == 0, NA))
}

# The rows of the table as the core's targets, and their design `x` in the basis of q.
field_targets <- function(job) {
  cells <- job$population$cells
  totals <- job$target$indicators$total
  row <- as.vector(outer((cells$row - 1L) * length(totals), seq_along(totals), `+`))
  sorted <- order(row)
  list(
    start = group_starts(row, max(row)), cell = rep(cells$cell - 1L, length(totals))[sorted],
    weight = unlist(cells[ifelse(totals, "total", "mean")], use.names = FALSE)[sorted],
    x = field_rows(job$population, job$target, cells$x) %*% job$fit$survey$basis
  )
}

# g1 + g2, from the core's parts. A synthetic prediction is correlated with its target through the
# coefficients.
field_naive <- function(job, targets, parts, q_covariance = job$fit$q_covariance) {
  borrowed <- parts[, -(1:8), drop = FALSE]
  variance <- function(x) rowSums((x %*% q_covariance) * x)
  variance(targets$x - borrowed) +
    if (job$target$type == "synthetic") parts[, 1] - variance(borrowed) else parts[, 2]
}

field_mse <- function(job, second_order = TRUE) {
  targets <- field_targets(job)
  second_order <- second_order && job$target$type != "synthetic"
  moments <- if (second_order) field_moments(job$fit, job$control$stage(0, 0.5))
  parts <- field_call(job$fit, c(targets, moments), control = job$control$stage(0.5, 1))$parts
  naive <- pmax(field_naive(job, targets, parts), 0)
  if (!second_order) {
    return(list(mse = naive))
  }
  uncorrected <- naive + 2 * pmax(parts[, 3], 0)
  shift <- parts[, 4] + drop(parts[, 5:8, drop = FALSE] %*% moments$bias)
  with_fallback(uncorrected - shift, uncorrected, "the same without its bias term", naive)
}

#' @export
leading_terms.field <- function(job) {
  targets <- field_targets(job)
  function(fits) {
    do.call(cbind, lapply(seq_len(ncol(fits$params)), function(k) {
      parts <- field_call(job$fit, targets, fits$params[, k], job$control$stage(1, 1))$parts
      if (is.null(fits$covariance)) {
        parts[, 2]
      } else {
        field_naive(job, targets, parts, matrix(fits$covariance[, k], ncol(targets$x)))
      }
    }))
  }
}

#' @export
area_shortfall.field <- function(job) {
  survey <- job$fit$survey
  cells <- job$population$cells
  theta <- field_theta(job$fit)
  periods <- length(survey$field$step)
  noise <- pmax(survey$known_var, survey$floor)
  in_time <- theta[3] / (1 - theta[4]^2)
  area <- (cells$cell - 1L) %/% periods
  sampled <- survey$field$cell %/% periods
  lasting <- !isTRUE(job$target$periods$change)
  list(
    variance = c(
      shortfall(theta[1], as.vector(rowsum(1 / (noise + in_time), sampled))),
      if (periods > 1) shortfall(in_time, 1 / noise) else 0
    ),
    weight = cbind(
      lasting * unsampled_weight(cells$row, area, area %in% sampled),
      (2 - lasting) * unsampled_weight(cells$row, area, FALSE)
    )
  )
}
