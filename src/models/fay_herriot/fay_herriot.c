/* The area-level model of Fay and Herriot (1979): y_i = x_i'beta + u_i + e_i, with u_i ~ N(0, A)
 * and e_i ~ N(0, D_i), D_i known. Each area is one row. The target x'beta + u is the normal law
 * with no variance between units. The response arrives already transformed, since D is on that
 * scale. */
#include "fay_herriot.h"

#include "../normal/two_level.h"

#include <math.h>
#include <string.h>

static const char *const methods[] = {"REML", "ML", "FH", "PR", "ADM", "AML", NULL};

/* The state. */
enum { LOWEST_VAR, LARGEST_KNOWN_VAR, TOTAL_PRECISION, STATE_SIZE };

typedef struct {
  double *residual, *scratch, *removed, *search;
} fh_work;

static fh_work carve_work(const sae_survey *survey, sae_workspace *space) {
  fh_work w;
  w.residual = sae_carve(space, survey->m);
  w.scratch = sae_carve(space, survey->m);
  w.removed = sae_carve(space, survey->p);
  w.search = sae_carve(space, sae_two_level_work(survey->m, survey->p));
  return w;
}

static sae_status configure(sae_model *model) {
  const sae_survey *survey = &model->survey;
  sae_workspace size = {0};
  carve_work(survey, &size);
  sae_normal_sizes(model);
  model->work_size = size.used;
  model->state_size = STATE_SIZE;
  model->n_variances = 2;
  model->method = sae_choice(model->settings.method, methods);
  if (model->method < 0 || survey->largest > 1)
    return SAE_UNKNOWN_SETTING;
  /* With fewer, an adjusted likelihood rises for ever. */
  const size_t fewest = model->method == SAE_FH_ADM   ? survey->p + 3
                        : model->method == SAE_FH_AML ? 3
                                                      : 0;
  return survey->m >= fewest && survey->m > survey->p ? SAE_OK : SAE_TOO_FEW_AREAS;
}

/* An area with D = 0 would have infinite weight at A = 0, so A + min D is kept above the floor. */
static void prepare(sae_model *model) {
  const sae_survey *survey = &model->survey;
  double least = INFINITY;
  double largest = 0;
  for (size_t i = 0; i < survey->m; i++) {
    least = sae_known_variances(survey)[i] < least ? sae_known_variances(survey)[i] : least;
    largest = sae_known_variances(survey)[i] > largest ? sae_known_variances(survey)[i] : largest;
  }
  model->state[LOWEST_VAR] = fmax(model->settings.floor - least, 0);
  model->state[LARGEST_KNOWN_VAR] = largest;
  model->state[TOTAL_PRECISION] = 0;
  for (size_t i = 0; i < survey->m && (model->method == SAE_FH_ADM || model->method == SAE_FH_AML);
       i++)
    model->state[TOTAL_PRECISION] +=
        1 / (sae_known_variances(survey)[i] + model->state[LOWEST_VAR]);
}

/* Prasad and Rao (1990): (rss - sum D_i (1 - h_i)) / (m - p), with h_i the leverage. */
static double prasad_rao(const sae_survey *survey, double rss) {
  double expected = sae_vec->sum(survey->m, sae_known_variances(survey));
  for (size_t k = 0; k < survey->p; k++) {
    const double *q = survey->q + k * survey->m;
    double sums[2];
    sae_vec->weighted_dots(survey->m, sae_known_variances(survey), q, q, sums);
    expected -= sums[0];
  }
  return (rss - expected) / (double)(survey->m - survey->p);
}

/* Every estimate is below 10 (rss + max D), with rss that of least squares. An adjusted
 * likelihood's score is positive up to 2 / sum(1 / D). */
