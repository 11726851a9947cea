# From blocks (model-latent-blocks.R) to `survey$latent`, which the core reads: the root of the
# effects' precision, their order, the pattern of the factor, and the places of the parameters.

# `z` are the survey's rows, and `also` others whose variances will be wanted. `shape` names the
# family's own parameter, if any. The first `reserved` parameters are placed already.
new_latent <- function(blocks, z, family, shape = NULL, also = NULL, reserved = 0) {
  sizes <- vapply(blocks, function(block) block$rank * length(block$step) * length(block$keys), 0)
  entries <- sum(vapply(blocks, `[[`, 0, "rank"))
  if (length(blocks) > limits$terms || entries > 2 * limits$terms) {
    stop_limit("The model has too many random terms: see {.code ?limits}.")
  }
  roots <- lapply(blocks, block_root)
  ends <- cumsum(vapply(roots, function(root) length(root$key), 0))
  for (b in seq_along(blocks)) {
    blocks[[b]]$effect <- as.integer(sum(sizes[seq_len(b - 1)])) + seq_len(sizes[b])
    blocks[[b]][c("end_root", "links")] <- list(ends[b], NULL)
  }
  root <- joined_roots(roots, blocks)
  factor <- symbolic_factor(root, row_effects(blocks, rbind(z, also)), sum(sizes))
  place <- positions(factor$order) - 1L
  member <- joined_members(roots, sizes)[factor$order]
  root$effect <- place[root$effect]
  for (b in seq_along(blocks)) blocks[[b]]$effect <- place[blocks[[b]]$effect]
  placed <- with_parameter_places(blocks, reserved)
  list(
    family = family, shape = shape, blocks = placed$blocks, others = placed$count + length(shape),
    shape_at = if (is.null(shape)) 0 else placed$count + 1, pattern = factor$pattern, root = root,
    member = member - 1L, anchor = match(seq_len(max(member)), member) - 1L, z = z
  )
}

has_correlation <- function(block) {
  block$structure %in% structures[c("sar", "ar1")]
}

with_parameter_places <- function(blocks, count) {
  for (b in seq_along(blocks)) {
    block <- blocks[[b]]
    if (!is.null(block$variance_at)) next
    size <- block$rank * (block$rank + 1) / 2 + has_correlation(block)
    blocks[[b]][c("variance_at", "correlation_at")] <- count + c(1, size)
    count <- count + size
  }
  list(blocks = blocks, count = count)
}

# A matrix of the rows' effects, entry by entry.
row_effects <- function(blocks, z) {
  do.call(cbind, Map(function(block, column) {
    first <- (z[, column] * length(block$step) + z[, column + 1]) * block$rank
    matrix(block$effect[outer(first, seq_len(block$rank), `+`)], nrow(z))
  }, blocks, block_starts(blocks)))
}

# CHOLMOD's order and supernodes for the posterior precision.
symbolic_factor <- function(root, effects, count) {
  rows <- length(root$key)
  known <- which(!is.na(effects))
  stacked <- Matrix::sparseMatrix(
    c(rep.int(seq_len(rows), diff(root$start)), rows + row(effects)[known]),
    c(root$effect, effects[known]),
    x = 1, dims = c(rows + nrow(effects), count)
  )
  factor <- Matrix::Cholesky(Matrix::crossprod(stacked), LDL = FALSE, super = TRUE, Imult = 1)
  check_stored(8 * length(factor@x), "The effects' equations", "Use fewer groups or links.")
  list(order = factor@perm + 1L, pattern = list(
    effects = count, first = factor@super, row_start = factor@pi, row = factor@s
  ))
}

# A block's root has, for each element, its `row`, its `effect` within the block, and what is
# `fixed` and `moving` in it; and for each row the `key` of a unit and the `position` of its random
# number.
block_root <- function(block) {
  switch(names(which(structures == block$structure)),
    sar = sar_root(block$links), icar = scaled_icar_root(block), series_root(block)
  )
}

# Independent effects are series of one period.
series_root <- function(block) {
  rank <- as.integer(block$rank)
  each <- rank * length(block$step)
  all <- seq_len(each * length(block$keys))
  gap <- rep_len(rep(c(0, diff(block$step)), each = rank), length(all))
  later <- which(gap > 0)
  is_walk <- block$structure == structures[["rw1"]]
  own <- if (is_walk) 1 / sqrt(pmax(gap, 1)) else rep(1, length(all))
  list(
    row = c(all, later), effect = c(all, later - rank), fixed = c(own, -is_walk * own[later]),
    moving = c(gap, gap[later]) * !is_walk, key = (all - 1L) %/% each + 1L,
    position = (all - 1L) %% each + (block$kin == 1) * rank
  )
}

