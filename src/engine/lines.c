/* A law knows one line at a time, and tabulates what has no closed form for that line alone. But
 * the poverty rate F always has a closed form, and takes a table to any other line z:
 *
 *   E (z - y)+   = E (z0 - y)+ + the integral of F(t) from z0 to z,
 *   E (z - y)+^2 = E (z0 - y)+^2 + 2 (z - z0) E (z0 - y)+ + that of 2 (z - t) F(t). */
#include "lines.h"

#include "../numeric/quadrature.h"

#include <math.h>

/* In the logarithm of the line. */
static const double WIDEST_PANEL = 0.5;
enum { SHORTEST_RUN = 16 };

typedef struct {
  const sae_model *model;
  const sae_predictor *predictor;
  const double *posterior;
  double *masses;
} unit_law;

/* The predictor for indicator k alone. It points to `one`. */
static sae_predictor alone(const unit_law *law, size_t k, sae_indicators *one) {
  const sae_indicators *set = law->predictor->indicators;
  sae_predictor own = *law->predictor;
  *one = (sae_indicators){1, set->kind + k, set->probability + k, set->host};
  own.indicators = one;
  own.table =
      law->model->type->law->needs_table(law->model, &own) ? own.table + k * own.grid.nodes : NULL;
  return own;
}

static double sum_of(const unit_law *law, const sae_predictor *own, const sae_tile *tile) {
  double sum = 0;
  law->model->type->law->expect(law->model, own, law->posterior, tile, law->masses, &sum);
  return sum;
}

static double at_own_line(const unit_law *law, const sae_predictor *own, sae_tile tile) {
  tile.line = NULL;
  return sum_of(law, own, &tile);
}

/* For a closed form: each run of equal lines in turn, unless the law can take all at once. */
static double at_each_line(const unit_law *law, sae_predictor own, const sae_tile *tile) {
  size_t changes = 0;
  for (size_t i = 1; i < tile->n; i++)
    changes += tile->line[i] != tile->line[i - 1];
  if (law->model->type->law->takes_lines && *own.indicators->kind == SAE_POVERTY_RATE &&
      changes * SHORTEST_RUN > tile->n)
    return sum_of(law, &own, tile);
  double sum = 0;
  for (size_t at = 0; at < tile->n;) {
    sae_tile run = {.n = 1,
                    .eta = tile->eta + at,
                    .weight = tile->weight + at,
                    .scale = tile->scale ? tile->scale + at : NULL};
    own.line = tile->line[at];
    while (at + run.n < tile->n && tile->line[at + run.n] == own.line)
      run.n++;
    sum += sum_of(law, &own, &run);
    at += run.n;
  }
  return sum;
}

/* The integral's share of the gap, or of the severity, by Gauss-Legendre panels in log t. */
static double between_lines(const unit_law *law, const sae_tile *tile, bool is_severity) {
  static const int kind = SAE_POVERTY_RATE;
  const sae_indicators set = {.count = 1, .kind = &kind};
  const sae_predictor rate = {
      .params = law->predictor->params, .indicators = &set, .line = law->predictor->line};
  double span[SAE_TILE];
  double widest = 0;
  for (size_t i = 0; i < tile->n; i++) {
    span[i] = log(tile->line[i] / rate.line);
    widest = fmax(widest, fabs(span[i]));
  }
  const size_t panels = (size_t)ceil(widest / WIDEST_PANEL);
  double line[SAE_TILE];
  double weight[SAE_TILE];
  const sae_tile at = {
      .n = tile->n, .eta = tile->eta, .weight = weight, .scale = tile->scale, .line = line};
  double sum = 0;
  for (size_t panel = 0; panel < panels; panel++) {
    double point[SAE_LEGENDRE_POINTS];
    double mass[SAE_LEGENDRE_POINTS];
    sae_legendre((double)panel / (double)panels, (double)(panel + 1) / (double)panels, point, mass);
    for (size_t k = 0; k < SAE_LEGENDRE_POINTS; k++) {
      sae_vec->affine(tile->n, point[k], span, log(rate.line), line);
      sae_vec->exp(tile->n, line, line);
      for (size_t i = 0; i < tile->n; i++) {
        const double share = line[i] / tile->line[i];
        weight[i] =
            tile->weight[i] * mass[k] * span[i] * share * (is_severity ? 2 * (1 - share) : 1);
      }
      sum += at_each_line(law, rate, &at);
    }
  }
  return sum;
}

static double from_table(const unit_law *law, const sae_predictor *own, const sae_tile *tile) {
  const bool is_severity = *own->indicators->kind == SAE_POVERTY_SEVERITY;
  double weight[SAE_TILE];
  sae_tile moved = *tile;
  moved.weight = weight;
  for (size_t i = 0; i < tile->n; i++) {
    const double share = own->line / tile->line[i];
    weight[i] = tile->weight[i] * share * (is_severity ? share : 1);
  }
  double sum = at_own_line(law, own, moved) + between_lines(law, tile, is_severity);
  if (is_severity) {
    size_t k = 0;
    while (law->predictor->indicators->kind[k] != SAE_POVERTY_GAP)
      k++;
    sae_indicators one;
    const sae_predictor gap = alone(law, k, &one);
    for (size_t i = 0; i < tile->n; i++) {
      const double share = own->line / tile->line[i];
      weight[i] = tile->weight[i] * 2 * share * (1 - share);
    }
    sum += at_own_line(law, &gap, moved);
  }
  return fmax(sum, 0);
}

void sae_expect(const sae_model *model, const sae_predictor *predictor, const double *posterior,
                const sae_tile *tile, double *masses, double *sums) {
  if (!tile->line) {
    model->type->law->expect(model, predictor, posterior, tile, masses, sums);
    return;
  }
  const unit_law law = {model, predictor, posterior, masses};
  for (size_t k = 0; k < predictor->indicators->count; k++) {
    sae_indicators one;
    const sae_predictor own = alone(&law, k, &one);
    if (!sae_takes_line(*one.kind))
      sums[k] += at_own_line(&law, &own, *tile);
    else
      sums[k] += own.table ? from_table(&law, &own, tile) : at_each_line(&law, own, tile);
  }
}
