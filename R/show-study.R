# The print and the plot of a design_study().

#' @export
print.sae_study <- function(x, digits = 3, ...) {
  about <- attr(x, "about")
  if (!is.null(about)) {
    cat(
      "# ", about$runs, " samples of ", with_commas(about$n), " units on average, in ",
      with_commas(about$areas), " areas, seed ", number_keys(about$seed), "\n",
      if (!is.null(about[["line"]])) paste0("# Poverty line: ", format(about[["line"]]), "\n"),
      "# bias, coverage and missing are in per cent\n", sep = ""
    )
  }
  shown <- as.data.frame(unclass(x)[names(x)])
  per_cent <- intersect(c("bias", "bias_se", "coverage", "missing"), names(shown))
  shown[per_cent] <- lapply(shown[per_cent], round, 1)
  errors <- intersect(c("root_error", "stated_error"), names(shown))
  shown[errors] <- lapply(shown[errors], vapply, format, "", digits = digits, big.mark = ",")
  print(shown, ...)
  invisible(x)
}

#' @export
plot.sae_study <- function(x, ...) {
  check_dots(...)
  need_package("ggplot2", "A plot")
  areas <- attr(x, "areas") %||% stop_input("{.arg x} has lost its areas. Plot the whole study.")
  areas <- areas[paste(areas$estimator, areas$indicator) %in% paste(x$estimator, x$indicator), ]
  level <- stats::ave(abs(areas$truth), areas$indicator, FUN = function(v) mean(v, na.rm = TRUE))
  scores <- list(
    `Bias` = 100 * areas$bias / level, `Root error` = 100 * areas$root_error / level,
    Coverage = areas$coverage
  )
  data <- stats::na.omit(data.frame(
    n = replace(areas$n, areas$n == 0, NA), value = unlist(scores, use.names = FALSE),
    estimator = factor(areas$estimator, unique(areas$estimator)),
    indicator = factor(areas$indicator, unique(areas$indicator)),
    score = factor(rep(names(scores), each = nrow(areas)), names(scores))
  ))
  aims <- data.frame(score = factor(names(scores), names(scores)), aim = c(0, 0, 95))
  new_plot(
    data, columns(x = "n", y = "value", colour = "estimator"), x = "An area's mean sample size",
    y = "Per cent", caption = "Bias and root error are relative to the areas' average true value."
  ) +
    ggplot2::geom_hline(
      columns(yintercept = "aim"), aims[aims$score %in% data$score, ], colour = "grey45",
      linetype = 2
    ) +
    points(nrow(areas) / nlevels(data$indicator)) + ggplot2::scale_x_log10() +
    ggplot2::scale_colour_manual(NULL, values = rep_len(unname(colours), nlevels(data$estimator))) +
    ggplot2::facet_grid(score ~ indicator, scales = "free_y")
}
