#' @export
print.sae_fit <- function(x, digits = 4, ...) {
  cat(describe_fit(x), "", "Coefficients:", sep = "\n")
  count <- length(coef(x))
  print(coef(x)[if (count > 60) c(1:12, count - 11:0) else TRUE], digits = digits)
  if (count > 60) cat("These are the first and last of", with_commas(count), "in coef().\n")
  cat("\nVariances:\n")
  print(varcomp(x), digits = digits)
  invisible(x)
}

describe_fit <- function(fit) {
  survey <- fit$survey
  traits <- model_traits(fit)
  sizes <- if (is.null(survey$count)) survey$n else survey$sample_size
  without <- nrow(fit$data) - length(survey$y)
  sample <- traits$sample %||% if (traits$units) {
    paste0(
      with_commas(sum(sizes)), " units in ", with_commas(length(sizes)), " areas, ", min(sizes),
      " to ",
      max(sizes), " in each", if (without > 0) paste0("; ", without, " rows dropped")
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
    traits$structure,
    if (fit$transform$name != "none") paste("Transformation:", describe_transform(fit$transform)),
    if (!is.null(survey$design$scale)) {
      paste(
        if (traits$linear) "Error variance:" else "Shape:", "in proportion to",
        survey$design$scale$label
      )
    },
    if (!is.null(survey$weight)) paste("Survey weights:", survey$label_of_weights),
    if (!is.null(fit$power)) {
      paste0(
        "Shape: in proportion to the mean to the power ", fit$power,
        if (length(fit$estimated) > 0) " (estimated)"
      )
    },
    paste("Sample:", sample),
    if (has_flag(fit$flags, flag_zero_variance)) {
      "An area variance is zero."
    },
    if (has_flag(fit$flags, flag_singular_covariance)) {
      "The effects' covariance matrix is singular."
    },
    if (has_flag(fit$flags, flag_transform_at_bound)) {
      paste("The estimate of", fit$estimated, "is at the end of its range.")
    }
  )
}

#' @rdname sae_fit
#' @export
summary.sae_fit <- function(object, ...) {
  check_dots(...)
  estimate <- coef(object)
  error <- sqrt(diag(vcov(object)))
  traits <- model_traits(object)
  variances <- varcomp(object)
  errors <- sqrt(diag(traits$variance_moments(object)$covariance))[seq_along(variances)]
  at <- if (!is.null(traits$area_summaries)) {
    shrinkage_at(traits$area_summaries(object), other_params(object)[1:2, 1])
  }
  summary <- list(
    heading = describe_fit(object),
    coefficients = cbind(
      Estimate = estimate, `Std. Error` = error, `z value` = estimate / error,
      `Pr(>|z|)` = 2 * stats::pnorm(-abs(estimate / error))
    ),
    variances = cbind(Estimate = variances, `Std. Error` = errors),
    shrinkage = if (!is.null(at)) stats::quantile(at$gamma, c(0, 0.5, 1), names = FALSE),
    log_likelihood = logLik(object),
    restricted = traits$linear && object$method %in% c("REML", "ADM")
  )
  structure(summary, class = "summary.sae_fit")
}

#' @export
print.summary.sae_fit <- function(x, digits = 4, ...) {
  cat(x$heading, "", "Coefficients:", sep = "\n")
  stats::printCoefmat(x$coefficients, digits = digits, signif.stars = FALSE)
  cat("\nVariances:\n")
  print(x$variances, digits = digits)
  if (NROW(x$tests) > 0) {
    cat("\nWald tests:\n")
    print(x$tests, digits = digits, row.names = FALSE)
  }
  cat("\n")
  if (!is.null(x$shrinkage)) {
    weights <- format(round(x$shrinkage, 2), nsmall = 2)
    cat(
      sprintf(
        "Weight of an area's own sample: %s to %s, median %s\n", weights[1], weights[3], weights[2]
      )
    )
  }
  cat(
    if (x$restricted) "Restricted log-likelihood: " else "Log-likelihood: ",
    format(round(as.numeric(x$log_likelihood), 2), nsmall = 2), " (", attr(x$log_likelihood, "df"),
    " parameters)\n",
    sep = ""
  )
  invisible(x)
}
