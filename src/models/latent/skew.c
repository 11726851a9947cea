/* An area with few successes has a skewed posterior. Its mean linear predictor gets the skewness
 * and the kurtosis that its own rows' likelihood gives it, by the cubic of Cornish and Fisher
 * (1938). The draws keep their means and their variances. */
#include "bayes.h"

#include "../../numeric/quadrature.h"

void sae_apply_rows(const sae_system *s, sae_posterior_rows rows, const double *values,
                    double *scratch, double *out) {
  const size_t count = rows.effects->count;
  const size_t p = s->model->survey.p;
  sae_apply_combinations(s, rows.effects, values, scratch, out);
  for (size_t col = 0; col < p; col++)
    sae_vec->combine(count, 1, out, values[s->length - p + col], rows.x + col * count, 0, out);
}

static void fit_cubic(const double *node, const double *weight, double *logs, double *bend,
                      double *twist) {
  double most = -INFINITY;
  for (size_t k = 0; k < SAE_SITE_POINTS; k++)
    most = fmax(most, logs[k]);
  sae_vec->affine(SAE_SITE_POINTS, 1, logs, -most, logs);
  sae_vec->clamp(SAE_SITE_POINTS, logs, -600, 0, logs);
  sae_vec->exp(SAE_SITE_POINTS, logs, logs);
  sae_vec->multiply(SAE_SITE_POINTS, logs, weight, logs);
  const double mass = sae_vec->sum(SAE_SITE_POINTS, logs);
  const double mean = sae_vec->dot(SAE_SITE_POINTS, logs, node) / mass;
  double moment[3] = {0};
  for (size_t k = 0; k < SAE_SITE_POINTS; k++) {
    const double gap = node[k] - mean;
    const double square = logs[k] / mass * gap * gap;
    moment[0] += square;
    moment[1] += square * gap;
    moment[2] += square * gap * gap;
  }
  const double variance = fmax(moment[0], 0.01);
  const double skewness = fmax(fmin(moment[1] / (variance * sqrt(variance)), 1.5), -1.5);
  const double kurtosis = moment[2] / (variance * variance) - 3;
  *bend = skewness / 6;
  *twist = fmax(fmin((kurtosis - skewness * skewness * 4 / 3) / 24, 0.05), -0.02);
}

void sae_take_skews(sae_posterior *at, sae_posterior_rows areas, const sae_skews *skews) {
  sae_system *s = &at->system;
  const sae_survey *survey = &s->model->survey;
  double node[SAE_SITE_POINTS];
  double weight[SAE_SITE_POINTS];
  sae_hermite(SAE_SITE_POINTS, node, weight);
  sae_apply_rows(s, areas, s->mode, skews->scratch, skews->centre);
  sae_invert_sparse(&s->posterior.sparse);
  sae_combination_variances(s, areas.effects, false, areas.x, skews->scratch, skews->spread);
  sae_vec->clamp(survey->m, skews->spread, 1e-200, INFINITY, skews->spread);
  sae_vec->sqrt(survey->m, skews->spread, skews->spread);
  for (size_t k = 0; k < SAE_SITE_POINTS; k++) {
    for (size_t area = 0; area < survey->m; area++)
      for (int i = survey->start[area]; i < survey->start[area + 1]; i++)
        at->eta[i] = s->eta[i] + node[k] * skews->spread[area];
    sae_log_ratios(at);
    for (size_t area = 0; area < survey->m; area++) {
      double total = -node[k] * node[k] / 2;
      for (int i = survey->start[area]; i < survey->start[area + 1]; i++)
        total += at->density[i];
      skews->logs[area * SAE_SITE_POINTS + k] = total;
    }
  }
  for (size_t area = 0; area < survey->m; area++)
    fit_cubic(node, weight, skews->logs + area * SAE_SITE_POINTS, skews->bend + area,
              skews->twist + area);
}

void sae_skew_draw(const sae_system *s, sae_posterior_rows areas, const sae_skews *skews) {
  sae_apply_rows(s, areas, s->step, skews->scratch, skews->change);
  for (size_t area = 0; area < areas.effects->count; area++) {
    const double bend = skews->bend[area];
    const double twist = skews->twist[area];
    const double z =
        fmax(fmin((skews->change[area] - skews->centre[area]) / skews->spread[area], 4), -4);
    const double shrinks = bend * bend + 3 * twist * twist;
    skews->change[area] =
        skews->spread[area] * (bend * (z * z - 1) + z * (twist * (z * z - 3) - shrinks));
  }
}
