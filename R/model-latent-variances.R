# A latent model's parameters as users know them, their errors, and what to say of them.

# A fit saved in an earlier format has its description made again.
latent_of <- function(fit) {
  fit$survey[["latent"]] %||% core_spec(fit)$latent
}

# Of the core's effects. `others` are the parameters after the coefficients.
core_covariance <- function(block, others) {
  g <- diag(block$rank)
  g[lower.tri(g, TRUE)] <- others[block$variance_at - 1 + seq_len(sum(lower.tri(g, TRUE)))]
  g[upper.tri(g)] <- t(g)[upper.tri(g)]
  g
}

block_covariance <- function(block, others) {
  g <- block$basis %*% core_covariance(block, others) %*% t(block$basis)
  structure(g, dimnames = list(block$names, block$names))
}

# The block's `variances` and `correlations`.
block_variances <- function(block, others) {
  g <- block_covariance(block, others)
  names <- if (block$rank < nrow(g)) "(Intercept)" else block$names
  variances <- diag(g)[seq_along(names)]
  pairs <- which(lower.tri(diag(block$rank)) & !block$diagonal, arr.ind = TRUE)
  between <- g[pairs] / pmax(sqrt(variances[pairs[, 1]] * variances[pairs[, 2]]), 1e-300)
  level <- if (block$kin != 0) paste0(":", block$name)
  own <- switch(as.character(block$kin), `0` = "rho", `1` = "rho_time", paste0("rho_", block$name))
  list(
    variances = stats::setNames(
      variances, ifelse(names == "(Intercept)", block$name, paste0(block$name, ":", names))
    ),
    correlations = c(
      stats::setNames(
        pmin(pmax(between, -1), 1),
        sprintf("rho%s:%s:%s", level %||% "", names[pairs[, 2]], names[pairs[, 1]])
      ),
      if (has_correlation(block)) stats::setNames(others[block$correlation_at], own)
    )
  )
}

# The same in one matrix, with a column for each of `others`.
block_values <- function(block, others) {
  one <- function(own) do.call(c, unname(block_variances(block, own)))
  if (length(block$basis) > 1) {
    return(do.call(cbind, lapply(matrix_columns(others), one)))
  }
  values <- rbind(
    others[block$variance_at, ] * drop(block$basis)^2,
    if (has_correlation(block)) others[block$correlation_at, ]
  )
  structure(values, dimnames = list(names(one(others[, 1])), NULL))
}

# BYM2's two blocks show as their sum, and the spatial share of it.
shown_latent <- function(latent, others) {
  others <- as.matrix(others)
  parts <- lapply(latent$blocks, block_values, others)
  if (is_bym2(latent)) {
    parts[[1]] <- parts[[1]] + parts[[2]]
    parts[[2]] <- rbind(phi = drop(parts[[2]] / pmax(parts[[1]], 1e-300)))
  }
  counts <- vapply(
    latent$blocks, function(block) block$rank * (block$structure != structures[["icar"]]), 0
  )
  is_variance <- unlist(Map(function(own, count) seq_len(nrow(own)) <= count, parts, counts))
  shape <- structure(others[latent$shape_at, , drop = FALSE], dimnames = list(latent$shape, NULL))
  rbind(do.call(rbind, parts)[order(!is_variance), , drop = FALSE], shape)
}

is_bym2 <- function(latent) {
  length(latent$anchor) > 0
}

other_values <- function(fit, params = fit$params) {
  as.matrix(params)[-seq_len(ncol(fit$survey$x)), , drop = FALSE]
}

#' @export
other_params.latent <- function(fit, params = fit$params) {
  shown_latent(latent_of(fit), other_values(fit, params))
}

# The changes of what varcomp() shows along each column of `moves`, which are of the core's.
shown_changes <- function(fit, moves) {
  latent <- latent_of(fit)
  others <- drop(other_values(fit))
  do.call(cbind, lapply(matrix_columns(moves), function(move) {
    step <- 1e-5 * min(1, 10 * abs(others / move)[others != 0], na.rm = TRUE)
    at <- function(sign) shown_latent(latent, others + sign * step * move)
    suppressWarnings(at(1) - at(-1)) / (2 * step)
  }))
}

shown_errors <- function(fit, root) {
  errors <- unname(sqrt(rowSums(shown_changes(fit, root)^2)))
  replace(errors, !is.finite(errors) | errors == 0, NA)
}

