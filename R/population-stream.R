# A census that is read in parts, from a function or a database (population-database.R).
#
# A part is one area, or several that are always read together. The `parts` of a stream have, for
# each, a `request` that the source understands and its `rows` if those are known; and for each area
# its key, in `areas`, and its part, in `of_area`.

# `fields` is a table without rows, which stands in for the census until it is read.
new_stream <- function(data, table, areas, keep) {
  if (!is.null(force_argument(table, "table")) && !is.null(force_argument(areas, "areas"))) {
    stop_input("Give {.arg table} for a database or {.arg areas} for a function, but not both.")
  }
  stream <- if (is.function(data) && is.null(table)) {
    function_stream(data, areas)
  } else {
    database_stream(data, table)
  }
  names <- stream$names
  stream$fields <- as_frame(stats::setNames(rep(list(logical()), length(names)), names), 0L)
  if (!is.null(keep) && (!is.character(keep) || anyNA(keep))) {
    stop_input("{.arg keep} must be names of columns.", x = "It is {describe(keep)}.")
  }
  check_has_columns(stream$fields, keep, "data")
  c(stream, list(keep = keep))
}

function_stream <- function(read, areas) {
  if (is.data.frame(areas) || length(unlist(areas)) == 0 || !is.atomic(unlist(areas))) {
    stop_input(
      "A function needs {.arg areas}: the codes of all the areas whose rows it gives.",
      i = "If it opens a database, name the {.arg table}."
    )
  }
  request <- if (is.list(areas)) {
    unname(areas[lengths(areas) > 0])
  } else {
    lapply(seq_along(areas), function(k) areas[k])
  }
  keys <- lapply(request, function(codes) {
    code_keys(plain_column(codes, "areas", "areas"), "areas", "areas")
  })
  all <- unlist(keys)
  if (anyNA(all) || anyDuplicated(all) > 0) {
    stop_input(
      "{.arg areas} must name each area once.",
      x = if (anyNA(all)) {
        "It has a missing code."
      } else {
        "It repeats {list_some(unique(all[duplicated(all)]))}."
      }
    )
  }
  parts <- list(request = request, areas = all, of_area = rep(seq_along(keys), lengths(keys)))
  stream <- list(read = read, parts = parts, label = "a function")
  c(stream, list(names = names(call_reader(stream, 1L))))
}

call_reader <- function(stream, parts) {
  rows <- from_source(stream$read(do.call(c, stream$parts$request[parts])), stream, parts)
  if (!is.data.frame(rows)) {
    stop_input(
      "The census's function must return a data frame.",
      x = "For {list_parts(stream, parts)} it gives {describe(rows)}."
    )
  }
  if (nrow(rows) == 0) stop_no_rows(part_areas(stream, parts))
  check_table(rows, "newdata", trims = FALSE)
}

# Any error of the source becomes the package's own, which keeps it as its `parent`.
from_source <- function(code, stream, parts = NULL) {
  withCallingHandlers(code, error = function(error) {
    if (inherits(error, "saekit_error")) stop(error)
    stop_saekit(
      c("saekit_error_source", "saekit_error_input"),
      c(
        paste0(
          "The census cannot be read from {stream$label}",
          if (!is.null(parts)) " for {list_parts(stream, parts)}", "."
        ),
        x = "{conditionMessage(error)}"
      ),
      environment(), parent = error
    )
  })
}

part_areas <- function(stream, parts) {
  stream$parts$areas[stream$parts$of_area %in% parts]
}

list_parts <- function(stream, parts) {
  list_areas(part_areas(stream, parts))
}

stop_no_rows <- function(keys) {
  stop_input(
    "The census has no rows for {list_areas(keys)}.",
    i = "Each of {.arg areas} must have rows, under the same code in the fit's area column."
  )
}

