# A survey with its sampling design, and the variances of its weighted sums.
#
# A sample is a fit that has no model: its `survey` has each row's `weight`, and its `design` is
# that of the survey package, or NULL. Populations are resolved for it as for a linear model. If
# they count people, the weights include each row's `multiple`, which the design's own do not.

#' @export
model_traits.sample <- function(fit) {
  new_traits()
}

new_sample <- function(formula, data, area, weights, sampling, subset, also = NULL,
                       denominator = NULL) {
  subset <- force_column(subset, "subset")
  design <- if (is_survey_design(data)) data
  if (!is.null(design)) {
    need_package("survey", "A survey design")
    if (!is.null(force_column(weights, "weights")) || !is.null(sampling)) {
      stop_input("A survey design has its own {.arg weights} and {.arg sampling}.")
    }
    specs <- list(formula, force_column(area, "area"), subset, denominator)
    design <- with_design_variables(design, specs, also)
    data <- evaluate_safely(stats::model.frame(design), "the design", "data")
  }
  data <- check_table(data, "data", trims = is.null(design))
  area <- new_code_column(area, data, "data", crosses = TRUE) %||%
    stop_input("{.arg area} must be given.")
  if (inherits(formula, "formula") && length(formula) == 2) formula[2:3] <- list(formula[[2]], 1)
  if (is_string(formula)) formula <- stats::as.formula(call("~", as.name(formula), 1), globalenv())
  weights <- new_column(weights, data, "data")
  formula <- without_dot(formula, data, c(area$columns, weights$columns))
  among <- if (is.null(subset)) seq_len(nrow(data)) else subset_rows(subset, data)
  input <- read_survey(formula, data, area, read_design_response, offsets = FALSE)
  check_one_response(input$response)
  input$modelled <- FALSE
  denominator <- new_column(denominator, data, "data")
  if (!is.null(denominator)) {
    below <- check_numeric(read_column(denominator, data, "data"), denominator$label, "data")
    input$needed <- stats::setNames(list(below), denominator$label)
  }
  if (is.null(design)) {
    input <- with_weights(input, weights, data, complete_rows(input, data, among))
  } else {
    # A subset of a design can keep the other rows, with a weight of zero.
    input$weight <- as.double(stats::weights(design, "sampling"))
    input$rows <- complete_rows(input, data, among[input$weight[among] != 0])
  }
  survey <- new_survey(input, input$rows)
  if (!is.null(denominator)) {
    survey$denominator <- list(label = denominator$label, values = below[survey$rows])
    refuse_rows(
      is.infinite(below[survey$rows]), "is infinite", denominator$label, "data",
      "Correct or remove those rows.", survey$rows
    )
  }
  weighted <- !is.null(survey$weight)
  survey$label_of_weights <- if (is.null(design)) weights$label else "the design"
  survey$without_factors <- without_factors(weights$label, data, survey)
  survey$binary <- all(survey$y == 0 | survey$y == 1)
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
    weighted = weighted, transform = no_transform, subset = new_column(subset, data, "data"),
    left_out = if (!is.null(subset)) weight_left_out(among, data, weights, design)
  )
}

# The share of the survey's weight that is not `among` those rows.
weight_left_out <- function(among, data, weights, design) {
  weight <- if (!is.null(design)) {
    stats::weights(design, "sampling")
  } else if (!is.null(weights)) {
    read_column(weights, data, "data")
  }
  weight <- as.double(weight %||% rep(1, nrow(data)))
  1 - sum(weight[among], na.rm = TRUE) / sum(weight, na.rm = TRUE)
}

# The population that a sample's subset stands for, if a census in memory can tell. It is then
# marked as `matched`.
subset_population <- function(sample, newdata) {
  subset <- sample$subset
  if (is.null(subset) || !inherits(newdata, "sae_census") || !is.null(newdata$stream) ||
      !has_column(subset, newdata$data) || !is_row_wise(subset, newdata$data)) {
    return(newdata)
  }
  rows <- which(read_column(subset, newdata$data, "newdata") == 1)
  if (length(rows) == 0) stop_input("{.code {subset$label}} leaves no row of {.arg newdata}.")
  newdata[c("data", "size", "weight", "matched")] <- list(
    some_rows(newdata$data, rows), newdata$size[rows], newdata$weight[rows], TRUE
  )
  newdata
}

