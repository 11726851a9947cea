# PostgreSQL and MariaDB give the numbers of a census in memory, through each driver.

world <- random_world(1)
places <- c("Paran\u00e1", "Paran\u00e3", "parana", "O'Higgins\\", "?; -- $1", paste("Area", 6:30))
with_codes <- function(rows) {
  rows$long <- bit64::as.integer64(rows$area) * 100000000000 + 7
  area <- rows$area
  cbind(rows, name = places[area], state = area %/% 5 * 1e5, county = letters[area %% 5 + 1])
}
survey <- with_codes(world$survey)
units <- with_codes(transform(world$census, members = 1 + unit %% 3))
logged <- sae_ner(y ~ x + kind, survey, ~area, transform = "log")
errors <- function(fit, population, ...) numbers_of(mse(fit, population, ..., B = 5, seed = 1))

servers <- list(
  PostgreSQL = local_postgres(teardown_env()), MariaDB = local_mariadb(teardown_env())
)
for (connect in servers) {
  connection <- connect[[1]]()
  DBI::dbWriteTable(connection, "people", units, row.names = FALSE)
  DBI::dbDisconnect(connection)
}
local_workers(teardown_env())

for (server in names(servers)) {
  for (driver in names(servers[[server]])) {
    connect <- servers[[server]][[driver]]
    test_that(paste(server, "through", driver, "gives the same numbers"), {
      connection <- withr::local_db_connection(connect())
      for (area in c(~area, ~long, ~name, ~ paste(state, county))) {
        fit <- quietly(update(logged, area = area))
        expected <- errors(fit, units)
        for (size in c(100, 1e5)) {
          people <- census(connection, table = "people", chunk_size = size)
          expect_identical(errors(fit, people), expected)
        }
      }
      linked <- function(...) {
        people <- census(..., weights = ~members, sample = "included", id = ~ 3 * unit + time)
        errors(logged, people, c("mean", "gini"), by = ~kind, L = 3)
      }
      expect_identical(linked(connection, table = "people"), linked(units))
      for (source in list(connection, connect)) {
        people <- census(source, table = "people", chunk_size = 300)
        expect_identical(errors(logged, people, distribute = TRUE), errors(logged, units))
      }
      expect_named(census(connection, table = "people")$data, names(units))
      expect_refused(census(connection, table = "absent"), "cannot be read", "saekit_error_source")
    })
  }
}

test_that("workers get the table of this connection's schema, and of its open transaction", {
  connection <- withr::local_db_connection(servers$PostgreSQL$RPostgres())
  for (statement in c(
    "CREATE SCHEMA \"Office\"", "CREATE TABLE \"Office\".people AS SELECT * FROM people",
    "SET search_path TO \"Office\"", "BEGIN", "UPDATE people SET x = x + 1 WHERE area = 9"
  )) {
    DBI::dbExecute(connection, statement)
  }
  expected <- errors(logged, transform(units, x = x + (area == 9)))
  for (table in list("people", DBI::Id(schema = "Office", table = "people"))) {
    people <- census(connection, table = table, chunk_size = 100)
    expect_identical(errors(logged, people, distribute = TRUE), expected)
  }
})

test_that("a collation that merges codes is named as the cause", {
  connection <- withr::local_db_connection(servers$PostgreSQL$RPostgres())
  DBI::dbExecute(connection, "CREATE EXTENSION citext")
  DBI::dbExecute(connection, paste(
    "CREATE VIEW loose AS SELECT x, kind,",
    "(CASE WHEN area = 7 THEN 'AREA 6' ELSE name END)::citext AS name FROM people"
  ))
  fit <- quietly(update(logged, area = ~name))
  expect_refused(errors(fit, census(connection, table = "loose")), "collation")
})

test_that("a checkpoint goes on after a dropped connection, but not after a correction", {
  connect <- servers$PostgreSQL$RPostgres
  connection <- withr::local_db_connection(connect())
  DBI::dbExecute(connection, "CREATE TABLE copy AS SELECT * FROM people")
  opened <- 0
  frail <- function() {
    own <- connect()
    if ((opened <<- opened + 1) == 35) DBI::dbDisconnect(own)
    own
  }
  folder <- withr::local_tempdir()
  people <- census(frail, table = "copy", chunk_size = 1)
  expect_refused(errors(logged, people, checkpoint = folder), "be read", "saekit_error_source")
  expect_gt(length(dir(folder)), 8)
  expect_identical(errors(logged, people, checkpoint = folder), errors(logged, units))
  DBI::dbExecute(connection, "UPDATE copy SET x = x + 1 WHERE area = 9 AND time = 2")
  expect_refused(
    errors(logged, people, checkpoint = folder), "another population", "saekit_error_checkpoint"
  )
})
