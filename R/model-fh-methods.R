# The Fay-Herriot model's methods. Its errors are in src/models/fay_herriot/errors.c.

fh_methods <- c("REML", "ML", "FH", "PR", "ADM", "AML")

#' @export
area_summaries.fh <- function(fit) {
  list(x_mean = fit$survey$x, known = fit$survey$known_var, share = numeric(nobs(fit)))
}

# The MSE given the areas' true values, which serves only an area at its own covariates.
conditional_mse <- function(job) {
  problem <- linear_segments(job)
  area <- job$population$layout$area
  mse <- problem$weight^2 * .Call(ffi_conditional_errors, core_spec(job$fit), job$fit)[area]
  mse[is.na(area) | rowSums(differs(problem$x, job$fit$survey$x[area, , drop = FALSE])) > 0] <- -1
  with_fallback(
    as_rows(problem, mse), analytic_mse(job)$mse, "the analytic MSE",
    problem = "negative, or undefined for lack of a direct estimate at those covariates"
  )
}

#' @export
model_traits.fh <- function(fit) {
  new_traits(normal_params, "area", units = FALSE)
}

#' @export
model_heading.fh <- function(fit) {
  list(title = "Fay-Herriot model")
}

#' @export
error_methods.fh <- function(fit, target) {
  own_area <- target$linear && is.null(target$by) && target$type != "synthetic"
  c(NextMethod(), if (own_area) list(conditional = conditional_mse))
}
