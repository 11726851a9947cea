# The MSE of linear targets in the general linear mixed model (Das, Jiang and Rao 2004).

#' @export
error_methods.mixed <- function(fit, target) {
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

#' @export
leading_terms.mixed <- function(job) {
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

# Each of the core's effects on its own, with the blocks' information Z'R^-1 Z about it.
#' @export
area_shortfall.mixed <- function(job) {
  fit <- job$fit
  mixed <- fit$survey$mixed
  cells <- job$population$cells
  if (has_fixed_curves(fit) || all(cells$sampled >= 0)) {
    return(NULL)
  }
  position <- mixed_position(fit)
  scale <- exp(position[1])
  z <- cbind(mixed$z, if (mixed$level == "compound") 1)
  variance <- c(diag(matrix(position[-(1:3)], ncol(mixed$z))), position[2])[seq_len(ncol(z))]
  white <- cbind(1, z)
  if (is_serial(fit)) white <- as.matrix(serial_whitening(mixed, position[3]) %*% white)
  series <- match(mixed$series, unique(mixed$series))
  level <- position[2] * (mixed$level == "unit")
  sums <- group_sums(white * white[, 1], series, max(series))
  block <- row_blocks(fit$survey)
  information <- group_sums(white^2, block, max(block)) -
    group_sums(sums^2 * level / (1 + level * sums[, 1]), block[!duplicated(series)], max(block))
  least <- apply(information[, -1, drop = FALSE], 2, least_variance, nobs(fit), ncol(z))
  piece <- rep(seq_along(cells$target), diff(cells$entry_start))
  loading <- cbind(
    t(cells$loading),
    if (mixed$level == "compound") group_sums(cells$level_weight, piece, length(cells$target))
  )
  unsampled <- rep(cells$sampled < 0, diff(cells$piece_start))
  allowance <- unsampled * drop(loading^2 %*% pmax(least - pmax(variance, 0), 0))
  list(allowance = scale * piece_sums(cells, allowance))
}
