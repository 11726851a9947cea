/* The population's side of a latent model. rows.c gives each cell a normal linear predictor. Given
 * that, a unit follows the law of a plain model of the same family, without coefficients or
 * effects. The engine's effect of an area is only a known shift. */
#include "latent.h"

#include "../../numeric/variates.h"
#include "../multinomial/multinomial.h"
#include "../normal/law.h"

#include <string.h>

enum { UNIT_PARAMS = 4 };

void sae_make_unit_model(sae_latent *latent, const sae_model *model, double *rule) {
  static const sae_model_type normal = {.law = &sae_normal_law};
  static const sae_model_type generalised = {.law = &sae_glmm_law};
  static const sae_model_type multinomial = {.law = &sae_multinomial_law};
  sae_model *unit = &latent->unit_model;
  latent->transform = model->settings.transform;
  latent->options = (sae_glmm_options){.family = latent->family};
  *unit = (sae_model){.settings = model->settings, .effect_size = model->survey.blocks};
  unit->type = !latent->family ? &multinomial : sae_is_normal(latent) ? &normal : &generalised;
  unit->settings.own = &latent->options;
  unit->posterior_size = SAE_NORMAL_POSTERIOR;
  unit->state = rule;
  if (!latent->family)
    sae_make_rule(model->survey.blocks, rule);
}

/* The plain model, at a fit's parameters. */
typedef struct {
  const sae_model *model;
  const sae_law *law;
  const sae_family *family;
  double params[UNIT_PARAMS], effect[SAE_MOST_PREDICTORS], posterior[SAE_GLMM_POSTERIOR];
  sae_predictor predictor;
} unit_law;

/* `params` and `predictor` may be NULL. */
static void take_law(const sae_model *model, const double *params, const sae_predictor *predictor,
                     double shift, unit_law *out) {
  _Static_assert((int)SAE_UNIT_VAR == (int)SAE_GLMM_SHAPE, "both laws have their spread there");
  const sae_latent *latent = sae_latent_of(model);
  *out = (unit_law){
      .model = &latent->unit_model, .law = latent->unit_model.type->law, .family = latent->family};
  out->params[SAE_UNIT_VAR] = params && latent->shape_at ? params[latent->shape_at] : 0;
  out->params[SAE_LAMBDA] = latent->transform.lambda;
  out->params[SAE_SHIFT] = latent->transform.shift;
  out->effect[0] = shift;
  if (latent->family)
    out->law->point_mass(out->model, out->effect, out->posterior);
  if (predictor)
    out->predictor = *predictor;
  out->predictor.params = out->params;
}

static void no_shift(const sae_model *model, const double *params, double *posterior) {
  (void)model;
  (void)params;
  *posterior = 0;
}

static void keep_shift(const sae_model *model, const double *from, double *to) {
  (void)model;
  *to = *from;
}

static void draw_effect(const sae_model *model, const double *posterior, sae_noise noise,
                        bool mirrored, double *effect) {
  (void)noise;
  (void)mirrored;
  keep_shift(model, posterior, effect);
}

static void plug_in(const sae_model *model, const double *params, const double *effect,
                    const sae_tile *tile, double *y) {
  unit_law unit;
  take_law(model, params, NULL, *effect, &unit);
  unit.law->plug_in(unit.model, unit.params, unit.effect, tile, y);
}

static const double *spreads_of(const sae_tile *tile) {
  return tile->eta + SAE_TILE;
}

static double widest(const sae_tile *tile) {
  double range[2];
  sae_vec->range(tile->n, spreads_of(tile), range);
  return range[1];
}

/* For a normal response, the open part of eta is one more error. A scale that the survey does not
 * have makes a cell a mean of many units, and so applies to that too. */
static sae_tile with_wider_errors(const sae_model *model, const unit_law *unit,
                                  const sae_tile *tile, double *scale) {
  sae_tile wider = *tile;
  for (size_t i = 0; i < tile->n; i++) {
    const double own = tile->scale ? tile->scale[i] : 1;
    const double open = spreads_of(tile)[i] * (model->survey.scale ? 1 : own);
    scale[i] = sqrt((own * own + open * open / unit->params[SAE_UNIT_VAR]) /
                    (tile->count ? tile->count[i] : 1));
  }
  wider.scale = scale;
  return wider;
}

/* The trapezoid rule for a standard normal z, at the points k step. It is good to about 1e-8 for a
 * function of spread z that bends over `width`. Under a log link, exp(spread z) moves the weight
 * up.
 */
typedef struct {
  double step;
  int first, last;
} normal_rule;

