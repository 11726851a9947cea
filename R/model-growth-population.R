# The population of sae_growth() as atoms, one for each segment and time: see model-mixed-pieces.R.
# Here a segment is one group's part of a domain in one area.

#' @export
model_population.growth <- function(fit, newdata, target, control) {
  if (has_fixed_curves(fit) && target$type == "synthetic") {
    stop_input("Fixed curves have no synthetic prediction.", i = "Use {.code curves = \"random\"}.")
  }
  panel <- if (is.null(newdata)) own_panel(fit, target) else read_panel_population(
    fit, newdata, target
  )
  panel <- with_segments(fit$survey, panel)
  panel$linked <- identical(newdata$sample, "included") && target$type != "synthetic"
  atoms <- panel_atoms(fit, newdata, panel, control)
  members <- if (!panel$sizeless && target$type != "synthetic") linked_members(fit, newdata, panel)
  if (identical(newdata$sample, "excluded")) members <- added_members(fit, newdata, panel)
  if (!is.null(members)) {
    atoms <- with_members(fit, panel, atoms, members)
  }
  blocks <- panel_blocks(fit, panel, atoms)
  powers <- curve_powers(fit$survey$curve, panel$periods$number[atoms$period]) * atoms$mass
  curves <- if (!has_fixed_curves(fit)) {
    group_curves(fit$survey, powers, panel$segments$group[atoms$segment])
  }
  entries <- Map(
    c, member_entries(fit, panel, members), unobserved_entries(fit, panel, atoms)
  )
  table <- panel_table(fit, target, panel, atoms)
  population <- pieces_population(
    fit, target, table$layout, blocks,
    list(
      block = blocks$of_segment[atoms$segment], x = cbind(curves, atoms$x),
      z = product(powers, fit$survey$curve$basis)
    ),
    entries, table$terms
  )
  c(population, list(columns = take_rows(panel$columns, table$domain)))
}

# A panel has the `periods`, the `areas`, the `domains` of `by`, and for each of its rows the
# `area`, `group`, `domain`, `period`, `size`, `weight`, and its `row` in `newdata`; and, unless
# that is a census, its design `x`. A table without times gives one row for each period.
read_panel_population <- function(fit, newdata, target) {
  survey <- without_curves(fit$survey)
  check_row_wise(survey)
  data <- newdata$data
  areas <- match_areas(fit, read_population_areas(fit, data), target)
  by <- new_code_column(target$by, data, "newdata", "by")
  domains <- if (is.null(by)) areas else read_groups(by, data)
  group <- population_groups(survey, data)
  panel <- panel_rows(survey, data, target$periods)
  is_means <- inherits(newdata, "sae_area_means")
  if (is_means) {
    keys <- list(areas$index[panel$row], group[panel$row], panel$period)
    twice <- unique(panel$row[duplicated(distinct_rows(keys)$group)])
    refuse_rows(
      twice > 0, "has the same group and time again", survey$area$label, "newdata",
      "For units or cells, use `census()`.", twice
    )
  }
  ones <- rep(1, length(panel$row))
  c(panel, list(
    areas = areas, domains = domains, area = areas$index[panel$row], group = group[panel$row],
    domain = domains$index[panel$row], size = newdata$size[panel$row] %||% ones,
    weight = newdata$weight[panel$row] %||% ones, sizeless = is_means && is.null(newdata$size),
    x = if (is_means) panel_design(survey, data, panel, mean_design),
    columns = domain_columns(describing_columns(newdata), domains$index, length(domains$keys)),
    unit = if (!is_means) census_units(fit, newdata, panel)
  ))
}

population_groups <- function(survey, data) {
  column <- survey$groups$column
  if (is.null(column)) {
    return(rep(1L, nrow(data)))
  }
  codes <- read_codes(column, data, "newdata")
  group <- match_keys(codes$keys, survey$groups$keys, column$label)[codes$index]
  if (anyNA(group)) {
    stop_input(
      "{.var {column$label}} has a group in {.arg newdata} that the survey never had.",
      x = "{list_some(codes$keys[unique(codes$index[is.na(group)])])}, in
           {list_rows(which(is.na(group)))}.",
      i = "Remove those rows, or merge the group with another in both tables."
    )
  }
  group
}

# The fit's own areas, as infinite populations.
own_panel <- function(fit, target) {
  survey <- without_curves(fit$survey)
  own <- setdiff(names(survey$covariates), survey$clock$column$label)
  if (!all(vapply(survey$covariates[own], is_area_constant, NA, survey))) stop_needs_newdata()
  cells <- expand.grid(group = seq_along(survey$groups$keys), area = seq_along(survey$keys))
  if (has_fixed_curves(fit)) {
    cells <- cells[!is.na(match_rows(cells, list(survey$groups$index, unit_areas(survey)))), ]
  }
  panel <- each_period(nrow(cells), target$periods %||% survey_periods(survey))
  area <- cells$area[panel$row]
  covariates <- take_rows(survey$covariates, survey$start[area + 1])
  covariates <- at_period(survey, covariates, panel$periods, panel$period, length(area))
  areas <- list(keys = survey$keys, codes = survey$codes, found = seq_along(survey$keys))
  ones <- rep(1, length(area))
  c(panel, list(
    areas = areas, domains = areas, area = area, domain = area, group = cells$group[panel$row],
    size = ones, weight = ones, sizeless = TRUE,
    x = census_design(survey, covariates, length(area))
  ))
}

