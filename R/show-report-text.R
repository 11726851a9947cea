# The words of a report: its opening, its checks and its method.

summary_section <- function(release) {
  links <- c(
    element(
      "a", escaped(release$figures$title),
      href = paste0("#figure", seq_along(release$figures$title))
    ),
    if (!is.null(release$checks)) element("a", "Checks", href = "#checks"),
    element("a", "Method", href = "#method")
  )
  c(
    block("section", id = "summary", c(
      paragraph(scope_words(release)), paragraph(precision_words(release)),
      paragraph(
        check_words(release$checks), class = if (any(release$checks$ok %in% FALSE)) "failed"
      )
    )),
    block("nav", block("ul", element("li", links)), `aria-label` = "Contents")
  )
}

scope_words <- function(release) {
  areas <- paste0(
    vapply(release$levels, level_phrase, "", release = release),
    ifelse(release$counts == 1, "", paste0(" (", with_commas(release$counts), " areas)"))
  )
  titles <- release$figures$title
  is_plain <- grepl("^.[a-z ]", titles) & !grepl("^(Gini|Theil)", titles)
  substr(titles[is_plain], 1, 1) <- tolower(substr(titles[is_plain], 1, 1))
  c(
    paste0("This report gives estimates of: ", paste(titles, collapse = "; "), "."),
    paste0("They are given ", listed(rev(areas)), "."), line_words(release),
    sub("^Subset: (.*)", "They are about the units with \\1.", release$details[["rows"]]$lines),
    coverage_words(release),
    if (length(release$details$adjusted) > 0) paste0(release$details$adjusted, ".")
  )
}

line_words <- function(release) {
  details <- release$details
  lines <- if (!is.null(details$line_column)) {
    "the unit's own poverty line"
  } else if (!is.null(details$poverty_line)) {
    sub(" and ", " or ", listed(exact_amount(details$poverty_line)))
  }
  what <- response_words(details, release$labels)
  has_line <- vapply(release$figures$style, function(own) own$kind %in% poverty_kinds, NA)
  if (length(lines) > 0 && !is.null(what) && any(has_line)) {
    paste0("Poverty means ", what, " below ", lines, ".")
  }
}

coverage_words <- function(release) {
  x <- release$x
  is_rate <- vapply(release$figures$style, function(own) identical(own$kind, "rate"), NA)
  rows <- figure_rows(release, which.min(is_rate), utils::tail(release$levels, 1), latest = TRUE)
  total <- function(name) if (is.numeric(x[[name]]) && !anyNA(x[[name]][rows])) sum(x[[name]][rows])
  units <- in_words("units", release$labels)
  counted <- release$details$estimand$counted %||% release$details[["counted"]]
  whom <- c(
    if (!is.null(counted) && !all(is_rate) && !is.null(total("N_weighted"))) {
      paste(whole_numbers(total("N_weighted")), in_words(counted, release$labels), "in")
    },
    if (!is.null(total("N"))) paste(whole_numbers(total("N")), units)
  )
  unsampled <- sum(x[["n"]][rows] %in% 0)
  c(
    if (length(whom) > 0) paste0("The population is ", paste(whom, collapse = " "), "."),
    if (!is.null(total("n")) && !isTRUE(release$details$estimand$unsized)) {
      paste0("The sample there is ", whole_numbers(total("n")), " ", units, ".")
    },
    if (unsampled > 0) {
      paste(
        with_commas(unsampled), "of the areas", if (unsampled == 1) "has" else "have", "no sample."
      )
    }
  )
}

precision_words <- function(release) {
  x <- release$x
  if (is.null(x[["reliability"]])) {
    return("These estimates come without their errors, so their precision is not known.")
  }
  counts <- table(factor(x$reliability, names(reliability_words)))
  states <- c("of good precision", "to be used with caution", if (any(release$hidden)) {
    "suppressed as too imprecise"
  } else {
    "unreliable"
  })
  parts <- paste(with_commas(counts), ifelse(counts == 1, "is", "are"), states)[counts > 0]
  cv <- x[["cv"]][release$level == utils::tail(release$levels, 1)]
  c(
    paste0("Of the ", with_commas(nrow(x)), " figures, ", listed(parts), "."),
    if (any(is.finite(cv))) {
      paste0(
        "The typical ", if (any(release$hidden)) "published ",
        "figure for the smallest areas has a ",
        "coefficient of variation of ", written_cv(stats::median(cv[is.finite(cv)])),
        ": that is its standard error over its size."
      )
    }
  )
}

# A table of `ok` and `text`, or NULL.
release_checks <- function(release) {
  details <- release$details
  misfit <- details$model$checks
  verdict <- release$diagnostics$verdict
  # The table's own comparison with the survey is of the indicators that are published.
  if (!is.null(verdict) && NROW(misfit) > 0) verdict <- verdict[verdict$check != "indicators", ]
  flagged <- function(text) if (length(text) > 0) data.frame(ok = FALSE, text = text)
  rbind(
    if (NROW(misfit) > 0) {
      data.frame(ok = !any(misfit$apart), text = misfit_words(misfit))
    },
    flagged(if (isTRUE(details$zero_variance)) {
      "An area variance is estimated at zero, so the estimates ignore how areas differ."
    }),
    flagged(if (length(details$replaced) > 0) {
      paste0("The errors of ", list_areas(details$replaced), " are by ", details$fallback, ".")
    }),
    flagged(gsub("\n[xi] ", " ", release$warnings)), verdict[c("ok", "text")]
  )
}

