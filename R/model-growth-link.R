# The sampled units in the population of sae_growth(), and the residuals of those that were not.
#
# Members are sampled units at a period: their `unit`, `period`, `atom` and `weight`. Those found in
# a census have its `row` in the panel. Those that are `added` to it, or found, have covariates `x`.

# The `index` of the ids in a panel's rows, and the sampled unit that each is `found` to be.
census_units <- function(fit, newdata, panel) {
  survey <- fit$survey
  column <- unit_column(survey, newdata, panel$periods)
  if (is.null(column)) {
    return(NULL)
  }
  codes <- read_codes(column, newdata$data, "newdata")
  index <- codes$index[panel$row]
  twice <- unique(panel$row[duplicated(distinct_rows(list(index, panel$period))$group)])
  refuse_rows(
    twice > 0, "repeats at one time", column$label, "newdata", "An id must name one unit.", twice
  )
  first <- survey$rows[!duplicated(survey$units$index)]
  ours <- code_keys(read_column(column, fit$data, "data")[first], column$label, "data")
  list(index = index, found = match(codes$keys, ours)[index], label = column$label)
}

linked_members <- function(fit, newdata, panel) {
  if (!is.null(newdata$sample) && newdata$sample != "included") {
    return(NULL)
  }
  if (!is.null(panel$unit)) {
    return(found_members(fit$survey, newdata, panel))
  }
  if (!is.null(newdata$weights)) stop_needs_unit_ids()
  members <- all_members(fit$survey, panel)
  take_rows(members, members$atom %in% panel$atom)
}

stop_needs_unit_ids <- function() {
  stop_input(
    "With {.arg weights}, or a {.arg by} that cuts across areas, each sampled unit must be found.",
    i = "Use {.code sample = \"included\"}, and give the census the column of units."
  )
}

# Every unit of the population's areas and groups, at every period.
all_members <- function(survey, panel) {
  found <- survey_segments(survey, panel, which(!duplicated(survey$units$index)))
  if (any(found$split)) stop_needs_unit_ids()
  unit <- which(!is.na(found$segment))
  each <- each_period(length(unit), panel$periods)
  unit <- unit[each$row]
  list(
    unit = unit, period = each$period, atom = panel_atom(panel, found$segment[unit], each$period),
    weight = rep(1, length(unit))
  )
}

# Each member's row in the survey, or NA if it was not observed then.
member_rows <- function(survey, panel, members) {
  match_rows(
    list(members$unit, panel$periods$number[members$period]),
    list(survey$units$index, survey$clock$number)
  )
}

found_members <- function(survey, newdata, panel) {
  row <- which(!is.na(panel$unit$found))
  members <- list(
    unit = panel$unit$found[row], period = panel$period[row], atom = panel$atom[row],
    weight = panel$weight[row], row = row
  )
  first <- match(members$unit, survey$units$index)
  agrees <- panel$areas$found[panel$area[row]] == unit_areas(survey)[first] &
    panel$group[row] == survey$groups$index[first] & panel$size[row] >= 1
  refuse_rows(
    !agrees %in% TRUE, "names a sampled unit of another area or group", panel$unit$label, "newdata",
    "Give it the same area and group in both tables, and a size of at least 1.", panel$row[row]
  )
  own <- member_rows(survey, panel, members)
  needed <- !is.na(survey_segments(survey, panel, seq_along(survey$y))$segment) &
    survey$clock$number %in% panel$periods$number
  refuse_rows(
    needed & !seq_along(needed) %in% own, "is not found in `newdata`", panel$unit$label, "data",
    "If the census lacks sampled units, use `sample = \"unlinked\"`.", survey$rows
  )
  if (length(row) == 0) {
    return(members)
  }
  plain <- without_curves(survey)
  rows <- replace(panel, c("row", "period"), list(seq_along(row), members$period))
  x <- panel_design(plain, table_rows(newdata$data, panel$row[row]), rows, rows_design)
  x <- (survey_design(plain, own) - x)[, -1, drop = FALSE]
  x[is.na(own), ] <- 0
  c(members, list(x = x))
}

