# Runs of tasks as futures. The plan decides where and when they run.

# NULL if the work stays in this process. `threads` is for each worker, or NULL for what it is
# allotted.
resolve_workers <- function(distribute, threads) {
  if (!check_flag(distribute)) {
    return(NULL)
  }
  need_package("future", "distribute = TRUE")
  if (!inherits(future::plan(), "sequential")) {
    list2env(list(threads = threads), parent = emptyenv())
  }
}

# A few runs for each worker even out their speeds. A queue has no number of workers.
distribute_tasks <- function(job, indices, control, portable) {
  old <- options(future.globals.maxSize = getOption("future.globals.maxSize", Inf))
  on.exit(options(old))
  cost <- job$cost[indices]
  runs <- min(4 * on_workers(future::nbrOfWorkers()), 256)
  runs <- unname(split(indices, floor((cumsum(cost) - cost) / sum(cost) * runs)))
  results <- vector("list", length(job$tasks))
  futures <- list()
  collect <- function(name) {
    run <- runs[[as.integer(name)]]
    outcome <- on_workers(future::value(futures[[name]]))
    futures[[name]] <<- NULL
    for (k in seq_along(outcome$results)) {
      results[[run[k]]] <<- keep_result(job$step, run[k], outcome$results[[k]], again = FALSE)
    }
    if (!is.null(outcome$error)) stop(outcome$error)
    control$part(0, 1 - sum(cost[lengths(results[indices]) == 0]) / sum(job$cost))$done()
  }
  for (k in seq_along(runs)) {
    own <- replace(job, "shared", list(portable(job$shared, job$tasks[runs[[k]]])))
    futures[[as.character(k)]] <- on_workers(launch(own, runs[[k]], control$workers))
    for (name in names(futures)) if (on_workers(future::resolved(futures[[name]]))) collect(name)
  }
  for (name in names(futures)) collect(name)
  results[indices]
}

# The job goes as bytes, so that a worker without the package says so.
launch <- function(job, indices, workers) {
  order <- list(
    job = serialize(job, NULL, xdr = FALSE), indices = indices, threads = workers$threads,
    version = getNamespaceVersion("saekit"), packages = rev(.packages()), folder = getwd()
  )
  future::future(
    quote(asNamespace("saekit")$work_on(.saekit_order)), substitute = FALSE, seed = NULL,
    globals = c(workers$globals, list(.saekit_order = order))
  )
}

# On a worker, with the caller's packages and folder if it has them: the `results` that it got, and
# the `error` that stopped it, if any.
work_on <- function(order) {
  home <- getwd()
  on.exit(setwd(home))
  results <- list()
  error <- tryCatch(error = identity, {
    if (!identical(order$version, getNamespaceVersion("saekit"))) {
      stop_input(
        "A worker has saekit {getNamespaceVersion('saekit')}, and the caller {order$version}."
      )
    }
    for (package in setdiff(order$packages, .packages())) {
      try(suppressPackageStartupMessages(attachNamespace(package)), silent = TRUE)
    }
    if (dir.exists(order$folder)) setwd(order$folder)
    job <- unserialize(order$job)
    job$step <- visible_step(job$step)
    control <- new_control(
      order$threads %||% min(future::availableCores(), default_threads()), FALSE
    )
    do_tasks(
      job, order$indices, control, function(result) results[[length(results) + 1]] <<- result
    )
    NULL
  })
  if (!is.null(error)) error$message <- paste0(error$message, "\ni This happened on a worker.")
  list(results = results, error = error)
}

on_workers <- function(code) {
  withCallingHandlers(code, error = function(error) {
    stop_saekit(
      c("saekit_error_worker", "saekit_error_fit"),
      c(
        "A worker was lost, or could not start its work.", x = "{conditionMessage(error)}",
        i = "Set the {.fn future::plan} again and repeat the call. With a {.arg checkpoint} it goes
             on from what was finished."
      ),
      environment(), parent = error
    )
  })
}
