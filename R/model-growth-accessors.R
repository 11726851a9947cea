#' The matrices of a growth curve model
#'
#' Gives the estimates as in Ngaruye's \eqn{Y = ABC + 1\gamma'X + 1u' + E}, and in its second form
#' with \eqn{AB = 1\xi_1' + H\Xi_2}.
#'
#' @param fit The result of [sae_growth()].
#' @return A list:
#' * `A`: a row for each distinct time of the survey, with the powers of `time - origin`.
#' * `H`: `A` without its column of ones, and with each column centred.
#' * `B`: the curves' coefficients, with a row for each power and a column for each sampled area and
#'   group, the groups within the areas. Random curves include the predicted deviations.
#' * `xi1`: the mean of each curve over those times. `Xi2`: `B` without its first row.
#' * `gamma`: the covariates' coefficients.
#' @examples
#' fit <- sae_growth(hours ~ children, hours_panel, ~region, ~person, ~year, ~sex, origin = 2020)
#' growth_matrices(fit)[c("B", "gamma")]
#' @export
growth_matrices <- function(fit) {
  if (missing(fit) || !inherits(fit, "sae_growth")) {
    stop_input("{.arg fit} must be a model from {.fn sae_growth}.")
  }
  survey <- check_fit(fit)$survey
  curve <- survey$curve
  shown <- shown_curves(survey)
  b <- tcrossprod(survey$mixed$basis, block_effects(fit)[shown$block, , drop = FALSE])
  count <- length(survey$design$columns) - 1
  beta <- drop(public_coefficients(fit, fit$params))
  if (!has_fixed_curves(fit)) {
    own <- matrix(utils::head(beta, length(beta) - count), ncol = length(curve$powers))
    b <- b + t(own[shown$group, , drop = FALSE] * (shown$group > 1)) + own[1, ]
  }
  a <- user_powers(survey, survey$clock$times)
  dimnames(a) <- list(as.character(survey$clock$codes), curve$names)
  dimnames(b) <- list(curve$names, shown$label)
  list(
    A = a, H = sweep(a, 2, colMeans(a))[, -1, drop = FALSE], B = b, xi1 = drop(colMeans(a) %*% b),
    Xi2 = b[-1, , drop = FALSE], gamma = utils::tail(beta, count)
  )
}

user_powers <- function(survey, number) {
  outer((number - survey$curve$origin) / survey$clock$unit, survey$curve$powers, `^`)
}

# The sampled pairs of area and group, in the order of the results.
shown_curves <- function(survey) {
  area <- unit_areas(survey)
  group <- survey$groups$index
  first <- distinct_rows(list(area, group))$first
  first <- first[order(order(display_order(survey))[area[first]], group[first])]
  labels <- function(of_area, of_group) {
    label <- paste0(of_area, survey$keys[area[first]])
    if (length(survey$groups$keys) == 1) {
      return(label)
    }
    paste0(label, ":", of_group, survey$groups$keys[group[first]])
  }
  list(
    block = row_blocks(survey)[first], group = group[first], label = labels("", ""),
    term = labels(survey$area$label, survey$groups$column$label)
  )
}

# The matrix that takes the core's coefficients of random curves to the user's.
to_user_curves <- function(survey) {
  of_curves <- kronecker(survey$curve$to_origin, diag(length(survey$groups$keys)))
  map <- diag(ncol(survey$x))
  map[seq_len(nrow(of_curves)), seq_len(nrow(of_curves))] <- of_curves
  structure(map, dimnames = list(colnames(survey$x), NULL))
}

# From k rows for each block, in the core's basis, to a row for each of the user's coefficients.
as_curve_rows <- function(survey, values) {
  shown <- shown_curves(survey)
  k <- ncol(survey$mixed$z)
  m <- length(shown$block)
  values <- matrix(survey$mixed$basis %*% matrix(values, k), k * m)
  values <- values[as.vector(outer((shown$block - 1) * k, seq_len(k), `+`)), , drop = FALSE]
  structure(values, dimnames = list(crossed_names(shown$term, survey$curve), NULL))
}

#' @export
public_coefficients.growth <- function(fit, params = fit$params) {
  survey <- fit$survey
  beta <- internal_coefficients(fit, params)
  if (!has_fixed_curves(fit)) {
    return(to_user_curves(survey) %*% beta)
  }
  rownames(beta) <- colnames(survey$x)
  curves <- as.matrix(params)[-seq_len(nrow(beta) + 3 + ncol(survey$mixed$z)^2), , drop = FALSE]
  rbind(as_curve_rows(survey, curves), beta)
}

