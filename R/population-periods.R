# A population of units over time, for a model that takes the census pass.
#
# It has `inner` populations: one whose domains are groups at a time, or, if the census has no
# times, one for each time. Stacked, their domains are those of which some are `shown`, and for a
# change some are `earlier`.

# `lay_out(fit, newdata, target)` gives an inner population.
periods_population <- function(fit, newdata, target, lay_out) {
  clock <- fit$survey$clock
  wanted <- if (!is.null(target$periods)) clock_periods(clock, target$periods$number)
  if (inherits(newdata, "sae_area_means")) {
    stop_input("With {.arg time}, describe the units or their cells with {.fn census}.")
  }
  parts <- if (has_column(clock$column, newdata$data)) {
    absent <- setdiff(wanted, read_periods(clock, newdata$data, "newdata"))
    if (length(absent) > 0) stop_without_times(clock$column$label, clock$codes[absent])
    list(timed_part(fit, newdata, target, lay_out))
  } else {
    inform("{.arg newdata} has no {.var {clock$column$label}}, so its rows stand for every time.")
    lapply(wanted %||% seq_along(clock$times), constant_part, fit, newdata, target, lay_out)
  }
  joined_periods(parts, clock, wanted, isTRUE(target$periods$change))
}

# A part has a `population`, and for each of its domains the `period` and the group's `codes`.
timed_part <- function(fit, newdata, target, lay_out) {
  survey <- fit$survey
  data <- newdata$data
  group <- by_column(fit, target, data) %||% survey$area
  period <- read_periods(survey$clock, data, "newdata")
  areas <- silently(match_areas(fit, read_population_areas(fit, data), target))
  count <- length(survey$clock$times)
  target$atoms <- list(
    row = (areas$found[areas$index] - 1L) * count + period,
    unit = (unit_areas(survey) - 1L) * count + match(survey$clock$number, survey$clock$times)
  )
  target$outside <- !target$atoms$unit %in% target$atoms$row
  target$by <- crossed_column(list(group, survey$clock$column), group$label, "by")
  layout <- lay_out(fit, newdata, c(target, only_layout = TRUE))
  first <- match(seq_along(layout$keys), layout$domain[layout$row_segment])
  # As at one time, units keep their random numbers under any `by` that leaves their area whole.
  atom <- paste(layout$area_key, period[first][layout$domain], sep = "\n")
  layout$units_key <- ifelse(atom %in% atom[duplicated(atom)], layout$units_key, atom)
  groups <- read_codes(group, data, "newdata")
  list(
    population = lay_out(fit, newdata, c(target, list(layout = layout))), period = period[first],
    codes = groups$codes[groups$index[first]], keys = groups$keys[groups$index[first]]
  )
}

constant_part <- function(period, fit, newdata, target, lay_out) {
  clock <- fit$survey$clock
  if (newdata$sample != "unlinked" || !is_plain_column(clock$column)) {
    stop_input(
      "{.arg newdata} needs the column {.var {clock$column$columns}}.",
      i = if (newdata$sample != "unlinked") "Or use {.code sample = \"unlinked\"}."
    )
  }
  name <- clock$column$label
  fit$survey$constants <- stats::setNames(list(clock$codes[period]), name)
  target$outside <- clock$number != clock$times[period]
  layout <- lay_out(fit, newdata, c(target, only_layout = TRUE))
  layout$units_key <- paste(layout$units_key, period, sep = "\n")
  c(layout[c("codes", "keys")], list(
    population = lay_out(fit, newdata, c(target, list(layout = layout))),
    period = rep(period, length(layout$keys))
  ))
}

joined_periods <- function(parts, clock, wanted, change) {
  inner <- lapply(parts, `[[`, "population")
  all <- function(part, of = parts) do.call(c, lapply(of, part))
  groups <- list(codes = all(function(own) own$codes), keys = all(function(own) own$keys))
  period <- all(function(own) own$period)
  group <- match(groups$keys, groups$keys[display_order(groups)])
  shown <- order(group, period)
  shown <- shown[period[shown] %in% (if (change) wanted[2] else wanted %||% period)]
  earlier <- if (change) match_rows(list(group[shown], wanted[1] + 0L * shown), list(group, period))
  if (change) {
    shown <- shown[!is.na(earlier)]
    earlier <- earlier[!is.na(earlier)]
    if (length(shown) == 0) stop_input("No area of {.arg newdata} has units at both times.")
  }
  layouts <- lapply(inner, `[[`, "layout")
  columns <- do.call(Map, c(list(c), lapply(inner, `[[`, "columns")))
  n <- all(function(own) as.vector(domain_sums(own, own$n), typeof(own$n)), layouts)
  list(
    inner = inner, shown = shown, earlier = earlier, columns = take_rows(columns, shown),
    drawn = sum(all(function(own) own[["drawn"]], inner)),
    layout = c(take_rows(groups, shown), list(
      domain = seq_along(shown), n = n[shown],
      unit_domain = if (!change) shown_unit_domains(layouts, shown),
      columns = Filter(length, list(
        from = if (change) rep(clock$codes[wanted[1]], length(shown)),
        time = clock$codes[period[shown]]
      ))
    ))
  )
}

# NULL if some units' domains are unknown. A unit is in at most one of the layouts.
shown_unit_domains <- function(layouts, shown) {
  firsts <- cumsum(c(0L, vapply(layouts, function(own) length(own$keys), 0L)))
  domains <- Map(function(own, first) own$unit_domain + first, layouts, firsts[-length(firsts)])
  if (all(lengths(domains) > 0)) match(do.call(pmin, c(domains, na.rm = TRUE)), shown)
}
