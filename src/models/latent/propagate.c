/* Expectation propagation, with all sites updated at once. A site moves by the difference between
 * two normals: its row's posterior, and that times the likelihood over the site. */
#include "bayes.h"

#include "../../numeric/quadrature.h"

void sae_carve_posterior(const sae_model *model, sae_workspace *space, sae_posterior *out) {
  sae_carve_system(model, space, &out->system);
  out->sites = sae_carve(space, 2 * model->survey.n);
  double **by_row[] = {&out->mean,    &out->variance,  &out->log_ratio, &out->eta,
                       &out->density, &out->moment[0], &out->moment[1], &out->moment[2]};
  for (size_t k = 0; k < sizeof by_row / sizeof by_row[0]; k++)
    *by_row[k] = sae_carve(space, model->survey.n);
}

double sae_residual_df(const sae_model *model) {
  const sae_latent *latent = sae_latent_of(model);
  if (!sae_is_normal(latent) || !latent->shape_at)
    return INFINITY;
  return (latent->weight ? sae_vec->sum(model->survey.n, latent->weight)
                         : (double)model->survey.n) -
         (double)model->survey.p;
}

void sae_log_ratios(const sae_posterior *at) {
  const size_t n = at->system.n;
  sae_row_likelihoods(&at->system, at->eta, at->density);
  for (size_t i = 0; i < n; i++)
    at->density[i] -= at->eta[i] * (at->sites[i] - at->sites[n + i] * at->eta[i] / 2);
}

/* Returns how far a row's posterior moved, in its standard deviations. */
static double take_marginals(sae_posterior *at) {
  sae_system *s = &at->system;
  double moved = 0;
  sae_invert_sparse(&s->posterior.sparse);
  sae_row_variances(s, at->density);
  for (size_t i = 0; i < s->n; i++) {
    const double variance = fmax(at->density[i], 1e-200);
    const double change =
        fabs(s->eta[i] - at->mean[i]) / sqrt(variance) + fabs(at->variance[i] / variance - 1) / 2;
    moved = change < moved ? moved : change;
    at->mean[i] = s->eta[i];
    at->variance[i] = variance;
  }
  return moved;
}

/* Leaves the first two moments of the standardised eta under likelihood over site. */
static void tilt(const sae_posterior *at) {
  const size_t n = at->system.n;
  double node[SAE_SITE_POINTS];
  double weight[SAE_SITE_POINTS];
  double *spread = at->system.by_row;
  sae_hermite(SAE_SITE_POINTS, node, weight);
  sae_vec->sqrt(n, at->variance, spread);
  memcpy(at->eta, at->mean, n * sizeof(double));
  sae_log_ratios(at);
  memcpy(at->log_ratio, at->density, n * sizeof(double));
  for (size_t power = 0; power < 3; power++)
    memset(at->moment[power], 0, n * sizeof(double));
  for (size_t k = 0; k < SAE_SITE_POINTS; k++) {
    sae_vec->combine(n, 1, at->mean, node[k], spread, 0, at->eta);
    sae_log_ratios(at);
    sae_vec->combine(n, 1, at->density, -1, at->log_ratio, -node[k] * node[k] / 2, at->density);
    sae_vec->clamp(n, at->density, -600, 600, at->density);
    sae_vec->exp(n, at->density, at->density);
    for (int power = 0; power < 3; power++)
      sae_vec->combine(n, 1, at->moment[power], weight[k] * pow(node[k], power), at->density, 0,
                       at->moment[power]);
  }
  for (size_t i = 0; i < n; i++) {
    at->moment[1][i] /= at->moment[0][i];
    at->moment[2][i] = at->moment[2][i] / at->moment[0][i] - at->moment[1][i] * at->moment[1][i];
    at->log_ratio[i] += log(at->moment[0][i]);
  }
}

/* No site gets a negative precision. */
static void move_sites(const sae_posterior *at, double share) {
  const size_t n = at->system.n;
  for (size_t i = 0; i < n; i++) {
    const double variance = at->variance[i];
    const double rise = fmax((1 / fmax(at->moment[2][i], 0.1) - 1) / variance, -at->sites[n + i]);
    const double shift = at->moment[1][i] * sqrt(variance);
    at->sites[i] += share * (rise * (at->mean[i] + shift) + shift / variance);
    at->sites[n + i] += share * rise;
  }
}

static sae_status propagate(sae_posterior *at, const sae_scales *scales, sae_start start) {
  sae_system *s = &at->system;
  s->sites = at->sites;
  memset(at->mean, 0, s->n * sizeof(double));
  memset(at->variance, 0, s->n * sizeof(double));
  for (int round = 0;; round++) {
    const sae_status status = sae_find_mode(s, scales, true);
    if (status != SAE_OK || (start.are_settled && !start.needs_rows))
      return status;
    at->converged = take_marginals(at) < 0.02 || start.are_settled;
    tilt(at);
    at->evidence = sae_laplace_value(s, true) + s->constant + sae_vec->sum(s->n, at->log_ratio);
    if (at->converged || round == 40)
      return SAE_OK;
    move_sites(at, round < 6 ? 1 : 0.5);
  }
}

sae_status sae_take_posterior(sae_posterior *at, const double *params, sae_start start) {
  sae_system *s = &at->system;
  const sae_survey *survey = &s->model->survey;
  sae_scales scales;
  sae_scales_of(s->latent, params, &scales);
  sae_set_response(s, survey->y, survey->x, params);
  at->converged = true;
  at->squares = at->evidence = NAN;
  if (start.guess)
    memcpy(s->mode, start.guess, s->effects * sizeof(double));
  if (start.sites) {
    memcpy(at->sites, start.sites, 2 * s->n * sizeof(double));
    return propagate(at, &scales, start);
  }
  const sae_status status = sae_find_mode(s, &scales, true);
  if (status != SAE_OK)
    return status;
  at->evidence = sae_laplace_value(s, true);
  if (!sae_is_normal(s->latent) && !start.by_laplace) {
    for (size_t i = 0; i < s->n; i++) {
      at->sites[s->n + i] = fabs(s->information[i]);
      at->sites[i] = s->score[i] + at->sites[s->n + i] * s->eta[i];
    }
    return propagate(at, &scales, start);
  }
  const double df = sae_residual_df(s->model);
  if (isfinite(df)) {
    at->squares = 2 * (s->constant - s->value);
    at->evidence += (at->squares - df * log(at->squares)) / 2;
  }
  if (start.needs_rows)
    take_marginals(at);
  return SAE_OK;
}
