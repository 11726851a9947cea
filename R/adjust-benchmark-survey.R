# The results of survey::svymean(), svytotal() and svyby() as targets of benchmark().

is_survey_result <- function(target) {
  inherits(target, c("svystat", "svrepstat", "svyby"))
}

# A table of targets, with their variances.
survey_target <- function(cells, result) {
  need_package("survey", "Such a target")
  by <- attr(result, "svyby")
  statistic <- sub("^(survey::)?svy", "", by$statistic %||% attr(result, "statistic")) %||% ""
  if (!isTRUE(statistic %in% c("mean", "total"))) {
    stop_input("{.arg target} must come from {.fn svymean} or {.fn svytotal}, or be a table.")
  }
  if (identical(by$vartype, "ci")) {
    stop_input("{.arg target} lacks its standard errors.", i = "Leave out {.arg vartype}.")
  }
  names <- by$variables %||% names(stats::coef(result))
  groups <- if (!is.null(by)) unclass(result)[by$margins]
  count <- length(stats::coef(result)) / length(names)
  table <- c(
    lapply(groups, rep, length(names)), list(estimate = unname(stats::coef(result))),
    if (!isFALSE(by$vars > 0)) list(mse = as.vector(as.matrix(survey::SE(result)))^2)
  )
  meanings <- figure_meanings(cells, names, statistic)
  tell_survey_target(cells, names[meanings$used], meanings)
  used <- which(rep(meanings$used, each = count))
  columns <- lapply(meanings[names(meanings) != "used"], rep, each = count)
  as_frame(take_rows(c(table, columns), used), length(used))
}

# Such a result says neither what its variable is, but for the name, nor whom its weights count.
tell_survey_target <- function(cells, names, meanings) {
  estimand <- cells$details$estimand
  response <- estimand$response
  label <- meanings$indicator[1]
  is_other <- !is.null(response) && !any(names %in% paste0(response, c("", TRUE)))
  if (is.null(meanings$category) && is_other) {
    if (indicator_facts(cells$details, label)$kind %in% "mean") {
      stop_other_estimand(
        "{.arg x} is about {.code {response}}, and {.arg target} about {.code {names}}.",
        "If those are the same, give them one name.", sure = FALSE
      )
    } else {
      inform("{.code {names}} is taken as the {.val {label}}.")
    }
  }
  if (!is.null(estimand$counted)) {
    inform("The estimates count {.code {estimand$counted}}, as the design's weights must too.")
  }
}

# The `indicator`, and any `category`, of the figures with the given names, and whether each is
# `used`. Of a logical or a factor with two levels, that is the second.
figure_meanings <- function(cells, names, statistic) {
  response <- cells$details$response
  categories <- levels(cells$table[["category"]])
  labels <- unique(as.character(cells$table[["indicator"]] %||% "mean"))
  if (!is.null(categories)) {
    category <- rep(categories, 2)[match(names, c(paste0(response, categories), categories))]
    meanings <- list(used = !is.na(category), category = category)
    label <- statistic
  } else {
    used <- names %in% c(response, paste0(response, TRUE))
    if (!any(used)) used <- length(names) == 1 | length(names) == 2 & endsWith(names, "TRUE")
    meanings <- list(used = used)
    kinds <- indicator_facts(cells$details, labels)
    own <- labels[kinds$additive & kinds$total == (statistic == "total")]
    is_response <- any(names %in% c(response, paste0(response, TRUE)))
    label <- if (is_response || length(own) == 0) statistic else own
  }
  if (!any(meanings$used) || length(label) != 1) {
    stop_input(
      "It is unclear what the {statistic} of {list_some(names)} is a target for.",
      i = "Give a table with the columns {.var indicator}, {.var target} and {.var mse}."
    )
  }
  c(meanings, list(indicator = rep(label, length(names))))
}
