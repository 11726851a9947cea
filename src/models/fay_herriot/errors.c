/* What each estimator of A means for the MSE. */
#include "fay_herriot.h"

#include "../../numeric/small.h"
#include "../normal/two_level.h"

static double *precisions(const sae_survey *survey, double area_var, const sae_host *host) {
  double *w = sae_doubles(host, survey->m);
  sae_vec->affine(survey->m, 1, sae_known_variances(survey), area_var, w);
  sae_vec->reciprocal(survey->m, w, w);
  return w;
}

/* vcov q'W^power q */
static double *covariance_times(const sae_survey *survey, const double *covariance, const double *w,
                                int power, const sae_host *host) {
  const size_t p = survey->p;
  double *factor = sae_doubles(host, survey->m);
  double *cross = sae_doubles(host, 2 * p * p);
  for (int k = 1; k < power; k++)
    sae_vec->multiply(survey->m, k == 1 ? w : factor, w, factor);
  sae_weighted_cross(survey->m, p, factor, survey->q, cross + p * p);
  sae_small_product(p, p, p, covariance, false, cross + p * p, false, cross);
  return cross;
}

/* Prasad and Rao (1990), Datta and Lahiri (2000), Datta, Rao and Smith (2005), Li and Lahiri
 * (2010). */
sae_status sae_fay_herriot_moments(const sae_model *model, const sae_estimate *estimate,
                                   const sae_host *host, double *root, double *bias) {
  const sae_survey *survey = &model->survey;
  const double m = (double)survey->m;
  const double area_var = estimate->params[survey->p + SAE_AREA_VAR];
  double *w = precisions(survey, area_var, host);
  const double squares = sae_vec->dot(survey->m, w, w);
  if (model->method == SAE_FH_PRASAD_RAO) {
    sae_vec->reciprocal(survey->m, w, w);
    *root = sqrt(2 * sae_vec->dot(survey->m, w, w)) / m;
  } else if (model->method == SAE_FH_MATCHING) {
    const double sum = sae_vec->sum(survey->m, w);
    *root = sqrt(2 * m) / sum;
    *bias = 2 * (m * squares - sum * sum) / (sum * sum * sum);
  } else {
    *root = sqrt(2 / squares);
    if (model->method == SAE_FH_ML || model->method == SAE_FH_AML)
      *bias -=
          sae_small_trace(survey->p, covariance_times(survey, estimate->covariance, w, 2, host)) /
          squares;
    if (model->method == SAE_FH_ADM || model->method == SAE_FH_AML)
      *bias += 2 / area_var / squares;
  }
  return SAE_OK;
}

/* P = W - W q vcov q'W */
typedef struct {
  const sae_survey *survey;
  const double *w, *covariance;
  double *along; /* 2 p */
} projection;

/* out = P v. They must differ. */
static void project(const projection *by, const double *v, double *out) {
  const size_t m = by->survey->m;
  const size_t p = by->survey->p;
  for (size_t k = 0; k < p; k++)
    by->along[k] = sae_weighted_dot(m, by->w, by->survey->q + k * m, v);
  sae_small_product(p, p, 1, by->covariance, false, by->along, false, by->along + p);
  sae_vec->linear(m, p, by->survey->q, m, by->along + p, out);
  sae_vec->combine(m, 1, v, -1, out, 0, out);
  sae_vec->multiply(m, by->w, out, out);
}

/* Writes dA/dy, by differentiating the estimating equation; dP/dA = -P^2. */
static void variance_gradient(const sae_model *model, const projection *by, double area_var,
                              const double *py, const double *ppy, const sae_host *host,
                              double *gradient) {
  const sae_survey *survey = &model->survey;
  const size_t m = survey->m;
  const size_t p = survey->p;
  if (model->method == SAE_FH_PRASAD_RAO) {
    sae_vec->affine(m, 2 / (double)(m - p), survey->y, 0, gradient);
    sae_add_offset(survey, 0, m, -2 / (double)(m - p), gradient);
    sae_remove_regression(survey, gradient, by->along, sae_doubles(host, m));
    return;
  }
  if (model->method == SAE_FH_MATCHING) {
    sae_vec->affine(m, 2 / sae_vec->dot(m, py, py), py, 0, gradient);
    return;
  }
  double curvature = 2 * sae_vec->dot(m, py, ppy) - sae_vec->dot(m, by->w, by->w);
  if (model->method == SAE_FH_REML || model->method == SAE_FH_ADM) { /* tr P^2 for tr W^2 */
    curvature +=
        2 * sae_small_trace(p, covariance_times(survey, by->covariance, by->w, 3, host)) -
        sae_small_trace_square(p, covariance_times(survey, by->covariance, by->w, 2, host));
  }
  if (model->method == SAE_FH_ADM || model->method == SAE_FH_AML)
    curvature += 2 / (area_var * area_var);
  sae_vec->affine(m, 2 / curvature, ppy, 0, gradient);
}

/* Rivest and Belmonte (2000): Stein's unbiased estimate. The EBLUP is y + h with h = -D P y, and
 * the estimate is D + 2 D dh/dy + h^2. The derivative includes that of the estimate of A. */
void sae_conditional_errors(const sae_model *model, const sae_estimate *estimate,
                            const sae_host *host, double *out) {
  const sae_survey *survey = &model->survey;
  const size_t m = survey->m;
  const size_t p = survey->p;
  const double area_var = estimate->params[p + SAE_AREA_VAR];
  const projection by = {survey, precisions(survey, area_var, host), estimate->covariance,
                         sae_doubles(host, 2 * p)};
  double *py = sae_doubles(host, m);
  double *ppy = sae_doubles(host, m);
  double *gradient = sae_zeros(host, m);
  sae_vec->linear(m, p, survey->x, m, estimate->params, py);
  sae_add_offset(survey, 0, m, 1, py);
  sae_vec->combine(m, 1, survey->y, -1, py, 0, py);
  sae_vec->multiply(m, by.w, py, py);
  project(&by, py, ppy);
  if (!(estimate->flags & SAE_ZERO_VARIANCE))
    variance_gradient(model, &by, area_var, py, ppy, host, gradient);
  for (size_t i = 0; i < m; i++) {
    const double known = sae_known_variances(survey)[i];
    const double diagonal =
        by.w[i] * (1 - by.w[i] * sae_row_form(p, by.covariance, survey->q + i, m));
    const double slope = known * (ppy[i] * gradient[i] - diagonal);
    out[i] = known + 2 * known * slope + known * py[i] * known * py[i];
  }
}
