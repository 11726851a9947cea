# The two-fold nested-error model: see src/models/two_fold.h.
#
# The core and the populations take the subareas as their areas. `survey$core` has their `keys`,
# `start` and parents, and `survey$nest` the `column`, each one's `parent` and its `own` key.

# Subareas are told apart within their area, so their codes may repeat across areas.
nested_keys <- function(area, own) {
  paste(area, own, sep = " / ")
}

with_subarea_order <- function(input, column, data) {
  own <- index_codes(read_column(column, data, "data"), column$label, "data")
  input$needed <- stats::setNames(list(own$index), column$label)
  input$nest <- c(own, list(column = column))
  input
}

with_subareas <- function(survey, nest) {
  area <- unit_areas(survey)
  own <- nest$index[survey$rows]
  first <- distinct_rows(list(area, own))$first
  parent <- area[first]
  survey$nest <- list(column = nest$column, parent = parent, own = nest$keys[own[first]])
  survey$core <- list(
    keys = nested_keys(survey$keys[parent], survey$nest$own), start = c(first - 1L, length(area)),
    parent_start = group_starts(parent, length(survey$keys)), parent_key = survey$keys[parent]
  )
  inner <- by_subarea(survey)
  spare <- length(first) - length(survey$keys)
  if (spare <= area_level_columns(inner) - area_level_columns(survey)) {
    stop_input(
      "Too few areas have more than one {.var {nest$column$label}} to tell the two levels apart.",
      x = "{.arg data} has {length(first)} in {length(survey$keys)} areas.",
      i = "Leave out {.arg subarea}, and check that it is the smaller of the two."
    )
  }
  check_both_levels(inner)
  survey
}

# The survey with its subareas as areas, and the real ones as `parents`.
by_subarea <- function(survey) {
  survey$parents <- survey[c("keys", "labels", "area")]
  survey[c("keys", "codes", "start")] <- survey$core[c("keys", "keys", "start")]
  survey$n <- diff(survey$start)
  survey$labels <- NULL
  survey
}

nested_population <- function(fit, newdata, target, control) {
  if (is.null(newdata)) {
    stop_input("{.arg newdata} is needed, with each row's {.var {fit$survey$nest$column$label}}.")
  }
  fit$survey <- by_subarea(fit$survey)
  unit_population(fit, newdata, target, control)
}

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

nested_traits <- function(fit) {
  survey <- fit$survey
  utils::modifyList(ner_traits, list(
    title = "Two-fold nested-error model", params = c(linear_traits$params, "subarea"),
    structure = paste0(
      "Subareas: ", with_commas(length(survey$core$keys)), " of ", survey$nest$column$label
    ),
    variances = c("area", "subarea", "residual"), dependent = TRUE, area_summaries = NULL,
    finish = finish_nested, population = nested_population, variance_moments = nested_moments,
    error_methods = nested_error_methods, leading_terms = nested_leading_terms,
    linearised = function(job, ...) nested_mse(job)$mse, working = nested_working,
    unsampled = nested_shortfall
  ))
}

finish_nested <- function(fit, details) {
  survey <- fit$survey
  fit$row_effects <- rep(fit$beliefs[1, ], diff(survey$core$start))
  fit$area_effects <- t(fit$beliefs[4:5, !duplicated(survey$nest$parent), drop = FALSE])
  with_fitted_transform(fit)
}

# Given u, v is gamma (residual - u).
subarea_effects <- function(fit) {
  beliefs <- fit$beliefs
  left <- 1 - nested_shrinkage(fit)$gamma
  structure(
    data.frame(beliefs[1, ] - beliefs[4, ], row.names = fit$survey$core$keys),
    names = "(Intercept)",
    variance = left * varcomp(fit)[["subarea"]] + (1 - left)^2 * beliefs[5, ]
  )
}

nested_working <- function(fit) {
  model <- intercept_working(fit)
  inner <- area_level(by_subarea(fit$survey))$z
  model$z <- cbind(model$z, inner * sqrt(varcomp(fit)[["subarea"]]))
  model$levels$subarea <- list(z = inner)
  model$variances <- c(model$variances, length(fit$params))
  model
}
