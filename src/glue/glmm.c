/* The generalised models' own input, and the entry point behind their analytic errors. */
#include "ffi.h"

#include "../models/glmm/glmm.h"
#include "../numeric/interpolate.h"

void ffi_read_glmm(SEXP spec, sae_model *model) {
  SEXP list = ffi_element(spec, "options");
  const double *power = ffi_doubles_or_null(list, "power", 1);
  sae_glmm_options *options = (sae_glmm_options *)R_alloc(1, sizeof(sae_glmm_options));
  *options =
      (sae_glmm_options){.family = sae_family_named(ffi_string(list, "family")),
                         .nodes = (size_t)ffi_whole(ffi_element(list, "nodes"), "nodes", 1e4),
                         .has_power = power != NULL,
                         .power = power ? *power : 0,
                         .seed = ffi_seed(ffi_element(list, "seed"))};
  model->settings.own = options;
}

typedef struct {
  const sae_model *model;
  size_t rows, points;
  const int *area;
  const double *params, *beliefs, *grid, *sum, *spread;
  double *mean, *variance;
} curve_job;

static sae_status fit_moments(const void *data, size_t fit, double *prior, sae_worker *worker) {
  const curve_job *job = data;
  const sae_model *model = job->model;
  sae_glmm_law.prior(model, job->params + fit * model->n_params, prior);
  for (size_t row = 0; row < job->rows; row++) {
    const int area = job->area[row];
    const size_t at = fit * job->rows + row;
    double moments[3];
    sae_belief_moments(
        area < 0 ? prior : job->beliefs + (fit * model->survey.m + (size_t)area) * SAE_GLMM_BELIEF,
        job->points, job->grid[0], job->grid[1] - job->grid[0], job->sum + at * job->points,
        job->spread + at * job->points, moments);
    job->mean[at] = moments[0];
    job->variance[at] = moments[1] + moments[2];
  }
  sae_continue(worker, 1000 * job->rows);
  return SAE_OK;
}

/* `curves` has a uniform `grid` of effects, each row's `area`, and, as points x rows x fits, the
 * mean `sum` and the variance `spread` of a sum over units given the effect. Returns that sum's
 * `mean` and `variance` given the sample: rows x fits. */
SEXP ffi_curve_moments(SEXP spec, SEXP fits, SEXP curves, SEXP control) {
  const sae_model model = ffi_read_model_of(spec, "glmm");
  const size_t count = ffi_length(fits, "params") / model.n_params;
  curve_job job = {
      .model = &model, .rows = ffi_length(curves, "area"), .points = ffi_length(curves, "grid")};
  ffi_require(job.points >= SAE_STENCIL, "curves");
  job.area = ffi_indices(curves, "area", job.rows, -1, model.survey.m);
  job.params = ffi_doubles(fits, "params", model.n_params * count);
  job.beliefs = ffi_doubles(fits, "beliefs", model.belief_size * model.survey.m * count);
  job.grid = ffi_doubles(curves, "grid", job.points);
  job.sum = ffi_doubles(curves, "sum", job.points * job.rows * count);
  job.spread = ffi_doubles(curves, "spread", job.points * job.rows * count);
  const char *names[] = {"mean", "variance", ""};
  SEXP out = PROTECT(Rf_mkNamed(VECSXP, names));
  job.mean = ffi_new_doubles(out, 0, job.rows, count);
  job.variance = ffi_new_doubles(out, 1, job.rows, count);
  ffi_session session;
  ffi_open_session(control, &session);
  ffi_close_session(&session, sae_run(&session.host, (sae_tasks){.run = fit_moments,
                                                                 .job = &job,
                                                                 .count = count,
                                                                 .scratch_size = SAE_GLMM_BELIEF}));
  UNPROTECT(1);
  return out;
}
