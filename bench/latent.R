# The latent model's cases. The unit of most is one sparse factorisation of the map's own matrix by
# CHOLMOD, order included, as Matrix::Cholesky() does it.

# A square lattice in which each cell also touches those at two of its corners, so that it has 6
# neighbours, as counties do on average.
simulated_lattice <- function(m) {
  set.seed(1)
  side <- ceiling(sqrt(m))
  step <- Matrix::bandSparse(side, k = 1) + 0
  one <- Matrix::Diagonal(side)
  half <- (one %x% step + step %x% one + step %x% step)[seq_len(m), seq_len(m)]
  map <- half + Matrix::t(half)
  spread <- Matrix::Diagonal(m) - 0.6 * map / Matrix::rowSums(map)
  rows <- data.frame(area = seq_len(m), x = stats::rnorm(m), d = stats::runif(m, 0.3, 1.5))
  effects <- as.vector(Matrix::solve(spread, stats::rnorm(m)))
  rows$y <- rows$x + effects + stats::rnorm(m, 0, sqrt(rows$d))
  rows$count <- stats::rpois(m, 10 * rows$d * exp(0.2 * rows$x + 0.3 * effects))
  list(
    rows = rows, map = map, sar = Matrix::crossprod(spread) + Matrix::Diagonal(m),
    icar = Matrix::forceSymmetric(Matrix::Diagonal(m, Matrix::rowSums(map) + 1) - map)
  )
}

# Matrix keeps a factor with its matrix, so each call gets a fresh one.
factorisation <- function(matrix) {
  seconds(Matrix::Cholesky(methods::initialize(matrix, factors = list()), super = NA))
}

spatial_errors <- function(lattice) {
  suppressMessages(mse(sae_fh(y ~ x, lattice$rows, ~d, ~area, neighbours = lattice$map)))
}

bench_latent <- function() {
  set.seed(1)
  n <- 5e4
  poll <- data.frame(
    county = sample(2000, n, TRUE), age = sample(6, n, TRUE), group = sample(20, n, TRUE),
    x = stats::rnorm(n)
  )
  poll$state <- poll$county %% 50 + 1
  effect <- function(group, sd) stats::rnorm(max(group), 0, sd)[group]
  effects <- Map(effect, poll[c("county", "state", "age", "group")], c(0.4, 0.3, 0.3, 0.2))
  poll$y <- stats::rbinom(n, 1, stats::plogis(Reduce(`+`, effects, 0.4 * poll$x)))
  formula <- y ~ x + (1 | county) + (1 | state) + (1 | age) + (1 | group)
  maps <- lapply(c(small = 3000, counties = 3143, middle = 1e4, large = 3e4), simulated_lattice)
  rbind(
    compare(
      "Logistic, 50,000 rows, four groupings", seconds(sae_glmm(formula, poll, ~county, binomial)),
      "glmmTMB::glmmTMB", 20, seconds(glmmTMB::glmmTMB(formula, poll, binomial))
    ),
    compare(
      "Spatial fit with MSE, 10,000 areas", seconds(spatial_errors(maps$middle)),
      "Matrix::Cholesky, 80 times", 1, 80 * factorisation(maps$middle$sar)
    ),
    compare(
      "The same on 30,000 areas", seconds(spatial_errors(maps$large)),
      "saekit::sae_fh on 3,000, 40 times", 1, 40 * seconds(spatial_errors(maps$small))
    ),
    compare(
      "Poisson BYM2 fit, 3,143 areas",
      seconds(sae_glmm(
        count ~ x + offset(log(d)), maps$counties$rows, ~area, poisson,
        neighbours = maps$counties$map
      )),
      "Matrix::Cholesky, 200 times", 1, 200 * factorisation(maps$counties$icar)
    ),
    own_factorisation(maps$middle)
  )
}

# Predicting at known parameters takes two of our factorisations, and all that is around them.
own_factorisation <- function(lattice) {
  fit <- suppressMessages(sae_fh(y ~ x, lattice$rows, ~d, ~area, neighbours = lattice$map))
  factor <- Matrix::Cholesky(lattice$sar, super = TRUE)
  compare(
    "Prediction on 10,000 areas, with two factorisations", seconds(predict(fit)),
    "Matrix::update, twice", 1, 2 * seconds(Matrix::update(factor, lattice$sar))
  )
}
