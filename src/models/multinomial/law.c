/* The population's side of the multinomial model. A unit's value is a row of J + 1 indicators. */
#include "multinomial.h"

#include "../../numeric/quadrature.h"
#include "../../numeric/special.h"
#include "../../numeric/variates.h"

#include <math.h>
#include <string.h>

enum { MOST_POINTS = 512 };

/* Gauss-Hermite points in each dimension, or 0 where a product of them would be too many. */
static size_t points_each(size_t rank) {
  static const size_t each[] = {0, 25, 11, 7, 4, 3};
  return rank < sizeof each / sizeof each[0] ? each[rank] : 0;
}

size_t sae_rule_points(size_t rank) {
  size_t points = 1;
  for (size_t k = 0; k < rank; k++)
    points *= points_each(rank);
  return points > 0 ? points : MOST_POINTS;
}

/* A lattice from the roots of primes, with each point's mirror image, made to have exactly the
 * normal's covariance. */
static void make_lattice(size_t rank, double *z, double *weight) {
  static const double primes[SAE_MOST_LOGITS] = {2,  3,  5,  7,  11, 13, 17, 19, 23, 29,
                                                 31, 37, 41, 43, 47, 53, 59, 61, 67};
  for (size_t k = 0; k < rank; k++) {
    double *column = z + k * MOST_POINTS;
    for (size_t i = 0; i < MOST_POINTS / 2; i++) {
      column[i] = sae_normal_quantile(fmod((double)(i + 1) * sqrt(primes[k]), 1));
      column[i + MOST_POINTS / 2] = -column[i];
    }
    for (size_t j = 0; j < k; j++) {
      const double share = sae_vec->dot(MOST_POINTS, column, z + j * MOST_POINTS) / MOST_POINTS;
      sae_vec->combine(MOST_POINTS, 1, column, -share, z + j * MOST_POINTS, 0, column);
    }
    sae_vec->affine(MOST_POINTS, sqrt(MOST_POINTS / sae_vec->dot(MOST_POINTS, column, column)),
                    column, 0, column);
  }
  for (size_t i = 0; i < MOST_POINTS; i++)
    weight[i] = 1.0 / MOST_POINTS;
}

void sae_make_rule(size_t rank, double *rule) {
  const size_t each = points_each(rank);
  const size_t points = sae_rule_points(rank);
  double *weight = rule + rank * points;
  if (each == 0) {
    make_lattice(rank, rule, weight);
    return;
  }
  double node[25];
  double mass[25];
  sae_hermite(each, node, mass);
  for (size_t i = 0; i < points; i++) {
    weight[i] = 1;
    for (size_t k = 0, rest = i; k < rank; k++, rest /= each) {
      const double z = rule[k * points + i] = node[rest % each];
      weight[i] *= mass[rest % each] * exp(-z * z / 2);
    }
  }
}

size_t sae_multinomial_posterior_size(size_t logits, size_t rank) {
  return logits * (1 + logits + rank) + sae_rule_points(rank);
}

static size_t rank_of(const sae_model *model) {
  return sae_rank_of((sae_effects)model->structure, model->effect_size);
}

static const double *describe(const sae_model *model, const double *params,
                              const sae_covariates *rows, double *eta, double *scale) {
  (void)scale;
  sae_linear_predictors(&model->survey, rows, params, eta);
  return rows->scale;
}

static void prior(const sae_model *model, const double *params, double *posterior) {
  const size_t logits = model->effect_size;
  const size_t rank = rank_of(model);
  const size_t points = sae_rule_points(rank);
  const double *root = params + model->survey.p;
  double *spread = posterior + logits * (1 + logits);
  memset(posterior, 0, logits * sizeof(double));
  sae_small_product(logits, rank, logits, root, false, root, true, posterior + logits);
  memcpy(spread, root, logits * rank * sizeof(double));
  memcpy(spread + logits * rank, model->state + rank * points, points * sizeof(double));
}

static void point_mass(const sae_model *model, const double *effect, double *posterior) {
  memset(posterior, 0, model->posterior_size * sizeof(double));
  memcpy(posterior, effect, model->effect_size * sizeof(double));
}

static void mode(const sae_model *model, const double *posterior, double *effect) {
  memcpy(effect, posterior, model->effect_size * sizeof(double));
}

/* Only priors are drawn from, since every indicator is additive. */
static void draw_effect(const sae_model *model, const double *posterior, sae_noise noise,
                        bool mirrored, double *effect) {
  const size_t logits = model->effect_size;
  double z[SAE_MOST_LOGITS];
  sae_normals(noise.stream, 0, rank_of(model), z);
  sae_small_product(logits, rank_of(model), 1, posterior + logits * (1 + logits), false, z, false,
                    effect);
  sae_vec->combine(logits, mirrored ? -1 : 1, effect, 1, posterior, 0, effect);
}

