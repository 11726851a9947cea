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

# A few runs for each worker even out their speeds. A queue has no number of workers. Workers that
# `are_fed` their rows get short runs, so that few rows are in memory at a time.
distribute_tasks <- function(job, indices, control, portable) {
  futures <- list()
  job$stop_file <- tempfile("saekit-stop")
  old <- options(future.globals.maxSize = getOption("future.globals.maxSize", Inf))
  on.exit({
    options(old)
    abandon(futures, job$stop_file)
  })
  cost <- job$cost[indices]
  count <- on_workers(future::nbrOfWorkers())
  runs <- if (isTRUE(control$workers$are_fed) && !identical(portable, as_it_is)) 256 else 4 * count
  runs <- unname(split(indices, floor((cumsum(cost) - cost) / sum(cost) * min(runs, 256))))
  results <- vector("list", length(job$tasks))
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
  collect_ready <- function() {
    for (name in names(futures)) if (on_workers(future::resolved(futures[[name]]))) collect(name)
  }
  for (k in seq_along(runs)) {
    own <- replace(job, "shared", list(portable(job$shared, job$tasks[runs[[k]]])))
    futures[[as.character(k)]] <- on_workers(launch(own, runs[[k]], control$workers, count))
    collect_ready()
  }
  while (length(futures) > 1) {
    Sys.sleep(0.005)
    collect_ready()
  }
  lapply(names(futures), collect)
  results[indices]
}

# After an error or an interrupt. Workers that see the file stop after their current task, and
# newer versions of future can also cancel them.
abandon <- function(futures, stop_file) {
  if (length(futures) > 0) {
    file.create(stop_file, showWarnings = FALSE)
    cancel <- get0("cancel", asNamespace("future"), inherits = FALSE)
    if (!is.null(cancel)) try(suppressWarnings(cancel(futures)), silent = TRUE)
  }
}

# The job goes as bytes, so that a worker without the package says so.
launch <- function(job, indices, workers, count) {
  order <- list(
    job = serialize(job, NULL, xdr = FALSE), indices = indices, threads = workers$threads,
    host = Sys.info()[["nodename"]], count = count,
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
    control <- new_control(order$threads %||% worker_threads(order), FALSE)
    do_tasks(job, order$indices, control, function(result) {
      results[[length(results) + 1]] <<- result
      if (file.exists(job$stop_file)) stop_input("The call has ended.")
    })
    NULL
  })
  if (!is.null(error)) error$message <- paste0(error$message, "\ni This happened on a worker.")
  list(results = results, error = error)
}

# future tells a worker that it has one core, whatever the machine or its scheduler allots. Workers
# on the caller's machine share that.
worker_threads <- function(order) {
  cores <- future::availableCores(which = "all")
  cores <- cores[!grepl("mc.cores|^fallback$|^custom$|^connections", names(cores))]
  shares <- is.finite(order$count) && identical(order$host, Sys.info()[["nodename"]])
  max(min(cores, default_threads(), na.rm = TRUE) %/% if (shares) order$count else 1, 1)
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
