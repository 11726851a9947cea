/* A quasi-Newton search for the maximum of a function whose gradient is known, but whose Hessian
 * would be costly. */
#ifndef SAE_SECANT_H
#define SAE_SECANT_H

#include "newton.h"

/* The objective's `evaluate` is never asked for the information. That of its first `damped`
 * parameters is roughly known. For the others, a change of 1 must be a large one. */

size_t sae_secant_work(size_t n);

/* Moves x[n] to a local maximum. information[n x n] comes with the known block, and is scratch
 * beyond it. */
sae_status sae_secant(const sae_objective *objective, double *x, double *information, double *work,
                      double *value);

/* Replaces the rows and columns of the information from `first` on by differences of the gradient
 * at x. */
sae_status sae_difference_information(const sae_objective *objective, const double *x, size_t first,
                                      double *information, double *work);

/* Replaces a[n x n] by the Cholesky factor of a positive definite matrix near it, whose pivots
 * after the first `known` are not tiny. True if one was negative. */
bool sae_positive_factor(size_t n, size_t known, double *a);

#endif
