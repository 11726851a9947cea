#include "targets.h"

typedef struct {
  const sae_model *model;
  const sae_targets *targets;
  const double *params;
  const sae_replicates *replicates;
  double *predicted, *truth;
} targets_job;

/* One block under one fit. A level is held at each point of its series. */
typedef struct {
  const targets_job *job;
  size_t index, fit;
  sae_variances at;
  sae_block block; /* has no rows if the block has no sample */
  sae_series grid;
  const int *row;
  double *levels, *errors, *spread, *moved; /* points */
  double *y, *solved, *own_levels;          /* rows */
} task;

static task carve_task(const targets_job *job, sae_workspace *space) {
  const size_t points = job->targets->most_points;
  const size_t rows = job->model->survey.largest;
  task t = {.job = job};
  t.block = sae_carve_block(&job->model->survey, space);
  t.grid = sae_carve_series(points, space);
  t.levels = sae_carve(space, points);
  t.errors = sae_carve(space, points);
  t.spread = sae_carve(space, points);
  t.moved = sae_carve(space, points);
  t.y = sae_carve(space, rows);
  t.solved = sae_carve(space, rows);
  t.own_levels = sae_carve(space, rows);
  return t;
}

/* A population of any size cannot have a negative common correlation. */
sae_variances sae_open_points(const sae_model *model, const sae_targets *targets, size_t index,
                              const double *params, sae_series *grid, sae_block *block) {
  const size_t first = (size_t)targets->point_start[index];
  sae_variances at = sae_mixed_variances(model, params);
  at.level = fmax(at.level, 0);
  sae_find_series((size_t)targets->point_start[index + 1] - first, targets->series + first, grid);
  sae_link_series(sae_row_times(&model->survey) ? targets->time + first : NULL, at.rho, grid);
  if (targets->sampled[index] >= 0)
    sae_open_block(model, at, (size_t)targets->sampled[index], block);
  return at;
}

static void open_task(task *t, const double *params) {
  const sae_targets *targets = t->job->targets;
  t->at = sae_open_points(t->job->model, targets, t->index, params, &t->grid, &t->block);
  t->row = targets->row + targets->point_start[t->index];
}

static void to_points(const task *t, const double *by_row, double *out) {
  for (size_t i = 0; i < t->grid.n; i++)
    out[i] = t->row[i] < 0 ? 0 : by_row[t->row[i]];
}

static void to_rows(const task *t, const double *by_point, double *out) {
  for (size_t i = 0; i < t->grid.n; i++)
    if (t->row[i] >= 0)
      out[t->row[i]] = by_point[i];
}

static void sum_pieces(const task *t, const double *effect, double *out) {
  const sae_targets *targets = t->job->targets;
  const size_t k = t->block.k;
  out += t->fit * targets->pieces;
  for (int piece = targets->piece_start[t->index]; piece < targets->piece_start[t->index + 1];
       piece++) {
    double total = sae_small_dot(k, targets->loading + (size_t)piece * k, effect);
    for (int e = targets->entry_start[piece]; e < targets->entry_start[piece + 1]; e++)
      total += targets->level_weight[e] * t->levels[targets->point[e]] +
               targets->error_weight[e] * t->errors[targets->point[e]];
    out[piece] = total;
  }
}

/* Draws all points afresh, and then corrects them by kriging, so that the sampled ones are those
 * that the refit saw. Leaves that sample in t->y. */
static void draw_truth(task *t) {
  const targets_job *job = t->job;
  const sae_model *model = job->model;
  const sae_replicate replicate = sae_replicate_at(model, job->replicates, t->fit);
  const int sampled = job->targets->sampled[t->index];
  const uint64_t place = job->targets->place[t->index];
  const sae_noise noise = sae_replicate_noise(&replicate, place, SAE_FOR_TRUE_UNITS);
  open_task(t, replicate.params);
  const sae_series *grid = &t->grid;
  sae_draw_noise(noise, 0, grid->n, NULL, t->errors);
  sae_colour(grid, t->errors);
  sae_vec->affine(grid->n, sqrt(t->at.scale), t->errors, 0, t->errors);
  sae_draw_noise(noise, grid->n, grid->count, NULL, t->spread);
  sae_vec->affine(grid->count, sqrt(t->at.scale * t->at.level), t->spread, 0, t->spread);
  if (sampled >= 0)
    sae_draw_residuals(model, &replicate, (size_t)sampled, t->own_levels, t->y);
  for (size_t j = 0; j < grid->count; j++) {
    for (int i = grid->start[j]; i < grid->start[j + 1]; i++)
      t->spread[j] = t->row[i] < 0 ? t->spread[j] : t->own_levels[t->row[i]];
    for (int i = grid->start[j]; i < grid->start[j + 1]; i++)
      t->levels[i] = t->spread[j];
  }
  double effect[SAE_MOST_EFFECTS];
  sae_true_block_effect(model, &replicate, sampled, place, effect);
  if (sampled >= 0) {
    to_rows(t, t->errors, t->solved);
    sae_vec->combine(t->block.series.n, 1, t->y, -1, t->solved, 0, t->solved);
    sae_decorrelate(&t->block.series, t->solved, t->solved);
    to_points(t, t->solved, t->spread);
    sae_correlate(grid, t->spread, t->moved);
    sae_vec->combine(grid->n, 1, t->errors, 1, t->moved, 0, t->errors);
    model->type->draw_sample(model, &replicate, (size_t)sampled, effect, t->y, 0);
  }
  sum_pieces(t, effect, job->truth);
}

static sae_status predict_block(const void *data, size_t index, double *scratch,
                                sae_worker *worker) {
  const targets_job *job = data;
  const sae_model *model = job->model;
  task t = carve_task(job, SAE_CARVING(scratch));
  t.index = index % job->targets->blocks;
  t.fit = index / job->targets->blocks;
  const double *params = job->params + t.fit * model->n_params;
  const int sampled = job->targets->sampled[t.index];
  double effect[SAE_MOST_EFFECTS] = {0};
  if (job->replicates)
    draw_truth(&t);
  open_task(&t, params);
  if (sampled >= 0)
    sae_predict_effect(model, params, (size_t)sampled, &t.block,
                       job->replicates ? t.y : model->survey.y + model->survey.start[sampled],
                       t.solved, effect);
  to_points(&t, t.solved, t.spread);
  sae_pool_series(&t.grid, t.spread, t.at.level, t.levels);
  sae_correlate(&t.grid, t.spread, t.errors);
  sum_pieces(&t, effect, job->predicted);
  sae_continue(worker, 50 * t.grid.n);
  return SAE_OK;
}

sae_status sae_predict_targets(const sae_model *model, const sae_targets *targets,
                               const sae_host *host, size_t count, const double *params,
                               const sae_replicates *replicates, double *predicted, double *truth) {
  const targets_job job = {.model = model,
                           .targets = targets,
                           .params = params,
                           .replicates = replicates,
                           .predicted = predicted,
                           .truth = truth};
  sae_workspace size = {0};
  carve_task(&job, &size);
  return sae_run(host, (sae_tasks){.run = predict_block,
                                   .job = &job,
                                   .count = count * targets->blocks,
                                   .scratch_size = size.used});
}
