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

effective_size <- function(weight) {
  sum(weight)^2 / sum(weight^2)
}

# As quantile() in src/engine/indicators.c.
weighted_quantiles <- function(y, weight, probabilities) {
  sorted <- order(y, weight, method = "radix")
  running <- cumsum(weight[sorted])
  at <- function(slack) {
    y[sorted][pmin(
      findInterval(probabilities * running[length(y)] * slack, running) + 1, length(y)
    )]
  }
  (at(1 - 1e-11) + at(1 + 1e-11)) / 2
}

# Each returns an area's `estimate` and its units' `u`, up to a constant.

# The density comes from the slope of the quantile function across the interval of Woodruff (1952).
linearised_quantile <- function(y, weight, probability) {
  reach <- 1.96 * sqrt(probability * (1 - probability) / effective_size(weight))
  ends <- c(max(probability - reach, 0), min(probability + reach, 1))
  values <- weighted_quantiles(y, weight, c(probability, ends))
  below <- if (values[1] < max(y)) y <= values[1] else y < values[1]
  list(estimate = values[1], u = -below * diff(values[-1]) / diff(ends) / sum(weight))
}

linearised_gini <- function(y, weight) {
  sorted <- order(y, weight, method = "radix")
  running <- cumsum(weight[sorted])[order(sorted)]
  income <- cumsum((weight * y)[sorted])[order(sorted)]
  total <- sum(weight * y)
  scale <- if (total > 0) sum(weight) * total else NA
  ratio <- sum(weight * y * (2 * running - weight)) / scale
  u <- 2 * (running * y + total - income) - ratio * (total + sum(weight) * y)
  list(estimate = ratio - 1, u = u / scale)
}

linearised_qsr <- function(y, weight) {
  cuts <- weighted_quantiles(y, weight, c(0.2, 0.8))
  bottom <- sum((weight * y)[y <= cuts[1]])
  top <- sum((weight * y)[y > cuts[2]])
  ratio <- if (bottom > 0 && top > 0) top / bottom else NA
  list(estimate = ratio, u = (pmax(y - cuts[2], 0) - ratio * pmin(y - cuts[1], 0)) / bottom)
}

# By leaving out each unit in turn.
linearised_function <- function(y, weight, fn, label) {
  value <- function(kept) evaluate_indicator(fn, label, y[kept], weight[kept])
  estimate <- value(TRUE)
  without <- if (length(y) > 1) vapply(-seq_along(y), value, 0) else estimate
  list(estimate = estimate, u = (estimate - without) * (1 / weight - 1 / sum(weight)))
}

# The `estimate` of each area, and each row's `u`, for an indicator that is not additive.
linearised_by_area <- function(survey, indicators, k) {
  parts <- lapply(split(seq_along(survey$y), unit_areas(survey)), function(rows) {
    y <- survey$y[rows]
    weight <- survey$weight[rows]
    part <- switch(indicators$kind[k],
      quantile = linearised_quantile(y, weight, indicators$probability[k]),
      gini = linearised_gini(y, weight),
      qsr = linearised_qsr(y, weight),
      linearised_function(y, weight, indicators$fn[[k]], indicators$label[k])
    )
    part$u <- (part$u - sum(weight * part$u) / sum(weight)) * (min(y) < max(y))
    part
  })
  list(
    estimate = unname(vapply(parts, function(part) as.double(part$estimate), 0)),
    u = unlist(lapply(parts, `[[`, "u"), use.names = FALSE)
  )
}
