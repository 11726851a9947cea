# Survey weights by pseudo-likelihood, for sae_glmm() and sae_lmm().

# The survey of the complete rows, with the weights of a `column` if there is one.
weighted_survey <- function(input, column, data) {
  input <- with_weights(input, column, data, rows_with_trials(input, complete_rows(input, data)))
  survey <- new_survey(input, input$rows)
  survey$label_of_weights <- column$label
  if (!is.null(column)) survey$weight <- survey$weight / mean(survey$weight)
  survey
}

# In each area, at each time, they add up to the sample size (Pfeffermann and others 1998). NULL
# without weights. Or they add up to the `effective` size, so that a posterior is as wide as the
# estimates vary.
scaled_weights <- function(survey, effective = FALSE) {
  if (!is.null(survey$weight)) {
    count <- unit_counts(survey, seq_along(survey$y))
    times <- if (!is.null(survey$clock)) list(survey$clock$number)
    atom <- distinct_rows(c(list(unit_areas(survey)), times))$group
    sums <- function(values) group_sums(values, atom, max(atom))[atom]
    weight <- survey$weight
    weight * sums(weight^effective * count) / sums(weight^(effective + 1) * count)
  }
}

# What the core raises each row's likelihood to, or NULL.
pseudo_weights <- function(fit) {
  fit$survey[["latent"]]$weight %||% fit$survey$core$weight
}

# A weighted row counts as w rows, but varies as one. The coefficients' covariance gains what the
# sandwich of the working model has beyond its inverse information.
with_weighted_covariance <- function(fit) {
  weight <- pseudo_weights(fit)
  if (is.null(weight) || has_flag(fit$flags, flag_separated)) {
    return(fit)
  }
  model <- working_model(fit)
  whiten <- diagonal(sqrt(weight)) %*% model$whiten
  z <- whiten %*% model$z
  x <- as.matrix(whiten %*% model$x)
  system <- Matrix::forceSymmetric(Matrix::crossprod(z) + (model$prior %||% diagonal(1, ncol(z))))
  weighted <- x - as.matrix(z %*% Matrix::solve(system, Matrix::crossprod(z, x)))
  pull <- weighted %*% solve(crossprod(weighted, x))
  fit$q_covariance <- fit$q_covariance + crossprod(pull, pull * (weight - 1))
  fit
}
