# The errors of a multinomial model.
#
# The notation is that of src/models/multinomial/blocks.h. A segment's totals move with its area's
# effect by D, and with the coefficients by G. Their cross-product error is
#   g1 + (G - D T C) vcov (G - D T C)' + 2 D F' E[dPhi M dPhi] F D',
# where g1, D and G come from src/models/multinomial/moments.c.

#' @export
error_methods.multinom <- function(fit, target) {
  if (target$type == "synthetic") {
    return(simulated_methods())
  }
  c(
    list(
      analytic = function(job) multinom_mse(job, corrected = TRUE),
      naive = function(job) multinom_mse(job, corrected = FALSE), jackknife = multinom_jackknife_mse
    ),
    simulated_methods()
  )
}

# Rows of x, each with its own effects: their probabilities, the reference last.
category_chances <- function(fit, x, params, effects) {
  beta <- vapply(seq_len(ncol(effects)), function(j) {
    params[seq_len(ncol(x))] * seq_len(ncol(x)) %in% block_columns(fit$survey, j)
  }, numeric(ncol(x)))
  odds <- cbind(exp(pmin(product(x, matrix(beta, ncol(x))) + effects, 600)), rep(1, nrow(x)))
  odds / rowSums(odds)
}

# Each row's multinomial covariance, flat: category k with l in column k + K (l - 1).
unit_covariances <- function(chances) {
  k <- rep(seq_len(ncol(chances)), ncol(chances))
  l <- rep(seq_len(ncol(chances)), each = ncol(chances))
  chances[, k, drop = FALSE] * (rep(k == l, each = nrow(chances)) - chances[, l, drop = FALSE])
}

# For groups of weighted rows: D and G. The derivative of the probabilities in
# the log odds is their covariance.
sensitivities <- function(fit, x, covariances, weight, group, groups) {
  count <- length(fit$categories)
  slopes <- weight * covariances[, seq_len(count * (count - 1)), drop = FALSE]
  logit <- rep(seq_len(count - 1), diff(fit$survey$block))
  by_column <- function(column) {
    group_sums(
      slopes[, (logit[column] - 1) * count + seq_len(count), drop = FALSE] * x[, column], group,
      groups
    )
  }
  list(
    d = group_sums(slopes, group, groups),
    g = do.call(cbind, lapply(seq_len(ncol(x)), by_column))
  )
}

# The sampled areas' modes and T, from the core's beliefs. An area without sample comes last.
area_beliefs <- function(fit, params, beliefs) {
  count <- length(logit_names(fit))
  beliefs <- matrix(beliefs, nrow(fit$beliefs))
  list(
    mode = rbind(t(beliefs[seq_len(count), , drop = FALSE]), 0),
    t = batch(
      rbind(
        t(beliefs[count + seq_len(count^2), , drop = FALSE]),
        as.vector(effect_covariance(fit, params))
      ),
      count, count
    )
  )
}

# T, C, F, M and N for each sampled area, and last for one without sample.
area_blocks <- function(fit) {
  survey <- fit$survey
  logits <- seq_along(logit_names(fit))
  areas <- length(survey$keys) + 1
  beliefs <- area_beliefs(fit, fit$params, fit$beliefs)
  area <- unit_areas(survey)
  chances <- category_chances(fit, survey$x, fit$params, beliefs$mode[area, , drop = FALSE])
  sums <- sensitivities(
    fit, survey$x, unit_covariances(chances), unit_counts(survey, seq_along(area)), area, areas
  )
  w <- batch(sums$d, length(logits) + 1, length(logits))[, logits, , drop = FALSE]
  cross <- batch(sums$g, length(logits) + 1, ncol(survey$x))[, logits, , drop = FALSE]
  pull <- batch_of(diag(length(logits)), areas) - batch_product(w, beliefs$t)
  list(
    t = beliefs$t, c = cross, f = pull, m = batch_product(pull, w), n = batch_product(pull, cross)
  )
}

# The derivative of Phi in each of its free elements, as a flat column: variances, then covariances.
covariance_patterns <- function(fit) {
  count <- length(logit_names(fit))
  if (fit$survey$effects == "common") {
    return(matrix(1, count^2))
  }
  pairs <- rbind(cbind(seq_len(count), seq_len(count)), correlated_pairs(fit))
  matrix(
    nrow = count^2,
    apply(pairs, 1, function(pair) replace(matrix(0, count, count), rbind(pair, rev(pair)), 1))
  )
}

