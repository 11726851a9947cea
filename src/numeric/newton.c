#include "newton.h"

#include "kernels.h"
#include "linalg.h"
#include "workspace.h"

#include <math.h>
#include <string.h>

enum { MAX_STEPS = 200, MAX_HALVINGS = 40 };

/* gradient' step: the squared distance to the maximum, in standard errors. */
static const double CLOSE_ENOUGH = 1e-10;

typedef struct {
  double *gradient, *information, *trial, *up, *down;
} newton_work;

static newton_work carve_work(size_t n, sae_workspace *space) {
  newton_work w;
  w.gradient = sae_carve(space, n);
  w.information = sae_carve(space, n * n);
  w.trial = sae_carve(space, n);
  w.up = sae_carve(space, n);
  w.down = sae_carve(space, n);
  return w;
}

size_t sae_newton_work(size_t n) {
  sae_workspace size = {0};
  carve_work(n, &size);
  return size.used;
}

double sae_damped_step(size_t n, const double *information, const double *gradient, double *factor,
                       double *step) {
  double inflation = 0;
  for (int attempt = 0; attempt < 30; attempt++) {
    memcpy(factor, information, n * n * sizeof(double));
    for (size_t k = 0; k < n && inflation > 0; k++)
      factor[k * n + k] = fabs(factor[k * n + k]) * (1 + inflation) + 1e-300;
    if (sae_cholesky(n, factor, n)) {
      memcpy(step, gradient, n * sizeof(double));
      sae_cholesky_solve(n, factor, n, step);
      return inflation;
    }
    inflation = inflation > 0 ? 8 * inflation : 1e-9;
  }
  return NAN;
}

/* The rough information sets the size of each difference. */
static bool difference_gradient(const sae_objective *objective, const double *x,
                                const newton_work *w) {
  const size_t n = objective->n;
  memcpy(w->trial, x, n * sizeof(double));
  for (size_t k = 0; k < n; k++) {
    const double h =
        fmin(1e-3 / sqrt(fabs(w->information[k * n + k])), 1e-4 * objective->longest[k]);
    sae_slope up = {.gradient = w->up};
    sae_slope down = {.gradient = w->down};
    w->trial[k] = x[k] + h;
    const bool going = objective->evaluate(w->trial, &up, objective->context);
    w->trial[k] = x[k] - h;
    if (!going || !objective->evaluate(w->trial, &down, objective->context))
      return false;
    w->trial[k] = x[k];
    if (isfinite(up.value) && isfinite(down.value))
      sae_vec->combine(n - k, 0.5 / h, w->down + k, -0.5 / h, w->up + k, 0,
                       w->information + k * n + k);
  }
  return true;
}

static sae_status search_line(const sae_objective *objective, double *x, const double *step,
                              const newton_work *w, sae_slope *slope) {
  const double floor = slope->value - slope->noise;
  double share = 1;
  for (size_t k = 0; k < objective->n; k++)
    share = fmin(share, objective->longest[k] / fabs(step[k]));
  for (int halving = 0; halving < MAX_HALVINGS; halving++) {
    sae_vec->combine(objective->n, 1, x, ldexp(share, -halving), step, 0, w->trial);
    if (!objective->evaluate(w->trial, slope, objective->context))
      return SAE_STOPPED;
    if (isfinite(slope->value) && slope->value >= floor) {
      memcpy(x, w->trial, objective->n * sizeof(double));
      return SAE_OK;
    }
  }
  return SAE_NO_CONVERGENCE;
}

void sae_add_ridge(size_t n, size_t count, double *information) {
  double total = 0;
  for (size_t k = 0; k < count; k++)
    total += fabs(information[k * n + k]);
  for (size_t k = 0; k < count; k++)
    information[k * n + k] += SAE_RIDGE * total / (double)count;
}

sae_status sae_newton(const sae_objective *objective, double *x, double *work, double *value,
                      double *covariance, double *step) {
  const size_t n = objective->n;
  const newton_work w = carve_work(n, SAE_CARVING(work));
  sae_slope slope = {.gradient = w.gradient, .information = w.information};
  if (!objective->evaluate(x, &slope, objective->context))
    return SAE_STOPPED;
  if (!isfinite(slope.value))
    return SAE_NOT_FINITE;
  for (int iteration = 0; iteration < MAX_STEPS; iteration++) {
    if (objective->by_differences && !difference_gradient(objective, x, &w))
      return SAE_STOPPED;
    sae_add_ridge(n, objective->damped, w.information);
    const double inflation = sae_damped_step(n, w.information, w.gradient, covariance, step);
    if (isnan(inflation))
      return SAE_NO_CONVERGENCE;
    if ((inflation < 1e-6 || objective->may_be_flat) &&
        sae_vec->dot(n, w.gradient, step) < fmax(CLOSE_ENOUGH, slope.noise / 100)) {
      *value = slope.value;
      sae_cholesky_invert(n, covariance, n);
      sae_mirror(n, covariance);
      return SAE_OK;
    }
    const sae_status status = search_line(objective, x, step, &w, &slope);
    if (status != SAE_OK)
      return status;
  }
  return SAE_NO_CONVERGENCE;
}
