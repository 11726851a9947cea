/* The areas' effects. Each has a score in each area, which is the effect plus a known noise, as in
 * the Fay-Herriot model. */
#include "fit.h"

#include <string.h>

/* For each effect: how many standard errors its variance must stand above zero before the predictor
 * uses it, and the scale of its prior: exponential, and so flat near zero, with twice this squared
 * as its mean. That of the level is in spreads of t. */
static const double DOUBT[SAE_FLEX_EFFECTS] = {0, 2, 2, 1};
static const double PRIOR_SCALE[SAE_FLEX_EFFECTS] = {1, 0.3, 0.2, 0.7};
enum { FEWEST_AREAS = 5, FEWEST_TO_FOLLOW = 15, POSTERIOR_POINTS = 32 };
static const double LARGEST_SIZE = 5; /* of a standardised error, in the spread's score */
static const double FAR_EVIDENCE = 7; /* twice the log-likelihood ratio that shows far areas */

/* By Fisher's scoring. */
sae_variance_estimate sae_effect_variance(size_t m, const double *squares, const double *noise,
                                          double start) {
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
    estimate = (sae_variance_estimate){estimate.mode + (step < 5 ? change : change / 2),
                                       sqrt(2 / information)};
    if (fabs(change) < 1e-4 * estimate.error)
      break;
  }
  return estimate;
}

