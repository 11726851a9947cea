#' Try estimators on repeated samples from a population
#'
#' Draws samples from a population whose values are all known, applies each estimator to each, and
#' sets the estimates against the truth. No model is assumed, so this shows what a model does on
#' real data. A past census or a large survey can stand in for the population.
#'
#' Each estimator is a `function(survey, census)`. `survey` has the sampled rows, and their sampling
#' weights as `.weight`. `census` has all rows, without the response if that is a plain column. Both
#' have `.id`, for `census(census, sample = "included", id = ~.id)`. A function that names the
#' arguments `indicators` or `poverty_line` is given those too. It returns a data frame with `area`,
#' `estimate` and, for several indicators, `indicator`; and optionally `mse`, `lower` and `upper`. A
#' result of [predict()][predict.sae_fit], [mse()] or [sae_direct()] is one.
#'
#' Warnings and errors of an estimator are counted, and do not stop the study. An estimator is
#' scored on the figures that it gave, so compare two only if their `missing` is alike.
#'
#' @param population A data frame with a row for each unit.
#' @param response,area Columns of `population`.
#' @param estimators A named list of functions.
#' @param n How many units to draw, or with `cluster` how many clusters. With `strata` it is shared
#'   out in proportion to their sizes, unless it has an element for each, named by its code.
#' @param ... Not used.
#' @param strata,cluster Columns. A cluster that lies in several strata counts as one in each.
#' @param take How many units to draw in each sampled cluster. By default, all.
#' @param size A positive column, in proportion to which units are drawn, or clusters by its sum.
#' @param design In place of `n` and those four, a `function(population)` that returns the sampled
#'   rows with their `.weight`. It must not set a seed.
#' @param indicators As in [indicators].
#' @param poverty_line One line for the truth and all samples. By default, 60 % of the population's
#'   median.
#' @param weights What each unit counts for in the true values, as in [census()].
#' @param runs The number of samples.
#' @param seed With a seed, the study is the same each time, and R's generator is left as it was.
#' @param progress Whether to show a progress bar. By default, in an interactive session.
#' @return A data frame of class `sae_study`, with a row for each estimator and indicator:
#'
#'   | column | meaning |
#'   | --- | --- |
#'   | `bias` | of the areas' average, in per cent of its true value |
#'   | `bias_se` | the simulation error of that |
#'   | `root_error` | the root of the mean squared error, over areas and samples |
#'   | `stated_error` | the root of the mean `mse` |
#'   | `coverage` | the per cent of the intervals, from `lower` to `upper`, that hold the truth |
#'   | `missing` | the per cent of the figures that were not given |
#'   | `warned`, `failed` | the number of samples with a warning, or an error |
#'
#'   Its attribute `areas` has the same for each area, with its `truth` and mean sample size `n`;
#'   there `bias` is in the indicator's unit. `plot()` draws those against `n`, and needs ggplot2.
#' @examples
#' units <- transform(income_survey, area = substr(district, 1, 2))
#' study <- design_study(units, ~income, ~area, n = 200, runs = 20, seed = 1, estimators = list(
#'   direct = function(survey, census) sae_direct(~income, survey, ~area, ~.weight),
#'   flexible = function(survey, census) {
#'     mse(sae_flex(income ~ education + employed, survey, ~area), census, B = 20)
#'   }
#' ))
#' study
#' @export
design_study <- function(population, response, area, estimators, n = NULL, ..., strata = NULL,
                         cluster = NULL, take = NULL, size = NULL, design = NULL,
                         indicators = "mean", poverty_line = NULL, weights = NULL, runs = 200,
                         seed = NULL, progress = NULL) {
  check_dots(...)
  check_present("population", "response", "area", "estimators")
  population <- check_table(population, "population")
  check_estimators(estimators)
  runs <- check_count(runs, 2, limits$B)
  # Bad rows are first looked for in the user's order, so that messages name the right ones.
  true_values(population, response, area, weights, "mean", NULL)
  new_sampler(population, design, n, strata, cluster, take, size)
  population <- study_population(population)
  truth <- true_values(population, response, area, weights, indicators, poverty_line)
  draw <- new_sampler(population, design, n, strata, cluster, take, size)
  given <- list(
    census = population[setdiff(names(population), truth$hidden)], indicators = indicators,
    poverty_line = truth[["line"]]
  )
  control <- new_control(NULL, progress)
  seed <- resolve_seed(seed)
  seeds <- with_generator(seed, sample.int(.Machine$integer.max, runs))
  results <- with_generator(seed, lapply(seq_len(runs), function(run) {
    control$part(0, (run - 1) / runs)$done()
    set.seed(seeds[run])
    survey <- draw()
    state <- sample.int(.Machine$integer.max, 1)
    list(
      n = tabulate(truth$area[match(survey$.id, population$.id)], length(truth$keys)),
      tables = Map(function(estimator, name) {
        set.seed(state)
        apply_estimator(estimator, name, survey, given, truth)
      }, estimators, names(estimators))
    )
  }))
  new_study(results, truth, seed)
}

