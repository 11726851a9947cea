# The input gate for tables and their columns. `where` names the table in messages.

check_table <- function(data, where, trims = TRUE) {
  if (!is.data.frame(data)) {
    stop_input("{.arg {where}} must be a data frame.", x = "It is {describe(data)}.")
  }
  # Tibbles, data.tables and sf objects each subset in their own way.
  attributes(data) <- list(
    names = names(data), class = "data.frame", row.names = .row_names_info(data, 0L)
  )
  if (trims) data <- without_empty_end(data)
  if (nrow(data) == 0) stop_input("{.arg {where}} has no rows.")
  data
}

# A spreadsheet often ends in rows that hold nothing.
without_empty_end <- function(data) {
  is_blank <- function(values, rows) {
    if (!is.atomic(values) || !is.null(dim(values))) {
      return(logical(length(rows)))
    }
    values <- values[rows]
    is.na(values) | if (is.numeric(values)) FALSE else !grepl("[^ \t]", values, useBytes = TRUE)
  }
  for (values in data) {
    if (nrow(data) == 0 || !is_blank(values, nrow(data))) {
      return(data)
    }
  }
  empty <- Reduce(`&`, lapply(data, is_blank, seq_len(nrow(data))), TRUE)
  some_rows(data, seq_len(max(0, which(!empty))))
}

# With their row names.
some_rows <- function(data, rows) {
  structure(table_rows(data, rows), row.names = attr(data, "row.names")[rows])
}

# Columns keep their attributes, such as value labels, whether or not their package is loaded.
table_rows <- function(data, rows) {
  columns <- lapply(data, function(values) {
    if (!is.atomic(values) || !is.null(dim(values))) {
      return(if (is.null(dim(values))) values[rows] else values[rows, , drop = FALSE])
    }
    `mostattributes<-`(unclass(values)[rows], attributes(unname(values)))
  })
  as_frame(columns, length(rows))
}

# A column as a plain vector, a factor or a date.
plain_column <- function(values, label, where) {
  if (is.null(attributes(values)) && is.atomic(values) && !is.complex(values) && !is.raw(values)) {
    return(values)
  }
  if (is.factor(values)) {
    return(values)
  }
  if (inherits(values, "POSIXlt")) values <- as.POSIXct(values)
  if (!typeof(values) %in% c("logical", "integer", "double", "character") || NCOL(values) != 1) {
    stop_input(
      "{.var {label}} in {.arg {where}} must hold one number or text for each row.",
      x = "It is {describe(values)}."
    )
  }
  if (is_date(values)) {
    return(unname(values))
  }
  if (inherits(values, "integer64")) {
    return(integer64_values(values, label, where))
  }
  without_missing_codes(values)
}

# An integer64 is a double only in storage, and reading it as one gives nonsense.
integer64_values <- function(values, label, where) {
  bytes <- writeBin(as.vector(unclass(values)), raw(), endian = "little")
  words <- matrix(readBin(bytes, "integer", length(bytes) / 2, 2, FALSE, "little"), 4)
  top <- words[4, ] - 65536 * (words[4, ] >= 32768)
  numbers <- ((top * 65536 + words[3, ]) * 65536 + words[2, ]) * 65536 + words[1, ]
  numbers[numbers == -2^63] <- NA
  if (any(abs(numbers) >= 2^53, na.rm = TRUE)) {
    stop_input(
      "{.var {label}} in {.arg {where}} has integers too long for a number in R.",
      x = "In {list_rows(which(abs(numbers) >= 2^53))}.",
      i = "If they are codes, convert them with {.fn as.character}."
    )
  }
  numbers
}

# SPSS files carry user-defined missing values as attributes.
without_missing_codes <- function(values) {
  range <- attr(values, "na_range", exact = TRUE)
  codes <- attr(values, "na_values", exact = TRUE)
  attributes(values) <- NULL
  if (!is.null(codes)) values[values %in% codes] <- NA
  if (!is.null(range)) values[which(values >= range[1] & values <= range[2])] <- NA
  values
}

