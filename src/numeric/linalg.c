#define USE_FC_LEN_T
#include "linalg.h"

#include "kernels.h"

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

void sae_mirror(size_t p, double *a) {
  for (size_t col = 0; col < p; col++)
    for (size_t row = col + 1; row < p; row++)
      a[row * p + col] = a[col * p + row];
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

double sae_deficient_rss(size_t p, double *cross, double tolerance, double *work, size_t *rank) {
  const int order = (int)p;
  const int lead = order + 1;
  const int step = 1;
  int *pivot = (int *)(work + 3 * p);
  double *right = work + 2 * p;
  int found = 0;
  int info = 0;
  /* LAPACK does not test the first pivot against the tolerance. */
  bool any = false;
  for (size_t k = 0; k < p; k++)
    any |= cross[k * (p + 1) + k] > tolerance;
  if (any)
    F77_CALL(dpstrf)("L", &order, cross, &lead, pivot, &found, &tolerance, work, &info FCONE);
  *rank = (size_t)found;
  for (size_t k = 0; k < *rank; k++)
    right[k] = cross[(size_t)(pivot[k] - 1) * (p + 1) + p];
  F77_CALL(dtrsv)("L", "N", "N", &found, cross, &lead, right, &step FCONE FCONE FCONE);
  return cross[p * (p + 1) + p] - sae_vec->dot(*rank, right, right);
}

/* The negated matrix has its eigenvalues in the order that puts the columns in use first. */
size_t sae_inverse_root(size_t p, double *information, double *work) {
  double *scale = work;
  double *values = work + p;
  for (size_t k = 0; k < p; k++)
    scale[k] = 1 / sqrt(fmax(information[k * p + k], 1e-300));
  for (size_t i = 0; i < p * p; i++)
    information[i] = -information[i] * scale[i / p] * scale[i % p];
  const int order = (int)p;
  const int size = 4 * order;
  int info = 0;
  F77_CALL(dsyev)
  ("V", "L", &order, information, &order, values, work + 2 * p, &size, &info FCONE FCONE);
  size_t rank = 0;
  for (size_t col = 0; col < p; col++) {
    const bool kept = info == 0 && -values[col] > 1e-10;
    for (size_t row = 0; row < p; row++)
      information[col * p + row] =
          kept ? information[col * p + row] * scale[row] / sqrt(-values[col]) : 0;
    rank += kept;
  }
  return rank;
}

/* Takes out of v[n] its projection on the first `count` columns of q, and keeps `combination`, the
 * coefficients of x that give v, in step. */
static void project_out(size_t n, size_t p, size_t count, const double *q, const double *basis,
                        double *v, double *combination) {
  for (size_t j = 0; j < count; j++) {
    const double share = sae_vec->dot(n, q + j * n, v);
    sae_vec->combine(n, 1, v, -share, q + j * n, 0, v);
    sae_vec->combine(p, 1, combination, -share, basis + j * p, 0, combination);
  }
}

/* Gram-Schmidt, done twice, which makes it as accurate as Householder's method. LAPACK's pivoting
 * would reorder the columns, and its rank test knows nothing of centring. */
void sae_orthonormalise(size_t n, size_t p, const double *x, bool has_intercept, double *q,
                        double *basis, int *kept) {
  size_t rank = 0;
  for (size_t k = 0; k < p; k++) {
    double *v = q + rank * n;
    double *combination = basis + rank * p;
    for (size_t j = 0; j < p; j++)
      combination[j] = j == k;
    sae_vec->affine(n, 1, x + k * n, 0, v);
    const double whole = sae_vec->dot(n, v, v);
    project_out(n, p, has_intercept && rank > 0, q, basis, v, combination);
    const double centred = sae_vec->dot(n, v, v);
    project_out(n, p, rank, q, basis, v, combination);
    project_out(n, p, rank, q, basis, v, combination);
    const double left = sae_vec->dot(n, v, v);
    kept[k] = left > 1e-16 * centred && left > 1e-27 * whole;
    if (kept[k]) {
      sae_vec->affine(n, 1 / sqrt(left), v, 0, v);
      sae_vec->affine(p, 1 / sqrt(left), combination, 0, combination);
      rank++;
    }
  }
}
