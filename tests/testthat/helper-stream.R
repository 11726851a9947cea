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

# A server of its own on loopback, which ends with the caller. Returns a function that connects.
local_postgres <- function(envir = parent.frame()) {
  for (package in c("RPostgreSQL", "future")) need_peer(package)
  skip_on_cran()
  skip_on_os("windows")
  initdb <- c(Sys.glob("/usr/lib/postgresql/*/bin/initdb"), Sys.which("initdb"))[1]
  if (!nzchar(initdb) && !nzchar(Sys.getenv("CI"))) skip("PostgreSQL is not installed")
  folder <- tempfile("saekit", dirname(tempdir()))
  # The server will not run as root.
  as_user <- if (Sys.info()[["effective_user"]] == "root") c("runuser", "-u", "postgres", "--")
  run <- function(program, ...) {
    command <- c(
      "-u", "LD_PRELOAD", as_user, file.path(dirname(initdb), program), "-D", folder, ...
    )
    stopifnot(withr::with_dir("/", system2("env", shQuote(command), stdout = FALSE)) == 0)
  }
  run("initdb", "-A", "trust", "-U", "tester", "-E", "UTF8", "--no-locale", "--no-sync")
  withr::defer(unlink(folder, recursive = TRUE), envir)
  port <- asNamespace("parallelly")$freePort()
  settings <- paste("-h 127.0.0.1 -F -k", folder, "-p", port)
  run("pg_ctl", "-w", "-l", file.path(folder, "log"), "-o", settings, "start")
  withr::defer(run("pg_ctl", "-m", "immediate", "stop"), envir)
  eval(bquote(function() {
    DBI::dbConnect(
      RPostgreSQL::PostgreSQL(), dbname = "postgres", host = "127.0.0.1", port = .(port),
      user = "tester"
    )
  }), baseenv())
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
