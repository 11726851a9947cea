/* Fitting the model of field.h. Its effects are not independent, so it keeps no posteriors, and
 * targets.c predicts. */
#include "field.h"

#include "../../numeric/climb.h"
#include "../../numeric/linalg.h"
#include "../normal/law.h"
#include "../normal/two_level.h"

#include <math.h>
#include <string.h>

static const char *const methods[] = {"REML", "ML", NULL};

typedef struct {
  sae_field_system system;
  sae_field_block block;
  double *z, *divided;        /* cells x columns: q, the response, and zeros up to a whole vector */
  double *response;           /* cells */
  double *residual, *scratch; /* n */
  double *removed, *cross;
} field_work;

static size_t padded_columns(const sae_survey *survey) {
  return (survey->p + 8) / 8 * 8;
}

static field_work carve_work(const sae_model *model, sae_workspace *space) {
  const sae_survey *survey = &model->survey;
  const size_t cells = sae_field_cells(sae_field_of(model));
  const size_t columns = padded_columns(survey);
  field_work w;
  w.system = sae_carve_field_system(model, space);
  w.block = sae_carve_field_block(sae_field_of(model), columns, space);
  w.z = sae_carve(space, cells * columns);
  w.divided = sae_carve(space, cells * columns);
  w.response = sae_carve(space, cells);
  w.residual = sae_carve(space, survey->n);
  w.scratch = sae_carve(space, survey->n);
  w.removed = sae_carve(space, survey->p);
  w.cross = sae_carve(space, columns * columns);
  return w;
}

static sae_status configure(sae_model *model) {
  const sae_survey *survey = &model->survey;
  model->method = sae_choice(model->settings.method, methods);
  if (model->method < 0)
    return SAE_UNKNOWN_SETTING;
  sae_workspace size = {0};
  carve_work(model, &size);
  model->details_size = 2;
  model->n_variances = SAE_FIELD_PARAMS;
  model->n_params = survey->p + SAE_FIELD_PARAMS;
  model->dependent = true;
  model->posterior_size = 1;
  model->work_size = model->draw_size = size.used;
  model->state_size = sae_field_cells(sae_field_of(model)) * (survey->p + 1);
  return survey->n > survey->p ? SAE_OK : SAE_TOO_FEW_AREAS;
}

static double floored(const sae_model *model, size_t row) {
  return fmax(sae_known_variances(&model->survey)[row], model->settings.floor);
}

static void prepare(sae_model *model) {
  const sae_survey *survey = &model->survey;
  const size_t cells = sae_field_cells(sae_field_of(model));
  memset(model->state, 0, model->state_size * sizeof(double));
  for (size_t row = 0; row < survey->n; row++) {
    const size_t cell = (size_t)sae_field_of(model)->cell[row];
    model->state[cell] = 1 / floored(model, row);
    for (size_t k = 0; k < survey->p; k++)
      model->state[(k + 1) * cells + cell] = survey->q[k * survey->n + row];
  }
}

typedef struct {
  const sae_model *model;
  field_work w;
  sae_worker *worker;
  double unit; /* a typical sampling error */
} search;

static void load_response(search *s, const double *y) {
  const sae_survey *survey = &s->model->survey;
  const size_t cells = sae_field_cells(sae_field_of(s->model));
  const size_t columns = s->w.block.columns;
  memcpy(s->w.residual, y, survey->n * sizeof(double));
  sae_add_offset(survey, 0, survey->n, -1, s->w.residual);
  sae_remove_regression(survey, s->w.residual, s->w.removed, s->w.scratch);
  memset(s->w.z, 0, cells * columns * sizeof(double));
  memset(s->w.response, 0, cells * sizeof(double));
  double logs = 0;
  for (size_t row = 0; row < survey->n; row++) {
    const size_t cell = (size_t)sae_field_of(s->model)->cell[row];
    for (size_t k = 0; k < survey->p; k++)
      s->w.z[cell * columns + k] = survey->q[k * survey->n + row];
    s->w.z[cell * columns + survey->p] = s->w.response[cell] = s->w.residual[row];
    logs += log(floored(s->model, row));
  }
  s->unit = exp(logs / (double)(2 * survey->n));
}