misfit_words <- function(misfit) {
  names <- vapply(sub("^category$", "shares", misfit$indicator), function(label) {
    indicator_words(label, named_estimand(label), NULL)
  }, "")
  if (!any(misfit$apart)) {
    return(paste0("The model reproduces the survey's own ", listed(unique(names)), "."))
  }
  gaps <- sprintf(
    "%s, %s where the survey has %s", names, exact_amount(misfit$predicted, 3),
    exact_amount(misfit$survey, 3)
  )
  paste0(
    "The model does not reproduce its survey, so the estimates may be biased by more than their ",
    "errors say. For the survey's rows it gives: ", paste(gaps[misfit$apart], collapse = "; "), "."
  )
}

check_words <- function(checks) {
  made <- sum(!is.na(checks$ok))
  failed <- sum(checks$ok %in% FALSE)
  if (made == 0) {
    "No check of a model is on record for these figures."
  } else if (failed == 0) {
    if (made == 1) "The one check passed." else paste("None of the", made, "checks failed.")
  } else {
    paste0(failed, " of ", made, " check", if (made > 1) "s", " failed: see Checks below.")
  }
}

checks_section <- function(release) {
  checks <- release$checks
  if (is.null(checks)) {
    return(NULL)
  }
  result <- ifelse(is.na(checks$ok), "Note", ifelse(checks$ok, "Passed", "Failed"))
  diagnostics <- release$diagnostics
  block("section", id = "checks", c(
    element("h2", "Checks"),
    html_table(
      list(Result = text_column(result), Check = text_column(checks$text)), "Checks of the model",
      tolower(result)
    ),
    direct_chart(release),
    if (!is.null(diagnostics)) {
      html_picture(
        plot(diagnostics, "qq"), "Standardised effects and residuals against normal quantiles",
        "Points that follow the dashed line if the model's distributions hold.", height = 3
      )
    }
  ))
}

direct_chart <- function(release) {
  level <- release$map$level %||% utils::tail(release$levels, 1)
  for (figure in seq_along(release$figures$title)) {
    rows <- figure_rows(release, figure, level, latest = TRUE)
    if (sum(!is.na(release$direct[rows] + release$x$estimate[rows])) >= 5) {
      data <- chart_data(release, figure, rows)
      data$direct <- release$direct[rows]
      return(html_picture(
        direct_plot(data),
        paste0(release$figures$title[figure], ": the model against the survey alone"),
        "Each area's estimate against its direct estimate, with the line on which they are equal."
      ))
    }
  }
}

method_section <- function(release) {
  details <- release$details
  model <- details$model
  call <- if (!is.null(release$fit)) deparse1(release$fit$call)
  facts <- c(
    model$lines, if (isTRUE(nchar(call) < 500)) paste("Call:", call),
    if (!is.null(details)) describe_details(details),
    sample_words[model$sample],
    paste0("Made with saekit ", utils::packageVersion("saekit"), " under ", R.version.string)
  )
  block("section", id = "method", c(
    element("h2", "Method"), paragraph(estimator_words(details)), paragraph(error_words(release)),
    block("ul", element("li", escaped(facts))),
    if (length(model$coefficients) %in% 1:200) {
      error <- if (!is.null(release$fit)) sqrt(coefficient_variances(release$fit))
      html_table(caption = "Coefficients, on the model's scale", Filter(length, list(
        Term = text_column(names(model$coefficients)), Estimate = number_column(model$coefficients),
        `Standard error` = if (!is.null(error)) number_column(error)
      )))
    },
    if (length(model$variances) > 0) {
      html_table(
        list(
          Parameter = text_column(names(model$variances)), Estimate = number_column(model$variances)
        ),
        "Variances and other parameters"
      )
    }
  ))
}

sample_words <- c(
  unlinked = "Census: every row is predicted, and the sampled units are not linked to it",
  included = "Census: it includes the sampled units, whose own values are used",
  excluded = "Census: it lacks the sampled units, which are added with their own values"
)

estimator_words <- function(details) {
  if (!is.null(details$model) && details$type != "synthetic") {
    c(
      "A model was fitted to the survey, and applied to each area. An estimate combines the area's",
      "own sample, if it has one, with what the covariates predict from all areas. The larger the",
      "sample, the more it counts."
    )
  } else if (isTRUE(grepl("^(Direct|GREG)", details$estimator))) {
    "Each estimate comes from the area's own sample, by the survey's weights."
  }
}

error_words <- function(release) {
  details <- release$details
  c(
    if (!is.null(details$model) && !is.null(details$method)) {
      c(
        if (endsWith(details$method, "bootstrap")) {
          paste0(
            "The errors come from simulating the fitted model ", with_commas(details$B), " times, ",
            "and repeating the estimation", if (length(details$adjusted) > 0) " and the adjustment",
            " each time."
          )
        } else if (details$method == "posterior") {
          "The errors and limits are those of the posterior distribution, over all parameters."
        } else {
          "The errors follow from the fitted model."
        },
        "They do not cover a model that is wrong."
      )
    },
    describe_thresholds(release$x)
  )
}
