/* The second part (Chandra and Sud 2012): a probit model for being in the mass, by penalised
 * quasi-likelihood. Under the probit an area's effect integrates out exactly. */
#include "fit.h"

#include "../../numeric/special.h"

#include <string.h>

/* A standardised coefficient has a prior standard deviation of 2, so a level without zeros, or with
 * nothing else, gets a small chance and not an infinite coefficient. */
static const double RIDGE = 0.25;
static const double WIDEST = 5;

/* From x'gamma in `eta` and the areas' effects in `score`: the rows' weights, and in `t` the
 * working response. Returns the log-likelihood. The information is the observed one: the expected
 * one is next to nothing for a row that its covariates rule out, and the steps would diverge. */
static double linearise(sae_flex_fit *fit) {
  const sae_survey *survey = fit->survey;
  const size_t n = survey->n;
  double *chance = fit->spare[0];
  double *density = fit->spare[1];
  for (size_t area = 0; area < survey->m; area++) {
    const int first = survey->start[area];
    sae_vec->affine((size_t)(survey->start[area + 1] - first), 1, fit->eta + first,
                    fit->score[area], fit->t + first);
  }
  double *z = fit->variance;
  for (size_t i = 0; i < n; i++)
    z[i] = sae_in_mass(fit->options, fit->y[i]) ? fit->t[i] : -fit->t[i];
  sae_vec->clamp(n, z, -WIDEST, WIDEST, z);
  sae_vec->normal_cdf(n, z, chance);
  sae_vec->normal_density(n, z, density);
  for (size_t i = 0; i < n; i++) {
    const double score = density[i] / chance[i];
    const double step = 1 / (score + z[i]);
    fit->variance[i] = step / score;
    fit->t[i] += sae_in_mass(fit->options, fit->y[i]) ? step : -step;
  }
  sae_vec->log(n, chance, chance);
  fit->cluster = 0;
  sae_weigh_rows(fit, fit->all_weight);
  return sae_vec->dot(n, fit->all_weight, chance);
}

static void shrink_effects(const sae_flex_fit *fit, double variance) {
  for (size_t area = 0; area < fit->survey->m; area++) {
    const double mean = sae_effect_mean(fit, SAE_ZERO_EFFECT, area);
    fit->score[area] =
        mean + variance / (variance + fit->area_noise[area]) * (fit->area_mean[area] - mean);
  }
}

void sae_condition_mass(sae_flex_fit *fit, const double *gamma, sae_flex_posterior *posteriors) {
  const sae_survey *survey = fit->survey;
  const double variance = fit->shape->variance[SAE_ZERO_EFFECT];
  sae_vec->linear(survey->n, survey->p, survey->x, survey->n, gamma, fit->eta);
  for (size_t area = 0; area < survey->m; area++)
    fit->score[area] = sae_effect_mean(fit, SAE_ZERO_EFFECT, area);
  for (int step = 0; step < 5 && variance > 0; step++) {
    linearise(fit);
    sae_vec->combine(survey->n, 1, fit->t, -1, fit->eta, 0, fit->residual);
    sae_average_residuals(fit);
    shrink_effects(fit, variance);
  }
  for (size_t area = 0; area < survey->m; area++) {
    posteriors[area].of[SAE_ZERO_EFFECT].mean = fit->score[area];
    posteriors[area].of[SAE_ZERO_EFFECT].variance =
        variance > 0 ? variance / (1 + variance / fit->area_noise[area]) : 0;
  }
}

/* Moves the intercept until the rows' predicted chances add up to their `share`. */
static void match_share(sae_flex_fit *fit, double share, double *gamma) {
  const sae_survey *survey = fit->survey;
  double *chance = fit->spare[0];
  for (int step = 0; step < 3; step++) {
    sae_condition_mass(fit, gamma, fit->posteriors);
    for (size_t area = 0; area < survey->m; area++) {
      const int first = survey->start[area];
      const sae_flex_units units = {.n = (size_t)(survey->start[area + 1] - first),
                                    .zero = fit->eta + first};
      sae_mass_chances(fit->posteriors + area, units, chance + first);
    }
    gamma[0] +=
        sae_normal_quantile(share) -
        sae_normal_quantile(fmin(
            fmax(sae_vec->dot(survey->n, fit->all_weight, chance) / fit->total, 1e-9), 1 - 1e-9));
  }
}

