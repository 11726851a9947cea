# A survey with its sampling design, and the variances of its weighted sums.
#
# A sample is a fit that has no model: its `survey` has each row's `weight`, and its `design` is
# that of the survey package, or NULL. Populations are resolved for it as for a linear model.

sample_traits <- list(units = TRUE, linear = TRUE)

is_survey_design <- function(data) {
  inherits(data, c("survey.design", "svyrep.design"))
}

new_sample <- function(formula, data, area, weights, sampling) {
  design <- if (is_survey_design(data)) data
  if (!is.null(design)) {
    need_package("survey", "A survey design")
    if (!is.null(force_column(weights, "weights")) || !is.null(sampling)) {
      stop_input("A survey design has its own {.arg weights} and {.arg sampling}.")
    }
    data <- evaluate_safely(stats::model.frame(design), "the design", "data")
  }
  data <- check_table(data, "data", trims = is.null(design))
  area <- new_code_column(area, data, "data") %||% stop_input("{.arg area} must be given.")
  if (inherits(formula, "formula") && length(formula) == 2) formula[2:3] <- list(formula[[2]], 1)
  if (is_string(formula)) formula <- stats::as.formula(call("~", as.name(formula), 1), globalenv())
  input <- read_survey(formula, data, area)
  check_one_response(input$response)
  input$modelled <- FALSE
  weights <- new_column(weights, data, "data")
  if (is.null(design)) {
    input <- with_weights(input, weights, data, complete_rows(input, data))
  } else {
    # A subset of a design can keep the other rows, with a weight of zero.
    input$weight <- as.double(stats::weights(design, "sampling"))
    input$rows <- complete_rows(input, data, which(input$weight != 0))
  }
  survey <- new_survey(input, input$rows)
  weighted <- !is.null(survey$weight)
  survey$weight <- survey$weight %||% rep(1, length(survey$y))
  sampling <- check_choice(
    sampling %||% if (weighted) "replacement" else "stratified",
    c("replacement", "poisson", "stratified"), "sampling"
  )
  refuse_rows(
    sampling == "poisson" & survey$weight < 1, "is below 1", weights$label, "data",
    "Under Poisson sampling a weight is one over a probability.", survey$rows
  )
  list(
    model = "sample", data = data, survey = survey, design = design, sampling = sampling,
    weighted = weighted, transform = no_transform
  )
}

# The survey package reads ~a + b as two variables.
check_one_response <- function(response) {
  if (is.call(response$expression) && identical(response$expression[[1]], quote(`+`))) {
    stop_input(
      "{.arg formula} must name one variable.",
      i = "For a sum, write {.code ~I({response$label})}."
    )
  }
}

# The survey's rows of `values` among those of the design, with zeros for the others.
in_design_rows <- function(sample, values) {
  all <- matrix(0, nrow(sample$data), NCOL(values))
  all[sample$survey$rows, ] <- values
  all
}

by_survey <- function(code) {
  withCallingHandlers(code, error = function(error) {
    stop_input(
      "The survey package cannot give this design's variances.", x = "{conditionMessage(error)}",
      i = "For a stratum with one cluster, see {.code options(survey.lonely.psu)}."
    )
  })
}

# The covariance matrix of the weighted sums of the columns of u.
sum_covariance <- function(sample, u) {
  if (!is.null(sample$design)) {
    totals <- by_survey(survey::svytotal(in_design_rows(sample, u), sample$design))
    return(matrix(stats::vcov(totals), NCOL(u)))
  }
  crossprod(spread_terms(sample, as.matrix(u)))
}

# Terms whose cross products are that covariance.
spread_terms <- function(sample, u) {
  survey <- sample$survey
  weighted <- u * survey$weight
  n <- nrow(u)
  switch(sample$sampling,
    poisson = weighted * sqrt(1 - 1 / survey$weight),
    replacement = sweep(weighted, 2, colMeans(weighted)) * sqrt(n / max(n - 1, 1)),
    stratified = {
      area <- unit_areas(survey)
      factor <- survey$n / pmax(survey$n - 1, 1) * (1 - (sample$fraction %||% 0))
      (weighted - area_averages(survey, weighted)[area, , drop = FALSE]) * sqrt(factor)[area]
    }
  )
}

area_totals <- function(survey, values) {
  group_sums(values * survey$weight, unit_areas(survey), length(survey$n))
}

# For each area, the variance of the weighted sum of u over its own rows. With `shared`, the sum
# also has `slope` times that of `shared` over all rows.
area_variances <- function(sample, u, shared = NULL, slope = NULL) {
  survey <- sample$survey
  area <- unit_areas(survey)
  m <- length(survey$n)
  if (!is.null(sample$design)) {
    return(unlist(lapply(split(seq_len(m), (seq_len(m) - 1) %/% 32), function(areas) {
      columns <- outer(area, areas, `==`) * u
      if (!is.null(shared)) columns <- columns + outer(shared, slope[areas])
      diag(sum_covariance(sample, columns))
    }), use.names = FALSE))
  }
  terms <- spread_terms(sample, cbind(u, shared))
  n <- length(u)
  if (sample$sampling == "replacement") terms[, 1] <- u * survey$weight * sqrt(n / max(n - 1, 1))
  sums <- group_sums(terms * terms[, 1], area, m)
  own <- sums[, 1] - (sample$sampling == "replacement") * group_sums(terms[, 1], area, m)^2 / n
  pmax(if (is.null(shared)) own else own + slope * (2 * sums[, 2] + slope * sum(terms[, 2]^2)), 0)
}

has_replicates <- function(sample) {
  inherits(sample$design, "svyrep.design")
}

replicate_weights <- function(sample) {
  as.matrix(stats::weights(sample$design, "analysis"))[sample$survey$rows, , drop = FALSE]
}

# The variances of the areas' weighted means of h, computed anew under each replicate's weights. A
# replicate that leaves an area empty is left out there.
replicate_variances <- function(sample, h, means) {
  design <- sample$design
  weights <- replicate_weights(sample)
  sums <- function(values) group_sums(values, unit_areas(sample$survey), length(means))
  replicates <- sums(weights * h) / sums(weights + 0)
  vapply(seq_along(means), function(area) {
    kept <- is.finite(replicates[area, ])
    if (!any(kept)) {
      return(NA_real_)
    }
    rscales <- rep_len(design$rscales, length(kept))[kept]
    as.double(
      survey::svrVar(
        replicates[area, kept], design$scale, rscales, mse = design$mse, coef = means[area]
      )
    )
  }, 0)
}

# The number of first-stage clusters in each area. Under replicate weights, a cluster's units are
# those whose weights always move together.
area_clusters <- function(sample) {
  survey <- sample$survey
  cluster <- if (has_replicates(sample)) {
    factors <- replicate_weights(sample) / survey$weight
    round(drop(factors %*% sin(seq_len(ncol(factors)))), 7) + 0
  } else {
    sample$design$cluster[[1]][survey$rows]
  }
  if (is.null(cluster)) {
    return(survey$n)
  }
  area <- unit_areas(survey)
  tabulate(area[distinct_rows(list(area, unclass(cluster)))$first], length(survey$n))
}

# Kish's effective sample sizes.
kish_sizes <- function(survey) {
  area_totals(survey, 1)^2 / area_totals(survey, survey$weight)
}
