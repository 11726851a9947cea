# Data for the benchmarks. All that is made here is simulated.

peer_data <- function(name, package) {
  get(utils::data(list = name, package = package, envir = environment()))
}

area_formula <- y ~ x1 + x2 + x3 + x4 + x5

simulated_areas <- function(m) {
  set.seed(1)
  x <- matrix(stats::rnorm(m * 5), m, dimnames = list(NULL, paste0("x", 1:5)))
  variance <- stats::runif(m, 0.3, 3)
  y <- 1 + rowSums(x) + stats::rnorm(m) + stats::rnorm(m, 0, sqrt(variance))
  data.frame(code = seq_len(m), y, x, variance)
}

# Distinct rows with 10 continuous covariates, in no particular order.
simulated_census <- function(rows, areas = 300) {
  set.seed(1)
  columns <- stats::setNames(replicate(10, stats::rnorm(rows), simplify = FALSE), paste0("x", 1:10))
  list2DF(c(list(area = sample.int(areas, rows, replace = TRUE)), columns))
}

sample_of <- function(population, n = 10000) {
  survey <- population[seq_len(n), ]
  effects <- stats::rnorm(max(survey$area), 0, 0.15)
  survey$income <- exp(
    10 + 0.1 * rowSums(survey[-1]) + effects[survey$area] + stats::rnorm(n, 0, 0.5)
  )
  survey
}

unit_formula <- stats::reformulate(paste0("x", 1:10), "income")

fit_to_sample <- function(population, ...) {
  sae_ner(unit_formula, sample_of(population, ...), ~area, transform = "log")
}

# The model of emdi's own examples, and its ten default indicators under our names.
austrian_formula <- eqIncome ~ gender + eqsize + cash + self_empl + unempl_ben + age_ben +
  surv_ben +
  sick_ben + dis_ben + rent + fam_allow + house_allow + cap_inv + tax_adj

emdi_indicators <- c(
  Mean = "mean", Head_Count = "poverty_rate", Poverty_Gap = "poverty_gap", Gini = "gini",
  Quintile_Share = "qsr", Quantile_10 = "q10", Quantile_25 = "q25", Median = "median",
  Quantile_75 = "q75", Quantile_90 = "q90"
)

# Counts of three categories with one covariate each, in the layout that mme asks for.
simulated_statuses <- function(m) {
  set.seed(1)
  x <- matrix(stats::runif(2 * m), m, dimnames = list(NULL, c("X1", "X2")))
  odds <- exp(cbind(cbind(0.5 - x[, 1], x[, 2] - 1) + stats::rnorm(2 * m, 0, 0.5), 0))
  counts <- t(apply(odds, 1, function(own) stats::rmultinom(1, 200, own)))
  colnames(counts) <- paste0("Y", 1:3)
  data.frame(Area = seq_len(m), Time = 1, Sample = 200, Population = 50000, counts, x)
}

# Each area is one series, with a random slope and AR(1) errors.
simulated_series <- function(m, times = 100) {
  set.seed(1)
  area <- rep(seq_len(m), each = times)
  x <- stats::rnorm(m * times)
  z <- stats::rnorm(m * times)
  y <- stats::rnorm(m)[area] + stats::rnorm(m, 1, 0.5)[area] * x + z +
    as.vector(stats::arima.sim(list(ar = 0.5), m * times))
  data.frame(area, time = seq_len(times), x, z, y)
}

# Random points, whose Delaunay triangulation is a planar graph like that of counties.
simulated_map <- function(m, times = 1) {
  set.seed(1)
  near <- spdep::tri2nb(cbind(stats::runif(m), stats::runif(m)))
  w <- unname(spdep::nb2mat(near))
  rows <- expand.grid(time = seq_len(times), area = seq_len(m))
  n <- nrow(rows)
  effects <- Matrix::solve(Matrix::Matrix(diag(m) - 0.6 * w, sparse = TRUE), stats::rnorm(m))
  serial <- if (times > 1) replicate(m, stats::arima.sim(list(ar = 0.5), times, sd = 0.7)) else 0
  rows$x <- stats::rnorm(n)
  rows$d <- stats::runif(n, 0.3, 1.5)
  rows$y <- rows$x + as.vector(effects)[rows$area] + as.vector(serial) + stats::rnorm(n) *
    sqrt(rows$d)
  list(rows = rows, w = w, near = near)
}

# A field of this process's status. Linux only.
megabytes <- function(field) {
  line <- grep(field, readLines("/proc/self/status"), value = TRUE)
  as.numeric(gsub("[^0-9]", "", line)) / 1024
}

# A function that gives the rows of some of 3,000 equal areas. Each area's are a shifted copy of one
# block, which makes them distinct at next to no cost.
simulated_source <- function(rows) {
  block <- simulated_census(round(rows / 3000), 1)[-1]
  function(areas) {
    area <- rep(areas, each = nrow(block))
    list2DF(c(list(area = area), lapply(block, `+`, sin(area) / 4)))
  }
}
