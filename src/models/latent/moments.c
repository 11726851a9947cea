/* The asymptotic moments of the variances under known sampling variances, in the terms of
 * operators.h. */
#include "operators.h"

#include "../../numeric/linalg.h"
#include "../../numeric/small.h"

#include <string.h>

typedef struct {
  const sae_system *system;
  sae_combinations effects; /* each by itself */
  sae_probes probes;
  size_t count; /* of the free parameters */
  sae_move *moves;
  double *traces; /* count x count x tasks */
} traces_job;

/* out[count x count] += factor (G_i left)'P (G_j right), summed over the vectors of a set. Leaves
 * the prior parts of `right` in sets 4 and 5. */
static void add_products(const traces_job *job, const sae_operators *ops, const double *left,
                         const double *right, double factor, double *out) {
  double *const *set = ops->set;
  const size_t size = job->system->effects * ops->k;
  sae_prior_parts(ops, left, set[2], set[3]);
  sae_prior_parts(ops, right, set[4], set[5]);
  for (size_t j = 0; j < job->count; j++) {
    sae_apply_move(ops, job->moves + j, set[4], set[5], set[6]);
    sae_apply_precision(ops, set[6]);
    for (size_t i = 0; i <= j; i++) {
      sae_apply_move(ops, job->moves + i, set[2], set[3], set[7]);
      out[i * job->count + j] += factor * sae_vec->dot(size, set[7], set[6]);
    }
  }
}

static sae_status probe_traces(const void *data, size_t task, double *block, sae_worker *worker) {
  const traces_job *job = data;
  const sae_operators ops = sae_carve_operators(job->system, job->probes.width, SAE_CARVING(block));
  sae_write_probes(&ops, &job->probes, &job->effects, task, ops.set[0]);
  sae_apply_precision(&ops, memcpy(ops.set[1], ops.set[0], ops.size * sizeof(double)));
  add_products(job, &ops, ops.set[1], ops.set[0], 1, job->traces + task * job->count * job->count);
  return sae_continue(worker, 10 * ops.k * sae_pattern_size(&job->system->latent->pattern))
             ? SAE_OK
             : SAE_STOPPED;
}

static sae_combinations each_effect(size_t n, const sae_host *host) {
  int *counting = host->allocate(n + 1, sizeof(int));
  double *ones = sae_doubles(host, n + 1);
  for (size_t i = 0; i <= n; i++) {
    counting[i] = (int)i;
    ones[i] = 1;
  }
  return (sae_combinations){.count = n, .start = counting, .effect = counting, .value = ones};
}

/* Leaves the lower triangle of tr(P G_i P G_j) in the first of the traces. */
static sae_status sum_traces(traces_job *job, const sae_host *host) {
  const size_t square = job->count * job->count;
  job->effects = each_effect(job->system->effects, host);
  job->probes = sae_choose_probes(job->system->latent, &job->effects, host);
  job->traces = sae_zeros(host, square * job->probes.tasks);
  sae_workspace size = {0};
  sae_carve_operators(job->system, job->probes.width, &size);
  const sae_status status = sae_run(host, (sae_tasks){.run = probe_traces,
                                                      .job = job,
                                                      .count = job->probes.tasks,
                                                      .scratch_size = size.used});
  for (size_t task = 1; task < job->probes.tasks; task++)
    sae_vec->combine(square, 1, job->traces, 1, job->traces + task * square, 0, job->traces);
  return status;
}

/* With W = Z'V^-1 q times a root of the coefficients' covariance, REML has P - W W' for P. Takes
 * the traces there, and writes design[count] = tr(W'G_j W). */
