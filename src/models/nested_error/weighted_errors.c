/* The pseudo-EBLUP is not the best predictor, so its leading error d = gamma rbar - u is correlated
 * with what was estimated (Torabi and Rao 2010). A unit's error variance is k sigma_e^2. */
#include "weighted_errors.h"

#include "../../numeric/linalg.h"
#include "../../numeric/small.h"
#include "../normal/law.h"
#include "weights.h"

typedef struct {
  const sae_survey *survey;
  double area_var, unit_var;
  double *k, *relative; /* n: `relative` is the unit's share of its area's weight */
  double *share;        /* m: the variance of the weighted mean error, over sigma_e^2 */
  double *influence;    /* n x p: beta_hat is the sum of y times this */
} weighted_fit;

static double gamma_of(const weighted_fit *fit, size_t area) {
  return fit->area_var / (fit->area_var + fit->unit_var * fit->share[area]);
}

/* With z = w (q - gamma qbar), the coefficients of q are (z'q)^-1 z'y. */
static bool find_influences(const weighted_fit *fit, const sae_host *host) {
  const sae_survey *survey = fit->survey;
  const size_t n = survey->n;
  const size_t p = survey->p;
  double *z = sae_doubles(host, n * p);
  double *means = sae_doubles(host, survey->m);
  double *normal = sae_doubles(host, p * p);
  double *column = sae_doubles(host, p);
  for (size_t col = 0; col < p; col++) {
    const double *q = survey->q + col * n;
    sae_area_means(survey, survey->weight, q, means);
    for (size_t area = 0; area < survey->m; area++)
      for (int i = survey->start[area]; i < survey->start[area + 1]; i++)
        z[col * n + (size_t)i] = survey->weight[i] * (q[i] - gamma_of(fit, area) * means[area]);
    for (size_t row = col; row < p; row++)
      normal[col * p + row] = sae_vec->dot(n, z + col * n, survey->q + row * n);
  }
  if (!sae_cholesky(p, normal, p))
    return false;
  for (size_t col = 0; col < p; col++) {
    for (size_t row = 0; row < p; row++)
      column[row] = survey->basis[row * p + col];
    sae_cholesky_solve(p, normal, p, column);
    sae_vec->linear(n, p, z, n, column, fit->influence + col * n);
  }
  return true;
}

/* The covariance of unit i's residual with d. */
static double lean_of(const weighted_fit *fit, size_t area, int i) {
  return gamma_of(fit, area) * fit->unit_var * (fit->relative[i] * fit->k[i] - fit->share[area]);
}

/* Cov(gamma_hat, rbar d), through V^-1 Cov(r, d). */
static double with_gamma(const weighted_fit *fit, size_t area, const double *covariance) {
  const int *start = fit->survey->start;
  double precision = 0;
  double pull = 0;
  for (int i = start[area]; i < start[area + 1]; i++) {
    precision += 1 / fit->k[i];
    pull += lean_of(fit, area, i) / fit->k[i];
  }
  pull *= fit->area_var / (fit->unit_var + fit->area_var * precision);
  double sums[2] = {0};
  for (int i = start[area]; i < start[area + 1]; i++) {
    const double solved = (lean_of(fit, area, i) - pull) / (fit->k[i] * fit->unit_var);
    sums[0] += solved;
    sums[1] += solved * fit->relative[i] * fit->k[i];
  }
  const double total = fit->area_var + fit->unit_var * fit->share[area];
  const double slope[2] = {fit->unit_var, -fit->area_var};
  double moved[2];
  sae_small_product(2, 2, 1, covariance, false, slope, false, moved);
  return sae_small_dot(2, moved, sums) * fit->share[area] / (total * total);
}

sae_status sae_weighted_errors(const sae_survey *survey, const double *params,
                               const double *covariance, const sae_host *host,
                               const sae_weighted_terms *out) {
  const size_t n = survey->n;
  const size_t m = survey->m;
  const size_t p = survey->p;
  const weighted_fit fit = {.survey = survey,
                            .area_var = params[p + SAE_AREA_VAR],
                            .unit_var = params[p + SAE_UNIT_VAR],
                            .k = sae_doubles(host, n),
                            .relative = sae_doubles(host, n),
                            .share = sae_zeros(host, m),
                            .influence = sae_doubles(host, n * p)};
  for (size_t area = 0; area < m; area++) {
    const int first = survey->start[area];
    const double total =
        sae_vec->sum((size_t)(survey->start[area + 1] - first), survey->weight + first);
    for (int i = first; i < survey->start[area + 1]; i++) {
      fit.k[i] = survey->scale ? survey->scale[i] * survey->scale[i] : 1;
      fit.relative[i] = survey->weight[i] / total;
      fit.share[area] += fit.relative[i] * fit.relative[i] * fit.k[i];
    }
  }
  if (!find_influences(&fit, host))
    return SAE_SINGULAR;
  for (size_t area = 0; area < m; area++) {
    for (int i = survey->start[area]; i < survey->start[area + 1]; i++) {
      for (size_t col = 0; col < p; col++) {
        const double influence = fit.influence[col * n + (size_t)i];
        out->with_error[col * m + area] += influence * lean_of(&fit, area, i);
        out->with_effect[col * m + area] += influence * fit.area_var;
      }
    }
    if (out->with_gamma)
      out->with_gamma[area] = with_gamma(&fit, area, covariance);
  }
  for (size_t segment = 0; segment < out->segments; segment++) {
    for (int at = out->start[segment]; at < out->start[segment + 1]; at++) {
      const size_t i = (size_t)out->unit[at];
      const double weight = out->weight[at] * fit.k[i];
      out->with_mean[segment] += weight * fit.relative[i];
      for (size_t col = 0; col < p; col++)
        out->with_beta[col * out->segments + segment] +=
            weight * fit.unit_var * fit.influence[col * n + i];
    }
  }
  return SAE_OK;
}
