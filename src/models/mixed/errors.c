/* The MSE of the linear targets of targets.h (Das, Jiang and Rao 2004).
 *
 * A piece is predicted by b'(y - X beta), with b = r + U effect. Here r is R^-1 times the sample's
 * covariance with the piece's levels and errors, so it is zero outside the series that the piece
 * touches, and effect = M (c - Z'r). What U adds is summed once for the block. So a piece costs as
 * much as its own series, however many pieces share the block. */
#include "targets.h"

#include <string.h>

/* The columns of a piece's parts. X'b follows. */
enum { G1, G3, BIAS, BORROWED };

/* The derivatives A of R: J and dC. */
enum { KINDS = 2 };

typedef struct {
  const sae_model *model;
  const sae_targets *targets;
  const sae_error_point *point;
  bool synthetic;
  double *parts; /* (BORROWED + p) x pieces */
} errors_job;

typedef struct {
  const errors_job *job;
  sae_variances at;
  sae_block block; /* has no rows if the block has no sample */
  sae_series grid;
  const int *row;
  const double *x;
  bool moves_residuals;
  int *series_of, *first_row;              /* of each point, and of each series */
  double *levels, *errors;                 /* points: a piece's weights, zero between pieces */
  double *spread, *scratch;                /* points */
  double *solved, *covariance[KINDS];      /* rows */
  double *moved_u, *solved_u;              /* rows x KINDS k: A U, and R^-1 A U */
  double *xu;                              /* k x p: U'X */
  double form[KINDS][SAE_EFFECTS_SQUARED]; /* U'A U */
  double pair[KINDS][KINDS][SAE_EFFECTS_SQUARED]; /* U'A R^-1 B U */
} task;

/* Of one piece, after r'y is taken out of it. f is the sample's covariance with that under A. */
typedef struct {
  double gap[SAE_MOST_EFFECTS];              /* c - Z'r */
  double variance, own[KINDS];               /* under R, and under A */
  double ff[KINDS][KINDS];                   /* f'R^-1 f */
  double uf[KINDS][SAE_MOST_EFFECTS];        /* U'f */
  double sf[KINDS][KINDS][SAE_MOST_EFFECTS]; /* f'R^-1 B U */
} piece_sums;

static void carve_task(const errors_job *job, sae_workspace *space, task *t) {
  const sae_survey *survey = &job->model->survey;
  const size_t points = job->targets->most_points;
  t->job = job;
  t->block = sae_carve_block(survey, space);
  t->grid = sae_carve_series(points, space);
  t->series_of = sae_carve_integers(space, points);
  t->first_row = sae_carve_integers(space, points + 1);
  t->levels = sae_carve(space, points);
  t->errors = sae_carve(space, points);
  t->spread = sae_carve(space, points);
  t->scratch = sae_carve(space, points);
  t->solved = sae_carve(space, survey->largest);
  for (size_t a = 0; a < KINDS; a++)
    t->covariance[a] = sae_carve(space, survey->largest);
  t->moved_u = sae_carve(space, survey->largest * KINDS * t->block.k);
  t->solved_u = sae_carve(space, survey->largest * KINDS * t->block.k);
  t->xu = sae_carve(space, t->block.k * survey->p);
}

/* Where residuals are independent, each point is a series of its own. */
static void index_series(task *t, bool independent) {
  for (size_t i = 0; i <= t->grid.n && independent; i++)
    t->grid.start[i] = (int)i;
  t->grid.count = independent ? t->grid.n : t->grid.count;
  t->first_row[0] = 0;
  for (size_t j = 0; j < t->grid.count; j++) {
    t->first_row[j + 1] = t->first_row[j];
    for (int i = t->grid.start[j]; i < t->grid.start[j + 1]; i++) {
      t->series_of[i] = (int)j;
      t->first_row[j + 1] += t->row[i] >= 0;
      t->levels[i] = t->errors[i] = 0;
    }
  }
}

