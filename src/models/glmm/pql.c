/* Penalised quasi-likelihood (Breslow and Clayton 1993): maximum likelihood in a linear mixed model
 * for the working response, repeated until that stands still. The gamma shape is one over that
 * model's residual variance; the other families have a residual variance of 1. */
#include "glmm.h"

#include "../normal/two_level.h"

#include <string.h>

typedef struct {
  double *eta, *next, *mean, *expected_first, *expected_second, *weight, *working; /* cells */
  sae_derivatives d;
  double *z, *response, *known_var; /* the areas' weighted means, and 1 / their weights */
  double *centred;                  /* cells x (p + 1) */
  double *within, *search;
} pql_work;

static pql_work carve_work(size_t cells, size_t m, size_t p, sae_workspace *space) {
  pql_work w;
  double **by_cell[] = {&w.eta,    &w.next,    &w.mean, &w.expected_first, &w.expected_second,
                        &w.weight, &w.working, &w.d.d1, &w.d.d2,           &w.d.d3};
  for (size_t k = 0; k < sizeof by_cell / sizeof by_cell[0]; k++)
    *by_cell[k] = sae_carve(space, cells);
  w.z = sae_carve(space, m * p);
  w.response = sae_carve(space, m);
  w.known_var = sae_carve(space, m);
  w.centred = sae_carve(space, cells * (p + 1));
  w.within = sae_carve(space, (p + 1) * (p + 1));
  w.search = sae_carve(space, sae_two_level_work(m, p));
  return w;
}

size_t sae_pql_work(size_t cells, size_t m, size_t p) {
  sae_workspace size = {0};
  carve_work(cells, m, p, &size);
  return size.used;
}

/* The weight is the expected information: the observed one of a cell whose sums are as expected.
 * Returns the weighted squares of the working response within cells. */
static double linearise(const sae_glmm_data *data, const pql_work *w) {
  const sae_family *family = data->family;
  const size_t n = data->cells;
  memcpy(w->mean, w->eta, n * sizeof(double));
  family->mean(n, w->mean);
  double squares = 0;
  for (size_t i = 0; i < n; i++) {
    const bool has_trials = family->distribution == SAE_BINOMIAL;
    const double size = data->second[i] + (has_trials ? data->first[i] : 0);
    w->expected_first[i] = size * w->mean[i];
    w->expected_second[i] = has_trials ? size * (1 - w->mean[i]) : size;
    if (family->distribution == SAE_GAMMA)
      squares +=
          (data->squares[i] - data->first[i] * data->first[i] / size) / (w->mean[i] * w->mean[i]);
  }
  family->terms((sae_cells){n, w->eta, w->expected_first, w->expected_second}, true, w->d);
  sae_vec->affine(n, -1, w->d.d2, 0, w->weight);
  sae_vec->clamp(n, w->weight, 1e-290, INFINITY, w->weight);
  family->terms((sae_cells){n, w->eta, data->first, data->second}, true, w->d);
  for (size_t i = 0; i < n; i++)
    w->working[i] = w->eta[i] - data->offset[i] + w->d.d1[i] / w->weight[i];
  return squares;
}

static sae_two_level working_model(const sae_glmm_data *data, const pql_work *w) {
  const size_t n = data->cells;
  const size_t p = data->p;
  const double squares = linearise(data, w);
  double heaviest = 0;
  for (size_t area = 0; area < data->m; area++) {
    const size_t first = (size_t)data->start[area];
    const size_t size = (size_t)data->start[area + 1] - first;
    const double total = sae_vec->sum(size, w->weight + first);
    heaviest = fmax(heaviest, total);
    w->known_var[area] = 1 / total;
    for (size_t k = 0; k <= p; k++) {
      const double *values = (k < p ? data->q + k * n : w->working) + first;
      const double mean = sae_vec->dot(size, w->weight + first, values) / total;
      *(k < p ? w->z + k * data->m + area : w->response + area) = mean;
      sae_vec->affine(size, 1, values, -mean, w->centred + k * n + first);
    }
  }
  for (size_t col = 0; col <= p; col++) {
    for (size_t row = col; row <= p; row++) {
      double sums[2];
      sae_vec->weighted_dots(n, w->weight, w->centred + col * n, w->centred + row * n, sums);
      w->within[col * (p + 1) + row] = sums[0] + (col == p ? squares : 0);
    }
  }
  const bool has_shape = data->family->distribution == SAE_GAMMA;
  return (sae_two_level){.m = data->m,
                         .p = p,
                         .z = w->z,
                         .response = w->response,
                         .known_var = w->known_var,
                         .within = w->within,
                         .df = has_shape ? sae_vec->sum(n, data->rows) : 0,
                         .highest = has_shape ? 1e9 / heaviest : 1e3};
}

