# What design_study() makes of its estimators' results.

# The `values` as an array of areas by indicators by estimate, mse, lower and upper; whether the
# estimator `warned`, and any `error`.
apply_estimator <- function(estimator, name, survey, given, truth) {
  values <- array(NA_real_, c(dim(truth$values), 4))
  warned <- FALSE
  others <- given[intersect(c("indicators", "poverty_line"), names(formals(estimator)))]
  run <- function(...) estimator(survey, given$census, ...)
  table <- tryCatch(
    withCallingHandlers(suppressMessages(do.call(run, others)), warning = function(warning) {
      warned <<- TRUE
      invokeRestart("muffleWarning")
    }),
    error = identity
  )
  if (inherits(table, "error")) {
    return(list(values = values, warned = warned, error = conditionMessage(table)))
  }
  at <- result_places(table, name, truth)
  kept <- !is.na(at[, 2])
  for (k in 1:4) {
    column <- c("estimate", "mse", "lower", "upper")[k]
    if (is.null(table[[column]])) next
    values[cbind(at, k)[kept, , drop = FALSE]] <- check_numeric(table[[column]], column, name)[kept]
  }
  if (any(values[, , 2] < 0, na.rm = TRUE)) {
    stop_input("The estimator {.val {name}} gives a negative {.var mse}.")
  }
  list(values = values, warned = warned)
}

# Each row's area and indicator among those of the truth.
result_places <- function(table, name, truth) {
  needs <- c("area", "estimate", if (length(truth$labels) > 1) "indicator")
  if (!is.data.frame(table) || !all(needs %in% names(table))) {
    stop_input("The estimator {.val {name}} must return a data frame with {.var {needs}}.")
  }
  line <- attr(table, "details")$poverty_line
  if (!is.null(line) && !is.null(truth[["line"]]) && !isTRUE(attr(table, "details")$from_survey) &&
      abs(line - truth[["line"]]) > 1e-9 * abs(line)) {
    stop_input(
      "The estimator {.val {name}} has the poverty line {line}, and the study {truth[['line']]}.",
      i = "Give the function an argument {.arg poverty_line}, and use that."
    )
  }
  keys <- code_keys(table$area, "area", name)
  distinct <- unique(keys)
  area <- suppressMessages(match_keys(distinct, truth$keys, truth$label))[match(keys, distinct)]
  indicator <- match(table[["indicator"]] %||% rep(truth$labels, nrow(table)), truth$labels)
  place <- (indicator - 1) * length(truth$keys) + area
  if (anyNA(area) || all(is.na(place)) || anyDuplicated(place, incomparables = NA) > 0) {
    stop_input(
      "The estimator {.val {name}} must give the study's areas and indicators,
      in at most one row each.",
      x = if (anyNA(area)) "The population has no {list_areas(unique(keys[is.na(area)]))}.",
      i = "The study's {.arg indicators} are {list_some(truth$labels)}."
    )
  }
  cbind(area, indicator)
}

new_study <- function(results, truth, seed) {
  runs <- length(results)
  n <- rowMeans(matrix(unlist(lapply(results, `[[`, "n")), ncol = runs))
  scores <- lapply(names(results[[1]]$tables), function(name) {
    score_estimator(name, lapply(results, function(run) run$tables[[name]]), truth, n)
  })
  joined <- function(part) do.call(rbind, lapply(unlist(scores, FALSE), `[[`, part))
  structure(
    joined("whole"), class = c("sae_study", "data.frame"), areas = joined("areas"),
    about = list(runs = runs, n = sum(n), areas = length(n), line = truth[["line"]], seed = seed)
  )
}

# For each indicator, the scores of the `whole` and of the `areas`.
score_estimator <- function(name, tables, truth, n) {
  errors <- unlist(lapply(tables, `[[`, "error"))
  if (length(errors) > 0) {
    complain <- if (length(errors) == length(tables)) stop_input else function(...) {
      warn("replicates", ..., .envir = parent.frame())
    }
    complain(
      "The estimator {.val {name}} failed in {length(errors)} of {length(tables)} samples.",
      x = "{errors[1]}"
    )
  }
  lapply(seq_along(truth$labels), function(k) {
    true <- truth$values[, k]
    field <- function(j) do.call(cbind, lapply(tables, function(own) own$values[, k, j]))
    error <- field(1) - true
    error[!is.finite(error)] <- NA
    covered <- (field(3) <= true) * (true <= field(4)) + 0 * error
    scores <- function(average) {
      values <- data.frame(
        root_error = sqrt(average(error^2)), stated_error = sqrt(average(field(2) + 0 * error)),
        coverage = 100 * average(covered), missing = 100 * average(is.na(error))
      )
      replace(values, is.na(values), NA)
    }
    level <- abs(mean(true + 0 * error, na.rm = TRUE))
    by_run <- stats::na.omit(colMeans(error, na.rm = TRUE))
    keys <- data.frame(estimator = name, indicator = truth$labels[k])
    list(
      whole = data.frame(
        keys, bias = 100 * mean(error, na.rm = TRUE) / level,
        bias_se = 100 * stats::sd(by_run) / sqrt(length(by_run)) / level,
        scores(function(values) mean(values, na.rm = TRUE)),
        warned = sum(vapply(tables, `[[`, NA, "warned")), failed = length(errors)
      ),
      areas = data.frame(
        keys, area = truth$codes, n, truth = true, bias = rowMeans(error, na.rm = TRUE),
        scores(function(values) rowMeans(values, na.rm = TRUE))
      )
    )
  })
}
