# One census for several groupings. Its segments are the pieces that no grouping cuts, so that it is
# read and predicted once. A grouping's own segments each hold one or more of those.

# Returns the `shared` population; and for each grouping its `own`, and in `maps` its segment for
# each of the shared ones. `targets` differ only in their `by`.
level_populations <- function(fit, newdata, targets, control) {
  if (!inherits(newdata, "sae_census") || walks_each_level(fit)) {
    return(list(own = lapply(targets, function(target) laid_out(fit, newdata, target, control))))
  }
  layout_of <- function(target) {
    model_population(fit, newdata, c(target, only_layout = TRUE), control)
  }
  layouts <- lapply(targets, layout_of)
  cuts <- vapply(layouts, function(layout) anyDuplicated(layout$area_key) > 0, NA)
  target <- targets[[1]]
  columns <- lapply(targets[cuts], function(own) grouping_columns(own, newdata$data)[[1]])
  target["by"] <- list(if (sum(cuts) > 1) {
    crossed_column(columns, "by", "by", joined_keys)
  } else if (any(cuts)) {
    targets[cuts][[1]]$by
  })
  same <- Position(function(own) identical(own$by, target$by), targets)
  pieces <- if (is.na(same)) layout_of(target) else layouts[[same]]
  maps <- lapply(layouts, piece_segments, pieces)
  pieces$views <- Map(walked_layout, layouts, maps)
  pieces$together <- linked_groups(lapply(pieces$views, `[[`, "domain"))
  shared <- laid_out(fit, newdata, c(target, list(layout = pieces)), control)
  own <- Map(function(target, layout, map) {
    if (is.null(shared$cells)) {
      return(laid_out(fit, newdata, c(target, list(layout = layout)), control))
    }
    with_domain_columns(merged_summary(fit$survey, shared, layout, map), newdata, layout)
  }, targets, layouts, maps)
  list(shared = shared, own = own, maps = maps)
}

# A piece has rows of the census, or else sampled units that join it.
piece_segments <- function(layout, pieces) {
  map <- rep(NA_integer_, length(pieces$area))
  known <- which(!is.na(pieces$unit_segment))
  map[pieces$unit_segment[known]] <- layout$unit_segment[known]
  replace(map, pieces$row_segment, layout$row_segment)
}

# Numbers the sets of items that are linked through sharing a group in any of the groupings.
linked_groups <- function(groupings) {
  set <- groupings[[1]]
  repeat {
    before <- set
    for (group in groupings) {
      sorted <- order(set, decreasing = TRUE, method = "radix")
      set <- replace(integer(max(group)), group[sorted], set[sorted])[group]
    }
    if (identical(set, before)) {
      return(match(set, sort(unique(set))))
    }
  }
}

# A summary of pieces (population-means.R) as that of a grouping's own segments.
merged_summary <- function(survey, population, layout, map) {
  cells <- population$cells
  count <- length(layout$area)
  sums <- function(values) group_sums(values, map, count)
  weight <- sums(cells$weight)
  divisor <- replace(weight, weight == 0, 1)
  segment <- rep(map, diff(cells$observed_start))
  sorted <- order(segment, cells$observed_unit, method = "radix")
  summary_population(
    survey, layout, sums(with_offset_column(cells$x, cells$offset) * cells$weight) / divisor,
    weight,
    if (!cells$infinite) sqrt(sums((cells$weight * cells$scale)^2)) / divisor,
    if (!population$sizeless) sums(cells$size),
    list(
      observed_unit = cells$observed_unit[sorted], observed_weight = cells$observed_weight[sorted],
      observed_start = group_starts(segment, count)
    )
  )
}

# A grouping's layout for the pieces: each one's `domain`, and its `segment` in the grouping.
walked_layout <- function(layout, map) {
  list(domain = layout$domain[map], keys = layout$keys, segment = map)
}

# A chunk of pieces with the domains of a walked_layout(), which stand side by side.
regrouped_chunk <- function(chunk, layout, pieces) {
  sorted <- order(layout$segment[pieces], method = "radix")
  domain <- layout$domain[pieces[sorted]]
  chunk$domain_start <- c(0L, which(domain != c(domain[-1], 0L)))
  if (is_identity(sorted, length(sorted))) {
    return(chunk)
  }
  move <- function(fields, start) {
    counts <- diff(chunk[[start]])[sorted]
    rows <- sequence(counts, chunk[[start]][sorted] + 1L)
    for (name in intersect(fields, names(chunk))) {
      own <- chunk[[name]]
      chunk[name] <<- list(if (is.matrix(own)) own[rows, , drop = FALSE] else own[rows])
    }
    chunk[[start]] <<- c(0L, cumsum(counts))
  }
  move(c("x", "z", "count", "weight", "offset", "scale", "line"), "cell_start")
  move(c("observed_unit", "observed_weight", "observed_line"), "observed_start")
  own <- intersect(c("area", "area_key", "units_key", "parent_key", "sibling"), names(chunk))
  replace(chunk, own, take_rows(chunk[own], sorted))
}

# For each level, its area in each combination that the population has.
level_crossing <- function(fit, newdata, target) {
  if (is.null(target[["levels"]]) || is.null(newdata)) {
    return(NULL)
  }
  codes <- lapply(target$levels, function(by) {
    by <- new_code_column(by, newdata$data, "newdata", "by")
    if (!is.null(fit$survey$nest)) by <- nested_groups(fit$survey, by, newdata$data)
    silently(read_codes(by %||% fit$survey$area, newdata$data, "newdata"))
  })
  first <- sorted_distinct(unname(lapply(codes, `[[`, "index")))$first
  lapply(codes, function(own) own$keys[own$index[first]])
}