static double posterior_variance(const sae_flex_fit *fit, sae_variance_estimate estimate,
                                 double scale) {
  const double low = sqrt(fmax(estimate.mode - 5 * estimate.error, 0));
  const double high =
      sqrt(fmin(estimate.mode + 10 * estimate.error, 4 * estimate.mode + 16 * scale * scale));
  double variance[POSTERIOR_POINTS];
  double density[POSTERIOR_POINTS];
  double *total = fit->spare[0];
  for (size_t k = 0; k < POSTERIOR_POINTS; k++) {
    const double sd = low + (high - low) * ((double)k + 0.5) / POSTERIOR_POINTS;
    variance[k] = sd * sd;
    density[k] = -variance[k] / (2 * scale * scale) + log(sd);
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
  return sae_vec->dot(POSTERIOR_POINTS, density, variance) /
         sae_vec->sum(POSTERIOR_POINTS, density);
}

double sae_effect_mean(const sae_flex_fit *fit, size_t effect, size_t area) {
  const sae_shape *shape = fit->shape;
  return shape->offset[effect] + shape->on_size[effect] * (fit->log_size[area] - shape->log_size) +
         shape->on_level[effect] * fit->first_level[area];
}

static sae_variance_estimate remaining_variance(const sae_flex_fit *fit, size_t effect,
                                                const double *taken) {
  for (size_t area = 0; area < fit->survey->m; area++) {
    const double gap = fit->score[area] - sae_effect_mean(fit, effect, area);
    fit->squares[area] = gap * gap + taken[area];
  }
  return sae_effect_variance(fit->survey->m, fit->squares, fit->noise, 0);
}

/* What is left of an estimate that is z standard errors from zero. */
static double trust(double z, double doubt) {
  return z * z > doubt * doubt ? 1 - doubt * doubt / (z * z) : 0;
}

/* The weighted slope of what is left of the scores on x[m] - centre. Adds to the offset. */
static double follow(const sae_flex_fit *fit, size_t effect, double variance, const double *x,
                     double centre) {
  double total = 0;
  double mean = 0;
  for (size_t area = 0; area < fit->survey->m; area++) {
    total += 1 / (variance + fit->noise[area]);
    mean += (x[area] - centre) / (variance + fit->noise[area]);
  }
  mean /= total;
  double squares = 0;
  double cross = 0;
  for (size_t area = 0; area < fit->survey->m; area++) {
    const double lever = (x[area] - centre - mean) / (variance + fit->noise[area]);
    squares += lever * (x[area] - centre - mean);
    cross += lever * (fit->score[area] - sae_effect_mean(fit, effect, area));
    if (effect == SAE_LEVEL_EFFECT) /* the size has the error of the score's divisor */
      cross -= fit->area_lean[area] / (variance + fit->noise[area]);
  }
  if (!(squares > 1e-12 * total * (x == fit->log_size ? 1 : fit->shape->residual)))
    return 0;
  const double z = cross / sqrt(squares);
  const double slope =
      cross / squares *
      (effect == SAE_LEVEL_EFFECT ? z * z / (z * z + 1) : trust(z, DOUBT[SAE_SLOPE_EFFECT]));
  fit->shape->offset[effect] -= slope * mean;
  return slope;
}

void sae_settle_effect(const sae_flex_fit *fit, size_t effect) {
  sae_shape *shape = fit->shape;
  const double given = fit->options->variance[effect];
  if (!isnan(given)) {
    shape->variance[effect] = shape->true_variance[effect] = given;
    return;
  }
  size_t areas = 0;
  for (size_t area = 0; area < fit->survey->m; area++)
    areas += isfinite(fit->noise[area]) != 0;
  const double *taken = memcpy(fit->spare[1], fit->squares, fit->survey->m * sizeof(double));
  sae_variance_estimate estimate = remaining_variance(fit, effect, taken);
  if (areas >= FEWEST_TO_FOLLOW) {
    if (fit->options->follows_size)
      shape->on_size[effect] = follow(fit, effect, estimate.mode, fit->log_size, shape->log_size);
    if (effect != SAE_LEVEL_EFFECT)
      shape->on_level[effect] = follow(fit, effect, estimate.mode, fit->first_level, 0);
    estimate = remaining_variance(fit, effect, taken);
  }
  const double scale = PRIOR_SCALE[effect] * (effect == SAE_LEVEL_EFFECT ? shape->t_sd : 1);
  const bool too_few = effect != SAE_LEVEL_EFFECT && areas < FEWEST_AREAS;
  shape->true_variance[effect] = posterior_variance(fit, estimate, scale);
  shape->variance[effect] =
      too_few ? 0
              : fmin(estimate.mode * trust(estimate.mode / estimate.error, DOUBT[effect]),
                     2 * shape->true_variance[effect]);
  if (too_few)
    shape->skipped = (int)shape->skipped | SAE_SKIPS_EFFECTS;
}

/* The residuals' slope on eta within each area, and the `centre` of eta there. */
static void score_slopes(const sae_flex_fit *fit) {
  const int *start = fit->survey->start;
  for (size_t area = 0; area < fit->survey->m; area++) {
    const size_t n = (size_t)(start[area + 1] - start[area]);
    const double mass = sae_vec->sum(n, fit->precision + start[area]);
    const double centre =
        mass > 0 ? sae_vec->dot(n, fit->precision + start[area], fit->eta + start[area]) / mass
                 : fit->shape->centre;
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
    fit->score[area] = total > 0 ? sum / total / shape->error_mean - 1 : 0;
    fit->noise[area] = total > 0 ? shape->error_var * squares /
                                       (total * total * shape->error_mean * shape->error_mean)
                                 : INFINITY;
  }
}

static void settle_from_scores(const sae_flex_fit *fit, size_t effect) {
  memset(fit->squares, 0, fit->survey->m * sizeof(double));
  sae_settle_effect(fit, effect);
}

static void find_first_levels(const sae_flex_fit *fit) {
  const sae_shape *shape = fit->shape;
  for (size_t area = 0; area < fit->survey->m; area++)
    fit->first_level[area] = fit->area_mean[area] * shape->whole_level /
                             (shape->whole_level + shape->residual * fit->area_noise[area]);
}

/* The posterior of a level with the `prior`, given a score. Returns the score's density. */
static double update(sae_normal prior, double score, double noise, sae_normal *posterior) {
  const double total = prior.variance + noise;
  const double gap = score - prior.mean;
  *posterior =
      (sae_normal){prior.mean + prior.variance / total * gap, prior.variance * noise / total};
  return exp(-gap * gap / (2 * total)) / sqrt(total) + 1e-300;
}

/* A few areas, such as a capital's rich districts, can stand far from all others, and a normal
 * prior would pull them in. They get a component of their own, by EM, if the likelihood shows them.
 */
static void find_far_areas(const sae_flex_fit *fit) {
  sae_shape *shape = fit->shape;
  const double variance = shape->variance[SAE_LEVEL_EFFECT];
  sae_normal parts[2] = {{0, variance / 2}, {0, 5 * variance}};
  double share = 0.1;
  double gain = 0;
  for (int step = 0; step < 40 && variance > 0; step++) {
    double sums[2][3] = {{0}};
    gain = 0;
    for (size_t area = 0; area < fit->survey->m; area++) {
      if (!isfinite(fit->noise[area]))
        continue;
      const double score = fit->score[area] - sae_effect_mean(fit, SAE_LEVEL_EFFECT, area);
      sae_normal own[2];
      const double alone =
          step == 39 ? update((sae_normal){0, variance}, score, fit->noise[area], own) : 1;
      const double chance[2] = {(1 - share) * update(parts[0], score, fit->noise[area], own),
                                share * update(parts[1], score, fit->noise[area], own + 1)};
      gain += step == 39 ? log((chance[0] + chance[1]) / alone) : 0;
      for (size_t k = 0; k < 2; k++) {
        const double weight = chance[k] / (chance[0] + chance[1]);
        sums[k][0] += weight;
        sums[k][1] += weight * own[k].mean;
        sums[k][2] += weight * (own[k].variance + own[k].mean * own[k].mean);
      }
    }
    if (sums[0][0] + sums[1][0] < FEWEST_TO_FOLLOW)
      return;
    share = fmin(sums[1][0] / (sums[0][0] + sums[1][0]), 0.3);
    for (size_t k = 0; k < 2; k++) {
      const double mean = sums[k][1] / sums[k][0];
      parts[k] =
          (sae_normal){mean, fmax(sums[k][2] / sums[k][0] - mean * mean, k == 0 ? 0 : variance)};
    }
  }
  if (!(2 * gain > FAR_EVIDENCE))
    return;
  const double mean = parts[0].mean + share * (parts[1].mean - parts[0].mean);
  const double apart = parts[1].mean - parts[0].mean;
  const double total = parts[0].variance + share * (parts[1].variance - parts[0].variance +
                                                    (1 - share) * apart * apart);
  shape->offset[SAE_LEVEL_EFFECT] += mean;
  shape->far_share = share;
  shape->far_mean = parts[1].mean - mean;
  shape->far_var = parts[1].variance;
  shape->true_variance[SAE_LEVEL_EFFECT] =
      total + fmax(shape->true_variance[SAE_LEVEL_EFFECT] - variance, 0);
  shape->variance[SAE_LEVEL_EFFECT] = total;
}

/* The mean and variance of a level, less its prior mean. `extra` adds to the prior's variance. */
static sae_normal level_posterior(const sae_shape *shape, double extra, double score,
                                  double noise) {
  const double variance = shape->variance[SAE_LEVEL_EFFECT];
  sae_normal own[2] = {{0, variance + extra}};
  if (!isfinite(noise))
    return own[0];
  sae_normal far = {shape->far_mean, shape->far_var};
  sae_normal near = sae_near_component(variance, shape->far_share, far);
  near.variance += extra;
  far.variance += extra;
  const double of_near = (1 - shape->far_share) * update(near, score, noise, own);
  const double of_far = shape->far_share * update(far, score, noise, own + 1);
  const double share = of_far / (of_near + of_far);
  const double apart = own[1].mean - own[0].mean;
  return (sae_normal){
      own[0].mean + share * apart,
      own[0].variance + share * (own[1].variance - own[0].variance + (1 - share) * apart * apart)};
}

/* Where some areas were only just sampled, those that were missed are taken to be small too. */
static void describe_sizes(const sae_flex_fit *fit) {
  const sae_survey *survey = fit->survey;
  sae_shape *shape = fit->shape;
  size_t barely = 0;
  for (size_t area = 0; area < survey->m; area++)
    barely +=
        survey->start[area + 1] - survey->start[area] <= 2 ||
        (sae_row_clusters(survey) && fit->area_groups[area + 1] - fit->area_groups[area] == 1);
  shape->log_size = sae_vec->sum(survey->m, fit->log_size) / (double)survey->m;
  sae_vec->affine(survey->m, 1, fit->log_size, -shape->log_size, fit->score);
  shape->size_var = sae_vec->dot(survey->m, fit->score, fit->score) / (double)survey->m;
  shape->unsampled_size = 50 * barely >= survey->m ? -sqrt(shape->size_var) : 0;
}

void sae_fit_effects(sae_flex_fit *fit) {
  const sae_survey *survey = fit->survey;
  sae_shape *shape = fit->shape;
  describe_sizes(fit);
  shape->whole_level = fit->level * shape->residual;
  find_first_levels(fit);
  score_slopes(fit);
  if (survey->p > 1)
    settle_from_scores(fit, SAE_SLOPE_EFFECT);

  /* The slopes' variance was part of that of the levels and of the errors. */
  const double of_slope = shape->variance[SAE_SLOPE_EFFECT];
  double within = 0;
  for (size_t area = 0; area < survey->m; area++) {
    const double apart = fit->centre[area] - shape->centre;
    fit->score[area] = fit->area_mean[area] - sae_effect_mean(fit, SAE_SLOPE_EFFECT, area) * apart;
    fit->squares[area] = shape->residual * fit->area_leverage[area];
    fit->noise[area] = shape->residual * fit->area_noise[area] + of_slope * apart * apart;
    for (int i = survey->start[area]; i < survey->start[area + 1]; i++)
      within +=
          fit->precision[i] * (fit->eta[i] - fit->centre[area]) * (fit->eta[i] - fit->centre[area]);
  }
  sae_settle_effect(fit, SAE_LEVEL_EFFECT);
  find_far_areas(fit);
  shape->cluster = fit->cluster * shape->residual;
  shape->residual -= fmin(of_slope * within / fit->total, 0.9 * shape->residual);
}

void sae_fit_spread_effect(sae_flex_fit *fit) {
  const size_t n = fit->survey->n;
  sae_shape *shape = fit->shape;
  double *size = fit->spare[0];
  for (size_t i = 0; i < n; i++)
    size[i] = size_of(fit->error[i]);
  shape->error_mean = sae_vec->dot(n, fit->weight, size) / fit->total;
  shape->error_var = sae_weighted_dot(n, fit->weight, size, size) / fit->total -
                     shape->error_mean * shape->error_mean;
  score_spreads(fit);
  settle_from_scores(fit, SAE_SPREAD_EFFECT);
}

void sae_condition_levels(const sae_flex_fit *fit, sae_flex_posterior *posteriors) {
  const sae_shape *shape = fit->shape;
  const double *variance = shape->variance;
  find_first_levels(fit);
  score_slopes(fit);
  for (size_t area = 0; area < fit->survey->m; area++) {
    sae_flex_posterior *own = posteriors + area;
    const double of_slope =
        variance[SAE_SLOPE_EFFECT] / (variance[SAE_SLOPE_EFFECT] + fit->noise[area]);
    *own = (sae_flex_posterior){.centre = fit->centre[area]};
    own->of[SAE_SLOPE_EFFECT].mean =
        of_slope * fit->score[area] + (1 - of_slope) * sae_effect_mean(fit, SAE_SLOPE_EFFECT, area);
    own->of[SAE_SLOPE_EFFECT].variance = (1 - of_slope) * variance[SAE_SLOPE_EFFECT];
    const double apart = own->centre - shape->centre;
    const double mean =
        own->of[SAE_SLOPE_EFFECT].mean * apart + sae_effect_mean(fit, SAE_LEVEL_EFFECT, area);
    const sae_normal level =
        level_posterior(shape, own->of[SAE_SLOPE_EFFECT].variance * apart * apart,
                        fit->area_mean[area] - mean, shape->residual * fit->area_noise[area]);
    own->of[SAE_LEVEL_EFFECT].mean = mean + level.mean;
    own->of[SAE_LEVEL_EFFECT].variance = level.variance;
  }
}

/* The score is linear in exp(v). */
void sae_condition_spreads(const sae_flex_fit *fit, sae_flex_posterior *posteriors) {
  const double variance = fit->shape->variance[SAE_SPREAD_EFFECT];
  score_spreads(fit);
  for (size_t area = 0; area < fit->survey->m; area++) {
    const double shrinkage = variance / (variance + fit->noise[area]);
    const double left = (1 - shrinkage) * variance;
    posteriors[area].of[SAE_SPREAD_EFFECT].mean =
        log1p(fmax(shrinkage * fit->score[area] +
                       (1 - shrinkage) * sae_effect_mean(fit, SAE_SPREAD_EFFECT, area),
                   -0.8)) -
        (variance + left) / 2;
    posteriors[area].of[SAE_SPREAD_EFFECT].variance = left;
  }
}
