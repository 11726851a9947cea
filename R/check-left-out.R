#' Compare hierarchical Bayes fits by leaving out each row
#'
#' The log density of each row under the posterior of all the others. Their sum estimates how well
#' the model predicts new rows of the sampled areas (Vehtari and others 2016). No model is fitted
#' again. For areas without sample, see [cross_validate()].
#'
#' @param fit,... Fits by [`method = "HB"`][saekit-bayes] to the same rows, without weights.
#' @return A data frame with a row for each fit: its `elpd`, which is that sum, with its
#'   `std_error`; and its `difference` from the best fit, with the `difference_error`. Higher is
#'   better, and a difference of under two errors decides nothing. The attribute `pointwise` has
#'   each row's part.
#' @references
#' Vehtari, A., Mononen, T., Tolvanen, V., Sivula, T. and Winther, O. (2016). Bayesian leave-one-out
#' cross-validation approximations for Gaussian latent variable models. *Journal of Machine Learning
#' Research* 17, 1-38.
#' @examples
#' small <- sae_ner(income ~ age, income_survey, ~district, transform = "log", method = "HB")
#' large <- update(small, . ~ . + education)
#' leave_one_out(small, large)
#' @export
leave_one_out <- function(fit, ...) {
  fits <- lapply(list(as_fit(fit), ...), as_fit)
  if (!all(vapply(fits, function(own) is_bayes(own) && is.null(own$survey$weight), NA))) {
    stop_input("Each fit must be by {.code method = \"HB\"}, and have no weights.")
  }
  rows <- lapply(fits, function(own) {
    direct <- own$survey$direct
    list(in_data_order(own, direct %||% own$survey$y), if (!is.null(direct)) own$transform$name)
  })
  if (length(unique(rows)) > 1) {
    stop_input(
      "The fits must be to the same rows and response, and area-level ones on the same scale."
    )
  }
  pointwise <- vapply(fits, left_out_densities, numeric(nobs(fit)))
  colnames(pointwise) <- make.unique(vapply(as.list(match.call())[-1], deparse1, ""))
  if (anyNA(pointwise)) {
    warn(
      "undefined", "{sum(is.na(rowSums(pointwise)))} row{?s} cannot be predicted from the others.",
      i = "Each has a coefficient of its own, or no sampling error, and is left out of the sums."
    )
  }
  known <- pointwise[!is.na(rowSums(pointwise)), , drop = FALSE]
  error <- function(values) sqrt(nrow(values)) * apply(values, 2, stats::sd)
  gaps <- known - known[, which.max(colSums(known))]
  structure(pointwise = pointwise, data.frame(
    elpd = colSums(known), std_error = error(known), difference = colSums(gaps),
    difference_error = error(gaps)
  ))
}

# Without its row, each point has its weight over that row's density.
left_out_densities <- function(fit) {
  weight <- fit$posterior$weight
  control <- new_control(NULL, FALSE)$stage(0, 1)
  inverse <- 0
  for (point in split(seq_along(weight), (seq_along(weight) - 1) %/% 16)) {
    own <- at_points(fit, point, list(left_out = TRUE), control)$left_out
    inverse <- inverse + drop(exp(pmin(-own, 700)) %*% weight[point])
  }
  slope <- if (model_traits(fit)$units) log_slopes(fit$transform, fit$survey$y) else 0
  in_data_order(fit, slope - log(inverse))
}
