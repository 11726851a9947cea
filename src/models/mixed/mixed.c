/* The general linear mixed model as the engine knows it. Its law has only the effects: it predicts
 * linear targets, which targets.c does without a census pass. */
#include "../normal/two_level.h"
#include "likelihood.h"

#include <string.h>

static const char *const methods[] = {"REML", "ML", NULL};

typedef struct {
  sae_mixed_problem problem;
  sae_block block;
  double *removed, *search, *scratch;
} mixed_work;

static mixed_work carve_work(const sae_model *model, sae_workspace *space) {
  const sae_survey *survey = &model->survey;
  mixed_work w;
  w.problem = sae_carve_mixed(model, space);
  w.block = sae_carve_block(survey, space);
  w.removed = sae_carve(space, survey->p);
  w.search = sae_carve(space, sae_mixed_search_work(model));
  w.scratch = sae_carve(space, survey->largest * (4 * sae_effect_count(survey) + 2));
  return w;
}

/* A posterior is the effect's mean, and a root of its covariance. The details are the information,
 * the gradient of log det X'V^-1 X, each row's level and its variance, and for each block
 * M Z'R^-1 q. */
static sae_status configure(sae_model *model) {
  const sae_survey *survey = &model->survey;
  const size_t k = sae_effect_count(survey);
  const size_t directions = sae_mixed_directions(model);
  const size_t absorbed = sae_has_fixed_effects(model) ? k * survey->m : 0;
  model->method = sae_choice(model->settings.method, methods);
  if (model->method < 0 || k > SAE_MOST_EFFECTS)
    return SAE_UNKNOWN_SETTING;
  sae_workspace size = {0};
  carve_work(model, &size);
  model->work_size = size.used;
  model->n_params = survey->p + directions + absorbed;
  model->keeps_rows = sae_row_times(survey) || sae_structure_of(model)->level != SAE_NO_LEVEL;
  model->effect_size = k;
  model->posterior_size = k + k * k;
  model->details_size = directions * (directions + 1) + 2 * survey->n + k * survey->p * survey->m;
  return survey->n > survey->p + absorbed ? SAE_OK : SAE_TOO_FEW_AREAS;
}

static void prepare(sae_model *model) {
  (void)model;
}

/* Each row's level, and its variance given y and the coefficients. */
static void predict_levels(const sae_model *model, sae_variances at, const sae_block *block,
                           const double *solved, double *out) {
  const sae_series *series = &block->series;
  for (size_t j = 0; j < series->count; j++) {
    const size_t first = (size_t)series->start[j];
    const size_t n = (size_t)series->start[j + 1] - first;
    double loading[SAE_MOST_EFFECTS];
    double half[SAE_MOST_EFFECTS];
    const size_t k = sae_has_fixed_effects(model) ? 0 : block->k;
    for (size_t col = 0; col < k; col++)
      loading[col] = block->kappa[j] *
                     sae_small_dot(n, block->ones + first, block->z + col * block->stride + first);
    sae_small_product(k, k, 1, block->root, true, loading, false, half);
    const double level = at.level * sae_series_sum(series, j, solved);
    for (size_t i = first; i < first + n; i++) {
      out[2 * i] = level;
      out[2 * i + 1] = at.scale * (block->kappa[j] + sae_small_dot(k, half, half));
    }
  }
}

static void fill_details(const sae_model *model, const double *params, const double *y,
                         mixed_work *w, double *details) {
  const sae_survey *survey = &model->survey;
  const size_t directions = sae_mixed_directions(model);
  const size_t k = sae_effect_count(survey);
  const sae_variances at = sae_mixed_variances(model, params);
  double *levels = details + directions * (directions + 1);
  memset(details, 0, directions * directions * sizeof(double));
  details[0] = (double)(survey->n - (sae_has_fixed_effects(model) ? k * survey->m : 0)) / 2;
  sae_mixed_gradient(&w->problem, true, details + directions * directions);
  for (size_t index = 0; index < survey->m; index++) {
    const size_t first = (size_t)survey->start[index];
    double effect[SAE_MOST_EFFECTS];
    sae_open_block(model, at, index, &w->block);
    sae_add_information(&w->block, w->scratch, details);
    sae_predict_effect(model, params, index, &w->block, y + first, w->scratch, effect);
    predict_levels(model, at, &w->block, w->scratch, levels + 2 * first);
    memcpy(levels + 2 * survey->n + index * k * survey->p,
           w->problem.carried + index * k * (survey->p + 1), k * survey->p * sizeof(double));
  }
}

/* Takes each block's own regression on Z out of y. That changes no likelihood with fixed effects,
 * and keeps the digits that their size would cost. */
