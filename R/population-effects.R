# Which of a latent model's effects belong to some rows. That is the matrix `z`, which
# src/models/latent/latent.h describes.

# The covariates to read from a population with those columns. It may lack one that only groups.
covariate_names <- function(survey, available) {
  lacked <- c(setdiff(survey$groupings, available), own_line)
  setdiff(names(survey$covariates), lacked)
}

# `area` has the rows' `index` among its `keys`. Unless NULL, `period` is theirs in the area's
# series, and the columns of the design `x` stand for the slopes of the same names. The groups of a
# population are compared with those of the `survey`.
effect_rows <- function(blocks, covariates, area, period = NULL, x = NULL, survey = NULL) {
  n <- length(area$index)
  table <- as_frame(covariates, n)
  do.call(cbind, Map(function(block, column) {
    codes <- if (is.null(block$group)) {
      area
    } else if (has_column(block$group, table)) {
      read_codes(block$group, table, "newdata")
    }
    if (!is.null(survey) && !is.null(block$group) && !is.null(codes)) {
      sampled <- survey$latent$z[(survey$keys %in% area$keys)[unit_areas(survey)], column]
      report_groups(block, codes, unique(sampled) + 1)
    }
    own <- if (is.null(block$clock) || !is.null(period) && block$kin == 1) {
      if (length(block$step) > 1) period else 1
    } else {
      read_periods(block$clock, table, "newdata")
    }
    unit <- if (is.null(codes)) rep(NaN, n) else block_units(block, codes$keys)[codes$index]
    cbind(unit, own - 1, block_design(block, table, x), deparse.level = 0)
  }, blocks, block_starts(blocks)))
}

# For review_groups(). `expected` numbers the groups that were sampled in the same areas.
report_groups <- function(block, codes, expected) {
  found <- silently(match_keys(codes$keys, block$keys, block$name))
  is_plain <- is.null(block$group$parts)
  report_sighting(list(
    grouping = block$group$label, met = block$keys[found[!is.na(found)]],
    new = codes$keys[is.na(found)], expected = if (is_plain) block$keys[expected],
    is_text = is_plain && !is.numeric(codes$codes)
  ))
}

# From 0. A unit that the fit lacks has a negative key, unless it needs a place on the map.
block_units <- function(block, keys) {
  unit <- silently(match_keys(keys, block$keys, block$name)) - 1
  new <- which(is.na(unit))
  if (length(new) > 0 && block$structure %in% structures[c("sar", "icar")]) {
    stop_input(
      "{.arg newdata} has {list_areas(keys[new])}, which {.arg neighbours} lacks.",
      i = "Give {.arg neighbours} all areas of the population, and fit again."
    )
  }
  replace(unit, new, .Call(ffi_unit_keys, list(keys = keys[new])))
}

# In the order of sae_structure in src/models/latent/latent.h.
structures <- c(independent = 0, sar = 1, icar = 2, ar1 = 3, rw1 = 4)

is_area_intercept <- function(block) {
  block$kin == 0 && block$structure == structures[["independent"]] && is.null(block$design)
}

# Each block's first column in `z`.
block_starts <- function(blocks) {
  widths <- vapply(blocks, function(block) 2 + block$rank * block_width(block), 0)
  cumsum(widths) - widths + 1
}

# The number of linear predictors.
block_width <- function(block) {
  if (is.null(block$design)) nrow(block$basis) else 1
}

# Without a `design`, the block is an intercept for each linear predictor.
block_design <- function(block, table, x) {
  n <- nrow(table)
  if (is.null(block$design)) {
    return(matrix(block$basis, n, length(block$basis), byrow = TRUE))
  }
  values <- if (n > 0 && all(block$variables %in% names(table))) {
    design_matrix(block$design, as.list(table), n, "newdata")
  } else {
    matrix(ifelse(block$names == "(Intercept)", 1, NA), n, length(block$names), byrow = TRUE)
  }
  given <- match(block$names, colnames(x))
  if (!all(is.na(given))) values[, !is.na(given)] <- x[, given[!is.na(given)]]
  if (anyNA(values)) stop_without_means(block$names[is.na(values[1, ])])
  product(bare_matrix(values), block$basis)
}

# For a chunk's sorted `covariates`.
chunk_effects <- function(survey, covariates, area_key, cell_start) {
  keys <- unique(area_key)
  area <- list(keys = keys, index = rep.int(match(area_key, keys), diff(cell_start)))
  effect_rows(survey$latent$blocks, covariates, area, survey = survey)
}