# Weights tell whether the `size` of the sampled areas is nearer to the subset's or to the whole's.
warn_if_whole <- function(sample, size) {
  kept <- 1 - sample$left_out
  ratio <- if (sample$weighted) sum(sample$survey$weight) / size else kept
  if (kept < 0.9 && abs(log(ratio / kept)) < abs(log(ratio))) {
    warn(
      "counted",
      "{.arg newdata} may count more than the units with {.code {sample$subset$label}}, which would
       make totals too large.",
      i = "Give the population of those units alone."
    )
  }
}

# A factor of two levels gives the share of its second.
read_design_response <- function(response, data) {
  values <- read_column(response, data, "data")
  levels <- if (is.factor(values)) levels(values) else if (is.character(values)) unique(values)
  levels <- levels[!is.na(levels)]
  if (length(levels) > 2 && is.factor(values)) levels <- levels(droplevels(values))
  if (length(levels) == 0 || length(levels) > 2 && any(
    grepl(number_pattern, levels, perl = TRUE)
  )) {
    return(read_numeric_response(response, data))
  }
  if (length(levels) != 2 || !is.factor(values)) {
    stop_input(
      "{.var {response$label}} has the categories {list_some(sort(levels))}.",
      i = "Name the one whose share you want, as in
           {.code ~I({response$label} == {list_some(utils::tail(sort(levels), 1))})}."
    )
  }
  inform("Estimating the share of {.val {levels[2]}} in {.var {response$label}}.")
  list(y = as.double(values == levels[2]))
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
  all[sample$survey$rows, ] <- values * (sample$multiple %||% 1)
  all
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
    poisson = weighted * sqrt(1 - (sample$multiple %||% 1) / survey$weight),
    replacement = sweep(weighted, 2, colMeans(weighted)) * sqrt(n / max(n - 1, 1)),
    stratified = {
      area <- unit_areas(survey)
      factor <- survey$n / pmax(survey$n - 1, 1) * (1 - (sample$fraction %||% 0))
      (weighted - area_averages(survey, weighted)[area, , drop = FALSE]) * sqrt(factor)[area]
    }
  )
}

area_totals <- function(survey, values) {
  segment_sums(values * survey$weight, c(0L, cumsum(survey$n)))
}

# For each area, the variance of the weighted sum of u over its own rows. With `shared`, the sum
# also has `slope` times that of `shared` over all rows.
area_variances <- function(sample, u, shared = NULL, slope = NULL) {
  survey <- sample$survey
  area <- unit_areas(survey)
  m <- length(survey$n)
  if (!is.null(sample$design) && is.null(shared) && minds_domains(sample)) {
    return(domain_variances(sample, u))
  }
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

# Under these options of the survey package, the strata that a domain lacks, or has one cluster in,
# change its variance.
minds_domains <- function(sample) {
  !has_replicates(sample) && (isTRUE(getOption("survey.adjust.domain.lonely")) ||
    isTRUE(getOption("survey.lonely.psu") %in% c("average", "adjust")))
}

# From the design's subset for each area, as svyby() does it.
domain_variances <- function(sample, u) {
  values <- in_design_rows(sample, u)
  vapply(unname(split(sample$survey$rows, unit_areas(sample$survey))), function(rows) {
    is_own <- seq_along(values) %in% rows
    part <- suppressWarnings(sample$design[is_own, ])
    own <- if (length(stats::weights(part)) == length(values)) values * is_own else values[is_own]
    as.double(stats::vcov(suppressWarnings(by_survey(survey::svytotal(cbind(own), part)))))
  }, 0)
}

has_replicates <- function(sample) {
  inherits(sample$design, "svyrep.design")
}

replicate_weights <- function(sample) {
  as.matrix(stats::weights(sample$design, "analysis"))[sample$survey$rows, , drop = FALSE] *
    (sample$multiple %||% 1)
}

# The variances of the areas' weighted sums of h over those of what is `below`, computed anew under
# each replicate's weights. A replicate that leaves an area empty is left out there.
replicate_variances <- function(sample, h, means, below = 1) {
  design <- sample$design
  weights <- replicate_weights(sample)
  sums <- function(values) group_sums(values, unit_areas(sample$survey), length(means))
  replicates <- sums(weights * h) / sums(weights * below)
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