# In an order that depends only on the rows' content.
study_population <- function(population) {
  taken <- intersect(c(".id", ".weight"), names(population))
  if (length(taken) > 0) {
    stop_input("{.arg population} has {.var {taken}}, which the study adds.", i = "Rename it.")
  }
  keys <- Filter(function(own) is.atomic(own) && is.null(dim(own)), unclass(population))
  population$.id <- seq_len(nrow(population))
  population[do.call(order, c(unname(lapply(keys, unclass)), method = "radix")), , drop = FALSE]
}

check_estimators <- function(estimators) {
  names <- names(estimators)
  if (!is.list(estimators) || length(names) == 0 || !all(nzchar(names)) || anyDuplicated(names) ||
      !all(vapply(estimators, is.function, NA))) {
    stop_input(
      "{.arg estimators} must be a list of functions, each with a name of its own.",
      i = "Write, say, {.code list(direct = function(survey, census) sae_direct(...))}."
    )
  }
}

with_generator <- function(seed, code) {
  before <- get0(".Random.seed", globalenv(), inherits = FALSE)
  on.exit(if (is.null(before)) {
    rm(".Random.seed", envir = globalenv())
  } else {
    assign(".Random.seed", before, globalenv())
  })
  set.seed(seed %% .Machine$integer.max)
  code
}

# The `values`, as a matrix of areas by indicators, with each row's `area`.
true_values <- function(population, response, area, weights, indicators, poverty_line) {
  column <- function(spec, arg) new_column(spec, population, "population", arg)
  response <- column(response, "response") %||% stop_input("{.arg response} must be given.")
  y <- check_numeric(read_column(response, population, "population"), response$label, "population")
  refuse_rows(
    !is.finite(y), "is missing or not finite", response$label, "population",
    "A study needs every unit's value."
  )
  area <- new_code_column(area, population, "population") %||%
    stop_input("{.arg area} must be given.")
  areas <- read_codes(area, population, "population")
  weights <- column(weights, "weights")
  weight <- if (is.null(weights)) 1 + 0 * y else read_amounts(weights, population, "population")
  indicators <- parse_indicators(indicators)
  line <- resolve_line(poverty_line, indicators)
  if (line$from_survey) line <- with_counting(line, list(y = y, weight = weight), NULL)
  sorted <- order(areas$index)
  units <- list(
    y = y[sorted], weight = weight[sorted], start = group_starts(areas$index, length(areas$keys))
  )
  values <- vapply(seq_along(indicators$label), function(k) {
    area_values(units, indicators, k, line[["line"]])
  }, numeric(length(areas$keys)))
  list(
    values = matrix(values, length(areas$keys)), labels = indicators$label, line = line[["line"]],
    keys = areas$keys, codes = areas$codes, area = areas$index, label = area$label,
    hidden = if (is.name(response$expression)) response$columns
  )
}
