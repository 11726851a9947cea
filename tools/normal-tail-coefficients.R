# Prints the polynomial behind the vectorised normal distribution function,
# for pasting into src/numeric/kernels_math.h.
#
# For a >= 0 and t = 4 / (4 + a), Phi(-a) = exp(-a^2 / 2) * t * P(2 t - 1). P is smooth on
# [-1, 1], so its Chebyshev interpolant converges fast.

# Phi(-a) * exp(a^2 / 2). Laplace's continued fraction keeps full precision in the tail.
scaled_tail <- function(a) {
  fraction <- a
  for (k in 2000:1) fraction <- a + k / fraction
  ifelse(a < 1, pnorm(-a) * exp(a^2 / 2), 1 / (sqrt(2 * pi) * fraction))
}

terms <- 22
angle <- pi * (seq_len(2000) - 0.5) / 2000
t <- (cos(angle) + 1) / 2
values <- scaled_tail(4 / t - 4) / t
chebyshev <- vapply(seq_len(terms) - 1, function(k) 2 * mean(values * cos(k * angle)), 0)
chebyshev[1] <- chebyshev[1] / 2

powers <- diag(terms) # column k holds the monomial coefficients of T_(k-1)
for (k in 3:terms) powers[, k] <- 2 * c(0, powers[-terms, k - 1]) - powers[, k - 2]
cat(sprintf("%.17g", powers %*% chebyshev), sep = ", ", fill = 100)
