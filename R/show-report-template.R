# A report from the user's own R Markdown file.

check_template <- function(template) {
  need_package("rmarkdown", "A template")
  if (!rmarkdown::pandoc_available()) {
    stop_input("A template needs pandoc.", i = "Install it, or run this in RStudio, which has it.")
  }
  if (!is_string(template) || !file.exists(template)) stop_input("{.arg template} must be a file.")
}

# The page's lines. Its sections go in only after pandoc, in the places of marks.
render_template <- function(template, release, source, title, map, area) {
  declared <- names(rmarkdown::yaml_front_matter(template)$params)
  sections <- if ("sections" %in% declared) report_sections(release)
  marks <- stats::setNames(sprintf("<!--saekit-%s-->", names(sections)), names(sections))
  params <- list(
    title = as_markdown_text(title), sections = as.list(marks), fit = source$fit,
    estimates = release$x, diagnostics = source$diagnostics, warnings = source$all_warnings,
    maps = if ("maps" %in% declared && !is.null(map)) template_maps(release$x, map, area),
    method = as_markdown_text(template_method(release)),
    seed = number_keys(as.double(source$seed %||% release$details$seed))
  )
  page <- knit_page(template, params[names(params) %in% declared])
  own <- match(trimws(page), marks)
  replace(page, !is.na(own), unlist(sections)[own[!is.na(own)]])
}

template_maps <- function(x, map, area) {
  types <- c("map", if (!is.null(x[["cv"]])) "cv_map")
  unlist(recursive = FALSE, lapply(unique(x$indicator), function(indicator) {
    lapply(
      types, function(type) silently(plot(x, type, map = map, area = area, indicator = indicator))
    )
  }))
}

template_method <- function(release) {
  sentences <- function(lines) if (length(lines) > 0) paste0(sub("[.]$", "", lines), ".")
  details <- release$details
  parts <- list(
    sentences(details$model$lines), sentences(describe_details(details)), estimator_words(details),
    error_words(release)
  )
  vapply(Filter(length, parts), paste, "", collapse = " ")
}

# In a folder of its own, since the template's may not be writable.
knit_page <- function(template, params) {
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
  readLines(made, encoding = "UTF-8", warn = FALSE)
}