/* Replaces n rows of J log odds, in columns SAE_TILE apart, by J + 1 probabilities. */
static void to_probabilities(size_t logits, size_t n, double *y) {
  double *reference = y + logits * SAE_TILE;
  for (size_t j = 0; j < logits; j++) {
    double *column = y + j * SAE_TILE;
    sae_vec->clamp(n, column, -600, 600, column);
    sae_vec->exp(n, column, column);
    sae_vec->combine(n, 1, column, j > 0, j > 0 ? reference : column, j == 0, reference);
  }
  sae_vec->reciprocal(n, reference, reference);
  for (size_t j = 0; j < logits; j++)
    sae_vec->multiply(n, y + j * SAE_TILE, reference, y + j * SAE_TILE);
}

static void plug_in(const sae_model *model, const double *params, const double *effect,
                    const sae_tile *tile, double *y) {
  (void)params;
  for (size_t j = 0; j < model->effect_size; j++)
    sae_vec->affine(tile->n, 1, tile->eta + j * SAE_TILE, effect[j], y + j * SAE_TILE);
  to_probabilities(model->effect_size, tile->n, y);
}

/* The shares of `count` units, or of a survey row's trials, as one binomial after another. */
static void draw_units(const sae_model *model, const double *params, const double *effect,
                       const sae_tile *tile, sae_noise noise, uint64_t first, double *y) {
  const size_t logits = model->effect_size;
  const double *count = tile->count ? tile->count : tile->scale;
  double left[SAE_TILE];
  plug_in(model, params, effect, tile, y);
  for (size_t i = 0; i < tile->n; i++)
    left[i] = count ? count[i] : 1;
  for (size_t j = 0; j <= logits; j++) {
    double z[SAE_TILE];
    double below[SAE_TILE];
    noise.stream.draw = (uint32_t)j;
    sae_normals(noise.stream, first, tile->n, z);
    sae_vec->normal_cdf(tile->n, z, below);
    for (size_t i = 0; i < tile->n; i++) {
      double rest = 0;
      for (size_t l = j; l <= logits; l++)
        rest += y[l * SAE_TILE + i];
      const double share = rest > 0 ? y[j * SAE_TILE + i] / rest : 0;
      const double drawn = j == logits || left[i] == 0 ? left[i]
                           : left[i] == 1
                               ? below[i] > 1 - share
                               : sae_count_variate(z[i], below[i], left[i] * share, left[i]);
      left[i] -= drawn;
      y[j * SAE_TILE + i] = drawn / (count ? count[i] : 1);
    }
  }
}

/* The odds are a product of the cell's and the point's, so each exponential is taken once. */
static void expect(const sae_model *model, const sae_predictor *predictor, const double *posterior,
                   const sae_tile *tile, double *masses, double *sums) {
  (void)masses;
  const size_t logits = model->effect_size;
  const size_t rank = rank_of(model);
  const double *spread = posterior + logits * (1 + logits);
  const double *mass = spread + logits * rank;
  const size_t all = sae_rule_points(rank);
  const bool is_point = sae_vec->sum(all, mass) == 0;
  const size_t points = is_point ? 1 : all;
  double factor[SAE_MOST_LOGITS][MOST_POINTS];
  for (size_t j = 0; j < logits; j++) {
    double row[SAE_MOST_LOGITS];
    for (size_t k = 0; k < rank; k++)
      row[k] = spread[k * logits + j];
    sae_vec->linear(points, rank, model->state, all, row, factor[j]);
    sae_vec->exp(points, factor[j], factor[j]);
  }
  double totals[SAE_MOST_WIDTH] = {0};
  for (size_t i = 0; i < tile->n; i++) {
    double odds[SAE_MOST_LOGITS];
    double reference[MOST_POINTS];
    for (size_t j = 0; j < logits; j++)
      odds[j] = exp(fmin(tile->eta[j * SAE_TILE + i] + posterior[j], 600));
    sae_vec->linear(points, logits, factor[0], MOST_POINTS, odds, reference);
    sae_vec->affine(points, 1, reference, 1, reference);
    sae_vec->reciprocal(points, reference, reference);
    if (!is_point)
      sae_vec->multiply(points, reference, mass, reference);
    for (size_t j = 0; j < logits; j++)
      totals[j] += tile->weight[i] * odds[j] * sae_vec->dot(points, reference, factor[j]);
    totals[logits] += tile->weight[i] * sae_vec->sum(points, reference);
  }
  for (size_t k = 0; k < predictor->indicators->count; k++)
    sums[k] += totals[(size_t)predictor->indicators->probability[k]];
}

static bool needs_table(const sae_model *model, const sae_predictor *predictor) {
  (void)model;
  (void)predictor;
  return false;
}

const sae_law sae_multinomial_law = {
    .describe = describe,
    .prior = prior,
    .point_mass = point_mass,
    .mode = mode,
    .draw_effect = draw_effect,
    .plug_in = plug_in,
    .draw_units = draw_units,
    .expect = expect,
    .needs_table = needs_table,
};
