/* Learning the errors: how their spread follows the covariates, and their distribution. */
#include "fit.h"

#include "../../numeric/special.h"

#include <string.h>

static const double TEST_LEVEL = 0.01;

/* One step of a regression of the errors' sizes with a log link. Returns its score statistic. */
static double step_spread(sae_flex_fit *fit, const double *size, double *log_sd, double *of_q) {
  const sae_survey *survey = fit->survey;
  const size_t n = survey->n;
  double *relative = fit->columns + survey->p * n;
  sae_vec->affine(n, -1, log_sd, 0, relative);
  sae_vec->exp(n, relative, relative);
  sae_vec->multiply(n, relative, size, relative);
  sae_vec->affine(n, fit->total / sae_vec->dot(n, fit->weight, relative), relative, -1, relative);
  const double whole = sae_weighted_dot(n, fit->weight, relative, relative);
  if (!sae_regress_levels(fit, relative, 1))
    return 0;
  sae_vec->combine(survey->p, 1, of_q, 1, fit->coefficients, 0, of_q);
  sae_vec->linear(n, survey->p, survey->q, n, of_q, log_sd);
  return fit->size * (1 - sae_weighted_dot(n, fit->weight, fit->residual, fit->residual) / whole);
}

/* The coefficients are shrunk by the factor of James and Stein. */
void sae_choose_spread(sae_flex_fit *fit, double *alpha) {
  const sae_survey *survey = fit->survey;
  const size_t n = survey->n;
  const size_t p = survey->p;
  const sae_use use = fit->options->spreads;
  sae_shape *shape = fit->shape;
  if (use == SAE_NEVER || p == 1)
    return;
  if (use == SAE_IF_SHOWN && fit->size < 10 * (double)p) {
    shape->skipped = (int)shape->skipped | SAE_SKIPS_SPREAD;
    return;
  }
  sae_find_errors(fit, NULL);
  double *size = fit->error;
  double *log_sd = fit->eta;
  double *of_q = fit->newton;
  for (size_t i = 0; i < n; i++)
    size[i] = fmin(fabs(size[i]), 5);
  memset(log_sd, 0, n * sizeof(double));
  memset(of_q, 0, p * sizeof(double));
  sae_flex_fit plain = *fit;
  plain.level = plain.cluster = 0;
  sae_weigh_rows(&plain, fit->weight);
  const double statistic = step_spread(&plain, size, log_sd, of_q);
  const double df = (double)p - 1;
  if (use == SAE_IF_SHOWN && !(sae_gamma_tail(statistic / 2, df / 2) < TEST_LEVEL))
    return;
  for (int step = 0; step < 2; step++)
    step_spread(&plain, size, log_sd, of_q);
  const double factor = use == SAE_IF_SHOWN ? 1 - df / statistic : 1;
  sae_vec->affine(p, factor / fmax(1 - fit->from_effects, 0.5), of_q, 0, of_q);
  sae_vec->linear(p, p, survey->basis, p, of_q, alpha);
  sae_vec->linear(n, p, survey->x, n, alpha, log_sd);
  double least = INFINITY;
  double most = -INFINITY;
  for (size_t i = 0; i < n; i++) {
    least = fit->weight[i] > 0 ? fmin(least, log_sd[i]) : least;
    most = fit->weight[i] > 0 ? fmax(most, log_sd[i]) : most;
  }
  const double middle = sae_vec->dot(n, fit->weight, log_sd) / fit->total;
  least = fmax(least, middle - log(4));
  most = fmin(most, middle + log(4));
  sae_vec->clamp(n, log_sd, least, most, log_sd);
  sae_vec->affine(n, 2, log_sd, 0, fit->variance);
  sae_vec->exp(n, fit->variance, fit->variance);
  const double mean = sae_vec->dot(n, fit->weight, fit->variance) / fit->total;
  sae_vec->affine(n, 1 / mean, fit->variance, 0, fit->variance);
  alpha[0] -= log(mean) / 2;
  shape->least_log_sd = least - log(mean) / 2;
  shape->most_log_sd = most - log(mean) / 2;
  shape->spreads = 1;
}

enum { BINS = 96, FEWEST_ROWS = 100 };
static const double WIDEST = 6;

typedef struct {
  double value[BINS], count[BINS];
  double least_var;
} histogram;

typedef struct {
  size_t count;
  double share[SAE_MOST_COMPONENTS], mean[SAE_MOST_COMPONENTS], var[SAE_MOST_COMPONENTS];
} mixture;

