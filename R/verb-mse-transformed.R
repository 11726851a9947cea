# The errors of a transformed area-level model, which are found on the model's scale.

# Whether each row is a rising function of one linear prediction of the model.
is_transformed_linear <- function(fit, target) {
  !target$linear && !model_traits(fit)$units && is.null(target$by) && target$type == "ebp" &&
    !isTRUE(target$adjusted) && !isTRUE(target$periods$change)
}

# The same job for the linear model behind a transformed area-level fit.
on_model_scale <- function(job) {
  job$fit$transform$name <- job$fit$given_transform$name <- "none"
  job$target$linear <- TRUE
  job$target$indicators$total[] <- FALSE
  with_estimates(job, replicates = !is.null(job$boot), checks = FALSE)
}

# The variance of the back-transformed value, when on the model's scale it is N(estimate, mse).
back_transformed_mse <- function(job, estimate, mse) {
  .Call(ffi_back_moments, job$fit$transform, estimate, mse)$variance *
    row_multipliers(job$target$indicators, job$mass)^2
}

back_transformed_limits <- function(job, limits) {
  lapply(
    limits,
    function(limit) {
      to_response_scale(job$fit$transform, limit) * row_multipliers(job$target$indicators, job$mass)
    }
  )
}
