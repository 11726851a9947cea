#include "cells.h"

#include "../numeric/sort.h"
#include "../numeric/workspace.h"

#include <math.h>
#include <string.h>

/* Rows in one task of a gather, and the least for which threads are worth waking. */
enum { GATHER_ROWS = 1 << 15, FEW_ROWS = 1 << 12 };

/* Memory is read several times faster in rising order. So each run of the rows is roughly sorted
 * into `rising`, with each one's `place` in the run. */
typedef struct {
  const sae_rows *table;
  bool as_doubles;
  int missing;
  void *const *out;
  int *rising;
  uint16_t *place;
} gather_job;

static size_t run_length(const sae_rows *table, size_t run) {
  const size_t left = table->n_rows - run * GATHER_ROWS;
  return left < GATHER_ROWS ? left : GATHER_ROWS;
}

static sae_status order_run(const void *data, size_t run, double *scratch, sae_worker *worker) {
  (void)scratch;
  enum { BUCKETS = 2048 };
  const gather_job *job = data;
  const size_t first = run * GATHER_ROWS;
  const size_t n = run_length(job->table, run);
  const int *rows = job->table->rows + first;
  int all_bits = 0;
  for (size_t i = 0; i < n; i++)
    all_bits |= rows[i];
  int shift = 0;
  while (all_bits >> shift >= BUCKETS)
    shift++;
  uint16_t next[BUCKETS + 1] = {0};
  for (size_t i = 0; i < n; i++)
    next[(rows[i] >> shift) + 1]++;
  for (size_t bucket = 0; bucket < BUCKETS; bucket++)
    next[bucket + 1] += next[bucket];
  for (size_t i = 0; i < n; i++) {
    const size_t at = first + next[rows[i] >> shift]++;
    job->rising[at] = rows[i];
    job->place[at] = (uint16_t)i;
  }
  return sae_continue(worker, 4 * n) ? SAE_OK : SAE_STOPPED;
}

static sae_status gather_task(const void *data, size_t index, double *scratch, sae_worker *worker) {
  (void)scratch;
  const gather_job *job = data;
  const size_t k = index % job->table->n_columns;
  const size_t run = index / job->table->n_columns;
  const size_t first = run * GATHER_ROWS;
  const size_t n = run_length(job->table, run);
  const sae_column column = job->table->columns[k];
  const int *rows = job->rising + first;
  const uint16_t *place = job->place + first;
  for (size_t i = 0; i < n && column.width == sizeof(double); i++) {
    sae_prefetch_row(column, rows, i, n);
    ((double *)job->out[k])[first + place[i]] = ((const double *)column.values)[rows[i] - 1];
  }
  for (size_t i = 0; i < n && column.width != sizeof(double); i++) {
    sae_prefetch_row(column, rows, i, n);
    const int value = ((const int *)column.values)[rows[i] - 1];
    if (job->as_doubles)
      ((double *)job->out[k])[first + place[i]] = value == job->missing ? NAN : (double)value;
    else
      ((int *)job->out[k])[first + place[i]] = value;
  }
  return sae_continue(worker, 10 * n) ? SAE_OK : SAE_STOPPED;
}

sae_status sae_gather_rows(const sae_host *host, const sae_rows *table, bool as_doubles,
                           int missing, void *const *out) {
  const gather_job job = {table,
                          as_doubles,
                          missing,
                          out,
                          host->allocate(table->n_rows, sizeof(int)),
                          host->allocate(table->n_rows, sizeof(uint16_t))};
  sae_tasks tasks = {.run = order_run,
                     .job = &job,
                     .count = (table->n_rows + GATHER_ROWS - 1) / GATHER_ROWS,
                     .serial = table->n_rows < FEW_ROWS,
                     .preparatory = true};
  const sae_status status = sae_run(host, tasks);
  tasks.run = gather_task;
  tasks.count *= table->n_columns;
  return status == SAE_OK ? sae_run(host, tasks) : status;
}

typedef struct {
  const sae_sorting *cells;
  size_t largest;
} sort_job;

typedef struct {
  double *value, *place;
  sae_item *items;
  sae_sort_work work;
  int *order; /* positions in the table's rows, negative for one that equals the one before */
} sort_scratch;

static sort_scratch carve_scratch(size_t n, sae_workspace *space) {
  sort_scratch s;
  s.value = sae_carve(space, n);
  s.place = sae_carve(space, n);
  s.items = (sae_item *)sae_carve(space, 2 * n);
  s.work.bucket = (uint32_t *)sae_carve_integers(space, n);
  s.work.count = (uint32_t *)sae_carve_integers(space, SAE_BUCKETS_PER_ITEM * n + 1);
  s.order = sae_carve_integers(space, n);
  return s;
}

