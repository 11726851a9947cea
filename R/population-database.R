# A census in a table or view of a DBI database. Names are quoted, and area codes are bound unless
# they are whole numbers.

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
    return(names)
  }
  result <- DBI::dbSendQuery(connection, paste("SELECT * FROM", from, "WHERE 1 = 0"))
  on.exit(try(DBI::dbClearResult(result), silent = TRUE))
  as.character(DBI::dbColumnInfo(result)[["name"]])
}

with_connection <- function(stream, use) {
  connection <- stream$connection %||% from_source(stream$open(), stream)
  if (!inherits(connection, "DBIConnection")) {
    stop_input(
      "With {.arg table}, the function must return a DBI connection.",
      x = "It gives {describe(connection)}."
    )
  }
  if (is.null(stream$connection)) on.exit(close_quietly(connection))
  from_source(use(connection), stream)
}

close_quietly <- function(connection) {
  try(suppressWarnings(DBI::dbDisconnect(connection)), silent = TRUE)
}

# RSQLite only warns when it reads text as the number 0.
query <- function(connection, statement, values = NULL) {
  result <- if (length(values) == 0) {
    DBI::dbSendQuery(connection, statement)
  } else {
    DBI::dbSendQuery(connection, statement, params = values)
  }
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
  found <- with_connection(stream, function(connection) count_codes(connection, stream, area))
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

# MySQL and MariaDB by default take texts that differ in case or accents for the same.
count_codes <- function(connection, stream, area) {
  names <- quoted(connection, area$columns)
  count <- function(groups) {
    query(connection, paste(
      "SELECT", toString(names), ", COUNT(*) FROM", stream$from, "GROUP BY", toString(groups)
    ))
  }
  found <- count(names)
  is_text <- vapply(found, is.character, NA)[seq_along(names)]
  if (any(is_text) && is_mysql(connection)) {
    found <- count(c(names, sprintf("HEX(%s)", names[is_text])))
  }
  found
}

is_mysql <- function(connection) {
  inherits(connection, c("MySQLConnection", "MariaDBConnection")) ||
    inherits(connection, "OdbcConnection") &&
      any(grepl("mysql|mariadb", DBI::dbGetInfo(connection)$dbms.name, ignore.case = TRUE))
}

query_parts <- function(stream, parts, columns) {
  wanted <- unlist(stream$parts$request[parts])
  batches <- split(wanted, (seq_along(wanted) - 1) %/% (most_parameters %/% ncol(stream$codes)))
  tables <- with_connection(stream, function(connection) {
    select <- paste("SELECT", toString(quoted(connection, columns)), "FROM", stream$from, "WHERE")
    lapply(batches, function(rows) {
      where <- code_condition(connection, table_rows(stream$codes, rows))
      found <- from_source(
        query(connection, paste(select, where$text), where$values), stream, parts
      )
      if (nrow(found) == 0) stop_changed(stream, parts)
      found <- as_frame(stats::setNames(unclass(found)[seq_along(columns)], columns), nrow(found))
      with_exact_codes(found, stream, rows)
    })
  })
  rows <- bind_tables(unname(tables), columns)
  for (name in intersect(names(stream$like), columns)) {
    rows[[name]] <- restore_type(rows[[name]], stream$like[[name]])
  }
  rows
}

# Leaves out the rows of other codes that the database took for those of the given `rows`.
with_exact_codes <- function(found, stream, rows) {
  texts <- names(Filter(is.character, stream$codes))
  if (length(texts) == 0) {
    return(found)
  }
  as_numbers <- function(table) Map(match, table[texts], stream$codes[texts])
  own <- as_numbers(found)
  if (anyNA(own, recursive = TRUE)) {
    stop_input(
      "{.var {texts}} has codes that the database does not tell from others:
       {list_some(unique(unlist(Map(setdiff, found[texts], stream$codes[texts]))))}.",
      x = "Its collation ignores such things as case or accents.",
      i = "Read a view that gives the column a binary collation, or spell the codes in one way."
    )
  }
  kept <- which(!is.na(match_rows(own, take_rows(as_numbers(stream$codes), rows))))
  if (length(kept) == nrow(found)) found else table_rows(found, kept)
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
  terms <- do.call(cbind, lapply(codes, code_literals, connection))
  bound <- which(is.na(t(terms)), arr.ind = TRUE)
  values <- Map(function(column, row) codes[[column]][row], bound[, 1], bound[, 2])
  terms[bound[, 2:1, drop = FALSE]] <- if (is_postgres(connection)) {
    paste0("$", seq_along(values))
  } else {
    "?"
  }
  # RPostgreSQL sends all as text.
  if (inherits(connection, "PostgreSQLConnection")) {
    values <- vapply(values, format, "", digits = 17, scientific = FALSE, decimal.mark = ".")
  }
  names <- quoted(connection, names(codes))
  text <- if (ncol(codes) == 1) {
    paste0(names, " IN (", toString(terms), ")")
  } else {
    paste0(
      "(", apply(terms, 1, function(own) paste(names, "=", own, collapse = " AND ")), ")",
      collapse = " OR "
    )
  }
  list(text = text, values = unname(values))
}

is_postgres <- function(connection) {
  inherits(connection, c("PqConnection", "PostgreSQLConnection"))
}

# NA for what is to be bound. odbc would bind a long integer's bits, and RMySQL binds nothing.
code_literals <- function(values, connection) {
  if (inherits(values, "integer64")) values <- plain_column(values, "the area", "newdata")
  if (!is.object(values) && is_whole(values)) {
    number_keys(as.double(values))
  } else if (!identical(attr(class(connection), "package"), "RMySQL")) {
    rep(NA_character_, length(values))
  } else if (is.numeric(values)) {
    sprintf("%.15g", values)
  } else {
    as.character(DBI::dbQuoteString(connection, as.character(values)))
  }
}

# A connection cannot go to another process, and a new one would lack its settings, such as the
# schema, the role and the encryption. So the rows of a worker's `parts` are read here, and sent.
portable_stream <- function(stream, parts, columns) {
  if (!is.null(stream$connection)) {
    stream$read <- giving(if (length(parts) > 0) query_parts(stream, parts, columns))
    stream$connection <- NULL
  }
  stream
}

giving <- function(rows) {
  force(rows)
  function(areas) rows
}
