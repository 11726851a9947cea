# Finding the survey's units in a census.

# The layout of a census, with a `link` unless the sample is unlinked. For each unit of the survey
# the link has its `segment` (NA outside the population), its `weight` if that is known yet, and its
# census `row` if it has an id.
linked_layout <- function(fit, newdata, target) {
  areas <- match_areas(fit, read_population_areas(fit, newdata$data), target)
  by <- by_column(fit, target, newdata$data)
  groups <- if (!is.null(by)) read_groups(by, newdata$data)
  row <- if (!is.null(newdata$id)) {
    atoms <- target$atoms %||% list(row = areas$found[areas$index], unit = unit_areas(fit$survey))
    find_by_id(fit, newdata, atoms$row, atoms$unit)
  }
  unit_groups <- if (!is.null(by)) {
    if (is.null(row)) survey_groups(fit, newdata, by, groups) else groups$keys[groups$index[row]]
  }
  layout <- new_layout(
    fit, areas, groups, unit_groups, newdata$sample == "excluded", target$outside
  )
  if (!is.null(fit$survey$nest)) {
    layout <- with_absent_subareas(layout, fit$survey, target, newdata$sample)
  }
  if (newdata$sample == "unlinked") {
    return(layout)
  }
  if (length(layout$lost) > 0) {
    stop_input(
      "The {.var {by$label}} of some sampled units is unknown, or not in {.arg newdata}.",
      x = "In the survey's {list_rows(fit$survey$rows[layout$lost])}.",
      i = "Give both tables that column, with the same codes, or link them by {.arg id}."
    )
  }
  if (newdata$sample == "excluded") warn_dropped_units(fit)
  link <- list(segment = layout$unit_segment, row = row)
  link$line <- target$own_lines$values
  link$weight <- if (is.null(newdata$weights)) {
    rep(1, length(link$segment))
  } else if (is.null(row)) {
    survey_weights(fit, newdata, !is.na(link$segment))
  } else {
    newdata$weight[row]
  }
  layout$link <- if (is.null(by) && is.null(newdata$weights) && is.null(link$line)) {
    link
  } else {
    settle_ties(fit$survey, link)
  }
  layout
}

survey_groups <- function(fit, newdata, by, groups) {
  data <- in_survey(fit, newdata, by)
  if (is.null(data)) {
    return(NULL)
  }
  own <- index_codes(read_column(by, data, "data")[fit$survey$rows], by$label, "data")
  groups$keys[match_keys(own$keys, groups$keys, by$label)][own$index]
}

survey_weights <- function(fit, newdata, needed) {
  data <- in_survey(fit, newdata, newdata$weights)
  if (is.null(data)) {
    if (newdata$sample == "included") {
      return(NULL)
    }
    stop_input(
      "The sampled units join the population, so they need {.arg weights} too.",
      i = "Give both tables {.code {newdata$weights$label}} as a plain column, then fit again."
    )
  }
  weight <- rep(NA_real_, length(needed))
  weight[needed] <- read_amounts(newdata$weights, data, "data", fit$survey$rows[needed], FALSE)
  weight
}

warn_dropped_units <- function(fit) {
  dropped <- nrow(fit$data) - length(fit$survey$rows)
  if (dropped > 0) {
    warn(
      "dropped_units",
      "The fit dropped {dropped} row{?s} of the survey, which {?is/are} not added to the
       population.",
      i = "With {.code sample = \"excluded\"}, such units belong in the census."
    )
  }
}