/* The means of equal parts of their distribution. One that is enormous counts as the largest
 * positive value does. */
static void find_negatives(const sae_flex_fit *fit, double in_mass) {
  size_t count = 0;
  double largest = 0;
  for (size_t i = 0; i < fit->survey->n; i++)
    largest =
        fit->weight[i] > 0 && fit->s[i] < fit->shape->high ? fmax(largest, fit->y[i]) : largest;
  for (size_t i = 0; i < fit->survey->n; i++) {
    fit->spare[0][count] = fit->options->trims ? fmax(fit->y[i], -largest) : fit->y[i];
    fit->spare[1][count] = fit->all_weight[i];
    fit->shape->raised += fit->spare[0][count] > fit->y[i] && sae_in_mass(fit->options, fit->y[i]);
    count += fit->y[i] < 0 && sae_in_mass(fit->options, fit->y[i]);
  }
  if (count == 0)
    return;
  const sae_ordered all = sae_put_in_order(count, fit->spare[0], fit->spare[1], fit->sorting);
  const double part = all.items[count - 1].weight / SAE_NEGATIVES;
  double before = 0;
  for (size_t k = 0; k < SAE_NEGATIVES; k++) {
    const double up_to = part * (double)(k + 1);
    const size_t last = (size_t)fmin((double)sae_count_up_to(&all, true, up_to), (double)count - 1);
    const double sum = all.income[last] - (all.items[last].weight - up_to) * all.items[last].value;
    fit->shape->negative[k] = (sum - before) / part;
    before = sum;
  }
  fit->shape->negative_share = fmin(all.items[count - 1].weight / in_mass, 1);
}

double sae_fit_mass(sae_flex_fit *outer, double *gamma) {
  const sae_survey *survey = outer->survey;
  const size_t n = survey->n;
  const size_t p = survey->p;
  sae_flex_fit fit = *outer;
  sae_shape *shape = fit.shape;
  fit.total = sae_vec->sum(n, fit.all_weight);
  fit.size = fit.total * fit.total / sae_vec->dot(n, fit.all_weight, fit.all_weight);
  fit.level = 0;
  const double share = fmax(1 - outer->total / fit.total, 0.1 / (double)n);
  find_negatives(&fit, share * fit.total);
  gamma[0] = sae_normal_quantile(share);
  sae_vec->linear(n, p, survey->x, n, gamma, fit.eta);
  memset(fit.score, 0, survey->m * sizeof(double));
  if (share * fit.size < fmax(10, 2 * (double)p)) {
    shape->skipped = (int)shape->skipped | SAE_SKIPS_ZERO_MODEL;
    return linearise(&fit);
  }
  for (int step = 0; step < 9; step++) {
    linearise(&fit);
    if (!sae_regress_levels(&fit, fit.t, RIDGE))
      return NAN;
    sae_vec->linear(p, p, survey->basis, p, fit.coefficients, gamma);
    sae_vec->combine(n, 1, fit.t, -1, fit.residual, 0, fit.eta);
    for (size_t area = 0; area < survey->m; area++)
      fit.squares[area] = fit.area_mean[area] * fit.area_mean[area] + fit.area_leverage[area];
    if (step >= 2)
      fit.level =
          fmin(sae_effect_variance(survey->m, fit.squares, fit.area_noise, fit.level).mode, 9);
    shrink_effects(&fit, fit.level);
  }
  memcpy(fit.noise, fit.area_noise, survey->m * sizeof(double));
  double value = linearise(&fit);
  for (size_t area = 0; area < survey->m && fit.level > 0; area++)
    value -=
        (fit.score[area] * fit.score[area] / fit.level + log1p(fit.level / fit.area_noise[area])) /
        2;
  memcpy(fit.score, fit.area_mean, survey->m * sizeof(double));
  memcpy(fit.squares, fit.area_leverage, survey->m * sizeof(double));
  sae_settle_effect(&fit, SAE_ZERO_EFFECT);
  match_share(&fit, share, gamma);
  return value;
}
