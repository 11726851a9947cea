# One walk over the population with sets of fits (engine-refits.R). A task is a chunk and a block of
# each set's fits.

# Returns each domain's `size`, `mass` and any mean `exposure`, and for each set its `predicted` and
# `truth`: matrices with a row for each indicator within each domain, and a column for each fit. The
# replicates of a target with `shortcuts` also have `square` and `level`, as in src/engine/census.h.
# The progress bar moves on from `start`.
walk_population <- function(fit, population, target, sets, seed, control, start = 0) {
  layout <- population$layout
  walks <- model_traits(fit)$walks
  target$joins <- length(layout$domain) > length(layout$keys)
  is_grouped <- if (is.null(layout$sibling)) !is.null(target$by) else target$joins
  if (!walks && isTRUE(population$sizeless) &&
      any(target$indicators$total, target$rows$total, is_grouped)) {
    stop_without_sizes()
  }
  shares <- population$shares %||% 1
  blocks <- count_blocks(control, max(lengths(lapply(sets, `[[`, "line"))), shares)
  chunk <- rep(seq_along(shares), blocks)
  tasks <- Map(list, chunk = chunk, block = sequence(blocks), blocks = blocks[chunk])
  fit[c("data", "arguments")] <- NULL
  target["by"] <- list(NULL)
  shared <- list(fit = fit, population = population, target = target, sets = sets, seed = seed)
  parts <- run_tasks(
    control$part(start, 1), "walk", tasks, walk_task, shared, (shares / blocks)[chunk],
    portable_chunks, since = 1L + (!is.null(sets$shifted) || has_exposure(fit) ||
      isTRUE(population$cells$ignores_observed))
  )
  if (any(blocks > 1)) parts <- lapply(unname(split(parts, chunk)), join_blocks)
  if (walks) {
    return(list(size = layout$size, mass = layout$mass, sets = parts[[1]]$sets))
  }
  join_chunks(population, target, parts)
}

walk_task <- function(shared, task, control, memory) {
  sets <- lapply(shared$sets, function(set) {
    chosen <- even_runs(length(set$line), task$blocks)[task$block][[1]]
    if (!is.null(chosen)) some_fits(set, chosen)
  })
  if (model_traits(shared$fit)$walks) {
    return(list(sets = lapply(sets, function(set) {
      if (!is.null(set)) predict_rows(shared$fit, shared$population, shared$target, set, control)
    })))
  }
  if (!identical(memory$index, task$chunk)) {
    memory$chunk <- memory$anchor <- NULL
    memory$chunk <- read_population(shared$population, task$chunk, control)
    memory$index <- task$chunk
  }
  c(memory$chunk[c("size", "mass")], list(
    sets = pass_chunk(shared, memory, sets, control),
    exposure = if (has_exposure(shared$fit)) chunk_exposures(memory$chunk, shared$fit$survey)
  ))
}

# Each segment's weighted sum of exp(offset).
chunk_exposures <- function(chunk, survey) {
  observed <- exp(survey$offset[chunk$observed_unit + 1L])
  segment_sums(chunk$count * exp(chunk$offset %||% 0), chunk$cell_start, chunk$weight) +
    segment_sums(observed, chunk$observed_start, chunk$observed_weight + 0)
}

# One pass of the core for each set and each kind of indicator. Simulation takes about L times as
# long as the `sums`, or 4 times in replicates that have the observed fit's populations as their
# anchor.
pass_chunk <- function(shared, memory, sets, control) {
  target <- shared$target
  additive <- target$indicators$additive
  kinds <- c(sums = TRUE, simulated = FALSE)[c(any(additive), !all(additive))]
  anchors <- isTRUE(target$shortcuts) && !is.null(shared$sets$replicates)
  cost <- unlist(Map(function(set, name) {
    length(set$line) * c(if (anchors && name == "replicates") 4 else target$L, 1)[kinds + 1]
  }, sets, names(sets) %||% ""))
  ends <- c(0, cumsum(cost)) / sum(cost)
  pass <- function(set, kind, from, to, ...) {
    chosen <- take_rows(target$indicators, additive == kind)
    .Call(
      ffi_census_pass, core_spec(shared$fit), memory$chunk, set,
      c(core_target(target, chosen, shared$seed), list(...)),
      c(control$stage(ends[from], ends[to]), evaluator = new_evaluator(chosen))
    )
  }
  step <- 0
  Map(function(set, name) {
    lapply(kinds, function(kind) {
      step <<- step + 1
      if (is.null(set)) {
        return(NULL)
      }
      if (kind || !anchors || !name %in% c("observed", "replicates")) {
        return(pass(set, kind, step, step + 1))
      }
      if (name == "observed" || is.null(memory$anchor)) {
        own <- pass(shared$sets$observed, kind, step, step + (name == "observed"), anchors = TRUE)
        memory$anchor <- own$anchor
      }
      if (name == "observed") own[1] else pass(set, kind, step, step + 1, anchor = memory$anchor)
    })
  }, sets, names(sets) %||% "")
}

core_target <- function(target, indicators, seed) {
  list(
    kind = match(indicators$kind, indicator_kinds) - 1L, probability = indicators$probability,
    type = match(target$type, prediction_types) - 1L, simulations = target$L, seed = seed %||% 0,
    line = target[["line"]] %||% 0, lines_differ = isTRUE(target$from_survey), joins = target$joins,
    errors_only = target$errors_only
  )
}
