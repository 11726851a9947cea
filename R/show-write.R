#' Write estimates to a spreadsheet
#'
#' Writes CSV in UTF-8, or an Excel workbook whose second sheet says how the figures were made. A
#' file of that name is replaced only once the new one is whole.
#'
#' Codes are written as text, with every digit and leading zero, and no text becomes a formula. CSV
#' cannot mark a cell as text, so there a text that starts with `=`, `+`, `-` or `@` gets an
#' apostrophe in front. Excel drops the leading zeros of any CSV file that is opened by a double
#' click: give its users the workbook.
#'
#' @param x A [table of estimates][sae_estimates].
#' @param file A path that ends in `.csv` or `.xlsx`. The second needs openxlsx.
#' @param ... Must be empty.
#' @return `file`, invisibly.
#' @examples
#' fit <- sae_ner(corn ~ corn_pixels + soybean_pixels, iowa_segments, area = ~county)
#' estimates <- mse(fit, area_means(iowa_counties, size = ~segments))
#' write_estimates(flag_reliability(estimates), file.path(tempdir(), "corn.csv"))
#' @export
write_estimates <- function(x, file, ...) {
  check_dots(...)
  check_present("x", "file")
  table <- Filter(function(values) !inherits(values, "sfc"), check_table(x, "x", trims = FALSE))
  type <- check_file(file, c("csv", "xlsx"))
  table[] <- Map(function(values, name) {
    values <- plain_column(values, name, "x")
    if (name == "area" && is.numeric(values)) {
      number_keys(as.double(values))
    } else if (is.factor(values) || is.character(values)) {
      enc2utf8(as.character(values))
    } else {
      values
    }
  }, table, names(table))
  write_whole(file, function(path) {
    if (type == "csv") write_csv(table, path) else write_workbook(table, heading_of(x), path)
  })
}

write_csv <- function(table, path) {
  as_text <- function(text) {
    risky <- grepl("^[[:space:]]*[-=+@]|^[\t\r]", text) & !grepl("^-[0-9.]+$", text)
    text[risky] <- paste0("'", text[risky])
    # Unmarked, the bytes pass through any locale as they are.
    `Encoding<-`(enc2utf8(text), "unknown")
  }
  table[] <- lapply(table, function(values) if (is.character(values)) as_text(values) else values)
  names(table) <- as_text(names(table))
  utils::write.csv(table, path, row.names = FALSE, na = "")
}

write_workbook <- function(table, heading, path) {
  need_package("openxlsx", "An Excel workbook")
  if (nrow(table) >= 2^20) stop_limit("Excel takes {with_commas(2^20 - 1)} rows.", i = "Write CSV.")
  notes <- c(heading, paste("Made with saekit", utils::packageVersion("saekit")))
  openxlsx::write.xlsx(
    list(estimates = table, notes = data.frame(notes)), path, overwrite = TRUE, firstRow = TRUE,
    colWidths = "auto"
  )
}
