#define USE_FC_LEN_T
#include "linalg.h"

#include <Rconfig.h>

#include <R_ext/Lapack.h>
#include <math.h>

/* The unblocked routines: at these sizes the blocked ones spend most of their time choosing a block
 * size, and a threaded BLAS has no reason to start threads inside ours. */
bool sae_cholesky(size_t p, double *a, size_t stride) {
  const int order = (int)p;
  const int lead = (int)stride;
  int info = 0;
  F77_CALL(dpotf2)("L", &order, a, &lead, &info FCONE);
  return info == 0;
}

void sae_cholesky_solve(size_t p, const double *factor, size_t stride, double *b) {
  const int order = (int)p;
  const int lead = (int)stride;
  const int step = 1;
  F77_CALL(dtrsv)("L", "N", "N", &order, factor, &lead, b, &step FCONE FCONE FCONE);
  F77_CALL(dtrsv)("L", "T", "N", &order, factor, &lead, b, &step FCONE FCONE FCONE);
}

void sae_cholesky_invert(size_t p, double *factor, size_t stride) {
  const int order = (int)p;
  const int lead = (int)stride;
  int info = 0;
  F77_CALL(dtrti2)("L", "N", &order, factor, &lead, &info FCONE FCONE);
  F77_CALL(dlauu2)("L", &order, factor, &lead, &info FCONE);
}

double sae_cholesky_log_det(size_t p, const double *factor, size_t stride) {
  double total = 0;
  for (size_t k = 0; k < p; k++)
    total += log(factor[k * stride + k]);
  return 2 * total;
}

double sae_trace_product(size_t p, const double *a, const double *b, size_t stride) {
  double total = 0;
  for (size_t col = 0; col < p; col++) {
    const size_t at = col * stride;
    total += a[at + col] * b[at + col];
    for (size_t row = col + 1; row < p; row++)
      total += 2 * a[at + row] * b[at + row];
  }
  return total;
}
