# The outline of a streamed census: a small census in memory, with one row for each combination of
# the codes that place a row in the results, and one for each sampled unit that has an id. The
# layout is made from it as from any census, and the real rows are then read a chunk at a time.
#
# Besides a census's fields it has, for each row, its `text` of codes, its `part`, the number of
# `rows` that it stands for, and perhaps a hash of their `content`; and the names of the columns
# that are `constant` among those rows.

# Adds the stream's parts, and the `plan` of what to read.
open_stream <- function(fit, newdata, target) {
  survey <- fit$survey
  fields <- newdata$data
  check_has_areas(fit)
  if (is.null(newdata$stream$parts)) {
    newdata$stream <- with_database_parts(newdata$stream, survey$area)
  }
  typed <- Filter(function(own) is.logical(own) || inherits(own, "Date"), fit$data)
  newdata$stream$like <- lapply(typed[!names(typed) %in% survey$area$columns], `[`, 0)
  others <- c(
    grouping_columns(target, fields),
    list(survey$nest$column, survey$groups$column, survey$clock$column)
  )
  check_has_columns(fields, target$own_lines$columns, "newdata")
  keys <- c(
    list(survey$area), Filter(function(own) !is.null(own) && has_column(own, fields), others)
  )
  # The time may be left out, and its absence is judged later.
  covariates <- setdiff(
    covariate_names(survey, names(fields)), setdiff(survey$clock$column$columns, names(fields))
  )
  check_has_columns(fields, covariates, "newdata")
  needs <- model_traits(fit)$outline
  if ("rows" %in% needs) {
    keys <- c(keys, lapply(covariates, new_column, fields, "newdata", "formula"))
    if (!is.null(newdata$weights)) keys <- c(keys, list(newdata$weights))
  }
  ids <- if (!"rows" %in% needs) sampled_ids(fit, newdata, target)
  columns_of <- function(columns) unique(unlist(lapply(columns, `[[`, "columns")))
  placing <- columns_of(c(keys, list(ids$column, newdata$sizes, newdata$weights)))
  newdata$plan <- list(
    keys = keys, ids = ids, columns = unique(c(placing, covariates, target$own_lines$columns)),
    scanned = union(placing, c(newdata$stream$keep, if (!is.null(needs)) covariates))
  )
  newdata
}

# The `column` of ids, the sampled units' `values`, and the `pairs` of those with their areas, in
# every spelling that could match. A growth model's ids hold across areas.
sampled_ids <- function(fit, newdata, target) {
  survey <- fit$survey
  column <- if (is.null(survey$units)) newdata$id else unit_column(survey, newdata, target$periods)
  if (is.null(column)) {
    return(NULL)
  }
  values <- read_column(column, fit$data, "data")[survey$rows]
  keys <- code_keys(values, column$label, "data")
  pairs <- if (is.null(survey$units)) {
    area <- unit_areas(survey)
    joined_keys(list(fold_keys(c(survey$keys[area], survey$labels[area])), keys))
  }
  list(column = column, values = if (is.numeric(values)) values, keys = keys, pairs = pairs)
}

# Groups rows as the outline does. Returns each row's `group` and whether it is a sampled `unit`,
# and each group's `first` row, `text` and `area`.
outline_groups <- function(plan, data) {
  codes <- lapply(plan$keys, function(column) {
    own <- read_codes(column, data, "newdata")
    if (is_date(own$codes)) own$keys <- number_keys(as.double(own$codes))
    own
  })
  unit <- if (!is.null(plan$ids)) find_units(plan$ids, data, codes[[1]])
  codes <- c(codes, if (!is.null(unit)) list(unit))
  groups <- distinct_rows(lapply(codes, `[[`, "index"))
  keys <- lapply(codes, function(own) own$keys[own$index[groups$first]])
  c(groups, list(text = joined_keys(keys), area = keys[[1]], unit = unit$index > 1))
}

# Codes that are the id for rows that may be sampled units, and the same for all others.
find_units <- function(ids, data, areas) {
  values <- read_column(ids$column, data, "newdata")
  keys_of <- function(values) code_keys(values, ids$column$label, "newdata")
  rows <- which(
    if (is.numeric(values) && !is.null(ids$values)) {
      values %in% ids$values
    } else {
      keys_of(values) %in% ids$keys
    }
  )
  keys <- keys_of(values[rows])
  if (!is.null(ids$pairs) && length(rows) > 0) {
    is_pair <- function(spelling) {
      joined_keys(list(fold_keys(spelling)[areas$index[rows]], keys)) %in% ids$pairs
    }
    kept <- is_pair(areas$keys) | is_pair(areas$labels %||% areas$keys)
    rows <- rows[kept]
    keys <- keys[kept]
  }
  list(index = replace(rep(1L, nrow(data)), rows, match(keys, keys) + 1L), keys = c("", keys))
}

