# What follows from the links between neighbours (input-neighbours.R).

# For each of `count` areas, a number that it shares with those that links lead to.
connected_parts <- function(from, to, count) {
  part <- seq_len(count)
  while (any(part[from] != part[to])) {
    apart <- part[from] != part[to]
    part[pmax(part[from], part[to])[apart]] <- pmin(part[from], part[to])[apart]
    while (any(part[part] != part)) part <- part[part]
  }
  part
}

# Moran's I of values for some of the areas, and its test against positive correlation for normal
# values (Cliff and Ord 1981).
moran_test <- function(links, values) {
  known <- !is.na(values[links$from] + values[links$to])
  from <- links$from[known]
  to <- links$to[known]
  weight <- links$weight[known]
  z <- values - mean(values, na.rm = TRUE)
  n <- sum(!is.na(z))
  back <- weight[match_rows(list(to, from), list(from, to))]
  s0 <- sum(weight)
  s1 <- sum(weight^2, weight * back, na.rm = TRUE)
  s2 <- sum(group_sums(c(weight, weight), c(from, to), links$count)^2)
  moran <- n / s0 * sum(weight * z[from] * z[to]) / sum(z^2, na.rm = TRUE)
  variance <- (n^2 * s1 - n * s2 + 3 * s0^2) / (s0^2 * (n^2 - 1)) - (n - 1)^-2
  data.frame(
    moran,
    p_value = stats::pnorm((moran + 1 / (n - 1)) / sqrt(max(variance, 0)), lower.tail = FALSE)
  )
}
