# What the models with a normal law share: see model_traits(), and mse-analytic.R for what they add.

linear_traits <- list(
  params = c("area", "residual", "lambda", "shift"), linear = TRUE,
  finish = function(fit, details) with_fitted_transform(fit),
  error_methods = function(fit, target) linear_error_methods(fit, target),
  working = function(fit) intercept_working(fit), area_effect = function(fit) intercept_effect(fit),
  unsampled = function(job) intercept_shortfall(job),
  leading_terms = function(job) intercept_leading_terms(job),
  linearised = function(...) linearised_mse(...)
)

# Whether each row is a rising function of one linear prediction of the model.
is_transformed_linear <- function(fit, target) {
  !target$linear && !model_traits(fit)$units && is.null(target$by) && target$type == "ebp" &&
    !isTRUE(target$adjusted) && !isTRUE(target$periods$change)
}

linear_error_methods <- function(fit, target) {
  if (!target$linear && !is_transformed_linear(fit, target)) {
    return(simulated_methods())
  }
  c(
    list(analytic = analytic_mse, naive = naive_mse),
    if (target$type != "synthetic") {
      list(area_specific = function(job) analytic_mse(job, area_specific = TRUE))
    },
    # These take the predictor to be the best one, which with survey weights it is not.
    if (target$type != "synthetic" && is.null(fit$survey$weight)) {
      list(
        jackknife = jackknife_mse,
        weighted_jackknife = function(job) jackknife_mse(job, weighted = TRUE),
        corrected_bootstrap = corrected_bootstrap_mse
      )
    },
    simulated_methods(),
    if (fit$model == "fh" && target$linear && is.null(target$by) && target$type != "synthetic") {
      list(conditional = conditional_mse)
    }
  )
}
