# A census in a table or view of a DBI database. Names are quoted, and area codes are bound.

# Values bound in one query. Every database takes this many.
most_parameters <- 400

# `data` is a connection, or a function that opens one.
database_stream <- function(data, table) {
  need_package("DBI", "A census in a database")
  if (!is_string(table) && !inherits(table, "Id")) {
    stop_input(
      "A database needs {.arg table}: the name of a table or view, or a {.fn DBI::Id}.",
      x = if (!is.null(table)) "It is {describe(table)}."
    )
  }
  stream <- list(label = "the database")
  stream[[if (is.function(data)) "open" else "connection"]] <- data
  with_connection(stream, function(connection) {
    stream$from <- as.character(DBI::dbQuoteIdentifier(connection, table))
    stream$label <- paste("the table", stream$from)
    stream$names <- table_fields(connection, table, stream$from)
    stream
  })
}

# Asking for the names needs no right to read every column, but not every driver can.
table_fields <- function(connection, table, from) {
  names <- tryCatch(DBI::dbListFields(connection, table), error = function(error) NULL)
  if (length(names) > 0) {
    names
  } else {
    names(query(connection, paste("SELECT * FROM", from, "LIMIT 1")))
  }
}

with_connection <- function(stream, use) {
  connection <- stream$connection %||% from_source(stream$open(), stream)
  if (!inherits(connection, "DBIConnection")) {
    stop_input(
      "With {.arg table}, the function must return a DBI connection.",
      x = "It gives {describe(connection)}."
    )
  }
  if (is.null(stream$connection)) on.exit(try(DBI::dbDisconnect(connection), silent = TRUE))
  from_source(use(connection), stream)
}

# RSQLite only warns when it reads text as the number 0.
query <- function(connection, statement, ...) {
  result <- DBI::dbSendQuery(connection, statement, ...)
  on.exit(try(DBI::dbClearResult(result), silent = TRUE))
  withCallingHandlers(DBI::dbFetch(result, -1), warning = function(warning) {
    if (grepl("mixed type", conditionMessage(warning))) {
      stop(conditionMessage(warning), call. = FALSE)
    }
  })
}

quoted <- function(connection, names) {
  as.character(DBI::dbQuoteIdentifier(connection, names))
}

# Each area is a part. Its request is its rows of `stream$codes`, the distinct values of the columns
# that the area's code is made of.
with_database_parts <- function(stream, area) {
  check_has_columns(stream$fields, area$columns, "newdata")
  found <- with_connection(stream, function(connection) {
    columns <- paste(quoted(connection, area$columns), collapse = ", ")
    statement <- paste("SELECT", columns, ", COUNT(*) FROM", stream$from, "GROUP BY", columns)
    query(connection, statement)
  })
  if (nrow(found) == 0) stop_input("{.arg newdata} has no rows.")
  count <- as.double(plain_column(found[[ncol(found)]], "count", "newdata"))
  stream$codes <- as_frame(stats::setNames(unclass(found)[-ncol(found)], area$columns), nrow(found))
  codes <- index_codes(read_column(area, stream$codes, "newdata"), area$label, "newdata")
  missing <- is.na(codes$index) | Reduce(`|`, lapply(stream$codes, is.na))
  if (any(missing)) {
    stop_input(
      "{.var {area$label}} in {.arg newdata} is missing in {with_commas(sum(count[missing]))} of its
       rows.",
      i = "Give every row a code, or read a view without those rows."
    )
  }
  parts <- seq_along(codes$keys)
  stream$parts <- list(
    request = unname(split(seq_along(count), codes$index)), areas = codes$keys, of_area = parts,
    rows = group_sums(count, codes$index, length(parts))
  )
  stream
}

