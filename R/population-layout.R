# Which rows of a population belong to which row of the results.
#
# A domain is what a row of the results is about: an area, or a group of `by`. A segment is the part
# of a domain that lies in one area. Domains are in the order of the results, and segments by domain
# and then by the area's key. A layout has
#   codes, keys                      for each domain;
#   domain, area, area_key,
#   units_key, n                     for each segment: `area` indexes the survey's areas, or is NA;
#   [parent_key, sibling]            the same, in the two-fold model: see read_subareas();
#   row_segment                      for each row of the population;
#   unit_segment                     for each unit of the survey, NA if unknown or outside;
#   unit_domain                      the same, unless some are unknown.

# Adds `found`, each of the population's areas among the survey's, whose keys those areas then take.
match_areas <- function(fit, areas, target) {
  survey <- fit$survey
  found <- match_spellings(areas, survey)
  known <- !all(is.na(found)) || !is.null(areas$sibling) || any(areas$keys %in% fit$unsampled$keys)
  if (!known && target$type != "synthetic") stop_no_common_area(survey, areas$keys)
  absent <- setdiff(seq_along(survey$keys), found)
  if (length(absent) > 0) {
    inform(
      "Sampled, but not in {.arg newdata}, so only used in the fit:
       {list_areas(survey$keys[absent])}."
    )
    warn_if_total(survey, absent)
  }
  if (anyNA(found) && !is.numeric(areas$codes)) warn_if_split(areas$keys, found, survey$area$label)
  areas$found <- found
  # Matched by labels, an area without sample can have the code of another in the survey.
  clash <- if (anyNA(found)) is.na(found) & areas$keys %in% survey$keys
  areas$keys[clash] <- paste(areas$keys[clash], "(without sample)")
  areas$keys[!is.na(found)] <- survey$keys[found[!is.na(found)]]
  areas
}

# A second spelling of an area would be another area, without sample.
warn_if_split <- function(keys, found, label) {
  folded <- fold_letters(keys)
  warn_if_alike(keys[folded %in% folded[is.na(found)]], label, "newdata")
}

# A spreadsheet's row of totals passes for an area that the population lacks. It lies further beyond
# the other rows than those range, or it is named so.
warn_if_total <- function(survey, absent) {
  values <- survey$count %||% survey$direct %||% survey$y
  level <- area_averages(survey, values)
  apart <- absent
  if (length(absent) >= length(level) / 2) apart <- absent[which.max(abs(level[absent]))]
  range <- range(values[!unit_areas(survey) %in% apart])
  is_total <- abs(level[absent] - mean(range)) > 1.5 * diff(range) & absent %in% apart |
    grepl("^(grand |sub)?(totals?|totale|sum|all)$", fold_letters(survey$keys[absent]))
  if (any(is_total)) {
    warn(
      "total",
      "The survey has {list_areas(survey$keys[absent[is_total]])}, which {.arg newdata} lacks, and
       which looks like a row of totals.",
      x = "It takes part in the fit, and so moves every estimate.",
      i = "If it is no area, remove it from {.arg data} and fit again."
    )
  }
}

stop_no_common_area <- function(survey, keys) {
  stop_input(
    "{.arg newdata} and the survey have no {.var {survey$area$label}} in common.",
    x = "{.arg newdata} has {list_some(keys)}; the survey has {list_some(survey$keys)}.",
    i = "Use the same codes in both. If none of these areas was sampled, ask for the
         {.val synthetic} prediction."
  )
}

# `areas` come from match_areas(), and `groups` from index_codes(). `unit_groups` are the
# keys of the sampled units' groups, if known. With `add_units` they can make segments of their own.
# Unless NULL, `outside` marks units that the population lacks though it has their area.
new_layout <- function(fit, areas, groups = NULL, unit_groups = NULL, add_units = FALSE,
                       outside = NULL) {
  survey <- fit$survey
  found <- areas$found
  unit_area <- pick(positions(found, length(survey$keys)), unit_areas(survey))
  unit_area[outside] <- NA
  if (is.null(groups)) {
    area <- display_order(areas)
    place <- positions(area)
    layout <- list(
      codes = pick(areas$codes, area), keys = pick(areas$keys, area), domain = seq_along(area),
      area = area,
      row_segment = relabel(place, areas$index), unit_segment = pick(place, unit_area)
    )
  } else {
    layout <- grouped_layout(areas, groups, unit_area, unit_groups, add_units)
  }
  area <- layout$area
  layout$area <- pick(found, area)
  layout$area_key <- layout$units_key <- pick(areas$keys, area)
  layout$parent_key <- areas$parent_key[area]
  layout$sibling <- areas$sibling[area]
  layout$n <- (survey$sample_size %||% survey$n)[layout$area]
  layout$n[is.na(layout$area)] <- 0L
  layout$unit_domain <- pick(layout$domain, layout$unit_segment)
  if (length(area) == length(found) && is.null(unit_groups) && is.null(outside)) {
    return(layout)
  }

  # An area's units keep their random numbers under any `by` that leaves the area whole.
  split <- tabulate(area, length(found))[area] > 1
  layout$units_key[split] <- paste(
    layout$area_key[split], layout$keys[layout$domain[split]], sep = "\n"
  )
  partial <- split | !is.null(outside)
  layout$n[partial] <- count_units(survey, layout$unit_segment, length(area))[partial]
  layout$lost <- which(!is.na(unit_area) & is.na(layout$unit_segment))
  layout$n[split & area %in% unit_area[layout$lost]] <- NA
  if (length(layout$lost) > 0) layout$unit_domain <- NULL
  layout
}

