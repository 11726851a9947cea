#include "errors.h"

#include "../../numeric/special.h"

#include <string.h>

/* Small counts are summed one by one. A smooth step hands the others over to the trapezoid rule in
 * the count's logarithm. */
void sae_count_nodes(double log_mean, double sigma, double *total, double *log_weight) {
  enum { SINGLES = 32 };
  const double reach = 7 * sqrt(sigma * sigma + exp(-fmax(log_mean, log(8))));
  const double from = fmax(log_mean - reach, log(3));
  const double step =
      (fmax(log_mean + 2 * sigma * sigma, log(8)) + reach - from) / (SAE_COUNT_NODES - SINGLES - 1);
  for (int k = 0; k < SAE_COUNT_NODES; k++) {
    total[k] = k < SINGLES ? k : exp(from + step * (k - SINGLES));
    const double beyond = (total[k] - 17) / (2.5 * sqrt(2));
    log_weight[k] = log(k < SINGLES ? erfc(beyond) / 2 : erfc(-beyond) / 2 * total[k] * step);
  }
}

/* A Poisson sample tells of its area's effect only through its total, so the mean is a sum over
 * that (Jiang and Lahiri 2006, section 4.5). */
sae_samples sae_possible_samples(const sae_model *model, const sae_curves *curves, size_t count,
                                 uint64_t seed, const sae_host *host) {
  const sae_survey *survey = &model->survey;
  if (sae_options_of(model)->family->distribution != SAE_POISSON)
    return (sae_samples){.count = count, .seed = seed};
  const sae_samples samples = {.count = SAE_COUNT_NODES,
                               .total = sae_doubles(host, SAE_COUNT_NODES * survey->m),
                               .log_weight = sae_doubles(host, SAE_COUNT_NODES * survey->m),
                               .log_ratio = sae_doubles(host, survey->m * curves->fits)};
  double variance = 0;
  for (size_t fit = 0; fit < curves->fits; fit++)
    variance =
        fmax(variance, curves->params[fit * model->n_params + survey->p + SAE_GLMM_AREA_VAR]);
  double *eta = sae_doubles(host, survey->largest);
  for (size_t area = 0; area < survey->m; area++) {
    const sae_covariates rows = sae_area_rows(survey, area);
    for (size_t fit = 0; fit < curves->fits; fit++) {
      sae_linear_predictor(&rows, survey->p, curves->params + fit * model->n_params, eta);
      const double first = eta[0];
      sae_vec->exp(rows.n, eta, eta);
      const double log_mean = log(sae_vec->sum(rows.n, eta));
      samples.log_ratio[fit * survey->m + area] = log_mean - first;
      if (fit == 0)
        sae_count_nodes(log_mean, sqrt(variance), samples.total + area * SAE_COUNT_NODES,
                        samples.log_weight + area * SAE_COUNT_NODES);
    }
  }
  return samples;
}

/* A simulated sample's standardised effect is a point of a grid, which is wider than their
 * distribution and, under a log link, leans to the large ones that carry the variance. */
typedef struct {
  double sigma, quantile, z;
} stratum;

static stratum stratum_of(const sae_model *model, const sae_curves *curves,
                          const sae_samples *samples, size_t index) {
  const sae_family *family = sae_options_of(model)->family;
  const double sigma = sqrt(curves->params[model->survey.p + SAE_GLMM_AREA_VAR]);
  const double lean = family->distribution != SAE_BINOMIAL && !family->positive ? sigma : 0;
  const double quantile = sae_normal_quantile(((double)index + 0.5) / (double)samples->count);
  return (stratum){sigma, quantile, lean + 1.25 * sqrt(1 + lean * lean / 2) * quantile};
}

/* A Poisson total is put into its area's first row. */
void sae_take_sample(const sae_model *model, const sae_curves *curves, const sae_samples *samples,
                     size_t index, double *y) {
  const sae_survey *survey = &model->survey;
  const stratum at = stratum_of(model, curves, samples, index);
  const double effect = at.sigma * at.z;
  const sae_replicate replicate = {
      .params = curves->params, .seed = samples->seed, .number = (uint32_t)index + 1};
  memset(y, 0, survey->n * sizeof(double));
  for (size_t area = 0; area < survey->m; area++) {
    if (samples->total)
      y[survey->start[area]] = samples->total[area * SAE_COUNT_NODES + index];
    else
      model->type->draw_sample(model, &replicate, area, &effect, y + survey->start[area],
                               survey->n);
  }
}

void sae_weigh_sample(const sae_model *model, const sae_curves *curves, const sae_samples *samples,
                      size_t index, double *evidence) {
  const size_t m = model->survey.m;
  const stratum at = stratum_of(model, curves, samples, index);
  for (size_t area = 0; area < m; area++) {
    const size_t node = area * SAE_COUNT_NODES + index;
    const double constant =
        samples->total ? samples->log_weight[node] - sae_log_gamma(samples->total[node] + 1)
                       : (at.quantile * at.quantile - at.z * at.z) / 2 - evidence[area];
    for (size_t fit = 0; fit < curves->fits; fit++)
      evidence[fit * m + area] +=
          constant +
          (samples->total ? samples->total[node] * samples->log_ratio[fit * m + area] : 0);
  }
}
