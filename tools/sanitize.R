# Builds the package in other ways, each into its own folder of out/, and tests that build.
# Usage: Rscript tools/sanitize.R [address | quick] [serial] [valgrind] [gctorture]

run <- function(command, arguments, env = character()) {
  if (system2(file.path(R.home("bin"), command), arguments, env = env) != 0) quit(status = 1)
}

# From a copy, so that the objects in src/ stay those of the ordinary build.
build <- function(name, flags) {
  folder <- file.path(normalizePath("."), "out", name)
  source <- file.path(folder, "source")
  unlink(folder, recursive = TRUE)
  dir.create(source, recursive = TRUE)
  file.copy(c("DESCRIPTION", "NAMESPACE", "R", "src", "data", "inst"), source, recursive = TRUE)
  unlink(list.files(source, "[.]s?o$", recursive = TRUE, full.names = TRUE))
  writeLines(flags, file.path(folder, "flags"))
  run(
    "R", c("CMD INSTALL --no-test-load -l", shQuote(c(folder, source)), "> out/install.log 2>&1"),
    c("MAKEFLAGS=-j2", paste0("R_MAKEVARS_USER=", shQuote(file.path(folder, "flags"))))
  )
  paste0("R_LIBS=", shQuote(paste(c(folder, .libPaths()), collapse = ":")))
}

# Files that are mostly R, or repeat for many runs what other files call once.
without_slow <- paste0(
  "^(?!(glmm-fit|glmm-mse|study|design-study|stream|distribute|plot|print|output|release|",
  "properties)$)"
)
short <- "tools/exercise.R"
for (way in commandArgs(trailingOnly = TRUE)) {
  cat("==", way, "\n")
  switch(way,
    quick = ,
    address = {
      flags <- "-fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all"
      runtime <- system2("gcc", "-print-file-name=libasan.so", stdout = TRUE)
      # R itself is not built for it, and frees nothing at exit.
      run("Rscript", c("tools/test.R", if (way == "quick") shQuote(without_slow)), c(
        build(way, paste(c("CFLAGS = -g -O1", "LDFLAGS ="), flags)),
        paste0("LD_PRELOAD='", runtime, " libstdc++.so.6'"),
        "ASAN_OPTIONS=detect_leaks=0:malloc_context_size=0"
      ))
    },
    serial = run(
      "Rscript", "tools/test.R 'invariance|process|properties'",
      build(way, "SHLIB_OPENMP_CFLAGS =")
    ),
    valgrind = run(
      "R", c("-d 'valgrind -q --error-exitcode=1' --no-echo -f", short),
      build(way, "CFLAGS = -g -O1")
    ),
    gctorture = run("Rscript", c(short, "torture"), build(way, "")),
    stop("Unknown way: ", way)
  )
}