static void remove_curves(const sae_model *model, mixed_work *w, double *y) {
  const sae_survey *survey = &model->survey;
  for (size_t index = 0; index < survey->m; index++) {
    double effect[SAE_MOST_EFFECTS];
    sae_open_block(model, (sae_variances){.scale = 1}, index, &w->block);
    sae_solve_block(&w->block, NULL, y + survey->start[index], effect);
  }
}

/* Estimates the coefficients at the variances in params, and, if it is zero, sigma^2. */
static sae_status finish(const sae_model *model, const double *y, mixed_work *w, double *params,
                         sae_report *report) {
  const sae_survey *survey = &model->survey;
  const size_t p = survey->p;
  sae_mixed_problem *problem = &w->problem;
  double *rest = params + p;
  const double deviance = sae_mixed_deviance(problem, sae_mixed_variances(model, params));
  if (!isfinite(deviance))
    return sae_continue(problem->worker, 0) ? SAE_SINGULAR : SAE_STOPPED;
  if (rest[SAE_SCALE] == 0)
    rest[SAE_SCALE] = problem->rss / problem->df;
  for (size_t col = 0; col < p; col++)
    memcpy(problem->weights + col * p, problem->normal + col * (p + 1), p * sizeof(double));
  const sae_two_level_fit solved = {.beta = problem->beta, .inverse = problem->weights};
  const double change_of_basis =
      sae_two_level_report(survey, &solved, w->removed, rest[SAE_SCALE], params, report);
  report->log_likelihood = (model->method == SAE_MIXED_REML ? change_of_basis : 0) -
                           (deviance + problem->df * (SAE_LOG_2PI + 1 - log(problem->df))) / 2;
  for (size_t index = 0; index < survey->m && sae_has_fixed_effects(model); index++) {
    sae_open_block(model, sae_mixed_variances(model, params), index, &w->block);
    sae_predict_effect(model, params, index, &w->block, y + survey->start[index], w->scratch,
                       rest + sae_mixed_directions(model) + index * sae_effect_count(survey));
  }
  if (report->details)
    fill_details(model, params, y, w, report->details);
  return SAE_OK;
}

static sae_status fit_given(const sae_model *model, const double *y, bool keep_variances,
                            double *work, sae_worker *worker, double *params, sae_report *report) {
  const size_t n = model->survey.n;
  mixed_work w = carve_work(model, SAE_CARVING(work));
  double *own = w.problem.y;
  const double before = sae_vec->dot(n, y, y);
  if (!isfinite(before))
    return SAE_NOT_FINITE;
  memcpy(own, y, n * sizeof(double));
  sae_add_offset(&model->survey, 0, n, -1, own);
  if (sae_has_fixed_effects(model))
    remove_curves(model, &w, own);
  sae_remove_regression(&model->survey, own, w.removed, w.problem.column);
  if (!(sae_vec->dot(n, own, own) > 1e-27 * before))
    return SAE_NO_RESIDUAL;
  sae_start_mixed(&w.problem, worker);
  const sae_status status =
      keep_variances
          ? SAE_OK
          : sae_maximise_mixed(&w.problem, w.search, params + model->survey.p, &report->flags);
  if (status != SAE_STOPPED && !keep_variances && w.problem.rss < 1e-11 * sae_vec->dot(n, own, own))
    return SAE_NO_RESIDUAL;
  return status == SAE_OK ? finish(model, y, &w, params, report) : status;
}

static sae_status fit(const sae_model *model, const double *y, double *work, sae_worker *worker,
                      double *params, sae_report *report) {
  return fit_given(model, y, false, work, worker, params, report);
}

static sae_status regress(const sae_model *model, const double *y, double *work, sae_worker *worker,
                          double *params, sae_report *report) {
  return fit_given(model, y, true, work, worker, params, report);
}

static void condition(const sae_model *model, const double *params, const double *y, double *work,
                      double *posteriors) {
  const sae_survey *survey = &model->survey;
  const sae_variances at = sae_mixed_variances(model, params);
  mixed_work w = carve_work(model, SAE_CARVING(work));
  for (size_t index = 0; index < survey->m; index++) {
    double *posterior = posteriors + index * model->posterior_size;
    sae_open_block(model, at, index, &w.block);
    sae_predict_effect(model, params, index, &w.block, y + survey->start[index], w.scratch,
                       posterior);
    sae_vec->affine(sae_effect_count(survey) * sae_effect_count(survey), sqrt(at.scale),
                    w.block.root, 0, posterior + sae_effect_count(survey));
  }
}