# The census row of each sampled unit. `row_area` is each census row's area in the survey, and
# `area` each unit's; over time, both are areas at a time.
find_by_id <- function(fit, newdata, row_area, area) {
  label <- newdata$id$label
  survey <- fit$survey
  ours <- read_column(newdata$id, fit$data, "data")[survey$rows]
  theirs <- read_column(newdata$id, newdata$data, "newdata")
  if (!is.numeric(ours) || !is.numeric(theirs)) {
    ours <- code_keys(ours, label, "data")
    theirs <- code_keys(theirs, label, "newdata")
  }
  needed <- area %in% row_area
  refuse <- function(bad, problem, remedy) {
    refuse_rows(needed & bad, problem, label, "data", remedy, survey$rows)
  }
  refuse(is.na(ours), "is missing", "Every sampled unit needs its id.")
  ids <- unique(ours)
  unit_key <- (area - 1) * as.double(length(ids)) + match(ours, ids)
  refuse(duplicated(unit_key), "repeats within an area", "An id must name one unit.")
  row_key <- (row_area - 1) * as.double(length(ids)) + match(theirs, ids)
  hits <- which(row_key %in% unit_key)
  refuse_rows(
    duplicated(row_key[hits]), "repeats within an area", label, "newdata",
    "An id must name one unit.", hits
  )
  row <- hits[match(unit_key, row_key[hits])]
  refuse(
    is.na(row), "is not found in the same area of `newdata`",
    "If the census lacks sampled units, use `sample = \"unlinked\"`."
  )
  if (!is.null(newdata$size) || !is.null(survey$count)) {
    refuse(
      (newdata$size[row] %||% 1) < unit_counts(survey, seq_along(row)),
      "points to a row of `newdata` with too few units", "Raise that row's size."
    )
  }
  row
}

# Units with the same area, covariates and response are in the survey's row order, and each has its
# own random numbers. Sorting their links makes results independent of that order.
settle_ties <- function(survey, link) {
  tie <- tied_units(survey)
  sorted <- order(tie, link$segment, link$weight %||% tie, link$line %||% tie)
  lapply(link, function(values) values[sorted][positions(order(tie))])
}

# Takes the sampled `units` out of the cells that share their segment and covariates, and their
# weight if the survey has it. Returns the cells' new `count` and the units' `weight`.
remove_by_covariates <- function(survey, link, units, cells) {
  ours <- c(
    list(link$segment[units]), take_rows(survey$covariates, units),
    if (!is.null(link$weight)) list(link$weight[units])
  )
  theirs <- c(list(cells$segment), cells$covariates, if (!is.null(link$weight)) list(cells$weight))
  comparable <- function(a, b) if (is.character(a)) c(a, b) else c(unclass(a), unclass(b)) + 0
  distinct <- distinct_rows(Map(comparable, theirs, ours))
  n_cells <- length(cells$count)
  groups <- length(distinct$first)
  cell_group <- distinct$group[seq_len(n_cells)]
  unit_group <- distinct$group[-seq_len(n_cells)]
  wanted <- count_units(survey, unit_group, groups, units)
  left <- group_sums(cells$count, cell_group, groups) - wanted
  if (any(left < 0)) {
    stop_input(
      "{.arg newdata} does not include all sampled units: it has too few with their area and
       values.",
      x = "In the survey's {list_rows(survey$rows[units[left[unit_group] < 0]])}.",
      i = "Link the tables by {.arg id}, or use {.code sample = \"unlinked\"}."
    )
  }
  first <- distinct$first
  unclear <- unit_group %in% cell_group[cells$weight != cells$weight[first[cell_group]]]
  if (any(unclear)) {
    stop_input(
      "Some sampled units match units of different {.arg weights} in {.arg newdata}.",
      x = "In the survey's {list_rows(survey$rows[units[unclear]])}.",
      i = "Link the tables by {.arg id}, or give the survey the column of weights too."
    )
  }
  count <- replace(cells$count, wanted[cell_group] > 0, 0)
  count[first[wanted > 0]] <- left[wanted > 0]
  list(count = count, weight = cells$weight[first[unit_group]])
}

# The census's column of ids, or NULL if it has none or they are of no use.
unit_column <- function(survey, newdata, periods) {
  column <- newdata$id %||% survey$units$column
  follows <- isTRUE(periods$change) && has_column(survey$clock$column, newdata$data)
  if ((newdata$sample == "included" || follows) && has_column(column, newdata$data)) column
}
