# Work that falls into independent tasks: here or on the workers of a future plan
# (run-distribute.R), and with each result kept in a checkpoint if there is one (run-checkpoint.R).
# How the work is cut never depends on the workers, so a checkpoint serves any plan.

# The results of `work(shared, task, control, memory)` for each of the `tasks`. `work` is a function
# of the package, and `memory` an environment that lasts over a run of tasks. `portable(shared,
# tasks)` cuts what is shared down to what a worker needs for some tasks. A result that was kept in
# a checkpoint format before `since` is computed again. `apart` is for next_step().
run_tasks <- function(control, name, tasks, work, shared, cost = rep(1, length(tasks)),
                      portable = as_it_is, since = 1L, apart = FALSE) {
  step <- next_step(control$checkpoint, name, length(tasks), since, apart)
  results <- if (is.null(step)) vector("list", length(tasks)) else read_step(step)
  left <- which(lengths(results) == 0)
  job <- list(tasks = tasks, work = work, shared = shared, cost = cost, step = step)
  if (length(left) > 0) {
    results[left] <- if (is.null(control$workers)) {
      do_tasks(job, left, control)
    } else {
      distribute_tasks(job, left, control, portable)
    }
  }
  for (result in results) lapply(result$sightings, report_sighting)
  lapply(results, `[[`, "value")
}

as_it_is <- function(shared, tasks) shared

# `finished` is told each result as it comes.
do_tasks <- function(job, indices, control, finished = function(result) NULL) {
  memory <- new.env(parent = emptyenv())
  ends <- 1 - rev(cumsum(c(0, rev(job$cost[indices])))) / sum(job$cost)
  lapply(seq_along(indices), function(k) {
    own <- control$part(ends[k], ends[k + 1])
    result <- with_sightings(job$work(job$shared, job$tasks[[indices[k]]], own, memory))
    keep_result(job$step, indices[k], result)
    own$done()
    finished(result)
    result
  })
}

# 1, ..., count in at most `most` runs of nearly equal length.
even_runs <- function(count, most) {
  runs <- min(most, count)
  ends <- ceiling(0:runs * count / runs)
  lapply(seq_len(runs), function(run) (ends[run] + 1):ends[run + 1])
}

# Runs of consecutive items whose sizes add up to at most `most`. A larger item is alone.
runs_of <- function(sizes, most) {
  ends <- cumsum(as.double(sizes))
  last <- pmax(findInterval(ends - sizes + most, ends), seq_along(sizes))
  runs <- list()
  first <- 1L
  while (first <= length(sizes)) {
    runs[[length(runs) + 1L]] <- first:last[first]
    first <- last[first] + 1L
  }
  runs
}

# Into how many blocks to cut `count` replicates, for a `share` of the work. The core takes 25 at a
# time.
count_blocks <- function(control, count, share = 1) {
  if (control$in_pieces) pmin(ceiling(count / 25), ceiling(64 * share)) else rep(1, length(share))
}

# Calls the core on blocks of `count` refits, and joins what it returns for each.
in_refit_blocks <- function(control, name, count, work, shared) {
  if (!control$in_pieces) {
    return(work(shared, seq_len(count), control))
  }
  blocks <- run_tasks(control, name, even_runs(count, count_blocks(control, count)), work, shared)
  lapply(stats::setNames(nm = names(blocks[[1]])), function(field) {
    do.call(if (is.matrix(blocks[[1]][[field]])) cbind else c, lapply(blocks, `[[`, field))
  })
}
