/* Predictions in the model of field.h, and the parts of their MSE (Singh, Shukla and Kundu 2005).
 *
 * The errors take a few solves for each target, which run on many targets at once. No matrix of
 * cells by cells is formed. */
#include "field.h"

#include <math.h>
#include <string.h>

typedef struct {
  const sae_model *model;
  const double *params;
  const sae_worlds *worlds;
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
  if (job->worlds) {
    const sae_world world = sae_world_at(job->model, job->worlds, index);
    if (!sae_factor_field(&s.system, world.params + survey->p))
      return SAE_SINGULAR;
    sae_draw_field(&s.system, &s.block, &world, out->truth + index * cells);
    sae_draw_field_sample(job->model, &world, out->truth + index * cells, s.eta, s.y);
    y = s.y;
  }
  if (!sae_factor_field(&s.system, params + survey->p))
    return SAE_SINGULAR;
  sae_prepare_covariances(&s.system);
  sae_vec->linear(survey->n, survey->p, survey->x, survey->n, params, s.eta);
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
                             const double *params, const sae_worlds *worlds,
                             const sae_field_effects *out) {
  const predict_job job = {model, params, worlds, out};
  sae_workspace size = {0};
  carve_predict(model, &size);
  return sae_run(
      host,
      (sae_tasks){.run = predict_one, .job = &job, .count = count, .scratch_size = size.used});
}

enum { COLUMNS = 32, THETAS = SAE_FIELD_PARAMS };

typedef struct {
  sae_field_system system;
  const double *covariance;
  const sae_field_targets *targets;
  double *out;
} errors_job;

typedef struct {
  sae_field_block block;
  double *z, *first, *second, *slope[THETAS], *other[THETAS]; /* cells x COLUMNS */
} errors_scratch;

static errors_scratch carve_errors(const sae_field *field, sae_workspace *space) {
  const size_t size = sae_field_cells(field) * COLUMNS;
  errors_scratch s;
  s.block = sae_carve_field_block(field, COLUMNS, space);
  s.z = sae_carve(space, size);
  s.first = sae_carve(space, size);
  s.second = sae_carve(space, size);
  for (size_t j = 0; j < THETAS; j++) {
    s.slope[j] = sae_carve(space, sae_field_has(field, j) ? size : 0);
    s.other[j] = sae_carve(space, sae_field_has(field, j) ? size : 0);
  }
  return s;
}

/* Without neighbours, only the areas of cells `low` to `high` take part. Clears z there. */
static void set_span(const sae_field *field, size_t low, size_t high, errors_scratch *s) {
  if (!field->link_start) {
    s->block.first = low / field->periods;
    s->block.end = high / field->periods + 1;
  }
  const size_t row = field->periods * COLUMNS;
  memset(s->z + s->block.first * row, 0, (s->block.end - s->block.first) * row * sizeof(double));
}

/* sums += factor a'b, column by column. */
static void add_dots(const sae_field *field, const sae_field_block *block, double factor,
                     const double *restrict a, const double *restrict b, double *restrict sums) {
  double total[COLUMNS] = {0};
  for (size_t cell = block->first * field->periods; cell < block->end * field->periods; cell++)
    for (size_t k = 0; k < COLUMNS; k++)
      total[k] += a[cell * COLUMNS + k] * b[cell * COLUMNS + k];
  for (size_t k = 0; k < COLUMNS; k++)
    sums[k] += factor * total[k];
}

static bool continues(const sae_field *field, const sae_field_block *block, sae_worker *worker) {
  return sae_continue(worker,
                      (block->end - block->first) * 20 * (field->width + 20 * field->periods));
}

/* With k = c - b, the gradient of g1 is k'G_j k, and the slope of b is V^-1 G_j k. g4 is half the
 * covariance times k'G_ij k, of the spatial parameters, as in their paper. */