take_columns <- function(data, names, where) {
  check_has_columns(data, names, where)
  columns <- lapply(names, function(name) plain_column(.subset2(data, name), name, where))
  names(columns) <- names
  columns
}

check_has_columns <- function(data, names, where) {
  absent <- names[!names %in% names(data)]
  if (length(absent) > 0) {
    stop_input(
      "{.arg {where}} has no column {.var {absent[1]}}.",
      x = if (length(absent) > 1) "Nor has it {list_some(absent[-1])}.",
      i = lacking_column_hint(data, absent)
    )
  }
  used <- names(data)[names(data) %in% names]
  if (length(used) > 1 && anyDuplicated(used) > 0) {
    stop_input(
      "{.arg {where}} has more than one column {.var {used[anyDuplicated(used)]}}.",
      i = "Keep only one."
    )
  }
}

lacking_column_hint <- function(data, absent) {
  if (length(data) == 1 && grepl(absent[1], names(data), fixed = TRUE)) {
    return("It has only one column. Read the file again with its separator.")
  }
  texts <- Filter(function(own) is.character(own) || is.factor(own), unclass(data))
  row <- unlist(lapply(texts, function(own) {
    cells <- as.character(utils::head(own, 20))
    cells <- trimws(replace(cells, !validEnc(cells), NA))
    is_name <- function(cells) absent[1] %in% c(cells, make.names(cells))
    which(vapply(strsplit(cells, "[,;\t]"), is_name, NA))
  }))
  if (length(row) == 0) {
    return(suggest(absent[1], names(data)))
  }
  paste0(
    "That name stands in row ", min(row), " of the table, so a title was read as the header. Read
     the file again, and skip the lines above the names."
  )
}

# Splits the names in some expressions into columns of `data` and constants. The constants, and any
# functions but R's own, are copied into a new environment, so that a saved fit neither drags along
# the one it was made in nor changes with it. A name that stands alone must be a column.
bind_names <- function(expressions, data, env, where) {
  env <- env %||% globalenv()
  kept <- new.env(parent = topenv(env))
  is_name <- vapply(expressions, is.name, NA)
  columns <- vapply(expressions[is_name], as.character, "")
  if (!all(columns %in% names(data))) check_has_columns(data, columns, where)
  for (expression in expressions[!is_name]) {
    variables <- all.vars(expression)
    others <- setdiff(variables, names(data))
    values <- mget(others, env, inherits = TRUE, ifnotfound = list(NULL))
    is_constant <- vapply(values, function(v) !is.null(v) && NROW(v) != nrow(data), NA)
    if (length(others) == length(variables)) is_constant[] <- FALSE
    check_has_columns(data, c(setdiff(variables, others), others[!is_constant]), where)
    columns <- union(columns, setdiff(variables, others))
    list2env(values, kept)
    for (name in setdiff(all.names(expression), variables)) {
      local <- get0(name, env, mode = "function")
      if (!is_always_there(name, local)) kept[[name]] <- portable_function(local)
    }
  }
  list(columns = columns, env = kept)
}

# A column named by a one-sided formula or a string. NULL stays NULL.
new_column <- function(spec, data, where, arg = as.character(substitute(spec))) {
  force(arg)
  spec <- force_column(spec, arg)
  if (is.null(spec) || inherits(spec, "sae_column")) {
    return(spec)
  }
  if (is_string(spec) && nzchar(spec)) {
    expression <- as.name(spec)
  } else if (inherits(spec, "formula") && length(spec) == 2) {
    expression <- spec[[2]]
  } else {
    stop_not_a_column(arg, paste0("It is ", describe(spec), "."))
  }
  bind_column(expression, data, environment(spec), where, arg)
}

# A bare name fails here, as an object that is not found.
force_column <- function(spec, arg) {
  withCallingHandlers(spec, error = function(error) stop_not_a_column(arg, conditionMessage(error)))
}

