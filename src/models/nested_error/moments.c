#include "moments.h"

#include "../../numeric/linalg.h"

#include <math.h>
#include <string.h>

/* The state: these constants, then b[m], then scratch. With h_i = n_i |q_i|^2 the leverage of an
 * area's mean and G = sum n_i^2 q_i q_i', the mean least-squares residual u_i has
 *   E u_i^2 = b_i sigma_u^2 + (1 - h_i) sigma_e^2 / n_i,  b_i = 1 - 2 h_i + q_i' G q_i. */
enum {
  EFFECTIVE_SIZE, /* n - tr G */
  SUM_NB,         /* sum n_i b_i */
  ERROR_SHARE,    /* c = sum (1 - h_i) / sum n_i b_i */
  CONSTANTS
};

static double size_of(const sae_survey *survey, size_t area) {
  return survey->start[area + 1] - survey->start[area];
}

size_t sae_moments_state(const sae_survey *survey) {
  return CONSTANTS + 3 * survey->m + survey->p;
}

size_t sae_moments_work(const sae_survey *survey) {
  return (survey->p + 1) * (survey->p + 5);
}

void sae_prepare_moments(const sae_survey *survey, const double *q_mean, double *state) {
  const size_t m = survey->m;
  const size_t p = survey->p;
  double *b = state + CONSTANTS;
  double *size = b + m;
  double *product = size + m;
  double *column = product + m;
  for (size_t area = 0; area < m; area++) {
    size[area] = size_of(survey, area);
    b[area] = 1;
  }
  double trace = 0;
  double leverage = 0;
  for (size_t k = 0; k < p; k++) {
    const double *q = q_mean + k * m;
    for (size_t j = 0; j < p; j++) {
      double sums[2];
      sae_vec->weighted_dots(m, size, q, q_mean + j * m, sums);
      column[j] = sums[1];
      leverage += j == k ? sums[0] : 0;
    }
    trace += column[k];
    sae_vec->linear(m, p, q_mean, m, column, product);
    for (size_t area = 0; area < m; area++)
      b[area] += q[area] * (product[area] - 2 * size[area] * q[area]);
  }
  state[EFFECTIVE_SIZE] = (double)survey->n - trace;
  state[SUM_NB] = sae_vec->dot(m, size, b);
  state[ERROR_SHARE] = ((double)m - leverage) / state[SUM_NB];
}

/* q is orthonormal, so a direction with less than 1e-9 of its square within areas has none. */
static double regress_within(const sae_survey *survey, const double *within, double *work,
                             double *df) {
  const size_t size = (survey->p + 1) * (survey->p + 1);
  size_t rank = 0;
  memcpy(work, within, size * sizeof(double));
  const double rss = sae_deficient_rss(survey->p, work, 1e-9, work + size, &rank);
  *df = (double)survey->n - (double)survey->m - (double)rank;
  return rss;
}

double sae_within_df(const sae_survey *survey, const double *within, double *work) {
  double df = 0;
  regress_within(survey, within, work, &df);
  return df;
}

sae_status sae_moment_variances(const sae_survey *survey, const double *state,
                                sae_residual_sums sums, bool henderson, double *work,
                                double *variances) {
  double df = 0;
  const double total_within = sums.within[(survey->p + 1) * (survey->p + 1) - 1];
  const double rss = regress_within(survey, sums.within, work, &df);
  if (df < 1 || !(rss > 1e-13 * total_within))
    return SAE_NO_RESIDUAL;
  if (!(state[EFFECTIVE_SIZE] > 1e-9 * (double)survey->n))
    return SAE_SINGULAR;
  const double unit_var = rss / df;
  double between = 0;
  for (size_t area = 0; area < survey->m; area++)
    between += size_of(survey, area) * sums.mean[area] * sums.mean[area];
  variances[0] = henderson ? (total_within + between - (double)(survey->n - survey->p) * unit_var) /
                                 state[EFFECTIVE_SIZE]
                           : between / state[SUM_NB] - state[ERROR_SHARE] * unit_var;
  variances[1] = unit_var;
  return SAE_OK;
}

/* In the notation of Battese, Harter and Fuller (1988), with an estimate of sigma_u^2 that is not
 * negative. Where that is zero, so is gamma. */
void sae_unbiased_shrinkage(const sae_survey *survey, const double *state, double within_df,
                            double area_var, double unit_var, double *shrinkage) {
  const double areas = (double)survey->m;
  const double c = state[ERROR_SHARE];
  const double ratio = fmax((areas - 3) / (areas - 5) * (area_var / unit_var + c) - c, 0);
  double spread = 0;
  for (size_t area = 0; area < survey->m; area++) {
    const double scaled = size_of(survey, area) * ratio + 1;
    spread += state[CONSTANTS + area] * scaled * scaled;
  }
  for (size_t area = 0; area < survey->m; area++) {
    const double share = 1 / size_of(survey, area);
    const double m = area_var + share * unit_var;
    const double w = 2 * unit_var * unit_var / (within_df * m);
    const double k = 2 * unit_var * spread / ((ratio + share) * state[SUM_NB] * state[SUM_NB]);
    const double h =
        (share * unit_var + (share - c) * share * w) / (m + k + (share - c) * (share - c) * w);
    shrinkage[area] = area_var > 0 ? fmin(fmax(1 - h, 0), 1) : 0;
  }
}
