/* The population's side of the flexible model: its effects, and a unit's distribution. */
#include "flex.h"

#include "../../numeric/special.h"

#include <string.h>

void sae_describe_flex(const sae_model *model, const double *params, const sae_covariates *rows,
                       double *eta, double *sd, double *zero) {
  const sae_shape *shape = sae_shape_of(model, params);
  const size_t p = model->survey.p;
  sae_linear_predictor(rows, p, params, eta);
  if (shape->spreads != 0) {
    sae_vec->linear(rows->n, p, rows->x, rows->stride, params + sae_alpha_at(model), sd);
    sae_vec->clamp(rows->n, sd, shape->least_log_sd, shape->most_log_sd, sd);
    sae_vec->exp(rows->n, sd, sd);
  }
  sae_vec->affine(rows->n, shape->spreads * sqrt(shape->residual), shape->spreads != 0 ? sd : eta,
                  (1 - shape->spreads) * sqrt(shape->residual), sd);
  sae_vec->linear(rows->n, sae_flex_options_of(model)->has_mass ? p : 0, rows->x, rows->stride,
                  params + sae_gamma_at(model), zero);
}

static const double *describe(const sae_model *model, const double *params,
                              const sae_covariates *rows, double *eta, double *scale) {
  (void)scale;
  sae_describe_flex(model, params, rows, eta, eta + SAE_TILE, eta + (size_t)2 * SAE_TILE);
  return NULL;
}

double sae_area_log_size(const sae_survey *survey, size_t area) {
  const size_t n = (size_t)(survey->start[area + 1] - survey->start[area]);
  return log(survey->weight ? sae_vec->sum(n, survey->weight + survey->start[area]) : (double)n);
}

/* The spread's mean keeps the errors' variance at sigma^2, on average. */
static void area_prior(const sae_model *model, const double *params, int area, bool is_true,
                       double *out) {
  const sae_shape *shape = sae_shape_of(model, params);
  const double *variance = is_true ? shape->true_variance : shape->variance;
  const double size = area < 0 ? shape->unsampled_size
                               : sae_area_log_size(&model->survey, (size_t)area) - shape->log_size;
  sae_flex_posterior *prior = (sae_flex_posterior *)out;
  *prior = (sae_flex_posterior){.centre = shape->centre};
  for (size_t k = 0; k < SAE_FLEX_EFFECTS; k++) {
    prior->of[k].mean = shape->offset[k] + shape->on_size[k] * size +
                        shape->on_level[k] * prior->of[SAE_LEVEL_EFFECT].mean;
    prior->of[k].variance =
        variance[k] + (area < 0 ? shape->on_size[k] * shape->on_size[k] * shape->size_var : 0);
  }
  prior->of[SAE_SPREAD_EFFECT].mean -= variance[SAE_SPREAD_EFFECT];
  if (!is_true)
    return;
  memcpy(prior->on_level, shape->on_level, sizeof prior->on_level);
  prior->far_share = shape->far_share;
  prior->far_mean = shape->far_mean;
  prior->far_var = shape->far_var;
}

static void point_mass(const sae_model *model, const double *effect, double *out) {
  (void)model;
  sae_flex_posterior *posterior = (sae_flex_posterior *)out;
  *posterior = (sae_flex_posterior){.centre = 0};
  for (size_t k = 0; k < SAE_FLEX_EFFECTS; k++)
    posterior->of[k].mean = effect[k];
}

static sae_normal level_component(const sae_flex_posterior *posterior, double z) {
  const double variance = posterior->of[SAE_LEVEL_EFFECT].variance;
  if (!(posterior->far_share > 0))
    return (sae_normal){0, variance};
  const sae_normal far = {posterior->far_mean, posterior->far_var};
  const bool is_far = z < sae_normal_quantile(fmin(posterior->far_share, 0.5));
  return is_far ? far : sae_near_component(variance, posterior->far_share, far);
}

/* z has a standard normal for each effect, and one more for the level's component. */
static void effect_at(const double *in, const double *z, double *effect) {
  const sae_flex_posterior *posterior = (const sae_flex_posterior *)in;
  const sae_normal part = level_component(posterior, z[SAE_FLEX_EFFECTS]);
  const double level = part.mean + sqrt(part.variance) * z[SAE_LEVEL_EFFECT];
  for (size_t k = 0; k < SAE_FLEX_EFFECTS; k++)
    effect[k] = posterior->of[k].mean +
                (k == SAE_LEVEL_EFFECT
                     ? level
                     : sqrt(posterior->of[k].variance) * z[k] + posterior->on_level[k] * level);
  effect[SAE_LEVEL_EFFECT] -= effect[SAE_SLOPE_EFFECT] * posterior->centre;
}

static void mode(const sae_model *model, const double *posterior, double *effect) {
  (void)model;
  const double z[SAE_FLEX_EFFECTS + 1] = {0};
  effect_at(posterior, z, effect);
}

static void draw_effect(const sae_model *model, const double *posterior, sae_noise noise,
                        bool mirrored, double *effect) {
  (void)model;
  double z[SAE_FLEX_EFFECTS + 1];
  sae_normals(noise.stream, 0, SAE_FLEX_EFFECTS + 1, z);
  sae_vec->affine(SAE_FLEX_EFFECTS, mirrored ? -1 : 1, z, 0, z);
  effect_at(posterior, z, effect);
}

