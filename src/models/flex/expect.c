/* Expectations in the flexible model.
 *
 * Each unit has its own mean and spread, so an indicator without a closed form is tabulated over
 * both: E h(y) for t ~ N(mean, sd^2), with means and sds one `step` apart. Each sd's row is the one
 * before, smoothed. The table follows from the parameters alone, and is good to about 0.1 %. */
#include "flex.h"

#include <string.h>

enum { MOST_NODES = 768, MOST_ROWS = 64, FIRST_SD = 3 /* in steps */, PADDING = 192, REACH = 6 };

/* In a sae_grid: `least_sd` is the step, and `first` the nodes in a row. An indicator's table has
 * the rows, and then its mean in the mass. */
static size_t row_length(const sae_grid *grid) {
  return (size_t)grid->first;
}

static bool has_closed_form(const sae_model *model, const sae_shape *shape, int kind) {
  return kind == SAE_POVERTY_RATE || (kind == SAE_MEAN && shape->ranks == 0 &&
                                      sae_flex_options_of(model)->base != SAE_ON_ASINH);
}

bool sae_flex_needs_table(const sae_model *model, const sae_predictor *predictor) {
  for (size_t k = 0; k < predictor->indicators->count; k++)
    if (!has_closed_form(model, sae_shape_of(model, predictor->params),
                         predictor->indicators->kind[k]))
      return true;
  return false;
}

sae_status sae_flex_plan_table(const sae_model *model, sae_reach reach, sae_predictor *predictor) {
  (void)reach;
  const sae_shape *shape = sae_shape_of(model, predictor->params);
  const double *variance = shape->true_variance;
  const double spread = exp(3 * sqrt(variance[SAE_SPREAD_EFFECT]));
  double least = INFINITY;
  double most = 0;
  for (size_t k = 0; k < sae_component_count(shape); k++) {
    least = fmin(least, shape->residual * shape->var[k] * exp(2 * shape->least_log_sd));
    most = fmax(most, shape->residual * shape->var[k] * exp(2 * shape->most_log_sd));
  }
  least = sqrt(least / (spread * spread) + shape->cluster);
  most = sqrt(most * spread * spread + shape->cluster + variance[SAE_LEVEL_EFFECT] +
              9 * variance[SAE_SLOPE_EFFECT] * shape->t_sd * shape->t_sd);
  const double width = shape->most - shape->least;
  const double step =
      fmax(fmin(least / FIRST_SD, shape->t_sd / 16),
           fmax(width / (MOST_NODES - 2), fmin(most, 3 * shape->t_sd) / (MOST_ROWS - 2)));
  if (!(step > 0 && width > 0 && isfinite(step)))
    return SAE_RANGE_TOO_WIDE;
  const double rows = fmin(fmax(ceil(most / step) - FIRST_SD + 1, 2), MOST_ROWS);
  predictor->grid =
      (sae_grid){.least_sd = step, .low = shape->least, .first = ceil(width / step) + 1};
  predictor->grid.nodes = row_length(&predictor->grid) * (size_t)rows + 1;
  return SAE_OK;
}

/* Convolves values[n] with a normal of the given variance, in steps. They are constant beyond their
 * ends. */
static void smooth(size_t n, double variance, double *values) {
  enum { MOST_HALF = 80 };
  const size_t half = (size_t)fmin(ceil(REACH * sqrt(variance)), MOST_HALF);
  double kernel[2 * MOST_HALF + 1];
  double padded[MOST_NODES + 2 * PADDING + 2 * MOST_HALF];
  for (size_t k = 0; k <= 2 * half; k++)
    kernel[k] = ((double)k - (double)half) / sqrt(variance);
  sae_vec->normal_density(2 * half + 1, kernel, kernel);
  sae_vec->affine(2 * half + 1, 1 / sae_vec->sum(2 * half + 1, kernel), kernel, 0, kernel);
  memcpy(padded + half, values, n * sizeof(double));
  for (size_t k = 0; k < half; k++) {
    padded[k] = values[0];
    padded[half + n + k] = values[n - 1];
  }
  sae_vec->linear(n, 2 * half + 1, padded, 1, kernel, values);
}

