# Indicators of a weighted sample, and their linearised values u: an estimate's error is about the
# weighted sum of u.

# The values h(y) of additive indicator k.
additive_values <- function(indicators, k, y, line) {
  switch(indicators$kind[k],
    mean = y,
    poverty_rate = as.double(y < line),
    poverty_gap = pmax(1 - y / line, 0),
    poverty_severity = pmax(1 - y / line, 0)^2,
    category = y[, indicators$probability[k] + 1],
    evaluate_indicator(indicators$fn[[k]], indicators$label[k], y, NULL)
  )
}

# Their derivatives in the line. A step is smoothed by a normal kernel.
line_slopes <- function(kind, y, weight, line) {
  switch(kind,
    poverty_rate = {
      spread <- diff(weighted_quantiles(y, weight, c(0.25, 0.75))) / 1.34
      width <- 0.9 * (if (spread > 0) spread else line) * effective_size(weight)^-0.2
      stats::dnorm(y, line, width)
    },
    poverty_gap = (y < line) * y / line^2,
    poverty_severity = 2 * pmax(1 - y / line, 0) * y / line^2
  )
}

# The linearised values of a line from the user's function, from what further rows at each of some
# values do to it. They are enough to move a percentile across its sampling error.
linearised_rule <- function(rule, y, weight) {
  n <- length(y)
  line <- ruled_line(rule, y, weight)
  added <- ceiling(n * min(2 / sqrt(effective_size(weight)), 0.2))
  at <- unique(sort(y)[round(1 + (n - 1) * sin(seq(0, pi / 2, length.out = 201))^2)])
  moves <- vapply(at, function(value) {
    ruled_line(rule, c(y, rep(value, added)), c(weight, rep(mean(weight), added))) - line
  }, 0)
  if (length(at) == 1) {
    return(0 * y)
  }
  effect <- stats::approx(at, moves * (n + added) / added, y)$y
  if (ruled_line(rule, y, weight * rank(y)) == line) { # it ignores the weights
    return((effect - mean(effect)) / n / pmax(weight, 1e-300))
  }
  (effect - stats::weighted.mean(effect, weight)) / sum(weight)
}

effective_size <- function(weight) {
  sum(weight)^2 / sum(weight^2)
}

# Of type 2, as for a population.
weighted_quantiles <- function(y, weight, probabilities) {
  .Call(ffi_weighted_quantiles, list(y = y, weight = weight), probabilities)
}

# By leaving out each unit in turn.
linearised_function <- function(y, weight, fn, label) {
  value <- function(kept) evaluate_indicator(fn, label, y[kept], weight[kept])
  estimate <- value(TRUE)
  without <- if (length(y) > 1) vapply(-seq_along(y), value, 0) else estimate
  u <- (estimate - without) * (1 / weight - 1 / sum(weight))
  list(estimate = estimate, u = (u - sum(weight * u) / sum(weight)) * (min(y) < max(y)))
}

# The `estimate` of each area, and each row's `u`, for an indicator that is not additive.
linearised_by_area <- function(survey, indicators, k) {
  if (indicators$kind[k] != "user_function") {
    kind <- match(indicators$kind[k], indicator_kinds) - 1L
    return(.Call(ffi_linearise, survey, list(kind = kind, probability = indicators$probability[k])))
  }
  parts <- lapply(unname(split(seq_along(survey$y), unit_areas(survey))), function(rows) {
    linearised_function(
      survey$y[rows], survey$weight[rows], indicators$fn[[k]], indicators$label[k]
    )
  })
  list(estimate = vapply(parts, `[[`, 0, "estimate"), u = unlist(lapply(parts, `[[`, "u")))
}

# Each area's value of indicator k, for `units` with their `y`, `weight` and the areas' `start`.
area_values <- function(units, indicators, k, line) {
  if (indicators$additive[k]) {
    sums <- segment_sums(additive_values(indicators, k, units$y, line), units$start, units$weight)
    return(if (indicators$total[k]) sums else sums / segment_sums(units$weight, units$start))
  }
  if (indicators$kind[k] != "user_function") {
    return(linearised_by_area(units, indicators, k)$estimate)
  }
  area <- rep.int(seq_along(units$start[-1]), diff(units$start))
  vapply(unname(split(seq_along(area), area)), function(rows) {
    evaluate_indicator(indicators$fn[[k]], indicators$label[k], units$y[rows], units$weight[rows])
  }, 0)
}
