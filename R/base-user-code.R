# What users' formulas and functions take from outside themselves.

# The code of a function, or of a formula or a column (see bind_column()), as a call with the `env`
# that it runs in and the names that are `bound` in it. NULL for anything else, and for a package's.
as_code <- function(value, columns = NULL) {
  if (inherits(value, "formula")) {
    list(call = as.call(as.list(value)), env = environment(value), bound = columns)
  } else if (inherits(value, "sae_code")) {
    value
  } else if (is.function(value) && !is.primitive(value) && !isNamespace(environment(value))) {
    defaults <- Filter(Negate(is.null), lapply(formals(value), function(own) {
      if (!identical(own, quote(expr = ))) own # nolint: spaces_inside_linter.
    }))
    call <- as.call(c(quote(list), body(value), defaults))
    list(call = call, env = environment(value), bound = names(formals(value)))
  }
}

column_code <- function(column) {
  if (!is.null(column)) {
    code <- list(call = column$expression, env = column$env, bound = column$columns)
    structure(code, class = "sae_code")
  }
}

# The values of the code's names that the user defined, locally or globally.
outer_values <- function(code) {
  env <- code$env %||% globalenv()
  defined <- c(local_names(env, topenv(env)), names(globalenv()))
  names <- setdiff(intersect(all.names(code$call), defined), c(code$bound, "..."))
  values <- lapply(stats::setNames(nm = names[text_order(names)]), function(name) {
    tryCatch(get0(name, env), error = function(error) NULL)
  })
  values[!vapply(names(values), function(name) is_of_package(name, values[[name]]), NA)]
}

is_of_package <- function(name, fn) {
  is.function(fn) && isNamespace(environment(fn)) &&
    exists(name, environment(fn), inherits = FALSE)
}

# The global variables that some values need, through the code in them.
needed_globals <- function(values, columns) {
  globals <- seen <- list()
  visit <- function(value, columns = NULL) {
    code <- as_code(value, columns)
    if (is.null(code)) {
      return(if (is.list(value) && !is.data.frame(value)) lapply(unclass(value), visit, columns))
    }
    if (!any(vapply(seen, identical, NA, value))) {
      seen <<- c(seen, list(value))
      outer <- outer_values(code)
      for (name in intersect(names(outer), names(globalenv()))) {
        if (identical(outer[[name]], globalenv()[[name]])) globals[name] <<- outer[name]
      }
      lapply(outer, visit)
    }
  }
  visit(values, columns)
  globals
}

# The names and constants of some code, in order.
code_tokens <- function(call) {
  if (is.call(call) || is.pairlist(call)) {
    parts <- as.list(call)
    if (identical(parts[1], list(quote(`function`)))) parts <- parts[1:3] # without its source
    c(names(parts), unlist(lapply(unname(parts), code_tokens)), ")")
  } else if (is.double(call)) {
    sprintf("%a", call)
  } else if (is.name(call) || is.atomic(call)) {
    enc2utf8(as.character(call))
  }
}

# Names that the code only writes to, or keeps a count in: what they hold beforehand is no input.
assigned_names <- function(call) {
  if (!is.call(call)) {
    return(NULL)
  }
  assigns <- is.name(call[[1]]) && as.character(call[[1]]) %in% c("<-", "=", "<<-") &&
    is.name(call[[2]])
  name <- if (assigns) as.character(call[[2]])
  is_input <- assigns && !identical(call[[1]], quote(`<<-`)) && name %in% all.names(call[[3]])
  c(if (!is_input) name, unlist(lapply(Filter(is.call, as.list(call)), assigned_names)))
}

local_names <- function(env, top) {
  if (!identical(env, top) && !identical(env, emptyenv())) {
    c(names(env), local_names(parent.env(env), top))
  }
}