/* An effect that follows the level is one more observation of it. */
static sae_level level_given(const sae_model *model, const double *in, const sae_noise *noise) {
  (void)model;
  const sae_flex_posterior *prior = (const sae_flex_posterior *)in;
  double z[SAE_FLEX_EFFECTS + 1] = {0};
  double effect[SAE_FLEX_EFFECTS];
  if (noise)
    sae_normals(noise->stream, 0, SAE_FLEX_EFFECTS + 1, z);
  effect_at(in, z, effect);
  const double level = effect[SAE_LEVEL_EFFECT];
  if (!noise)
    return sae_normal_level(level, prior->of[SAE_LEVEL_EFFECT].variance);
  double precision = 0;
  double error = 0;
  for (size_t k = SAE_SLOPE_EFFECT; k < SAE_FLEX_EFFECTS; k++) {
    const double root =
        prior->on_level[k] != 0 ? prior->on_level[k] / sqrt(prior->of[k].variance) : 0;
    precision += root * root;
    error += root * z[k];
  }
  const double variance = level_component(prior, z[SAE_FLEX_EFFECTS]).variance;
  if (!isfinite(precision))
    return sae_normal_level(level, 0);
  return sae_observe_level(sae_normal_level(level - sqrt(variance) * z[SAE_LEVEL_EFFECT], variance),
                           level, precision, error);
}

double sae_flex_node(const sae_shape *shape, const sae_flex_posterior *posterior, size_t node,
                     sae_flex_units units, double *mean, double *variance) {
  const size_t n = units.n;
  const size_t k = node % sae_component_count(shape);
  const double step = sqrt(posterior->of[SAE_SPREAD_EFFECT].variance);
  const double spread = exp(posterior->of[SAE_SPREAD_EFFECT].mean + (node == k ? -step : step));
  const double slope = posterior->of[SAE_SLOPE_EFFECT].mean;
  const double of_slope = posterior->of[SAE_SLOPE_EFFECT].variance;
  sae_vec->multiply(n, units.sd, units.sd, variance);
  sae_vec->affine(n, spread * spread * shape->var[k], variance,
                  posterior->of[SAE_LEVEL_EFFECT].variance + shape->cluster, variance);
  if (of_slope > 0) {
    sae_vec->affine(n, 1, units.eta, -posterior->centre, mean);
    sae_vec->multiply(n, mean, mean, mean);
    sae_vec->combine(n, 1, variance, of_slope, mean, 0, variance);
  }
  sae_vec->combine(n, 1 + slope, units.eta, spread * shape->mean[k], units.sd,
                   posterior->of[SAE_LEVEL_EFFECT].mean - slope * posterior->centre, mean);
  return shape->share[k] * (step > 0 ? 0.5 : 1);
}

void sae_mass_chances(const sae_flex_posterior *posterior, sae_flex_units units, double *chance) {
  const double factor = 1 / sqrt(1 + posterior->of[SAE_ZERO_EFFECT].variance);
  sae_vec->affine(units.n, factor, units.zero, factor * posterior->of[SAE_ZERO_EFFECT].mean,
                  chance);
  sae_vec->normal_cdf(units.n, chance, chance);
}

void sae_chances_given(const double *effect, const sae_tile *tile, double *chance) {
  sae_vec->affine(tile->n, 1, tile->eta + (size_t)2 * SAE_TILE, effect[SAE_ZERO_EFFECT], chance);
  sae_vec->normal_cdf(tile->n, chance, chance);
}

static void plug_in(const sae_model *model, const double *params, const double *effect,
                    const sae_tile *tile, double *y) {
  const sae_shape *shape = sae_shape_of(model, params);
  sae_vec->affine(tile->n, 1 + effect[SAE_SLOPE_EFFECT], tile->eta, effect[SAE_LEVEL_EFFECT], y);
  sae_from_latent(sae_flex_options_of(model), shape, tile->n, y);
  if (!sae_flex_options_of(model)->has_mass)
    return;
  const double in_mass =
      shape->negative_share * sae_vec->sum(SAE_NEGATIVES, shape->negative) / SAE_NEGATIVES;
  double chance[SAE_TILE];
  sae_chances_given(effect, tile, chance);
  for (size_t i = 0; i < tile->n; i++)
    y[i] += chance[i] * (in_mass - y[i]);
}

static double distance(const sae_model *model, const sae_predictor *predictor, const double *params,
                       double *work) {
  const size_t at[] = {0, sae_alpha_at(model), sae_gamma_at(model)};
  double total = 0;
  for (size_t k = 0; k < 3; k++) {
    const double own =
        sae_coefficient_distance(&model->survey, predictor->params + at[k], params + at[k], work);
    total += own * own / (k == 0 ? sae_shape_of(model, params)->residual : 1);
  }
  return sqrt(total);
}

const sae_law sae_flex_law = {
    .describe = describe,
    .area_prior = area_prior,
    .point_mass = point_mass,
    .mode = mode,
    .draw_effect = draw_effect,
    .level = level_given,
    .plug_in = plug_in,
    .draw_units = sae_draw_flex_units,
    .expect = sae_flex_expect,
    .takes_lines = true,
    .distance = distance,
    .needs_table = sae_flex_needs_table,
    .plan_table = sae_flex_plan_table,
    .fill_table = sae_flex_fill_table,
};
