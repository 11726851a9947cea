#include "interpolate.h"

#include "kernels.h"

#include <math.h>

enum { POINTS = SAE_CHEBYSHEV_POINTS, MOST = 512 };

/* Newton's forward differences on the nearest SAE_STENCIL values. */
double sae_interpolate(size_t n, const double *values, double at) {
  static const double inverse[SAE_STENCIL] = {0,       1,       1.0 / 2, 1.0 / 3,
                                              1.0 / 4, 1.0 / 5, 1.0 / 6, 1.0 / 7};
  at = at > 0 ? (at < (double)(n - 1) ? at : (double)(n - 1)) : 0;
  size_t first = (size_t)at < SAE_STENCIL / 2 ? 0 : (size_t)at - (SAE_STENCIL / 2 - 1);
  first = first + SAE_STENCIL > n ? n - SAE_STENCIL : first;
  double difference[SAE_STENCIL];
  for (int k = 0; k < SAE_STENCIL; k++)
    difference[k] = values[first + (size_t)k];
  double value = difference[0];
  double factor = 1;
  for (int order = 1; order < SAE_STENCIL; order++) {
    for (int k = 0; k < SAE_STENCIL - order; k++)
      difference[k] = difference[k + 1] - difference[k];
    factor *= (at - (double)first - (order - 1)) * inverse[order];
    value += factor * difference[0];
  }
  return value;
}

static void unit_points(double *points) {
  for (int k = 0; k < POINTS / 2; k++) {
    points[k] = cos(3.141592653589793 * (k + 0.5) / POINTS);
    points[POINTS - 1 - k] = -points[k];
  }
}

void sae_chebyshev_points(double low, double high, double *points) {
  unit_points(points);
  sae_vec->affine(POINTS, (high - low) / 2, points, (high + low) / 2, points);
}

/* moments[j] = sum of weight[i] T_j(t[i]), by the recurrence of the Chebyshev polynomials. */
static void chebyshev_moments(size_t n, const double *t, const double *weight, double *moments) {
  double terms[3][MOST];
  sae_vec->affine(n, 1, weight, 0, terms[0]);
  sae_vec->multiply(n, weight, t, terms[1]);
  for (int j = 0; j < POINTS; j++) {
    double *term = terms[j % 3];
    if (j >= 2) {
      sae_vec->multiply(n, terms[(j - 1) % 3], t, term);
      sae_vec->combine(n, 2, term, -1, terms[(j - 2) % 3], 0, term);
    }
    moments[j] = sae_vec->sum(n, term);
  }
}

bool sae_chebyshev_sum(double low, double high, const double *values, size_t n, const double *x,
                       const double *weight, double *sum) {
  double t[MOST];
  double coefficient[POINTS];
  double moments[POINTS];
  unit_points(t);
  chebyshev_moments(POINTS, t, values, coefficient);
  const double tail = fabs(coefficient[POINTS - 1]) + fabs(coefficient[POINTS - 2]);
  if (!(tail <= 1e-10 * (fabs(coefficient[0]) + fabs(coefficient[1]))))
    return false;
  coefficient[0] /= 2;
  sae_vec->affine(n, 1, x, -(high + low) / 2, t);
  sae_vec->affine(n, 2 / (high - low), t, 0, t);
  chebyshev_moments(n, t, weight, moments);
  *sum = 2 * sae_vec->dot(POINTS, coefficient, moments) / POINTS;
  return true;
}
