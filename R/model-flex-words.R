# What a flexible fit learned, in words.

flex_shape <- function(fit) {
  as.list(other_params(fit)[, 1])
}

#' @export
model_heading.flex <- function(fit) {
  shape <- flex_shape(fit)
  list(title = "Flexible nested-error model", structure = c(
    paste("Scale:", describe_scale(fit$survey$options, shape)),
    paste("Errors:", describe_mixture(shape)),
    paste(
      "Spread:", if (shape$spreads == 1) "follows the covariates" else "the same for all units"
    ),
    paste("Areas: differ in", describe_effects(fit, shape)),
    describe_mass(fit, shape),
    if (!is.null(fit$survey[["cluster"]])) {
      sprintf(
        "Clusters: %s of %s, with %.0f %% of the variance within areas",
        with_commas(max(fit$survey$cluster)), fit$survey$cluster_column$label,
        100 * shape$cluster / (shape$cluster + shape$residual)
      )
    },
    describe_trimmed(fit), describe_skipped(fit)
  ))
}

describe_scale <- function(options, shape) {
  if (shape$ranks == 1) {
    paste0(
      "learned from the ranks, with log-normal tails",
      if (options$ranks == "if shown") "; the logarithm does not fit"
    )
  } else if (options$base == "linear") {
    "the response itself"
  } else {
    tested <- options$ranks == "if shown" && !has_flag(shape$skipped, 1)
    paste0("the logarithm", if (tested) ", which fits")
  }
}

describe_mixture <- function(shape) {
  if (shape$components == 1) {
    return("normal")
  }
  own <- function(name) unlist(shape[paste0(name, 1:3)])
  mean <- own("mean")
  variance <- own("var")
  sprintf(
    "a mixture of %d normals, with skewness %.1f and kurtosis %.1f", shape$components,
    sum(own("share") * mean * (mean^2 + 3 * variance)),
    sum(own("share") * (mean^4 + 6 * mean^2 * variance + 3 * variance^2))
  )
}

describe_effects <- function(fit, shape) {
  words <- c("level", "slope", "spread", "the chance of a zero")
  own <- function(prefix) unlist(shape[paste0(prefix, flex_effects)]) != 0
  shown <- own("") | own("size_") | own("level_")
  possible <- own("true_") & !shown
  paste0(
    if (any(shown)) list_some(words[shown], FALSE) else "nothing that the survey shows",
    if (shows_size(fit, shape)) {
      paste0("; larger ones are ", if (shape$size_area > 0) "higher" else "lower")
    },
    if (shape$far_share > 0) "; a few stand far apart",
    if (any(possible)) paste("; the errors also allow for", list_some(words[possible], FALSE))
  )
}

describe_mass <- function(fit, shape) {
  survey <- fit$survey
  if (survey$options$has_mass) {
    own <- in_mass(survey$options, survey$y)
    sprintf(
      "%s: %.1f %% of the survey, in a second part%s",
      if (any(survey$y[own] < 0)) "Zeros and negative values" else "Zeros",
      100 * mean(own * (survey$weight %||% 1)),
      if (has_flag(shape$skipped, 16)) "" else " whose chance follows the covariates"
    )
  }
}

describe_trimmed <- function(fit) {
  survey <- fit$survey
  line <- function(count, side, order) {
    if (count > 0) {
      sprintf(
        "Far %s all others, and fitted as less extreme: %s in %s.", side, survey$response$label,
        list_rows(survey$rows[order[seq_len(count)]])
      )
    }
  }
  shape <- flex_shape(fit)
  c(line(shape$trimmed, "above", order(-survey$y)), line(shape$raised, "below", order(survey$y)))
}

describe_far_areas <- function(fit) {
  if (flex_shape(fit)$far_share > 0) {
    "A few areas stand far apart, and their errors may be too small. Look for a covariate."
  }
}

# Whether the levels follow the size by about two standard errors.
shows_size <- function(fit, shape) {
  survey <- fit$survey
  area <- unit_areas(survey)
  size <- log(rowsum(survey$weight %||% rep(1, length(area)), area))
  information <- sum((size - mean(size))^2 / (shape$area + shape$residual / tabulate(area)))
  shape$size_area^2 * information > 3
}

# In the order of the bits of `skipped`.
describe_skipped <- function(fit) {
  parts <- c(
    "the scale (it is the logarithm)", "the errors' distribution (it is normal)",
    "a spread that follows the covariates", "the areas' own slopes or spreads",
    "who has a zero (all have the same chance)"
  )[has_flag(flex_shape(fit)$skipped, 2^(0:4))]
  if (!is.null(fit$survey$cluster_column) && is.null(fit$survey[["cluster"]])) {
    parts <- c(parts, "the clusters' variance (they are left out)")
  }
  if (length(parts) > 0) {
    paste0("The survey is too small to learn ", list_some(parts, FALSE, Inf), ".")
  }
}
