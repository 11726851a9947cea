# What follows from the links between neighbours (input-neighbours.R).

# Cuthill and McKee (1969): each connected part breadth first, from an area at its far end.
# Reversed, it leaves more zeros within the band.
band_order <- function(links) {
  from <- c(links$from, links$to)
  to <- c(links$to, links$from)
  degree <- tabulate(from, links$count)
  adjacent <- split(
    to[order(degree[to], to)], factor(from[order(degree[to], to)], seq_len(links$count))
  )
  spread_from <- function(start) {
    seen <- replace(logical(links$count), start, TRUE)
    levels <- list(start)
    repeat {
      reached <- unique(unlist(adjacent[levels[[length(levels)]]], use.names = FALSE))
      reached <- reached[!seen[reached]]
      if (length(reached) == 0) {
        return(unlist(levels))
      }
      seen[reached] <- TRUE
      levels[[length(levels) + 1]] <- reached
    }
  }
  order <- which(degree == 0)
  while (length(order) < links$count) {
    part <- spread_from(setdiff(seq_len(links$count), order)[1])
    for (turn in 1:2) part <- spread_from(part[length(part)])
    order <- c(order, rev(part))
  }
  order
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
