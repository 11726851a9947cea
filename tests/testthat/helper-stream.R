# The same census in a function and in databases.

as_function <- function(rows, ..., column = "area", log = NULL) {
  read <- function(areas) {
    if (!is.null(log)) {
      cat(Sys.getpid(), paste0(areas, collapse = " "), "\n", file = log, append = TRUE)
    }
    rows[rows[[column]] %in% areas, , drop = FALSE]
  }
  environment(read) <- list2env(list(rows = rows, column = column, log = log), parent = baseenv())
  census(read, ..., areas = rev(unique(rows[[column]])))
}

local_sqlite <- function(envir = parent.frame()) {
  need_peer("RSQLite")
  file <- withr::local_tempfile(.local_envir = envir)
  withr::local_db_connection(DBI::dbConnect(RSQLite::SQLite(), file), .local_envir = envir)
}

as_table <- function(connection, rows, ..., table = basename(tempfile("t"))) {
  DBI::dbWriteTable(connection, table, rows[rev(seq_len(nrow(rows))), ], row.names = FALSE)
  census(connection, ..., table = table)
}

local_workers <- function(envir = parent.frame()) {
  need_peer("future")
  need_process()
  cluster <- future::makeClusterPSOCK(c("localhost", "localhost"), rscript_libs = .libPaths())
  old <- future::plan(future::cluster, workers = cluster)
  withr::defer(envir = envir, {
    future::plan(old)
    for (k in 1:2) try(parallel::stopCluster(cluster[k]), silent = TRUE)
  })
}

# All the numbers of a table, to the last bit, with its codes as text.
numbers_of <- function(code) {
  lapply(
    as.data.frame(quietly(code)), function(v) if (is.numeric(v)) as.double(v) else as.character(v)
  )
}

# A new process sees the package only if it is installed, as it is in a check.
need_process <- function() {
  skip_on_cran()
  need_peer("callr")
  skip_if_not(dir.exists(file.path(find.package("saekit"), "Meta")), "saekit is not installed")
}

# The call whose checkpoint is among the fixtures.
checkpointed_errors <- function(fit, population, folder) {
  numbers_of(
    mse(
      fit, population, c("mean", "gini"), by = ~kind, L = 2, B = 30, seed = 1, checkpoint = folder
    )
  )
}
