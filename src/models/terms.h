/* The terms of a linear prediction's MSE, which is naive + 2 g3 - bias to the second order. */
#ifndef SAE_TERMS_H
#define SAE_TERMS_H

#include <stddef.h>

/* Where the terms are taken. */
typedef struct {
  const double *params;
  const double *covariance; /* p x p, or NULL to leave out g2: of the coefficients of q */
  /* NULL, unless the second order is wanted: the variances' bias, and the n_moves columns of a root
   * of their covariance. */
  const double *bias, *moves;
  size_t n_moves;
} sae_error_point;

/* One element for each target, zero at the start. */
typedef struct {
  double *naive; /* g1 + g2 */
  double *g3;    /* the cost of estimating the variances */
  double *bias;  /* how far g1 moves, on average, for that */
} sae_error_terms;

#endif
