#include "secant.h"

#include "kernels.h"
#include "linalg.h"
#include "workspace.h"

#include <math.h>
#include <string.h>

enum { MAX_STEPS = 300, MAX_HALVINGS = 20 };

/* Squared distances to the maximum, in standard errors. Rounding may hide the way from the second
 * to the first. */
static const double CLOSE_ENOUGH = 1e-11;
static const double CLOSE = 1e-6;

typedef struct {
  double *gradient, *other, *trial, *step, *pushed, *factor;
} secant_work;

static secant_work carve_work(size_t n, sae_workspace *space) {
  secant_work w;
  w.gradient = sae_carve(space, n);
  w.other = sae_carve(space, n);
  w.trial = sae_carve(space, n);
  w.step = sae_carve(space, n);
  w.pushed = sae_carve(space, n);
  w.factor = sae_carve(space, n * n);
  return w;
}

size_t sae_secant_work(size_t n) {
  sae_workspace size = {0};
  carve_work(n, &size);
  return size.used;
}

bool sae_positive_factor(size_t n, size_t known, double *a) {
  bool turned = false;
  for (size_t j = 0; j < n; j++) {
    double *column = a + j * n + j;
    const double least = j < known ? 1e-12 * fabs(*column) + 1e-300 : 1e-4;
    for (size_t k = 0; k < j; k++)
      sae_vec->combine(n - j, 1, column, -a[k * n + j], a + k * n + j, 0, column);
    turned |= *column < -least;
    *column = fmax(fabs(*column), least);
    sae_vec->affine(n - j, 1 / sqrt(*column), column, 0, column);
  }
  return turned;
}

static sae_status start(const sae_objective *objective, const double *x, sae_slope *slope) {
  if (!objective->evaluate(x, slope, objective->context))
    return SAE_STOPPED;
  return isfinite(slope->value) ? SAE_OK : SAE_NOT_FINITE;
}

static sae_status gradient_beside(const sae_objective *objective, const double *x, size_t k,
                                  double h, const secant_work *w, double *gradient) {
  sae_slope slope = {.gradient = gradient};
  memcpy(w->trial, x, objective->n * sizeof(double));
  w->trial[k] += h;
  return start(objective, w->trial, &slope);
}

/* The gradient at x is in the work. The differences in the unknown parameters may be `central`. */
static sae_status difference(const sae_objective *objective, const double *x, size_t first,
                             bool central, double *information, const secant_work *w) {
  const size_t n = objective->n;
  for (size_t k = first; k < n; k++) {
    const bool is_known = k < objective->damped;
    const bool both = central && !is_known;
    const double h = is_known ? 5e-4 / sqrt(information[k * n + k])
                              : (both ? 1e-3 : 2e-4) * fmin(fmax(fabs(x[k]), 0.02), 1);
    sae_status status = gradient_beside(objective, x, k, h, w, w->other);
    if (status == SAE_OK && both)
      status = gradient_beside(objective, x, k, -h, w, w->pushed);
    if (status != SAE_OK)
      return status;
    for (size_t j = 0; j <= k; j++)
      information[k * n + j] = information[j * n + k] =
          both ? (w->pushed[j] - w->other[j]) / (2 * h) : (w->gradient[j] - w->other[j]) / h;
  }
  return SAE_OK;
}

sae_status sae_difference_information(const sae_objective *objective, const double *x, size_t first,
                                      double *information, double *work) {
  const secant_work w = carve_work(objective->n, SAE_CARVING(work));
  sae_slope slope = {.gradient = w.gradient};
  const sae_status status = start(objective, x, &slope);
  return status == SAE_OK ? difference(objective, x, first, true, information, &w) : status;
}

/* Scales the step until the value does not fall, and lengthens it while the slope grows. Leaves
 * that point in `trial` and its gradient in `other`. */
