# The input gate for neighbours, and an order of the areas that keeps neighbours close.
#
# Neighbours are kept as links `from` one area `to` another with a `weight`, among `count` areas
# that may have `keys`.

# With the areas numbered as in `areas`, and each one's weights adding up to 1. `first` are the
# areas in the order of the data.
read_neighbours <- function(neighbours, areas, label, first = unique(areas$index)) {
  links <- as_links(neighbours, label, areas$keys)
  if (!all(is.finite(links$weight) & links$weight >= 0)) {
    stop_input("{.arg neighbours} has weights that are negative, missing or infinite.")
  }
  place <- place_neighbours(links, areas, label, first)
  from <- place[links$from]
  to <- place[links$to]
  kept <- which(links$weight > 0 & from != to & !duplicated(distinct_rows(list(from, to))$group))
  if (length(kept) == 0) stop_input("No area in {.arg neighbours} has a neighbour.")
  kept <- kept[order(from[kept], to[kept])]
  weight <- links$weight[kept]
  sums <- group_sums(weight, from[kept], length(areas$keys))
  # Weights that were standardised and then rounded stay as they are.
  if (any(sums > 0 & abs(sums - 1) > 0.05)) weight <- weight / sums[from[kept]]
  structure(
    list(
      count = length(areas$keys), keys = areas$keys, from = from[kept], to = to[kept],
      weight = weight
    ),
    class = "sae_neighbours"
  )
}

as_links <- function(neighbours, label, keys) {
  if (inherits(neighbours, "sae_neighbours")) {
    neighbours
  } else if (inherits(neighbours, c("sf", "sfc"))) {
    layer_links(neighbours, label)
  } else if (inherits(neighbours, "listw")) {
    list_links(neighbours$neighbours, unlist(neighbours$weights))
  } else if (inherits(neighbours, "nb")) {
    list_links(neighbours)
  } else if (length(dim(neighbours)) == 2) {
    matrix_links(neighbours, keys)
  } else {
    stop_input(
      "{.arg neighbours} must be a matrix, an {.cls nb}, a {.cls listw} or an sf layer.",
      x = "It is {describe(neighbours)}."
    )
  }
}

list_links <- function(lists, weight = NULL, codes = attr(lists, "region.id")) {
  to <- unlist(lists, use.names = FALSE)
  from <- rep(seq_along(lists), lengths(unclass(lists)))[to != 0]
  to <- to[to != 0]
  if (!all(to %in% seq_along(lists)) || length(weight %||% to) != length(to)) {
    stop_input("{.arg neighbours} is damaged: it points to areas or weights that it does not have.")
  }
  list(
    count = length(lists), from = from, to = to, weight = as.double(weight %||% rep(1, length(to))),
    keys = if (!is.null(codes)) code_keys(codes, "region.id", "neighbours")
  )
}

# Areas that share a point are neighbours, and an area may have several rows.
layer_links <- function(layer, label) {
  need_package("sf", "A layer of neighbours")
  links <- list_links(sf::st_intersects(sf::st_set_crs(sf::st_geometry(layer), NA)), codes = NULL)
  if (!is.null(label) && inherits(layer, "sf")) {
    codes <- layer_codes(layer, NULL, label, "neighbours")
    links[c("count", "keys", "from", "to")] <- list(
      length(codes$keys), codes$keys, codes$index[links$from], codes$index[links$to]
    )
  }
  links
}

matrix_links <- function(matrix, keys) {
  if (nrow(matrix) != ncol(matrix)) {
    stop_input(
      "{.arg neighbours} must be square.",
      x = "It has {nrow(matrix)} rows and {ncol(matrix)} columns.",
      i = "Give the areas' codes as row names, not as a column."
    )
  }
  if (is.data.frame(matrix)) matrix <- as.matrix(matrix)
  if (is.matrix(matrix) && !is.numeric(matrix) && !is.logical(matrix)) {
    stop_input("{.arg neighbours} must hold numbers.")
  }
  at <- if (is.matrix(matrix)) {
    which(matrix != 0 | is.na(matrix), arr.ind = TRUE)
  } else {
    Matrix::which(matrix != 0 | is.na(matrix), arr.ind = TRUE)
  }
  names <- lapply(list(rownames(matrix), colnames(matrix)), function(codes) {
    if (!is.null(codes)) code_keys(codes, "its names", "neighbours")
  })
  # Reading a file makes up names such as V1 for the columns.
  rows <- names[[1]] %||% if (any(names[[2]] %in% keys)) names[[2]]
  column <- if (any(names[[2]] %in% rows)) match(names[[2]], rows) else seq_len(ncol(matrix))
  if (anyNA(column)) {
    stop_input(
      "The columns of {.arg neighbours} must have the areas of its rows.",
      x = "No row is named {list_some(names[[2]][is.na(column)])}."
    )
  }
  list(
    count = nrow(matrix), keys = rows, from = at[, 1], to = column[at[, 2]],
    weight = as.double(matrix[at])
  )
}

# The data's area for each of the neighbours' own. Names that only count the rows are no codes,
# unless the areas have those very codes.
place_neighbours <- function(links, areas, label, first) {
  keys <- links$keys
  counts <- any(
    vapply(0:1, function(less) identical(keys, as.character(seq_len(links$count) - less)), NA)
  )
  if (is.null(keys) || (is.null(label) && !inherits(links, "sae_neighbours")) ||
      (counts && !setequal(keys, areas$keys))) {
    return(place_in_order(links, label, first))
  }
  if (anyDuplicated(keys) > 0) {
    stop_input("{.arg neighbours} has {list_areas(unique(keys[duplicated(keys)]))} more than once.")
  }
  place <- match_keys(keys, areas$keys, label %||% "area")
  absent <- setdiff(seq_along(areas$keys), place)
  if (anyNA(place) || length(absent) > 0) {
    stop_input(
      "{.arg neighbours} and {.arg data} must have the same areas.",
      x = if (length(absent) > 0) "{.arg neighbours} lacks {list_areas(areas$keys[absent])}.",
      x = if (anyNA(place)) "{.arg data} lacks {list_areas(keys[is.na(place)])}.",
      i = "An area without sample needs a row whose response is NA."
    )
  }
  if (counts && !identical(place, first) && !inherits(links, "sae_neighbours")) {
    inform(
      "{.arg neighbours} numbers its areas from {keys[1]}, and those are taken as their codes."
    )
  }
  place
}

place_in_order <- function(links, label, first) {
  if (links$count != length(first)) {
    stop_input("{.arg neighbours} has {links$count} areas, and {.arg data} has {length(first)}.")
  }
  if (!is.null(label)) {
    inform(
      "{.arg neighbours} has no area codes, so its areas are taken in the order of {.arg data}."
    )
  }
  first
}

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

# The codes of a layer's areas. `label` is the name of the fit's column.
layer_codes <- function(layer, area, label, where) {
  table <- check_table(layer, where, trims = FALSE)
  area <- area %||% intersect(c(label, "area"), names(table))[1]
  if (identical(area, NA_character_)) {
    stop_input(
      "{.arg {where}} has no column {.var {label %||% 'area'}}.",
      i = "Say which of its columns has the area codes, or rename it."
    )
  }
  read_codes(new_code_column(area, table, where), table, where)
}