added_members <- function(fit, newdata, panel) {
  survey <- without_curves(fit$survey)
  warn_dropped_units(fit)
  members <- all_members(survey, panel)
  own <- member_rows(survey, panel, members)
  varying <- setdiff(names(varying_covariates(survey)), survey$clock$column$label)
  if (anyNA(own) && length(varying) > 0) {
    stop_input(
      "The sampled units join the population, but {.var {varying}} {?is/are} unknown at the times
       when they were not observed.",
      i = "Put them into the census, and use {.code sample = \"included\"}."
    )
  }
  rows <- ifelse(is.na(own), match(members$unit, survey$units$index), own)
  if (!is.null(newdata$weights)) {
    members$weight <- survey_weights(fit, newdata, seq_along(survey$y) %in% rows)[rows]
  }
  covariates <- at_period(
    survey, take_rows(survey$covariates, rows), panel$periods, members$period, length(rows)
  )
  c(
    members,
    list(x = census_design(survey, covariates, length(rows))[, -1, drop = FALSE], added = TRUE)
  )
}

with_members <- function(fit, panel, atoms, members) {
  sums <- function(values) sorted_sums(values, members$atom, length(atoms$mass))
  count <- tabulate(members$atom, length(atoms$mass))
  if (!is.null(members$x)) atoms$x <- atoms$x + sums(members$x * members$weight)
  if (isTRUE(members$added)) {
    atoms$size <- atoms$size + count
    atoms$mass <- atoms$mass + sums(members$weight)
    return(atoms)
  }
  short <- which(atoms$size < count)
  if (length(short) > 0) {
    stop_input(
      "{.arg newdata} has fewer units than the survey in
       {list_areas(panel$areas$keys[unique(panel$segments$area[atoms$segment[short]])])}.",
      x = "The first has {atoms$size[short[1]]} in one group, and the survey {count[short[1]]}.",
      i = "The size counts all units, those ever sampled included."
    )
  }
  atoms$squares <- pmax(atoms$squares - sums(members$weight^2), 0) * (atoms$size > count)
  atoms
}

point_entries <- function(fit, panel, atom, series, period, weight) {
  list(
    atom = as.integer(atom), series = as.double(series),
    time = core_time(fit$survey$mixed, panel$periods$number[period]), level = as.double(weight),
    error = as.double(weight)
  )
}

member_entries <- function(fit, panel, members) {
  point_entries(fit, panel, members$atom, members$unit, members$period, members$weight)
}

# Units that are present at the same times act as one, weighted by the root of their squares.
# Without ids, the smaller of two periods' populations is taken to be part of the larger.
# With ids, the units that share two atoms act as two, by the Cholesky factor of their products.
unobserved_entries <- function(fit, panel, atoms) {
  pairs <- atoms$pairs
  if (!is.null(pairs)) {
    before <- sqrt(pairs[, 3])
    shared <- ifelse(before > 0, pairs[, 5] / before, 0)
    rest <- pairs[, 4] - shared^2
    weight <- c(before, shared, sqrt(rest * (rest > 1e-12 * pairs[, 4])))
    used <- which(weight > 0)
    atom <- c(pairs[, c(1, 2, 2)])[used]
    series <- outer(2 * seq_along(before), c(0, 0, 1), `+`)[used]
    return(point_entries(fit, panel, atom, -series, atoms$period[atom], weight[used]))
  }
  count <- length(panel$periods$number)
  sorted <- order(atoms$segment, atoms$squares, method = "radix")
  squares <- matrix(atoms$squares[sorted], count)
  rise <- squares - rbind(0, squares[-count, , drop = FALSE])
  layer <- which(rise > 1e-12 * squares)
  each <- count + 1L - row(rise)[layer]
  atom <- sorted[sequence(each, layer)]
  point_entries(
    fit, panel, atom, -rep(layer, each), atoms$period[atom], rep(sqrt(rise[layer]), each)
  )
}