static void add_second_order(const errors_job *job, const errors_scratch *s,
                             double (*parts)[COLUMNS]) {
  const sae_field *field = sae_field_of(job->system.model);
  const double *covariance = job->covariance;
  double curvature[COLUMNS];
  sae_field_slopes(&job->system, &s->block, s->z, s->slope, curvature);
  for (size_t j = 0; j < THETAS; j++) {
    if (!sae_field_has(field, j))
      continue;
    add_dots(field, &s->block, 1, s->z, s->slope[j], parts[SAE_GRADIENT + j]);
    sae_divide_by_field(&job->system, &s->block, s->slope[j], s->second);
    for (size_t i = 0; i <= j; i++)
      if (sae_field_has(field, i))
        add_dots(field, &s->block, (i < j ? 2 : 1) * covariance[j * THETAS + i], s->slope[i],
                 s->second, parts[SAE_G3]);
  }
  const double variance = job->system.theta[SAE_FIELD_AREA_VAR];
  const double *of_rho = covariance + (size_t)SAE_FIELD_RHO * THETAS;
  if (variance > 0)
    sae_vec->combine(COLUMNS, of_rho[SAE_FIELD_RHO] / 2, curvature,
                     of_rho[SAE_FIELD_AREA_VAR] / variance, parts[SAE_GRADIENT + SAE_FIELD_RHO], 0,
                     parts[SAE_G4]);
}

static sae_status errors_of_block(const void *data, size_t index, double *block,
                                  sae_worker *worker) {
  const errors_job *job = data;
  const sae_model *model = job->system.model;
  const sae_field *field = sae_field_of(model);
  const sae_field_targets *targets = job->targets;
  errors_scratch s = carve_errors(field, SAE_CARVING(block));
  const size_t first = index * COLUMNS;
  const size_t count = targets->count - first < COLUMNS ? targets->count - first : COLUMNS;
  int low = targets->cell[targets->start[first]];
  int high = low;
  for (int i = targets->start[first]; i < targets->start[first + count]; i++) {
    low = targets->cell[i] < low ? targets->cell[i] : low;
    high = targets->cell[i] > high ? targets->cell[i] : high;
  }
  set_span(field, (size_t)low, (size_t)high, &s);
  for (size_t k = 0; k < count; k++)
    for (int i = targets->start[first + k]; i < targets->start[first + k + 1]; i++)
      s.z[(size_t)targets->cell[i] * COLUMNS + k] += targets->weight[i];

  double parts[SAE_BORROWED][COLUMNS] = {{0}};
  const size_t at = s.block.first * field->periods;
  const size_t cells = s.block.end * field->periods - at;
  sae_field_covariance(&job->system, &s.block, s.z, s.first);
  sae_divide_by_field(&job->system, &s.block, s.first, s.second);
  for (size_t col = 0; col < model->survey.p; col++) {
    sae_vec->linear(COLUMNS, cells, s.second + at * COLUMNS, COLUMNS,
                    sae_cell_design(model) + col * sae_field_cells(field) + at, s.block.row);
    memcpy(job->out + (SAE_BORROWED + col) * targets->count + first, s.block.row,
           count * sizeof(double));
  }
  add_dots(field, &s.block, 1, s.z, s.first, parts[SAE_PRIOR]);
  sae_vec->combine(cells * COLUMNS, 1, s.z + at * COLUMNS, -1, s.second + at * COLUMNS, 0,
                   s.z + at * COLUMNS);
  /* k'G k + b'D b, which unlike c'G k keeps its digits where D is tiny. */
  sae_field_covariance(&job->system, &s.block, s.z, s.first);
  add_dots(field, &s.block, 1, s.z, s.first, parts[SAE_G1]);
  for (size_t cell = at; cell < at + cells; cell++) {
    const double precision = sae_cell_precision(model)[cell];
    sae_vec->affine(COLUMNS, precision > 0 ? 1 / precision : 0, s.second + cell * COLUMNS, 0,
                    s.first + cell * COLUMNS);
  }
  add_dots(field, &s.block, 1, s.second, s.first, parts[SAE_G1]);
  if (job->covariance)
    add_second_order(job, &s, parts);
  for (size_t part = 0; part < SAE_BORROWED; part++)
    memcpy(job->out + part * targets->count + first, parts[part], count * sizeof(double));
  return continues(field, &s.block, worker) ? SAE_OK : SAE_STOPPED;
}

static bool make_system(const sae_model *model, const sae_host *host, const double *theta,
                        sae_field_system *system) {
  sae_workspace size = {0};
  sae_carve_field_system(model, &size);
  *system = sae_carve_field_system(model, SAE_CARVING(sae_doubles(host, size.used)));
  if (!sae_factor_field(system, theta))
    return false;
  sae_prepare_covariances(system);
  return true;
}

