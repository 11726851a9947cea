# The accessors of models with effects at several levels.

#' @rdname sae_fit
#' @export
ranef.sae_latent <- function(object, level = NULL, type = "mode", ...) {
  check_dots(...)
  type <- check_choice(type, c("mode", "mean"))
  own <- level_blocks(object, level)
  blocks <- latent_of(object)$blocks
  names <- unique(unlist(lapply(blocks[own], `[[`, "names")))
  rows <- level_rows(object, blocks[[own[1]]])
  at <- function(weights) level_effects(object, own, rows, stats::setNames(weights, names))
  one <- diag(length(names))
  each <- lapply(matrix_columns(one), at)
  variance <- array(0, c(dim(one), length(rows$labels)))
  for (j in seq_along(names)) {
    variance[j, j, ] <- each[[j]]$variance
    for (k in seq_len(j - 1)) {
      both <- at(one[, j] + one[, k])$variance
      variance[j, k, ] <- variance[k, j, ] <- (both - each[[j]]$variance - each[[k]]$variance) / 2
    }
  }
  effects <- data.frame(do.call(cbind, lapply(each, `[[`, type)), row.names = rows$labels)
  structure(effects, names = names, variance = if (length(names) > 1) variance else drop(variance))
}

# The numbers of the blocks of one level, by default the first. The area also goes by its column.
level_blocks <- function(fit, level) {
  names <- vapply(latent_of(fit)$blocks, `[[`, "", "name")
  if (identical(level, fit$survey$area$label) && !isTRUE(level %in% names)) level <- "area"
  which(names == check_choice(level %||% names[1], unique(names), "level"))
}

# Each `unit` and `period` of a block, from 0, in the order of display, with their `labels`.
level_rows <- function(fit, block) {
  areas <- fit$survey$field %||% fit$survey
  shown <- block$shown %||% if (identical(areas$keys, block$keys)) {
    display_order(areas)
  } else if (is.numeric(areas$codes)) {
    seq_along(block$keys)
  } else {
    text_order(block$keys)
  }
  periods <- length(block$step)
  labels <- rep(block$keys[shown], each = periods)
  if (periods > 1) {
    times <- as.character((block$clock %||% fit$survey$clock)$codes)
    labels <- if (length(shown) > 1) nested_keys(labels, times) else times
  }
  list(unit = rep(shown - 1, each = periods), period = seq_len(periods) - 1, labels = labels)
}

# The posterior of a weighted sum of the named effects of the blocks `own`.
level_effects <- function(fit, own, rows, weights) {
  blocks <- latent_of(fit)$blocks
  z <- do.call(cbind, lapply(seq_along(blocks), function(b) {
    block <- blocks[[b]]
    design <- matrix(0, block_width(block), block$rank)
    if (b %in% own) design[1, ] <- weights[block$names] %*% block$basis
    cbind(
      if (b %in% own) rows$unit else NaN, if (b %in% own) rows$period else 0,
      matrix(design, length(rows$unit), length(design), byrow = TRUE)
    )
  }))
  if (is_bayes(fit)) {
    return(posterior_effects(fit, z))
  }
  lapply(latent_effects(core_spec(fit), z, list(params = fit$params, with_variance = TRUE)), drop)
}

#' @rdname sae_fit
#' @export
getVarCov.sae_latent <- function(obj, level = NULL, ...) {
  check_dots(...)
  own <- lapply(
    latent_of(obj)$blocks[level_blocks(obj, level)], block_covariance, other_values(obj)
  )
  names <- unique(unlist(lapply(own, rownames)))
  covariance <- matrix(0, length(names), length(names), dimnames = list(names, names))
  for (g in own) covariance[rownames(g), rownames(g)] <- covariance[rownames(g), rownames(g)] + g
  covariance
}

#' @export
fitted.sae_latent <- function(object, level = 1, ...) {
  if (object$model == "lmm") fitted.sae_fit(object, level, ...) else NextMethod()
}