# A fixed curve is its block's own regression less what the covariates carry into it.
#' @export
vcov.sae_growth <- function(object, ..., complete = TRUE) {
  check_dots(...)
  survey <- object$survey
  names <- names(coef(object))
  root <- covariance_root(object)
  if (!has_fixed_curves(object)) {
    return(tcrossprod(to_user_curves(survey) %*% root))
  }
  check_stored(length(names)^2, "The coefficients' covariance", "Use {.code curves = \"random\"}.")
  k <- ncol(survey$mixed$z)
  block <- shown_curves(survey)$block
  m <- length(block)
  covariance <- matrix(0, length(names), length(names), dimnames = list(names, names))
  if (ncol(root) > 0) covariance[] <- tcrossprod(carried_root(object))
  cell <- arrayInd(seq_len(k * k * m), c(k, k, m))
  cell <- (cell[, 1:2] - 1) * m + cell[, 3]
  covariance[cell] <- covariance[cell] + as.vector(block_covariances(object)[, , block])
  covariance
}

# A root of the part of that covariance which comes from the covariates.
carried_root <- function(fit) {
  root <- covariance_root(fit)
  size <- c(ncol(fit$survey$mixed$z), ncol(root), ncol(fit$beliefs))
  carried <- matrix(aperm(array(fit$carried, size), c(1, 3, 2)), size[1] * size[3])
  rbind(-as_curve_rows(fit$survey, tcrossprod(carried, chol(fit$q_covariance))), root)
}

#' @export
coefficient_variances.growth <- function(fit) {
  if (!has_fixed_curves(fit)) {
    return(NextMethod())
  }
  k <- ncol(fit$survey$mixed$z)
  blocks <- matrix(block_covariances(fit), k^2)[diag(k) == 1, shown_curves(fit$survey)$block]
  p <- ncol(fit$survey$x)
  c(t(matrix(blocks, k)), numeric(p)) + if (p > 0) unname(rowSums(carried_root(fit)^2)) else 0
}

#' @export
model.matrix.sae_growth <- function(object, ...) {
  survey <- object$survey
  check_stored(nobs(object) * as.double(length(coef(object))), "The design", "Use fewer curves.")
  powers <- user_powers(survey, survey$clock$number)
  curves <- if (has_fixed_curves(object)) {
    own <- outer(row_blocks(survey), shown_curves(survey)$block, `==`)
    do.call(cbind, lapply(matrix_columns(powers), `*`, own))
  } else {
    group_curves(survey, powers, survey$groups$index)
  }
  rows <- in_data_order(object, seq_len(nobs(object)))
  x <- cbind(curves, without_curves(survey)$x[, -1, drop = FALSE])[rows, , drop = FALSE]
  structure(x, dimnames = list(names(rows), names(coef(object))))
}

#' @export
ranef.sae_growth <- function(object, level = NULL, ...) {
  check_dots(...)
  survey <- object$survey
  levels <- c(if (!has_fixed_curves(object)) "area", "unit")
  if (check_choice(level %||% levels[1], levels, "level") == "unit") {
    shown <- display_order(survey$units)
    values <- object$levels[, match(shown, survey$units$index)]
    effects <- data.frame(values[1, ], row.names = survey$units$keys[shown])
    return(structure(effects, names = "(Intercept)", variance = values[2, ]))
  }
  if (is.null(survey$core$keys)) {
    return(ranef.sae_lmm(object))
  }
  shown <- shown_curves(survey)
  block_ranef(object, shown$block, shown$label)
}

#' @export
getVarCov.sae_growth <- function(obj, ...) {
  if (has_fixed_curves(obj)) {
    stop_input("Fixed curves have no covariance.", i = "See {.fn varcomp} for the units' variance.")
  }
  getVarCov.sae_lmm(obj)
}

#' @export
fitted.sae_growth <- function(object, level = 2, ...) {
  check_dots(...)
  mixed_fitted(object, check_effect_level(level, 2))
}

#' @export
residuals.sae_growth <- function(object, level = 2, ...) {
  residuals.sae_fit(object, level, ...)
}