# The rows of some parts, with at least the given `columns`. A function may give more areas than it
# was asked for, as when it reads a whole file, and those are left out.
read_parts <- function(stream, parts, columns, area) {
  if (is.null(stream$read)) {
    return(query_parts(stream, parts, columns))
  }
  rows <- call_reader(stream, parts)
  among_parts(stream, parts, {
    check_has_columns(rows, columns, "newdata")
    codes <- read_codes(area, rows, "newdata")
  })
  wanted <- part_areas(stream, parts)
  if (!all(wanted %in% codes$keys)) stop_no_rows(setdiff(wanted, codes$keys))
  if (all(codes$keys %in% wanted)) {
    rows
  } else {
    table_rows(rows, which((codes$keys %in% wanted)[codes$index]))
  }
}

# Row numbers in a complaint are those of what was read, so it must say what that was.
among_parts <- function(stream, parts, code) {
  withCallingHandlers(code, saekit_error_input = function(error) {
    if (isTRUE(error$placed) || inherits(error, "saekit_error_source")) stop(error)
    line <- compose(c(i = "This is among the rows of {list_parts(stream, parts)}."), environment())
    error$message <- paste0(error$message, "\n", line)
    error$placed <- TRUE
    stop(error)
  })
}

# Tables one below the other. Of the `optional` columns, those are left out that some table lacks or
# has in another type.
bind_tables <- function(tables, names, optional = NULL) {
  kind <- function(values) {
    if (is.factor(values) || is.character(values)) {
      return("text")
    }
    if (is.numeric(unclass(values))) {
      paste(c("numbers", oldClass(values)), collapse = ", ")
    } else {
      typeof(values)
    }
  }
  columns <- lapply(stats::setNames(nm = union(names, optional)), function(name) {
    pieces <- lapply(tables, .subset2, name)
    # RSQLite gives long integers only to those results that need them.
    long <- vapply(pieces, inherits, NA, "integer64")
    if (!all(long)) pieces[long] <- lapply(pieces[long], plain_column, name, "newdata")
    blank <- vapply(pieces, function(own) is.logical(own) && all(is.na(own)), NA)
    if (!all(blank)) {
      pieces[blank] <- lapply(lengths(pieces[blank]), function(n) {
        table_rows(list(pieces[!blank][[1]]), rep(NA_integer_, n))[[1]]
      })
    }
    kinds <- unique(vapply(pieces, kind, ""))
    if (length(kinds) == 1 && !have_one_meaning(pieces)) {
      kinds <- c("some value labels", "different ones")
    }
    if (length(kinds) > 1 && name %in% names) {
      stop_input(
        "{.var {name}} in {.arg newdata} has {kinds[1]} in some areas and {kinds[2]} in others.",
        i = "Give it one type everywhere. For labelled values, {.fn haven::as_factor} does that."
      )
    }
    if (length(kinds) == 1 && kinds != "NULL") bind_column_pieces(pieces)
  })
  as_frame(Filter(Negate(is.null), columns), sum(vapply(tables, nrow, 0L)))
}

# Files may each have their own value labels and codes for missing values.
joined_labels <- function(pieces) {
  labels <- unlist(lapply(unname(pieces), attr, "labels", exact = TRUE))
  labels[!duplicated(paste(names(labels), labels))]
}

have_one_meaning <- function(pieces) {
  labels <- joined_labels(pieces)
  missing <- unique(lapply(pieces, function(own) c(attr(own, "na_values"), attr(own, "na_range"))))
  anyDuplicated(labels) == 0 && anyDuplicated(names(labels)) == 0 && length(missing) == 1
}

bind_column_pieces <- function(pieces) {
  factors <- vapply(pieces, is.factor, NA)
  if (length(pieces) == 1 || all(factors) || is.list(pieces[[1]])) {
    return(if (length(pieces) == 1) pieces[[1]] else do.call(c, unname(pieces)))
  }
  pieces[factors] <- lapply(pieces[factors], as.character)
  values <- unlist(lapply(pieces, unclass), use.names = FALSE)
  values <- `mostattributes<-`(values, attributes(unname(pieces[[1]])))
  structure(values, labels = joined_labels(pieces))
}