static void prior(const sae_model *model, const double *params, double *posterior) {
  const size_t k = sae_effect_count(&model->survey);
  const sae_variances at = sae_mixed_variances(model, params);
  memset(posterior, 0, k * sizeof(double));
  sae_vec->affine(k * k, sqrt(at.scale), at.root, 0, posterior + k);
}

static void draw_effect(const sae_model *model, const double *posterior, sae_noise noise,
                        bool mirrored, double *effect) {
  const size_t k = sae_effect_count(&model->survey);
  double normals[SAE_MOST_EFFECTS];
  sae_draw_noise(noise, 0, k, NULL, normals);
  sae_small_product(k, k, 1, posterior + k, false, normals, false, effect);
  sae_vec->combine(k, 1, posterior, mirrored ? -1 : 1, effect, 0, effect);
}

void sae_true_block_effect(const sae_model *model, const sae_replicate *replicate, int index,
                           uint64_t place, double *effect) {
  const size_t k = sae_effect_count(&model->survey);
  double posterior[SAE_MOST_EFFECTS + SAE_EFFECTS_SQUARED];
  prior(model, replicate->params, posterior);
  if (sae_has_fixed_effects(model) && index >= 0)
    memcpy(posterior,
           replicate->params + model->survey.p + sae_mixed_directions(model) + (size_t)index * k,
           k * sizeof(double));
  draw_effect(model, posterior, sae_replicate_noise(replicate, place, SAE_FOR_TRUE_EFFECT), false,
              effect);
}

/* The stream's positions from n on are the levels' own. A negative lambda has no levels, and
 * shrinks the errors' mean instead. */
void sae_draw_residuals(const sae_model *model, const sae_replicate *replicate, size_t index,
                        double *levels, double *errors) {
  const sae_survey *survey = &model->survey;
  const sae_variances at = sae_mixed_variances(model, replicate->params);
  const sae_noise noise = sae_sample_noise(replicate, survey, index);
  const size_t first = (size_t)survey->start[index];
  const size_t n = (size_t)survey->start[index + 1] - first;
  const double *id = sae_row_series(survey) + first;
  sae_draw_noise(noise, 0, n, NULL, errors);
  for (size_t i = 1; i < n && sae_row_times(survey); i++) {
    if (id[i] == id[i - 1]) {
      double phi[3];
      double slope[3];
      const sae_series pair = {2, 1, (int[]){0, 2}, phi, slope};
      sae_link_series(sae_row_times(survey) + first + i - 1, at.rho, &pair);
      sae_colour(&pair, errors + i - 1);
    }
  }
  const double mean = sae_vec->sum(n, errors) / (double)n;
  const double pull = at.level < 0 ? mean * (1 - sqrt(1 + at.level * (double)n)) : 0;
  sae_vec->affine(n, sqrt(at.scale), errors, -sqrt(at.scale) * pull, errors);

  double normals[SAE_NORMAL_BLOCK] = {0};
  for (size_t i = 0, j = 0; i < n; i++) {
    const bool starts = i == 0 || id[i] != id[i - 1];
    j += starts && i > 0;
    if (starts && j % SAE_NORMAL_BLOCK == 0 && at.level > 0)
      sae_draw_noise(noise, n + j, SAE_NORMAL_BLOCK, NULL, normals);
    const double level = sqrt(at.scale * fmax(at.level, 0)) * normals[j % SAE_NORMAL_BLOCK];
    if (levels)
      levels[i] = level;
    else
      errors[i] += level;
  }
}

static void draw_sample(const sae_model *model, const sae_replicate *replicate, size_t area,
                        const double *effect, double *y, size_t stride) {
  (void)effect, (void)stride;
  const sae_survey *survey = &model->survey;
  const size_t first = (size_t)survey->start[area];
  const size_t n = (size_t)survey->start[area + 1] - first;
  double own[SAE_MOST_EFFECTS];
  sae_true_block_effect(model, replicate, (int)area, survey->place[area], own);
  sae_draw_residuals(model, replicate, area, NULL, y);
  sae_add_offset(survey, first, n, 1, y);
  for (size_t col = 0; col < survey->p; col++)
    sae_vec->combine(n, 1, y, replicate->params[col], survey->x + col * survey->n + first, 0, y);
  for (size_t col = 0; col < sae_effect_count(survey); col++)
    sae_vec->combine(n, 1, y, own[col], sae_effect_design(survey) + col * survey->n + first, 0, y);
}

static const sae_law law = {.prior = prior, .draw_effect = draw_effect};

const sae_model_type sae_mixed = {
    .needs_no_design = true,
    .configure = configure,
    .prepare = prepare,
    .fit = fit,
    .regress = regress,
    .condition = condition,
    .draw_sample = draw_sample,
    .law = &law,
};