query_parts <- function(stream, parts, columns) {
  wanted <- unlist(stream$parts$request[parts])
  batches <- split(wanted, (seq_along(wanted) - 1) %/% (most_parameters %/% ncol(stream$codes)))
  tables <- with_connection(stream, function(connection) {
    select <- paste("SELECT", toString(quoted(connection, columns)), "FROM", stream$from, "WHERE")
    lapply(batches, function(rows) {
      where <- code_condition(connection, table_rows(stream$codes, rows))
      found <- from_source(
        query(connection, paste(select, where$text), params = where$values), stream, parts
      )
      if (nrow(found) == 0) stop_changed(stream, parts)
      as_frame(stats::setNames(unclass(found)[seq_along(columns)], columns), nrow(found))
    })
  })
  rows <- bind_tables(unname(tables), columns)
  for (name in intersect(names(stream$like), columns)) {
    rows[[name]] <- restore_type(rows[[name]], stream$like[[name]])
  }
  rows
}

# Many databases keep TRUE as 1, and SQLite keeps a date as its day's number. They get back the type
# that they have in the survey.
restore_type <- function(values, like) {
  if (!is.numeric(values) || is.object(values)) {
    values
  } else if (is.logical(like) && all(values %in% c(0, 1, NA))) {
    values == 1
  } else if (inherits(like, "Date") && all(abs(values) < 1e5, na.rm = TRUE)) {
    .Date(as.double(values))
  } else {
    values
  }
}

# The `text` of a condition that holds for the given rows of codes, and the `values` to bind.
code_condition <- function(connection, codes) {
  count <- nrow(codes) * ncol(codes)
  numbered <- inherits(connection, c("PqConnection", "PostgreSQLConnection"))
  marks <- matrix(if (numbered) paste0("$", seq_len(count)) else rep("?", count), ncol(codes))
  names <- quoted(connection, names(codes))
  values <- lapply(seq_len(nrow(codes)), function(row) unclass(table_rows(codes, row)))
  values <- unname(unlist(values, recursive = FALSE))
  # RPostgreSQL sends all as text, and would write 100000 as 1e+05.
  if (inherits(connection, "PostgreSQLConnection")) {
    values <- vapply(values, format, "", digits = 17, scientific = FALSE, decimal.mark = ".")
  }
  text <- if (ncol(codes) == 1) {
    paste0(names, " IN (", toString(marks), ")")
  } else {
    paste0(
      "(", apply(marks, 2, function(own) paste(names, "=", own, collapse = " AND ")), ")",
      collapse = " OR "
    )
  }
  list(text = text, values = values)
}

# A connection cannot go to another process, so a worker opens its own.
portable_stream <- function(stream) {
  connection <- stream$connection
  if (is.null(connection)) {
    return(stream)
  }
  info <- from_source(DBI::dbGetInfo(connection), stream)
  driver <- switch(class(connection)[1],
    SQLiteConnection = if (file.exists(info$dbname)) {
      list(
        quote(RSQLite::SQLite()), normalizePath(info$dbname), flags = quote(RSQLite::SQLITE_RO),
        synchronous = NULL, bigint = connection@bigint, extended_types = connection@extended_types
      )
    },
    PqConnection = c(
      quote(getExportedValue("RPostgres", "Postgres")()), info[c("dbname", "host", "port")],
      user = info$username,
      bigint = connection@bigint
    ),
    PostgreSQLConnection = c(
      quote(RPostgreSQL::PostgreSQL()), info[c("dbname", "host", "port", "user")]
    )
  )
  if (is.null(driver)) {
    stop_input(
      "Workers cannot open this database by themselves.",
      i = "Give {.fn census} a function that connects, as in
           {.code census(function() DBI::dbConnect(...), table = \"people\")}."
    )
  }
  stream$open <- as.function(list(as.call(c(quote(DBI::dbConnect), driver))), baseenv())
  stream$connection <- NULL
  stream
}

# A new connection does not see a temporary table, or the changes of an open transaction.
check_seen_by_others <- function(stream, columns) {
  first_part <- function(stream) checksum(query_parts(stream, 1L, columns))
  pending <- inherits(stream$connection, "SQLiteConnection") && inherits(try(silent = TRUE, {
    DBI::dbBegin(stream$connection)
    DBI::dbRollback(stream$connection)
  }), "try-error")
  if (pending || !identical(first_part(portable_stream(stream)), first_part(stream))) {
    stop_input(
      "Workers would not see {stream$label} as this connection does.",
      i = "Commit the open transaction, and use a table that is not temporary."
    )
  }
}
