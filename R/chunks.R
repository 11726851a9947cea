# Reading a census a chunk at a time, so that memory follows the chunk and not the census.
#
# A chunk is a run of segments in the form that src/engine/census.h describes, with two more fields
# for each segment: its number of units, `size`, and their summed weights, `mass`.

census_population <- function(fit, newdata, target) {
  has_units <- model_traits(fit)$units
  if (!has_units) check_unlinked(newdata)
  streams <- !is.null(newdata$stream)
  covariates <- if (!streams) census_covariates(fit$survey, newdata$data)
  layout <- linked_layout(fit, newdata, target)
  count <- length(layout$area)
  sums <- function(values) group_sums(values, layout$row_segment, count)
  row_counts <- if (streams) sums(newdata$rows) else tabulate(layout$row_segment, count)
  size <- if (is.null(newdata$size)) row_counts else sums(newdata$size)
  check_census_sizes(fit, newdata, target, layout, size, row_counts)
  simulates <- !all(target$indicators$additive)
  source <- list(
    survey = fit$survey, layout = replace(layout, "row_segment", NULL), sample = newdata$sample,
    observes = target$type != "synthetic", infinite = !has_units,
    draws = has_units && (simulates || (target$with_truth && !target$linear)),
    pooled = !model_traits(fit)$linear && all(target$indicators$kind %in% c("mean", "category"))
  )
  if (streams) {
    source$outline <- c(newdata, layout["row_segment"])
  } else {
    source$held <- hold_rows(source, newdata, covariates, layout$row_segment, layout$link$row)
  }
  chunks <- split_segments(layout, newdata, row_counts, simulates)
  population <- list(
    layout = source$layout, chunks = chunks, source = source,
    sizeless = !has_units && is.null(newdata$size) && all(size == 1),
    shares = vapply(chunks, function(segments) sum(size[segments] + 1), 0) / sum(size + 1)
  )
  with_domain_columns(population, newdata, layout)
}

check_unlinked <- function(newdata) {
  if (!identical(newdata$sample %||% "unlinked", "unlinked")) {
    stop_input(
      "An area-level model has no sampled units, so {.arg sample} must be {.val unlinked}."
    )
  }
}

census_covariates <- function(survey, data) {
  covariates <- take_covariates(survey$design, data, names(survey$covariates))
  for (name in names(Filter(anyNA, covariates))) {
    remedy <- "A prediction needs every covariate of every unit. Impute it, or remove those rows."
    refuse_rows(is.na(covariates[[name]]), "is missing", name, "newdata", remedy)
  }
  covariates
}

census_design <- function(survey, covariates, n) {
  design_matrix(
    survey$design, conform_covariates(survey$design, covariates, "newdata"), n, "newdata"
  )
}

check_census_sizes <- function(fit, newdata, target, layout, size, row_counts) {
  if (newdata$sample == "excluded") {
    size <- size + count_units(fit$survey, layout$link$segment, length(size))
  } else if (model_traits(fit)$units) {
    remedy <- if (all(row_counts == 1) && is.null(newdata$size)) {
      "If each row holds an area's means, pass {.code area_means(data, size)}."
    } else {
      "If the rows are the units that were not sampled, use {.code sample = \"excluded\"}."
    }
    check_population_covers(fit, layout, size, remedy)
  }
  size <- domain_sums(layout, as.double(size))
  if (any(size == 0)) {
    stop_input(
      "{.arg newdata} has no units in {list_areas(layout$keys[size == 0])}.",
      i = "Remove those rows."
    )
  }
  simulates <- !all(target$indicators$additive)
  if (simulates && any(size > limits$simulated_units)) {
    stop_limit(
      "Indicators that are not additive can take {with_commas(limits$simulated_units)} units at
       once.",
      x = "There are more in {list_areas(layout$keys[size > limits$simulated_units])}."
    )
  }
}

