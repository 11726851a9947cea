# The general linear mixed model, as the checks see it.

#' @export
area_effect.mixed <- function(fit) {
  if (has_fixed_curves(fit)) stop_input("Fixed curves have no random area effects.")
  p <- ncol(fit$survey$x)
  k <- ncol(fit$survey$mixed$z)
  if (k > 0) {
    return(root_effect(p + 3 + seq_len(k^2)))
  }
  if (fit$residual != "compound") stop_input("This model has no area effects.")
  list(params = p + 2, size = function(params) params[p + 2, ])
}

#' @export
working_model.mixed <- function(fit) {
  survey <- fit$survey
  mixed <- survey$mixed
  k <- ncol(mixed$z)
  at <- ncol(survey$x) + seq_len(3 + k^2)
  theta <- fit$params[at]
  block <- row_blocks(survey)
  by_block <- function(z) {
    lapply(matrix_columns(z), indicator_matrix, group = block, groups = max(block))
  }
  fixed <- has_fixed_curves(fit)
  series <- indicator_matrix(match(mixed$series, unique(mixed$series)))
  loadings <- if (fixed) mixed$z else mixed$z %*% matrix(theta[-(1:3)], k)
  z <- do.call(cbind, c(list(series * sqrt(max(theta[2], 0))), by_block(loadings)))
  levels <- lapply(if (!fixed) by_block(mixed$z), function(z) {
    list(z = z, area = unit_areas(survey)[!duplicated(block)])
  })
  names(levels) <- names(varcomp(fit))[seq_along(levels)]
  if (k == 0) levels$area <- area_level(survey)
  if (mixed$level == "unit") levels$unit <- list(z = series)
  whiten <- serial_whitening(mixed, theta[3]) / sqrt(theta[1])
  list(
    x = survey$q, z = z * sqrt(theta[1]), whiten = whiten,
    prior = diagonal(seq_len(ncol(z)) <= ncol(series) | !fixed) * 1,
    response = as.vector(whiten %*% less_offset(survey$y, survey)), levels = levels,
    variances = at[c(FALSE, TRUE, TRUE, rep(!fixed, k^2))]
  )
}
