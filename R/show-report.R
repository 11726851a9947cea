#' Write a report
#'
#' Renders one self-contained HTML file with the model, its diagnostics, the estimates with their
#' errors, maps, a description of the method, the seed and the versions used. It needs rmarkdown,
#' pandoc and ggplot2.
#'
#' To change it, copy the template with
#' `rmarkdown::draft("report.Rmd", "report", "saekit", edit = FALSE)`, and pass that as `template`.
#'
#' @inheritParams diagnose
#' @param file A path that ends in `.html`.
#' @param ... What to estimate and how, as for [mse()].
#' @param map,area An sf layer, and its column of codes: see [plot.sae_estimates()].
#' @param title The report's title.
#' @param template An R Markdown file with the parameters of the package's own.
#' @param seed A whole number. By default it is drawn from R's generator.
#' @return `file`, invisibly.
#' @examples
#' \donttest{
#' if (requireNamespace("ggplot2") && requireNamespace("rmarkdown") &&
#'   rmarkdown::pandoc_available()) {
#'   fit <- sae_ner(corn ~ corn_pixels + soybean_pixels, iowa_segments, area = ~county)
#'   sae_report(fit, area_means(iowa_counties, ~segments), file.path(tempdir(), "corn.html"))
#' }
#' }
#' @export
sae_report <- function(fit, newdata = NULL, file, ..., map = NULL, area = NULL,
                       title = "Small area estimates", template = NULL, seed = NULL) {
  check_present("file")
  check_file(file, "html")
  for (package in c("rmarkdown", "ggplot2")) need_package(package, "A report")
  if (!rmarkdown::pandoc_available()) {
    stop_input("A report needs pandoc.", i = "Install it, or run this in RStudio, which has it.")
  }
  if (!is_string(title)) stop_input("{.arg title} must be one string.")
  template <- template %||% system.file(
    "rmarkdown", "templates", "report", "skeleton", "skeleton.Rmd", package = "saekit"
  )
  if (!is_string(template) || !file.exists(template)) stop_input("{.arg template} must be a file.")
  seed <- resolve_seed(seed)
  warnings <- character()
  estimates <- withCallingHandlers(
    mse(as_fit(fit), newdata, ..., seed = seed),
    saekit_warning = function(warning) warnings <<- c(warnings, conditionMessage(warning))
  )
  maps <- lapply(if (!is.null(map)) unique(estimates$indicator), function(indicator) {
    list(
      plot(estimates, "map", map = map, area = area, indicator = indicator),
      silently(plot(estimates, "cv_map", map = map, area = area, indicator = indicator))
    )
  })
  params <- list(
    title = as_markdown_text(title), fit = fit, estimates = estimates,
    diagnostics = diagnose(
      fit, newdata, seed = seed, poverty_line = attr(estimates, "details")$poverty_line
    ),
    maps = do.call(c, maps), warnings = warnings,
    method = as_markdown_text(describe_method(fit, attr(estimates, "details"))),
    seed = number_keys(seed)
  )
  write_whole(file, function(path) render_report(template, params, path))
}

# In a folder of its own, since the template's may not be writable.
render_report <- function(template, params, path) {
  folder <- tempfile("report")
  dir.create(folder)
  on.exit(unlink(folder, recursive = TRUE))
  file.copy(template, file.path(folder, "report.Rmd"))
  # A report that is made while another document is knitted may share its chunks' labels.
  old <- options(knitr.duplicate.label = "allow")
  on.exit(options(old), add = TRUE)
  made <- rmarkdown::render(
    file.path(folder, "report.Rmd"), params = params, envir = new.env(parent = globalenv()),
    knit_root_dir = getwd(), quiet = TRUE
  )
  if (!file.copy(made, path, overwrite = TRUE)) stop_input("The report cannot be written.")
}

describe_method <- function(fit, details) {
  lines <- describe_fit(fit)
  c(
    paste0("Model: ", lines[1], ". ", paste0(sub("[.]$", "", lines[-1]), ".", collapse = " ")),
    paste0(paste0(describe_details(details), ".", collapse = " ")),
    paste(
      "Each estimate combines the area's own sample, if it has one, with what the covariates
       predict",
      "from all areas. The larger the sample, the more it counts."
    ),
    paste(
      if (endsWith(details$method, "bootstrap")) {
        "The errors come from simulating the fitted model, and repeating the estimation each time."
      } else {
        "The errors follow from the fitted model."
      },
      "They do not cover a model that is wrong. The coefficient of variation (CV) is the root mean",
      "squared error over the estimate. Figures with a CV above one sixth are marked to qualify,
       and",
      "those above one third to suppress."
    )
  )
}
