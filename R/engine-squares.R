# From replicates to a bootstrap MSE: see docs/errors.md.

# Whether a call takes the shortcuts. One that an earlier release began goes on as it was, and tests
# and studies turn them off to compare.
takes_shortcuts <- function(checkpoint) {
  !isTRUE(checkpoint$manifest$plain) && getOption("saekit.shortcuts", TRUE)
}

# Whether the job's replicates come with the exact posteriors of their levels.
has_levels <- function(job) {
  indicators <- job$target$indicators
  served <- model_traits(job$fit)$narrows
  isTRUE(job$target$shortcuts) && job$type == "parametric" && !is.null(job$population) &&
    !is.null(served) && all(indicators$kind[indicators$additive] %in% served)
}

# Each row's `mse`, and its standard error relative to that, `noise`, from a set's walk. `plain` is
# the mean squared difference between the predictions and the truths, where those are kept.
replicate_errors <- function(walked, additive = TRUE) {
  plain <- if (!is.null(walked$truth)) (walked$predicted - walked$truth)^2
  square <- walked$square %||% plain
  count <- ncol(square)
  if (is.null(walked$level) && !is.null(walked$square)) square[additive] <- plain[additive]
  average <- rowMeans(square)
  rest <- square - average
  mse <- average
  spent <- 1
  if (!is.null(walked$level) && count >= 20) {
    centre <- rowMeans(walked$level)
    level <- walked$level - centre
    slope <- rowSums(rest * level) / pmax(rowSums(level^2), 1e-300)
    mse <- average - slope * centre
    rest <- rest - slope * level
    spent <- 2
  }
  # Some of the squares can be negative, and with very few replicates most.
  if (!is.null(walked$square)) mse <- pmax(mse, rowMeans(abs(square)) / 3)
  list(
    mse = mse, noise = sqrt(rowMeans((rest / (mse + (mse == 0)))^2) / max(count - spent, 1)),
    plain = if (!is.null(plain)) rowMeans(plain)
  )
}

# The same for a bootstrap. An adjusted one has the plain errors of its new predictions, times the
# share by which those of the old ones were off.
bootstrap_errors <- function(boot) {
  before <- boot$errors
  if (!is.null(before) && !isTRUE(boot$target$adjusted)) {
    return(before)
  }
  now <- replicate_errors(list(predicted = boot$predictions, truth = boot$truths))
  if (!is.null(before)) {
    same <- which(abs(now$plain - before$plain) <= 1e-9 * before$plain)
    now$noise[same] <- before$noise[same]
    now$mse <- ifelse(before$plain > 0, now$mse * (before$mse / before$plain), now$mse + before$mse)
  }
  now
}
