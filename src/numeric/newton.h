/* Newton's method for the maximum of a smooth function of a few parameters. */
#ifndef SAE_NEWTON_H
#define SAE_NEWTON_H

#include "status.h"

#include <stdbool.h>
#include <stddef.h>

typedef struct {
  double value;
  double noise;        /* how far rounding may move the value */
  double *gradient;    /* n */
  double *information; /* n x n: minus the Hessian, lower triangle; NULL if not wanted */
} sae_slope;

typedef struct {
  size_t n;
  /* Fills in the slope at x. A value that is not finite rules x out. False to stop. */
  bool (*evaluate)(const double *x, sae_slope *slope, void *context);
  void *context;
  const double *longest; /* n: the longest step for each parameter */
  /* The information that `evaluate` gives is only rough, so it is taken by differences of the
   * gradient instead. */
  bool by_differences;
  /* A maximum may be a ridge, so a zero gradient is enough, whatever the information. */
  bool may_be_flat;
  /* The first so many parameters may be on their way to infinity in some directions. A little more
   * information holds them there, and lets the others converge. */
  size_t damped;
} sae_objective;

/* That little, as a share of the mean information. */
#define SAE_RIDGE 1e-6

void sae_add_ridge(size_t n, size_t count, double *information);

size_t sae_newton_work(size_t n);

/* Moves x[n] to a maximum, and writes the `value` and the covariance[n x n] there: the inverse of
 * the information. The last step, which no longer changes the value, is written to step[n]. */
sae_status sae_newton(const sae_objective *objective, double *x, double *work, double *value,
                      double *covariance, double *step);

/* Solves information * step = gradient, inflating the diagonal until that is positive definite.
 * Leaves the factor in factor[n x n], and returns the inflation, which is NaN if nothing helped. */
double sae_damped_step(size_t n, const double *information, const double *gradient, double *factor,
                       double *step);

#endif
