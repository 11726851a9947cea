#' Write a report
#'
#' Writes one HTML file that can be published as it is. It opens with what was estimated, for whom,
#' how well, and whether a check failed. Each indicator then has its maps, a chart, and a table for
#' each level. The checks and the method close it. It needs ggplot2 and knitr, and sf for maps.
#'
#' The file needs no network, and reads and prints without JavaScript. With it, tables can be sorted
#' and searched, and the arrow keys move over a map. Of several times or groups, maps and charts
#' show the latest and the first, and the tables all.
#'
#' @section What is shown:
#' A table of estimates is shown exactly as it is, so benchmark and flag it first. A bootstrap is
#' shown as its [mse()], and a fit as its [mse()] over `newdata`. Figures without flags get those of
#' [flag_reliability()]. One that is flagged `"suppress"` is nowhere in the file.
#'
#' A table knows only whether its model reproduced the survey. For all checks, give [diagnose()] of
#' the fit as `diagnostics`.
#'
#' @section Your own layout:
#' `rmarkdown::draft("report.Rmd", "report", "saekit", edit = FALSE)` copies a template that has the
#' report's sections, to rearrange and add to. Pass it as `template`, which needs rmarkdown and
#' pandoc. It gets the parameters that it declares, of `title`, `sections`, `fit`, `estimates`,
#' `diagnostics`, `maps`, `warnings`, `method` and `seed`.
#'
#' @param fit A [table of estimates][sae_estimates], the result of [bootstrap()], or a fitted model.
#' @param newdata For a model: the population.
#' @param file A path that ends in `.html`.
#' @param ... For a model or a bootstrap: what to estimate and how, as for [mse()].
#' @param map,area An sf layer, and its column of codes: see [plot.sae_estimates()].
#' @param title The report's title.
#' @param template An R Markdown file: see above.
#' @param seed For a model: a whole number. By default it is drawn from R's generator.
#' @param labels Your words for indicators, variables, categories, levels and the `units`, as in
#'   `c(poverty_rate = "Risk of poverty", units = "households", members = "people")`.
#' @param names The areas' names: a column of the estimates, the population or the map; texts named
#'   by the codes; or a list of those, named by level. By default a column such as `name` or
#'   `district_name`, if there is one.
#' @param diagnostics The result of [diagnose()]. By default that of the model or the bootstrap.
#' @param suppress `FALSE` to show every figure, as for internal use.
#' @return `file`, invisibly.
#' @examples
#' \donttest{
#' if (requireNamespace("ggplot2") && requireNamespace("knitr")) {
#'   fit <- sae_ner(corn ~ corn_pixels + soybean_pixels, iowa_segments, area = ~county)
#'   mse(fit, area_means(iowa_counties, ~segments)) |>
#'     sae_report(file = file.path(tempdir(), "corn.html"), labels = c(corn = "hectares of corn"))
#' }
#' }
#' @export
sae_report <- function(fit, newdata = NULL, file, ..., map = NULL, area = NULL,
                       title = "Small area estimates", template = NULL, seed = NULL, labels = NULL,
                       names = NULL, diagnostics = NULL, suppress = TRUE) {
  check_present("fit")
  if (missing(file) && is_string(newdata)) {
    file <- newdata
    newdata <- NULL
  }
  if (missing(file)) stop_input("{.arg file} must be given.")
  check_file(file, "html")
  for (package in c("knitr", "ggplot2")) need_package(package, "A report")
  if (!is_string(title)) stop_input("{.arg title} must be one string.")
  if (!is.null(template)) check_template(template)
  if (!is.null(diagnostics) && !inherits(diagnostics, "sae_diagnostics")) {
    stop_input("{.arg diagnostics} must come from {.fn diagnose}.")
  }
  area <- force_column(area, "area")
  source <- report_source(fit, newdata, seed, diagnostics, ...)
  release <- once(new_release(
    source$estimates, map, area, force_column(names, "names"), check_labels(labels),
    check_flag(suppress)
  ))
  release[c("fit", "diagnostics", "warnings")] <- source[c("fit", "diagnostics", "warnings")]
  release$checks <- release_checks(release)
  write_whole(file, function(path) {
    page <- if (is.null(template)) {
      report_page(report_sections(release), title)
    } else {
      render_template(template, release, source, title, map, area)
    }
    writeLines(enc2utf8(page), path, useBytes = TRUE)
  })
}

# The `estimates`, and as far as they are known their `fit`, `diagnostics` and `warnings`.
report_source <- function(x, newdata, seed, diagnostics, ...) {
  if (is.data.frame(x)) {
    if (!is.null(newdata) || !is.null(seed) || ...length() > 0) {
      stop_input(
        "A table is shown as it is, so it takes no {.arg newdata} and nothing to estimate.",
        i = "Name the path as {.arg file}."
      )
    }
    return(list(estimates = x, fit = NULL, diagnostics = diagnostics, warnings = NULL))
  }
  is_boot <- inherits(x, "sae_bootstrap")
  if (is_boot && !is.null(newdata)) stop_input("A bootstrap takes no {.arg newdata}.")
  fit <- if (is_boot) check_fit(x)$fit else as_fit(x)
  seed <- if (is_boot) x$seed else resolve_seed(seed)
  warnings <- list()
  # The table records these three itself.
  recorded <- paste0("saekit_warning_", c("misfit", "fallback", "zero_variance"))
  estimates <- withCallingHandlers(
    if (is_boot) mse(x, ...) else mse(fit, newdata, ..., seed = seed),
    saekit_warning = function(warning) warnings[[length(warnings) + 1]] <<- warning
  )
  texts <- vapply(warnings, conditionMessage, "")
  line <- attr(estimates, "details")$poverty_line[1]
  list(
    estimates = estimates, fit = fit, seed = seed, all_warnings = texts,
    warnings = texts[!vapply(warnings, inherits, NA, recorded)],
    diagnostics = diagnostics %||% diagnose(fit, newdata, seed = seed, poverty_line = line)
  )
}

# The parts of the page, each one text.
report_sections <- function(release) {
  asset <- function(name) readLines(system.file("report", name, package = "saekit"))
  figures <- lapply(seq_along(release$figures$title), figure_section, release = release)
  lapply(paste, collapse = "\n", X = list(
    style = block("style", asset("report.css")), summary = summary_section(release),
    figures = c(if (!is.null(release$map)) map_definitions(release$map$outlines), unlist(figures)),
    checks = checks_section(release), method = method_section(release),
    script = block("script", asset("report.js"))
  ))
}

report_page <- function(sections, title) {
  head <- c(
    "<meta charset=\"utf-8\">",
    "<meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">",
    element("title", escaped(title)), sections$style
  )
  body <- c(
    element("h1", escaped(title)), paragraph(format(Sys.Date()), class = "date"),
    unlist(sections[c("summary", "figures", "checks", "method")])
  )
  c("<!DOCTYPE html>", block(
    "html", c(block("head", head), block("body", c(block("main", body), sections$script))),
    lang = "en"
  ))
}
