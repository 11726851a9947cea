/* The flexible model's fit, as its steps. */
#include "fit.h"

#include "../../numeric/newton.h"

#include <string.h>

static void carve_work(const sae_model *model, sae_workspace *space, sae_flex_fit *fit) {
  const size_t n = model->survey.n;
  const size_t m = model->survey.m;
  const size_t groups = sae_row_clusters(&model->survey) ? n : m;
  const size_t k = model->survey.p + SAE_MOST_KNOTS + 1;
  double **rows[] = {&fit->all_weight, &fit->weight, &fit->variance, &fit->precision,
                     &fit->s,          &fit->t,      &fit->eta,      &fit->residual,
                     &fit->error,      fit->spare,   fit->spare + 1, fit->spare + 2};
  double **of_groups[] = {&fit->group_mass, &fit->group_noise, &fit->group_mean, &fit->group_kept};
  double **of_areas[] = {&fit->area_mass, &fit->area_noise, &fit->area_mean,  &fit->area_leverage,
                         &fit->area_lean, &fit->score,      &fit->noise,      &fit->squares,
                         &fit->centre,    &fit->log_size,   &fit->first_level};
  for (size_t i = 0; i < sizeof rows / sizeof *rows; i++)
    *rows[i] = sae_carve(space, n);
  for (size_t i = 0; i < sizeof of_groups / sizeof *of_groups; i++)
    *of_groups[i] = sae_carve(space, groups);
  for (size_t i = 0; i < sizeof of_areas / sizeof *of_areas; i++)
    *of_areas[i] = sae_carve(space, m);
  fit->sorting = sae_carve(space, sae_population_scratch(n));
  fit->group_start = sae_carve_integers(space, groups + 1);
  fit->area_groups = sae_carve_integers(space, m + 1);
  fit->columns = sae_carve(space, n * k);
  fit->group_means = sae_carve(space, groups * k);
  fit->area_means = sae_carve(space, m * k);
  fit->cross = sae_carve(space, k * k);
  fit->inverse = sae_carve(space, k * k);
  fit->coefficients = sae_carve(space, k);
  fit->newton = sae_carve(space, sae_newton_work(k));
  fit->posteriors = (sae_flex_posterior *)sae_carve(space, m * SAE_FLEX_POSTERIOR);
}

static sae_status configure(sae_model *model) {
  sae_workspace size = {0};
  sae_flex_fit fit;
  carve_work(model, &size, &fit);
  model->work_size = size.used;
  model->n_params = 3 * model->survey.p + SAE_SHAPE_SIZE;
  model->effect_size = SAE_FLEX_EFFECTS;
  model->posterior_size = SAE_FLEX_POSTERIOR;
  model->predictors = 3;
  model->keeps_rows = sae_row_clusters(&model->survey) != NULL;
  return model->survey.m >= 2 ? SAE_OK : SAE_TOO_FEW_AREAS;
}

static void prepare(sae_model *model) {
  (void)model;
}

/* Finds the groups, the weights and s. A row in the mass gets an s that does no harm. */
static sae_flex_fit open_fit(const sae_model *model, const double *y, double *work,
                             sae_shape *shape) {
  const sae_survey *survey = &model->survey;
  const double *cluster = sae_row_clusters(survey);
  sae_flex_fit fit = {.model = model,
                      .survey = survey,
                      .options = sae_flex_options_of(model),
                      .y = y,
                      .shape = shape};
  carve_work(model, SAE_CARVING(work), &fit);
  sae_to_base(fit.options, survey->n, y, fit.s);
  for (size_t area = 0; area < survey->m; area++) {
    fit.area_groups[area] = (int)fit.groups;
    fit.log_size[area] = sae_area_log_size(survey, area);
    for (int i = survey->start[area]; i < survey->start[area + 1]; i++) {
      if (i == survey->start[area] || (cluster && cluster[i] != cluster[i - 1]))
        fit.group_start[fit.groups++] = i;
      fit.all_weight[i] = survey->weight ? survey->weight[i] : 1;
      fit.weight[i] = sae_in_mass(fit.options, y[i]) ? 0 : fit.all_weight[i];
      fit.s[i] = fit.weight[i] > 0 ? fit.s[i] : 0;
      fit.variance[i] = 1;
    }
  }
  fit.area_groups[survey->m] = (int)fit.groups;
  fit.group_start[fit.groups] = (int)survey->n;
  fit.total = sae_vec->sum(survey->n, fit.weight);
  fit.size = fit.total * fit.total / sae_vec->dot(survey->n, fit.weight, fit.weight);
  return fit;
}

