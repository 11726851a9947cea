/* The maximum of a smooth function of a few numbers, from its values alone. */
#ifndef SAE_CLIMB_H
#define SAE_CLIMB_H

#include "status.h"

#include <stddef.h>

enum { SAE_MOST_CLIMBED = 4 };

/* Minus infinity rules x out, and NaN stops the search. */
typedef double sae_surface(const double *x, void *context);

/* Moves x[n] to a local maximum by Newton's method on differences. A change of 1 in any element
 * must be a large one. */
sae_status sae_climb(size_t n, sae_surface *f, void *context, double *x, double *value);

#endif
