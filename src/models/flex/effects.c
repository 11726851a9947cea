/* The areas' effects. Each has a score in each area, which is the effect plus a known noise, as in
 * the Fay-Herriot model. */
#include "fit.h"

/* For each effect: how many standard errors its variance must stand above zero before the predictor
 * uses it, and the scale of the half-normal prior on its standard deviation. That of the level is
 * the spread of t. */
static const double DOUBT[SAE_FLEX_EFFECTS] = {0, 1.5, 1.5, 1};
static const double PRIOR_SCALE[SAE_FLEX_EFFECTS] = {1, 0.3, 0.2, 0.7};
enum { FEWEST_AREAS = 5, POSTERIOR_POINTS = 32 };
static const double LARGEST_SIZE = 5;

/* By Fisher's scoring. */
sae_variance_estimate sae_effect_variance(size_t m, const double *squares, const double *noise, double start) {
  sae_variance_estimate estimate = {start, INFINITY};
  for (int step = 0; step < 50; step++) {
    double information = 0;
    double excess = 0;
    for (size_t area = 0; area < m; area++) {
      if (!isfinite(noise[area]))
        continue;
      const double weight = 1 / ((estimate.mode + noise[area]) * (estimate.mode + noise[area]));
      information += weight;
      excess += weight * (squares[area] - noise[area]);
    }
    if (!(information > 0))
      return (sae_variance_estimate){0, INFINITY};
    const double change = fmax(excess / information, 0) - estimate.mode;
    estimate = (sae_variance_estimate){estimate.mode + (step < 5 ? change : change / 2), sqrt(2 / information)};
    if (fabs(change) < 1e-4 * estimate.error)
      break;
  }
  return estimate;
}

static double posterior_variance(const sae_flex_fit *fit, sae_variance_estimate estimate, double scale) {
  const double low = sqrt(fmax(estimate.mode - 5 * estimate.error, 0));
  const double high = sqrt(fmin(estimate.mode + 10 * estimate.error, 4 * estimate.mode + 16 * scale * scale));
  double variance[POSTERIOR_POINTS];
  double density[POSTERIOR_POINTS];
  double *total = fit->spare[0];
  for (size_t k = 0; k < POSTERIOR_POINTS; k++) {
    const double sd = low + (high - low) * ((double)k + 0.5) / POSTERIOR_POINTS;
    variance[k] = sd * sd;
    density[k] = -variance[k] / (2 * scale * scale);
    size_t count = 0;
    for (size_t area = 0; area < fit->survey->m; area++) {
      if (isfinite(fit->noise[area])) {
        total[count] = variance[k] + fit->noise[area];
        density[k] -= fit->squares[area] / (2 * total[count++]);
      }
    }
    sae_vec->log(count, total, total);
    density[k] -= sae_vec->sum(count, total) / 2;
  }
  double range[2];
  sae_vec->range(POSTERIOR_POINTS, density, range);
  sae_vec->affine(POSTERIOR_POINTS, 1, density, -range[1], density);
  sae_vec->exp(POSTERIOR_POINTS, density, density);
  return sae_vec->dot(POSTERIOR_POINTS, density, variance) / sae_vec->sum(POSTERIOR_POINTS, density);
}

void sae_settle_variance(const sae_flex_fit *fit, size_t effect) {
  sae_shape *shape = fit->shape;
  const double given = fit->options->variance[effect];
  if (!isnan(given)) {
    shape->variance[effect] = shape->true_variance[effect] = given;
    return;
  }
  size_t areas = 0;
  for (size_t area = 0; area < fit->survey->m; area++)
    areas += isfinite(fit->noise[area]) != 0;
  const double scale = PRIOR_SCALE[effect] * (effect == SAE_LEVEL_EFFECT ? shape->t_sd : 1);
  const sae_variance_estimate estimate = sae_effect_variance(fit->survey->m, fit->squares, fit->noise, 0);
  const double doubt = estimate.mode > 0 ? DOUBT[effect] * estimate.error / estimate.mode : 1;
  const bool too_few = effect != SAE_LEVEL_EFFECT && areas < FEWEST_AREAS;
  shape->true_variance[effect] = posterior_variance(fit, estimate, scale);
  shape->variance[effect] = too_few ? 0 : fmin(estimate.mode * fmax(1 - doubt * doubt, 0), 2 * shape->true_variance[effect]);
  if (too_few)
    shape->skipped = (int)shape->skipped | SAE_SKIPS_EFFECTS;
}

/* The residuals' slope on eta within each area, and the `centre` of eta there. */
static void score_slopes(const sae_flex_fit *fit) {
  const int *start = fit->survey->start;
  for (size_t area = 0; area < fit->survey->m; area++) {
    const size_t n = (size_t)(start[area + 1] - start[area]);
    const double mass = sae_vec->sum(n, fit->precision + start[area]);
    const double centre = mass > 0 ? sae_vec->dot(n, fit->precision + start[area], fit->eta + start[area]) / mass : fit->shape->centre;
    double squares = 0;
    double cross = 0;
    double noise = 0;
    for (int j = fit->area_groups[area]; j < fit->area_groups[area + 1]; j++) {
      double of_group = 0;
      for (int i = fit->group_start[j]; i < fit->group_start[j + 1]; i++) {
        const double lever = fit->precision[i] * (fit->eta[i] - centre);
        squares += lever * (fit->eta[i] - centre);
        cross += lever * fit->residual[i];
        noise += lever * lever * fit->variance[i];
        of_group += lever;
      }
      noise += fit->cluster * of_group * of_group;
    }
    const bool varies = squares > 1e-10 * mass * fit->shape->t_sd * fit->shape->t_sd;
    fit->centre[area] = centre;
    fit->score[area] = varies ? cross / squares : 0;
    fit->noise[area] = varies ? fit->shape->residual * noise / (squares * squares) : INFINITY;
  }
}

