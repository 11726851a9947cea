/* Predictions in the model of field.h. */
#include "field.h"

#include <string.h>

typedef struct {
  const sae_model *model;
  const double *params;
  const sae_replicates *replicates;
  const sae_field_effects *out;
} predict_job;

typedef struct {
  sae_field_system system;
  sae_field_block block;
  double *y, *eta, *residual, *divided, *inverse;
} predict_scratch;

static predict_scratch carve_predict(const sae_model *model, sae_workspace *space) {
  const sae_field *field = sae_field_of(model);
  predict_scratch s;
  s.system = sae_carve_field_system(model, space);
  s.block = sae_carve_field_block(field, 1, space);
  s.y = sae_carve(space, model->survey.n);
  s.eta = sae_carve(space, model->survey.n);
  s.residual = sae_carve(space, sae_field_cells(field));
  s.divided = sae_carve(space, sae_field_cells(field));
  s.inverse = sae_carve(space, sae_band_size(field->areas, field->width));
  return s;
}

static sae_status predict_one(const void *data, size_t index, double *block, sae_worker *worker) {
  const predict_job *job = data;
  const sae_survey *survey = &job->model->survey;
  const sae_field *field = sae_field_of(job->model);
  const size_t cells = sae_field_cells(field);
  const double *params = job->params + index * job->model->n_params;
  const sae_field_effects *out = job->out;
  predict_scratch s = carve_predict(job->model, SAE_CARVING(block));
  const double *y = survey->y;
  if (job->replicates) {
    const sae_replicate replicate = sae_replicate_at(job->model, job->replicates, index);
    if (!sae_factor_field(&s.system, replicate.params + survey->p))
      return SAE_SINGULAR;
    sae_draw_field(&s.system, &s.block, &replicate, out->truth + index * cells);
    sae_draw_field_sample(job->model, &replicate, out->truth + index * cells, s.eta, s.y);
    y = s.y;
  }
  if (!sae_factor_field(&s.system, params + survey->p))
    return SAE_SINGULAR;
  sae_prepare_covariances(&s.system);
  sae_vec->linear(survey->n, survey->p, survey->x, survey->n, params, s.eta);
  sae_add_offset(survey, 0, survey->n, 1, s.eta);
  memset(s.residual, 0, cells * sizeof(double));
  for (size_t row = 0; row < survey->n; row++)
    s.residual[field->cell[row]] = y[row] - s.eta[row];
  sae_divide_by_field(&s.system, &s.block, s.residual, s.divided);
  for (size_t cell = 0; cell < cells; cell++) {
    const size_t t = cell % field->periods;
    out->mean[index * cells + cell] =
        s.block.area[0][cell / field->periods] +
        s.system.theta[SAE_FIELD_TIME_VAR] *
            sae_vec->dot(field->periods, s.system.omega + t * field->periods, s.divided + cell - t);
  }
  if (out->variance) {
    memcpy(out->area_mean + index * field->areas, s.block.area[0], field->areas * sizeof(double));
    sae_field_variances(&s.system, s.inverse, out->area_variance + index * field->areas,
                        out->variance + index * cells);
  }
  sae_continue(worker, 4 * field->areas * field->width * field->width + 100 * cells);
  return SAE_OK;
}

sae_status sae_predict_field(const sae_model *model, const sae_host *host, size_t count,
                             const double *params, const sae_replicates *replicates,
                             const sae_field_effects *out) {
  const predict_job job = {model, params, replicates, out};
  sae_workspace size = {0};
  carve_predict(model, &size);
  return sae_run(
      host,
      (sae_tasks){.run = predict_one, .job = &job, .count = count, .scratch_size = size.used});
}
