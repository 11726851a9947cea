/* The MSE of linear targets in the model of field.h (Singh, Shukla and Kundu 2005).
 *
 * It takes a few solves for each target, which run on many targets at once. No matrix of cells by
 * cells is formed. */
#include "field.h"

#include "../../numeric/linalg.h"
#include "../../numeric/small.h"

#include <math.h>
#include <string.h>

/* The columns of a target's parts. With b = V^-1 G c, the gradient of g1 and q'b follow. */
enum { PRIOR, G1, G3, G4, GRADIENT, BORROWED = GRADIENT + SAE_FIELD_PARAMS };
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
    add_dots(field, &s->block, 1, s->z, s->slope[j], parts[GRADIENT + j]);
    sae_divide_by_field(&job->system, &s->block, s->slope[j], s->second);
    for (size_t i = 0; i <= j; i++)
      if (sae_field_has(field, i))
        add_dots(field, &s->block, (i < j ? 2 : 1) * covariance[j * THETAS + i], s->slope[i],
                 s->second, parts[G3]);
  }
  const double variance = job->system.theta[SAE_FIELD_AREA_VAR];
  const double *of_rho = covariance + (size_t)SAE_FIELD_RHO * THETAS;
  if (variance > 0)
    sae_vec->combine(COLUMNS, of_rho[SAE_FIELD_RHO] / 2, curvature,
                     of_rho[SAE_FIELD_AREA_VAR] / variance, parts[GRADIENT + SAE_FIELD_RHO], 0,
                     parts[G4]);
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

  double parts[BORROWED][COLUMNS] = {{0}};
  const size_t at = s.block.first * field->periods;
  const size_t cells = s.block.end * field->periods - at;
  sae_field_covariance(&job->system, &s.block, s.z, s.first);
  sae_divide_by_field(&job->system, &s.block, s.first, s.second);
  for (size_t col = 0; col < model->survey.p; col++) {
    sae_vec->linear(COLUMNS, cells, s.second + at * COLUMNS, COLUMNS,
                    sae_cell_design(model) + col * sae_field_cells(field) + at, s.block.row);
    memcpy(job->out + (BORROWED + col) * targets->count + first, s.block.row,
           count * sizeof(double));
  }
  add_dots(field, &s.block, 1, s.z, s.first, parts[PRIOR]);
  sae_vec->combine(cells * COLUMNS, 1, s.z + at * COLUMNS, -1, s.second + at * COLUMNS, 0,
                   s.z + at * COLUMNS);
  /* k'G k + b'D b, which unlike c'G k keeps its digits where D is tiny. */
  sae_field_covariance(&job->system, &s.block, s.z, s.first);
  add_dots(field, &s.block, 1, s.z, s.first, parts[G1]);
  for (size_t cell = at; cell < at + cells; cell++) {
    const double precision = sae_cell_precision(model)[cell];
    sae_vec->affine(COLUMNS, precision > 0 ? 1 / precision : 0, s.second + cell * COLUMNS, 0,
                    s.first + cell * COLUMNS);
  }
  add_dots(field, &s.block, 1, s.second, s.first, parts[G1]);
  if (job->covariance)
    add_second_order(job, &s, parts);
  for (size_t part = 0; part < BORROWED; part++)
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

/* A synthetic prediction is correlated with its target through the coefficients. */
static double coefficient_term(const sae_field_targets *targets, size_t p, const double *covariance,
                               const double *borrowed, size_t target, double *left) {
  for (size_t k = 0; k < p; k++)
    left[k] = targets->x[k * targets->count + target] - borrowed[k * targets->count + target];
  return sae_row_form(p, covariance, left, 1) -
         (targets->synthetic ? sae_row_form(p, covariance, borrowed + target, targets->count) : 0);
}

