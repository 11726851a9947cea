/* The Laplace likelihood and its exact gradient. */
#include "blocks.h"

#include <math.h>
#include <string.h>

/* The Laplace likelihood's term -log det(I + Phi W) / 2 depends on each cell's eta through W, both
 * directly and through the mode. Adds that to the residuals and to the derivative in Phi. */
static void add_curvature_change(const sae_mn_fitting *f, size_t area) {
  const sae_multinomial_data *data = f->data;
  const size_t n = data->cells;
  const size_t logits = f->logits;
  const double *t = f->spread_squared + area * logits * logits;
  double total[SAE_MOST_LOGITS] = {0};
  double moved[SAE_MOST_LOGITS];
  double chance[SAE_MOST_LOGITS];
  for (int pass = 0; pass < 2; pass++) {
    for (size_t cell = (size_t)data->start[area]; cell < (size_t)data->start[area + 1]; cell++) {
      double term[SAE_MOST_LOGITS];
      double mean = 0;
      for (size_t j = 0; j < logits; j++)
        chance[j] = data->chance[j * n + cell];
      sae_small_product(logits, logits, 1, t, false, chance, false, term);
      for (size_t j = 0; j < logits; j++) {
        term[j] = pass == 0 ? t[j * logits + j] - 2 * term[j] : -moved[j];
        mean += chance[j] * term[j];
      }
      for (size_t j = 0; j < logits; j++) { /* B term */
        const double change = data->size[cell] * chance[j] * (term[j] - mean);
        f->residual[j * n + cell] -= change / 2;
        total[j] += pass == 0 ? change : 0;
      }
    }
    sae_small_product(logits, logits, 1, t, false, total, false, moved);
  }
  double pull[SAE_SQUARE];
  sae_mn_take_pull(f, area, pull);
  sae_small_product(logits, logits, 1, pull, false, total, false, moved);
  for (size_t l = 0; l < logits; l++)
    for (size_t j = 0; j < logits; j++)
      f->by_phi[l * logits + j] -= moved[j] * f->rho[area * logits + l] / 2;
}

/* A, and beside it sum N' E rho: the working model's information, which is near the true one. */
static void laplace_information(const sae_mn_fitting *f, size_t count, double *information) {
  const size_t p = f->data->p;
  const size_t m = f->data->m;
  const size_t logits = f->logits;
  sae_mn_take_cross_products(f);
  sae_mn_eliminate_areas(f);
  for (size_t col = 0; col < p; col++)
    memcpy(information + col * count + col, f->schur + col * p + col, (p - col) * sizeof(double));
  for (size_t a = 0; a + p < count; a++) {
    for (size_t area = 0; area < m; area++) {
      double moved[SAE_MOST_LOGITS];
      sae_small_product(logits, logits, 1, f->slopes + a * logits * logits, false,
                        f->rho + area * logits, false, moved);
      for (size_t j = 0; j < logits; j++)
        f->weight[j * m + area] = moved[j];
    }
    for (size_t col = 0; col < p; col++)
      information[col * count + p + a] =
          sae_vec->dot(m * logits, f->n_cross + col * m * logits, f->weight);
  }
}

bool sae_mn_laplace_slope(const double *x, sae_slope *slope, void *context) {
  const sae_mn_fitting *f = context;
  const sae_multinomial_data *data = f->data;
  const size_t logits = f->logits;
  const size_t count = data->p + f->n_free;
  double *corner =
      slope->information && f->n_free > 0 ? slope->information + data->p * (count + 1) : NULL;
  sae_mn_set_coefficients(f, x);
  if (f->n_free > 0)
    sae_mn_set_root(f, x + data->p);
  slope->value = slope->noise = 0;
  for (size_t area = 0; area < data->m; area++) {
    const double value =
        sae_find_effect(data, area, f->root, f->v + area * f->rank, f->u + area * logits,
                        f->rho + area * logits, f->information + area * logits * logits);
    if (!isfinite(value)) {
      memset(f->v, 0, data->m * logits * sizeof(double));
      slope->value = NAN;
      return true;
    }
    slope->value += value - sae_mn_take_spread(f, area) / 2;
    slope->noise += 1e-14 * (fabs(value) + fabs(data->log_odds_sum[area])) + 1e-9 / (double)data->m;
  }
  sae_mn_take_residuals(f);
  memset(f->by_phi, 0, logits * logits * sizeof(double));
  if (slope->information)
    memset(slope->information, 0, count * count * sizeof(double));
  for (size_t area = 0; area < data->m && f->n_free > 0; area++) {
    add_curvature_change(f, area);
    sae_mn_add_variance_terms(f, area, corner, count);
  }
  sae_mn_project(f, slope->gradient);
  sae_mn_finish_variance_terms(f, slope->gradient + data->p, corner, count);
  if (slope->information)
    laplace_information(f, count, slope->information);
  return sae_mn_keeps_going(f);
}
