# The population of sae_lmm() as atoms, one for each segment: see model-mixed-pieces.R.

#' @export
model_population.lmm <- function(fit, newdata, target, control) {
  joined <- with_joined_design(fit)
  if (is_serial(fit) && inherits(newdata, "sae_census")) {
    return(series_population(fit, joined, newdata, target))
  }
  if (is_serial(fit) && !is.null(newdata$size)) {
    stop_input(
      "With AR(1) residuals, a finite population needs the time of each of its rows.",
      i = "Use {.fn census}, or leave out {.arg size} for the model mean."
    )
  }
  population <- model_population.default(joined, newdata, target, control)
  cells <- population$cells
  segments <- seq_along(cells$weight)
  # The units to predict share their area's level, and their errors act as one.
  rest <- list(
    segment = segments, x = with_offset_column(cells$x, cells$offset) * cells$weight,
    time = -segments, level = cells$weight,
    error = if (cells$infinite) 0 * segments else cells$weight * cells$scale
  )
  observed <- observed_rows(
    joined, cells$observed_unit + 1L, rep(segments, diff(cells$observed_start)),
    cells$observed_weight
  )
  layout <- c(population$layout, cells["area_key"])
  size <- if (!population$sizeless) cells$size
  c(segment_pieces(fit, target, layout, rest, observed, size), population["columns"])
}

# The fit as the code for populations is to see it: with the columns of both designs.
with_joined_design <- function(fit) {
  survey <- fit$survey
  if (!is.null(survey$random)) {
    fit$survey$x <- cbind(survey$x, survey$random$x)
    fit$survey$block <- c(0L, ncol(survey$x), ncol(fit$survey$x))
    fit$survey$design <- list(
      terms = survey$design$terms, parts = list(survey$design, survey$random$design), first = 1:2,
      anchors = take_rows(survey$covariates, integer()), known = survey$design$known,
      labels = survey$design$labels, offsets = survey$design$offsets
    )
  }
  fit
}

observed_rows <- function(joined, units, segment, weight) {
  list(
    segment = segment, x = survey_design(joined$survey, units) * weight,
    time = joined$survey$mixed$moment[units], level = weight, error = weight
  )
}

# `rest` and `observed` are weighted rows: their `segment`, `x`, `time`, `level` and `error`.
segment_pieces <- function(fit, target, layout, rest, observed, size) {
  random <- ncol(fit$survey$x) + seq_len(ncol(fit$survey$mixed$z))
  both <- function(name) c(rest[[name]], observed[[name]])
  segment <- both("segment")
  segments <- seq_along(layout$area)
  sums <- group_sums(rbind(rest$x, observed$x), segment, length(segments))
  mass <- domain_sums(layout, group_sums(both("level"), segment, length(segments)))
  block <- distinct_rows(list(layout$area_key))
  pieces_population(
    fit, target,
    layout = list(
      codes = layout$codes, keys = layout$keys, mass = mass, unit_domain = layout$unit_domain,
      n = as.vector(domain_sums(layout, layout$n), typeof(layout$n)),
      size = if (is.null(size)) NA_real_ else domain_sums(layout, size)
    ),
    blocks = list(keys = layout$area_key[block$first], sampled = layout$area[block$first]),
    atoms = list(
      block = block$group, x = sums[, !seq_len(ncol(sums)) %in% random, drop = FALSE],
      z = product(sums[, random, drop = FALSE], fit$survey$mixed$basis)
    ),
    entries = list(
      atom = segment, series = replace(layout$area, is.na(layout$area), -1L)[segment] + 0,
      time = both("time"), level = both("level"), error = both("error")
    ),
    terms = list(
      atom = segments, domain = layout$domain, total = rep(1, length(segments)),
      mean = 1 / mass[layout$domain]
    )
  )
}

# Under AR(1), each row of a census is a point of its area's series.
series_population <- function(fit, joined, newdata, target) {
  survey <- joined$survey
  clock <- survey$clock
  check_row_wise(survey)
  remedy <- "With AR(1) residuals, a row is one area at one time."
  refuse_rows(newdata$rows > 1, "repeats within an area", clock$column$label, "newdata", remedy)
  refuse_rows(newdata$size != 1, "is not 1", "size", "newdata", remedy)
  adds <- newdata$sample == "excluded"
  if (!adds) newdata[c("sample", "id")] <- list("unlinked", NULL)
  layout <- linked_layout(joined, newdata, target)
  segment <- layout$row_segment
  label <- clock$column$label
  time <- clock_numbers(clock, read_column(clock$column, newdata$data, "newdata"), label, "newdata")
  refuse_rows(
    duplicated(distinct_rows(list(layout$area_key[segment], time))$group), "repeats within an area",
    label, "newdata", remedy
  )
  own <- match_rows(list(layout$area[segment], time), list(unit_areas(survey), clock$number))
  refuse_rows(
    adds & !is.na(own), "is that of a sampled row", label, "newdata",
    "If the rows include the sample, use `sample = \"included\"`."
  )
  x <- census_design(survey, census_covariates(survey, newdata$data), length(time))
  x[!is.na(own), ] <- survey_design(survey, own[!is.na(own)])
  sorted <- order(segment, time, method = "radix")
  weight <- newdata$weight[sorted] %||% rep(1, length(time))
  rest <- list(
    segment = segment[sorted], x = x[sorted, , drop = FALSE] * weight,
    time = core_time(survey$mixed, time[sorted]), level = weight, error = weight
  )
  units <- which(!is.na(layout$link$segment))
  observed <- observed_rows(
    joined, units, layout$link$segment[units], as.double(layout$link$weight[units])
  )
  size <- as.double(tabulate(c(segment, observed$segment), length(layout$area)))
  if (!is.null(target$by) && !adds) layout$n <- tabulate(segment[!is.na(own)], length(size))
  with_domain_columns(
    segment_pieces(fit, target, layout, rest, observed, size), newdata, layout
  )
}
