# Every error, warning and message of the package is raised here. The texts are cli templates: a
# headline, then bullets named "x" (what is wrong) and "i" (the way out). Users' values go in
# through `{}`, and so are never read as markup.

stop_input <- function(..., .envir = parent.frame()) {
  stop_saekit("saekit_error_input", c(...), .envir)
}

stop_limit <- function(..., .envir = parent.frame()) {
  stop_saekit("saekit_error_limit", c(...), .envir)
}

stop_fit <- function(..., .envir = parent.frame()) {
  stop_saekit("saekit_error_fit", c(...), .envir)
}

stop_saekit <- function(class, lines, envir, ...) {
  class <- c(class, "saekit_error")
  stop(errorCondition(compose(lines, envir), ..., class = class, call = user_call()))
}

warn <- function(topic, ..., .envir = parent.frame()) {
  class <- c(paste0("saekit_warning_", topic), "saekit_warning")
  warning(warningCondition(compose(c(...), .envir), class = class, call = user_call()))
}

inform <- function(..., .envir = parent.frame()) {
  note <- simpleMessage(paste0(compose(c(...), .envir), "\n"))
  class(note) <- c("saekit_message", class(note))
  message(note)
}

need_package <- function(package, what) {
  if (!requireNamespace(package, quietly = TRUE)) {
    stop_input(
      "{what} needs the package {.pkg {package}}.",
      i = "Run {.code install.packages(\"{package}\")}."
    )
  }
}

without_warnings <- function(code) {
  suppressWarnings(code, classes = "saekit_warning")
}

silently <- function(code) {
  suppressMessages(without_warnings(code), classes = "saekit_message")
}

compose <- function(lines, envir) {
  text <- vapply(gsub("\\s+", " ", lines), cli::format_inline, "", .envir = envir)
  bullets <- if (is.null(names(lines))) "" else sub("(.)$", "\\1 ", names(lines))
  paste0(bullets, text, collapse = "\n")
}

# The innermost public function on the stack, without its arguments.
user_call <- function() {
  public <- c(
    getNamespaceExports("saekit"), "predict", "confint", "simulate", "fitted", "residuals",
    "anova", "plot", "summary", "update", "drop1", "add1", "AIC", "BIC"
  )
  for (call in rev(sys.calls())) {
    name <- if (is.language(call[[1]])) utils::tail(all.names(call[[1]]), 1)
    if (isTRUE(name %in% public)) {
      return(call(name))
    }
  }
  NULL
}

# "a, b, c, d, e and 7 more"
list_some <- function(values, quote = TRUE, most = 5) {
  shown <- as.character(utils::head(values, most))
  if (quote) shown <- encodeString(shown, quote = "\"")
  if (length(values) > most) shown <- c(shown, paste(length(values) - most, "more"))
  last <- length(shown)
  if (last < 2) shown else paste(paste(shown[-last], collapse = ", "), "and", shown[last])
}

# "row 3", or "12 rows: 3, 4, 7, 8, 9 and 7 more"
list_rows <- function(rows) {
  rows <- sort(rows)
  if (length(rows) == 1) {
    return(paste("row", rows))
  }
  paste0(length(rows), " rows: ", list_some(rows, quote = FALSE))
}

list_areas <- function(keys) {
  paste(if (length(keys) == 1) "area" else paste(length(keys), "areas:"), list_some(keys))
}

# Called by the C glue.
stop_core <- function(reason, detail) {
  switch(reason,
    too_few_areas = stop_input(
      "There are too few sampled areas for this {.arg method}.",
      i = "ADM needs 3 more than it has coefficients, AML needs 3, and Fuller-Harter 6."
    ),
    singular = stop_fit(
      "The coefficients cannot be told apart.",
      i = "Drop covariates that nearly repeat others."
    ),
    no_residual = stop_fit(
      "The covariates and the areas reproduce the response exactly, so it has no residual
       variance.",
      i = "Check that the response is not among the covariates. If it is one figure for each area,
           use {.fn sae_fh}."
    ),
    no_convergence = stop_fit(
      "The fit did not converge.",
      i = "Look for covariates that nearly determine the response, or areas that nearly all have
           only successes or only failures. For a gamma model, try the log link."
    ),
    not_finite = stop_fit(
      "The likelihood cannot be computed: the numbers overflow.",
      i = "Express the response in a unit that brings it nearer to 1. Under the inverse or identity
           link, give the model an intercept."
    ),
    range_too_wide = stop_limit(
      "The predictions for {.arg newdata} lie too far apart to integrate this indicator over.",
      i = "Look for a covariate with a code for missing values, or in another unit than the
           survey's. Your own indicator of counts can also meet this in a replicate, if the areas
           differ widely: the built-in indicators have no such limit."
    ),
    stop_input(
      "The fit or the population is damaged: its {.field {detail}} is not as saekit made it.",
      i = "Create the object again."
    )
  )
}

# Lets each of the package's messages and warnings through only once.
once <- function(code) {
  seen <- character()
  repeated <- function(restart) {
    function(condition) {
      if (conditionMessage(condition) %in% seen) tryInvokeRestart(restart)
      seen <<- c(seen, conditionMessage(condition))
    }
  }
  withCallingHandlers(
    code, saekit_message = repeated("muffleMessage"), saekit_warning = repeated("muffleWarning")
  )
}

if_possible <- function(code, otherwise) {
  tryCatch(suppressWarnings(code), saekit_error = function(error) otherwise)
}
