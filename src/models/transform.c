#include "transform.h"

#include "../numeric/kernels.h"

#include <math.h>

enum { STEP = 256 };

const char *const sae_transform_names[] = {"none", "log", "box_cox", "dual", "log_shift", NULL};

bool sae_transform_is_log(sae_transform g) {
  return g.kind == SAE_LOG || g.kind == SAE_LOG_SHIFT ||
         ((g.kind == SAE_BOX_COX || g.kind == SAE_DUAL) && g.lambda == 0);
}

/* Replaces minus infinity and NaN by the smallest finite value. */
static void lift_to_smallest(size_t n, double *t) {
  double smallest = INFINITY;
  for (size_t i = 0; i < n; i++)
    if (t[i] > -INFINITY && t[i] < smallest)
      smallest = t[i];
  for (size_t i = 0; i < n; i++)
    if (!(t[i] > -INFINITY))
      t[i] = smallest;
}

/* Replaces t = log v by sinh(lambda t) / lambda, and returns the sum of log cosh(lambda t). */
static double dual_of_log(double lambda, size_t n, double *t, bool with_slope) {
  double log_cosh = 0;
  for (size_t at = 0; at < n; at += STEP) {
    const size_t count = n - at < STEP ? n - at : STEP;
    double up[STEP];
    double down[STEP];
    sae_vec->affine(count, lambda, t + at, 0, up);
    sae_vec->affine(count, -lambda, t + at, 0, down);
    sae_vec->expm1(count, up, up);
    sae_vec->expm1(count, down, down);
    sae_vec->combine(count, 0.5 / lambda, up, -0.5 / lambda, down, 0, t + at);
    if (with_slope) {
      sae_vec->combine(count, 0.5, up, 0.5, down, 0, up);
      sae_vec->log1p(count, up, up);
      log_cosh += sae_vec->sum(count, up);
    }
  }
  return log_cosh;
}

void sae_transform_forward(sae_transform g, size_t n, const double *y, double *t,
                           double *log_slope) {
  double slope = 0;
  sae_vec->affine(n, 1, y, g.kind == SAE_IDENTITY ? 0 : g.shift, t);
  if (g.kind != SAE_IDENTITY) {
    sae_vec->log(n, t, t);
    if (!isfinite(sae_vec->sum(n, t)))
      lift_to_smallest(n, t);
    slope = -sae_vec->sum(n, t);
  }
  if (g.kind == SAE_BOX_COX && g.lambda != 0) {
    slope *= 1 - g.lambda;
    sae_vec->affine(n, g.lambda, t, 0, t);
    sae_vec->expm1(n, t, t);
    sae_vec->affine(n, 1 / g.lambda, t, 0, t);
  } else if (g.kind == SAE_DUAL && g.lambda != 0) {
    slope += dual_of_log(g.lambda, n, t, log_slope != NULL);
  }
  if (log_slope)
    *log_slope = slope;
}

void sae_transform_back(sae_transform g, size_t n, double *t) {
  if (g.kind == SAE_IDENTITY)
    return;
  if (!sae_transform_is_log(g)) {
    sae_vec->affine(n, g.lambda, t, 0, t);
    if (g.kind == SAE_BOX_COX) {
      sae_vec->clamp(n, t, -1, INFINITY, t);
      sae_vec->log1p(n, t, t);
    } else {
      sae_vec->asinh(n, t, t);
    }
    sae_vec->affine(n, 1 / g.lambda, t, 0, t);
  }
  sae_vec->exp(n, t, t);
  if (g.kind == SAE_BOX_COX && g.lambda < 0)
    sae_vec->clamp(n, t, 0, g.ceiling, t);
  if (g.shift != 0)
    sae_vec->affine(n, 1, t, -g.shift, t);
}

double sae_transform_threshold(sae_transform g, double line) {
  if (g.kind == SAE_IDENTITY)
    return line;
  if (!(line + g.shift > 0))
    return -INFINITY;
  const double log_line = log(line + g.shift);
  if (sae_transform_is_log(g))
    return log_line;
  if (g.kind == SAE_DUAL)
    return sinh(g.lambda * log_line) / g.lambda;
  return g.lambda < 0 && line + g.shift > g.ceiling ? INFINITY
                                                    : expm1(g.lambda * log_line) / g.lambda;
}
