/* The linear predictors of rows, as a view of the effects has them. */
#include "latent.h"

#include <string.h>

typedef struct {
  const sae_latent *latent;
  sae_view view;
  const double *centre, *spread; /* over the effects; each NULL for zeros */
  const double *kept;            /* correlations */
  sae_scales scales;
  size_t width;
  /* The unit that the fit lacks and that was drawn last, in each block. */
  double key[SAE_MOST_BLOCKS], period[SAE_MOST_BLOCKS], drawn[SAE_MOST_ENTRIES];
} reader;

/* What the effects add to one row: a known part, and what multiplies standard normals. Only a row
 * with one linear predictor has a `deviation`, which is a draw of the latter, or the variance of
 * groupings that are `lacked`. */
typedef struct {
  double mean[SAE_MOST_PREDICTORS];
  double open[SAE_MOST_ENTRIES * SAE_MOST_PREDICTORS];
  double deviation, lacked;
} row_effect;

/* The same of one standardised effect. */
typedef struct {
  double centre, spread, deviation, lacked;
} effect_part;

static bool is_drawn(const sae_view *view) {
  return view->is_true || view->draw >= 0;
}

static bool integrates(const sae_view *view) {
  return view->type == SAE_BEST || view->type == SAE_SYNTHETIC;
}

/* The correlation of a series with its last value, and the variance that the step to `period` adds.
 */
static double serial_step(const sae_block *block, double phi, size_t period, double *variance) {
  const double gap = period > 0 ? block->step[period] - block->step[period - 1] : 1;
  const double r = period == 0 ? 0 : block->structure == SAE_WALK ? 1 : pow(phi, gap);
  *variance = block->structure == SAE_AR1 ? (1 - r * r) / (1 - phi * phi) : gap;
  return r;
}

static double prior_spread(const sae_block *block, double phi, size_t period) {
  return sqrt(block->structure == SAE_WALK ? 1 + block->step[period] - block->step[0]
                                           : 1 / (1 - phi * phi));
}

static const double *draw_new_unit(reader *r, size_t b, double key, double period) {
  const sae_block *block = r->latent->block + b;
  const sae_view *view = &r->view;
  double *own = r->drawn + block->first_entry;
  if (r->key[b] == key && r->period[b] == period)
    return own;
  r->key[b] = key;
  r->period[b] = period;
  const sae_stream stream =
      sae_stream_for(view->seed, sae_mix((uint64_t)-key) + b,
                     view->is_true ? SAE_FOR_TRUE_EFFECT : SAE_FOR_SIMULATED_EFFECT, view->number,
                     view->is_true ? 0 : (uint32_t)(view->draw / 2));
  const double sign = !view->is_true && view->draw % 2 == 1 ? -1 : 1;
  memset(own, 0, block->rank * sizeof(double));
  for (size_t t = 0; t <= (size_t)period; t++) {
    double z[SAE_MOST_RANK];
    double variance = 0;
    const double kept = serial_step(block, r->scales.correlation[b], t, &variance);
    sae_normals(stream, t * block->rank, block->rank, z);
    sae_vec->combine(block->rank, kept, own, sign * sqrt(variance), z, 0, own);
  }
  return own;
}

/* Of effect d of the row's unit in one block. */
static effect_part read_effect(reader *r, size_t b, size_t d, const double *row, size_t stride) {
  const sae_block *block = r->latent->block + b;
  const sae_view *view = &r->view;
  const int *effect = sae_row_effects(block, row, stride);
  const double unit = row[block->first_column * stride];
  const double period = row[(block->first_column + 1) * stride];
  effect_part part = {0};
  if (effect) {
    part.centre = r->centre ? r->centre[effect[d]] : 0;
    part.spread = r->spread ? r->spread[effect[d]] : 0;
    if (r->spread && is_drawn(view))
      part.deviation =
          (view->draw % 2 == 1 ? -1 : 1) *
          view->deviations[(size_t)(view->draw / 2) * r->latent->pattern.n + (size_t)effect[d]];
  } else if (isnan(unit)) {
    part.lacked = prior_spread(block, r->scales.correlation[b], (size_t)period);
  } else if (view->is_true || (integrates(view) && is_drawn(view))) {
    part.centre = draw_new_unit(r, b, unit, period)[d];
  } else if (integrates(view)) {
    part.spread = prior_spread(block, r->scales.correlation[b], (size_t)period);
  }
  return part;
}