static sae_status estimate_variance(const sae_model *model, sae_two_level problem, double *work,
                                    sae_worker *worker, sae_two_level_fit *best) {
  const double rss = sae_vec->dot(problem.m, problem.response, problem.response);
  problem.highest = 10 * (rss + model->state[LARGEST_KNOWN_VAR]);
  if (model->method == SAE_FH_MATCHING)
    return sae_two_level_match(&problem, work, worker, best);
  if (model->method == SAE_FH_PRASAD_RAO)
    return sae_two_level_at(&problem, fmax(prasad_rao(&model->survey, rss), problem.lowest), work,
                            worker, best);
  problem.adjusted = model->method == SAE_FH_ADM || model->method == SAE_FH_AML;
  if (problem.adjusted)
    problem.lowest = fmax(problem.lowest, 1 / model->state[TOTAL_PRECISION]);
  const sae_status status = sae_two_level_maximise(&problem, work, worker, best);
  if (status == SAE_OK && problem.adjusted)
    best->criterion -= 2 * log(best->theta);
  return status;
}

static sae_status fit_given(const sae_model *model, const double *y, bool keep_variance,
                            double *work, sae_worker *worker, double *params, sae_report *report) {
  const sae_survey *survey = &model->survey;
  const size_t m = survey->m;
  const fh_work w = carve_work(survey, SAE_CARVING(work));
  memcpy(w.residual, y, m * sizeof(double));
  sae_add_offset(survey, 0, m, -1, w.residual);
  sae_remove_regression(survey, w.residual, w.removed, w.scratch);
  const sae_two_level problem = {.m = m,
                                 .p = survey->p,
                                 .z = survey->q,
                                 .response = w.residual,
                                 .known_var = sae_known_variances(survey),
                                 .restricted =
                                     model->method == SAE_FH_REML || model->method == SAE_FH_ADM,
                                 .lowest = model->state[LOWEST_VAR]};
  sae_two_level_fit best;
  const sae_status status =
      keep_variance
          ? sae_two_level_at(&problem, fmax(params[survey->p + SAE_AREA_VAR], problem.lowest),
                             w.search, worker, &best)
          : estimate_variance(model, problem, w.search, worker, &best);
  if (status != SAE_OK)
    return status;

  const double change_of_basis = sae_two_level_report(survey, &best, w.removed, 1, params, report);
  double *rest = params + survey->p;
  rest[SAE_AREA_VAR] = best.theta;
  rest[SAE_UNIT_VAR] = rest[SAE_LAMBDA] = rest[SAE_SHIFT] = 0;
  const double df = (double)(problem.restricted ? m - survey->p : m);
  report->log_likelihood =
      (best.criterion - df * SAE_LOG_2PI) / 2 + (problem.restricted ? change_of_basis : 0);
  report->flags = best.theta == problem.lowest ? SAE_ZERO_VARIANCE : 0;
  return SAE_OK;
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
  double *eta = work;
  sae_vec->linear(survey->m, survey->p, survey->x, survey->m, params, eta);
  sae_add_offset(survey, 0, survey->m, 1, eta);
  for (size_t i = 0; i < survey->m; i++)
    sae_normal_posterior(params[survey->p + SAE_AREA_VAR], y[i] - eta[i],
                         sae_known_variances(survey)[i], posteriors + i * SAE_NORMAL_POSTERIOR);
}

static void draw_sample(const sae_model *model, const sae_replicate *replicate, size_t area,
                        const double *effect, double *y, size_t stride) {
  (void)stride;
  const sae_survey *survey = &model->survey;
  double error = 0;
  sae_vec->linear(1, survey->p, survey->x + area, survey->m, replicate->params, y);
  sae_add_offset(survey, area, 1, 1, y);
  sae_draw_noise(sae_sample_noise(replicate, survey, area), 0, 1, y, &error);
  *y += *effect + sqrt(sae_known_variances(survey)[area]) * error;
}

const sae_model_type sae_fay_herriot = {
    .configure = configure,
    .prepare = prepare,
    .fit = fit,
    .regress = regress,
    .condition = condition,
    .draw_sample = draw_sample,
    .moments = sae_fay_herriot_moments,
    .law = &sae_normal_law,
};
