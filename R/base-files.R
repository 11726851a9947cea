# Writing a file whole, or not at all.

check_file <- function(file, types) {
  type <- if (is_string(file)) tolower(sub(".*[.]", "", basename(file)))
  if (!isTRUE(type %in% types)) {
    stop_input("{.arg file} must be a path that ends in {.or {.file {paste0('.', types)}}}.")
  }
  if (!dir.exists(dirname(file))) stop_input("There is no folder {.file {dirname(file)}}.")
  type
}

# A failure leaves any older file as it was.
write_whole <- function(file, write) {
  partial <- tempfile(".partial", dirname(file), sub(".*([.][^.]*)$", "\\1", basename(file)))
  on.exit(unlink(partial))
  if (suppressWarnings(file.create(partial))) write(partial)
  if (!suppressWarnings(file.rename(partial, file))) {
    stop_input("{.file {file}} cannot be written.", i = "Is it open in another program?")
  }
  invisible(file)
}
