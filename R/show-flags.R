# Which figures may be published.

#' @rdname summary.sae_estimates
#' @param qualify,suppress The CVs above which a figure needs a warning, and is not published.
#' @param min_n Rows with a smaller sample are qualified at best.
#' @export
flag_reliability <- function(x, qualify = 1 / 6, suppress = 1 / 3, ..., min_n = 0) {
  check_dots(...)
  check_present("x")
  if (is.data.frame(x) && is.null(x[["cv"]])) stop_without_errors()
  data <- check_estimates(x, "x", c("estimate", "cv", if (check_number(min_n) > 0) "n"))
  if (check_number(qualify) < 0 || check_number(suppress) < qualify || qualify > 2) {
    stop_input("{.arg qualify} and {.arg suppress} must be rising fractions, such as 0.2 and 0.3.")
  }
  if (min_n > 1 && isTRUE(table_details(split_parts(x)[[1]]$x)$estimand$unsized)) {
    stop_input(
      "{.arg min_n} needs the areas' sample sizes, which the fit does not know.",
      i = "Give {.fn sae_fh} its {.arg sample_size}."
    )
  }
  cv <- check_numeric(data$cv, "cv", "x")
  rank <- pmax(
    1 + (cv > qualify) + (cv > suppress),
    1 + (data[["n"]] %||% 0) %in% 0:ceiling(min_n - 1) * (min_n > 0)
  )
  rank[is.na(rank) | is.na(data$estimate) | (cv == 0 & !is.na(data[["reason"]] %||% NA))] <- 3
  x[["reliability"]] <- factor(rank, 1:3, c("publish", "qualify", "suppress"))
  if (!is.null(attr(x, "details"))) {
    attr(x, "details")$thresholds <- c(qualify = qualify, suppress = suppress, min_n = min_n)
  }
  x
}

# Those that the table was flagged by, or else the defaults.
flag_thresholds <- function(x) {
  attr(x, "details")$thresholds %||% c(qualify = 1 / 6, suppress = 1 / 3, min_n = 0)
}

describe_thresholds <- function(x) {
  own <- attr(x, "details")$thresholds
  if (is.null(x[["reliability"]]) || is.null(own)) {
    return(NULL)
  }
  paste0(
    "A figure is marked for caution if its coefficient of variation (CV) is above ",
    rounded_percent(own[["qualify"]]),
    if (own[["min_n"]] > 0) paste(" or its sample is under", own[["min_n"]]),
    ", and for suppression if its CV is above ", rounded_percent(own[["suppress"]]),
    " or it has no credible error."
  )
}

with_flags <- function(x) {
  if (is.null(x[["reliability"]])) flag_reliability(x) else x
}

is_suppressed <- function(x) {
  rep_len(x[["reliability"]] %||% NA, nrow(x)) %in% "suppress"
}

# With NA in every column that would give a suppressed figure away.
without_suppressed <- function(x) {
  hidden <- is_suppressed(x)
  telling <- c("estimate", error_columns, "mse_direct", "p_smooth", "direct", "direct_mse")
  for (name in if (any(hidden)) intersect(telling, names(x))) x[[name]][hidden] <- NA
  x
}
