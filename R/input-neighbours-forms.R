# From what sf and spdep make, and from matrices, to links (input-neighbours.R). Their `keys` are
# `named` if someone surely gave them as codes; those packages otherwise fill in row numbers.

as_links <- function(neighbours, label, keys) {
  if (inherits(neighbours, "sae_neighbours")) {
    replace(neighbours, "named", TRUE)
  } else if (inherits(neighbours, c("sf", "sfc", "SpatialPolygons"))) {
    layer_links(neighbours, label)
  } else if (inherits(neighbours, "listw")) {
    list_links(neighbours$neighbours, unlist(neighbours$weights))
  } else if (inherits(neighbours, "sgbp")) {
    if (attr(neighbours, "ncol") != length(neighbours)) stop_not_square(dim(neighbours))
    list_links(neighbours)
  } else if (inherits(neighbours, "nb")) {
    list_links(neighbours)
  } else if (inherits(neighbours, c("knn", "Graph", "spatial.neighbour"))) {
    need_package("spdep", "Such neighbours")
    as_links(switch(class(neighbours)[1],
      knn = spdep::knn2nb(neighbours), Graph = spdep::graph2nb(neighbours, sym = TRUE),
      spdep::sn2listw(neighbours)
    ))
  } else if (length(dim(neighbours)) == 2) {
    matrix_links(neighbours, keys)
  } else if (is.list(neighbours) && setequal(names(neighbours), c("adj", "weights", "num"))) {
    from <- factor(rep(seq_along(neighbours$num), neighbours$num), seq_along(neighbours$num))
    list_links(split(neighbours$adj, from), neighbours$weights)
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

# An area may have several rows.
layer_links <- function(layer, label) {
  need_package("sf", "A layer of neighbours")
  if (inherits(layer, "SpatialPolygons")) layer <- sf::st_as_sf(layer)
  links <- corner_links(sf::st_geometry(layer))
  if (inherits(layer, "sf") && is.null(label)) links$keys <- row.names(layer)
  if (inherits(layer, "sf") && !is.null(label)) {
    codes <- layer_codes(layer, NULL, label, "neighbours")
    links[c("count", "keys", "from", "to", "named")] <- list(
      length(codes$keys), codes$keys, codes$index[links$from], codes$index[links$to], TRUE
    )
  }
  links
}

# Shapes are neighbours if they have a corner in common, up to rounding. Two corners that are less
# than `snap` apart share a square in one of four grids.
corner_links <- function(shapes, snap = sqrt(.Machine$double.eps)) {
  corners <- lapply(shapes, function(shape) {
    rings <- function(part) if (is.list(part)) lapply(part, rings) else t(rbind(part)[, 1:2])
    as.double(unlist(rings(unclass(shape))))
  })
  shape <- rep(seq_along(corners), lengths(corners) / 2)
  xy <- matrix(unlist(corners), 2) / (2 * snap)
  shared <- lapply(list(c(0, 0), c(0, 0.5), c(0.5, 0), c(0.5, 0.5)), function(shift) {
    square <- distinct_rows(matrix_columns(t(floor(xy + shift) + 0)))$group
    size <- c(length(shape), length(shapes))
    Matrix::crossprod(Matrix::sparseMatrix(square, shape, x = 1, dims = size))
  })
  at <- Matrix::which(Reduce(`+`, shared) > 0, arr.ind = TRUE)
  list(count = length(shapes), from = at[, 1], to = at[, 2], weight = rep(1, nrow(at)))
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

matrix_links <- function(matrix, keys) {
  is_of_spdep <- !is.null(attr(matrix, "call"))
  codes <- rownames(matrix)
  if (is.data.frame(matrix)) {
    if (.row_names_info(matrix) < 0) codes <- NULL
    if (ncol(matrix) == nrow(matrix) + 1) { # as a file with row names is read back
      codes <- plain_column(matrix[[1]], names(matrix)[1], "neighbours")
      matrix <- matrix[-1]
    }
    matrix <- as.matrix(matrix)
  }
  if (nrow(matrix) != ncol(matrix)) stop_not_square(dim(matrix))
  if (is.matrix(matrix) && !is.numeric(matrix) && !is.logical(matrix)) {
    stop_input("{.arg neighbours} must hold numbers.")
  }
  if (inherits(matrix, "units")) stop_input("{.arg neighbours} holds distances, and not weights.")
  at <- Matrix::which(matrix != 0 | is.na(matrix), arr.ind = TRUE)
  names <- matrix_names(codes, colnames(matrix), keys)
  list(
    count = nrow(matrix), keys = names$rows, from = at[, 1],
    to = names$column[at[, 2]] %||% at[, 2], weight = as.double(matrix[at]),
    named = !is.null(names$column) && !(is_of_spdep && is_count(names$rows))
  )
}

# The keys of the `rows`, and each `column`'s row if the columns are named as those are. Reading a
# file makes up names such as V1 for the columns, or turns 1001 into X1001.
matrix_names <- function(rows, columns, keys) {
  as_keys <- function(codes) if (!is.null(codes)) code_keys(codes, "its names", "neighbours")
  rows <- as_keys(rows)
  columns <- as_keys(columns)
  find <- function(known) {
    found <- match(columns, known)
    if (anyNA(found)) {
      as_read <- function(text) fold_keys(sub("^X(?=[0-9])", "", make.names(text), perl = TRUE))
      spelt <- as_read(known)
      loose <- match(as_read(columns), replace(spelt, spelt %in% spelt[duplicated(spelt)], NA))
      found[is.na(found)] <- loose[is.na(found)]
    }
    found
  }
  found <- if (!is.null(columns)) find(rows %||% keys)
  is_made_up <- identical(columns, paste0("X", seq_along(columns)))
  if (all(is.na(found)) || is_made_up) {
    return(list(rows = rows))
  }
  if (is.null(rows)) {
    return(list(rows = ifelse(is.na(found), columns, keys[found]), column = seq_along(columns)))
  }
  if (anyNA(found) || anyDuplicated(found) > 0) {
    stop_input(
      "The columns of {.arg neighbours} must have the areas of its rows.",
      x = if (anyNA(found)) "No row is named {list_some(columns[is.na(found)])}."
    )
  }
  list(rows = rows, column = found)
}

stop_not_square <- function(size) {
  stop_input(
    "{.arg neighbours} must be square.", x = "It has {size[1]} rows and {size[2]} columns.",
    i = "Give the areas' codes as row names, not as a column."
  )
}
