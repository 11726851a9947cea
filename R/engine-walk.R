# One walk over the population with sets of fits (engine-refits.R). A task is a chunk and a block of
# each set's fits.

# Returns each domain's `size`, `mass` and any mean `exposure`, and for each set its `predicted` and
# `truth`: matrices with a row for each indicator within each domain, and a column for each fit. The
# progress bar moves on from `start`.
walk_population <- function(fit, population, target, sets, seed, control, start = 0) {
  layout <- population$layout
  walks <- model_traits(fit)$walks
  joins <- if (is.null(layout$sibling)) !is.null(target$by) else anyDuplicated(layout$domain) > 0
  if (!walks && isTRUE(population$sizeless) &&
      any(target$indicators$total, target$rows$total, joins)) {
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
    memory$chunk <- NULL
    memory$chunk <- read_population(shared$population, task$chunk, control)
    memory$index <- task$chunk
  }
  c(memory$chunk[c("size", "mass")], list(
    sets = pass_chunk(shared, memory$chunk, sets, control),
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
# long as the `sums`.
pass_chunk <- function(shared, chunk, sets, control) {
  target <- shared$target
  additive <- target$indicators$additive
  kinds <- c(sums = TRUE, simulated = FALSE)[c(any(additive), !all(additive))]
  cost <- c(target$L, 1)[kinds + 1] * rep(lengths(lapply(sets, `[[`, "line")), each = length(kinds))
  ends <- c(0, cumsum(cost)) / sum(cost)
  pass <- 0
  lapply(sets, function(set) {
    lapply(kinds, function(kind) {
      pass <<- pass + 1
      chosen <- take_rows(target$indicators, additive == kind)
      stage <- c(control$stage(ends[pass], ends[pass + 1]), evaluator = new_evaluator(chosen))
      if (!is.null(set)) {
        .Call(
          ffi_census_pass, core_spec(shared$fit), chunk, set,
          core_target(target, chosen, shared$seed), stage
        )
      }
    })
  })
}

# The results of one chunk's blocks, with the matrices side by side.
join_blocks <- function(blocks) {
  join <- function(values) {
    first <- values[[1]]
    if (!is.list(first)) {
      return(if (is.matrix(first)) do.call(cbind, values) else first)
    }
    first[] <- lapply(seq_along(first), function(k) join(lapply(values, function(own) own[k][[1]])))
    first
  }
  join(blocks)
}

join_chunks <- function(population, target, parts) {
  layout <- population$layout
  indicators <- target$indicators
  segments <- unlist(population$chunks)
  by_domain <- function(name) {
    domain_sums(layout, pick(unlist(lapply(parts, `[[`, name)), positions(segments)))
  }
  mass <- by_domain("mass")
  gather <- function(set, what) {
    out <- NULL
    for (kind in names(parts[[1]]$sets[[set]])) {
      values <- stack_rows(lapply(parts, function(part) part$sets[[set]][[kind]][[what]]))
      if (is.null(values)) break
      values <- if (kind == "sums") {
        domain_sums(layout, matrix_rows(values, positions(segments)))
      } else {
        matrix_rows(values, positions(unique(layout$domain[segments])))
      }
      rows <- which(indicators$additive == (kind == "sums"))
      count <- length(indicators$label)
      if (count == 1) {
        return(if (kind == "sums" && !indicators$total) values / mass else values)
      }
      out <- out %||% matrix(0, count * length(mass), ncol(values) / length(rows))
      for (k in seq_along(rows)) {
        divisor <- if (kind == "sums" && !indicators$total[rows[k]]) mass else 1
        out[seq.int(rows[k], nrow(out), count), ] <-
          values[, seq.int(k, ncol(values), length(rows))] / divisor
      }
    }
    out
  }
  derived <- function(values) {
    if (is.null(target$rows) || is.null(values)) values else derive_rows(target$rows, values, mass)
  }
  sets <- parts[[1]]$sets
  sets[] <- lapply(seq_along(sets), function(set) {
    predicted <- gather(set, "predicted")
    list(
      predicted = derived(predicted), shares = if (!is.null(target$rows)) predicted,
      truth = derived(gather(set, "truth"))
    )
  })
  list(
    size = if (isTRUE(population$sizeless)) NA_real_ else by_domain("size"), mass = mass,
    exposure = if (!is.null(parts[[1]]$exposure)) by_domain("exposure") / mass, sets = sets
  )
}

core_target <- function(target, indicators, seed) {
  list(
    kind = match(indicators$kind, indicator_kinds) - 1L, probability = indicators$probability,
    type = match(target$type, prediction_types) - 1L, simulations = target$L, seed = seed %||% 0
  )
}
