#' Judge the estimates' precision
#'
#' `summary()` gives, for each indicator, the gain over the direct estimator and the share of areas
#' whose coefficient of variation (CV) is under each threshold. `flag_reliability()` marks each row
#' to publish, to publish with a warning, or to suppress.
#'
#' The gain is the median, over the sampled areas, of the direct variance over the MSE: the factor
#' by which the sample would have to grow to do as well. An area without sample counts as above
#' every threshold for the direct estimator.
#'
#' The CV of a small proportion is large even when the proportion is well known. For those, consider
#' the width of the interval too.
#'
#' [sae_report()], maps and `write_estimates(suppress = TRUE)` leave out the figures that are
#' flagged `"suppress"`. That guards against unreliable figures, and not against disclosure: one can
#' still be worked out from a total and the other areas.
#'
#' @param object,x A [table of estimates][sae_estimates] from [mse()] or [sae_direct()].
#' @param direct Direct estimates [of the same thing][sae_estimates], from [sae_direct()]. By
#'   default, for additive indicators, the survey's own with a variance pooled over the areas.
#' @param thresholds CVs, as fractions.
#' @param ... Must be empty.
#' @return `summary()` returns a data frame with a row for each indicator and the columns `areas`,
#'   `sampled`, `min`, `median` and `max`; and if there are errors `cv` and `cv_direct`, the medians
#'   over the sampled areas, `gain`, and the shares `under_10`, `direct_under_10` and so on.
#'
#'   `flag_reliability()` returns `x` with the factor `reliability`. A row without a credible error
#'   is suppressed.
#' @examples
#' fit <- sae_ner(income ~ age + education + employed, income_survey, ~district, transform = "log")
#' estimates <- mse(fit, income_census, c("mean", "poverty_rate"), poverty_line = 9000, seed = 1)
#' summary(estimates)
#' with(flag_reliability(estimates), table(indicator, reliability))
#' @export
summary.sae_estimates <- function(object, direct = NULL, thresholds = c(0.1, 0.2, 0.3), ...) {
  check_dots(...)
  if (!all(c("area", "indicator", "estimate") %in% names(object))) {
    return(summary(as.data.frame(object)))
  }
  if (!is.numeric(thresholds) || !isTRUE(all(thresholds > 0 & thresholds <= 2))) {
    stop_input("{.arg thresholds} must be fractions, such as 0.2.")
  }
  own <- direct_estimates(object, direct)
  direct_cv <- sqrt(replace(own$mse, own$mse == 0, NA)) / abs(own$estimate)
  cv <- object[["cv"]]
  sampled <- !(object[["n"]] %||% rep(1, nrow(object))) %in% 0
  label <- row_labels(object)
  rows <- lapply(split(seq_along(label), label), function(rows) {
    middle <- function(values) stats::median(values[rows][sampled[rows]], na.rm = TRUE)
    shares <- function(values, name) {
      under <- vapply(thresholds, function(most) mean((values[rows] <= most) %in% TRUE), 0)
      if (all(is.na(values[rows]))) under[] <- NA
      stats::setNames(under, paste0(name, number_keys(round(100 * thresholds, 6))))
    }
    range <- stats::quantile(object$estimate[rows], c(0, 0.5, 1), na.rm = TRUE, names = FALSE)
    c(
      areas = length(rows), sampled = sum(sampled[rows]), min = range[1], median = range[2],
      max = range[3],
      if (!is.null(cv)) {
        c(
          cv = middle(cv), cv_direct = middle(direct_cv), gain = middle(own$mse / object[["mse"]]),
          shares(cv, "under_"), shares(direct_cv, "direct_under_")
        )
      }
    )
  })
  table <- data.frame(indicator = names(rows), do.call(rbind, rows), row.names = NULL)
  structure(table, class = c("summary.sae_estimates", "data.frame"), heading = heading_of(object))
}

#' @export
print.summary.sae_estimates <- function(x, digits = 3, ...) {
  cat(sprintf("# %s\n", attr(x, "heading")), sep = "")
  shown <- vapply(as.list(x)[-1], function(values) {
    vapply(values, format, "", digits = digits, big.mark = ",")
  }, character(nrow(x)))
  labels <- names(x)[-1]
  shown <- matrix(shown, ncol = nrow(x), byrow = TRUE, dimnames = list(labels, x$indicator))
  is_share <- grepl("under_", labels)
  shown[is_share, ] <- sprintf("%.0f %%", 100 * t(as.data.frame(x)[labels[is_share]]))
  labels <- sub("^under_(.*)", "areas with CV under \\1 %", labels)
  labels <- sub("^direct_under_(.*)", "direct, CV under \\1 %", labels)
  words <- c(cv = "median CV", cv_direct = "median CV, direct", gain = "gain over direct")
  rownames(shown) <- ifelse(labels %in% names(words), words[labels], labels)
  shown[startsWith(shown, "NA")] <- ""
  print(shown[rowSums(shown != "") > 0, , drop = FALSE], quote = FALSE, right = TRUE)
  invisible(x)
}

stop_without_errors <- function() {
  stop_input("{.arg x} has no errors.", i = "Make it with {.fn mse}.")
}

# What each row measures: its indicator, with its category and whatever marks its part.
row_labels <- function(table) {
  label <- as.character(table[["indicator"]] %||% rep("estimate", nrow(table)))
  category <- table[["category"]]
  label <- ifelse(is.na(category %||% NA) | logical(length(label)), label, paste(category, label))
  marks <- unclass(table)[intersect(part_columns, row_keys(table))]
  if (!is.null(marks$variable)) label <- paste(marks$variable, label)
  lined <- which(!is.na(marks$line))
  label[lined] <- paste(label[lined], "at", number_keys(as.double(marks$line[lined])))
  if (length(unique(marks$level)) > 1) label <- paste0(marks$level, ": ", label)
  factor(label, unique(label))
}