static sae_status run_blocks(const errors_job *job, const sae_host *host, sae_task *task,
                             size_t columns) {
  sae_workspace size = {0};
  carve_errors(sae_field_of(job->system.model), &size);
  return sae_run(host, (sae_tasks){.run = task,
                                   .job = job,
                                   .count = (columns + COLUMNS - 1) / COLUMNS,
                                   .scratch_size = size.used});
}

sae_status sae_field_errors(const sae_model *model, const sae_host *host, const double *theta,
                            const double *covariance, const sae_field_targets *targets,
                            double *out) {
  errors_job job = {.covariance = covariance, .targets = targets, .out = out};
  if (!make_system(model, host, theta, &job.system))
    return SAE_SINGULAR;
  return run_blocks(&job, host, errors_of_block, targets->count);
}

/* The sum of (G_i V^-1 e)'(V^-1 G_j e) over a block of unit vectors e. */
static sae_status traces_of_block(const void *data, size_t index, double *block,
                                  sae_worker *worker) {
  const errors_job *job = data;
  const sae_field *field = sae_field_of(job->system.model);
  errors_scratch s = carve_errors(field, SAE_CARVING(block));
  const size_t first = index * COLUMNS;
  const size_t left = sae_field_cells(field) - first;
  const size_t count = left < COLUMNS ? left : COLUMNS;
  set_span(field, first, first + count - 1, &s);
  for (size_t k = 0; k < count; k++)
    s.z[(first + k) * COLUMNS + k] = 1;
  sae_divide_by_field(&job->system, &s.block, s.z, s.first);
  sae_field_slopes(&job->system, &s.block, s.first, s.slope, NULL);
  sae_field_slopes(&job->system, &s.block, s.z, s.other, NULL);
  const size_t at = s.block.first * field->periods * COLUMNS;
  const size_t size = s.block.end * field->periods * COLUMNS - at;
  double *traces = job->out + index * THETAS * THETAS;
  memset(traces, 0, sizeof(double) * THETAS * THETAS);
  for (size_t j = 0; j < THETAS; j++) {
    if (!sae_field_has(field, j))
      continue;
    sae_divide_by_field(&job->system, &s.block, s.other[j], s.second);
    for (size_t i = 0; i <= j; i++)
      if (sae_field_has(field, i))
        traces[j * THETAS + i] = traces[i * THETAS + j] =
            sae_vec->dot(size, s.slope[i] + at, s.second + at);
  }
  return continues(field, &s.block, worker) ? SAE_OK : SAE_STOPPED;
}

sae_status sae_field_traces(const sae_model *model, const sae_host *host, const double *theta,
                            double *traces) {
  const size_t cells = sae_field_cells(sae_field_of(model));
  const size_t blocks = (cells + COLUMNS - 1) / COLUMNS;
  const size_t size = (size_t)THETAS * THETAS;
  errors_job job = {.out = sae_doubles(host, blocks * size)};
  if (!make_system(model, host, theta, &job.system))
    return SAE_SINGULAR;
  const sae_status status = run_blocks(&job, host, traces_of_block, cells);
  memset(traces, 0, size * sizeof(double));
  for (size_t block = 0; block < blocks && status == SAE_OK; block++)
    sae_vec->combine(size, 1, traces, 1, job.out + block * size, 0, traces);
  return status;
}

sae_status sae_apply_field(const sae_model *model, const sae_host *host, const double *theta,
                           size_t count, const double *z, double *divided, double *slopes) {
  const sae_field *field = sae_field_of(model);
  const size_t cells = sae_field_cells(field);
  sae_field_system system;
  if (!make_system(model, host, theta, &system))
    return SAE_SINGULAR;
  sae_workspace size = {0};
  sae_carve_field_block(field, 1, &size);
  const sae_field_block block =
      sae_carve_field_block(field, 1, SAE_CARVING(sae_doubles(host, size.used)));
  memset(slopes, 0, cells * count * THETAS * sizeof(double));
  for (size_t col = 0; col < count; col++) {
    double *out[THETAS];
    for (size_t j = 0; j < THETAS; j++)
      out[j] = slopes + (j * count + col) * cells;
    sae_divide_by_field(&system, &block, z + col * cells, divided + col * cells);
    sae_field_slopes(&system, &block, z + col * cells, out, NULL);
    if (!host->poll(host->context, 0))
      return SAE_STOPPED;
  }
  return SAE_OK;
}
