# Columns of codes that cross several others.

# `~region + sex` would add the codes up, and so merge different groups. It `crosses` them, or is
# refused.
new_code_column <- function(spec, data, where, arg = as.character(substitute(spec)),
                            crosses = arg == "by") {
  column <- new_column(spec, data, where, force(arg))
  names <- crossed_variables(column$expression)
  if (length(names) < 2 || length(column$columns) < 2) {
    return(column)
  }
  if (!crosses) {
    stop_input(
      "{.arg {arg}} must give one code for each row.",
      i = "To cross columns, write {.code ~paste({toString(column$columns)})}."
    )
  }
  parts <- lapply(names, new_column, data, where, arg)
  crossed_column(parts, column$label, arg)
}

# The names in code such as a + b, a:b or a / b. NULL for any other code.
crossed_variables <- function(code) {
  if (is.name(code)) {
    return(as.character(code))
  }
  if (is.call(code) && deparse1(code[[1]]) %in% c("+", "*", ":", "/")) {
    names <- lapply(as.list(code)[-1], crossed_variables)
    if (all(lengths(names) > 0)) unique(unlist(names))
  }
}

# The combinations of the `parts`, which are columns. `join` makes one text of their keys.
crossed_column <- function(parts, label, arg, join = spelt_together) {
  columns <- unique(unlist(lapply(parts, `[[`, "columns")))
  known <- list(.cross = crossed_codes, .crossing = list(parts = parts, join = join))
  data <- as.call(c(quote(list), lapply(stats::setNames(nm = columns), as.name)))
  structure(class = "sae_column", list(
    columns = columns, env = list2env(known, parent = baseenv()),
    expression = call(".cross", data, quote(.crossing)), label = label, arg = arg, parts = parts
  ))
}

# A factor, in the order of the first part, then the second.
crossed_codes <- function(columns, crossing) {
  data <- as_frame(columns, length(columns[[1]]))
  codes <- lapply(crossing$parts, function(part) {
    index_codes(read_column(part, data, "data"), part$label, "data")
  })
  ranks <- lapply(codes, function(own) positions(display_order(own))[own$index])
  known <- which(!Reduce(`|`, lapply(ranks, is.na)))
  distinct <- sorted_distinct(take_rows(ranks, known))
  levels <- crossing$join(lapply(codes, function(own) own$keys[own$index[known[distinct$first]]]))
  if (anyDuplicated(levels) > 0) stop("two combinations are spelt ", levels[anyDuplicated(levels)])
  index <- replace(rep(NA_integer_, nrow(data)), known, distinct$group)
  structure(index, levels = levels, class = "factor")
}

spelt_together <- function(keys) {
  Reduce(nested_keys, keys)
}

joined_keys <- function(keys) {
  do.call(paste0, lapply(keys, function(own) paste0(nchar(own, "bytes"), ":", own)))
}
