#define USE_FC_LEN_T
#include "band.h"

#include "kernels.h"

#include <Rconfig.h>

#include <R_ext/BLAS.h>
#include <R_ext/Lapack.h>
#include <math.h>

static size_t reach_after(const sae_band *band, size_t j) {
  return band->n - 1 - j < band->width ? band->n - 1 - j : band->width;
}

/* Unblocked, for the reason given in linalg.c. */
bool sae_factor_band(sae_band *band) {
  const size_t lead = band->width + 1;
  const int order = (int)band->n;
  const int width = (int)band->width;
  const int stride = (int)lead;
  int info = 0;
  F77_CALL(dpbtf2)("L", &order, &width, band->column, &stride, &info FCONE);
  band->log_det = 0;
  for (size_t j = 0; j < band->n && info == 0; j++) {
    band->log_det += 2 * log(band->column[j * lead]);
    for (size_t k = 0; k <= reach_after(band, j) && band->row; k++)
      band->row[(j + k) * lead + band->width - k] = band->column[j * lead + k];
  }
  return info == 0 && isfinite(band->log_det);
}

/* LAPACK solves for one column at a time. Here all columns go through the vector kernels together.
 */
void sae_solve_band(const sae_band *band, size_t first, size_t end, size_t columns, double *b,
                    double *scratch) {
  const size_t lead = band->width + 1;
  for (size_t i = first; i < end; i++) {
    const size_t reach = i < band->width ? i : band->width;
    const double inverse = 1 / band->column[i * lead];
    double *own = b + i * columns;
    sae_vec->linear(columns, reach, own - reach * columns, columns,
                    band->row + i * lead + band->width - reach, scratch);
    sae_vec->combine(columns, inverse, own, -inverse, scratch, 0, own);
  }
  for (size_t j = end; j-- > first;) {
    const double inverse = 1 / band->column[j * lead];
    double *own = b + j * columns;
    sae_vec->linear(columns, reach_after(band, j), own + columns, columns,
                    band->column + j * lead + 1, scratch);
    sae_vec->combine(columns, inverse, own, -inverse, scratch, 0, own);
  }
}

/* A square within the band is a dense matrix whose columns are `width` apart. */
void sae_invert_band(const sae_band *band, double *inverse) {
  const size_t lead = band->width + 1;
  const int stride = (int)band->width;
  const int step = 1;
  const double zero = 0;
  for (size_t j = band->n; j-- > 0;) {
    const double *factor = band->column + j * lead;
    const int reach = (int)reach_after(band, j);
    const double scale = -1 / factor[0];
    double *own = inverse + j * lead;
    if (reach > 0) {
      F77_CALL(dsymv)
      ("L", &reach, &scale, own + lead, &stride, factor + 1, &step, &zero, own + 1, &step FCONE);
    }
    own[0] = scale * (scale + sae_vec->dot((size_t)reach, factor + 1, own + 1));
  }
}
