/* What the checks of a fit need of the survey's rows. */
#include "flex.h"

static double expected(const sae_model *model, const sae_predictor *predictor,
                       const double *posterior, const double *eta) {
  const double one = 1;
  double sum = 0;
  sae_flex_expect(model, predictor, posterior, &(sae_tile){.n = 1, .eta = eta, .weight = &one},
                  NULL, &sum);
  return sum;
}

/* `posterior` is a point mass. */
static void describe_row(const sae_model *model, const double *params, const double *posterior,
                         const double *eta, size_t i, const sae_flex_rows *out) {
  const sae_flex_options *options = sae_flex_options_of(model);
  const sae_shape *shape = sae_shape_of(model, params);
  const sae_flex_posterior *own = (const sae_flex_posterior *)posterior;
  const sae_flex_units unit = {1, eta, eta + SAE_TILE, eta + (size_t)2 * SAE_TILE};
  const double y = model->survey.y[i];
  const int kind = SAE_POVERTY_RATE;
  const sae_indicators rate = {.count = 1, .kind = &kind};
  sae_predictor predictor = {.params = params, .indicators = &rate, .line = y};
  out->below[i] = expected(model, &predictor, posterior, eta);
  predictor.line = y + 1e-11 * (y != 0 ? fabs(y) : options->unit);
  out->up_to[i] = expected(model, &predictor, posterior, eta);

  double chance = 0;
  if (options->has_mass)
    sae_mass_chances(own, unit, &chance);
  if (sae_in_mass(options, y)) {
    out->t[i] = *eta;
    out->sd[i] = INFINITY;
    out->log_density[i] = log(chance);
    return;
  }
  double s = 0;
  double log_slope = 0;
  sae_to_base(options, 1, &y, &s);
  sae_to_latent(shape, 1, &s, out->t + i, &log_slope);
  double density = 0;
  for (size_t node = 0; node < sae_flex_nodes(shape, own); node++) {
    double mean = 0;
    double variance = 0;
    const double share = sae_flex_node(shape, own, node, unit, &mean, &variance);
    density += share * exp(-(out->t[i] - mean) * (out->t[i] - mean) / (2 * variance)) /
               sqrt(6.283185307179586 * variance);
  }
  out->sd[i] = sqrt(*unit.sd * *unit.sd + shape->cluster);
  out->log_density[i] = log((1 - chance) * density) + log_slope + sae_base_log_slope(options, s);
}

sae_status sae_describe_survey(const sae_model *model, const double *params,
                               const double *posteriors, const sae_host *host,
                               const sae_flex_rows *out) {
  const sae_survey *survey = &model->survey;
  const sae_law *law = &sae_flex_law;
  const int kind = SAE_MEAN;
  const sae_indicators mean = {.count = 1, .kind = &kind};
  sae_predictor predictor = {.params = params, .indicators = &mean};
  const sae_status status = law->plan_table(model, (sae_reach){0}, &predictor);
  if (status != SAE_OK)
    return status;
  predictor.table = sae_doubles(host, predictor.grid.nodes);
  law->fill_table(model, &predictor);
  sae_flex_posterior prior;
  sae_flex_posterior point;
  for (size_t area = 0; area < survey->m; area++) {
    const double *posterior = posteriors + area * SAE_FLEX_POSTERIOR;
    double effect[SAE_FLEX_EFFECTS];
    law->area_prior(model, params, (int)area, false, (double *)&prior);
    law->mode(model, posterior, effect);
    law->point_mass(model, effect, (double *)&point);
    for (size_t i = (size_t)survey->start[area]; i < (size_t)survey->start[area + 1]; i++) {
      double eta[3 * SAE_TILE];
      const sae_covariates row = sae_survey_rows(survey, area, i, 1);
      law->describe(model, params, &row, eta, NULL);
      out->mean[i] = expected(model, &predictor, posterior, eta);
      out->prior_mean[i] = expected(model, &predictor, (double *)&prior, eta);
      describe_row(model, params, (double *)&point, eta, i, out);
    }
  }
  return SAE_OK;
}