static sae_status project_traces(const traces_job *job, const double *covariance,
                                 const sae_host *host, double *design) {
  const sae_system *s = job->system;
  const size_t p = s->model->survey.p;
  sae_workspace size = {0};
  sae_carve_operators(s, 1, &size);
  const sae_operators ops = sae_carve_operators(s, 1, SAE_CARVING(sae_doubles(host, size.used)));
  double *root = memcpy(sae_doubles(host, p * p), covariance, p * p * sizeof(double));
  if (!sae_cholesky(p, root, p))
    return SAE_SINGULAR;
  double *w = sae_doubles(host, ops.size * p);
  double *inner = sae_doubles(host, p * job->count);
  for (size_t col = 0; col < p; col++) {
    sae_vec->linear(s->n, p - col, s->model->survey.q + col * s->n, s->n, root + col * p + col,
                    s->by_row);
    sae_gather_column(s, s->by_row, w + col * ops.size);
    sae_apply_gap(&ops, w + col * ops.size);
  }
  for (size_t col = 0; col < p; col++) {
    add_products(job, &ops, w + col * ops.size, w + col * ops.size, -2, job->traces);
    for (size_t j = 0; j < job->count; j++) {
      sae_apply_move(&ops, job->moves + j, ops.set[4], ops.set[5], ops.set[0]);
      for (size_t other = 0; other < p; other++)
        inner[j * p + other] = sae_vec->dot(s->effects, w + other * ops.size, ops.set[0]);
      design[j] += inner[j * p + col];
      for (size_t i = 0; i <= j; i++)
        job->traces[i * job->count + j] += sae_small_dot(p, inner + i * p, inner + j * p);
    }
    if (!host->poll(host->context, 1))
      return SAE_STOPPED;
  }
  return SAE_OK;
}

/* Writes the positions of the parameters that count as estimated, and returns their number. */
static size_t free_positions(const sae_latent *latent, const double *params, size_t *position) {
  size_t count = 0;
  for (const sae_block *block = latent->block; block < latent->block + latent->blocks; block++) {
    for (size_t col = 0, at = block->variance_at; col < block->rank; col++)
      for (size_t row = col; row < block->rank; row++, at++)
        if (row == col || !block->diagonal)
          position[count++] = at;
    if (sae_has_correlation(block) && params[block->variance_at] > 0 &&
        !sae_is_at_bound(block, params))
      position[count++] = block->correlation_at;
  }
  return count;
}

/* The information is half the traces. ML is biased by its inverse times -tr(W'G_j W) / 2. */
sae_status sae_latent_moments(const sae_model *model, const sae_estimate *estimate,
                              const sae_host *host, double *root, double *bias) {
  const size_t p = model->survey.p;
  const size_t k = model->n_variances;
  size_t *position = host->allocate(k, sizeof(size_t));
  traces_job job = {.system = sae_system_at(model, host, estimate->params),
                    .count = free_positions(sae_latent_of(model), estimate->params, position),
                    .moves = host->allocate(k, sizeof(sae_move))};
  if (!job.system)
    return SAE_SINGULAR;
  const size_t count = job.count;
  double *design = sae_zeros(host, k);
  double *work = sae_doubles(host, 6 * k);
  for (size_t j = 0; j < count; j++) {
    design[position[j] - p] = 1;
    sae_make_move(job.system, estimate->params, design, job.moves + j);
    design[position[j] - p] = 0;
  }
  sae_status status = sum_traces(&job, host);
  if (status == SAE_OK)
    status = project_traces(&job, estimate->covariance, host, design);
  if (status != SAE_OK)
    return status;
  sae_mirror(count, job.traces);
  sae_vec->affine(count * count, 0.5, job.traces, 0, job.traces);
  if (sae_inverse_root(count, job.traces, work) == 0)
    return SAE_NOT_FINITE;
  sae_small_product(count, count, 1, job.traces, true, design, false, work);
  const double share = strcmp(model->settings.method, "REML") == 0 ? 0 : -0.5;
  for (size_t i = 0; i < count * count; i++) {
    root[i / count * k + position[i % count] - p] = job.traces[i];
    bias[position[i % count] - p] += share * job.traces[i] * work[i / count];
  }
  return SAE_OK;
}
