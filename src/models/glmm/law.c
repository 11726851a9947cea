/* The population's side of the generalised models. */
#include "glmm.h"

#include "../../numeric/variates.h"

#include <string.h>

void sae_glmm_mean(const sae_model *model, size_t n, double *eta) {
  if (sae_options_of(model)->family->positive)
    sae_vec->clamp(n, eta, model->settings.floor, INFINITY, eta);
  sae_options_of(model)->family->mean(n, eta);
}

/* A unit of an area without sample has the pilot's synthetic mean behind its shape. */
static const double *describe(const sae_model *model, const double *params,
                              const sae_covariates *rows, double *eta, double *scale) {
  const size_t p = model->survey.p;
  sae_linear_predictor(rows, p, params, eta);
  if (!sae_options_of(model)->has_power)
    return rows->scale;
  const double *pilot = params + p + SAE_GLMM_PARAMS;
  sae_linear_predictor(rows, p, pilot, scale);
  sae_vec->affine(rows->n, 1, scale, rows->area < 0 ? 0 : pilot[p + (size_t)rows->area], scale);
  sae_glmm_mean(model, rows->n, scale);
  sae_vec->log(rows->n, scale, scale);
  sae_vec->affine(rows->n, params[p + SAE_GLMM_POWER], scale, 0, scale);
  sae_vec->exp(rows->n, scale, scale);
  return scale;
}

static void point_mass(const sae_model *model, const double *effect, double *posterior) {
  (void)model;
  memset(posterior, 0, SAE_LOG_MASS * sizeof(double));
  posterior[SAE_MODE] = *effect;
  posterior[SAE_ROOM] = INFINITY;
}

/* Under a log link the grid reaches further up, where exp(u) puts the weight of the mean. */
static void prior(const sae_model *model, const double *params, double *posterior) {
  const sae_family *family = sae_options_of(model)->family;
  const double zero = 0;
  const double variance = params[model->survey.p + SAE_GLMM_AREA_VAR];
  const double sigma = sqrt(variance);
  const double reach = 7.6;
  const double extra =
      family->distribution != SAE_BINOMIAL && !family->positive ? fmin(sigma, 5) : 0;
  const double step = (2 * reach + extra) / (SAE_POSTERIOR_POINTS - 1);
  const double constant = log(0.3989422804014327 * step);
  point_mass(model, &zero, posterior);
  posterior[SAE_VARIANCE] = variance;
  posterior[SAE_EVIDENCE] = NAN;
  posterior[SAE_FIRST] = -reach * sigma;
  posterior[SAE_STEP] = step * sigma;
  for (int k = 0; k < SAE_POSTERIOR_POINTS; k++)
    posterior[SAE_LOG_MASS + k] = constant - (k * step - reach) * (k * step - reach) / 2;
}

static void mode(const sae_model *model, const double *posterior, double *effect) {
  (void)model;
  *effect = posterior[SAE_MODE];
}

/* A posterior is drawn from its grid, which has the same mean of every smooth function. */
static void draw_effect(const sae_model *model, const double *posterior, sae_noise noise,
                        bool mirrored, double *effect) {
  (void)model;
  double z = 0;
  sae_normals(noise.stream, 0, 1, &z);
  z = mirrored ? -z : z;
  if (posterior[SAE_STEP] == 0 || isnan(posterior[SAE_EVIDENCE])) {
    *effect = posterior[SAE_MODE] + sqrt(posterior[SAE_VARIANCE]) * z;
    return;
  }
  double mass[SAE_POSTERIOR_POINTS];
  sae_vec->exp(SAE_POSTERIOR_POINTS, posterior + SAE_LOG_MASS, mass);
  sae_vec->normal_cdf(1, &z, &z);
  int k = 0;
  for (; k < SAE_POSTERIOR_POINTS - 1 && z > mass[k]; k++)
    z -= mass[k];
  *effect = posterior[SAE_MODE] +
            sae_unfold(posterior[SAE_FIRST] + k * posterior[SAE_STEP], posterior[SAE_ROOM]);
}

