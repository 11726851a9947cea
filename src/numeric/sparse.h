/* Sparse symmetric positive definite matrices, stored as their supernodal Cholesky factor is.
 *
 * The order and the pattern come from CHOLMOD, through the Matrix package. Its arithmetic cannot
 * serve: it allocates, reports errors through R, and calls the BLAS, none of which our threads may.
 * A supernode is a run of columns with the same rows, and is a dense column-major block. */
#ifndef SAE_SPARSE_H
#define SAE_SPARSE_H

#include "workspace.h"

typedef struct {
  size_t n, supernodes;
  const int *first;     /* supernodes + 1: each one's first column */
  const int *row_start; /* supernodes + 1 */
  const int *row;       /* rising in each supernode, and starting with its own columns */

  /* From sae_complete_pattern(). */
  int *owner;          /* n: each column's supernode */
  size_t *value_start; /* supernodes + 1 */
  /* For each supernode, and each later one among its rows: where its rows from there on lie in that
   * one's. */
  size_t *relative_start;
  int *relative;
  size_t tallest;
} sae_pattern;

/* False if the pattern is not that of a factor. */
bool sae_complete_pattern(sae_pattern *pattern, void *(*allocate)(size_t count, size_t size));

static inline size_t sae_pattern_size(const sae_pattern *pattern) {
  return pattern->value_start[pattern->supernodes];
}

/* The position of element (i, j) among the values, or -1. */
ptrdiff_t sae_locate(const sae_pattern *pattern, int i, int j);

/* Writes for each column[n] a number that it shares with just those that it is connected to. */
void sae_connected_parts(const sae_pattern *pattern, int *part);

typedef struct {
  const sae_pattern *pattern;
  double *values;  /* the matrix, and then its factor L */
  double *inverse; /* the elements of the inverse that lie in the pattern */
  double *scratch;
  double log_det;
  /* May be NULL. Is told of the work done, and gives false to stop. */
  bool (*going)(void *context, size_t work);
  void *context;
} sae_sparse;

sae_sparse sae_carve_sparse(const sae_pattern *pattern, sae_workspace *space);

/* False if the matrix is not positive definite, or the work was stopped. */
bool sae_factor_sparse(sae_sparse *matrix);

/* Fills in `inverse` (Takahashi, Fagan and Chen 1973). */
void sae_invert_sparse(const sae_sparse *matrix);

/* Replace b by L^-1 b, and by L^-T b. Each of its n rows has k adjacent values. rows[(tallest + 1)
 * x k] is scratch, unless k is 1. */
void sae_solve_lower(const sae_sparse *matrix, size_t k, double *b, double *rows);
void sae_solve_upper(const sae_sparse *matrix, size_t k, double *b, double *rows);

typedef struct {
  size_t count;
  const int *index; /* may repeat */
  const double *value;
} sae_sparse_vector;

/* c'A^-1 c, from `inverse` if that has all its pairs, and else from the columns of L that c
 * reaches. zeros[n + supernodes] is scratch that is zero before and after.
 */
double sae_inverse_form(const sae_sparse *matrix, sae_sparse_vector c, double *zeros);

#endif