/* Writes h's average over the step around each of n nodes. A user's h may jump. */
static bool average_steps(const sae_model *model, const sae_predictor *predictor, size_t k,
                          double low, size_t n, double *values) {
  const size_t each = predictor->indicators->kind[k] == SAE_USER_ADDITIVE ? 64 : 8;
  const double step = predictor->grid.least_sd;
  for (size_t at = 0; at < n; at += SAE_TILE / each) {
    const size_t count = n - at < SAE_TILE / each ? n - at : SAE_TILE / each;
    double t[SAE_TILE];
    for (size_t i = 0; i < count * each; i++)
      t[i] = low + step * ((double)at - 0.5 + ((double)i + 0.5) / (double)each);
    sae_from_latent(sae_flex_options_of(model), sae_shape_of(model, predictor->params),
                    count * each, t);
    if (!sae_additive_terms(predictor->indicators, k, predictor->line, count * each, t))
      return false;
    for (size_t i = 0; i < count; i++)
      values[at + i] = sae_vec->sum(each, t + i * each) / (double)each;
  }
  return true;
}

/* E h(y) in the mass. False if the user's function failed. */
static bool mass_mean(const sae_model *model, const sae_predictor *predictor, size_t k,
                      double *mean) {
  const sae_shape *shape = sae_shape_of(model, predictor->params);
  double values[SAE_NEGATIVES + 1] = {0};
  *mean = 0;
  if (!sae_flex_options_of(model)->has_mass)
    return true;
  memcpy(values + 1, shape->negative, sizeof shape->negative);
  if (!sae_additive_terms(predictor->indicators, k, predictor->line, SAE_NEGATIVES + 1, values))
    return false;
  *mean = values[0] + shape->negative_share *
                          (sae_vec->sum(SAE_NEGATIVES, values + 1) / SAE_NEGATIVES - values[0]);
  return true;
}

/* The averages over a step, and the reading between nodes, add a variance of 1/12 and 1/6. */
sae_status sae_flex_fill_table(const sae_model *model, const sae_predictor *predictor) {
  const sae_grid *grid = &predictor->grid;
  const size_t length = row_length(grid);
  const size_t padded = length + (size_t)2 * PADDING;
  for (size_t k = 0; k < predictor->indicators->count; k++) {
    if (has_closed_form(model, sae_shape_of(model, predictor->params),
                        predictor->indicators->kind[k]))
      continue;
    double *table = predictor->table + k * grid->nodes;
    double values[MOST_NODES + 2 * PADDING] = {0};
    if (!average_steps(model, predictor, k, grid->low - PADDING * grid->least_sd, padded, values) ||
        !mass_mean(model, predictor, k, table + grid->nodes - 1))
      return SAE_STOPPED;
    for (size_t row = 0; row < grid->nodes / length; row++) {
      smooth(padded, row == 0 ? FIRST_SD * FIRST_SD - 0.25 : (double)(2 * (FIRST_SD + row) - 1),
             values);
      memcpy(table + row * length, values + PADDING, length * sizeof(double));
    }
  }
  return SAE_OK;
}

/* Linear in the mean, and in the variance. */
static double table_sum(const sae_grid *grid, const double *table, size_t n, const double *mean,
                        const double *sd, const double *weight) {
  const int length = (int)row_length(grid);
  const int rows = (int)(grid->nodes / (size_t)length);
  SAE_ALIGNED double across[SAE_TILE];
  SAE_ALIGNED double down[SAE_TILE];
  sae_vec->affine(n, 1 / grid->least_sd, mean, -grid->low / grid->least_sd, across);
  sae_vec->clamp(n, across, 0, length - 1.000001, across);
  sae_vec->affine(n, 1 / grid->least_sd, sd, 0, down);
  double total = 0;
  for (size_t i = 0; i < n; i++) {
    const int node = across[i] > 0 ? (int)across[i] : 0;
    const int below = down[i] > FIRST_SD
                          ? (down[i] < rows + FIRST_SD - 2 ? (int)down[i] : rows + FIRST_SD - 2)
                          : FIRST_SD;
    const double *at = table + (size_t)((below - FIRST_SD) * length + node);
    const double part = across[i] - node;
    const double lower = at[0] + part * (at[1] - at[0]);
    const double upper = at[length] + part * (at[length + 1] - at[length]);
    total += weight[i] *
             (lower + (down[i] * down[i] - below * below) / (2 * below + 1) * (upper - lower));
  }
  return total;
}

