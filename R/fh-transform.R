# Direct estimates and their variances on the scale where the Fay-Herriot model is fitted.

# Returns the survey with `y` and `known_var` on that scale, and the user's estimates as `direct`.
transform_direct <- function(survey, name, vardir, n_eff, data) {
  if (!is.null(n_eff) && name != "arcsine") {
    stop_input("{.arg n_eff} serves only {.code transform = \"arcsine\"}.")
  }
  y <- survey$y
  refuse <- function(bad, problem, remedy) {
    refuse_rows(bad, problem, survey$response$label, "data", remedy, survey$rows)
  }
  if (name %in% c("arcsine", "logit")) {
    refuse(y < 0 | y > 1, "is not between 0 and 1", "Give proportions, not percentages.")
  }
  if (!is.null(n_eff)) {
    known <- 1 / (4 * read_amounts(n_eff, data, "data", survey$rows, zero = FALSE))
  } else {
    if (name == "log") {
      refuse(y <= 0, "is not positive", "Set such estimates to NA, or use no transformation.")
    }
    if (name %in% c("arcsine", "logit")) {
      refuse(y == 0 | y == 1, "is exactly 0 or 1", "Use `transform = \"arcsine\"` with `n_eff`.")
    }
    # The delta method.
    known <- read_sampling_variances(vardir, data, survey) *
      switch(
        name, none = 1, log = 1 / y^2, logit = 1 / (y * (1 - y))^2, arcsine = 1 / (4 * y * (1 - y))
      )
  }
  survey$known_var <- known
  survey$floor <- variance_floor(known)
  survey$direct <- y
  survey$y <- switch(
    name, none = y, log = log(y), logit = stats::qlogis(y), arcsine = asin(sqrt(y))
  )
  survey
}

# The same job for the linear model behind a transformed area-level fit.
on_model_scale <- function(job) {
  job$fit$transform$name <- job$fit$given_transform$name <- "none"
  job$target$linear <- TRUE
  job$target$indicators$total[] <- FALSE
  with_estimates(job, replicates = !is.null(job$boot))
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
