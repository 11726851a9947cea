/* Matrices of a few rows, column-major and without padding. They come by the thousand, and a call
 * to LAPACK would cost more than their arithmetic. */
#ifndef SAE_SMALL_H
#define SAE_SMALL_H

#include <math.h>
#include <stdbool.h>
#include <stddef.h>

/* c = a b, for a rows x inner and b inner x columns, or their transposes. */
static inline void sae_small_product(size_t rows, size_t inner, size_t columns, const double *a,
                                     bool turn_a, const double *b, bool turn_b, double *c) {
  for (size_t col = 0; col < columns; col++) {
    for (size_t row = 0; row < rows; row++) {
      double total = 0;
      for (size_t k = 0; k < inner; k++)
        total += a[turn_a ? row * inner + k : k * rows + row] *
                 b[turn_b ? k * columns + col : col * inner + k];
      c[col * rows + row] = total;
    }
  }
}

/* The sum of the elementwise product, which for symmetric matrices is tr(a b). */
static inline double sae_small_dot(size_t n, const double *a, const double *b) {
  double total = 0;
  for (size_t i = 0; i < n; i++)
    total += a[i] * b[i];
  return total;
}

static inline double sae_small_trace(size_t k, const double *a) {
  double total = 0;
  for (size_t i = 0; i < k; i++)
    total += a[i * k + i];
  return total;
}

/* tr(a a) */
static inline double sae_small_trace_square(size_t k, const double *a) {
  double total = 0;
  for (size_t col = 0; col < k; col++)
    for (size_t row = 0; row < k; row++)
      total += a[col * k + row] * a[row * k + col];
  return total;
}

/* x'a x, for an x whose k elements are `stride` apart. */
static inline double sae_row_form(size_t k, const double *a, const double *x, size_t stride) {
  double total = 0;
  for (size_t col = 0; col < k; col++)
    for (size_t row = 0; row < k; row++)
      total += x[col * stride] * a[col * k + row] * x[row * stride];
  return total;
}

/* Replaces b[k x k] by b L^-T, where a = L L' is overwritten, so that the new b b' is b a^-1 b'.
 * Returns det a, which is not positive if a is not positive definite. */
static inline double sae_small_sandwich_root(size_t k, double *a, double *b) {
  double determinant = 1;
  for (size_t col = 0; col < k; col++) {
    for (size_t before = 0; before < col; before++) {
      const double share = a[before * k + col];
      for (size_t row = 0; row < k; row++) {
        a[col * k + row] -= share * a[before * k + row];
        b[col * k + row] -= share * b[before * k + row];
      }
    }
    if (!(a[col * k + col] > 0))
      return 0;
    determinant *= a[col * k + col];
    const double scale = 1 / sqrt(a[col * k + col]);
    for (size_t row = 0; row < k; row++) {
      a[col * k + row] *= scale;
      b[col * k + row] *= scale;
    }
  }
  return determinant;
}

#endif