sar_root <- function(links) {
  all <- seq_len(links$count)
  list(
    row = c(all, links$from), effect = c(all, links$to), fixed = c(all > 0, 0 * links$to) + 0,
    moving = c(0 * all, -links$weight), key = all, position = 0L * all
  )
}

# A row for each pair of neighbours, and one for each island. `member` is each area's connected
# part, or 0 for an island.
icar_root <- function(links) {
  low <- pmin(links$from, links$to)
  high <- pmax(links$from, links$to)
  pairs <- sorted_distinct(list(low, high))$first
  low <- low[pairs]
  high <- high[pairs]
  part <- connected_parts(low, high, links$count)
  islands <- setdiff(seq_len(links$count), c(low, high))
  key <- c(low, islands)
  list(
    row = c(seq_along(key), seq_along(low)), effect = c(key, high), key = key,
    fixed = rep(c(1, -1), c(length(key), length(low))), moving = numeric(length(c(key, low))),
    position = c(sequence(rle(low)$lengths), rep(1L, length(islands))),
    member = match(part, sort(unique(part[low])), 0L)
  )
}

# The variances of each connected part get a geometric mean of 1, and an island's is 1 (Riebler and
# others 2016; Freni-Sterrantino, Ventrucci and Rue 2018).
scaled_icar_root <- function(block) {
  root <- icar_root(block$links)
  parts <- max(root$member)
  if (parts > limits$parts) {
    stop_limit(
      "{.arg neighbours} falls into {parts} groups of areas; the limit for BYM2 is {limits$parts}.",
      i = "Link some of them, or use {.code spatial = \"sar\"}."
    )
  }
  if (isTRUE(block$unscaled)) {
    return(root)
  }
  count <- length(block$keys)
  z <- cbind(seq_len(count) - 1, 0, 1)
  ones <- rep(1, count)
  spec <- list(
    model = "field", method = "ML", transform = no_transform, keys = "", start = c(0L, count),
    y = ones, x = ones, q = ones, basis = 1, known_var = ones,
    latent = new_latent(list(c(block, unscaled = TRUE)), z, "gaussian identity")
  )
  variance <- latent_effects(spec, z, list(params = c(0, 1), with_variance = TRUE))$prior_variance
  part <- root$member + 1L
  scale <- exp(group_sums(log(drop(variance)), part, parts + 1) / pmax(tabulate(part), 1))
  replace(root, "fixed", list(root$fixed * sqrt(scale[part[root$effect]])))
}

# The blocks of the area and of its series share its random numbers, at different positions.
joined_roots <- function(roots, blocks) {
  rows <- cumsum(c(0L, vapply(roots, function(root) length(root$key), 0L)))
  keys <- Map(function(block, b) {
    shares <- block$kin == 1 || block$kin == 0 && b == 1
    if (shares) block$keys else paste(block$keys, b, sep = "\n")
  }, blocks, seq_along(blocks))
  firsts <- cumsum(c(0L, lengths(keys)))
  all <- function(part) unlist(lapply(seq_along(roots), function(b) part(roots[[b]], b)))
  row <- all(function(root, b) root$row + rows[b])
  sorted <- order(row, method = "radix")
  list(
    start = group_starts(row, max(rows)), keys = unlist(keys),
    effect = all(function(root, b) blocks[[b]]$effect[root$effect])[sorted],
    fixed = all(function(root, b) root$fixed)[sorted],
    moving = all(function(root, b) root$moving)[sorted],
    key = all(function(root, b) root$key + firsts[b] - 1L),
    position = as.integer(all(function(root, b) root$position))
  )
}

# Only one block has constraints.
joined_members <- function(roots, sizes) {
  unlist(Map(function(root, size) root$member %||% integer(size), roots, sizes))
}

# For each of the rows `z`, or of their sums by `weight` from each `start`: see ffi_latent_effects.
latent_effects <- function(spec, z, fits, control = NULL, start = 0:nrow(z),
                           weight = rep(1, nrow(z)), predictor = 1) {
  rows <- list(z = z, start = start, weight = weight, predictor = predictor - 1)
  .Call(ffi_latent_effects, spec, rows, fits, control)
}
