#' Large censuses: databases, files, workers and checkpoints
#'
#' A census need not fit in memory. [census()] can read it a chunk at a time, `distribute` spreads
#' the work over other processes or machines, and `checkpoint` lets a call go on after a failure.
#' One seed gives the same numbers from any source, at any `chunk_size`, on any number of threads or
#' workers. `vignette("large", "saekit")` has examples.
#'
#' @section A database:
#' `census(con, table = "people")` reads a table or view through DBI. It counts each area's rows,
#' and then asks for the columns that the call needs, some areas at a time. **Give the table an
#' index on the area code**, or every chunk scans all of it. Nothing is written to the database.
#'
#' It is tested with SQLite through RSQLite, PostgreSQL through RPostgres, RPostgreSQL and odbc, and
#' MariaDB through RMariaDB, RMySQL and odbc. Other databases get the same plain `SELECT`s, and are
#' untested. Under MariaDB's collations, codes that differ in case or accents are still told apart.
#' Elsewhere a collation that merges codes is an error.
#'
#' In place of the connection you can give a function that opens one. It is called for each query,
#' and the connection is closed after it.
#'
#' Columns that the model does not need are not read. Name those that you will want later, such as
#' the region for [benchmark()], in `keep`.
#'
#' @section A function:
#' `census(fn, areas = codes)` calls `fn` with some of the `codes`, which are those of the fit's
#' area column, and it must return a data frame with all their rows. Rows of other areas are left
#' out, so it may return a whole file. If `areas` is a list, the codes in one element are always
#' asked for together: give it one element for each file.
#'
#' @section How often the census is read:
#' A first reading learns each area's size, its groups of `by` and its sampled units, and a second
#' computes. In the simplest case, with no `by`, `size`, `id`, `keep`, time, subarea, workers or
#' checkpoint, a database usually counts the rows in place of the first. The double bootstrap, and
#' the errors of generalised models other than the bootstrap, read it several more times. The census
#' must not change meanwhile. A change in the number of an area's rows is an error, and so is one in
#' their values if they come from a function, or with workers or a checkpoint.
#'
#' Memory follows the larger of a chunk and the largest area. Indicators that are not additive need
#' a whole group of `by` at once. [sae_lmm()] with AR(1) residuals holds all rows, since each is a
#' point of a series.
#'
#' `size`, `weights`, `id` and `by` may not depend on other rows, as `~w / sum(w)` would. A
#' database gives text in place of factors, so its results are in the order of the codes. Logicals
#' and dates that it keeps as numbers get their type back if the survey has the same column;
#' otherwise they are other codes, and draw other random numbers. Row numbers in a message count
#' within the areas that it names.
#'
#' @section Workers:
#' With `distribute = TRUE` the refits and the chunks go to the workers of the current
#' [future::plan()], and a large chunk is shared by its replicates. Each worker needs the same
#' version of saekit. It gets the survey and the fitted parameters, the global variables that your
#' functions use, and your attached packages and working folder where it has them.
#'
#' A worker uses `threads`. By default those are the cores that its machine or scheduler allots,
#' shared among the workers if they run on the caller's machine. After an error, workers that share
#' the caller's temporary folder stop at the end of their task, and a recent future cancels all.
#'
#' Given a function, that reads or connects, each worker reads its own areas. Given a connection or
#' a data frame, the caller reads the rows and sends them, since a new connection would lack the
#' schema, encryption and transaction of yours.
#'
#' @section Checkpoints:
#' With `checkpoint = "folder"` each finished piece is written there, whole or not at all. After a
#' failure, repeat the call: it computes only what is missing. `threads` and the plan may differ,
#' and without `seed` it takes that of the checkpoint. A folder from another model, seed, call,
#' population or `chunk_size` is refused. The call includes your own indicators, with the variables
#' that they use. The folder stays until you delete it, and holds some rows of the census, so
#' protect it as you do those.
#'
#' A census is recognised by all the values that the call uses. So a streamed one is read once more
#' when the call is repeated, and a corrected one is refused.
#'
#' @section Failures:
#' A call returns a whole table or an error. A source that fails raises `saekit_error_source`, a
#' lost worker `saekit_error_worker`, and a checkpoint of another call `saekit_error_checkpoint`.
#' @name saekit-large
#' @examples
#' fit <- sae_ner(income ~ age + education + employed, income_survey, ~district, transform = "log")
#' read <- function(areas) income_census[income_census$district %in% areas, ]
#' people <- census(read, areas = unique(income_census$district))
#'
#' folder <- tempfile()
#' head(mse(fit, people, "poverty_rate", 9000, seed = 1, checkpoint = folder))
#' unlink(folder, recursive = TRUE)
NULL