# A chunk holds whole segments, or whole domains where those are simulated. Those that lie in the
# same part of a stream stay together, so that it is read once.
split_segments <- function(layout, newdata, row_counts, whole_domains) {
  item <- if (whole_domains) layout$domain else seq_along(row_counts)
  if (!is.null(newdata$stream)) {
    part <- newdata$part[match(seq_along(item), layout$row_segment)]
    spread <- item %in% item[!(part == part[match(item, item)]) %in% TRUE]
    item <- ifelse(spread, max(newdata$part) + item, part)
    item <- match(item, sort(unique(item)))
  }
  runs <- runs_of(group_sums(as.double(row_counts), item, max(item)), newdata$chunk_rows)
  unname(split(seq_along(item), rep(seq_along(runs), lengths(runs))[item]))
}

# Rows in memory: their `covariates`, `size`, `weight` and `segment`; their numbers, `rows`, sorted by
# segment, with each one's `start`; and the row of each sampled unit, `linked`, if it has an id.
hold_rows <- function(source, census, covariates, segment, linked) {
  if (source$draws && !is.null(census$size)) {
    remedy <- "Units are simulated here, so round the sizes."
    refuse_rows(census$size != round(census$size), "is not a whole number", "size", "newdata", remedy)
  }
  list(
    covariates = covariates, size = census$size, weight = census$weight, segment = segment,
    rows = order(segment, method = "radix"), start = group_starts(segment, length(source$layout$area)),
    linked = linked
  )
}

segment_members <- function(held, segments) {
  held$rows[sequence(held$start[segments + 1] - held$start[segments], held$start[segments] + 1L)]
}

# For a worker: the rows of its own chunks, or the way to read them.
portable_chunks <- function(shared, tasks) {
  source <- shared$population$source
  held <- source$held
  if (!is.null(held)) {
    segments <- unlist(shared$population$chunks[unique(vapply(tasks, `[[`, 0L, "chunk"))])
    rows <- segment_members(held, segments)
    shared$population$source$held <- c(
      hold_rows(
        source, lapply(held[c("size", "weight")], `[`, rows), lapply(held$covariates, `[`, rows),
        held$segment[rows], if (!is.null(held$linked)) match(held$linked, rows)
      ),
      list(numbers = rows)
    )
  } else if (!is.null(source)) {
    shared$population$source$outline$stream <- portable_stream(source$outline$stream)
  }
  shared
}

read_chunk <- function(source, segments, control) {
  if (!is.null(source$held)) {
    return(make_chunk(source, segments, control))
  }
  outline <- source$outline
  wanted <- which(outline$row_segment %in% segments)
  if (length(wanted) == 0) { # only sampled units, which join the census
    source$held <- hold_rows(source, NULL, take_rows(source$survey$covariates, integer()), integer(), NULL)
    return(make_chunk(source, segments, control))
  }
  with_real_rows(outline, wanted, function(census, stands) {
    linked <- source$layout$link$row
    source$held <- hold_rows(
      source, census, census_covariates(source$survey, census$data), outline$row_segment[stands],
      if (!is.null(linked)) match(linked, stands)
    )
    make_chunk(source, segments, control)
  })
}

make_chunk <- function(source, segments, control) {
  survey <- source$survey
  rows <- segment_members(source$held, segments)
  link <- source$layout$link %||% list(segment = integer())
  units <- which(link$segment %in% segments)
  units <- units[order(link$segment[units], method = "radix")]

  # A complaint about cells cannot name the user's rows, so it is raised again from those.
  in_users_rows <- function(code) {
    withCallingHandlers(code, saekit_error_input = function(error) check_held_rows(source))
  }
  cells <- in_users_rows(collapse_rows(source, rows))
  observed <- chunk_observed(segments)
  if (length(units) > 0 && source$observes) {
    known <- list(count = cells$count, weight = link$weight[units])
    if (!is.null(link$row)) {
      own_cells <- cells$group[match(source$held$linked[units], rows)]
      known$count <- cells$count - count_units(survey, own_cells, length(cells$count), units)
    } else if (source$sample == "included") {
      known <- remove_by_covariates(survey, link, units, cells)
    }
    cells$count <- known$count
    observed <- chunk_observed(
      segments, units, link$segment[units], known$weight, unit_counts(survey, units)
    )
  } else if (source$sample == "excluded") {
    cells <- append_units(cells, survey, link, units)
  }
  with_totals(c(
    in_users_rows(sorted_cells(source, cells, segments)), observed,
    chunk_segments(source$layout, segments),
    infinite = source$infinite, pooled = source$pooled
  ))
}

