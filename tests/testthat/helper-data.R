# Peers may be absent on a user's machine, but never in CI.
need_peer <- function(package) {
  if (!identical(Sys.getenv("CI"), "true")) testthat::skip_if_not_installed(package)
}

peer_data <- function(name, package) {
  need_peer(package)
  get(utils::data(list = name, package = package, envir = environment()))
}

# The largest relative difference, element by element. expect_equal() averages instead.
expect_close <- function(actual, expected, tolerance = 1e-8, floor = 0) {
  actual <- as.vector(as.matrix(actual))
  expected <- as.vector(as.matrix(expected))
  testthat::expect_length(actual, length(expected))
  testthat::expect_lt(max(abs(actual - expected) / pmax(abs(expected), floor, 1e-300)), tolerance)
}

# For a second-order MSE: its excess over the naive one, which without the term would be zero.
expect_excess <- function(actual, expected, naive, tolerance) {
  expect_close(sum(actual / naive - 1), sum(expected / naive - 1), tolerance)
}

expect_refused <- function(code, pattern, class = "saekit_error_input") {
  testthat::expect_error(code, pattern, class = class)
}

shuffled <- function(data) data[sample(nrow(data)), , drop = FALSE]

# A simulated population of 12 areas, and a sample of it that misses the last two.
small_world <- function(seed = 1, areas = 12, size = 40,
                        n = rep_len(c(2, 4, 6, 9, 12), areas - 2)) {
  withr::local_seed(seed)
  area <- rep(seq_len(areas), each = size)
  units <- data.frame(
    id = seq_along(area), area, region = c("north", "south", "west")[area %% 3 + 1],
    x = sample(1:6, length(area), TRUE), kind = sample(c("a", "b", "c"), length(area), TRUE),
    sex = sample(c("f", "m"), length(area), TRUE), members = sample(1:4, length(area), TRUE)
  )
  y <- exp(
    2 + 0.15 * units$x + 0.3 * (units$kind == "b") + rnorm(areas, 0, 0.3)[area] +
      rnorm(length(area), 0, 0.4)
  )
  sampled <- unlist(Map(sample, split(units$id, area)[seq_along(n)], n), use.names = FALSE)
  list(
    census = units, survey = data.frame(units, y)[sampled, ], rest = units[-sampled, ], y = y,
    sampled = units$id %in% sampled
  )
}

fit_world <- function(world, ...) sae_ner(y ~ x + kind, world$survey, ~area, ...)

small_areas <- function(seed = 1, m = 15, variance = 1) {
  withr::local_seed(seed)
  areas <- data.frame(code = seq_len(m), x = rnorm(m), d = runif(m, 0.3, 2))
  areas$y <- 1 + areas$x + rnorm(m, 0, sqrt(variance)) + rnorm(m, 0, sqrt(areas$d))
  areas
}

iowa_fit <- function(crop = "corn", ...) {
  sae_ner(stats::reformulate(c("corn_pixels", "soybean_pixels"), crop), iowa_segments, ~county, ...)
}
