# Installs the built tarball, and the last commit through remotes::install_git(), each into an empty
# library, and uses them from outside the checkout.

tarball <- normalizePath(Sys.glob("out/saekit_*.tar.gz"))
repository <- paste0("file://", getwd())
setwd(tempdir())

installers <- list(
  function(lib) install.packages(tarball, lib, repos = NULL, quiet = TRUE),
  function(lib) {
    remotes::install_git(
      repository, git = "external", lib = lib, dependencies = FALSE, force = TRUE, quiet = TRUE
    )
  }
)
for (install in installers) {
  lib <- tempfile("library")
  dir.create(lib)
  install(lib)
  estimate <- callr::r(function(lib) {
    library(saekit, lib.loc = lib)
    fit <- sae_ner(corn ~ corn_pixels + soybean_pixels, iowa_segments, ~county)
    mse(fit, area_means(iowa_counties), method = "bootstrap")$estimate[1]
  }, list(lib))
  stopifnot(round(estimate, 2) == 122.2)
}
cat("Both installations work.\n")
