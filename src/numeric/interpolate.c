#include "interpolate.h"

#include "kernels.h"

#include <math.h>

enum { POINTS = SAE_CHEBYSHEV_POINTS };

/* Newton's forward differences on the nearest SAE_STENCIL values. */
double sae_interpolate(size_t n, const double *values, double at) {
  static const double inverse[SAE_STENCIL] = {0,       1,       1.0 / 2, 1.0 / 3,
                                              1.0 / 4, 1.0 / 5, 1.0 / 6, 1.0 / 7};
  at = at > 0 ? (at < (double)(n - 1) ? at : (double)(n - 1)) : 0;
  size_t first = (size_t)at < SAE_STENCIL / 2 ? 0 : (size_t)at - (SAE_STENCIL / 2 - 1);
  first = first + SAE_STENCIL > n ? n - SAE_STENCIL : first;
  double difference[SAE_STENCIL];
#pragma GCC unroll 8
  for (int k = 0; k < SAE_STENCIL; k++)
    difference[k] = values[first + (size_t)k];
  double value = difference[0];
  double factor = 1;
#pragma GCC unroll 8
  for (int order = 1; order < SAE_STENCIL; order++) {
#pragma GCC unroll 8
    for (int k = 0; k < SAE_STENCIL - order; k++)
      difference[k] = difference[k + 1] - difference[k];
    factor *= (at - (double)first - (order - 1)) * inverse[order];
    value += factor * difference[0];
  }
  return value;
}

/* In rising order, as the nodes of `condense`. */
static void unit_points(double *points) {
  for (int k = 0; k < POINTS / 2; k++) {
    points[k] = -cos(3.141592653589793 * (k + 0.5) / POINTS);
    points[POINTS - 1 - k] = -points[k];
  }
}

void sae_chebyshev_points(double low, double high, double *points) {
  unit_points(points);
  sae_vec->affine(POINTS, (high - low) / 2, points, (high + low) / 2, points);
}

/* Sets the last two Chebyshev coefficients against the first two. At the point t = cos(a), the last
 * two polynomials are sin(a) and sin(2 a), with alternating signs. */
static bool has_converged(const double *values) {
  double t[POINTS];
  double sums[4] = {0};
  unit_points(t);
  for (int k = 0; k < POINTS; k++) {
    const double last = (k % 2 == 0 ? 1 : -1) * sqrt(1 - t[k] * t[k]) * values[k];
    sums[0] += values[k];
    sums[1] += values[k] * t[k];
    sums[2] += last * 2 * t[k];
    sums[3] += last;
  }
  return fabs(sums[2]) + fabs(sums[3]) <= 1e-10 * (fabs(sums[0]) + fabs(sums[1]));
}

bool sae_chebyshev_sum(double low, double high, const double *values, size_t n, const double *x,
                       const double *weight, double *sum) {
  double nodes[POINTS];
  double weights[POINTS];
  if (!has_converged(values))
    return false;
  sae_vec->condense(n, x, weight, (high + low) / 2, (high - low) / 2, POINTS, nodes, weights);
  *sum = sae_vec->dot(POINTS, values, weights);
  return true;
}
