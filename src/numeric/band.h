/* Symmetric positive definite band matrices. Element (j + k, j), for k from 0
 * to the half-width, is at column[j * (width + 1) + k]. */
#ifndef SAE_BAND_H
#define SAE_BAND_H

#include <stdbool.h>
#include <stddef.h>

typedef struct {
  size_t n, width;
  double *column;
  double *row; /* the factor again, by rows: (i, i - width + k) at row[i * (width + 1) + k] */
  int *before, *after; /* n each: how far the factor's row and column reach, up to zeros */
  double log_det;
} sae_band;

static inline size_t sae_band_size(size_t n, size_t width) {
  return n * (width + 1);
}

/* Replaces the matrix by its Cholesky factor. False if it is not positive definite. */
bool sae_factor_band(sae_band *band);

/* Replaces rows first, ..., end - 1 of b by the solution. A row has `columns` adjacent values.
 * Unless the width is 0, that must be all rows. scratch[SAE_AT_ONCE x columns]. */
void sae_solve_band(const sae_band *band, size_t first, size_t end, size_t columns, double *b,
                    double *scratch);

/* Writes the elements of the inverse that lie within the band, laid out alike (Takahashi, Fagan and
 * Chen 1973). */
void sae_invert_band(const sae_band *band, double *inverse);

#endif
