#' @export
print.sae_fit <- function(x, digits = 4, ...) {
  cat(describe_fit(x), "", "Coefficients:", sep = "\n")
  print(coef(x), digits = digits)
  cat("\nVariances:\n")
  print(varcomp(x), digits = digits)
  invisible(x)
}

describe_fit <- function(fit) {
  survey <- fit$survey
  traits <- model_traits(fit)
  sizes <- survey$n
  without <- nrow(fit$data) - length(survey$y)
  sample <- if (traits$units) {
    paste0(
      with_commas(sum(sizes)), " units in ", with_commas(length(sizes)), " areas, ", min(sizes),
      " to ",
      max(sizes), " in each", if (without > 0) paste0("; ", without, " dropped for missing values")
    )
  } else {
    paste0(
      with_commas(length(sizes)), " areas",
      if (without > 0) paste(", and", without, "without sample")
    )
  }
  c(
    paste(traits$title, "fitted by", fit$method),
    paste("Formula:", deparse1(formula(fit))),
    if (fit$transform$name != "none") paste("Transformation:", describe_transform(fit$transform)),
    paste("Sample:", sample),
    if (has_flag(fit$flags, flag_zero_variance)) {
      "The area variance is zero: all estimates are synthetic."
    },
    if (has_flag(fit$flags, flag_transform_at_bound)) {
      "The transformation is at the end of its range."
    }
  )
}

#' @rdname sae_fit
#' @export
summary.sae_fit <- function(object, ...) {
  estimate <- coef(object)
  error <- sqrt(diag(vcov(object)))
  traits <- model_traits(object)
  variances <- varcomp(object)
  errors <- sqrt(diag(traits$variance_moments(object)$covariance))[seq_along(variances)]
  at <- shrinkage_at(traits$area_summaries(object), other_params(object)[1:2, 1])
  summary <- list(
    heading = describe_fit(object),
    coefficients = cbind(
      Estimate = estimate, `Std. Error` = error, `z value` = estimate / error,
      `Pr(>|z|)` = 2 * stats::pnorm(-abs(estimate / error))
    ),
    variances = cbind(Variance = variances, `Std. Error` = errors),
    shrinkage = stats::quantile(at$gamma, c(0, 0.5, 1), names = FALSE),
    log_likelihood = logLik(object),
    restricted = object$method %in% c("REML", "ADM")
  )
  structure(summary, class = "summary.sae_fit")
}

#' @export
print.summary.sae_fit <- function(x, digits = 4, ...) {
  cat(x$heading, "", "Coefficients:", sep = "\n")
  stats::printCoefmat(x$coefficients, digits = digits, signif.stars = FALSE)
  cat("\nVariances:\n")
  print(x$variances, digits = digits)
  shrinkage <- format(round(x$shrinkage, 2), nsmall = 2)
  cat(
    "\nWeight of an area's own sample: ", shrinkage[1], " to ", shrinkage[3], ", median ",
    shrinkage[2], "\n",
    if (x$restricted) "Restricted log-likelihood: " else "Log-likelihood: ",
    format(round(as.numeric(x$log_likelihood), 2), nsmall = 2), " (", attr(x$log_likelihood, "df"),
    " parameters)\n",
    sep = ""
  )
  invisible(x)
}