sae_status sae_field_errors(const sae_model *model, const sae_host *host, const sae_error_point *at,
                            const sae_field_targets *targets, const sae_error_terms *out) {
  const size_t p = model->survey.p;
  const size_t count = targets->count;
  double *parts = sae_doubles(host, count * (BORROWED + p));
  double *left = sae_doubles(host, p);
  double covariance[THETAS * THETAS];
  if (at->moves)
    sae_small_product(THETAS, at->n_moves, THETAS, at->moves, false, at->moves, true, covariance);
  errors_job job = {.covariance = at->moves ? covariance : NULL, .targets = targets, .out = parts};
  if (!make_system(model, host, at->params + p, &job.system))
    return SAE_SINGULAR;
  const sae_status status = run_blocks(&job, host, errors_of_block, count);
  for (size_t i = 0; i < count && status == SAE_OK; i++) {
    out->naive[i] = parts[(targets->synthetic ? PRIOR : G1) * count + i];
    if (at->covariance)
      out->naive[i] +=
          coefficient_term(targets, p, at->covariance, parts + BORROWED * count, i, left);
    if (!at->moves)
      continue;
    out->g3[i] = fmax(parts[G3 * count + i], 0);
    out->bias[i] = parts[G4 * count + i];
    for (size_t j = 0; j < THETAS; j++)
      out->bias[i] += parts[(GRADIENT + j) * count + i] * at->bias[j];
  }
  return status;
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

/* Writes traces[4 x 4] = tr(V^-1 G_i V^-1 G_j). */
static sae_status sum_traces(const sae_field_system *system, const sae_host *host, double *traces) {
  const size_t cells = sae_field_cells(sae_field_of(system->model));
  const size_t blocks = (cells + COLUMNS - 1) / COLUMNS;
  const size_t size = (size_t)THETAS * THETAS;
  const errors_job job = {.system = *system, .out = sae_doubles(host, blocks * size)};
  const sae_status status = run_blocks(&job, host, traces_of_block, cells);
  for (size_t block = 0; block < blocks && status == SAE_OK; block++)
    sae_vec->combine(size, 1, traces, 1, job.out + block * size, 0, traces);
  return status;
}

/* With W = V^-1 q times a root of the coefficients' covariance, P = V^-1 - W W'. Takes the traces
 * from V^-1 to P, and writes design[4] = tr(W'G_j W). */
static sae_status project_traces(const sae_field_system *system, const double *covariance,
                                 const sae_host *host, double *traces, double *design) {
  const sae_field *field = sae_field_of(system->model);
  const size_t cells = sae_field_cells(field);
  const size_t p = system->model->survey.p;
  sae_workspace size = {0};
  sae_carve_field_block(field, 1, &size);
  const sae_field_block block =
      sae_carve_field_block(field, 1, SAE_CARVING(sae_doubles(host, size.used)));
  double *root = memcpy(sae_doubles(host, p * p), covariance, p * p * sizeof(double));
  if (!sae_cholesky(p, root, p))
    return SAE_SINGULAR;
  double *w = sae_doubles(host, cells * p);
  double *z = sae_doubles(host, cells);
  double *inner = sae_doubles(host, p * THETAS);
  for (size_t col = 0; col < p; col++) {
    sae_vec->linear(cells, p - col, sae_cell_design(system->model) + col * cells, cells,
                    root + col * p + col, z);
    sae_divide_by_field(system, &block, z, w + col * cells);
  }
  double *slope[THETAS];
  for (size_t j = 0; j < THETAS; j++)
    slope[j] = sae_zeros(host, cells);
  for (size_t col = 0; col < p; col++) {
    sae_field_slopes(system, &block, w + col * cells, slope, NULL);
    for (size_t i = 0; i < p * THETAS; i++)
      inner[i] = sae_vec->dot(cells, w + i % p * cells, slope[i / p]);
    for (size_t j = 0; j < THETAS; j++) {
      sae_divide_by_field(system, &block, slope[j], z);
      design[j] += inner[j * p + col];
      for (size_t i = 0; i < THETAS; i++)
        traces[j * THETAS + i] +=
            sae_small_dot(p, inner + i * p, inner + j * p) - 2 * sae_vec->dot(cells, slope[i], z);
    }
    if (!host->poll(host->context, 1))
      return SAE_STOPPED;
  }
  return SAE_OK;
}

/* The information is tr(P G_i P G_j) / 2. ML is biased by its inverse times -tr(W'G_j W) / 2. */
sae_status sae_field_moments(const sae_model *model, const sae_estimate *estimate,
                             const sae_host *host, double *root, double *bias) {
  const double *theta = estimate->params + model->survey.p;
  sae_field_system system;
  double design[THETAS] = {0};
  if (!make_system(model, host, theta, &system))
    return SAE_SINGULAR;
  sae_status status = sum_traces(&system, host, root);
  if (status == SAE_OK)
    status = project_traces(&system, estimate->covariance, host, root, design);
  if (status != SAE_OK)
    return status;
  bool is_free[THETAS];
  for (size_t j = 0; j < THETAS; j++)
    is_free[j] = root[j * THETAS + j] > 0 && !sae_field_at_bound(sae_field_of(model), theta, j);
  for (size_t i = 0; i < (size_t)THETAS * THETAS; i++)
    root[i] = is_free[i / THETAS] && is_free[i % THETAS] ? root[i] / 2 : 0;
  double work[6 * THETAS];
  if (sae_inverse_root(THETAS, root, work) == 0)
    return SAE_NOT_FINITE;
  for (size_t i = 0; i < (size_t)THETAS * THETAS; i++)
    root[i] = is_free[i % THETAS] ? root[i] : 0;
  sae_small_product(THETAS, THETAS, 1, root, true, design, false, work);
  sae_vec->affine(THETAS, model->method == SAE_FIELD_ML ? -0.5 : 0, work, 0, work);
  sae_small_product(THETAS, THETAS, 1, root, false, work, false, bias);
  return SAE_OK;
}
