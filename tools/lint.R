# Lints all R code, tests and vignettes included.

folders <- c("R", "tests", "vignettes", "bench", "validation", "data-raw", "tools")
files <- list.files(folders, "\\.(R|Rmd)$", recursive = TRUE, full.names = TRUE)

# Scripts and tests share helper files, which the check of object usage cannot follow.
library(saekit)
library(testthat)
helpers <- attach(NULL, name = "helpers")
for (file in grep("^(tests/testthat/helper|bench/|validation/)", files, value = TRUE)) {
  for (code in as.list(parse(file))) {
    if (identical(code[[1]], quote(`<-`)) && is.name(code[[2]])) {
      assign(as.character(code[[2]]), function(...) NULL, helpers)
    }
  }
}

lints <- unlist(parallel::mclapply(files, lintr::lint, mc.cores = 2), recursive = FALSE)

# lintr knows a method's name only if its generic is in the same file.
generics <- grep("^\\w+ <- function", readLines("R/fit-generics.R"), value = TRUE)
generics <- sub(" <- .*", "", generics)
is_method <- function(lint) {
  lint$linter == "object_name_linter" &&
    grepl(paste0("^(", paste(generics, collapse = "|"), ")[.][a-z_]+ <- function"), lint$line)
}
lints <- Filter(Negate(is_method), lints)
for (lint in lints) {
  cat(lint$filename, ":", lint$line_number, ": [", lint$linter, "] ", lint$message, "\n", sep = "")
}
cat(length(files), "files,", length(lints), "lints\n")
quit(status = as.integer(length(lints) > 0))
