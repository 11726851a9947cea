# Estimates and errors of a hierarchical Bayes fit. A linear target's posterior is a mixture that
# the model knows, and the others' come from draws.

has_mixture <- function(fit, target) {
  is_bayes(fit) && target$linear && target$type == "ebp" && !isTRUE(target$adjusted)
}

# The set of fits whose predictions average to the estimates of the `parts`.
estimate_fits <- function(job, parts) {
  draws <- is_bayes(job$fit) && job$target$type == "ebp" &&
    !all(vapply(parts, function(part) has_mixture(job$fit, part$target), NA))
  if (draws) {
    averaged_draws(job$fit, job$target, job$control$stage(0, 0))
  } else {
    observed_fits(job$fit, job$target)
  }
}

# Every draw's prediction is the estimate itself.
posterior_walk <- function(job, walked) {
  estimate <- if (is.null(job$mixture)) {
    rowMeans(walked$sets$observed$predicted)
  } else {
    mixture_moments(job$mixture, job$fit$posterior)$mean
  }
  walked$sets$observed$predicted <- cbind(estimate, deparse.level = 0)
  truth <- walked$sets$replicates$truth
  if (!is.null(truth)) {
    walked$sets$replicates <- list(predicted = array(estimate, dim(truth)), truth = truth)
  }
  walked
}

posterior_mse <- function(job) {
  if (is.null(job$mixture)) {
    return(bootstrap_mse(job))
  }
  list(mse = mixture_moments(job$mixture, job$fit$posterior)$variance)
}

credible_interval <- function(job, mse, level) {
  limits <- if (is.null(job$mixture)) {
    check_enough_replicates(ncol(job$boot$truths), level)
    errors <- row_quantiles(job$boot$truths - job$boot$predictions, tail_areas(level))
    lapply(errors, `+`, job$table$estimate)
  } else {
    lapply(tail_areas(level), mixture_quantiles, mixture = job$mixture, points = job$fit$posterior)
  }
  stats::setNames(limits, c("lower", "upper"))
}
