/* Estimates a transformation's parameter by maximising a model's profile likelihood. */
#ifndef SAE_PROFILE_H
#define SAE_PROFILE_H

#include "../transform.h"

/* The log-likelihood of the response under g, or minus infinity if the fit fails. */
typedef double sae_profile(sae_transform g, void *context);

/* Fills in the parameter of g that is NaN, if one is, for the response y[n]. Returns whether the
 * estimate is at an end of the range searched:
 *   box_cox    lambda in [-1, 2]
 *   dual       lambda in [0, 2]; the family is symmetric about 0, so that is no end
 *   log_shift  min(y) + shift between 1e-6 and 100 times the range of y */
bool sae_estimate_transform(sae_transform *g, size_t n, const double *y, sae_profile *profile,
                            void *context);

#endif
