/* The likelihood of one area, and the mode of its effect. */
#include "multinomial.h"

#include "../../numeric/linalg.h"

#include <math.h>
#include <string.h>

void sae_take_odds(const sae_multinomial_data *data) {
  const size_t n = data->cells;
  sae_vec->clamp(n * data->logits, data->odds, -300, 300, data->odds);
  for (size_t area = 0; area < data->m; area++) {
    double total = 0;
    for (size_t j = 0; j < data->logits; j++)
      for (size_t cell = (size_t)data->start[area]; cell < (size_t)data->start[area + 1]; cell++)
        total += data->counts[j * n + cell] * data->odds[j * n + cell];
    data->log_odds_sum[area] = total;
  }
  sae_vec->exp(n * data->logits, data->odds, data->odds);
}

double sae_area_likelihood(const sae_multinomial_data *data, size_t area, const double *u,
                           double *score, double *information) {
  const size_t n = data->cells;
  const size_t logits = data->logits;
  const size_t first = (size_t)data->start[area];
  const size_t end = (size_t)data->start[area + 1];
  double factor[SAE_MOST_LOGITS];
  double value = data->log_odds_sum[area];
  for (size_t j = 0; j < logits; j++)
    factor[j] = exp(u[j]);
  if (score) {
    memset(score, 0, logits * sizeof(double));
    memset(information, 0, logits * logits * sizeof(double));
  }
  for (size_t cell = first; cell < end; cell++) {
    double odds[SAE_MOST_LOGITS];
    double total = 1;
    for (size_t j = 0; j < logits; j++) {
      odds[j] = data->odds[j * n + cell] * factor[j];
      total += odds[j];
      value += data->counts[j * n + cell] * u[j];
    }
    data->scratch[cell] = total;
    for (size_t j = 0; j < logits && score; j++) {
      const double chance = data->chance[j * n + cell] = odds[j] / total;
      const double expected = data->size[cell] * chance;
      score[j] += data->counts[j * n + cell] - expected;
      information[j * logits + j] += expected * (1 - chance);
      for (size_t l = 0; l < j; l++)
        information[l * logits + j] -= expected * data->chance[l * n + cell];
    }
  }
  if (score)
    sae_mirror(logits, information);
  sae_vec->log(end - first, data->scratch + first, data->scratch + first);
  return value - sae_vec->dot(end - first, data->size + first, data->scratch + first);
}

/* The Cholesky factor of I + root' W root, which is positive definite whatever they are. */
static bool factor_curvature(size_t logits, size_t rank, const double *root,
                             const double *information, double *factor) {
  double product[SAE_SQUARE];
  sae_small_product(logits, logits, rank, information, false, root, false, product);
  sae_small_product(rank, logits, rank, root, true, product, false, factor);
  for (size_t k = 0; k < rank; k++)
    factor[k * rank + k] += 1;
  return sae_cholesky(rank, factor, rank);
}

double sae_posterior_spread(size_t logits, size_t rank, const double *root,
                            const double *information, double *spread) {
  double factor[SAE_SQUARE];
  const bool is_finite = factor_curvature(logits, rank, root, information, factor);
  for (size_t col = 0; col < rank; col++) { /* spread factor' = root */
    for (size_t j = 0; j < logits; j++) {
      double value = root[col * logits + j];
      for (size_t k = 0; k < col; k++)
        value -= spread[k * logits + j] * factor[k * rank + col];
      spread[col * logits + j] = value / factor[col * rank + col];
    }
  }
  return is_finite ? sae_cholesky_log_det(rank, factor, rank) : NAN;
}

/* The posterior is log-concave, so Newton's method with halved steps finds its mode. */
double sae_find_effect(const sae_multinomial_data *data, size_t area, const double *root, double *v,
                       double *u, double *score, double *information) {
  const size_t logits = data->logits;
  const size_t rank = sae_rank_of(data->effects, logits);
  double step[SAE_MOST_LOGITS] = {0};
  double best = -INFINITY;
  for (int iteration = 0; iteration < 200; iteration++) {
    sae_small_product(logits, rank, 1, root, false, v, false, u);
    double value = sae_area_likelihood(data, area, u, score, information);
    for (size_t k = 0; k < rank; k++)
      value -= v[k] * v[k] / 2;
    double factor[SAE_SQUARE];
    if (!(value >= best - 1e-12 * fabs(best)) ||
        !factor_curvature(logits, rank, root, information, factor)) {
      for (size_t k = 0; k < rank; k++) {
        step[k] = isinf(best) ? v[k] / 2 : step[k] / 2;
        v[k] -= step[k];
      }
      continue;
    }
    best = value;
    double slope[SAE_MOST_LOGITS];
    sae_small_product(rank, logits, 1, root, true, score, false, slope);
    for (size_t k = 0; k < rank; k++)
      step[k] = slope[k] -= v[k];
    sae_cholesky_solve(rank, factor, rank, step);
    double decrement = 0;
    for (size_t k = 0; k < rank; k++)
      decrement += step[k] * slope[k];
    if (decrement < 1e-17)
      return value;
    for (size_t k = 0; k < rank; k++)
      v[k] += step[k];
  }
  return NAN;
}