# From the core's details: see write_details() in src/models/latent/search.c. Returns which of the
# core's parameters are `at_bound`, a `root` of their covariance, and the `flat` directions in them.
search_facts <- function(fit, details) {
  k <- nrow(other_values(fit))
  count <- details[k + 1]
  information <- matrix(details[k + 1 + seq_len(count^2)], count)
  jacobian <- matrix(details[k + 1 + count^2 + seq_len(k * count)], k)
  at_bound <- details[seq_len(k)] == 1
  size <- pmax(abs(drop(other_values(fit))), 1e-300)
  moves <- which(colSums(abs(jacobian) > 1e-4 * size & size > 1e-300 & !at_bound) > 0)
  if (length(moves) == 0) {
    return(list(at_bound = at_bound, root = matrix(0, k, 1)))
  }
  scale <- 1 / sqrt(pmax(diag(information)[moves], 1))
  parts <- eigen(information[moves, moves] * tcrossprod(scale), symmetric = TRUE)
  directions <- jacobian[, moves, drop = FALSE] %*% (scale * parts$vectors)
  is_flat <- parts$values < 1e-3
  list(
    at_bound = at_bound, flat = if (any(is_flat)) directions[, is_flat, drop = FALSE],
    root = t(t(directions) / sqrt(ifelse(is_flat, Inf, parts$values)))
  )
}

#' @export
variance_moments.latent <- function(fit, control = NULL) {
  list(errors = shown_errors(fit, fit$variance_root))
}

warn_about_blocks <- function(fit, facts) {
  others <- drop(other_values(fit))
  for (block in latent_of(fit)$blocks) {
    own <- block_variances(block, others)
    if (has_correlation(block) && facts$at_bound[block$correlation_at]) {
      rho <- utils::tail(own$correlations, 1) # nolint: object_usage_linter.
      warn(
        "correlation", "{.var {names(rho)}} is estimated at {round(rho, 3)}, the end of its range.",
        i = "The errors take it as known. The model may lack a trend or a covariate."
      )
    }
    warn_about_block(fit, block, own$variances, others)
  }
  if (!is.null(facts$flat)) warn_if_flat(fit, facts$flat)
}

warn_about_block <- function(fit, block, variances, others) {
  spectrum <- eigen(core_covariance(block, others), symmetric = TRUE, only.values = TRUE)$values
  if (spectrum[1] == 0) {
    if (block$kin < 0 || !is.null(block$design)) {
      warn(
        "zero_variance", "The variance of {.var {names(variances)}} is estimated at zero.",
        x = "Estimates then ignore how its groups differ, and their errors may be understated.",
        i = zero_advice(fit)
      )
    }
  } else if (min(spectrum) < 1e-12 * spectrum[1]) {
    warn(
      "singular",
      "The covariance matrix of {.var {block$name}} is singular: an effect has no variance, or some
       are perfectly correlated.",
      i = "Predictions work, but the data may not support this many random effects."
    )
  } else if (!model_traits(fit)$linear && spectrum[1] > 50) {
    warn(
      "unidentified", "The variance of {.var {block$name}} is estimated at {round(spectrum[1])}.",
      x = "Nearly every group has one outcome only, so the data set no upper limit to it.",
      i = "Use larger groups, or remove that term."
    )
  }
}

warn_if_flat <- function(fit, directions) {
  shown <- varcomp(fit)
  is_ratio <- grepl("^(rho|phi)", names(shown))
  change <- abs(shown_changes(fit, directions)) / ifelse(is_ratio, 1, pmax(shown, 1e-300))
  size <- apply(replace(change, is.na(change), 0), 1, max) # nolint: object_usage_linter.
  warn(
    "unidentified",
    "These data cannot identify {.var {names(shown)[size >= max(size) / 20]}}: other values fit as
     well.",
    i = "Use fewer random effects."
  )
}

# The variance of one effect of the area's blocks, or of its series, on average over the times.
kin_variance <- function(latent, others, kin) {
  own <- Filter(function(block) block$kin == kin, latent$blocks)
  sum(vapply(own, function(block) {
    sum(diag(core_covariance(block, others))) * switch(names(which(structures == block$structure)),
      ar1 = 1 / (1 - others[block$correlation_at]^2), rw1 = mean(1 + block$step), 1
    )
  }, 0))
}

#' @export
area_effect.latent <- function(fit) {
  latent <- latent_of(fit)
  own <- Filter(function(block) block$kin >= 0, latent$blocks)
  if (length(own) == 0) stop_input("The model has no area effects.")
  at <- unlist(lapply(own, function(block) {
    c(block$variance_at - 1 + seq_len(block$rank * (block$rank + 1) / 2), block$correlation_at)
  }))
  list(params = ncol(fit$survey$x) + unique(at), size = function(params) {
    vapply(matrix_columns(other_values(fit, params)), function(others) {
      kin_variance(latent, others, 0) + kin_variance(latent, others, 1)
    }, 0)
  })
}
