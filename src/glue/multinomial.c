/* The multinomial model's own input, and the entry points behind its analytic errors. */
#include "ffi.h"

#include "../models/multinomial/errors.h"

/* The response is in `shares`, and has a block of columns for each category but one. */
void ffi_read_multinomial(SEXP spec, sae_model *model) {
  sae_survey *survey = &model->survey;
  survey->width = ffi_length(spec, "block");
  ffi_require(survey->width >= 2 && survey->width <= SAE_MOST_WIDTH, "block");
  survey->blocks = survey->width - 1;
  survey->block = ffi_offsets(spec, "block", survey->blocks, survey->p, 1);
  survey->y = ffi_doubles(spec, "shares", survey->n * survey->width);
  model->settings.own = ffi_string(spec, "effects");
}

typedef struct {
  const sae_model *model;
  sae_census census;
  const double *params, *posteriors;
  bool plugs_in;
  sae_category_moments out;
} category_job;

/* A task is one segment under one fit. */
static sae_status segment_moments(const void *data, size_t index, double *prior,
                                  sae_worker *worker) {
  const category_job *job = data;
  const sae_model *model = job->model;
  const sae_census *census = &job->census;
  const size_t segment = index % census->segments;
  const size_t fit = index / census->segments;
  const size_t first = (size_t)census->cell_start[segment];
  const size_t n = (size_t)census->cell_start[segment + 1] - first;
  const size_t width = model->survey.width;
  const int area = census->area[segment];
  const double *params = job->params + fit * model->n_params;
  const double *posterior = prior;
  if (area < 0)
    sae_multinomial_law.prior(model, params, prior);
  else
    posterior = job->posteriors + (fit * model->survey.m + (size_t)area) * model->posterior_size;
  const sae_category_error of_plug_in = area < 0 ? SAE_AROUND_MODE : SAE_LINEARISED;
  sae_category_moments out = job->out;
  out.by_effect += index * width * (width - 1);
  out.error += index * width * width;
  if (out.by_coefficient)
    out.by_coefficient += index * width * model->survey.p;
  sae_integrate_categories(
      model, params, posterior,
      (sae_category_cells){sae_cell_rows(census, segment, first, n), census->count + first,
                           census->weight + first, census->infinite},
      job->plugs_in ? of_plug_in : SAE_AROUND_MEAN, prior + model->posterior_size, out);
  sae_continue(worker, n * width * model->posterior_size);
  return SAE_OK;
}

/* `fits` has `params`, `posteriors`, `plugs_in` and `with_design`. Returns the matrices of
 * sae_category_moments, each flat in a column for each segment within each fit. */
SEXP ffi_category_moments(SEXP spec, SEXP chunk, SEXP fits, SEXP control) {
  sae_model model = ffi_read_model_of(spec, "multinom");
  ffi_prepare_model(&model);
  const size_t count = ffi_length(fits, "params") / model.n_params;
  const size_t width = model.survey.width;
  category_job job = {
      .model = &model,
      .census = ffi_read_census(chunk, &model),
      .params = ffi_doubles(fits, "params", model.n_params * count),
      .posteriors = ffi_doubles(fits, "beliefs", model.posterior_size * model.survey.m * count),
      .plugs_in = ffi_flag(fits, "plugs_in")};
  const size_t tasks = job.census.segments * count;
  const char *names[] = {"d", "g", "leading", ""};
  SEXP out = PROTECT(Rf_mkNamed(VECSXP, names));
  job.out.by_effect = ffi_new_doubles(out, 0, width * (width - 1), tasks);
  if (ffi_flag(fits, "with_design"))
    job.out.by_coefficient = ffi_new_doubles(out, 1, width * model.survey.p, tasks);
  job.out.error = ffi_new_doubles(out, 2, width * width, tasks);
  ffi_session session;
  ffi_open_session(control, &session);
  const sae_tasks run = {.run = segment_moments,
                         .job = &job,
                         .count = tasks,
                         .scratch_size = model.posterior_size + sae_category_work(&model)};
  ffi_close_session(&session, sae_run(&session.host, run));
  UNPROTECT(1);
  return out;
}

static sae_category_fit read_fit(SEXP spec, SEXP list, sae_model *model) {
  *model = ffi_read_model_of(spec, "multinom");
  ffi_prepare_model(model);
  const size_t square = model->effect_size * model->effect_size;
  const size_t free = ffi_length(list, "patterns") / square;
  ffi_require(free > 0 && free <= square, "patterns");
  return (sae_category_fit){
      .model = model,
      .params = ffi_doubles(list, "params", model->n_params),
      .posteriors = ffi_doubles(list, "beliefs", model->posterior_size * model->survey.m),
      .count = ffi_doubles(list, "count", model->survey.n),
      .root = ffi_doubles(list, "root", model->survey.p * model->survey.p),
      .free = free,
      .patterns = ffi_doubles(list, "patterns", square * free),
      .restricted = ffi_flag(list, "restricted")};
}

/* `fit` is a sae_category_fit. */
SEXP ffi_covariance_moments(SEXP spec, SEXP fit) {
  sae_model model;
  const sae_category_fit read = read_fit(spec, fit, &model);
  const char *names[] = {"covariance", "bias", ""};
  SEXP out = PROTECT(Rf_mkNamed(VECSXP, names));
  double *covariance = ffi_new_doubles(out, 0, read.free, read.free);
  double *bias = ffi_new_zeros(out, 1, read.free);
  ffi_session session;
  ffi_open_session(R_NilValue, &session);
  ffi_close_session(&session, sae_covariance_moments(&read, &session.host, covariance, bias));
  UNPROTECT(1);
  return out;
}

/* Returns the sae_category_errors; only the first, unless `segments` is to be `corrected`. */
SEXP ffi_category_errors(SEXP spec, SEXP fit, SEXP segments) {
  sae_model model;
  const sae_category_fit read = read_fit(spec, fit, &model);
  const size_t width = model.survey.width;
  const size_t count = ffi_length(segments, "area");
  const size_t domains = ffi_length(segments, "mass");
  const sae_category_segments own = {
      .count = count,
      .domains = domains,
      .domain = ffi_indices(segments, "domain", count, 0, domains),
      .area = ffi_indices(segments, "area", count, -1, model.survey.m),
      .d = ffi_doubles(segments, "d", width * (width - 1) * count),
      .g = ffi_doubles(segments, "g", width * model.survey.p * count),
      .leading = ffi_doubles(segments, "leading", width * width * count)};
  const char *names[] = {"naive", "g3", "bias", ""};
  SEXP out = PROTECT(Rf_mkNamed(VECSXP, names));
  sae_category_errors errors = {.naive = ffi_new_zeros(out, 0, width * width * domains)};
  if (ffi_flag(segments, "corrected")) {
    errors.g3 = ffi_new_zeros(out, 1, width * width * domains);
    errors.bias = ffi_new_zeros(out, 2, width * width * domains);
  }
  ffi_session session;
  ffi_open_session(R_NilValue, &session);
  ffi_close_session(&session, sae_add_category_errors(&read, &session.host, &own, errors));
  UNPROTECT(1);
  return out;
}
