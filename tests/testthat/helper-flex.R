# Simulated amounts whose shape is known, and one sample of them.

# `amount` turns the rows, with their `eta` and their area's two normal draws, into the response.
amounts_world <- function(amount, areas = 40, size = 250, n = 50, seed = 1) {
  withr::local_seed(seed)
  area <- rep(seq_len(areas), each = size)
  rows <- data.frame(id = seq_along(area), area, x = rnorm(length(area)))
  rows$eta <- 0.4 * rows$x + rnorm(areas, 0, 0.2)[area]
  rows$own <- rnorm(areas)[area]
  rows$y <- amount(rows)
  list(census = rows, survey = rows[sequence(rep(size, areas)) <= n & area < areas, ])
}

log_normal_amount <- function(rows) exp(9 + rows$eta + rnorm(nrow(rows), 0, 0.5))

# A long lower tail on the log scale, as wages have.
skewed_amount <- function(rows) exp(9.5 + rows$eta - 0.5 * rexp(nrow(rows)))

four_indicators <- c("mean", "poverty_rate", "median", "gini")

four_values <- function(y, line = 5000) {
  c(mean(y), mean(y < line), median(y), sum((2 * rank(y) - length(y) - 1) * y) / length(y) / sum(y))
}

# The whole population's four indicators as predicted, over the true ones.
whole_ratios <- function(fit, rows, line = 5000) {
  quietly(predict(fit, rows, four_indicators, line, by = ~1, L = 20, seed = 1))$estimate /
    four_values(rows$y, line)
}

learned <- function(fit) saekit:::flex_shape(fit)
