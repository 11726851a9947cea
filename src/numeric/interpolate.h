/* Interpolation of smooth functions. */
#ifndef SAE_INTERPOLATE_H
#define SAE_INTERPOLATE_H

#include <stdbool.h>
#include <stddef.h>

enum { SAE_STENCIL = 8, SAE_CHEBYSHEV_POINTS = 32 };

/* The value at position `at` of a function known at 0, ..., n - 1, with n >= SAE_STENCIL. Beyond
 * the ends, the value at the nearer one. */
double sae_interpolate(size_t n, const double *values, double at);

/* Writes the points of [low, high] at which sae_chebyshev_sum() needs its function. */
void sae_chebyshev_points(double low, double high, double *points);

/* The sum of weight[i] f(x[i]) over n <= 512 points of [low, high]. False, with `sum` unset, if
 * `values` do not pin f down to ten digits of its largest. */
bool sae_chebyshev_sum(double low, double high, const double *values, size_t n, const double *x,
                       const double *weight, double *sum);

#endif