static void open_task(task *t, size_t index) {
  const sae_model *model = t->job->model;
  const sae_survey *survey = &model->survey;
  const sae_targets *targets = t->job->targets;
  const bool independent = sae_structure_of(model)->level == SAE_NO_LEVEL && !sae_row_times(survey);
  t->at = sae_open_points(model, targets, index, t->job->point->params, &t->grid, &t->block);
  t->row = targets->row + targets->point_start[index];
  t->moves_residuals = t->job->point->moves && !independent;
  index_series(t, independent);
  const size_t n = t->block.series.n;
  const size_t k = t->block.k;
  t->x = survey->x + (n > 0 ? survey->start[targets->sampled[index]] : 0);
  for (size_t i = 0; i < k * survey->p; i++)
    t->xu[i] = sae_vec->dot(n, t->block.u + i % k * n, t->x + i / k * survey->n);
  if (n == 0 || !t->moves_residuals)
    return;
  sae_move_loadings(&t->block, t->moved_u, t->solved_u);
  for (size_t a = 0; a < KINDS; a++) {
    sae_cross_columns(n, k, t->block.u, t->moved_u + a * n * k, t->form[a]);
    for (size_t b = 0; b < KINDS; b++)
      sae_cross_columns(n, k, t->moved_u + a * n * k, t->solved_u + b * n * k, t->pair[a][b]);
  }
}

/* One series, as the points and as the sample have it. */
typedef struct {
  size_t first, first_row;
  int starts[2][2];
  sae_series points, rows;
} one_series;

static void select_series(const task *t, size_t index, one_series *s) {
  s->first = (size_t)t->grid.start[index];
  s->first_row = (size_t)t->first_row[index];
  s->starts[0][0] = s->starts[1][0] = 0;
  s->starts[0][1] = t->grid.start[index + 1] - t->grid.start[index];
  s->starts[1][1] = t->first_row[index + 1] - t->first_row[index];
  s->points = (sae_series){(size_t)s->starts[0][1], 1, s->starts[0], t->grid.phi + s->first,
                           t->grid.slope + s->first};
  s->rows = (sae_series){(size_t)s->starts[1][1], 1, s->starts[1],
                         t->block.series.phi + s->first_row, t->block.series.slope + s->first_row};
}

/* Writes the rows' covariance with the weighted sum of levels and errors, under `level` J plus C,
 * dC or nothing as `correlate` has it. Returns that sum's variance. */
static double covary(const task *t, const one_series *s, double level,
                     void (*correlate)(const sae_series *, const double *, double *), double *out) {
  const size_t n = s->points.n;
  double variance = level * sae_pool_series(&s->points, t->levels + s->first, level, t->spread);
  if (correlate) {
    correlate(&s->points, t->errors + s->first, t->scratch);
    variance += sae_small_dot(n, t->errors + s->first, t->scratch);
  }
  for (size_t i = 0; i < n; i++)
    if (t->row[s->first + i] >= 0)
      *out++ = t->spread[i] + (correlate ? t->scratch[i] : 0);
  return variance;
}

/* t->solved = R^-1 x */
static void solve_series(const task *t, const one_series *s, const double *x) {
  const double *ones = t->block.ones + s->first_row;
  const double kappa = t->at.level / (1 + t->at.level * sae_series_sum(&s->rows, 0, ones));
  if (s->rows.n > 0)
    sae_decorrelate(&s->rows, x, t->solved);
  const double share = kappa * sae_series_sum(&s->rows, 0, t->solved);
  for (size_t i = 0; i < s->rows.n; i++)
    t->solved[i] -= share * ones[i];
}

static void add_moved(const task *t, const one_series *s, piece_sums *sums) {
  const size_t n = t->block.series.n;
  const size_t k = t->block.k;
  sums->own[0] += covary(t, s, 1, NULL, t->covariance[0]);
  sums->own[1] += covary(t, s, 0, sae_correlate_slope, t->covariance[1]);
  for (size_t a = 0; a < KINDS && s->rows.n > 0; a++) {
    const double *f = t->covariance[a];
    solve_series(t, s, f);
    for (size_t col = 0; col < k; col++)
      sums->uf[a][col] += sae_small_dot(s->rows.n, f, t->block.u + col * n + s->first_row);
    for (size_t b = 0; b < KINDS; b++) {
      sums->ff[a][b] += sae_small_dot(s->rows.n, t->solved, t->covariance[b]);
      for (size_t col = 0; col < k; col++)
        sums->sf[a][b][col] +=
            sae_small_dot(s->rows.n, f, t->solved_u + (b * k + col) * n + s->first_row);
    }
  }
}

