# Installs what is missing for a task: Debian's package where there is one, else CRAN's.
# Usage: Rscript tools/install.R run | demo | test | sanitize | check | peers | platforms

listed <- function(field) {
  trimws(sub("\\(.*", "", strsplit(read.dcf("DESCRIPTION", field), ",")[[1]]))
}

task <- commandArgs(trailingOnly = TRUE)[1]
wanted <- c(listed("Imports"), switch(task,
  run = ,
  platforms = NULL,
  demo = c("wooldridge", "ggplot2", "rmarkdown", "sf"),
  test = ,
  sanitize = listed("Suggests"),
  check = c(listed("Suggests"), "lintr", "remotes", "roxygen2", "pkgload"),
  peers = c(listed("Suggests"), "hbsae", "emdi", "fastsae"),
  stop("Unknown task: ", task)
))
programs <- switch(task,
  check = c("pandoc", "qpdf", "clang-format", "clang-tidy", "git", "postgresql"),
  demo = "pandoc",
  test = c("pandoc", "postgresql"),
  sanitize = c("pandoc", "valgrind", "postgresql"),
  platforms = c("x86_64-w64-mingw32-gcc", "wine", "aarch64-linux-gnu-gcc", "qemu-aarch64")
)
# Debian's packages for the programs that have other names.
homes <- list(
  `x86_64-w64-mingw32-gcc` = "gcc-mingw-w64-x86-64-win32", wine = c("wine", "wine64"),
  `aarch64-linux-gnu-gcc` = c("gcc-aarch64-linux-gnu", "libc6-dev-arm64-cross"),
  `qemu-aarch64` = "qemu-user"
)

# Debian keeps the database server's programs off the path.
lacking <- function(programs) {
  has_server <- length(Sys.glob("/usr/lib/postgresql/*/bin/initdb")) > 0 ||
    nzchar(Sys.which("initdb"))
  setdiff(programs[!nzchar(Sys.which(programs))], if (has_server) "postgresql")
}

absent <- function(packages) {
  packages[!vapply(packages, function(name) nzchar(system.file(package = name)), NA)]
}

succeeds <- function(...) system2(..., stdout = FALSE, stderr = FALSE) == 0

# Those of the Debian packages that exist are installed, if this user may.
apt_install <- function(names) {
  is_root <- Sys.info()[["effective_user"]] == "root"
  if (!nzchar(Sys.which("apt-get")) || !(is_root || succeeds("sudo", "-n true"))) {
    return(invisible())
  }
  apt <- function(...) {
    system(
      paste(
        if (!is_root) "sudo", "env DEBIAN_FRONTEND=noninteractive apt-get -qq -y", ...,
        "> /dev/null"
      )
    )
  }
  apt("update")
  names <- Filter(function(name) succeeds("apt-cache", c("show", name)), names)
  if (length(names) > 0) apt("install --no-install-recommends", paste(names, collapse = " "))
}

cran_install <- function(packages, repos) {
  if (file.access(.libPaths()[1], 2) != 0) {
    dir.create(Sys.getenv("R_LIBS_USER"), recursive = TRUE, showWarnings = FALSE)
    .libPaths(Sys.getenv("R_LIBS_USER"))
  }
  install.packages(packages, repos = repos, Ncpus = 2, quiet = TRUE)
}

# Everything that the packages need and that neither is installed nor comes with a Debian package.
install <- function(packages) {
  missing <- lacking(programs)
  apt_install(c(
    setdiff(missing, names(homes)), unlist(homes[missing]), sprintf("r-cran-%s", tolower(packages))
  ))
  packages <- absent(packages)
  if (length(packages) == 0) {
    return(invisible())
  }
  repos <- getOption("repos")
  if ("@CRAN@" %in% repos) repos <- utils::getCRANmirrors(local.only = TRUE)$URL[1]
  needs <- tools::package_dependencies(
    packages, available.packages(repos = repos), recursive = TRUE
  )
  needs <- absent(unique(unlist(needs)))
  if (length(needs) > 0) apt_install(paste0("r-cran-", tolower(needs)))
  # emdi needs minty, which compiles only against newer headers than Debian's.
  if ("minty" %in% needs) cran_install(c("cpp11", "tzdb"), repos)
  cran_install(packages, repos)
}

if (length(absent(wanted)) > 0 || length(lacking(programs)) > 0) {
  message("Installing: ", toString(c(absent(wanted), lacking(programs))))
  install(absent(wanted))
}
if (length(absent(wanted)) > 0) {
  report <- if (task == "peers") message else stop
  report("Could not install: ", toString(absent(wanted)))
}
