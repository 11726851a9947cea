# A population whose areas have subareas.

# As read_population_areas(), with each subarea's `parent_key` and a sampled `sibling`.
read_subareas <- function(survey, data) {
  nest <- survey$nest
  if (!has_column(nest$column, data)) {
    stop_input(
      "{.arg newdata} needs the column {.var {nest$column$label}}.",
      i = "Its codes may be new: a subarea without sample still has its area's effect."
    )
  }
  areas <- read_codes(survey$area, data, "newdata")
  parent <- match_spellings(areas, survey$parents)
  if (all(is.na(parent))) stop_no_common_area(survey$parents, areas$keys)
  area_keys <- ifelse(is.na(parent), areas$keys, survey$parents$keys[parent])
  own <- read_codes(nest$column, data, "newdata")
  known <- unique(nest$own)
  found <- match_keys(own$keys, known, nest$column$label)
  pair <- distinct_rows(list(areas$index, own$index))
  area <- areas$index[pair$first]
  keys <- nested_keys(
    area_keys[area], ifelse(is.na(found), own$keys, known[found])[own$index[pair$first]]
  )
  sorted <- order(keys, method = "radix")
  list(
    index = positions(sorted)[pair$group], keys = keys[sorted], codes = keys[sorted],
    parent_key = area_keys[area][sorted], sibling = match(parent[area], nest$parent)[sorted]
  )
}

# Results are for the areas, unless `by` says otherwise. Subareas whose codes repeat get their
# area's code in front.
nested_groups <- function(survey, by, data) {
  if (is.null(by)) {
    return(survey$area)
  }
  if (identical(by$expression, survey$nest$column$expression)) {
    codes <- lapply(
      list(survey$area, by), function(column) read_codes(column, data, "newdata")$index
    )
    if (length(distinct_rows(codes)$first) > max(codes[[2]])) {
      by$expression <- call("nested_codes", survey$area$expression, by$expression)
      by$columns <- union(survey$area$columns, by$columns)
      by$env <- list2env(list(nested_codes = nested_codes), parent = by$env)
    }
  }
  by
}

nested_codes <- function(area, own) {
  nested_keys(code_keys(area, "area", "newdata"), code_keys(own, "subarea", "newdata"))
}

# A sampled subarea that the population lacks still tells of its area's effect.
with_absent_subareas <- function(layout, survey, target, sample) {
  absent <- which(
    !seq_along(survey$keys) %in% layout$area & survey$core$parent_key %in% layout$parent_key
  )
  if (length(absent) > 0 && !identical(sample %||% "unlinked", "unlinked")) {
    stop_input(
      "{.arg newdata} lacks sampled subareas of its areas: {list_some(survey$keys[absent])}.",
      i = "List one that was sampled in full by a row of size 0, or use {.code sample =
           \"unlinked\"}."
    )
  }
  if (length(absent) > 0 && is.null(target$by)) {
    segment <- match(survey$core$parent_key[absent], layout$parent_key)
    layout$n <- layout$n + tabulate(rep(segment, survey$n[absent]), length(layout$n))
    parent <- match(survey$core$parent_key, layout$parent_key)
    layout$unit_domain <- layout$domain[parent[unit_areas(survey)]]
  }
  layout
}
