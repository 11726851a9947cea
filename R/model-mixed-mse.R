# The MSE of linear targets in the general linear mixed model: see src/models/mixed/errors.c.

#' @export
error_methods.mixed <- function(fit, target) {
  c(
    list(analytic = analytic_mse, naive = naive_mse),
    if (target$type != "synthetic") {
      c(
        if (!has_fixed_curves(fit)) list(jackknife = jackknife_mse),
        list(corrected_bootstrap = corrected_bootstrap_mse)
      )
    },
    simulated_methods()
  )
}

#' @export
linear_terms.mixed <- function(job) {
  cells <- job$population$cells
  cells <- c(cells, list(
    rows = nrow(cells$x), of_piece = cells$target - 1L, synthetic = job$target$type == "synthetic"
  ))
  function(params, q_covariance, moments = NULL) {
    at <- c(list(params = params, q_covariance = q_covariance), moments)
    terms <- .Call(ffi_target_errors, core_spec(job$fit), cells, at, job$control$stage(1, 1))
    # What rounding leaves of an exact figure's error must not count as negative.
    replace(terms, "bias", list(terms$bias * (terms$naive > 1e-24 * job$table$estimate^2)))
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
