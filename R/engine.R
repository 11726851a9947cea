# Drives the core: refits in bootstrap worlds, then one walk over the population.
#
# A set of fits is a list in the form of sae_fits in src/engine/census.h.

observed_fits <- function(fit, target) {
  line <- target[["line"]] %||% 0
  list(params = fit$params, beliefs = fit$beliefs, line = line, true_line = line)
}

# Draws a survey in each world and refits it. Failed refits are left out of the set, and counted.
refit_worlds <- function(fit, target, worlds, control) {
  count <- as.double(length(worlds$number))
  check_stored(count * (length(fit$beliefs) + length(fit$params)), "The refits", "Lower {.arg B}.")
  from_survey <- isTRUE(target$from_survey)
  core <- .Call(ffi_refit, core_spec(fit), worlds, from_survey, control)
  kept <- which(core$status == 0)
  check_failures(length(kept), count)
  worlds$number <- worlds$number[kept]
  if (is.matrix(worlds$params)) worlds$params <- worlds$params[, kept, drop = FALSE]
  line <- function(medians) {
    if (from_survey) line_share * medians[kept] else rep(target[["line"]] %||% 0, length(kept))
  }
  list(
    params = core$params[, kept, drop = FALSE],
    beliefs = if (length(kept) == count) core$beliefs else core$beliefs[, kept, drop = FALSE],
    line = line(core$sample_median), true_line = line(core$true_median), worlds = worlds,
    flags = core$flags[kept]
  )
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

# Reads the population once, and predicts with each set of fits. Returns each domain's `size` and
# `mass`, and for each set its `predicted` and `truth`: matrices with a row for each indicator
# within each domain, and a column for each fit. The progress bar moves on from `start`.
walk_population <- function(fit, population, target, sets, seed, control, start = 0) {
  own_walk <- model_traits(fit)$walk
  if (!is.null(own_walk)) {
    return(own_walk(fit, population, target, sets, control, start))
  }
  layout <- population$layout
  indicators <- target$indicators
  joins <- if (is.null(layout$sibling)) !is.null(target$by) else anyDuplicated(layout$domain) > 0
  if (isTRUE(population$sizeless) && any(indicators$total, target$rows$total, joins)) {
    stop_without_sizes()
  }
  fits <- vapply(sets, function(set) length(set$line), 0)
  # One pass for each set and each kind of indicator. Simulation takes about L times as long.
  kinds <- unique(indicators$additive)
  passes <- list(
    set = rep(seq_along(sets), length(kinds)), additive = rep(kinds, each = length(sets))
  )
  cost <- tcrossprod(fits[passes$set] * ifelse(passes$additive, 1, target$L), population$shares)
  ends <- start + (1 - start) * c(0, cumsum(cost)) / sum(cost)
  spec <- core_spec(fit)

  parts <- lapply(seq_along(population$chunks), function(index) {
    chunk <- read_population(population, index)
    results <- lapply(seq_along(passes$set), function(pass) {
      chosen <- take_rows(indicators, indicators$additive == passes$additive[pass])
      step <- (index - 1) * length(passes$set) + pass
      stage <- c(control$stage(ends[step], ends[step + 1]), evaluator = new_evaluator(chosen))
      .Call(
        ffi_census_pass, spec, chunk, sets[[passes$set[pass]]], core_target(target, chosen, seed),
        stage
      )
    })
    list(size = chunk$size, mass = chunk$mass, results = results)
  })

  mass <- domain_sums(layout, unlist(lapply(parts, `[[`, "mass")))
  gather <- function(set, what) {
    out <- matrix(0, length(indicators$label) * length(mass), fits[set])
    for (pass in which(passes$set == set)) {
      chosen <- indicators$additive == passes$additive[pass]
      values <- stack_rows(lapply(parts, function(part) part$results[[pass]][[what]]))
      if (passes$additive[pass]) values <- domain_sums(layout, values)
      rows <- which(chosen)
      for (k in seq_along(rows)) {
        divisor <- if (passes$additive[pass] && !indicators$total[rows[k]]) mass else 1
        out[seq.int(rows[k], nrow(out), length(chosen)), ] <-
          values[, seq.int(k, ncol(values), length(rows))] / divisor
      }
    }
    out
  }
  table_rows <- function(values) {
    if (is.null(target$rows)) values else derive_rows(target$rows, values, mass)
  }
  results <- lapply(seq_along(sets), function(set) {
    predicted <- gather(set, "predicted")
    list(
      predicted = table_rows(predicted), shares = if (!is.null(target$rows)) predicted,
      truth = if (!is.null(sets[[set]]$worlds)) table_rows(gather(set, "truth"))
    )
  })
  size <- if (isTRUE(population$sizeless)) {
    NA_real_
  } else {
    domain_sums(layout, unlist(lapply(parts, `[[`, "size")))
  }
  list(size = size, mass = mass, sets = stats::setNames(results, names(sets)))
}

core_target <- function(target, indicators, seed) {
  list(
    kind = match(indicators$kind, indicator_kinds) - 1L, probability = indicators$probability,
    type = match(target$type, prediction_types) - 1L, simulations = target$L, seed = seed %||% 0
  )
}
