# Servers of the tests' own on loopback, which end with the caller. Each returns a list of functions
# that connect, one for each driver.

source("../testthat/helper-data.R", local = TRUE)
source("../testthat/helper-models.R", local = TRUE)
source("../testthat/helper-stream.R", local = TRUE)

is_root <- Sys.info()[["effective_user"]] == "root"

# Debian keeps the servers' programs off the path.
program <- function(name) {
  found <- c(
    Sys.glob(file.path(c("/usr/lib/postgresql/*/bin", "/usr/sbin"), name)), Sys.which(name)
  )
  if (!nzchar(found[1])) stop(name, " is not installed.")
  found[1]
}

run <- function(command) {
  status <- withr::with_dir("/", system2(command[1], shQuote(command[-1]), FALSE, FALSE))
  if (status != 0) stop("Failed: ", paste(command, collapse = " "))
}

connectors <- function(calls, ...) {
  lapply(calls, function(call) {
    as.function(list(do.call(substitute, list(call, list(...)))), baseenv())
  })
}

local_postgres <- function(envir = parent.frame()) {
  folder <- tempfile("saekit", dirname(tempdir()))
  control <- function(name, ...) {
    run(c(if (is_root) c("runuser", "-u", "postgres", "--"), program(name), "-D", folder, ...))
  }
  control("initdb", "-A", "trust", "-U", "tester", "-E", "UTF8", "--no-locale", "--no-sync")
  withr::defer(unlink(folder, recursive = TRUE), envir)
  free <- parallelly::freePort()
  settings <- paste("-h 127.0.0.1 -F -k", folder, "-p", free)
  control("pg_ctl", "-w", "-l", file.path(folder, "log"), "-o", settings, "start")
  withr::defer(control("pg_ctl", "-m", "immediate", "stop"), envir)
  connectors(free = free, alist(
    RPostgres = DBI::dbConnect(
      RPostgres::Postgres(), dbname = "postgres", host = "127.0.0.1", port = free, user = "tester"
    ),
    RPostgreSQL = DBI::dbConnect(
      RPostgreSQL::PostgreSQL(), dbname = "postgres", host = "127.0.0.1", port = free,
      user = "tester"
    ),
    odbc = DBI::dbConnect(
      odbc::odbc(), driver = "PostgreSQL Unicode", database = "postgres", server = "127.0.0.1",
      port = free, uid = "tester"
    )
  ))
}

local_mariadb <- function(envir = parent.frame()) {
  folder <- withr::local_tempdir(.local_envir = envir)
  options <- c("--no-defaults", paste0("--datadir=", folder), if (is_root) "--user=root")
  run(c(program("mariadb-install-db"), options, "--auth-root-authentication-method=normal"))
  free <- parallelly::freePort()
  server <- processx::process$new(program("mariadbd"), c(
    options, "--bind-address=127.0.0.1", paste0("--port=", free),
    paste0("--socket=", file.path(folder, "socket")), "--character-set-server=utf8mb4",
    "--skip-character-set-client-handshake"
  ))
  withr::defer(server$kill(), envir)
  connect <- connectors(free = free, alist(
    RMariaDB = DBI::dbConnect(
      RMariaDB::MariaDB(), dbname = "test", host = "127.0.0.1", port = free, user = "root"
    ),
    RMySQL = DBI::dbConnect(
      RMySQL::MySQL(), dbname = "test", host = "127.0.0.1", port = free, user = "root"
    ),
    odbc = DBI::dbConnect(
      odbc::odbc(), driver = "MariaDB Unicode", database = "test", server = "127.0.0.1",
      port = free, uid = "root"
    )
  ))
  for (attempt in 1:300) {
    if (!inherits(try(DBI::dbDisconnect(connect$RMariaDB()), silent = TRUE), "try-error")) break
    Sys.sleep(0.1)
  }
  connect
}