# The `covariance` of those elements, which is (9) of Saei and Taylor (2012): the inverse of
# tr(P E P E) / 2, with P the projection under REML and the precision otherwise. And their `bias`.
covariance_moments <- function(fit, blocks) {
  patterns <- covariance_patterns(fit)
  count <- length(logit_names(fit))
  paired <- function(a, b) { # the sum over areas of tr(a E b E), for each two patterns
    products <- aperm(array(crossprod(flatten(a), flatten(b)), rep(count, 4)), c(2, 3, 1, 4))
    crossprod(patterns, matrix(products, count^2) %*% patterns)
  }
  root <- covariance_root(fit)
  leverage <- batch_form(blocks$n, root)
  information <- paired(blocks$m, blocks$m)
  if (fit$method == "REML") {
    half <- batch(matrix(blocks$n, ncol = nrow(root)) %*% root, count, ncol(root))
    moved <- apply(patterns, 2, function(pattern) {
      pushed <- batch_product(batch_of(matrix(pattern, count), dim(half)[1]), half)
      crossprod(matrix(half, ncol = ncol(root)), matrix(pushed, ncol = ncol(root)))
    })
    information <- information - 2 * paired(blocks$m, leverage) +
      crossprod(matrix(moved, ncol = ncol(patterns)))
  }
  covariance <- 2 * chol2inv(chol(information))
  lost <- crossprod(patterns, colSums(flatten(leverage)))
  list(
    covariance = covariance, bias = if (fit$method == "REML") 0 * lost else -covariance %*% lost / 2
  )
}

# For summary(): the covariance of the variances and correlations, by the delta method.
#' @export
variance_moments.multinom <- function(fit) {
  phi <- effect_covariance(fit)
  if (fit$method == "Laplace") {
    root <- matrix(fit$params[-seq_len(ncol(fit$survey$x))], nrow(phi))
    free <- switch(
      fit$survey$effects, common = list(seq_along(root)),
      independent = which(row(root) == col(root)), which(row(root) >= col(root))
    )
    patterns <- vapply(free, function(at) {
      change <- tcrossprod(replace(0 * root, at, 1), root)
      as.vector(change + t(change))
    }, as.vector(phi))
    covariance <- fit$root_covariance
  } else {
    patterns <- covariance_patterns(fit)
    covariance <- covariance_moments(fit, area_blocks(fit))$covariance
  }
  variances <- varcomp(fit)
  pairs <- correlated_pairs(fit)
  jacobian <- apply(matrix(patterns, length(phi)), 2, function(pattern) {
    change <- matrix(pattern, nrow(phi))
    relative <- diag(change) / diag(phi)
    scale <- sqrt(diag(phi)[pairs[, 1]] * diag(phi)[pairs[, 2]])
    by_pair <- (change[pairs] - phi[pairs] * (relative[pairs[, 1]] + relative[pairs[, 2]]) / 2) /
      scale
    c(diag(change)[seq_len(length(variances) - nrow(pairs))], by_pair)
  })
  jacobian <- matrix(jacobian, length(variances))
  covariance <- jacobian %*% covariance %*% t(jacobian)
  at_bound <- ifelse(startsWith(names(variances), "rho"), abs(variances) > 1 - 1e-9, variances == 0)
  diag(covariance)[at_bound | !is.finite(diag(covariance))] <- NA
  list(covariance = covariance)
}

chunk_sensitivities <- function(shared, chunk, segments, control) {
  moments <- .Call(ffi_category_moments, shared$spec, chunk, shared$fits, control$stage(0, 1))
  lapply(seq_len(ncol(shared$fits$params)) - 1, function(k) {
    own <- k * length(segments) + seq_along(segments)
    lapply(Filter(length, moments), function(flat) t(flat[, own, drop = FALSE]))
  })
}

# For each of the fits, and each segment: D, G if `with_design`, and g1 as the `leading` term.
segment_sensitivities <- function(job, fits, with_design) {
  fit <- job$fit
  population <- job$population
  fits <- list(
    params = as.matrix(fits$params), beliefs = fits$beliefs, with_design = with_design,
    plugs_in = job$target$type != "ebp"
  )
  parts <- map_chunks(
    population, job$control$part(1, 1), "sensitivities", chunk_sensitivities,
    list(spec = core_spec(fit), fits = fits), since = 2L
  )
  area <- replace(
    population$layout$area, is.na(population$layout$area), length(fit$survey$keys) + 1L
  )
  count <- length(fit$categories)
  lapply(seq_len(ncol(fits$params)), function(k) {
    joined <- function(name) {
      stack_segments(population, lapply(parts, function(part) part[[k]][[name]]))
    }
    list(
      area = area, d = batch(joined("d"), count, count - 1), leading = joined("leading"),
      g = if (with_design) batch(joined("g"), count, ncol(fit$survey$x))
    )
  })
}