# Equal rows become one cell. `group` is each row's cell.
collapse_rows <- function(source, rows) {
  size <- source$held$size
  weight <- source$held$weight
  segment <- source$held$segment
  distinct <- distinct_rows(
    c(list(segment), source$held$covariates, if (!is.null(weight)) list(weight)), rows
  )
  first <- rows[distinct$first]
  list(
    group = distinct$group, segment = segment[first],
    covariates = conform_covariates(
      source$survey$design, take_rows(source$held$covariates, first), "newdata"
    ),
    weight = if (is.null(weight)) rep(1, length(first)) else weight[first],
    count = if (is.null(size)) {
      as.double(tabulate(distinct$group, length(first)))
    } else {
      sums <- if (all(size[rows] == round(size[rows]))) group_sums else sorted_sums
      sums(size[rows], distinct$group, length(first))
    }
  )
}

# A synthetic prediction uses no observed value, so sampled units are predicted like the others.
append_units <- function(cells, survey, link, units) {
  list(
    segment = c(cells$segment, link$segment[units]),
    covariates = Map(c, cells$covariates, take_rows(survey$covariates, units)),
    weight = c(cells$weight, link$weight[units]), count = c(cells$count, unit_counts(survey, units))
  )
}

sorted_cells <- function(source, cells, segments) {
  survey <- source$survey
  sorted <- canonical_order(cells$segment, cells$covariates, cells$weight)
  sorted <- sorted[cells$count[sorted] > 0]
  chunk <- list(
    count = cells$count[sorted], weight = cells$weight[sorted],
    cell_start = c(0L, cumsum(tabulate(cells$segment[sorted], max(segments))[segments]))
  )
  if (length(sorted) == 0) {
    return(c(chunk, list(x = survey$x[0, , drop = FALSE])))
  }
  covariates <- take_rows(cells$covariates, sorted)
  chunk$x <- design_matrix(survey$design, covariates, length(sorted), "newdata")
  c(chunk, design_constants(survey$design, covariates, length(sorted), "newdata"))
}

check_held_rows <- function(source) {
  design <- source$survey$design
  covariates <- conform_covariates(design, source$held$covariates, "newdata")
  rows <- if (is.null(source$held$size)) {
    seq_along(source$held$rows)
  } else {
    which(source$held$size > 0)
  }
  area <- source$layout$area_key[source$held$segment[rows]]
  covariates <- take_rows(covariates, rows)
  rows <- source$held$numbers[rows] %||% rows
  design_matrix(design, covariates, length(rows), "newdata", area, rows)
  design_constants(design, covariates, length(rows), "newdata", rows)
}

# Sums by segment of values that are sorted by segment, with the given starts.
segment_sums <- function(values, start) {
  count <- length(start) - 1L
  if (length(values) == 0 && !is.matrix(values)) {
    return(numeric(count))
  }
  group_sums(values, rep.int(seq_len(count), diff(start)), count)
}

with_totals <- function(chunk) {
  chunk$size <- segment_sums(chunk$count, chunk$cell_start) +
    segment_sums(chunk$observed_count, chunk$observed_start)
  chunk$mass <- segment_sums(chunk$count * chunk$weight, chunk$cell_start) +
    segment_sums(chunk$observed_weight, chunk$observed_start)
  chunk
}
