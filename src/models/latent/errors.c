/* The MSE of linear targets under known sampling variances (Singh, Shukla and Kundu 2005), in the
 * terms of operators.h. For a target c, with k = c - F S c, g1 is c'S c and its gradient k'G_j k,
 * and g3 sums (G_j k)'P (G_j k) over the columns j of a root of the variances' covariance. */
#include "operators.h"

#include "../../numeric/small.h"

#include <string.h>

typedef struct {
  const sae_system *system;
  const sae_combinations *targets;
  sae_probes probes;
  size_t n_moves;
  /* The root's columns; then what gives the bias of g1, and what multiplies the curvature in it. */
  const sae_move *moves;
  const sae_error_terms *out;
} errors_job;

/* g4 is half the covariance times k'G_ij k, of the spatial parameters alone, as in their paper. */
static sae_move *make_moves(const sae_system *s, const sae_error_point *at, const sae_host *host) {
  const size_t p = s->model->survey.p;
  const size_t k = s->latent->n_params - p;
  sae_move *moves = host->allocate(at->n_moves + 2, sizeof(sae_move));
  sae_move *bias = moves + at->n_moves;
  sae_move *curvature = memset(bias + 1, 0, sizeof(sae_move));
  sae_make_move(s, at->params, at->bias, bias);
  for (size_t j = 0; j < at->n_moves; j++) {
    const double *change = at->moves + j * k;
    sae_make_move(s, at->params, change, moves + j);
    for (size_t b = 0; b < s->latent->blocks; b++) {
      const sae_block *block = s->latent->block + b;
      const double rho = block->structure == SAE_SAR ? change[block->correlation_at - p] : 0;
      bias->correlation[b][0] -= rho * change[block->variance_at - p];
      curvature->variance[b][0] += rho * rho * at->params[block->variance_at] / 2;
    }
  }
  return moves;
}

static sae_status second_order(const void *data, size_t task, double *block, sae_worker *worker) {
  const errors_job *job = data;
  const sae_system *s = job->system;
  const sae_operators ops = sae_carve_operators(s, job->probes.width, SAE_CARVING(block));
  const size_t work = 4 * ops.k * sae_pattern_size(&s->latent->pattern);
  double *x = ops.set[0];
  double *a = ops.set[1];
  double *b = ops.set[2];
  double *sum = memset(ops.set[3], 0, ops.size * sizeof(double));
  double *bent = memset(ops.set[4], 0, ops.size * sizeof(double));
  sae_write_probes(&ops, &job->probes, job->targets, task, x);
  sae_apply_gap(&ops, x);
  sae_prior_parts(&ops, x, a, b);
  for (const sae_move *move = job->moves; move < job->moves + job->n_moves; move++) {
    sae_apply_move(&ops, move, a, b, x);
    sae_apply_precision(&ops, x);
    sae_mix_blocks(&ops, move->variance, false, x, 1, sum);
    sae_mix_blocks(&ops, move->correlation, false, x, 1, bent);
    if (!sae_continue(worker, work))
      return SAE_STOPPED;
  }
  sae_solve_prior(s, ops.k, bent, ops.solving);
  sae_add_slope(&ops, 1, bent, sum);
  sae_solve_prior(s, ops.k, sum, ops.solving);
  sae_apply_turned_gap(&ops, sum);
  sae_read_probes(&job->probes, job->targets, task, sum, job->out->g3);

  memset(bent, 0, ops.size * sizeof(double));
  sae_add_slope(&ops, 2, b, bent);
  sae_add_bend(&ops, -2, s->root_slope, s->root_slope, a, bent);
  sae_solve_prior(s, ops.k, bent, ops.solving);
  sae_apply_move(&ops, job->moves + job->n_moves, a, b, x);
  sae_mix_blocks(&ops, job->moves[job->n_moves + 1].variance, false, bent, 1, x);
  sae_apply_turned_gap(&ops, x);
  sae_read_probes(&job->probes, job->targets, task, x, job->out->bias);
  return sae_continue(worker, work) ? SAE_OK : SAE_STOPPED;
}

/* A synthetic prediction is correlated with its target through the coefficients. */
static void add_coefficient_terms(const sae_system *s, const sae_host *host,
                                  const sae_combinations *targets, const double *x,
                                  const double *covariance, bool synthetic, double *naive) {
  const sae_survey *survey = &s->model->survey;
  const size_t count = targets->count;
  double *borrowed = sae_zeros(host, count * survey->p);
  double *left = sae_doubles(host, survey->p);
  sae_workspace size = {0};
  sae_carve_operators(s, 1, &size);
  const sae_operators ops = sae_carve_operators(s, 1, SAE_CARVING(sae_doubles(host, size.used)));
  for (size_t col = 0; col < survey->p; col++) {
    sae_gather_column(s, survey->q + col * s->n, ops.set[0]);
    sae_apply_posterior(&ops, ops.set[0]);
    for (size_t t = 0; t < count; t++)
      for (int a = targets->start[t]; a < targets->start[t + 1]; a++)
        borrowed[col * count + t] += targets->value[a] * ops.set[0][targets->effect[a]];
  }
  for (size_t t = 0; t < count; t++) {
    for (size_t col = 0; col < survey->p; col++)
      left[col] = x[col * count + t] - borrowed[col * count + t];
    naive[t] += sae_row_form(survey->p, covariance, left, 1) -
                (synthetic ? sae_row_form(survey->p, covariance, borrowed + t, count) : 0);
  }
}

sae_status sae_latent_errors(const sae_model *model, const sae_host *host,
                             const sae_error_point *at, const sae_combinations *targets,
                             const double *x, bool synthetic, const sae_error_terms *out) {
  sae_system *s = sae_system_at(model, host, at->params);
  if (!s)
    return SAE_SINGULAR;
  sae_invert_sparse(&s->posterior.sparse);
  sae_combination_variances(s, targets, synthetic, NULL,
                            sae_doubles(host, sae_variance_scratch(s->latent, targets)),
                            out->naive);
  if (at->covariance)
    add_coefficient_terms(s, host, targets, x, at->covariance, synthetic, out->naive);
  if (!at->moves)
    return SAE_OK;
  const errors_job job = {.system = s,
                          .targets = targets,
                          .probes = sae_choose_probes(s->latent, targets, host),
                          .n_moves = at->n_moves,
                          .moves = make_moves(s, at, host),
                          .out = out};
  sae_workspace size = {0};
  sae_carve_operators(s, job.probes.width, &size);
  const sae_status status = sae_run(host, (sae_tasks){.run = second_order,
                                                      .job = &job,
                                                      .count = job.probes.tasks,
                                                      .scratch_size = size.used});
  sae_vec->clamp(targets->count, out->g3, 0, INFINITY, out->g3);
  return status;
}
