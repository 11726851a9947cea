/* The leading error of the categories' totals, and their slopes, by the quadrature of the best
 * predictor. A rare category's chance is close to exponential in the effect, so linearising loses
 * much of its variance where the sample says little. */
#include "multinomial.h"

#include <string.h>

typedef struct {
  size_t logits, points; /* the last point is the mode */
  double *mass;          /* points */
  double *factor;        /* points x J: exp(effect - mode) */
  double *chance;        /* points x (J + 1) */
  double *totals;        /* points x (J + 1) */
  double *weighted;      /* points */
} category_work;

static size_t rank_of(const sae_model *model) {
  return sae_rank_of((sae_effects)model->structure, model->effect_size);
}

static category_work carve_work(const sae_model *model, sae_workspace *space) {
  category_work w = {.logits = model->effect_size, .points = sae_rule_points(rank_of(model)) + 1};
  w.mass = sae_carve(space, w.points);
  w.factor = sae_carve(space, w.points * w.logits);
  w.chance = sae_carve(space, w.points * (w.logits + 1));
  w.totals = sae_carve(space, w.points * (w.logits + 1));
  w.weighted = sae_carve(space, w.points);
  return w;
}

size_t sae_category_work(const sae_model *model) {
  sae_workspace size = {0};
  carve_work(model, &size);
  return size.used;
}

static void place_points(const sae_model *model, const double *posterior, const category_work *w) {
  const size_t rank = rank_of(model);
  const size_t ruled = w->points - 1;
  const double *spread = posterior + w->logits * (1 + w->logits);
  memcpy(w->mass, spread + w->logits * rank, ruled * sizeof(double));
  w->mass[ruled] = ruled == 0;
  for (size_t j = 0; j < w->logits; j++) {
    double *factor = w->factor + j * w->points;
    double row[SAE_MOST_LOGITS];
    for (size_t k = 0; k < rank; k++)
      row[k] = spread[k * w->logits + j];
    sae_vec->linear(ruled, rank, model->state, ruled, row, factor);
    factor[ruled] = 0;
    sae_vec->exp(w->points, factor, factor);
  }
}

/* Writes one cell's chances at each point, and the mean of their multinomial covariance. */
static void take_chances(const category_work *w, const double *odds, double *covariance) {
  const size_t n = w->points;
  const size_t width = w->logits + 1;
  double *reference = w->chance + w->logits * n;
  sae_vec->linear(n, w->logits, w->factor, n, odds, reference);
  sae_vec->affine(n, 1, reference, 1, reference);
  sae_vec->reciprocal(n, reference, reference);
  for (size_t j = 0; j < w->logits; j++) {
    sae_vec->affine(n, odds[j], w->factor + j * n, 0, w->chance + j * n);
    sae_vec->multiply(n, w->chance + j * n, reference, w->chance + j * n);
  }
  for (size_t k = 0; k < width; k++) {
    sae_vec->multiply(n, w->chance + k * n, w->mass, w->weighted);
    covariance[k * width + k] = 0;
    for (size_t l = 0; l < k; l++) {
      const double both = sae_vec->dot(n, w->weighted, w->chance + l * n);
      covariance[k * width + l] = covariance[l * width + k] = -both;
      covariance[k * width + k] += both;
      covariance[l * width + l] += both;
    }
  }
}

/* The derivative of a unit's chances in its log odds is their covariance. */
static void add_cell(const sae_model *model, const double *params, const double *mode,
                     sae_category_cells cells, size_t cell, const category_work *w,
                     sae_category_moments out) {
  const int *block = model->survey.block;
  const size_t width = w->logits + 1;
  const double *x = cells.rows.x + cell;
  double odds[SAE_MOST_LOGITS];
  for (size_t j = 0; j < w->logits; j++) {
    double eta = mode[j] + (cells.rows.offset ? cells.rows.offset[cell] : 0);
    for (size_t col = (size_t)block[j]; col < (size_t)block[j + 1]; col++)
      eta += x[col * cells.rows.stride] * params[col];
    odds[j] = exp(fmin(eta, 600));
  }
  double covariance[SAE_MOST_WIDTH * SAE_MOST_WIDTH];
  take_chances(w, odds, covariance);
  const double mass = cells.count[cell] * cells.weight[cell];
  sae_vec->combine(w->points * width, 1, w->totals, mass, w->chance, 0, w->totals);
  sae_vec->combine(width * w->logits, 1, out.by_effect, mass, covariance, 0, out.by_effect);
  if (!cells.infinite)
    sae_vec->combine(width * width, 1, out.error, mass * cells.weight[cell], covariance, 0,
                     out.error);
  for (size_t j = 0; j < w->logits && out.by_coefficient; j++)
    for (size_t col = (size_t)block[j]; col < (size_t)block[j + 1]; col++)
      for (size_t k = 0; k < width; k++)
        out.by_coefficient[col * width + k] +=
            mass * x[col * cells.rows.stride] * covariance[j * width + k];
}

static void add_effect_error(const category_work *w, const double *posterior,
                             sae_category_error kind, sae_category_moments out) {
  const size_t n = w->points;
  const size_t width = w->logits + 1;
  double error[SAE_MOST_WIDTH * SAE_MOST_WIDTH];
  if (kind == SAE_LINEARISED) {
    double half[SAE_MOST_WIDTH * SAE_MOST_LOGITS];
    sae_small_product(width, w->logits, w->logits, out.by_effect, false, posterior + w->logits,
                      false, half);
    sae_small_product(width, w->logits, width, half, false, out.by_effect, true, error);
  } else {
    for (size_t k = 0; k < width; k++) {
      double *totals = w->totals + k * n;
      const double centre =
          kind == SAE_AROUND_MEAN ? sae_vec->dot(n, w->mass, totals) : totals[n - 1];
      sae_vec->affine(n, 1, totals, -centre, totals);
      sae_vec->multiply(n, totals, w->mass, w->weighted);
      for (size_t l = 0; l <= k; l++)
        error[k * width + l] = error[l * width + k] =
            sae_vec->dot(n, w->weighted, w->totals + l * n);
    }
  }
  sae_vec->combine(width * width, 1, out.error, 1, error, 0, out.error);
}

void sae_integrate_categories(const sae_model *model, const double *params, const double *posterior,
                              sae_category_cells cells, sae_category_error kind, double *work,
                              sae_category_moments out) {
  category_work w = carve_work(model, SAE_CARVING(work));
  const size_t width = w.logits + 1;
  w.points = kind == SAE_LINEARISED ? 1 : w.points;
  place_points(model, posterior, &w);
  memset(w.totals, 0, w.points * width * sizeof(double));
  memset(out.by_effect, 0, width * w.logits * sizeof(double));
  memset(out.error, 0, width * width * sizeof(double));
  if (out.by_coefficient)
    memset(out.by_coefficient, 0, width * model->survey.p * sizeof(double));
  for (size_t cell = 0; cell < cells.rows.n; cell++)
    add_cell(model, params, posterior, cells, cell, &w, out);
  add_effect_error(&w, posterior, kind, out);
}