static sae_status search_line(const sae_objective *objective, const double *x, double share,
                              const secant_work *w, sae_slope *slope, int *halvings) {
  const size_t n = objective->n;
  const double rise = sae_vec->dot(n, w->gradient, w->step);
  double most = INFINITY;
  for (size_t k = 0; k < n; k++)
    most = fmin(most, objective->longest[k] / fabs(w->step[k]));
  share = fmin(share, most);
  for (*halvings = 0; *halvings < MAX_HALVINGS;) {
    sae_slope own = {.gradient = w->other};
    sae_vec->combine(n, 1, x, share, w->step, 0, w->trial);
    if (!objective->evaluate(w->trial, &own, objective->context))
      return SAE_STOPPED;
    if (!(own.value >= slope->value - slope->noise)) {
      share /= 2.5;
      ++*halvings;
    } else if (*halvings == 0 && 3 * share < most && sae_vec->dot(n, w->other, w->step) > rise) {
      share *= 3;
    } else {
      slope->value = own.value;
      sae_vec->affine(n, share, w->step, 0, w->step);
      return SAE_OK;
    }
  }
  return SAE_NO_CONVERGENCE;
}

/* The update of Broyden, Fletcher, Goldfarb and Shanno, of the matrix that was factored. False if
 * the step showed no curvature. */
static bool update(size_t n, const secant_work *w, double *information) {
  double *change = w->trial;
  sae_vec->combine(n, 1, w->gradient, -1, w->other, 0, change);
  const double curvature = sae_vec->dot(n, change, w->step);
  if (!(curvature > 0))
    return false;
  for (size_t col = 0; col < n; col++) {
    for (size_t k = 0; k <= col; k++)
      w->pushed[k] = w->factor[k * n + col];
    sae_vec->linear(n - col, col + 1, w->factor + col, n, w->pushed, information + col * n + col);
  }
  sae_mirror(n, information);
  sae_vec->linear(n, n, information, n, w->step, w->pushed);
  const double believed = sae_vec->dot(n, w->pushed, w->step);
  for (size_t j = 0; j < n; j++)
    for (size_t k = 0; k < n; k++)
      information[j * n + k] +=
          change[j] * change[k] / curvature - w->pushed[j] * w->pushed[k] / believed;
  return true;
}

sae_status sae_secant(const sae_objective *objective, double *x, double *information, double *work,
                      double *value) {
  const size_t n = objective->n;
  const size_t known = objective->damped;
  const secant_work w = carve_work(n, SAE_CARVING(work));
  sae_slope slope = {.gradient = w.gradient};
  sae_status status = start(objective, x, &slope);
  size_t age = 0; /* steps since the differences were taken */
  size_t close = 0;
  for (int iteration = 0; iteration < MAX_STEPS && status == SAE_OK; iteration++) {
    if (age == 0 && (status = difference(objective, x, known, false, information, &w)) != SAE_OK)
      break;
    memcpy(w.factor, information, n * n * sizeof(double));
    const bool turned = sae_positive_factor(n, known, w.factor);
    memcpy(w.step, w.gradient, n * sizeof(double));
    sae_cholesky_solve(n, w.factor, n, w.step);
    const double distance = sae_vec->dot(n, w.gradient, w.step);
    *value = slope.value;
    close = distance < CLOSE ? close + 1 : 0;
    if (distance < CLOSE_ENOUGH || close > 6) {
      sae_vec->combine(n, 1, x, distance < CLOSE_ENOUGH, w.step, 0, x);
      return SAE_OK;
    }
    int halvings = 0;
    status = search_line(objective, x, turned ? 0.5 : 1, &w, &slope, &halvings);
    if (status == SAE_NO_CONVERGENCE && (age > 0 || distance < 1e-3)) {
      if (age == 0)
        return SAE_OK;
      status = SAE_OK;
      age = 0;
    } else if (status == SAE_OK) {
      memcpy(x, w.trial, n * sizeof(double));
      age = update(n, &w, information) && halvings < 2 && age < 10 + n - known ? age + 1 : 0;
      memcpy(w.gradient, w.other, n * sizeof(double));
    }
  }
  return status == SAE_OK ? SAE_NO_CONVERGENCE : status;
}
