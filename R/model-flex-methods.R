# The flexible model's accessors, and how the checks see it.

flex_rows <- function(fit) {
  .Call(ffi_flex_rows, core_spec(check_fit(fit)), fit)
}

#' @export
fitted.sae_flex <- function(object, level = 1, ...) {
  check_dots(...)
  in_data_order(object, flex_rows(object)[[c("prior_mean", "mean")[check_effect_level(level) + 1]]])
}

#' @export
residuals.sae_flex <- function(object, level = 1, type = "response", ...) {
  check_dots(...)
  if (check_choice(type, c("response", "quantile")) == "quantile") {
    return(in_data_order(object, quantile_residuals(object)))
  }
  in_data_order(object, object$survey$y) - fitted(object, level)
}

# Parameters of the shape, besides the coefficients and variances.
learned_parameters <- function(fit) {
  shape <- flex_shape(fit)
  p <- ncol(fit$survey$x)
  in_zeros <- fit$survey$options$has_mass * if (has_flag(shape$skipped, 16)) 1 else p
  as.integer(shape$knots + 3 * (shape$components - 1) + shape$spreads * (p - 1) + in_zeros)
}

#' @export
logLik.sae_flex <- function(object, ...) {
  value <- NextMethod()
  structure(value, df = attr(value, "df") + learned_parameters(object))
}

#' @export
variance_moments.flex <- function(fit, control = NULL) {
  list(errors = NA_real_)
}

#' @export
response_law.flex <- function(fit) {
  flex_rows(fit)[c("log_density", "below", "up_to")]
}

# The regression of t. Rows in the mass have next to no weight in it.
#' @export
working_model.flex <- function(fit) {
  rows <- flex_rows(fit)
  counted <- is.finite(rows$sd)
  spread <- replace(rows$sd, !counted, 1e4 * max(rows$sd[counted]))
  areas <- area_level(fit$survey)
  list(
    x = fit$survey$q, z = areas$z * sqrt(varcomp(fit)[["area"]]), whiten = diagonal(1 / spread),
    response = less_offset(rows$t, fit$survey) / spread, levels = list(area = areas),
    noise = mean(rows$sd[counted]^2), df = learned_parameters(fit)
  )
}

#' @export
area_effect.flex <- function(fit) {
  at <- ncol(fit$survey$x) + match(c("area", "true_area", "residual"), flex_params)
  list(params = at[1:2], size = function(params) params[at[1], ] / params[at[3], ])
}

# A census's units each have a cluster's effect of their own, which is wrong for one cluster.
#' @export
model_population.flex <- function(fit, newdata, target, control) {
  column <- fit$survey$cluster_column
  if (!is.null(column) && !is.null(target$by) && !is.null(newdata)) {
    by <- new_code_column(target$by, newdata$data, "newdata", "by")
    if (any(by$columns %in% setdiff(column$columns, fit$survey$area$columns))) {
      stop_input(
        "The clusters' effects are integrated over, so there are no figures by {.var {by$label}}.",
        i = "Fit with the clusters as {.arg area}, or use {.code sae_ner(subarea =)}."
      )
    }
  }
  NextMethod()
}
