# How a computation runs: its seed, threads and progress bar.

resolve_threads <- function(threads) {
  threads <- threads %||% getOption("saekit.threads") %||% default_threads()
  threads <- check_count(threads, 1, limits$threads)
  # OpenMP hangs in a forked child once the parent has used it, for any package.
  if (identical(Sys.getpid(), process$id)) threads else 1L
}

# CRAN allows a check two threads.
default_threads <- function() {
  in_check <- any(nzchar(Sys.getenv(c("_R_CHECK_LIMIT_CORES_", "_R_CHECK_PACKAGE_NAME_"))))
  min(.Call(ffi_available_threads), if (in_check) 2L else limits$threads)
}

# `$stage(from, to)` gives the core's control list for the work between two shares of the whole, and
# `$part(from, to)` a control like this one for that work; `$done()` tells that it is finished.
# `workers` and `checkpoint` are for run_tasks(), and with either the work is done `in_pieces`.
new_control <- function(threads, progress, distribute = FALSE, checkpoint = NULL,
                        envir = parent.frame()) {
  run <- list(
    threads = resolve_threads(threads), workers = resolve_workers(distribute, threads),
    progress = check_flag(
      progress %||% (interactive() && !isTRUE(getOption("knitr.in.progress"))), "progress"
    ),
    checkpoint = new_checkpoint(checkpoint)
  )
  run$in_pieces <- !is.null(run$workers) || !is.null(run$checkpoint)
  with_bar(run, "Estimating", envir)
}

# The same run under a bar of its own, which ends with the frame of the caller.
with_bar <- function(run, name, envir = parent.frame()) {
  bar <- if (run$progress) cli::cli_progress_bar(name, total = 1000, .envir = envir)
  control_between(run[c("threads", "workers", "progress", "checkpoint", "in_pieces")], bar, 0, 1)
}

control_between <- function(run, bar, start, end) {
  at <- function(share) start + (end - start) * share
  show <- function(share) {
    if (!is.null(bar)) cli::cli_progress_update(id = bar, set = floor(999 * at(share)))
  }
  c(run, list(
    stage = function(from, to) {
      report <- function(done) show(from + (to - from) * done)
      list(threads = run$threads, progress = if (!is.null(bar)) report)
    },
    part = function(from, to) control_between(run, bar, at(from), at(to)),
    done = function() show(1)
  ))
}
