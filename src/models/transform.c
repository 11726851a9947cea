#include "transform.h"

#include "../numeric/kernels.h"
#include "../numeric/quadrature.h"

#include <math.h>

enum { STEP = 256 };
static const double QUARTER_TURN = 1.5707963267948966;

const char *const sae_transform_names[] = {"none",      "log",     "box_cox", "dual",
                                           "log_shift", "arcsine", "logit",   NULL};

bool sae_transform_is_log(sae_transform g) {
  return g.kind == SAE_LOG || g.kind == SAE_LOG_SHIFT ||
         ((g.kind == SAE_BOX_COX || g.kind == SAE_DUAL) && g.lambda == 0 && g.unit == 1);
}

bool sae_transform_is_bounded(sae_transform g) {
  return g.kind == SAE_ARCSINE || g.kind == SAE_LOGIT;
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
  if (g.unit != 1)
    sae_vec->affine(n, 1, t, -log(g.unit), t);
  if (g.kind == SAE_BOX_COX && g.lambda != 0) {
    slope = slope * (1 - g.lambda) - g.lambda * (double)n * log(g.unit);
    sae_vec->affine(n, g.lambda, t, 0, t);
    sae_vec->expm1(n, t, t);
    sae_vec->affine(n, 1 / g.lambda, t, 0, t);
  } else if (g.kind == SAE_DUAL && g.lambda != 0) {
    slope += dual_of_log(g.lambda, n, t, log_slope != NULL);
  }
  if (log_slope)
    *log_slope = slope;
}

static void back_to_proportions(sae_transform g, size_t n, double *t) {
  if (g.kind == SAE_LOGIT) {
    sae_vec->affine(n, -1, t, 0, t);
    sae_vec->exp(n, t, t);
    sae_vec->affine(n, 1, t, 1, t);
    sae_vec->reciprocal(n, t, t);
    return;
  }
  sae_vec->clamp(n, t, 0, QUARTER_TURN, t);
  for (size_t i = 0; i < n; i++)
    t[i] = sin(t[i]);
  sae_vec->multiply(n, t, t, t);
}

void sae_transform_back(sae_transform g, size_t n, double *t) {
  if (sae_transform_is_bounded(g))
    back_to_proportions(g, n, t);
  if (g.kind == SAE_IDENTITY || sae_transform_is_bounded(g))
    return;
  if (g.lambda != 0 && !sae_transform_is_log(g)) {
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
  if (g.unit != 1)
    sae_vec->affine(n, g.unit, t, 0, t);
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
  const double log_line = log((line + g.shift) / g.unit);
  if (g.lambda == 0 || sae_transform_is_log(g))
    return log_line;
  if (g.kind == SAE_DUAL)
    return sinh(g.lambda * log_line) / g.lambda;
  return g.lambda < 0 && line + g.shift > g.ceiling ? INFINITY
                                                    : expm1(g.lambda * log_line) / g.lambda;
}

/* Integrates in z = (t - mean) / sd where y varies, in panels over which both y and the density are
 * smooth; beyond that range y is 0 or 1. Moments are taken about y at the mean, to keep the digits
 * of a small variance. */
static sae_moments proportion_moments(sae_transform g, double mean, double sd) {
  const double reach = 9;
  double centre = mean;
  sae_transform_back(g, 1, &centre);
  if (!(sd > 0))
    return (sae_moments){centre, 0};
  const double lowest = g.kind == SAE_LOGIT ? fmin(mean, 0) - 40 : 0;
  const double highest = g.kind == SAE_LOGIT ? fmax(mean, 0) + 40 : QUARTER_TURN;
  const double from = fmin(fmax((lowest - mean) / sd, -reach), reach);
  const double to = fmin(fmax((highest - mean) / sd, -reach), reach);
  double tails[2] = {from > -reach ? from : -INFINITY, to < reach ? -to : -INFINITY};
  sae_vec->normal_cdf(2, tails, tails);
  double first = (1 - centre) * tails[1] - centre * tails[0];
  double second = (1 - centre) * (1 - centre) * tails[1] + centre * centre * tails[0];
  const int panels = (int)fmin(ceil((to - from) * fmax(sd, 1) / 2.25), 1000);
  for (int panel = 0; panel < panels; panel++) {
    const double width = (to - from) / panels;
    double z[SAE_LEGENDRE_POINTS];
    double weight[SAE_LEGENDRE_POINTS];
    double y[SAE_LEGENDRE_POINTS];
    sae_legendre(from + panel * width, from + (panel + 1) * width, z, weight);
    sae_vec->affine(SAE_LEGENDRE_POINTS, sd, z, mean, y);
    sae_transform_back(g, SAE_LEGENDRE_POINTS, y);
    sae_vec->normal_density(SAE_LEGENDRE_POINTS, z, z);
    for (int k = 0; k < SAE_LEGENDRE_POINTS; k++) {
      first += weight[k] * z[k] * (y[k] - centre);
      second += weight[k] * z[k] * (y[k] - centre) * (y[k] - centre);
    }
  }
  return (sae_moments){fmin(fmax(centre + first, 0), 1), fmax(second - first * first, 0)};
}

sae_moments sae_back_moments(sae_transform g, double mean, double sd) {
  if (sae_transform_is_bounded(g))
    return proportion_moments(g, mean, sd);
  const double level = exp(mean + sd * sd / 2);
  return (sae_moments){level - g.shift, level * level * expm1(sd * sd)};
}