static double size_of(double error) {
  return fabs(error) < LARGEST_SIZE ? fabs(error) : LARGEST_SIZE;
}

/* How much larger than elsewhere each area's errors are. */
static void score_spreads(const sae_flex_fit *fit) {
  const sae_shape *shape = fit->shape;
  for (size_t area = 0; area < fit->survey->m; area++) {
    double total = 0;
    double squares = 0;
    double sum = 0;
    for (int i = fit->survey->start[area]; i < fit->survey->start[area + 1]; i++) {
      total += fit->weight[i];
      squares += fit->weight[i] * fit->weight[i];
      sum += fit->weight[i] * size_of(fit->error[i]);
    }
    fit->score[area] = total > 0 ? sum / total / shape->size_mean - 1 : 0;
    fit->noise[area] = total > 0 ? shape->size_var * squares / (total * total * shape->size_mean * shape->size_mean) : INFINITY;
  }
}

static void settle_from_scores(const sae_flex_fit *fit, size_t effect) {
  sae_vec->multiply(fit->survey->m, fit->score, fit->score, fit->squares);
  sae_settle_variance(fit, effect);
}

void sae_fit_effects(sae_flex_fit *fit) {
  const sae_survey *survey = fit->survey;
  sae_shape *shape = fit->shape;
  score_slopes(fit);
  if (survey->p > 1)
    settle_from_scores(fit, SAE_SLOPE_EFFECT);

  /* The slopes' variance was part of that of the levels and of the errors. */
  const double of_slope = shape->variance[SAE_SLOPE_EFFECT];
  double within = 0;
  for (size_t area = 0; area < survey->m; area++) {
    const double apart = fit->centre[area] - shape->centre;
    fit->squares[area] = fit->area_mean[area] * fit->area_mean[area] + shape->residual * fit->area_leverage[area];
    fit->noise[area] = shape->residual * fit->area_noise[area] + of_slope * apart * apart;
    for (int i = survey->start[area]; i < survey->start[area + 1]; i++)
      within += fit->precision[i] * (fit->eta[i] - fit->centre[area]) * (fit->eta[i] - fit->centre[area]);
  }
  sae_settle_variance(fit, SAE_LEVEL_EFFECT);
  shape->cluster = fit->cluster * shape->residual;
  shape->residual -= fmin(of_slope * within / fit->total, 0.9 * shape->residual);
  fit->cluster = shape->cluster / shape->residual;
  fit->level = shape->variance[SAE_LEVEL_EFFECT] / shape->residual;
}

void sae_fit_spread_effect(sae_flex_fit *fit) {
  const size_t n = fit->survey->n;
  sae_shape *shape = fit->shape;
  double *size = fit->spare[0];
  for (size_t i = 0; i < n; i++)
    size[i] = size_of(fit->error[i]);
  shape->size_mean = sae_vec->dot(n, fit->weight, size) / fit->total;
  shape->size_var = sae_weighted_dot(n, fit->weight, size, size) / fit->total - shape->size_mean * shape->size_mean;
  score_spreads(fit);
  settle_from_scores(fit, SAE_SPREAD_EFFECT);
}

void sae_condition_levels(const sae_flex_fit *fit, sae_flex_posterior *posteriors) {
  const sae_shape *shape = fit->shape;
  const double *variance = shape->variance;
  score_slopes(fit);
  for (size_t area = 0; area < fit->survey->m; area++) {
    sae_flex_posterior *own = posteriors + area;
    const double of_slope = variance[SAE_SLOPE_EFFECT] / (variance[SAE_SLOPE_EFFECT] + fit->noise[area]);
    *own = (sae_flex_posterior){.centre = fit->centre[area]};
    own->of[SAE_SLOPE_EFFECT].mean = of_slope * fit->score[area];
    own->of[SAE_SLOPE_EFFECT].variance = (1 - of_slope) * variance[SAE_SLOPE_EFFECT];
    const double apart = own->centre - shape->centre;
    const double mean = own->of[SAE_SLOPE_EFFECT].mean * apart;
    const double prior = variance[SAE_LEVEL_EFFECT] + own->of[SAE_SLOPE_EFFECT].variance * apart * apart;
    const double shrinkage = prior / (prior + shape->residual * fit->area_noise[area]);
    own->of[SAE_LEVEL_EFFECT].mean = mean + shrinkage * (fit->area_mean[area] - mean);
    own->of[SAE_LEVEL_EFFECT].variance = (1 - shrinkage) * prior;
  }
}

/* The score is linear in exp(v). */
void sae_condition_spreads(const sae_flex_fit *fit, sae_flex_posterior *posteriors) {
  const double variance = fit->shape->variance[SAE_SPREAD_EFFECT];
  score_spreads(fit);
  for (size_t area = 0; area < fit->survey->m; area++) {
    const double shrinkage = variance / (variance + fit->noise[area]);
    const double left = (1 - shrinkage) * variance;
    posteriors[area].of[SAE_SPREAD_EFFECT].mean = log1p(fmax(shrinkage * fit->score[area], -0.9)) - (variance + left) / 2;
    posteriors[area].of[SAE_SPREAD_EFFECT].variance = left;
  }
}