/* The weighted sum of E h(y), for units whose t is normal. `threshold` is NULL, or each one's own
 * line as a t. */
static double normal_sum(const sae_model *model, const sae_predictor *predictor, size_t k, size_t n,
                         const double *mean, const double *variance, const double *sd,
                         const double *weight, const double *threshold) {
  const sae_flex_options *options = sae_flex_options_of(model);
  const sae_shape *shape = sae_shape_of(model, predictor->params);
  const int kind = predictor->indicators->kind[k];
  SAE_ALIGNED double term[SAE_TILE];
  SAE_ALIGNED double gap[SAE_TILE];
  if (!has_closed_form(model, shape, kind))
    return table_sum(&predictor->grid, predictor->table + k * predictor->grid.nodes, n, mean, sd,
                     weight);
  if (kind == SAE_POVERTY_RATE) {
    if (threshold)
      sae_vec->combine(n, 1, threshold, -1, mean, 0, gap);
    else
      sae_vec->affine(n, -1, mean, sae_latent_threshold(options, shape, predictor->line), gap);
    sae_vec->reciprocal(n, sd, term);
    sae_vec->multiply(n, term, gap, term);
    sae_vec->normal_cdf(n, term, term);
  } else if (options->base == SAE_ON_LOG) {
    sae_vec->combine(n, 1, mean, 0.5, variance, 0, term);
    sae_vec->exp(n, term, term);
  } else {
    return sae_vec->dot(n, weight, mean);
  }
  return sae_vec->dot(n, weight, term);
}

void sae_flex_expect(const sae_model *model, const sae_predictor *predictor, const double *in,
                     const sae_tile *tile, double *masses, double *sums) {
  (void)masses;
  const sae_shape *shape = sae_shape_of(model, predictor->params);
  const sae_flex_posterior *posterior = (const sae_flex_posterior *)in;
  const sae_indicators *set = predictor->indicators;
  const size_t n = tile->n;
  const sae_flex_units units = {n, tile->eta, tile->eta + SAE_TILE,
                                tile->eta + (size_t)2 * SAE_TILE};
  const double *weight = tile->weight;
  SAE_ALIGNED double rest[SAE_TILE];
  if (sae_flex_options_of(model)->has_mass) {
    sae_mass_chances(posterior, units, rest);
    sae_vec->multiply(n, rest, weight, rest);
    const double in_mass = sae_vec->sum(n, rest);
    sae_vec->combine(n, 1, weight, -1, rest, 0, rest);
    weight = rest;
    for (size_t k = 0; k < set->count; k++) {
      double mean = 0;
      if (has_closed_form(model, shape, set->kind[k]))
        mass_mean(model, predictor, k, &mean);
      else
        mean = predictor->table[(k + 1) * predictor->grid.nodes - 1];
      sums[k] += in_mass * mean;
    }
  }
  double threshold[SAE_TILE];
  for (size_t i = 0; tile->line && i < n; i++)
    threshold[i] = sae_latent_threshold(sae_flex_options_of(model), shape, tile->line[i]);
  for (size_t node = 0; node < sae_flex_nodes(shape, posterior); node++) {
    SAE_ALIGNED double mean[SAE_TILE];
    SAE_ALIGNED double variance[SAE_TILE];
    SAE_ALIGNED double sd[SAE_TILE];
    const double chance = sae_flex_node(shape, posterior, node, units, mean, variance);
    sae_vec->sqrt(n, variance, sd);
    for (size_t k = 0; k < set->count; k++)
      sums[k] += chance * normal_sum(model, predictor, k, n, mean, variance, sd, weight,
                                     tile->line ? threshold : NULL);
  }
}