/* Moves eta to the working model's prediction, or part of the way if it must stay positive. Returns
 * the weighted squares of the whole move. */
static double update_eta(const sae_glmm_data *data, const pql_work *w,
                         const sae_two_level_fit *fit) {
  const size_t n = data->cells;
  sae_vec->linear(n, data->p, data->q, n, fit->beta, w->next);
  sae_vec->linear(data->m, data->p, w->z, data->m, fit->beta, w->mean);
  double moved = 0;
  double share = 1;
  for (size_t area = 0; area < data->m; area++) {
    const double effect =
        fit->theta / (fit->theta + w->known_var[area]) * (w->response[area] - w->mean[area]);
    for (size_t i = (size_t)data->start[area]; i < (size_t)data->start[area + 1]; i++) {
      w->next[i] += data->offset[i] + effect - w->eta[i];
      moved += w->weight[i] * w->next[i] * w->next[i];
      if (w->next[i] != 0)
        share = fmin(share, (data->family->positive ? 0.7 * w->eta[i] : 3) / fabs(w->next[i]));
    }
  }
  sae_vec->combine(n, 1, w->eta, share, w->next, 0, w->eta);
  return moved;
}

/* The working model's expected information, taken to (sigma, log shape). */
static void report(const sae_two_level *problem, const sae_two_level_fit *fit, size_t count,
                   double *theta, double *covariance) {
  const size_t p = problem->p;
  const double scale = problem->df > 0 ? fit->rss / problem->df : 1;
  memset(covariance, 0, count * count * sizeof(double));
  for (size_t col = 0; col < p; col++) {
    theta[col] = fit->beta[col];
    for (size_t row = col; row < p; row++)
      covariance[col * count + row] = covariance[row * count + col] =
          scale * fit->inverse[col * p + row];
  }
  theta[p] = sqrt(fit->theta * scale);
  double by_sigma = 0;
  double cross = 0;
  double by_shape = (problem->df - (double)problem->m) / 2;
  for (size_t area = 0; area < problem->m; area++) {
    const double total = scale * (fit->theta + problem->known_var[area]);
    const double slopes[2] = {2 * theta[p] / total, -scale * problem->known_var[area] / total};
    by_sigma += slopes[0] * slopes[0] / 2;
    cross += slopes[0] * slopes[1] / 2;
    by_shape += slopes[1] * slopes[1] / 2;
  }
  covariance[p * count + p] = 1 / by_sigma;
  if (count > p + 1) {
    theta[p + 1] = -log(scale);
    const double ratio = by_sigma > 0 ? cross / by_sigma : 0;
    const double of_shape = 1 / (by_shape - ratio * cross);
    covariance[count * count - 1] = of_shape;
    covariance[p * count + p + 1] = covariance[(p + 1) * count + p] = -ratio * of_shape;
    covariance[p * count + p] += ratio * ratio * of_shape;
  }
}

/* Pulls the working model's coefficients a little towards beta[p]: see `damped` in newton.h. */
static void hold_coefficients(const sae_glmm_data *data, const pql_work *w, const double *beta) {
  const size_t p = data->p;
  const double ridge =
      SAE_RIDGE * sae_vec->sum(data->cells, w->weight) / sae_vec->sum(data->cells, data->rows);
  for (size_t k = 0; k < p; k++) {
    w->within[k * (p + 1) + k] += ridge;
    w->within[k * (p + 1) + p] += ridge * beta[k];
    w->within[p * (p + 1) + p] += ridge * beta[k] * beta[k];
  }
}

sae_status sae_glmm_pql(const sae_glmm_likelihood *likelihood, bool separated, double *work,
                        double *theta, double *covariance) {
  const sae_glmm_data *data = &likelihood->data;
  const pql_work w = carve_work(data->cells, data->m, data->p, SAE_CARVING(work));
  sae_vec->linear(data->cells, data->p, data->q, data->cells, theta, w.eta);
  sae_vec->combine(data->cells, 1, w.eta, 1, data->offset, 0, w.eta);
  for (int step = 0; step < 500; step++) {
    const sae_two_level problem = working_model(data, &w);
    if (separated)
      hold_coefficients(data, &w, theta);
    sae_two_level_fit fit;
    const sae_status status = sae_two_level_maximise(&problem, w.search, likelihood->worker, &fit);
    if (status != SAE_OK)
      return status == SAE_STOPPED ? status : SAE_NO_CONVERGENCE;
    const double scale = problem.df > 0 ? fit.rss / problem.df : 1;
    if (update_eta(data, &w, &fit) < 1e-12 * scale) {
      report(&problem, &fit, likelihood->n_theta, theta, covariance);
      return SAE_OK;
    }
    memcpy(theta, fit.beta, data->p * sizeof(double));
  }
  return SAE_NO_CONVERGENCE;
}
