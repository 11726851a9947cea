/* Entry points for tall matrices, on which the reference BLAS is several times slower than the
 * kernels. */
#include "ffi.h"

#include "../numeric/linalg.h"

#include <string.h>

SEXP ffi_orthonormalise(SEXP x, SEXP has_intercept) {
  ffi_require(TYPEOF(x) == REALSXP && Rf_isMatrix(x), "x");
  const size_t n = (size_t)Rf_nrows(x);
  const size_t p = (size_t)Rf_ncols(x);
  const char *names[] = {"q", "basis", "kept", ""};
  SEXP out = PROTECT(Rf_mkNamed(VECSXP, names));
  double *q = ffi_new_doubles(out, 0, n, p);
  double *basis = ffi_new_doubles(out, 1, p, p);
  int *kept = ffi_new_integers(out, 2, p);
  sae_orthonormalise(n, p, REAL_RO(x), Rf_asLogical(has_intercept) == TRUE, q, basis, kept);
  UNPROTECT(1);
  return out;
}

SEXP ffi_product(SEXP x, SEXP y) {
  ffi_require(TYPEOF(x) == REALSXP && TYPEOF(y) == REALSXP && Rf_ncols(x) == Rf_nrows(y), "matrix");
  const size_t n = (size_t)Rf_nrows(x);
  const size_t p = (size_t)Rf_ncols(x);
  const size_t columns = (size_t)Rf_ncols(y);
  SEXP out = PROTECT(Rf_allocMatrix(REALSXP, (int)n, (int)columns));
  for (size_t k = 0; k < columns; k++)
    sae_vec->linear(n, p, REAL_RO(x), n, REAL_RO(y) + k * p, REAL(out) + k * n);
  UNPROTECT(1);
  return out;
}

/* The least and the greatest value of each column: 2 x columns. */
SEXP ffi_column_ranges(SEXP x) {
  ffi_require(TYPEOF(x) == REALSXP && Rf_isMatrix(x), "x");
  const size_t n = (size_t)Rf_nrows(x);
  SEXP out = PROTECT(Rf_allocMatrix(REALSXP, 2, Rf_ncols(x)));
  for (size_t k = 0; k < (size_t)Rf_ncols(x); k++)
    sae_vec->range(n, REAL_RO(x) + k * n, REAL(out) + 2 * k);
  UNPROTECT(1);
  return out;
}

/* As sae_inverse_root(), with the columns that are in use. */
SEXP ffi_inverse_root(SEXP information) {
  const int p = Rf_nrows(information);
  ffi_require(TYPEOF(information) == REALSXP && p > 0 && Rf_ncols(information) == p, "matrix");
  const size_t size = (size_t)p;
  double *root = (double *)R_alloc(size * (size + 6), sizeof(double));
  memcpy(root, REAL_RO(information), size * size * sizeof(double));
  const size_t rank = sae_inverse_root(size, root, root + size * size);
  SEXP out = Rf_allocMatrix(REALSXP, p, (int)rank);
  for (size_t i = 0; i < size * rank; i++)
    REAL(out)[i] = root[i];
  return out;
}
