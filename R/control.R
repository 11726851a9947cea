# How a computation runs: its seed, threads and progress bar.

# Checks `seed`, and draws one from R's generator if it is NULL and `needed`.
resolve_seed <- function(seed, needed = TRUE) {
  if (is.null(seed)) {
    return(if (needed) as.double(sample.int(.Machine$integer.max, 1)))
  }
  if (!is_number(seed) || seed != round(seed) || abs(seed) > 2^53) {
    stop_input("{.arg seed} must be a whole number.", x = "It is {describe(seed)}.")
  }
  if (needed) as.double(seed)
}

resolve_threads <- function(threads) {
  threads <- threads %||% getOption("saekit.threads") %||% default_threads()
  threads <- check_count(threads, 1, limits$threads)
  # OpenMP hangs in a forked child once the parent has used it.
  if (Sys.getpid() == process$id) threads else 1L
}

# CRAN allows a check two threads.
default_threads <- function() {
  in_check <- any(nzchar(Sys.getenv(c("_R_CHECK_LIMIT_CORES_", "_R_CHECK_PACKAGE_NAME_"))))
  min(.Call(ffi_available_threads), if (in_check) 2L else limits$threads)
}

# `$stage(from, to)` gives the core's control list for the work between two shares of the whole, and
# `$part(from, to)` a control like this one for that work.
# The bar, if there is one, ends with the frame of the caller.
new_control <- function(threads, progress, envir = parent.frame()) {
  threads <- resolve_threads(threads)
  progress <- progress %||% (interactive() && !isTRUE(getOption("knitr.in.progress")))
  bar <- if (check_flag(progress)) cli::cli_progress_bar("Estimating", total = 1000, .envir = envir)
  control_between(threads, bar, 0, 1)
}

control_between <- function(threads, bar, start, end) {
  at <- function(share) start + (end - start) * share
  stage <- function(from, to) {
    report <- function(done) {
      cli::cli_progress_update(id = bar, set = floor(999 * at(from + (to - from) * done)))
    }
    list(threads = threads, progress = if (!is.null(bar)) report)
  }
  list(stage = stage, part = function(from, to) control_between(threads, bar, at(from), at(to)))
}

`%||%` <- function(value, default) if (is.null(value)) default else value