# A function from each domain's flat cross-product matrix of the totals to the MSE of the table's
# rows.
delta_method <- function(job) {
  rows <- job$target$rows
  count <- length(rows$columns)
  gradients <- matrix(
    row_gradients(rows, matrix(job$shares, ncol = count, byrow = TRUE), job$mass), ncol = count
  )
  products <- gradients[, rep(seq_len(count), count), drop = FALSE] *
    gradients[, rep(seq_len(count), each = count), drop = FALSE]
  domain <- rep(seq_along(job$mass), each = length(rows$label))
  function(crossed) {
    terms <- products * crossed[domain, , drop = FALSE]
    # The sum of all categories has no error, up to rounding.
    rowSums(terms) * (abs(rowSums(terms)) > 1e-9 * rowSums(abs(terms)))
  }
}

multinom_mse <- function(job, corrected) {
  fit <- job$fit
  layout <- job$population$layout
  count <- length(fit$categories)
  blocks <- area_blocks(fit)
  own <- segment_sensitivities(job, observed_fits(fit, job$target), with_design = TRUE)[[1]]
  borrowed <- batch_product(own$d, batch_rows(batch_product(blocks$t, blocks$c), own$area))
  gap <- batch(domain_sums(layout, flatten(own$g - borrowed)), count, ncol(fit$survey$x))
  crossed <- domain_sums(layout, own$leading) + flatten(batch_form(gap, covariance_root(fit)))
  to_rows <- delta_method(job)
  result <- list(mse = to_rows(crossed))
  if (corrected) {
    moments <- covariance_moments(fit, blocks)
    patterns <- covariance_patterns(fit)
    through <- batch_product(own$d, batch_turn(batch_rows(blocks$f, own$area)))
    of_effects <- function(flat) {
      domain_sums(layout, flatten(batch_sandwich(through, batch(flat, count - 1, count - 1))))
    }
    spread <- aperm(
      array(patterns %*% moments$covariance %*% t(patterns), rep(count - 1, 4)), c(2, 3, 1, 4)
    )
    crossed <- crossed + 2 * of_effects(
      flatten(batch_rows(blocks$m, own$area)) %*% matrix(spread, nrow(patterns))
    )
    bias <- of_effects(rep(patterns %*% moments$bias, each = length(own$area)))
    result <- with_fallback(
      to_rows(crossed - bias), to_rows(crossed), "the same without its bias term"
    )
    crossed <- crossed - bias + (job$products %||% 0)
  }
  shown <- match(fit$categories, job$target$rows$columns)
  result$covariance <- aperm(batch(crossed, count, count), c(2, 3, 1))[shown, shown, , drop = FALSE]
  dimnames(result$covariance) <- list(fit$categories, fit$categories, layout$keys)
  result
}

# Jiang, Lahiri and Wan (2002), with the variance given the sample as the leading term.
multinom_jackknife_mse <- function(job) {
  to_rows <- delta_method(job)
  leading <- function(fits) {
    each <- segment_sensitivities(job, fits, with_design = FALSE)
    matrix(
      ncol = length(each),
      unlist(lapply(each, function(own) to_rows(domain_sums(job$population$layout, own$leading))))
    )
  }
  conditional_jackknife_mse(job, leading)
}

# Correlated effects are taken along the axes of their covariance, in units of one unit's
# information.
#' @export
area_shortfall.multinom <- function(job) {
  fit <- job$fit
  size <- area_sizes(fit$survey)
  counts <- unit_counts(fit$survey, seq_len(nobs(fit)))
  shares <- colSums(fit$survey$shares * counts) / sum(counts)
  own <- utils::head(shares, -1)
  information <- diag(own, length(own)) - tcrossprod(own)
  phi <- effect_covariance(fit)
  effects <- switch(fit$survey$effects,
    common = matrix(1 / sqrt(sum(information)), length(own)),
    independent = diag(sqrt(diag(solve(information))), length(own)),
    correlated = {
      root <- chol(information)
      solve(root, eigen(root %*% phi %*% t(root), symmetric = TRUE)$vectors)
    }
  )
  variance <- diag(qr.solve(effects, t(qr.solve(effects, phi))))
  list(
    variance = rbind(shortfall(variance, size, effects = ncol(effects))),
    weight = area_weight(job$population$layout), effects = effects
  )
}