static sae_level level(const sae_model *model, const double *prior, const sae_noise *noise) {
  (void)model;
  (void)noise;
  return sae_normal_level(0, prior[SAE_VARIANCE]);
}

sae_level sae_glmm_level(const double *posterior) {
  double mass[SAE_POSTERIOR_POINTS];
  double change[SAE_POSTERIOR_POINTS];
  sae_vec->exp(SAE_POSTERIOR_POINTS, posterior + SAE_LOG_MASS, mass);
  for (int k = 0; k < SAE_POSTERIOR_POINTS; k++)
    change[k] = sae_unfold(posterior[SAE_FIRST] + k * posterior[SAE_STEP], posterior[SAE_ROOM]);
  const double shift = sae_vec->dot(SAE_POSTERIOR_POINTS, mass, change);
  sae_vec->affine(SAE_POSTERIOR_POINTS, 1, change, -shift, change);
  double central[5] = {0};
  for (int power = 1; power <= 4; power++) {
    sae_vec->multiply(SAE_POSTERIOR_POINTS, mass, change, mass);
    central[power] = sae_vec->sum(SAE_POSTERIOR_POINTS, mass);
  }
  const double variance = central[2];
  if (!(variance * variance > 0))
    return sae_normal_level(0, 0);
  return (sae_level){posterior[SAE_MODE] + shift, variance, central[3] / pow(variance, 1.5),
                     central[4] / (variance * variance)};
}

static void plug_in(const sae_model *model, const double *params, const double *effect,
                    const sae_tile *tile, double *y) {
  (void)params;
  sae_vec->affine(tile->n, 1, tile->eta, *effect, y);
  sae_glmm_mean(model, tile->n, y);
}

static double scale_of(const sae_tile *tile, size_t i) {
  return tile->scale ? tile->scale[i] : 1;
}

/* Gamma variates with mean 1. */
static void draw_factors(sae_stream stream, uint64_t first, size_t n, const double *shape,
                         double *out) {
  sae_normals(stream, first, n, out);
  sae_gamma_variates(stream, first, n, shape, out);
}

/* Replaces the means y[n] by beta variates with the given precisions. */
static void draw_beta(sae_stream stream, uint64_t first, size_t n, const double *precision,
                      double *y) {
  double shape[SAE_TILE];
  double one[SAE_TILE];
  double other[SAE_TILE];
  sae_vec->clamp(n, y, 1e-12, 1 - 1e-12, y);
  sae_vec->multiply(n, precision, y, shape);
  draw_factors(sae_substream(stream, SAE_SUBSTREAM_FIRST), first, n, shape, one);
  sae_vec->combine(n, 1, precision, -1, shape, 0, shape);
  draw_factors(sae_substream(stream, SAE_SUBSTREAM_SECOND), first, n, shape, other);
  for (size_t i = 0; i < n; i++)
    y[i] = fmin(fmax(y[i] * one[i] / (y[i] * one[i] + (1 - y[i]) * other[i]), 1e-200), 1 - 1e-15);
}

/* An effective number of trials becomes one of the whole numbers beside it, so that a proportion
 * keeps its variance. */
static double whole_trials(double trials, sae_stream stream, uint64_t position) {
  const double below = floor(trials);
  if (trials == below || below == 0)
    return fmax(trials, 1);
  const double chance = (trials - below) * (below + 1) / trials;
  return below + (sae_uniform(sae_substream(stream, SAE_SUBSTREAM_FIRST), position) < chance);
}

