/* The area-level model of Fay and Herriot (1979): y_i = x_i'beta + u_i + e_i, with u_i ~ N(0, A)
 * and e_i ~ N(0, D_i), D_i known. Each area is one row. The target x'beta + u is the normal law
 * with no variance between units. */
#include "normal_law.h"
#include "two_level.h"

#include <math.h>
#include <string.h>

enum { REML, ML };
static const char *const methods[] = {"REML", "ML", NULL};

/* The state. */
enum { LOWEST_VAR, LARGEST_KNOWN_VAR, STATE_SIZE };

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
  model->method = sae_choice(model->settings.method, methods);
  const bool is_valid = model->method >= 0 && survey->known_var && survey->n == survey->m &&
                        model->settings.transform.kind == SAE_IDENTITY;
  return is_valid ? SAE_OK : SAE_UNKNOWN_SETTING;
}

/* An area with D = 0 would have infinite weight at A = 0, so A + min D is kept above 1e-8 of the
 * typical D. That is the geometric mean of those that are not zero up to rounding. */
static void prepare(sae_model *model) {
  const sae_survey *survey = &model->survey;
  double least = INFINITY;
  double largest = 0;
  for (size_t i = 0; i < survey->m; i++) {
    least = survey->known_var[i] < least ? survey->known_var[i] : least;
    largest = survey->known_var[i] > largest ? survey->known_var[i] : largest;
  }
  double log_total = 0;
  double count = 0;
  for (size_t i = 0; i < survey->m && least < 1e-8 * largest; i++) {
    if (survey->known_var[i] > 1e-20 * largest) {
      log_total += log(survey->known_var[i]);
      count++;
    }
  }
  model->state[LOWEST_VAR] = count > 0 ? fmax(1e-8 * exp(log_total / count) - least, 0) : 0;
  model->state[LARGEST_KNOWN_VAR] = largest;
}

static sae_status fit(const sae_model *model, const double *y, double *work, sae_worker *worker,
                      double *params, sae_report *report) {
  const sae_survey *survey = &model->survey;
  const size_t m = survey->m;
  const fh_work w = carve_work(survey, SAE_CARVING(work));
  memcpy(w.residual, y, m * sizeof(double));
  sae_remove_regression(survey, w.residual, w.removed, w.scratch);

  /* The score is negative beyond rss / (m - p) + max D, with rss that of least squares. */
  const sae_two_level problem = {
      .m = m,
      .p = survey->p,
      .z = survey->q,
      .response = w.residual,
      .known_var = survey->known_var,
      .restricted = model->method == REML,
      .lowest = model->state[LOWEST_VAR],
      .highest = 2 * (sae_vec->dot(m, w.residual, w.residual) + model->state[LARGEST_KNOWN_VAR])};
  sae_two_level_fit best;
  const sae_status status = sae_two_level_maximise(&problem, w.search, worker, &best);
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

static void condition(const sae_model *model, const double *params, const double *y, double *work,
                      double *beliefs) {
  const sae_survey *survey = &model->survey;
  double *eta = work;
  sae_vec->linear(survey->m, survey->p, survey->x, survey->m, params, eta);
  for (size_t i = 0; i < survey->m; i++)
    sae_normal_belief(params[survey->p + SAE_AREA_VAR], y[i] - eta[i], survey->known_var[i],
                      beliefs + i * SAE_NORMAL_BELIEF);
}

static void draw_sample(const sae_model *model, const sae_world *world, size_t area,
                        const double *effect, double *y) {
  const sae_survey *survey = &model->survey;
  double error = 0;
  sae_normals(sae_world_stream(world, survey->place[area], SAE_FOR_SURVEY_UNITS), 0, 1, &error);
  sae_vec->linear(1, survey->p, survey->x + area, survey->m, world->params, y);
  *y += *effect + sqrt(survey->known_var[area]) * error;
}

const sae_model_type sae_fay_herriot = {
    .name = "fh",
    .configure = configure,
    .prepare = prepare,
    .fit = fit,
    .condition = condition,
    .draw_sample = draw_sample,
    .law = &sae_normal_law,
};