/* Adds a series' part to `sums`, `seen` (Z'r) and `borrowed` (X'r), and clears its weights. */
static void add_series(const task *t, size_t index, piece_sums *sums, double *seen,
                       double *borrowed) {
  const sae_survey *survey = &t->job->model->survey;
  one_series s;
  select_series(t, index, &s);
  if (s.rows.n > 0) {
    covary(t, &s, t->at.level, sae_correlate, t->covariance[0]);
    solve_series(t, &s, t->covariance[0]);
    for (size_t col = 0; col < survey->p; col++)
      borrowed[col] += sae_small_dot(s.rows.n, t->x + col * survey->n + s.first_row, t->solved);
    for (size_t col = 0; col < t->block.k; col++)
      seen[col] +=
          sae_small_dot(s.rows.n, t->block.z + col * t->block.stride + s.first_row, t->solved);
  }
  for (size_t i = s.first; i < s.first + s.points.n && !t->job->synthetic; i++) {
    const double taken = t->row[i] < 0 ? 0 : t->solved[(size_t)t->row[i] - s.first_row];
    t->levels[i] -= taken;
    t->errors[i] -= taken;
  }
  sums->variance += covary(t, &s, t->at.level, sae_correlate, t->covariance[0]);
  if (t->moves_residuals)
    add_moved(t, &s, sums);
  memset(t->levels + s.first, 0, s.points.n * sizeof(double));
  memset(t->errors + s.first, 0, s.points.n * sizeof(double));
}

/* The error's variance under a move dV. `left` is its loading. */
static double moved_variance(const task *t, const piece_sums *sums, const double *effect,
                             const double *left, const double *move) {
  const size_t k = t->block.k;
  double total = sae_row_form(k, move + SAE_ROOT, left, 1);
  for (size_t a = 0; a < KINDS; a++)
    total += move[SAE_LEVEL + a] * (sums->own[a] - 2 * sae_small_dot(k, sums->uf[a], effect) +
                                    sae_row_form(k, t->form[a], effect, 1));
  return total;
}

/* A move changes b by V^-1 g, where g = f - A U effect + Z dG left is the sample's covariance with
 * the error under dV. Returns g'V^-1 g. */
static double moved_prediction(const task *t, const piece_sums *sums, const double *effect,
                               const double *left, const double *move) {
  const size_t k = t->block.k;
  double total = 0;
  double pull[SAE_MOST_EFFECTS] = {0}; /* U'g */
  double other[SAE_MOST_EFFECTS];
  for (size_t a = 0; a < KINDS; a++) {
    sae_small_product(k, k, 1, t->form[a], false, effect, false, other);
    for (size_t col = 0; col < k; col++)
      pull[col] += move[SAE_LEVEL + a] * (sums->uf[a][col] - other[col]);
    for (size_t b = 0; b < KINDS; b++)
      total += move[SAE_LEVEL + a] * move[SAE_LEVEL + b] *
               (sums->ff[a][b] - 2 * sae_small_dot(k, sums->sf[a][b], effect) +
                sae_row_form(k, t->pair[a][b], effect, 1));
  }
  double shift[SAE_MOST_EFFECTS];
  sae_small_product(k, k, 1, move + SAE_ROOT, false, left, false, shift);
  sae_small_product(k, k, 1, t->block.gram, false, shift, false, other);
  for (size_t col = 0; col < k; col++) {
    total += shift[col] * (2 * pull[col] + other[col]);
    pull[col] += other[col];
  }
  sae_small_product(k, k, 1, t->block.root, true, pull, false, other);
  return total - sae_small_dot(k, other, other);
}