/* Less its constants. Leaves the factor of q'V^-1 q in `cross`, and beta in its column p. */
static double log_likelihood(search *s, const double *theta) {
  const sae_survey *survey = &s->model->survey;
  const sae_field *field = sae_field_of(s->model);
  const size_t cells = sae_field_cells(field);
  const size_t p = survey->p;
  const size_t k = s->w.block.columns;
  double *cross = s->w.cross;
  if (!sae_continue(s->worker, field->areas * field->width * field->width + 20 * cells * k))
    return NAN;
  if (!sae_factor_field(&s->w.system, theta))
    return -INFINITY;
  sae_divide_by_field(&s->w.system, &s->w.block, s->w.z, s->w.divided);
  for (size_t col = 0; col <= p; col++)
    sae_vec->linear(k, cells, s->w.divided, k,
                    col < p ? sae_cell_design(s->model) + col * cells : s->w.response,
                    cross + col * k);
  double *beta = cross + p * k;
  if (!sae_cholesky(p, cross, k))
    return -INFINITY;
  memcpy(s->w.block.row, beta, p * sizeof(double));
  sae_cholesky_solve(p, cross, k, beta);
  const double twice = sae_vec->dot(p, beta, s->w.block.row) - beta[p] - s->w.system.log_det -
                       (s->model->method == SAE_FIELD_REML ? sae_cholesky_log_det(p, cross, k) : 0);
  return isfinite(twice) ? twice / 2 : -INFINITY;
}

static const double MOST_PHI = 0.999;

/* The search runs over the parameters that the model has, on scales where the ends of their ranges
 * are smooth turning points: the asinh of a marginal standard deviation, and the arcsine of a
 * correlation. */
static void to_theta(const search *s, const double *x, double *theta) {
  const sae_field *field = sae_field_of(s->model);
  double all[SAE_FIELD_PARAMS] = {0};
  for (size_t j = 0; j < SAE_FIELD_PARAMS; j++)
    all[j] = sae_field_has(field, j) ? *x++ : 0;
  const double area_sd = 0.5 * s->unit * sinh(all[SAE_FIELD_AREA_VAR]);
  const double time_sd = 0.5 * s->unit * sinh(all[SAE_FIELD_TIME_VAR]);
  const double sine = sin(all[SAE_FIELD_PHI]);
  const double phi = MOST_PHI * (field->alternates || field->periods == 1 ? sine : (1 + sine) / 2);
  theta[SAE_FIELD_AREA_VAR] = area_sd * area_sd;
  theta[SAE_FIELD_RHO] = field->most_rho * sin(all[SAE_FIELD_RHO]);
  theta[SAE_FIELD_TIME_VAR] = time_sd * time_sd * (1 - phi * phi);
  theta[SAE_FIELD_PHI] = phi;
}

static double surface(const double *x, void *context) {
  double theta[SAE_FIELD_PARAMS];
  to_theta(context, x, theta);
  return log_likelihood(context, theta);
}

static size_t set_start(const sae_field *field, double spread, double angle, double *x) {
  size_t count = 0;
  for (size_t j = 0; j < SAE_FIELD_PARAMS; j++)
    if (sae_field_has(field, j))
      x[count++] = j == SAE_FIELD_RHO || j == SAE_FIELD_PHI ? angle : spread;
  return count;
}

/* Sets each variance to zero, with its correlation, where that loses nothing. */
static int snap_to_zero(search *s, double *theta, double value) {
  int flags = 0;
  for (size_t j = 0; j < SAE_FIELD_PARAMS; j += 2) {
    double without[SAE_FIELD_PARAMS];
    memcpy(without, theta, sizeof without);
    without[j] = without[j + 1] = 0;
    if (sae_field_has(sae_field_of(s->model), j) && log_likelihood(s, without) > value - 1e-7) {
      memcpy(theta, without, sizeof without);
      flags = SAE_ZERO_VARIANCE;
    }
  }
  return flags;
}

