# Fits of the model to other surveys than the observed one.
#
# A set of fits is a list in the form of sae_fits in src/engine/census.h.

observed_fits <- function(fit, target) {
  line <- target[["line"]] %||% 0
  list(params = fit$params, beliefs = fit$beliefs, line = line, true_line = line)
}

# Draws a survey in each replicate and refits it. Failed refits are left out of the set, and
# counted. With `levels`, the set has the exact posteriors that its squared errors need.
refit_replicates <- function(fit, target, replicates, control, levels = FALSE) {
  count <- as.double(length(replicates$number))
  check_stored(count * (length(fit$beliefs) + length(fit$params)), "The refits", "Lower {.arg B}.")
  from_survey <- isTRUE(target$from_survey) && is.null(target$rule)
  shared <- list(spec = core_spec(fit), replicates = replicates)
  shared$wanted <- list(weight = if (from_survey) line_weights(fit$survey, target), levels = levels)
  core <- in_refit_blocks(control, "refits", count, refit_block, shared)
  kept <- which(core$status == 0)
  check_failures(length(kept), count)
  replicates <- some_replicates(replicates, kept)
  line <- function(medians) {
    if (from_survey) line_share * medians[kept] else rep(target[["line"]] %||% 0, length(kept))
  }
  columns <- function(values) if (length(kept) == count) values else values[, kept, drop = FALSE]
  lines <- if (is.null(target$rule)) {
    list(line = line(core$sample_median), true_line = line(core$true_median))
  } else {
    ruled_lines(fit, target, replicates)
  }
  c(lines, list(
    params = columns(core$params), beliefs = columns(core$beliefs), levels = columns(core$levels),
    replicates = replicates, flags = core$flags[kept]
  ))
}

# So many further surveys under a replicate's effects stand for its population.
line_copies <- 25L

ruled_lines <- function(fit, target, replicates) {
  weight <- line_weights(fit$survey, target)
  spec <- core_spec(fit)
  lines <- vapply(seq_along(replicates$number), function(k) {
    copies <- c(some_replicates(replicates, rep(k, line_copies + 1)), list(copy = 0:line_copies))
    y <- .Call(ffi_draw_survey, spec, copies)
    c(
      ruled_line(target$rule, y[, 1], weight),
      ruled_line(target$rule, y[-seq_along(weight)], rep(weight, line_copies))
    )
  }, numeric(2))
  list(line = lines[1, ], true_line = lines[2, ])
}

# The same fits for a target with another given line.
at_line <- function(set, target) {
  if (!is.null(set) && !isTRUE(target$from_survey)) {
    set$line[] <- set$true_line[] <- target[["line"]] %||% 0
  }
  set
}

refit_block <- function(shared, block, control, ...) {
  replicates <- some_replicates(shared$replicates, block)
  .Call(ffi_refit, shared$spec, replicates, shared$wanted, control$stage(0, 1))
}

some_replicates <- function(replicates, chosen) {
  replicates$number <- replicates$number[chosen]
  if (is.matrix(replicates$params)) replicates$params <- replicates$params[, chosen, drop = FALSE]
  replicates
}

some_fits <- function(set, chosen) {
  count <- length(set$line)
  if (length(chosen) == count) {
    return(set)
  }
  if (!is.null(set$point)) set$first <- set$first + chosen[1] - 1L
  drawn <- c("point", "number", "draws")
  for (name in c("params", "beliefs", "levels", "effects", "line", "true_line", drawn)) {
    if (is.null(set[[name]])) next
    each <- length(set[[name]]) / count
    set[[name]] <- matrix(
      set[[name]][(chosen[1] - 1) * each + seq_len(each * length(chosen))], each, length(chosen)
    )
  }
  if (!is.null(set$replicates)) set$replicates <- some_replicates(set$replicates, chosen)
  set
}

# The refits without each of `count` folds of the areas or, with a seed, on as many surveys of
# resampled cases.
refit_resamples <- function(fit, control, count = length(core_spec(fit)$keys), seed = NULL) {
  shared <- list(spec = core_spec(fit), seed = seed, folds = count)
  in_refit_blocks(control, "resamples", count, resample_block, shared)
}

resample_block <- function(shared, block, control, ...) {
  plan <- c(list(first = block[1] - 1L, count = length(block)), shared[c("seed", "folds")])
  .Call(ffi_resample, shared$spec, plan, control$stage(0, 1))
}

check_failures <- function(kept, count) {
  if (kept < count / 2) {
    stop_fit(
      "The model could not be fitted in {count - kept} of {count} bootstrap replicates.",
      i = "Use fewer covariates, or fix the transformation's parameter."
    )
  }
  if (kept < count) {
    warn(
      "replicates",
      "The model could not be fitted in {count - kept} of {count} bootstrap replicates.",
      i = "The errors rest on the other {kept}, and may be too small."
    )
  }
}
