# Reading a census a chunk at a time, so that memory follows the chunk and not the census.
#
# A chunk is a run of segments in the form that src/engine/census.h describes, with two more fields
# for each segment: its number of units, `size`, and their summed weights, `mass`.

census_population <- function(fit, newdata, target) {
  has_units <- model_traits(fit)$units
  if (!has_units) check_unlinked(newdata)
  covariates <- census_covariates(fit$survey, newdata$data)
  layout <- linked_layout(fit, newdata, target)
  row_counts <- tabulate(layout$row_segment, length(layout$area))
  size <- if (is.null(newdata$size)) {
    row_counts
  } else {
    group_sums(newdata$size, layout$row_segment, length(row_counts))
  }
  check_census_sizes(fit, newdata, target, layout, size)

  source <- list(
    fit = fit, newdata = newdata, layout = layout, covariates = covariates,
    rows = order(layout$row_segment, method = "radix"), row_start = c(0L, cumsum(row_counts)),
    observes = target$type != "synthetic", infinite = !has_units,
    pooled = !model_traits(fit)$linear && all(target$indicators$kind %in% c("mean", "category"))
  )
  chunks <- split_segments(layout, row_counts, whole_domains = !all(target$indicators$additive))
  population <- list(
    layout = layout, chunks = chunks,
    sizeless = !has_units && is.null(newdata$size) && all(size == 1),
    shares = vapply(chunks, function(segments) sum(size[segments] + 1), 0) / sum(size + 1),
    read = function(segments) read_chunk(source, segments)
  )
  with_domain_columns(population, newdata$data, layout)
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

check_census_sizes <- function(fit, newdata, target, layout, size) {
  if (newdata$sample == "excluded") {
    size <- size + count_units(fit$survey, layout$link$segment, length(size))
  } else if (model_traits(fit)$units) {
    remedy <- if (nrow(newdata$data) == length(size) && is.null(newdata$size)) {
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
  if (!is.null(newdata$size) && model_traits(fit)$units &&
      (simulates || (target$with_truth && !target$linear))) {
    remedy <- "Units are simulated here, so round the sizes."
    refuse_rows(
      newdata$size != round(newdata$size), "is not a whole number", "size", "newdata", remedy
    )
  }
}

split_segments <- function(layout, row_counts, whole_domains) {
  before <- cumsum(as.double(row_counts)) - row_counts
  if (whole_domains) before <- before[match(layout$domain, layout$domain)]
  unname(split(seq_along(before), as.integer(before %/% getOption("saekit.chunk_rows", 32768))))
}

read_chunk <- function(source, segments) {
  survey <- source$fit$survey
  first <- segments[1]
  last <- segments[length(segments)]
  before <- source$row_start[first]
  rows <- source$rows[before + seq_len(source$row_start[last + 1] - before)]
  link <- source$layout$link %||% list(segment = integer())
  units <- which(link$segment >= first & link$segment <= last)
  units <- units[order(link$segment[units], method = "radix")]

  # A complaint about cells cannot name the user's rows, so it is raised again from the whole table.
  in_users_rows <- function(code) {
    withCallingHandlers(code, saekit_error_input = function(error) check_whole_census(source))
  }
  cells <- in_users_rows(collapse_rows(source, rows))
  observed <- chunk_observed(segments)
  if (length(units) > 0 && source$observes) {
    known <- list(count = cells$count, weight = link$weight[units])
    if (!is.null(link$row)) {
      own_cells <- cells$group[match(link$row[units], rows)]
      known$count <- cells$count - count_units(survey, own_cells, length(cells$count), units)
    } else if (source$newdata$sample == "included") {
      known <- remove_by_covariates(source$fit, link, units, cells)
    }
    cells$count <- known$count
    observed <- chunk_observed(
      segments, units, link$segment[units], known$weight, unit_counts(survey, units)
    )
  } else if (source$newdata$sample == "excluded") {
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
  size <- source$newdata$size
  weight <- source$newdata$weight
  segment <- source$layout$row_segment
  distinct <- distinct_rows(
    c(list(segment), source$covariates, if (!is.null(weight)) list(weight)), rows
  )
  first <- rows[distinct$first]
  list(
    group = distinct$group, segment = segment[first],
    covariates = conform_covariates(
      source$fit$survey$design, take_rows(source$covariates, first), "newdata"
    ),
    weight = if (is.null(weight)) rep(1, length(first)) else weight[first],
    count = if (is.null(size)) {
      as.double(tabulate(distinct$group, length(first)))
    } else {
      group_sums(size[rows], distinct$group, length(first))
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
  survey <- source$fit$survey
  sorted <- canonical_order(cells$segment, cells$covariates, cells$weight)
  sorted <- sorted[cells$count[sorted] > 0]
  chunk <- list(
    count = cells$count[sorted], weight = cells$weight[sorted],
    cell_start = group_starts(cells$segment[sorted] - segments[1] + 1L, length(segments))
  )
  if (length(sorted) == 0) {
    return(c(chunk, list(x = survey$x[0, , drop = FALSE])))
  }
  covariates <- take_rows(cells$covariates, sorted)
  chunk$x <- design_matrix(survey$design, covariates, length(sorted), "newdata")
  c(chunk, design_constants(survey$design, covariates, length(sorted), "newdata"))
}

check_whole_census <- function(source) {
  design <- source$fit$survey$design
  covariates <- conform_covariates(design, source$covariates, "newdata")
  rows <- if (is.null(source$newdata$size)) {
    seq_along(source$rows)
  } else {
    which(source$newdata$size > 0)
  }
  area <- source$layout$area_key[source$layout$row_segment[rows]]
  covariates <- take_rows(covariates, rows)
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
