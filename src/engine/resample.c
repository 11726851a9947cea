#include "resample.h"

#include "../numeric/linalg.h"

#include <limits.h>
#include <math.h>

typedef struct {
  const sae_model *model;
  sae_resampling kind;
  size_t first;
  sae_model widest; /* sized for the largest of the resampled surveys */
  double *params;
  int *status, *flags;
} resample_job;

typedef struct {
  int *rows, *start, *kept;
  double *y, *weight, *offset, *scale, *x, *old_q, *q, *step, *basis, *state, *work;
  double *extra[SAE_MOST_EXTRAS];
} resample_scratch;

static resample_scratch carve_scratch(const sae_model *widest, sae_workspace *space) {
  const size_t n = widest->survey.n;
  const size_t p = widest->survey.p;
  resample_scratch s;
  s.rows = sae_carve_integers(space, n);
  s.start = sae_carve_integers(space, widest->survey.m + 1);
  s.kept = sae_carve_integers(space, p);
  s.y = sae_carve(space, n * widest->survey.width);
  s.weight = sae_carve(space, n);
  s.offset = sae_carve(space, n);
  s.scale = sae_carve(space, n);
  for (size_t k = 0; k < SAE_MOST_EXTRAS; k++)
    s.extra[k] = sae_carve(space, n * widest->survey.extra[k].columns);
  s.x = sae_carve(space, n * p);
  s.old_q = sae_carve(space, n * p);
  s.q = sae_carve(space, n * p);
  s.step = sae_carve(space, p * p);
  s.basis = sae_carve(space, p * p);
  s.state = sae_carve(space, widest->state_size);
  s.work = sae_carve(space, widest->work_size);
  return s;
}

static size_t areas_in(const resample_job *job, size_t index) {
  const size_t m = job->model->survey.m;
  return job->kind.folds > 0 ? m - (m - index + job->kind.folds - 1) / job->kind.folds : m;
}

/* Draw 0 of a survey's stream picks its areas, and draw i + 1 the units of its i-th area. */
static size_t pick(const resample_job *job, size_t index, size_t draw, size_t position,
                   size_t among) {
  const sae_stream stream =
      sae_stream_for(job->kind.seed, 0, SAE_FOR_CASES, (uint32_t)index + 1, (uint32_t)draw);
  return (size_t)(sae_uniform(stream, position) * (double)among);
}

static size_t source_area(const resample_job *job, size_t index, size_t area) {
  if (job->kind.folds > 1)
    return area + area / (job->kind.folds - 1) + (area % (job->kind.folds - 1) >= index);
  return pick(job, index, 0, area, job->model->survey.m);
}

static void choose_rows(const resample_job *job, size_t index, int *rows, int *start) {
  const int *old_start = job->model->survey.start;
  const bool draws_rows = job->kind.folds == 0 && !job->model->keeps_rows;
  start[0] = 0;
  for (size_t area = 0; area < areas_in(job, index); area++) {
    const size_t source = source_area(job, index, area);
    const size_t size = (size_t)(old_start[source + 1] - old_start[source]);
    for (size_t i = 0; i < size; i++)
      *rows++ = old_start[source] +
                (int)(draws_rows && size > 1 ? pick(job, index, area + 1, i, size) : i);
    start[area + 1] = start[area] + (int)size;
  }
}

static const double *gather(const double *values, size_t stride, size_t columns, const int *rows,
                            size_t n, double *out) {
  for (size_t k = 0; k < columns && values; k++)
    for (size_t i = 0; i < n; i++)
      out[k * n + i] = values[k * stride + (size_t)rows[i]];
  return values ? out : NULL;
}

/* The rows' q is made orthonormal again, and the two changes of basis are chained. */
static sae_status build_survey(const sae_survey *old, const resample_scratch *s, sae_survey *out) {
  const size_t p = old->p;
  const size_t n = (size_t)s->start[out->m];
  out->n = n;
  out->start = s->start;
  out->y = gather(old->y, old->n, old->width, s->rows, n, s->y);
  out->weight = gather(old->weight, old->n, 1, s->rows, n, s->weight);
  out->offset = gather(old->offset, old->n, 1, s->rows, n, s->offset);
  out->scale = gather(old->scale, old->n, 1, s->rows, n, s->scale);
  for (size_t k = 0; k < SAE_MOST_EXTRAS; k++)
    out->extra[k].values =
        gather(old->extra[k].values, old->n, old->extra[k].columns, s->rows, n, s->extra[k]);
  out->x = gather(old->x, old->n, p, s->rows, n, s->x);
  out->q = s->q;
  out->basis = s->basis;
  gather(old->q, old->n, p, s->rows, n, s->old_q);
  for (size_t block = 0; block < old->blocks; block++) {
    const size_t first = (size_t)old->block[block];
    const size_t size = (size_t)old->block[block + 1] - first;
    sae_orthonormalise(n, size, s->old_q + first * n, false, s->q + first * n, s->step, s->kept);
    for (size_t k = 0; k < size; k++) {
      if (!s->kept[k] || fabs(s->step[k * size + k]) > 1e7)
        return SAE_SINGULAR;
      sae_vec->linear(p, size, old->basis + first * p, p, s->step + k * size,
                      s->basis + (first + k) * p);
    }
  }
  return SAE_OK;
}

static sae_status refit_resample(const void *data, size_t index, double *block,
                                 sae_worker *worker) {
  const resample_job *job = data;
  const resample_scratch s = carve_scratch(&job->widest, SAE_CARVING(block));
  sae_model model = *job->model;
  sae_report report = {0};
  choose_rows(job, job->first + index, s.rows, s.start);
  model.survey.m = areas_in(job, job->first + index);
  model.state = s.state;
  sae_status status = build_survey(&job->model->survey, &s, &model.survey);
  if (status == SAE_OK)
    status = model.type->configure(&model);
  if (status == SAE_OK) {
    model.type->prepare(&model);
    status = model.type->fit(&model, s.y, s.work, worker,
                             job->params + index * job->model->n_params, &report);
  }
  job->status[index] = (int)status;
  job->flags[index] = report.flags;
  sae_continue(worker, model.survey.n * model.survey.p * model.survey.p);
  return SAE_OK;
}

sae_status sae_refit_resamples(const sae_model *model, const sae_host *host, sae_resampling kind,
                               size_t first, size_t count, double *params, int *status,
                               int *flags) {
  resample_job job = {model, kind, first, *model, params, status, flags};
  const int *start = model->survey.start;
  if (model->dependent)
    return SAE_UNKNOWN_SETTING;
  for (size_t index = 0; index < count && kind.folds == 0; index++) {
    size_t n = 0;
    for (size_t area = 0; area < model->survey.m; area++) {
      const size_t source = source_area(&job, first + index, area);
      n += (size_t)(start[source + 1] - start[source]);
    }
    job.widest.survey.n = n > job.widest.survey.n ? n : job.widest.survey.n;
    if (index % 256 == 255 && !host->poll(host->context, 0))
      return SAE_STOPPED;
  }
  if (job.widest.survey.n > INT_MAX || model->type->configure(&job.widest) != SAE_OK)
    return SAE_UNKNOWN_SETTING;
  sae_workspace size = {0};
  carve_scratch(&job.widest, &size);
  return sae_run(
      host,
      (sae_tasks){.run = refit_resample, .job = &job, .count = count, .scratch_size = size.used});
}
