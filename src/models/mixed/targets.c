#include "targets.h"

#include <string.h>

typedef struct {
  const sae_model *model;
  const sae_targets *targets;
  const double *params;
  const sae_worlds *worlds;
  size_t n_moves;
  const double *moves;
  bool ignores_sample;
  double *predicted, *truth, *errors;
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
static void open_task(task *t, const double *params) {
  const sae_targets *targets = t->job->targets;
  const sae_model *model = t->job->model;
  const size_t first = (size_t)targets->point_start[t->index];
  t->at = sae_mixed_variances(model, params);
  t->at.level = fmax(t->at.level, 0);
  t->row = targets->row + first;
  sae_find_series((size_t)targets->point_start[t->index + 1] - first, targets->series + first,
                  &t->grid);
  sae_link_series(sae_row_times(&model->survey) ? targets->time + first : NULL, t->at.rho,
                  &t->grid);
  if (targets->sampled[t->index] >= 0)
    sae_open_block(model, t->at, (size_t)targets->sampled[t->index], &t->block);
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

/* out = factor J x. `out` may be x. Returns x'J x. */
static double pool(const sae_series *grid, const double *x, double factor, double *out) {
  double squares = 0;
  for (size_t j = 0; j < grid->count; j++) {
    const double total = sae_series_sum(grid, j, x);
    squares += total * total;
    for (int i = grid->start[j]; i < grid->start[j + 1]; i++)
      out[i] = factor * total;
  }
  return squares;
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
  const sae_world world = sae_world_at(model, job->worlds, t->fit);
  const int sampled = job->targets->sampled[t->index];
  const uint64_t place = job->targets->place[t->index];
  const sae_noise noise = sae_world_noise(&world, place, SAE_FOR_TRUE_UNITS);
  open_task(t, world.params);
  const sae_series *grid = &t->grid;
  sae_draw_noise(noise, 0, grid->n, NULL, t->errors);
  sae_colour(grid, t->errors);
  sae_vec->affine(grid->n, sqrt(t->at.scale), t->errors, 0, t->errors);
  sae_draw_noise(noise, grid->n, grid->count, NULL, t->spread);
  sae_vec->affine(grid->count, sqrt(t->at.scale * t->at.level), t->spread, 0, t->spread);
  if (sampled >= 0)
    sae_draw_residuals(model, &world, (size_t)sampled, t->own_levels, t->y);
  for (size_t j = 0; j < grid->count; j++) {
    for (int i = grid->start[j]; i < grid->start[j + 1]; i++)
      t->spread[j] = t->row[i] < 0 ? t->spread[j] : t->own_levels[t->row[i]];
    for (int i = grid->start[j]; i < grid->start[j + 1]; i++)
      t->levels[i] = t->spread[j];
  }
  double effect[SAE_MOST_EFFECTS];
  sae_true_block_effect(model, &world, sampled, place, effect);
  if (sampled >= 0) {
    to_rows(t, t->errors, t->solved);
    sae_vec->combine(t->block.series.n, 1, t->y, -1, t->solved, 0, t->solved);
    sae_decorrelate(&t->block.series, t->solved, t->solved);
    to_points(t, t->solved, t->spread);
    sae_correlate(grid, t->spread, t->moved);
    sae_vec->combine(grid->n, 1, t->errors, 1, t->moved, 0, t->errors);
    model->type->draw_sample(model, &world, (size_t)sampled, effect, t->y, 0);
  }
  sum_pieces(t, effect, job->truth);
}

static task start_task(const targets_job *job, size_t index, double *scratch) {
  task t = carve_task(job, SAE_CARVING(scratch));
  t.index = index % job->targets->blocks;
  t.fit = index / job->targets->blocks;
  return t;
}

static sae_status predict_block(const void *data, size_t index, double *scratch,
                                sae_worker *worker) {
  const targets_job *job = data;
  const sae_model *model = job->model;
  task t = start_task(job, index, scratch);
  const double *params = job->params + t.fit * model->n_params;
  const int sampled = job->targets->sampled[t.index];
  double effect[SAE_MOST_EFFECTS] = {0};
  if (job->worlds)
    draw_truth(&t);
  open_task(&t, params);
  if (sampled >= 0)
    sae_predict_effect(model, params, (size_t)sampled, &t.block,
                       job->worlds ? t.y : model->survey.y + model->survey.start[sampled], t.solved,
                       effect);
  to_points(&t, t.solved, t.spread);
  pool(&t.grid, t.spread, t.at.level, t.levels);
  sae_correlate(&t.grid, t.spread, t.errors);
  sum_pieces(&t, effect, job->predicted);
  sae_continue(worker, 50 * t.grid.n);
  return SAE_OK;
}

static sae_status run_tasks(const targets_job *job, const sae_host *host, size_t count,
                            sae_task *run) {
  sae_workspace size = {0};
  carve_task(job, &size);
  return sae_run(host, (sae_tasks){.run = run,
                                   .job = job,
                                   .count = count * job->targets->blocks,
                                   .scratch_size = size.used});
}

sae_status sae_predict_targets(const sae_model *model, const sae_targets *targets,
                               const sae_host *host, size_t count, const double *params,
                               const sae_worlds *worlds, double *predicted, double *truth) {
  const targets_job job = {.model = model,
                           .targets = targets,
                           .params = params,
                           .worlds = worlds,
                           .predicted = predicted,
                           .truth = truth};
  return run_tasks(&job, host, count, predict_block);
}

/* The error of a piece is a sum with the weights `levels`, `errors` and `loading`. Writes its
 * covariance with the levels and errors of the sample to t->y, for the given lambda, factor on C
 * and factor on dC. Returns its variance, of the same parts. */
static double covary(const task *t, double level, double of_errors, double of_slope) {
  const size_t n = t->grid.n;
  double variance = level * pool(&t->grid, t->levels, level, t->spread);
  for (int derive = 0; derive < 2; derive++) {
    const double factor = derive ? of_slope : of_errors;
    if (factor != 0) {
      (derive ? sae_correlate_slope : sae_correlate)(&t->grid, t->errors, t->moved);
      sae_vec->combine(n, 1, t->spread, factor, t->moved, 0, t->spread);
      variance += factor * sae_vec->dot(n, t->errors, t->moved);
    }
  }
  to_rows(t, t->spread, t->y);
  return variance;
}

/* Takes b'y out of the weights, which leaves those of the prediction's error. */
static void subtract_prediction(const task *t, double *loading) {
  to_points(t, t->solved, t->spread);
  sae_vec->combine(t->grid.n, 1, t->levels, -1, t->spread, 0, t->levels);
  sae_vec->combine(t->grid.n, 1, t->errors, -1, t->spread, 0, t->errors);
  for (size_t col = 0; col < t->block.k; col++)
    loading[col] -= sae_vec->dot(t->block.series.n, t->block.z + col * t->block.stride, t->solved);
}

/* A move dV of the variances changes b by V^-1 f, where f is the covariance of the sample with the
 * prediction's error under dV. So g3 is the sum of f'V^-1 f (Das, Jiang and Rao 2004). */
static void add_moves(const task *t, const double *loading, double *g3, double *shift) {
  const targets_job *job = t->job;
  const size_t k = t->block.k;
  const size_t n = t->block.series.n;
  for (size_t index = 0; index < job->n_moves; index++) {
    const double *move = job->moves + index * sae_mixed_directions(job->model);
    double pulled[SAE_MOST_EFFECTS];
    sae_small_product(k, k, 1, move + SAE_ROOT, false, loading, false, pulled);
    const double change = covary(t, move[SAE_LEVEL], 0, move[SAE_RHO]);
    if (index == 0) {
      *shift += t->at.scale * (change + sae_small_dot(k, loading, pulled));
    } else if (n > 0 && !job->ignores_sample) {
      for (size_t col = 0; col < k; col++)
        sae_vec->combine(n, 1, t->y, pulled[col], t->block.z + col * t->block.stride, 0, t->y);
      memcpy(t->solved, t->y, n * sizeof(double));
      sae_solve_block(&t->block, NULL, t->solved, pulled);
      *g3 += t->at.scale * sae_vec->dot(n, t->y, t->solved);
    }
  }
}

static void piece_errors(const task *t, size_t piece, double *out) {
  const targets_job *job = t->job;
  const sae_targets *targets = job->targets;
  const sae_survey *survey = &job->model->survey;
  const size_t k = sae_effect_count(survey);
  const size_t n = t->block.series.n;
  memset(t->levels, 0, t->grid.n * sizeof(double));
  memset(t->errors, 0, t->grid.n * sizeof(double));
  for (int e = targets->entry_start[piece]; e < targets->entry_start[piece + 1]; e++) {
    t->levels[targets->point[e]] += targets->level_weight[e];
    t->errors[targets->point[e]] += targets->error_weight[e];
  }
  double loading[SAE_MOST_EFFECTS];
  double half[SAE_MOST_EFFECTS];
  memcpy(loading, targets->loading + piece * k, k * sizeof(double));
  if (n > 0) {
    covary(t, t->at.level, 1, 0);
    memcpy(t->solved, t->y, n * sizeof(double));
    sae_solve_block(&t->block, loading, t->solved, half);
  }
  const double *x = survey->x + (n > 0 ? survey->start[targets->sampled[t->index]] : 0);
  for (size_t col = 0; col < survey->p; col++)
    out[(SAE_BORROWED + col) * targets->pieces] = sae_vec->dot(n, x + col * survey->n, t->solved);
  if (n > 0 && !job->ignores_sample)
    subtract_prediction(t, loading);

  sae_small_product(k, k, 1, t->at.root, true, loading, false, half);
  const double g1 = t->at.scale * (covary(t, t->at.level, 1, 0) + sae_small_dot(k, half, half));
  double g3 = 0;
  double shift = job->n_moves > 0 ? g1 * job->moves[SAE_SCALE] : 0;
  add_moves(t, loading, &g3, &shift);
  out[SAE_G1 * targets->pieces] = g1;
  out[SAE_G3 * targets->pieces] = g3;
  out[SAE_G1_SHIFT * targets->pieces] = shift;
}

static sae_status block_errors(const void *data, size_t index, double *scratch,
                               sae_worker *worker) {
  const targets_job *job = data;
  const sae_targets *targets = job->targets;
  task t = start_task(job, index, scratch);
  open_task(&t, job->params + t.fit * job->model->n_params);
  double *out = job->errors + t.fit * targets->pieces * (SAE_BORROWED + job->model->survey.p);
  for (int piece = targets->piece_start[t.index]; piece < targets->piece_start[t.index + 1];
       piece++) {
    piece_errors(&t, (size_t)piece, out + piece);
    if (!sae_continue(worker, 20 * t.grid.n * (job->n_moves + 2)))
      return SAE_STOPPED;
  }
  return SAE_OK;
}

sae_status sae_target_errors(const sae_model *model, const sae_targets *targets,
                             const sae_host *host, size_t count, const double *params,
                             size_t n_moves, const double *moves, bool ignores_sample,
                             double *errors) {
  const targets_job job = {.model = model,
                           .targets = targets,
                           .params = params,
                           .n_moves = n_moves,
                           .moves = moves,
                           .ignores_sample = ignores_sample,
                           .errors = errors};
  return run_tasks(&job, host, count, block_errors);
}