/* One step of EM. Returns the log-likelihood before it. */
static double improve(const histogram *h, mixture *mix) {
  double density[SAE_MOST_COMPONENTS][BINS];
  double total[BINS];
  for (size_t k = 0; k < mix->count; k++) {
    const double scale = 1 / sqrt(mix->var[k]);
    sae_vec->affine(BINS, scale, h->value, -scale * mix->mean[k], density[k]);
    sae_vec->normal_density(BINS, density[k], density[k]);
    sae_vec->affine(BINS, mix->share[k] * scale, density[k], 1e-200, density[k]);
    sae_vec->combine(BINS, 1, density[k], k > 0, k > 0 ? total : density[k], 0, total);
  }
  double factor[BINS];
  sae_vec->reciprocal(BINS, total, factor);
  sae_vec->multiply(BINS, factor, h->count, factor);
  for (size_t k = 0; k < mix->count; k++) {
    sae_vec->multiply(BINS, density[k], factor, density[k]);
    const double size = sae_vec->sum(BINS, density[k]);
    mix->share[k] = size / sae_vec->sum(BINS, h->count);
    mix->mean[k] = sae_vec->dot(BINS, density[k], h->value) / size;
    mix->var[k] = fmax(sae_weighted_dot(BINS, density[k], h->value, h->value) / size -
                           mix->mean[k] * mix->mean[k],
                       h->least_var);
  }
  sae_vec->log(BINS, total, total);
  return sae_vec->dot(BINS, h->count, total);
}

/* Each error is shared between its two nearest bins, so the fit is continuous in the data. */
static void count_errors(const sae_flex_fit *fit, histogram *h) {
  const double step = 2 * WIDEST / (BINS - 1);
  for (size_t k = 0; k < BINS; k++)
    h->value[k] = step * (double)k - WIDEST;
  for (size_t i = 0; i < fit->survey->n; i++) {
    const double at = (fit->error[i] + WIDEST) / step;
    const double inside = at > 0 ? (at < BINS - 1.000001 ? at : BINS - 1.000001) : 0;
    const double part = inside - (int)inside;
    h->count[(int)inside] += (1 - part) * fit->weight[i];
    h->count[(int)inside + 1] += part * fit->weight[i];
  }
  sae_vec->affine(BINS, fit->size / fit->total, h->count, 0, h->count);
}

/* Elbers and van der Weide (2014), with the number of components by BIC. What is left of the
 * effects in the residuals is normal, and is taken out of each component's variance. */
double sae_choose_mixture(const sae_flex_fit *fit) {
  static const mixture starts[SAE_MOST_COMPONENTS] = {
      {1, {1}, {0}, {1}},
      {2, {0.7, 0.3}, {-0.15, 0.35}, {0.5, 2}},
      {3, {0.15, 0.7, 0.15}, {-0.8, 0, 0.8}, {1.5, 0.5, 1.5}}};
  sae_shape *shape = fit->shape;
  const size_t given = fit->options->components;
  const bool too_few = given == 0 && fit->size < FEWEST_ROWS;
  if (too_few)
    shape->skipped = (int)shape->skipped | SAE_SKIPS_MIXTURE;
  histogram h = {.least_var = fit->from_effects + 0.1 * (1 - fit->from_effects)};
  count_errors(fit, &h);
  mixture best = starts[0];
  double values[SAE_MOST_COMPONENTS] = {0};
  double lowest = INFINITY;
  for (size_t k = 0; k < (too_few ? 1 : given > 0 ? given : SAE_MOST_COMPONENTS); k++) {
    mixture mix = starts[k];
    for (int step = 0; step < (k > 0 ? 150 : 2); step++)
      values[k] = improve(&h, &mix);
    const double criterion = 3 * (double)k * log(fit->size) - 2 * values[k];
    if (isfinite(criterion) && (criterion < lowest || k + 1 == given)) {
      lowest = criterion;
      best = mix;
    }
  }
  const double mean = sae_vec->dot(best.count, best.share, best.mean);
  double variance = 0;
  for (size_t k = 0; k < best.count; k++) {
    best.mean[k] -= mean;
    best.var[k] -= fit->from_effects;
    variance += best.share[k] * (best.var[k] + best.mean[k] * best.mean[k]);
  }
  shape->components = (double)best.count;
  memcpy(shape->share, best.share, sizeof best.share);
  sae_vec->affine(best.count, 1 / sqrt(variance), best.mean, 0, shape->mean);
  sae_vec->affine(best.count, 1 / variance, best.var, 0, shape->var);
  return (values[best.count - 1] - values[0]) * fit->total / fit->size;
}