static void read_row(reader *r, const double *row, size_t stride, row_effect *out) {
  const size_t width = r->width;
  memset(out->mean, 0, sizeof out->mean);
  out->deviation = out->lacked = 0;
  for (size_t b = 0; b < r->latent->blocks; b++) {
    const sae_block *block = r->latent->block + b;
    const size_t k = block->rank;
    const double *design = row + (block->first_column + 2) * stride;
    for (size_t d = 0; d < k; d++) {
      const effect_part part = read_effect(r, b, d, row, stride);
      for (size_t j = 0; j < width; j++) {
        double loading = 0;
        for (size_t c = d; c < k; c++)
          loading += design[(c * width + j) * stride] * r->scales.root[b][d * k + c];
        out->mean[j] += loading * part.centre;
        out->open[(block->first_entry + d) * width + j] = loading * part.spread;
        out->deviation += loading * part.spread * part.deviation;
        out->lacked += loading * part.lacked * loading * part.lacked;
      }
    }
  }
}

/* Of the open parts of linear predictors j and k. `pairs` is NULL if the entries are independent,
 * and `kept` is NULL for the observed fit's correlations. */
static double open_covariance(const reader *r, const row_effect *own, size_t j, size_t k,
                              const double *pairs, size_t stride, const double *kept) {
  double total = 0;
  for (size_t a = 0; a < r->latent->entries; a++) {
    const double *open = own->open + a * r->width;
    total += open[j] * open[k];
    for (size_t b = 0; b < a && pairs; b++, pairs += stride) {
      const double *other = own->open + b * r->width;
      const size_t place = (size_t)(*pairs / SAE_PAIR_STEP + 0.5);
      total += (kept && place > 0 ? kept[place - 1] : *pairs - (double)(SAE_PAIR_STEP * place)) *
               (open[j] * other[k] + open[k] * other[j]);
    }
  }
  return total;
}

/* Writes the root of the covariance that is left. A draw, which has the observed fit's
 * correlations, is scaled to this fit's variance. */
static void settle_row(const reader *r, row_effect *own, const double *row, size_t stride,
                       double *root) {
  const double *pairs = r->kept ? row + r->latent->columns * stride : NULL;
  for (size_t j = 0; j < r->width; j++)
    for (size_t k = j; k < r->width; k++)
      root[j * r->width + k] =
          r->view.is_true ? 0 : open_covariance(r, own, j, k, pairs, stride, r->kept);
  if (own->deviation != 0)
    *own->mean +=
        own->deviation *
        sqrt(fmax(*root, 0) / fmax(open_covariance(r, own, 0, 0, pairs, stride, NULL), 1e-300));
  *root = own->lacked + (is_drawn(&r->view) ? 0 : *root);
  sae_take_root(r->width, root);
}

static void start_reader(const sae_model *model, const double *params, reader *r) {
  r->view = sae_view_in(model, params);
  const sae_view *view = &r->view;
  const size_t n = model->joint_effects;
  r->latent = sae_latent_of(model);
  r->width = model->survey.blocks;
  sae_scales_of(r->latent, params, &r->scales);
  memset(r->key, 0, sizeof r->key);
  r->centre = view->effects;
  r->spread = r->kept = NULL;
  if (view->is_true || view->is_given)
    return;
  const double *all = view->effects ? view->effects : r->latent->fitted_posteriors;
  r->centre = view->type == SAE_SYNTHETIC
                  ? NULL
                  : all + (view->type == SAE_BEST ? SAE_MEANS : SAE_MODES) * n;
  if (integrates(view))
    r->spread = all + (view->type == SAE_BEST ? SAE_SPREADS : SAE_PRIOR_SPREADS) * n;
  if (view->type == SAE_BEST)
    r->kept = all + SAE_JOINT_VECTORS * n;
}

static bool repeats(const double *row, size_t stride, size_t columns) {
  for (size_t k = 0; k < columns; k++, row += stride)
    if (row[0] != row[-1] && !(isnan(row[0]) && isnan(row[-1])))
      return false;
  return true;
}

const double *sae_describe_latent(const sae_model *model, const double *params,
                                  const sae_covariates *rows, double *eta, double *scale) {
  (void)scale;
  reader r;
  start_reader(model, params, &r);
  const size_t width = r.width;
  const size_t columns = r.latent->columns;
  sae_linear_predictors(&model->survey, rows, params, eta);
  row_effect own = {0};
  double root[SAE_MOST_PREDICTORS * SAE_MOST_PREDICTORS] = {0};
  for (size_t i = 0; i < rows->n; i++) {
    const double *row = rows->z + i;
    if (i == 0 || !repeats(row, rows->stride, columns)) {
      read_row(&r, row, rows->stride, &own);
      settle_row(&r, &own, row, rows->stride, root);
    }
    for (size_t j = 0, column = width; j < width; j++) {
      eta[j * SAE_TILE + i] += own.mean[j];
      for (size_t k = j; k < width; k++)
        eta[column++ * SAE_TILE + i] = root[j * width + k];
    }
  }
  return rows->scale;
}