static normal_rule rule_for(const unit_law *unit, double spread, double width) {
  const double step = fmax(1 / sqrt(1 + spread * spread / (width * width)), 0.03);
  const double up = sae_is_share(unit->family) ? 0 : fmin(spread, 10);
  return spread > 0 ? (normal_rule){step, -(int)(6.2 / step), (int)((6.2 + up) / step)}
                    : (normal_rule){2.5066282746310002, 0, 0};
}

/* Writes the tile's eta at point k, and returns its mass. */
static double at_point(normal_rule rule, int k, const sae_tile *tile, double *eta) {
  const double z = k * rule.step;
  sae_vec->combine(tile->n, 1, tile->eta, z, spreads_of(tile), 0, eta);
  return 0.3989422804014327 * rule.step * exp(-z * z / 2);
}

static void expect_generalised(const unit_law *unit, const sae_tile *tile, double *masses,
                               double *sums) {
  const sae_indicators *set = unit->predictor.indicators;
  double range[2] = {1, 1};
  double width = INFINITY;
  if (tile->scale)
    sae_vec->range(tile->n, tile->scale, range);
  for (size_t k = 0; k < set->count; k++)
    width = fmin(width, sae_glmm_width(unit->model, &unit->predictor, set->kind[k],
                                       unit->params[SAE_GLMM_SHAPE] * range[1]));
  double eta[SAE_TILE];
  double weight[SAE_TILE];
  sae_tile own = {.n = tile->n, .eta = eta, .weight = tile->weight, .scale = tile->scale};
  if (isinf(width)) { /* means, under the log link */
    sae_vec->multiply(tile->n, spreads_of(tile), spreads_of(tile), eta);
    sae_vec->combine(tile->n, 1, tile->eta, 0.5, eta, 0, eta);
    unit->law->expect(unit->model, &unit->predictor, unit->posterior, &own, masses, sums);
    return;
  }
  const normal_rule rule = rule_for(unit, widest(tile), width);
  own.weight = weight;
  for (int k = rule.first; k <= rule.last; k++) {
    sae_vec->affine(tile->n, at_point(rule, k, tile, eta), tile->weight, 0, weight);
    unit->law->expect(unit->model, &unit->predictor, unit->posterior, &own, masses, sums);
  }
}

static void expect_categories(const unit_law *unit, const sae_tile *tile, double *sums) {
  const size_t logits = unit->model->effect_size;
  const size_t points = sae_rule_points(logits);
  const double *rule = unit->model->state;
  const sae_indicators *set = unit->predictor.indicators;
  double eta[SAE_MOST_PREDICTORS * SAE_TILE];
  double y[(SAE_MOST_PREDICTORS + 1) * SAE_TILE];
  const sae_tile own = {.n = tile->n, .eta = eta};
  for (size_t point = 0; point < points; point++) {
    const double *root = tile->eta + logits * SAE_TILE;
    for (size_t j = 0; j < logits; j++)
      memcpy(eta + j * SAE_TILE, tile->eta + j * SAE_TILE, tile->n * sizeof(double));
    for (size_t j = 0; j < logits; j++)
      for (size_t k = j; k < logits; k++, root += SAE_TILE)
        sae_vec->combine(tile->n, 1, eta + k * SAE_TILE, rule[j * points + point], root, 0,
                         eta + k * SAE_TILE);
    unit->law->plug_in(unit->model, unit->params, unit->effect, &own, y);
    for (size_t k = 0; k < set->count; k++)
      sums[k] += rule[logits * points + point] *
                 sae_vec->dot(tile->n, tile->weight, y + (size_t)set->probability[k] * SAE_TILE);
  }
}

static void expect(const sae_model *model, const sae_predictor *predictor, const double *posterior,
                   const sae_tile *tile, double *masses, double *sums) {
  unit_law unit;
  take_law(model, predictor->params, predictor, *posterior, &unit);
  if (!unit.family) {
    expect_categories(&unit, tile, sums);
  } else if (unit.family->distribution != SAE_NORMAL) {
    expect_generalised(&unit, tile, masses, sums);
  } else {
    double scale[SAE_TILE];
    const bool is_mean = predictor->indicators->count == 1 &&
                         *predictor->indicators->kind == SAE_MEAN &&
                         model->settings.transform.kind == SAE_IDENTITY;
    const sae_tile wider = is_mean
                               ? (sae_tile){.n = tile->n, .eta = tile->eta, .weight = tile->weight}
                               : with_wider_errors(model, &unit, tile, scale);
    unit.law->expect(unit.model, &unit.predictor, unit.posterior, &wider, masses, sums);
  }
}

