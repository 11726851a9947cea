# One walk over the population with sets of fits (engine-refits.R). A task is a chunk and a block of
# each set's fits.

# Returns each domain's `size`, `mass` and any mean `exposure`, and for each set its `predicted` and
# `truth`: matrices with a row for each indicator within each domain, and a column for each fit. The
# replicates of a target with `shortcuts` also have `square` and `level`, as in src/engine/census.h.
# The progress bar moves on from `start`.
walk_population <- function(fit, population, target, sets, seed, control, start = 0) {
  inner <- population[["inner"]]
  if (!is.null(inner)) {
    # The shortcuts give squared errors, which do not subtract.
    if (!is.null(population$earlier)) target$shortcuts <- FALSE
    ends <- seq(start, 1, length.out = length(inner) + 1)
    return(joined_walks(population, lapply(seq_along(inner), function(k) {
      walk_population(fit, inner[[k]], target, sets, seed, control$part(ends[k], ends[k + 1]))
    })))
  }
  if (model_traits(fit)$walks) {
    walked <- run_walk(fit, population, list(target = target), sets, seed, control$part(start, 1))
    return(list(
      size = population$layout$size, mass = population$layout$mass, sets = walked[[1]]$sets
    ))
  }
  check_has_sizes(population, target)
  work <- list(target = with_joins(target, list(population$layout)))
  walked <- run_walk(fit, population, work, sets, seed, control$part(start, 1))
  join_chunks(population, population$layout, target, walked)
}

check_has_sizes <- function(population, target) {
  layout <- population$layout
  is_grouped <- if (is.null(layout$sibling)) {
    !is.null(target$by)
  } else {
    length(layout$domain) > length(layout$keys)
  }
  if (isTRUE(population$sizeless) && any(target$indicators$total, target$rows$total, is_grouped)) {
    stop_without_sizes()
  }
}

# Whether, in any of the layouts, segments are added up, and pieces of one area.
with_joins <- function(target, layouts) {
  target$joins <- any(vapply(layouts, function(own) length(own$domain) > length(own$keys), NA))
  target$splits <- any(vapply(layouts, function(own) anyDuplicated(own[["segment"]]) > 0, NA))
  target
}

# The result of each chunk. `work` has a `target`, or several as `passes`.
run_walk <- function(fit, population, work, sets, seed, control) {
  shares <- population$shares %||% 1
  blocks <- count_blocks(control, max(lengths(lapply(sets, `[[`, "line"))), shares)
  chunk <- rep(seq_along(shares), blocks)
  tasks <- Map(list, chunk = chunk, block = sequence(blocks), blocks = blocks[chunk])
  fit[c("data", "arguments")] <- NULL
  portable <- function(target) if (!is.null(target)) replace(target, c("by", "rule"), list(NULL))
  shared <- list(
    fit = fit, population = population, target = portable(work$target),
    passes = lapply(work$passes, portable), sets = sets, seed = seed
  )
  parts <- run_tasks(
    control, "walk", tasks, walk_task, shared, (shares / blocks)[chunk], portable_chunks,
    since = 1L + (!is.null(sets$shifted) || has_exposure(fit) ||
      isTRUE(population$cells$ignores_observed))
  )
  if (any(blocks > 1)) lapply(unname(split(parts, chunk)), join_blocks) else parts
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
    memory$chunk <- memory$anchors <- NULL
    memory$chunk <- read_population(shared$population, task$chunk, control)
    memory$index <- task$chunk
  }
  count <- length(shared$passes)
  c(memory$chunk[c("size", "mass")], list(
    sets = if (count == 0) {
      pass_chunk(shared, memory, sets, control)
    } else {
      lapply(seq_len(count), function(k) {
        shared$target <- shared$passes[[k]]
        own <- lapply(sets, at_line, shared$target)
        pass_chunk(shared, memory, own, control$part((k - 1) / count, k / count), k)
      })
    },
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
# anchor. The `memory` keeps that under the pass's `number`.
pass_chunk <- function(shared, memory, sets, control, number = 1) {
  target <- shared$target
  additive <- target$indicators$additive
  kinds <- c(sums = TRUE, simulated = FALSE)[c(any(additive), !all(additive))]
  anchors <- isTRUE(target$shortcuts) && !is.null(shared$sets$replicates)
  cost <- unlist(Map(function(set, name) {
    length(set$line) * c(if (anchors && name == "replicates") 4 else target$L, 1)[kinds + 1]
  }, sets, names(sets) %||% ""))
  ends <- c(0, cumsum(cost)) / sum(cost)
  chunks <- list(simulated = memory$chunk, sums = memory$chunk)
  if (!is.null(target$regroups) && !all(additive)) {
    pieces <- shared$population$chunks[[memory$index]]
    chunks$simulated <- regrouped_chunk(memory$chunk, target$regroups, pieces)
  }
  pass <- function(set, kind, from, to, ...) {
    call_pass(
      shared, chunks[[kind + 1]], set, take_rows(target$indicators, additive == kind), list(...),
      control$stage(ends[from], ends[to])
    )
  }
  key <- as.character(number)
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
      if (name == "observed" || is.null(memory$anchors[[key]])) {
        own <- pass(shared$sets$observed, kind, step, step + (name == "observed"), anchors = TRUE)
        memory$anchors[key] <- list(own$anchor)
      }
      if (name == "observed") {
        return(own[1])
      }
      pass(set, kind, step, step + 1, anchor = memory$anchors[[key]])
    })
  }, sets, names(sets) %||% "")
}

# Under the units' own lines the core needs the gap for the severity.
call_pass <- function(shared, chunk, set, indicators, options, control) {
  borrows <- !is.null(chunk$line) && "poverty_severity" %in% indicators$kind &&
    !"poverty_gap" %in% indicators$kind
  if (borrows) {
    indicators <- Map(c, indicators, internal_indicators("poverty_gap", FALSE)[names(indicators)])
  }
  out <- .Call(
    ffi_census_pass, core_spec(shared$fit), chunk, set,
    c(core_target(shared$target, indicators, shared$seed), options),
    c(control, evaluator = new_evaluator(indicators))
  )
  asked <- seq_along(indicators$kind) < length(indicators$kind)
  if (borrows) lapply(out, function(own) if (!is.null(own)) own[, asked, drop = FALSE]) else out
}

core_target <- function(target, indicators, seed) {
  list(
    kind = match(indicators$kind, indicator_kinds) - 1L, probability = indicators$probability,
    type = match(target$type, prediction_types) - 1L, simulations = target$L, seed = seed %||% 0,
    line = target[["line"]] %||% 0, lines_differ = isTRUE(target$from_survey), joins = target$joins,
    splits = target$splits, errors_only = target$errors_only
  )
}
