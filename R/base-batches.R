# Many small matrices at once. A batch is an array whose first dimension counts them.

batch <- function(values, rows, columns) {
  array(values, c(length(values) / (rows * columns), rows, columns))
}

# The same matrix, `count` times.
batch_of <- function(matrix, count) {
  batch(rep(matrix, each = count), nrow(matrix), ncol(matrix))
}

flatten <- function(a) {
  matrix(a, dim(a)[1])
}

batch_turn <- function(a) {
  aperm(a, c(1, 3, 2))
}

batch_product <- function(a, b) {
  columns <- rep(seq_len(dim(b)[3]), each = dim(a)[2])
  total <- 0
  for (k in seq_len(dim(a)[3])) total <- total + as.vector(a[, , k]) * as.vector(b[, k, columns])
  batch(total, dim(a)[2], dim(b)[3])
}

# a b a'
batch_sandwich <- function(a, b) {
  batch_product(batch_product(a, b), batch_turn(a))
}

# a matrix a', given a root of that matrix.
batch_form <- function(a, root) {
  half <- batch(matrix(a, ncol = dim(a)[3]) %*% root, dim(a)[2], ncol(root))
  batch_product(half, batch_turn(half))
}

batch_rows <- function(a, index) {
  a[index, , , drop = FALSE]
}