/* A variance of zero hides its correlation from the search, so others are then tried. */
static sae_status maximise(search *s, double *theta, int *flags) {
  static const double angles[] = {0.4, -0.9, 1.1};
  const sae_survey *survey = &s->model->survey;
  double squares = 0;
  for (size_t row = 0; row < survey->n; row++)
    squares +=
        s->w.residual[row] * s->w.residual[row] / (floored(s->model, row) + s->unit * s->unit);
  const double spread = asinh(2 * sqrt(fmax(squares / (double)survey->n - 0.5, 0.1)));
  double best = -INFINITY;
  sae_status status = SAE_OK;
  for (size_t attempt = 0; attempt < 3; attempt++) {
    double x[SAE_FIELD_PARAMS];
    double value = 0;
    const size_t count =
        set_start(sae_field_of(s->model), attempt == 0 ? spread : 0.5, angles[attempt], x);
    status = sae_climb(count, surface, s, x, &value);
    if (status == SAE_STOPPED)
      return status;
    if (status == SAE_OK && value > best + 1e-7) {
      best = value;
      to_theta(s, x, theta);
      *flags = snap_to_zero(s, theta, value);
    }
    if (status == SAE_OK && attempt == 0 && *flags == 0)
      break;
  }
  return isfinite(best) ? SAE_OK : status;
}

static sae_status fit_given(const sae_model *model, const double *y, bool keeps_theta, double *work,
                            sae_worker *worker, double *params, sae_report *report) {
  const sae_survey *survey = &model->survey;
  const size_t p = survey->p;
  search s = {.model = model, .w = carve_work(model, SAE_CARVING(work)), .worker = worker};
  load_response(&s, y);
  const sae_status status = keeps_theta ? SAE_OK : maximise(&s, params + p, &report->flags);
  if (status != SAE_OK)
    return status;
  const double value = log_likelihood(&s, params + p);
  if (!isfinite(value))
    return isnan(value) ? SAE_STOPPED : SAE_NOT_FINITE;
  const size_t k = s.w.block.columns;
  sae_cholesky_invert(p, s.w.cross, k);
  memcpy(s.w.block.row, s.w.cross + p * k, p * sizeof(double));
  for (size_t col = 1; col < p; col++)
    memmove(s.w.cross + col * p, s.w.cross + col * k, p * sizeof(double));
  const sae_two_level_fit solved = {.beta = s.w.block.row, .inverse = s.w.cross};
  const double change_of_basis =
      sae_two_level_report(survey, &solved, s.w.removed, 1, params, report);
  if (report->details) { /* whether each correlation is at the end of its range */
    report->details[0] = sae_field_at_bound(sae_field_of(model), params + p, SAE_FIELD_RHO);
    report->details[1] = sae_field_at_bound(sae_field_of(model), params + p, SAE_FIELD_PHI);
  }
  const bool restricted = model->method == SAE_FIELD_REML;
  report->log_likelihood = value - (double)survey->n * log(s.unit) -
                           (double)(survey->n - (restricted ? p : 0)) * SAE_LOG_2PI / 2 +
                           (restricted ? change_of_basis : 0);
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
  (void)params;
  (void)y;
  (void)work;
  memset(posteriors, 0, model->survey.m * sizeof(double));
}

void sae_draw_field_sample(const sae_model *model, const sae_replicate *replicate,
                           const double *signal, double *scratch, double *y) {
  const sae_survey *survey = &model->survey;
  sae_vec->linear(survey->n, survey->p, survey->x, survey->n, replicate->params, y);
  sae_add_offset(survey, 0, survey->n, 1, y);
  for (size_t area = 0; area < survey->m; area++)
    sae_normals(sae_sample_noise(replicate, survey, area).stream, 0,
                (size_t)(survey->start[area + 1] - survey->start[area]),
                scratch + survey->start[area]);
  for (size_t row = 0; row < survey->n; row++)
    y[row] += signal[sae_field_of(model)->cell[row]] +
              sqrt(sae_known_variances(survey)[row]) * scratch[row];
}

static void draw_survey(const sae_model *model, const sae_replicate *replicate, double *scratch,
                        double *y) {
  field_work w = carve_work(model, SAE_CARVING(scratch));
  if (!sae_factor_field(&w.system, replicate->params + model->survey.p)) {
    for (size_t row = 0; row < model->survey.n; row++)
      y[row] = NAN;
    return;
  }
  sae_draw_field(&w.system, &w.block, replicate, w.response);
  sae_draw_field_sample(model, replicate, w.response, w.scratch, y);
}

static const sae_law no_law = {0};

const sae_model_type sae_field_model = {
    .configure = configure,
    .moments = sae_field_moments,
    .prepare = prepare,
    .fit = fit,
    .regress = regress,
    .condition = condition,
    .draw_survey = draw_survey,
    .law = &no_law,
    .law_needs_state = true,
};