grouped_layout <- function(areas, groups, unit_area, unit_groups, add_units) {
  shown <- display_order(groups)
  keys <- groups$keys[shown]
  count <- as.double(length(areas$keys))
  distinct <- distinct_rows(list(groups$index, areas$index))
  pairs <- (order(shown)[groups$index[distinct$first]] - 1) * count + areas$index[distinct$first]
  unit_pairs <- (match(unit_groups, keys) - 1) * count + unit_area
  segments <- sort(unique(c(pairs, if (add_units) unit_pairs)))
  area <- as.integer((segments - 1) %% count) + 1L

  # A unit whose area lies in one group is in that group, unless it is added with another.
  unit_segment <- if (is.null(unit_groups)) {
    rep(NA_integer_, length(unit_area))
  } else {
    match(unit_pairs, segments)
  }
  if (is.null(unit_groups) || !add_units) {
    whole <- which(tabulate(area, count)[unit_area] == 1)
    unit_segment[whole] <- match(unit_area[whole], area)
  }
  list(
    codes = groups$codes[shown], keys = keys, domain = as.integer((segments - 1) %/% count) + 1L,
    area = area, row_segment = match(pairs, segments)[distinct$group], unit_segment = unit_segment
  )
}

# Adds the `columns` of the population's table that describe whole domains.
with_domain_columns <- function(population, newdata, layout) {
  data <- describing_columns(newdata)
  domain <- relabel(layout$domain, layout$row_segment)
  c(population, list(columns = domain_columns(data, domain, length(layout$keys))))
}

# Sums over the segments of each domain.
domain_sums <- function(layout, values) {
  domains <- length(layout$keys)
  domain <- layout$domain
  if (is_identity(domain, domains)) values else group_sums(values + 0, domain, domains)
}

# The fields of a chunk that describe its segments to the core. Indices count from 0.
chunk_segments <- function(layout, segments) {
  area <- pick(layout$area, segments) - 1L
  area[is.na(area)] <- -1L
  domain <- pick(layout$domain, segments)
  list(
    area = area, area_key = pick(layout$area_key, segments),
    units_key = pick(layout$units_key, segments), parent_key = layout$parent_key[segments],
    sibling = if (!is.null(layout$sibling)) pmax(layout$sibling[segments] - 1L, -1L, na.rm = TRUE),
    domain_start = if (length(layout$domain) == length(layout$keys)) {
      0:length(segments)
    } else {
      c(0L, which(domain != c(domain[-1], 0L)))
    }
  )
}

# The fields of a chunk for observed units, given by their rows in the survey and sorted by segment.
chunk_observed <- function(segments, unit = integer(), segment = integer(), weight = numeric(),
                           count = rep(1, length(unit))) {
  list(
    observed_unit = unit - 1L, observed_weight = weight * count, observed_count = count,
    observed_start = if (length(unit) == 0) {
      integer(length(segments) + 1)
    } else {
      group_starts(findInterval(segment, segments), length(segments))
    }
  )
}

# Refuses areas with more sampled units than `size`, which is given for each segment.
check_population_covers <- function(fit, layout, size, remedy) {
  sampled <- which(!is.na(layout$area))
  n <- if (is.null(fit$survey$count)) fit$survey$n else fit$survey$sample_size
  if (!is.null(fit$survey$clock) && model_traits(fit)$joint) {
    n <- count_units(fit$survey, layout$area[layout$unit_segment], length(n))
  }
  total <- group_sums(as.double(size[sampled]), layout$area[sampled], length(n))
  short <- which(total < n & seq_along(n) %in% layout$area)
  if (length(short) > 0) {
    stop_input(
      "{.arg newdata} has fewer units than the survey in {list_areas(fit$survey$keys[short])}.",
      x = "The first has {total[short[1]]} in {.arg newdata} and {n[short[1]]} in the survey.",
      i = remedy
    )
  }
}

# The columns of codes that have one value in each domain, given each row's `domain`.
domain_columns <- function(data, domain, domains) {
  columns <- Filter(function(values) is.atomic(values) && is.null(dim(values)), unclass(data))
  if (length(domain) == domains) {
    return(take_rows(columns, positions(domain, domains)))
  }
  some <- replace(rep(NA_integer_, domains), domain, seq_along(domain))
  is_constant <- function(values) {
    !is.complex(values) && !is.raw(values) && .Call(ffi_is_constant, values, domain, some)
  }
  take_rows(Filter(is_constant, columns), some)
}