# Adds the `segments`, in the order of the results, and each row's `atom`.
with_segments <- function(survey, panel) {
  keys <- list(
    domain = order(display_order(panel$domains))[panel$domain], group = panel$group,
    area = panel$area
  )
  distinct <- sorted_distinct(keys)
  panel$segments <- take_rows(keys, distinct$first)
  panel$segments$sampled <- panel$areas$found[panel$segments$area]
  panel$atom <- panel_atom(panel, distinct$group, panel$period)
  panel
}

panel_atom <- function(panel, segment, period) {
  (segment - 1L) * length(panel$periods$number) + period
}

panel_blocks <- function(fit, panel, atoms) {
  survey <- fit$survey
  keys <- panel$areas$keys[panel$segments$area]
  if (!is.null(survey$core$keys)) keys <- block_keys(survey, keys, panel$segments$group)
  distinct <- unique(keys)
  sampled <- match(distinct, mixed_blocks(survey)$keys)
  unknown <- intersect(distinct[is.na(sampled)], keys[atoms$segment[atoms$mass > 0]])
  if (has_fixed_curves(fit) && length(unknown) > 0) {
    stop_input(
      "A fixed curve cannot be estimated for an area and group without sample.",
      x = "There is none in {list_blocks(unknown)}.",
      i = "Fit with {.code curves = \"random\"}, which borrows from the other areas, or leave those
           out of {.arg newdata}."
    )
  }
  list(keys = distinct, sampled = sampled, of_segment = match(keys, distinct))
}

# The table's `layout` and `terms`. It has no row for a domain that has no units at a time.
panel_table <- function(fit, target, panel, atoms) {
  survey <- fit$survey
  periods <- panel$periods
  segments <- take_rows(panel$segments, atoms$segment)
  by_group <- target$by_group && !is.null(survey$groups$column)
  if (panel$sizeless && !by_group && length(survey$groups$keys) > 1) stop_without_sizes()
  cell <- sorted_distinct(list(segments$domain, atoms$period, segments$group * by_group))
  sums <- function(values) group_sums(values + 0, cell$group, length(cell$first))
  mass <- sums(atoms$mass)
  shown <- which(mass > 0)
  row <- match(cell$group, shown)
  sign <- rep(1, length(row))
  if (periods$change) {
    later <- cell$group[panel_atom(panel, atoms$segment, 2L)]
    earlier <- cell$group[panel_atom(panel, atoms$segment, 1L)]
    shown <- sort(unique(later[mass[later] > 0 & mass[earlier] > 0]))
    row <- match(later, shown)
    sign[atoms$period == 1] <- -1
  }
  if (length(shown) == 0) stop_input("{.arg newdata} has no units at those times.")
  first <- cell$first[shown]
  domain <- display_order(panel$domains)[segments$domain[first]]
  used <- which(!is.na(row))
  columns <- list(
    from = if (periods$change) rep(periods$codes[1], length(first)),
    time = periods$codes[atoms$period[first]],
    group = if (by_group) survey$groups$codes[segments$group[first]]
  )
  samples <- atom_samples(survey, panel)
  list(
    domain = domain,
    layout = list(
      unit_domain = if (!periods$change && !anyNA(samples$n)) row[samples$atom],
      codes = panel$domains$codes[domain], keys = panel$domains$keys[domain],
      columns = Filter(length, columns), n = as.integer(sums(samples$n)[shown]),
      size = if (panel$sizeless) NA_real_ else sums(atoms$size)[shown], mass = mass[shown],
      before = if (periods$change) {
        take_rows(list(size = sums(atoms$size), mass = mass), earlier[first])
      }
    ),
    terms = list(
      atom = used, domain = row[used], total = sign[used], mean = (sign / mass[cell$group])[used]
    )
  )
}

# The segment of each of the survey's `rows`, and which segments share their area and group.
survey_segments <- function(survey, panel, rows) {
  keys <- panel$segments[c("sampled", "group")]
  pair <- distinct_rows(keys)$group
  list(
    segment = match_rows(list(unit_areas(survey)[rows], survey$groups$index[rows]), keys),
    split = !is.na(keys$sampled) & tabulate(pair)[pair] > 1
  )
}

# The `atom` of each of the survey's rows, and their number `n` in each: NA where `by` cuts across
# an area's group.
atom_samples <- function(survey, panel) {
  found <- survey_segments(survey, panel, seq_along(survey$y))
  atom <- panel_atom(panel, found$segment, match(survey$clock$number, panel$periods$number))
  split <- rep(found$split, each = length(panel$periods$number))
  list(atom = atom, n = replace(tabulate(atom, length(split)), split, NA))
}