/* Leaves the rows' residuals and weights under the parameters, and their `error`. */
static void condition_levels(sae_flex_fit *fit, const double *params,
                             sae_flex_posterior *posteriors) {
  const size_t n = fit->survey->n;
  const sae_shape *shape = fit->shape;
  const sae_covariates rows = sae_survey_rows(fit->survey, 0, 0, n);
  sae_to_latent(shape, n, fit->s, fit->t, NULL);
  sae_describe_flex(fit->model, params, &rows, fit->eta, fit->variance, fit->spare[0]);
  sae_vec->multiply(n, fit->variance, fit->variance, fit->variance);
  sae_vec->affine(n, 1 / shape->residual, fit->variance, 0, fit->variance);
  sae_vec->combine(n, 1, fit->t, -1, fit->eta, 0, fit->residual);
  fit->cluster = shape->cluster / shape->residual;
  fit->level = shape->whole_level / shape->residual;
  sae_weigh_rows(fit, fit->weight);
  sae_average_residuals(fit);
  sae_correct_means(fit);
  sae_condition_levels(fit, posteriors);
  sae_average_residuals(fit);
  sae_find_errors(fit, posteriors);
}

/* Of y, at the trimmed values. */
static double log_jacobian(const sae_flex_fit *fit) {
  const size_t n = fit->survey->n;
  double *slope = fit->spare[0];
  sae_to_latent(fit->shape, n, fit->s, fit->spare[1], slope);
  for (size_t i = 0; i < n; i++)
    slope[i] += sae_base_log_slope(fit->options, fit->s[i]);
  return sae_vec->dot(n, fit->weight, slope);
}

/* The scale, the spread and the regression, each given those before. */
static sae_status fit_regression(sae_flex_fit *fit, double *params) {
  const size_t n = fit->survey->n;
  memcpy(fit->columns, fit->survey->q, n * fit->survey->p * sizeof(double));
  sae_trim_values(fit);
  memcpy(fit->t, fit->s, n * sizeof(double));
  sae_status status = sae_fit_levels(fit, 2, params);
  if (status != SAE_OK)
    return status;
  sae_choose_scale(fit);
  sae_to_latent(fit->shape, n, fit->s, fit->t, NULL);
  status = sae_fit_levels(fit, fit->shape->knots > 0, params);
  if (status != SAE_OK)
    return status;
  sae_choose_spread(fit, params + sae_alpha_at(fit->model));
  return sae_fit_levels(fit, 1, params);
}

static sae_status fit(const sae_model *model, const double *y, double *work, sae_worker *worker,
                      double *params, sae_report *report) {
  const sae_survey *survey = &model->survey;
  memset(params, 0, model->n_params * sizeof(double));
  sae_flex_fit own = open_fit(model, y, work, (sae_shape *)(params + survey->p));
  if (!(own.size > 2))
    return SAE_SINGULAR;
  if (!isfinite(sae_vec->sum(survey->n, own.s)))
    return SAE_NOT_FINITE;
  const sae_status status = fit_regression(&own, params);
  if (status != SAE_OK)
    return status;
  if (!sae_continue(worker, 30 * survey->n * (survey->p + 10)))
    return SAE_STOPPED;
  if (report->covariance) {
    report->log_likelihood = sae_levels_likelihood(&own) + log_jacobian(&own);
    sae_levels_covariance(&own, report->covariance);
  }
  sae_correct_means(&own);
  sae_fit_effects(&own);
  condition_levels(&own, params, own.posteriors);
  sae_fit_spread_effect(&own);
  sae_condition_spreads(&own, own.posteriors);
  report->log_likelihood += sae_choose_mixture(&own);
  sae_match_distribution(&own, params);
  if (own.options->has_mass)
    report->log_likelihood += sae_fit_mass(&own, params + sae_gamma_at(model));
  const bool sound =
      isfinite(report->log_likelihood + own.shape->low_slope + own.shape->high_slope +
               own.shape->most + sae_vec->sum(SAE_FLEX_EFFECTS, own.shape->true_variance));
  return sound ? SAE_OK : SAE_NO_CONVERGENCE;
}

static void condition(const sae_model *model, const double *params, const double *y, double *work,
                      double *out) {
  sae_shape shape = *sae_shape_of(model, params);
  sae_flex_posterior *posteriors = (sae_flex_posterior *)out;
  sae_flex_fit own = open_fit(model, y, work, &shape);
  condition_levels(&own, params, posteriors);
  sae_condition_spreads(&own, posteriors);
  if (own.options->has_mass)
    sae_condition_mass(&own, params + sae_gamma_at(model), posteriors);
}

const sae_model_type sae_flexible = {
    .configure = configure,
    .prepare = prepare,
    .fit = fit,
    .condition = condition,
    .draw_sample = sae_draw_flex_sample,
    .narrow_levels = sae_narrow_flex_levels,
    .law = &sae_flex_law,
};
