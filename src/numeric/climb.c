#include "climb.h"

#include "newton.h"

#include <math.h>
#include <string.h>

static const double STEP = 3e-4;

typedef struct {
  size_t n;
  sae_surface *f;
  void *context;
  double best, steepest;
  bool stopped;
} climb;

/* The value at x, moved by a steps along i and b steps along j. */
static double beside(climb *c, const double *x, size_t i, double a, size_t j, double b) {
  double moved[SAE_MOST_CLIMBED] = {0};
  memcpy(moved, x, c->n * sizeof(double));
  moved[i] += a * STEP;
  moved[j] += b * STEP;
  const double value = c->stopped ? NAN : c->f(moved, c->context);
  c->stopped = isnan(value);
  return value;
}

static bool take_slope(const double *x, sae_slope *slope, void *context) {
  climb *c = context;
  const size_t n = c->n;
  const double centre = slope->value = beside(c, x, 0, 0, 0, 0);
  slope->noise = 1e-13 * (1 + fabs(centre));
  if (!(centre >= c->best - 2 * slope->noise)) /* the search will not take this point */
    return !c->stopped;
  double up[SAE_MOST_CLIMBED];
  double steepest = 0;
  for (size_t i = 0; i < n; i++) {
    up[i] = beside(c, x, i, 1, i, 0);
    for (size_t j = 0; j < i; j++)
      slope->information[j * n + i] =
          (up[i] + up[j] - centre - beside(c, x, i, 1, j, 1)) / (STEP * STEP);
    const double down = beside(c, x, i, -1, i, 0);
    slope->gradient[i] = (up[i] - down) / (2 * STEP);
    /* The constant keeps a direction that is flat from taking the whole step. */
    slope->information[i * n + i] = (2 * centre - up[i] - down) / (STEP * STEP) + 1e-4;
    steepest += fabs(slope->gradient[i]);
  }
  if (isfinite(steepest)) {
    c->best = centre;
    c->steepest = steepest;
  } else {
    slope->value = -INFINITY;
  }
  return !c->stopped;
}

sae_status sae_climb(size_t n, sae_surface *f, void *context, double *x, double *value) {
  static const double longest[SAE_MOST_CLIMBED] = {0.7, 0.7, 0.7, 0.7};
  climb c = {.n = n, .f = f, .context = context, .best = -INFINITY, .steepest = INFINITY};
  const sae_objective objective = {
      .n = n, .evaluate = take_slope, .context = &c, .longest = longest, .may_be_flat = true};
  double work[SAE_MOST_CLIMBED * (SAE_MOST_CLIMBED + 4)];
  double covariance[SAE_MOST_CLIMBED * SAE_MOST_CLIMBED];
  double step[SAE_MOST_CLIMBED];
  const sae_status status = sae_newton(&objective, x, work, value, covariance, step);
  for (size_t i = 0; i < n && status == SAE_OK; i++)
    x[i] += fabs(step[i]) < 10 * STEP ? step[i] : 0;
  *value = c.best;
  /* On a ridge, or where rounding hides the slope, the steps end before the test is met. */
  return status == SAE_NO_CONVERGENCE && c.steepest < 0.05 ? SAE_OK : status;
}
