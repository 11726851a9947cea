# Prints, plots and maps of the results of adjust-answers.R, and draws for the posterior package.

#' @export
print.sae_answers <- function(x, digits = 4, ...) {
  question <- attr(x, "question")
  if (!is.null(question)) cat("# ", question$words, ", from ", question$draws, "\n", sep = "")
  print(format_estimates(x, digits), digits = digits, ...)
  invisible(x)
}

#' @export
`[.sae_answers` <- function(x, ...) {
  part <- NextMethod()
  if (is.data.frame(part)) attr(part, "question") <- attr(x, "question")
  part
}

#' @rdname answers
#' @export
plot.sae_answers <- function(x, ..., map = NULL, area = NULL, indicator = NULL, level = NULL,
                             labels = NULL) {
  check_dots(...)
  need_package("ggplot2", "A plot")
  question <- attr(x, "question") %||% stop_input("{.arg x} no longer knows its question.")
  check_has_columns(x, c("area", "estimate", question$answer), "x")
  area <- force_column(area, "area")
  is_map <- !is.null(map)
  x <- like_estimates(as.data.frame(x), question$details)
  x <- rows_of_levels(x, level, if (is_map) mapped_level(x, map, area), is_map)
  x <- x[rows_of_indicators(x, indicator, is_map), , drop = FALSE]
  if (anyDuplicated(x[row_keys(x)]) > 0) stop_input("Keep the rows of one area in {.var to}.")
  data <- with_panels(x, "ranked", check_labels(labels))
  data$estimate <- data[[question$answer]]
  if (question$answer != "difference") {
    style <- if (question$answer == "rank") list(scale = 1) else list(scale = 100, unit = "%")
    attr(data, "panels")$style[] <- list(style)
  }
  plot <- if (is_map) {
    answer_map(data, place_on_map(x, row_levels(x)[1], map, area), map, question$answer)
  } else {
    ranked_plot(data) + if (question$answer == "difference") {
      ggplot2::geom_vline(xintercept = 0, linetype = 2)
    }
  }
  title <- attr(data, "panels")$title
  if (is_map) question$words <- sub(", with [^,]* limits$", "", question$words)
  plot + ggplot2::labs(
    title = if (length(title) == 1) wrapped(title[[1]], 60), subtitle = wrapped(question$words, 70),
    x = if (!is_map) capitalised(question$answer)
  )
}

# Chances and differences diverge from their middle.
answer_map <- function(data, places, map, answer) {
  labels <- axis_labels(attr(data, "panels")$style[[1]])
  fill <- if (answer != "rank") {
    ggplot2::scale_fill_gradient2(
      NULL, low = colours[[1]], mid = "grey95", high = colours[[2]], na.value = "grey75",
      midpoint = (answer == "probability") / 2, limits = if (answer == "probability") 0:1,
      labels = labels
    )
  }
  map_plot(data, places, map, "map", NULL, fill)
}

#' @exportS3Method posterior::as_draws_df
as_draws_df.sae_bootstrap <- function(x, ...) { # nolint: object_name_linter.
  check_dots(...)
  if (!is_bayes(check_fit(x)$fit)) {
    stop_input("Only the bootstrap of a fit by {.code method = \"HB\"} holds posterior draws.")
  }
  draws <- x$parameters
  table <- x$estimates
  if (!is.null(table)) {
    marks <- c(list(row_area_keys(table)), table[setdiff(row_keys(table), c("area", "indicator"))])
    names <- paste0(table$indicator, "[", do.call(paste, c(unname(marks), sep = ",")), "]")
    draws <- cbind(draws, structure(t(plausible_values(x)[, -1]), dimnames = list(NULL, names)))
  }
  posterior::as_draws_df(draws)
}
