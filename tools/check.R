# Builds the package and runs R CMD check --as-cran. Fails on any error, warning or note. The checks
# that need the network are turned off, and the manual is not typeset.

Sys.setenv(
  `_R_CHECK_CRAN_INCOMING_REMOTE_` = "false", `_R_CHECK_SYSTEM_CLOCK_` = "false",
  `_R_CHECK_FUTURE_FILE_TIMESTAMPS_` = "false"
)
source <- getwd()
setwd("out")
unlink(Sys.glob("saekit_*.tar.gz"))
stopifnot(tools::Rcmd(c("build", shQuote(source))) == 0)
stopifnot(tools::Rcmd(c("check", "--as-cran", "--no-manual", Sys.glob("saekit_*.tar.gz"))) == 0)
stopifnot("Status: OK" %in% readLines("saekit.Rcheck/00check.log"))