/* Replaces the means y[n] by those of `count` trials or Poisson counts. */
static void draw_counts(bool are_trials, const double *count, sae_stream stream, uint64_t first,
                        size_t n, double *y) {
  double z[SAE_TILE];
  double below[SAE_TILE];
  sae_normals(stream, first, n, z);
  sae_vec->normal_cdf(n, z, below);
  for (size_t i = 0; i < n; i++) {
    const double size = count ? whole_trials(count[i], stream, first + i) : 1;
    if (are_trials && size == 1)
      y[i] = below[i] > 1 - y[i];
    else
      y[i] = sae_count_variate(z[i], below[i], size * y[i], are_trials ? size : INFINITY) / size;
  }
}

/* The mean of `count` alike units is one draw: exactly, but for beta units, whose variance it
 * keeps. So is the proportion of a row of the survey, whose trials are its scale. Only such a row
 * has the extra variation of the beta-binomial, and without a shape only such a row is beta. */
static void draw_units(const sae_model *model, const double *params, const double *effect,
                       const sae_tile *tile, sae_noise noise, uint64_t first, double *y) {
  const sae_family *family = sae_options_of(model)->family;
  const sae_distribution distribution = family->distribution;
  const double shape = params[model->survey.p + SAE_GLMM_SHAPE];
  const size_t n = tile->n;
  double own[SAE_TILE];
  plug_in(model, params, effect, tile, y);
  if (distribution == SAE_GAMMA || distribution == SAE_NEGATIVE_BINOMIAL) {
    double factor[SAE_TILE];
    for (size_t i = 0; i < n; i++)
      own[i] = shape * scale_of(tile, i) * (tile->count ? tile->count[i] : 1);
    draw_factors(distribution == SAE_GAMMA ? noise.stream
                                           : sae_substream(noise.stream, SAE_SUBSTREAM_FIRST),
                 first, n, own, factor);
    sae_vec->multiply(n, y, factor, y);
    if (distribution == SAE_GAMMA)
      return;
  } else if (distribution == SAE_BETA && (shape > 0 || tile->scale)) {
    for (size_t i = 0; i < n; i++)
      own[i] = (shape + 1) * scale_of(tile, i) * (tile->count ? tile->count[i] : 1) - 1;
    draw_beta(noise.stream, first, n, own, y);
    return;
  } else if (distribution == SAE_BETA_BINOMIAL && tile->scale) {
    sae_vec->affine(n, 0, y, shape, own);
    draw_beta(noise.stream, first, n, own, y);
  }
  draw_counts(sae_is_share(family), tile->count ? tile->count : tile->scale, noise.stream, first, n,
              y);
}

static bool needs_table(const sae_model *model, const sae_predictor *predictor) {
  (void)model;
  return sae_has_kind(predictor->indicators, SAE_USER_ADDITIVE);
}

static void extend_reach(const sae_model *model, const double *posterior, const sae_tile *tile,
                         sae_reach *reach) {
  (void)model;
  const double last = posterior[SAE_FIRST] + (SAE_POSTERIOR_POINTS - 1) * posterior[SAE_STEP];
  const double low = posterior[SAE_MODE] + sae_unfold(posterior[SAE_FIRST], posterior[SAE_ROOM]);
  const double high = posterior[SAE_MODE] + sae_unfold(last, posterior[SAE_ROOM]);
  for (size_t i = 0; i < tile->n; i++) {
    const double scale = tile->scale ? tile->scale[i] : 1;
    reach->low = fmin(reach->low, tile->eta[i] + low);
    reach->high = fmax(reach->high, tile->eta[i] + high);
    reach->least_scale = fmin(reach->least_scale, scale);
    reach->most_scale = fmax(reach->most_scale, scale);
  }
}

const sae_law sae_glmm_law = {
    .describe = describe,
    .prior = prior,
    .point_mass = point_mass,
    .mode = mode,
    .draw_effect = draw_effect,
    .level = level,
    .plug_in = plug_in,
    .draw_units = draw_units,
    .expect = sae_glmm_expect,
    .distance = sae_glmm_distance,
    .needs_table = needs_table,
    .extend_reach = extend_reach,
    .plan_table = sae_glmm_plan_table,
    .fill_table = sae_glmm_fill_table,
};