static void gather_doubles(sae_column column, size_t n, const int *rows, double *out) {
  const double *doubles = column.values;
  const int *integers = column.values;
  for (size_t i = 0; i < n; i++) {
    sae_prefetch_row(column, rows, i, n);
    out[i] = column.width == sizeof(double) ? doubles[rows[i] - 1] : integers[rows[i] - 1];
  }
}

/* Sorts a run of n tied rows by the values in s->value, and marks those that still tie. */
static void sort_run(size_t n, int *order, const sort_scratch *s) {
  for (size_t i = 0; i < n; i++)
    s->place[i] = i == 0 ? order[i] : ~order[i];
  sae_sort(n, s->value, s->place, s->work, s->items);
  for (size_t i = 0; i < n; i++) {
    const int place = (int)s->items[i].weight;
    order[i] = i > 0 && s->items[i].value == s->items[i - 1].value ? ~place : place;
  }
}

/* Sorts each run of ties by column k. Past the last column it sorts them by their counts, so that
 * those add up alike in any order of rows. Returns whether there was a run. */
static bool break_ties(const sae_sorting *cells, size_t k, size_t n, const sort_scratch *s) {
  const bool by_count = k == cells->table.n_columns;
  bool found = false;
  for (size_t first = 0, end = 1; first < n; first = end++) {
    while (end < n && s->order[end] < 0)
      end++;
    const size_t length = end - first;
    if (length == 1)
      continue;
    found = true;
    int *order = s->order + first;
    int *rows = (int *)s->work.bucket;
    for (size_t i = 0; i < length; i++) {
      const int place = i == 0 ? order[i] : ~order[i];
      rows[i] = by_count ? place + 1 : cells->table.rows[place];
    }
    const sae_column counts = {cells->count, sizeof(double)};
    gather_doubles(by_count ? counts : cells->table.columns[k], length, rows, s->value);
    sort_run(length, order, s);
    for (size_t i = 1; i < length && by_count; i++)
      order[i] = order[i] < 0 ? order[i] : ~order[i];
  }
  return found;
}

/* Writes the cells at the segment's first row, and their number to the next cell_start. */
static sae_status sort_segment(const void *data, size_t segment, double *block,
                               sae_worker *worker) {
  const sort_job *job = data;
  const sae_sorting *cells = job->cells;
  const sort_scratch s = carve_scratch(job->largest, SAE_CARVING(block));
  const int first = cells->start[segment];
  const size_t n = (size_t)(cells->start[segment + 1] - first);
  for (size_t i = 0; i < n; i++)
    s.order[i] = i == 0 ? first : ~(first + (int)i);
  const size_t keys = cells->table.n_columns + (cells->count != NULL);
  for (size_t k = 0; k < keys && break_ties(cells, k, n, &s); k++)
    if (!sae_continue(worker, 30 * n))
      return SAE_STOPPED;
  int at = first;
  for (size_t i = 0; i < n;) {
    cells->row[at] = cells->table.rows[s.order[i]];
    double total = cells->count ? cells->count[s.order[i]] : 1;
    for (i++; i < n && s.order[i] < 0; i++)
      total += cells->count ? cells->count[~s.order[i]] : 1;
    cells->total[at] = total;
    at += total > 0;
  }
  cells->cell_start[segment + 1] = at - first;
  return SAE_OK;
}

sae_status sae_sort_cells(const sae_host *host, const sae_sorting *cells) {
  sort_job job = {cells, 0};
  for (size_t segment = 0; segment < cells->segments; segment++) {
    const size_t n = (size_t)(cells->start[segment + 1] - cells->start[segment]);
    job.largest = n > job.largest ? n : job.largest;
  }
  sae_workspace size = {0};
  carve_scratch(job.largest, &size);
  const sae_status status = sae_run(host, (sae_tasks){.run = sort_segment,
                                                      .job = &job,
                                                      .count = cells->segments,
                                                      .scratch_size = size.used,
                                                      .serial = cells->table.n_rows < FEW_ROWS,
                                                      .preparatory = true});
  cells->cell_start[0] = 0;
  for (size_t segment = 0; segment < cells->segments && status == SAE_OK; segment++) {
    const int from = cells->start[segment];
    const int to = cells->cell_start[segment];
    const size_t n = (size_t)cells->cell_start[segment + 1];
    if (from != to && n > 0) {
      memmove(cells->row + to, cells->row + from, n * sizeof(int));
      memmove(cells->total + to, cells->total + from, n * sizeof(double));
    }
    cells->cell_start[segment + 1] += to;
  }
  return status;
}
