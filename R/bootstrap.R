#' Bootstrap a fitted model
#'
#' Takes the fitted model as true, and `B` times draws area effects, a survey and a population from
#' it, fits the model to that survey, and predicts. The result keeps each replicate's parameters,
#' predictions and true values. This is the parametric bootstrap of Gonzalez-Manteiga and others
#' (2008) and Molina and Rao (2010).
#'
#' A replicate repeats all that was estimated, including a transformation's parameter. If the
#' poverty line came from the survey, each replicate takes its own from its survey, while the true
#' values use 60 % of the median of the population which that survey stands for. The error then
#' includes that of the line.
#'
#' Replicates in which the fit fails are left out, with a warning. Ctrl-C stops the computation.
#'
#' @param fit A fitted model.
#' @inheritParams mse
#' @param newdata The population, as for [predict()][predict.sae_fit()]. If the model needs one and
#'   it is left out, only the parameters are kept.
#' @param ... What to predict: `indicators`, `poverty_line`, `by` and `L`, as for
#'   [predict()][predict.sae_fit()].
#' @param type How to draw: `"parametric"`.
#' @param predictor The `type` of [predict()][predict.sae_fit()].
#' @return An object of class `sae_bootstrap`, for [mse()] and the [methods][sae_bootstrap]
#'   `confint()`, `summary()` and `as.data.frame()`.
#' @references
#' Gonzalez-Manteiga, W., Lombardia, M. J., Molina, I., Morales, D. and Santamaria, L. (2008).
#' Bootstrap mean squared error of a small-area EBLUP. *Journal of Statistical Computation and
#' Simulation* 78, 443-462.
#' @examples
#' fit <- sae_ner(income ~ age + education + employed, income_survey, ~district, transform = "log")
#' boot <- bootstrap(fit, income_census, indicators = "poverty_rate", by = ~region, seed = 1)
#' mse(boot)
#' summary(boot)
#' @export
bootstrap <- function(fit, ...) {
  UseMethod("bootstrap")
}

#' @export
bootstrap.default <- function(fit, ...) {
  stop_not_a_fit(fit)
}

#' @rdname bootstrap
#' @export
bootstrap.sae_fit <- function(fit, newdata = NULL, ..., B = 200, type = "parametric",
                              predictor = "ebp", seed = NULL, threads = NULL, progress = NULL) {
  if (is_string(type) && type %in% prediction_types) {
    stop_input(
      "Here {.arg type} is the type of bootstrap.", i = "Write {.code predictor = \"{type}\"}."
    )
  }
  type <- check_choice(type, "parametric")
  target <- new_target(check_fit(fit), ..., type = check_choice(predictor, prediction_types))
  target$with_truth <- TRUE
  B <- check_count(B, 2, limits$B)
  seed <- resolve_seed(seed)
  control <- new_control(threads, progress)
  predicts <- !is.null(newdata) || ...length() > 0 || is_area_level(fit$survey)
  population <- if (predicts) resolve_population(fit, newdata, target)
  new_bootstrap(fit, population, target, B, type, seed, control)
}

new_bootstrap <- function(fit, population, target, B, type, seed, control) {
  # The refits' share of the progress bar.
  share <- if (is.null(population) || target$linear) 0.9 else 0.05
  worlds <- list(seed = seed, number = seq_len(B), params = fit$params)
  refits <- refit_worlds(fit, target, worlds, control$stage(0, share))
  boot <- list(
    format = format_version, fit = fit, type = type, B = B, seed = seed,
    replicates = refits$worlds$number, parameters = public_params(fit, refits$params),
    flags = refits$flags
  )
  if (!is.null(population)) {
    sets <- list(observed = observed_fits(fit, target), replicates = refits)
    walked <- walk_population(fit, population, target, sets, seed, control, share)
    boot$estimates <- new_estimates(fit, population, target, walked, seed)
    boot$predictions <- walked$sets$replicates$predicted
    boot$truths <- walked$sets$replicates$truth
    boot$mass <- walked$mass
    if (target$from_survey) boot$poverty_lines <- refits$line
  }
  structure(boot, class = "sae_bootstrap")
}

check_has_predictions <- function(boot) {
  if (is.null(boot$estimates)) {
    stop_input(
      "This bootstrap has only the parameters.",
      i = "Give {.fn bootstrap} the population as {.arg newdata}."
    )
  }
}