/* Alike units that each have an effect of their own are, as trials, independent with its mean
 * chance. */
static void average_chances(const unit_law *unit, const sae_tile *tile, double *eta) {
  const normal_rule rule = rule_for(unit, widest(tile), unit->family->width);
  double own[SAE_TILE];
  memset(eta, 0, tile->n * sizeof(double));
  for (int k = rule.first; k <= rule.last; k++) {
    const double mass = at_point(rule, k, tile, own);
    unit->family->mean(tile->n, own);
    sae_vec->combine(tile->n, 1, eta, mass, own, 0, eta);
  }
  for (size_t i = 0; i < tile->n; i++)
    eta[i] = unit->family->link(fmin(fmax(eta[i], 1e-300), 1 - 1e-15));
}

/* Under the log link, the mean of `count` lognormal factors is taken as lognormal. The shape falls,
 * to keep the variance that they add to the units' errors. */
static void draw_open_part(const sae_tile *tile, sae_stream stream, uint64_t first, double *eta,
                           double *scale) {
  sae_normals(sae_substream(stream, SAE_SUBSTREAM_OPEN), first, tile->n, eta);
  for (size_t i = 0; i < tile->n; i++) {
    const double each = spreads_of(tile)[i] * spreads_of(tile)[i];
    const double variance = tile->count ? log1p(expm1(each) / tile->count[i]) : each;
    eta[i] = tile->eta[i] + sqrt(variance) * eta[i] + (each - variance) / 2;
    scale[i] = (tile->scale ? tile->scale[i] : 1) * (tile->count ? exp(variance - each) : 1);
  }
}

/* What is still open here belongs to groupings that the population lacks. */
static void draw_units(const sae_model *model, const double *params, const double *effect,
                       const sae_tile *tile, sae_noise noise, uint64_t first, double *y) {
  unit_law unit;
  take_law(model, params, NULL, *effect, &unit);
  double eta[SAE_TILE];
  double scale[SAE_TILE];
  sae_tile own = *tile;
  if (unit.family && unit.family->distribution == SAE_NORMAL) {
    own = with_wider_errors(model, &unit, tile, scale);
  } else if (unit.family && widest(tile) > 0) {
    own.eta = eta;
    if (tile->count && sae_is_share(unit.family)) {
      average_chances(&unit, tile, eta);
    } else {
      draw_open_part(tile, noise.stream, first, eta, scale);
      own.scale = sae_is_share(unit.family) ? tile->scale : scale;
    }
  }
  unit.law->draw_units(unit.model, unit.params, unit.effect, &own, noise, first, y);
}

static bool needs_table(const sae_model *model, const sae_predictor *predictor) {
  unit_law unit;
  take_law(model, predictor->params, predictor, 0, &unit);
  return unit.family && unit.law->needs_table(unit.model, &unit.predictor);
}

static void extend_reach(const sae_model *model, const double *posterior, const sae_tile *tile,
                         sae_reach *reach) {
  const double spread = widest(tile);
  unit_law unit;
  if (sae_is_normal(sae_latent_of(model))) {
    take_law(model, NULL, NULL, *posterior, &unit);
    unit.posterior[SAE_EFFECT_VAR] = spread * spread;
    unit.law->extend_reach(unit.model, unit.posterior, tile, reach);
    return;
  }
  for (int side = 0; side < 2; side++) {
    take_law(model, NULL, NULL, *posterior + spread * (side ? 6.2 + spread : -6.2), &unit);
    unit.law->extend_reach(unit.model, unit.posterior, tile, reach);
  }
}

static sae_status plan_table(const sae_model *model, sae_reach reach, sae_predictor *predictor) {
  unit_law unit;
  take_law(model, predictor->params, predictor, 0, &unit);
  const sae_status status = unit.law->plan_table(unit.model, reach, &unit.predictor);
  predictor->grid = unit.predictor.grid;
  return status;
}

static sae_status fill_table(const sae_model *model, const sae_predictor *predictor) {
  unit_law unit;
  take_law(model, predictor->params, predictor, 0, &unit);
  return unit.law->fill_table(unit.model, &unit.predictor);
}

const sae_law sae_latent_law = {
    .describe = sae_describe_latent,
    .prepare_pass = sae_prepare_latent_pass,
    .prior = no_shift,
    .point_mass = keep_shift,
    .mode = keep_shift,
    .draw_effect = draw_effect,
    .plug_in = plug_in,
    .draw_units = draw_units,
    .expect = expect,
    .needs_table = needs_table,
    .extend_reach = extend_reach,
    .plan_table = plan_table,
    .fill_table = fill_table,
};