is_plain_column <- function(column) {
  is.null(column) || is.name(column$expression)
}

# Whether a database's count of each area's rows is all that the outline needs.
counts_suffice <- function(newdata) {
  plan <- newdata$plan
  area <- plan$keys[[1]]
  unneeded <- if (newdata$sample == "unlinked") {
    setdiff(newdata$weights$columns, newdata$stream$keep)
  }
  all(
    !is.null(newdata$stream$parts$rows), length(plan$keys) == 1, is.null(plan$ids),
    is.null(newdata$sizes), is_plain_column(area), is_plain_column(newdata$weights),
    plan$scanned %in% c(area$columns, unneeded)
  )
}

# Work in pieces may meet another census than this reading did: on a worker, or after a correction.
# So the content is then always read, and never taken from a checkpoint.
outline_census <- function(newdata, control) {
  parts <- newdata$stream$parts
  if (!counts_suffice(newdata)) {
    skip_step(control$checkpoint) # earlier formats kept the outline
  } else if (!control$in_pieces) {
    newdata$data <- table_rows(newdata$stream$codes, vapply(parts$request, `[`, 0L, 1))
    return(with_fields(newdata, list(
      text = outline_groups(newdata$plan, newdata$data)$text, part = parts$of_area,
      rows = parts$rows, constant = names(newdata$data)
    )))
  }
  newdata$plan$hashes <- control$in_pieces || !is.null(newdata$stream$read)
  outline <- scanned_outline(newdata, replace(control, "checkpoint", list(NULL)))
  # Workers that connect by themselves must find what this process does.
  if (!is.null(control$workers)) {
    with_real_rows(outline, which(outline$part == 1L), function(...) NULL)
  }
  claim_content(control$checkpoint, checksum(outline[c("text", "content")]))
  outline
}

scanned_outline <- function(newdata, control) {
  plan <- newdata$plan
  parts <- newdata$stream$parts
  tasks <- if (is.null(parts$rows)) {
    even_runs(length(parts$request), 64)
  } else {
    runs_of(parts$rows, newdata$chunk_rows)
  }
  pieces <- unlist(recursive = FALSE, run_tasks(
    control, "outline", tasks, scan_parts, list(census = newdata), lengths(tasks), portable_census
  ))
  joined <- function(name) unlist(lapply(pieces, `[[`, name))
  constant <- Reduce(intersect, lapply(pieces, `[[`, "constant"))
  newdata$data <- bind_tables(lapply(pieces, `[[`, "data"), plan$scanned, constant)
  check_census_row_wise(newdata, newdata$data)
  again <- outline_groups(plan, newdata$data)
  if (!identical(again$text, joined("text"))) {
    stop_not_streamable(vapply(Filter(Negate(is_plain_column), plan$keys), `[[`, "", "label"))
  }
  if (!is.null(parts$rows)) {
    differ <- which(group_sums(joined("rows"), joined("part"), length(parts$rows)) != parts$rows)
    if (length(differ) > 0) stop_changed(newdata$stream, differ)
  }
  with_fields(newdata, c(
    lapply(stats::setNames(nm = c("text", "part", "rows", "size", "weight", "content")), joined),
    list(constant = intersect(constant, names(newdata$data)))
  ))
}

with_fields <- function(census, fields) {
  census[names(fields)] <- fields
  census
}

scanned_columns <- function(plan) {
  union(plan$scanned, if (plan$hashes) plan$columns)
}

# For each of the `groups` of some rows, whatever their order and their types in storage.
content_hashes <- function(plan, data, groups) {
  if (isTRUE(plan$hashes)) {
    columns <- take_columns(data, plan$columns[text_order(plan$columns)], "newdata")
    .Call(ffi_group_checksums, lapply(columns, as.vector), groups$group, length(groups$first))
  }
}

