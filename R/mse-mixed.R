# The MSE of linear targets in the general linear mixed model (Das, Jiang and Rao 2004).

mixed_error_methods <- function(fit, target) {
  c(
    list(analytic = mixed_analytic_mse, naive = mixed_naive_mse),
    if (target$type != "synthetic") {
      c(
        if (!has_fixed_curves(fit)) list(jackknife = jackknife_mse),
        list(corrected_bootstrap = corrected_bootstrap_mse)
      )
    },
    simulated_methods()
  )
}

# For each column of `params`, a matrix with a row for each row of the table, and the columns g1,
# g3, the shift of g1 under the variances' bias, and X'b.
error_parts <- function(job, params, moves = NULL) {
  cells <- job$population$cells
  fits <- list(params = params, moves = moves, ignores_sample = job$target$type == "synthetic")
  sums <- piece_sums(
    cells, .Call(ffi_target_errors, core_spec(job$fit), cells, fits, job$control$stage(1, 1))
  )
  width <- 3 + ncol(cells$x)
  lapply(seq_len(NCOL(params)), function(k) sums[, (k - 1) * width + seq_len(width), drop = FALSE])
}

# g2. A synthetic prediction is correlated with the target through the coefficients.
coefficient_term <- function(job, parts, q_covariance = job$fit$q_covariance) {
  root <- covariance_root(job$fit, q_covariance)
  borrowed <- parts[, -(1:3), drop = FALSE]
  variance <- function(x) rowSums(product(x, root)^2)
  variance(job$population$cells$x - borrowed) -
    if (job$target$type == "synthetic") variance(borrowed) else 0
}

mixed_naive_mse <- function(job) {
  parts <- error_parts(job, job$fit$params)[[1]]
  list(mse = pmax(parts[, 1] + coefficient_term(job, parts), 0))
}

mixed_analytic_mse <- function(job) {
  parts <- error_parts(job, job$fit$params, job$fit$moves)[[1]]
  naive <- pmax(parts[, 1] + coefficient_term(job, parts), 0)
  uncorrected <- naive + 2 * parts[, 2]
  # What rounding leaves of an exact figure's error must not count as negative.
  shift <- parts[, 3] * (naive > 1e-24 * job$table$estimate^2)
  with_fallback(uncorrected - shift, uncorrected, "the same without its bias term", naive)
}

mixed_leading_terms <- function(job) {
  function(fits) {
    parts <- error_parts(job, fits$params)
    do.call(cbind, lapply(seq_along(parts), function(k) {
      parts[[k]][, 1] + if (is.null(fits$covariance)) {
        0
      } else {
        coefficient_term(job, parts[[k]], matrix(fits$covariance[, k], ncol(job$fit$survey$x)))
      }
    }))
  }
}
