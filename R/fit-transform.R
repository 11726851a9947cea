# Transformations of the response. The arithmetic is in src/models/transform.c.

no_transform <- list(name = "none", lambda = 0, shift = 0, ceiling = Inf)

# The transformation as the core takes it: NA marks the parameter to estimate.
new_transform <- function(name, shift, lambda, survey) {
  if (!is.null(shift)) shift <- check_number(shift)
  if (!is.null(lambda)) lambda <- check_number(lambda)
  if (name == "log_shift" && is.null(shift)) {
    shift <- lambda %||% NA_real_
    lambda <- NULL
  }
  is_power <- name %in% c("box_cox", "dual")
  unused <- c(
    if (!is.null(shift) && name == "none") "shift", if (!is.null(lambda) && !is_power) "lambda"
  )
  if (length(unused) > 0) {
    stop_input("{.arg {unused[1]}} has no meaning here, with {.code transform = \"{name}\"}.")
  }
  if (name == "none") {
    return(no_transform)
  }
  shift <- shift %||% 0
  if (!is.na(shift)) check_positive_response(survey, shift, name)
  transform <- list(
    name = name, lambda = if (is_power) lambda %||% NA_real_ else 0, shift = shift,
    ceiling = if (name == "box_cox") 100 * (max(survey$y) + shift) else Inf
  )
  if (name == "box_cox") with_unit(transform, survey) else transform
}

# Box-Cox loses its digits where v^lambda is tiny beside 1. The response is then taken in a power of
# ten as its `unit`, which changes no prediction if the design spans a constant.
with_unit <- function(transform, survey) {
  unit <- 10^round(log10(stats::median(survey$y + transform$shift)))
  loses_digits <- function(lambda) any(unit^lambda < 1e-5)
  if (!loses_digits(c(-1, 2, transform$lambda[!is.na(transform$lambda)])) ||
      sum(colSums(survey$q)^2) < length(survey$y) * (1 - 1e-10)) {
    return(transform)
  }
  scaled <- c(transform, unit = unit, search_unit = unit)
  lambda <- transform$lambda
  if (is.na(lambda)) {
    spec <- core_spec(list(survey = survey, model = "ner", method = "ML", given_transform = scaled))
    lambda <- .Call(ffi_fit, spec)$params[ncol(survey$x) + 3]
  }
  if (loses_digits(lambda)) scaled else c(transform, search_unit = unit)
}

check_positive_response <- function(survey, shift, name) {
  refuse_rows(
    survey$y + shift <= 0,
    sprintf("must be above %s for the %s transformation", format(0 - shift), name),
    survey$response$label, "data",
    "`sae_flex()` takes zeros and negative values as they are. A small shift would distort them.",
    survey$rows
  )
}

with_fitted_transform <- function(fit) {
  estimated <- c("lambda", "shift")[is.na(c(fit$transform$lambda, fit$transform$shift))]
  if (length(estimated) > 0) fit$transform[[estimated]] <- other_params(fit)[[estimated, 1]]
  fit$transform$estimated <- fit$estimated <- estimated
  fit
}

to_model_scale <- function(transform, y) {
  .Call(ffi_transform, transform, y, FALSE)
}

to_response_scale <- function(transform, t) {
  .Call(ffi_transform, transform, t, TRUE)
}

# An area-level survey is kept on the model's scale.
model_response <- function(fit) {
  if (is.null(fit$survey$direct)) to_model_scale(fit$transform, fit$survey$y) else fit$survey$y
}

# The smallest and largest value that the model gives the response.
response_range <- function(transform) {
  c(
    if (transform$name == "none") -Inf else 0 - transform$shift,
    if (transform$name %in% c("arcsine", "logit")) 1 else Inf
  )
}

describe_transform <- function(transform) {
  value <- function(name) {
    paste0(
      name, " = ", signif(transform[[name]], 4), if (name %in% transform$estimated) " (estimated)"
    )
  }
  shown <- c(
    if (transform$name %in% c("box_cox", "dual")) "lambda", if (transform$shift != 0) "shift",
    if (!is.null(transform$unit)) "unit"
  )
  paste(c(transform$name, vapply(shown, value, "")), collapse = ", ")
}

# With lambda < 0 the Box-Cox model has no mean, and the core caps its values. That is harmless
# while the cap is far out in the tail.
warn_if_capped <- function(fit) {
  transform <- fit$transform
  if (transform$name != "box_cox" || transform$lambda >= 0) {
    return(invisible())
  }
  cap <- to_model_scale(transform, transform$ceiling - transform$shift)
  chance <- stats::pnorm(cap, stats::fitted(fit, level = 0), sqrt(sum(varcomp(fit))), FALSE)
  share <- mean(chance) * transform$ceiling / mean(fit$survey$y + transform$shift)
  if (share > 0.001) {
    warn(
      "transform",
      "With {.code lambda = {signif(transform$lambda, 3)}} the model's values have no mean, and are
       capped at 100 times the survey's largest.",
      x = "Capped values add about {signif(100 * share, 2)} % to the mean, so means, totals and
           measures of inequality depend on the cap.",
      i = "Use {.code transform = \"log_shift\"} or {.code \"dual\"} for those."
    )
  }
}