# How many rows a function's areas have is learnt on the way, so it is asked for few at first.
scan_parts <- function(shared, parts, control, memory) {
  census <- shared$census
  count <- if (is.null(census$stream$parts$rows)) 1 else length(parts)
  pieces <- list()
  while (length(parts) > 0) {
    taken <- utils::head(parts, count)
    data <- read_parts(census$stream, taken, scanned_columns(census$plan), census$plan$keys[[1]])
    pieces <- c(pieces, list(among_parts(census$stream, taken, outline_piece(census, data))))
    count <- max(1, min(2 * count, floor(count * census$chunk_rows / nrow(data))))
    parts <- parts[-seq_along(taken)]
  }
  pieces
}

outline_piece <- function(census, data) {
  plan <- census$plan
  parts <- census$stream$parts
  check_census_row_wise(census, data)
  rows <- with_amounts(census, data, "newdata")
  groups <- outline_groups(plan, data)
  count <- length(groups$first)
  if (!is.null(plan$ids)) {
    refuse_rows(
      groups$unit & duplicated(groups$group), "repeats within an area", plan$ids$column$label,
      "newdata", "An id must name one unit."
    )
  }
  sums <- function(values) if (length(values) > 0) sorted_sums(values, groups$group, count)
  constant <- names(domain_columns(
    if (is.null(parts$rows)) data else data[plan$scanned], groups$group, count
  ))
  list(
    data = table_rows(data[union(plan$scanned, constant)], groups$first), constant = constant,
    text = groups$text, part = parts$of_area[match(groups$area, parts$areas)],
    rows = as.double(tabulate(groups$group, count)), size = sums(rows$size),
    weight = rows$weight[groups$first], content = content_hashes(plan, data, groups)
  )
}

check_census_row_wise <- function(census, data) {
  for (column in Filter(length, c(census$plan$keys, census[c("sizes", "weights", "id")]))) {
    read_column(column, data, "newdata")
    if (!is_row_wise(column, data)) stop_not_streamable(column$label)
  }
}

stop_not_streamable <- function(labels) {
  stop_input(
    "The census is read in chunks, so nothing computed from it may depend on other rows.",
    x = if (length(labels) > 0) "Look at {.code {labels}}.", i = "Make it a column of the census."
  )
}

stop_changed <- function(stream, parts) {
  stop_saekit(
    c("saekit_error_source", "saekit_error_input"),
    c(
      "The census gave other rows for {list_parts(stream, parts)} than when it was first read.",
      i = "It must not change during the call, and every worker must read the same."
    ),
    environment()
  )
}

# The real rows behind the `wanted` rows of an outline, as a census in memory, with the row of the
# outline that each `stands` under. Calls `use` on that.
with_real_rows <- function(outline, wanted, use) {
  stream <- outline$stream
  columns <- outline$plan$columns
  parts <- sort(unique(outline$part[wanted]))
  is_wanted <- replace(logical(length(outline$part)), wanted, TRUE)
  sizes <- group_sums(outline$rows, outline$part, length(stream$parts$request))[parts]
  pieces <- lapply(runs_of(sizes, outline$chunk_rows), function(run) {
    data <- read_parts(stream, parts[run], columns, outline$plan$keys[[1]])
    groups <- among_parts(stream, parts[run], outline_groups(outline$plan, data))
    own <- which(outline$part %in% parts[run])
    found <- own[match(groups$text, outline$text[own])]
    if (anyNA(found) || length(found) != length(own) ||
        any(tabulate(groups$group) != outline$rows[found]) ||
        any(content_hashes(outline$plan, data, groups) != outline$content[found])) {
      stop_changed(stream, parts[run])
    }
    stands <- found[groups$group]
    if (all(is_wanted[found])) {
      return(list(data = data, stands = stands))
    }
    kept <- which(is_wanted[stands])
    list(data = table_rows(data[columns], kept), stands = stands[kept])
  })
  among_parts(stream, parts, {
    census <- with_amounts(outline, bind_tables(lapply(pieces, `[[`, "data"), columns), "newdata")
    stands <- unlist(lapply(pieces, `[[`, "stands"))
    rm(pieces)
    use(census, stands)
  })
}

# What the tasks share, for a worker.
portable_census <- function(shared, tasks) {
  shared$census$stream <- portable_stream(
    shared$census$stream, unlist(tasks), scanned_columns(shared$census$plan)
  )
  shared
}

# The columns of a population that may describe whole domains.
describing_columns <- function(newdata) {
  if (is.null(newdata$constant)) newdata$data else newdata$data[newdata$constant]
}