stop_not_a_column <- function(arg, problem) {
  stop_input(
    "{.arg {arg}} must name a column, by a formula such as {.code ~name} or by a string.",
    x = "{problem}"
  )
}

bind_column <- function(expression, data, env, where, arg) {
  bound <- bind_names(list(expression), data, env, where)
  label <- if (is.name(expression)) as.character(expression) else deparse1(expression)
  c(bound, list(expression = expression, label = label, arg = arg))
}

has_column <- function(column, data) {
  all(column$columns %in% names(data))
}

read_column <- function(column, data, where) {
  columns <- take_columns(data, column$columns, where)
  if (is.name(column$expression)) {
    return(columns[[1]])
  }
  values <- evaluate_safely(eval(column$expression, columns, column$env), column$label, where)
  values <- plain_column(values, column$label, where)
  if (length(values) == 1 && length(columns) == 0) values <- rep(values, nrow(data))
  if (length(values) != nrow(data)) {
    stop_input(
      "{.arg {column$arg}} must give one value for each of the {nrow(data)} rows of
       {.arg {where}}.",
      x = "{.code {column$label}} gives {length(values)}."
    )
  }
  values
}

# R's warnings here are about NaN and NA, which the checks that follow report with their rows.
# A level made from a number must be spelt alike under any options.
evaluate_safely <- function(code, label, where) {
  old <- options(OutDec = ".", scipen = 0)
  on.exit(options(old))
  withCallingHandlers(
    code,
    warning = function(warning) tryInvokeRestart("muffleWarning"),
    error = function(error) {
      stop_input(
        "{.code {label}} cannot be evaluated in {.arg {where}}.", x = "{conditionMessage(error)}"
      )
    }
  )
}

check_numeric <- function(values, label, where) {
  if (is.numeric(values) || is.logical(values)) {
    return(as.double(values))
  }
  text <- as.character(values)
  bad <- which(!is.na(text) & is.na(suppressWarnings(as.numeric(text))))
  stop_input(
    "{.var {label}} in {.arg {where}} must be numeric, but is of class {class(values)[1]}.",
    x = if (length(bad) > 0) "It has {list_some(unique(text[bad]))}, in {list_rows(bad)}.",
    i = "Convert it to numbers, or read the file again with its decimal mark and missing codes."
  )
}

# Refuses the rows where `bad` is TRUE. `rows` gives their numbers in the user's table.
refuse_rows <- function(bad, problem, label, where, remedy, rows = seq_along(bad)) {
  if (any(bad)) {
    stop_input(
      "{.var {label}} in {.arg {where}} {problem}.",
      x = "In {list_rows(rows[which(bad)])}.",
      i = "{remedy}"
    )
  }
}

# Sizes, weights and variances: finite and not negative, or, unless `zero`, positive.
read_amounts <- function(column, data, where, rows = NULL, zero = TRUE) {
  values <- check_numeric(read_column(column, data, where), column$label, where)
  check_amounts(if (is.null(rows)) values else values[rows], column, where, rows, zero)
}

check_amounts <- function(values, column, where, rows, zero) {
  values <- check_numeric(values, column$label, where)
  if (length(values) > 0 && !isTRUE(min(values) > 0 && max(values) < Inf)) {
    refuse <- function(bad, problem) {
      remedy <- sprintf(
        "`%s` must be a finite number %s.", column$arg, if (zero) "of at least 0" else "above 0"
      )
      refuse_rows(bad, problem, column$label, where, remedy, rows %||% seq_along(bad))
    }
    refuse(is.na(values), "is missing")
    refuse(values < 0, "is negative")
    refuse(values == Inf, "is infinite")
    refuse(!zero & values == 0, "is zero")
  }
  values
}

# Numbers that are whole but for rounding, as n * p is, become whole.
as_whole <- function(values) {
  whole <- round(values) + 0
  near <- which(abs(values - whole) <= 1e-8 + 1e-14 * abs(whole))
  replace(values, near, whole[near])
}
