/* Penalised quasi-likelihood: the working linear model is maximised, and made again, until it
 * stands still. */
#include "blocks.h"

#include "../../numeric/linalg.h"

#include <math.h>
#include <string.h>

enum { MOST_STEPS = 300 };

/* The quadratic model at the present beta and u. Afterwards `score` is the derivative in u at u =
 * 0, and `by_beta` that in beta there. */
static void linearise(const sae_mn_fitting *f) {
  const sae_multinomial_data *data = f->data;
  const size_t logits = f->logits;
  const size_t m = data->m;
  sae_mn_set_coefficients(f, f->x);
  for (size_t area = 0; area < m; area++) {
    double *information = f->information + area * logits * logits;
    double score[SAE_MOST_LOGITS];
    double pulled[SAE_MOST_LOGITS];
    sae_area_likelihood(data, area, f->u + area * logits, score, information);
    sae_small_product(logits, logits, 1, information, false, f->u + area * logits, false, pulled);
    for (size_t j = 0; j < logits; j++)
      f->score[j * m + area] = score[j] + pulled[j];
  }
  sae_mn_take_residuals(f);
  sae_mn_project(f, f->by_beta);
  sae_mn_take_cross_products(f);
  sae_add_ridge(data->p, f->separated ? data->p : 0, f->xbx);
  for (size_t area = 0; area < m; area++)
    for (size_t j = 0; j < logits; j++)
      f->weight[j * m + area] = f->u[area * logits + j];
  for (size_t col = 0; col < data->p; col++)
    f->by_beta[col] += sae_vec->dot(m * logits, f->cross + col * m * logits, f->weight);
}

/* The working model's likelihood, of the free elements. Leaves the change in beta, the new effects
 * in `residual`, stacked, and the inverse of A. */
static bool working_slope(const double *free, sae_slope *slope, void *context) {
  const sae_mn_fitting *f = context;
  const size_t p = f->data->p;
  const size_t m = f->data->m;
  const size_t logits = f->logits;
  const size_t rows = m * logits;
  sae_mn_set_root(f, free);
  double twice = 0;
  for (size_t area = 0; area < m; area++)
    twice -= sae_mn_take_spread(f, area);
  sae_mn_eliminate_areas(f);
  slope->value = NAN;
  if (!sae_cholesky(p, f->schur, p))
    return true;
  double *right = f->step + f->n_free;
  for (size_t col = 0; col < p; col++)
    f->change[col] = right[col] =
        f->by_beta[col] - sae_vec->dot(rows, f->t_cross + col * rows, f->score);
  sae_cholesky_solve(p, f->schur, p, f->change);
  sae_mn_times_each(f, f->spread_squared, f->score, f->residual);
  twice += sae_vec->dot(rows, f->score, f->residual) + sae_vec->dot(p, right, f->change);
  slope->value = (twice - (f->restricted ? sae_cholesky_log_det(p, f->schur, p) : 0)) / 2;
  slope->noise = 1e-13 * (fabs(twice) + (double)m);
  sae_cholesky_invert(p, f->schur, p);
  sae_mirror(p, f->schur);

  double *left = f->weight; /* the score less C change */
  double *pulled = f->residual + rows;
  sae_vec->linear(rows, p, f->cross, rows, f->change, left);
  sae_vec->combine(rows, 1, f->score, -1, left, 0, left);
  sae_mn_times_each(f, f->spread_squared, left, f->residual);
  sae_mn_times_each(f, f->information, f->residual, pulled);
  memset(f->by_phi, 0, logits * logits * sizeof(double));
  if (slope->information)
    memset(slope->information, 0, f->n_free * f->n_free * sizeof(double));
  for (size_t area = 0; area < m; area++) {
    for (size_t j = 0; j < logits; j++)
      f->rho[area * logits + j] = left[j * m + area] - pulled[j * m + area];
    sae_mn_add_variance_terms(f, area, slope->information, f->n_free);
  }
  for (size_t col = 0; col < p && f->restricted; col++) {
    sae_vec->linear(rows, p, f->n_cross, rows, f->schur + col * p, left);
    for (size_t l = 0; l < logits; l++)
      for (size_t j = 0; j < logits; j++)
        f->by_phi[l * logits + j] +=
            sae_vec->dot(m, left + j * m, f->n_cross + col * rows + l * m) / 2;
  }
  sae_mn_finish_variance_terms(f, slope->gradient, slope->information, f->n_free);
  return sae_mn_keeps_going(f);
}

/* Moves to the working model's solution, or part of the way if that is far. Returns the squared
 * length of the whole move in standard errors. */
static double update_effects(const sae_mn_fitting *f) {
  const sae_multinomial_data *data = f->data;
  const size_t m = data->m;
  const size_t logits = f->logits;
  double *move = f->weight;
  double farthest = 0;
  double moved = 0;
  for (size_t j = 0; j < logits; j++) {
    const size_t first = (size_t)data->block[j];
    sae_vec->linear(data->cells, (size_t)data->block[j + 1] - first, data->q + first * data->cells,
                    data->cells, f->change + first, data->scratch);
    for (size_t area = 0; area < m; area++) {
      move[j * m + area] = f->residual[j * m + area] - f->u[area * logits + j];
      for (size_t cell = (size_t)data->start[area]; cell < (size_t)data->start[area + 1]; cell++) {
        const double change = data->scratch[cell] + move[j * m + area];
        const double chance = data->chance[j * data->cells + cell];
        farthest = fabs(change) > farthest ? fabs(change) : farthest;
        moved += data->size[cell] * chance * (1 - chance) * change * change;
      }
    }
  }
  const double share = fmin(1, 3 / farthest);
  sae_vec->combine(data->p, 1, f->x, share, f->change, 0, f->x);
  for (size_t area = 0; area < m; area++)
    for (size_t j = 0; j < logits; j++)
      f->u[area * logits + j] += share * move[j * m + area];
  return moved;
}

/* The working information leaves out what the coefficients take from it. Where a few areas hold
 * most of the sample that is too rough, and differences of the exact gradient take its place. */
static sae_status maximise_working(sae_mn_fitting *f, bool *by_differences) {
  double *free = f->x + f->data->p;
  sae_objective objective = {.n = f->n_free,
                             .evaluate = working_slope,
                             .context = f,
                             .longest = f->longest + f->data->p,
                             .may_be_flat = true};
  double value = 0;
  sae_status status = SAE_NO_CONVERGENCE;
  if (!*by_differences)
    status = sae_newton(&objective, free, f->newton, &value, f->covariance, f->step);
  if (status != SAE_NO_CONVERGENCE)
    return status;
  *by_differences = objective.by_differences = true;
  status = sae_newton(&objective, free, f->newton, &value, f->covariance, f->step);
  sae_slope at_maximum = {.gradient = f->newton};
  return status != SAE_OK || working_slope(free, &at_maximum, f) ? status : SAE_STOPPED;
}

sae_status sae_mn_fit_pql(sae_mn_fitting *f, double *covariance) {
  const size_t p = f->data->p;
  bool by_differences = false;
  for (int step = 0; step < MOST_STEPS; step++) {
    linearise(f);
    sae_mn_lift_diagonal(f, f->x + p, 0.1 / sqrt(sae_mn_most_information(f)));
    const sae_status status = maximise_working(f, &by_differences);
    if (status != SAE_OK)
      return status;
    if (update_effects(f) < 1e-10 * (double)f->n_free) {
      memcpy(covariance, f->schur, p * p * sizeof(double));
      return SAE_OK;
    }
  }
  return SAE_NO_CONVERGENCE;
}
