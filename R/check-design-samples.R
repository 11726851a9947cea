# The sampling designs of design_study().

# A function that draws the rows of one sample, with their `.weight`.
new_sampler <- function(population, design, n, strata, cluster, take, size) {
  codes <- function(spec, arg) {
    column <- new_code_column(spec, population, "population", arg)
    if (!is.null(column)) read_codes(column, population, "population")
  }
  strata <- codes(strata, "strata")
  cluster <- codes(cluster, "cluster")
  size <- new_column(size, population, "population")
  if (!is.null(design)) {
    if (!is.function(design) || length(c(n, strata, cluster, take, size)) > 0) {
      stop_input("{.arg design} must be a function, and takes the place of {.arg n} and the like.")
    }
    return(function() check_drawn(design(population), population))
  }
  if (!is.null(take) && is.null(cluster)) stop_input("{.arg take} needs {.arg cluster}.")
  take <- if (is.null(take)) Inf else check_count(take, 1, 1e9)
  stratum <- strata$index %||% rep(1L, nrow(population))
  first <- distinct_rows(list(stratum, cluster$index %||% seq_along(stratum)))
  measure <- if (is.null(size)) {
    rep(1, length(first$first))
  } else {
    group_sums(
      read_amounts(size, population, "population", zero = FALSE), first$group, length(first$first)
    )
  }
  members <- split(seq_along(measure), stratum[first$first])
  n <- allocation(n, lengths(members), strata$keys)
  chance <- Map(function(own, n) chances(measure[own], n), members, n)
  chance <- unsplit(chance, stratum[first$first])
  rows <- split(seq_along(stratum), first$group)
  function() {
    chosen <- unlist(lapply(members, function(own) own[draw_systematic(chance[own])]), FALSE, FALSE)
    drawn <- rows[chosen]
    large <- lengths(drawn) > take
    drawn[large] <- lapply(drawn[large], sample, take)
    survey <- population[unlist(drawn, use.names = FALSE), , drop = FALSE]
    survey$.weight <- rep(lengths(rows[chosen]) / lengths(drawn) / chance[chosen], lengths(drawn))
    survey
  }
}

check_drawn <- function(survey, population) {
  if (!is.data.frame(survey) || !is.numeric(survey[[".weight"]]) ||
      is.null(survey[[".id"]]) || !all(survey$.id %in% population$.id)) {
    stop_input("{.arg design} must return rows of the population, with a column {.var .weight}.")
  }
  survey
}

# How many to draw from each stratum, which has `available`. Each gets one at least.
allocation <- function(n, available, keys) {
  if (is.null(n)) stop_input("Give {.arg n}, or a {.arg design}.")
  if (is.null(keys) || (length(n) == 1 && is.null(names(n)))) {
    n <- check_count(n, length(available), 1e9)
    spare <- cumsum(available - 1) / max(sum(available - 1), 1)
    own <- 1 + diff(c(0, round(spare * (n - length(available)))))
    n <- if (n > sum(available)) available + 1 else pmin(own, available)
  } else {
    if (!setequal(names(n), keys) || length(n) != length(keys)) {
      stop_input("{.arg n} must be one number, or have the names {list_some(keys)}.")
    }
    n <- vapply(n[keys], check_count, 0L, 1, 1e9, "n")
  }
  if (any(n > available)) stop_input("{.arg n} is more than the population has to draw from.")
  n
}

# In proportion to `size`, but none above 1.
chances <- function(size, n) {
  chance <- n * size / sum(size)
  while (any(chance > 1)) {
    certain <- chance >= 1
    chance <- ifelse(certain, 1, (n - sum(certain)) * size / sum(size[!certain]))
  }
  chance
}

# From a list in random order, which with equal chances is a simple random sample.
draw_systematic <- function(chance) {
  shuffled <- sample.int(length(chance))
  ends <- cumsum(chance[shuffled])
  points <- stats::runif(1) + seq_len(round(sum(chance))) - 1
  unique(shuffled[pmin(findInterval(points, ends) + 1, length(chance))])
}