static void piece_errors(const task *t, size_t piece, double *out) {
  const sae_targets *targets = t->job->targets;
  const sae_error_point *point = t->job->point;
  const size_t k = t->block.k;
  const bool borrows = t->block.series.n > 0 && !t->job->synthetic;
  const double *loading = targets->loading + piece * k;
  piece_sums sums = {0};
  double seen[SAE_MOST_EFFECTS] = {0};
  for (int e = targets->entry_start[piece]; e < targets->entry_start[piece + 1]; e++) {
    t->levels[targets->point[e]] += targets->level_weight[e];
    t->errors[targets->point[e]] += targets->error_weight[e];
  }
  for (int e = targets->entry_start[piece]; e < targets->entry_start[piece + 1]; e++)
    if (t->levels[targets->point[e]] != 0 || t->errors[targets->point[e]] != 0)
      add_series(t, (size_t)t->series_of[targets->point[e]], &sums, seen, out + BORROWED);

  double half[SAE_MOST_EFFECTS];
  double effect[SAE_MOST_EFFECTS];
  double left[SAE_MOST_EFFECTS];
  for (size_t col = 0; col < k; col++)
    sums.gap[col] = loading[col] - seen[col];
  sae_small_product(k, k, 1, t->block.root, true, sums.gap, false, half);
  sae_small_product(k, k, 1, t->block.root, false, half, false, effect);
  for (size_t col = 0; col < t->job->model->survey.p; col++)
    out[BORROWED + col] += sae_small_dot(k, t->xu + col * k, effect);
  sae_small_product(k, k, 1, t->block.gram, false, effect, false, left);
  for (size_t col = 0; col < k; col++) {
    left[col] = borrows ? sums.gap[col] - left[col] : loading[col];
    effect[col] = borrows ? effect[col] : 0;
  }
  if (!borrows)
    sae_small_product(k, k, 1, t->at.root, true, loading, false, half);
  out[G1] = t->at.scale * (sums.variance + sae_small_dot(k, half, half));
  if (point->moves)
    out[BIAS] = out[G1] * point->bias[SAE_SCALE] +
                t->at.scale * moved_variance(t, &sums, effect, left, point->bias);
  for (size_t j = 0; j < point->n_moves && borrows; j++)
    out[G3] +=
        t->at.scale * moved_prediction(t, &sums, effect, left,
                                       point->moves + j * sae_mixed_directions(t->job->model));
}

static sae_status block_errors(const void *data, size_t index, double *scratch,
                               sae_worker *worker) {
  const errors_job *job = data;
  const sae_targets *targets = job->targets;
  task t = {0};
  carve_task(job, SAE_CARVING(scratch), &t);
  open_task(&t, index);
  for (int piece = targets->piece_start[index]; piece < targets->piece_start[index + 1]; piece++) {
    piece_errors(&t, (size_t)piece, job->parts + (size_t)piece * (BORROWED + job->model->survey.p));
    if (!sae_continue(worker, 1000 + 20 * t.grid.n))
      return SAE_STOPPED;
  }
  return SAE_OK;
}

/* The variance of x'beta_hat. scratch[p]. */
static double coefficient_form(const sae_survey *survey, const double *covariance, const double *x,
                               double *scratch) {
  sae_small_product(survey->p, survey->p, 1, survey->basis, true, x, false, scratch);
  return sae_row_form(survey->p, covariance, scratch, 1);
}

sae_status sae_target_errors(const sae_model *model, const sae_targets *targets,
                             const sae_target_rows *rows, const sae_error_point *at,
                             const sae_host *host, const sae_error_terms *out) {
  const size_t p = model->survey.p;
  const errors_job job = {model, targets, at, rows->synthetic,
                          sae_zeros(host, (BORROWED + p) * targets->pieces)};
  sae_workspace size = {0};
  task measured;
  carve_task(&job, &size, &measured);
  const sae_status status = sae_run(host, (sae_tasks){.run = block_errors,
                                                      .job = &job,
                                                      .count = targets->blocks,
                                                      .scratch_size = size.used});
  double *borrowed = sae_zeros(host, p * rows->count);
  double *scratch = sae_zeros(host, p);
  for (size_t piece = 0; piece < targets->pieces; piece++) {
    const size_t row = (size_t)rows->of_piece[piece];
    const double *parts = job.parts + piece * (BORROWED + p);
    out->naive[row] += parts[G1];
    out->g3[row] += parts[G3];
    out->bias[row] += parts[BIAS];
    for (size_t col = 0; col < p; col++)
      borrowed[row * p + col] += parts[BORROWED + col];
  }
  for (size_t row = 0; row < rows->count && at->covariance; row++) {
    double *own = borrowed + row * p;
    /* A synthetic prediction is correlated with the target through the coefficients. */
    if (rows->synthetic)
      out->naive[row] -= coefficient_form(&model->survey, at->covariance, own, scratch);
    for (size_t col = 0; col < p; col++)
      own[col] -= rows->x[col * rows->count + row];
    out->naive[row] += coefficient_form(&model->survey, at->covariance, own, scratch);
  }
  return status;
}
