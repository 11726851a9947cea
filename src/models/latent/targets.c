/* Linear combinations of the effects: their predictions, variances and true values. */
#include "latent.h"

#include "../../numeric/small.h"

#include <string.h>

/* Returns the new number of elements. */
static size_t add_row(const sae_latent *latent, size_t width, sae_row_sums sums, size_t i,
                      sae_combinations *out, size_t at) {
  for (size_t b = 0; b < latent->blocks; b++) {
    const sae_block *block = latent->block + b;
    const int *effect = sae_row_effects(block, sums.z + i, sums.n);
    for (size_t c = 0; c < block->rank && effect; c++, at++) {
      out->effect[at] = effect[c];
      out->block[at] = (uint8_t)b;
      out->value[at] = sums.weight[i] *
                       sums.z[(block->first_column + 2 + c * width + sums.predictor) * sums.n + i];
    }
  }
  return at;
}

sae_combinations sae_combine_rows(const sae_latent *latent, const sae_survey *survey,
                                  sae_row_sums sums, const sae_host *host) {
  const size_t most = sums.n * latent->entries + 1;
  sae_combinations out = {.count = sums.count,
                          .start = host->allocate(sums.count + 1, sizeof(int)),
                          .effect = host->allocate(most, sizeof(int)),
                          .value = sae_doubles(host, most),
                          .block = host->allocate(most, 1)};
  size_t at = 0;
  out.start[0] = 0;
  for (size_t t = 0; t < sums.count; t++) {
    const size_t first = at;
    for (int i = sums.start[t]; i < sums.start[t + 1]; i++)
      at = add_row(latent, survey->blocks, sums, (size_t)i, &out, at);
    out.start[t + 1] = (int)at;
    out.longest = at - first > out.longest ? at - first : out.longest;
  }
  return out;
}

/* As a combination of v, whose values are written to `buffer`. */
static sae_sparse_vector scaled(const sae_system *s, const sae_combinations *targets, size_t t,
                                double *buffer) {
  const size_t first = (size_t)targets->start[t];
  const size_t count = (size_t)targets->start[t + 1] - first;
  for (size_t at = 0; at < count;) {
    const size_t b = targets->block[first + at];
    const size_t k = s->latent->block[b].rank;
    sae_small_product(k, k, 1, s->scales.root[b], true, targets->value + first + at, false,
                      buffer + at);
    at += k;
  }
  return (sae_sparse_vector){count, targets->effect + first, buffer};
}

size_t sae_variance_scratch(const sae_latent *latent, const sae_combinations *targets) {
  return targets->longest + latent->pattern.n + latent->pattern.supernodes;
}

/* Under Q = I. */
static double plain_form(sae_sparse_vector c, double *zeros) {
  double total = 0;
  for (size_t a = 0; a < c.count; a++)
    zeros[c.index[a]] += c.value[a];
  for (size_t a = 0; a < c.count; a++) {
    total += zeros[c.index[a]] * zeros[c.index[a]];
    zeros[c.index[a]] = 0;
  }
  return total;
}

static double coefficients_share(const sae_system *s, sae_sparse_vector c, const double *x,
                                 size_t stride) {
  const sae_bordered *matrix = &s->posterior;
  double total = 0;
  for (size_t j = s->constraints; j < matrix->borders; j++) {
    double along = 0;
    for (size_t a = 0; a < c.count; a++)
      along += c.value[a] * matrix->g[(size_t)c.index[a] * matrix->borders + j];
    for (size_t k = s->constraints; k <= j; k++)
      along += x[(k - s->constraints) * stride] * matrix->g[(s->effects + k) * matrix->borders + j];
    total += along * along / matrix->pivot[j];
  }
  return total;
}

void sae_combination_variances(sae_system *s, const sae_combinations *targets, bool prior,
                               const double *x, double *scratch, double *out) {
  memset(scratch, 0, sae_variance_scratch(s->latent, targets) * sizeof(double));
  double *zeros = scratch + targets->longest;
  if (prior)
    sae_invert_prior(s);
  for (size_t t = 0; t < targets->count; t++) {
    const sae_sparse_vector c = scaled(s, targets, t, scratch);
    out[t] = prior && !s->latent->structured
                 ? plain_form(c, zeros)
                 : sae_bordered_form(prior ? &s->prior : &s->posterior, s->constraints, c, zeros);
    if (x)
      out[t] += coefficients_share(s, c, x + t, targets->count);
    if (s->worker && !sae_continue(s->worker, 100 * c.count * c.count))
      return;
  }
}

void sae_apply_combinations(const sae_system *s, const sae_combinations *targets, const double *v,
                            double *buffer, double *out) {
  for (size_t t = 0; t < targets->count; t++) {
    const sae_sparse_vector c = scaled(s, targets, t, buffer);
    out[t] = 0;
    for (size_t a = 0; a < c.count; a++)
      out[t] += c.value[a] * v[c.index[a]];
  }
}

void sae_draw_direct(sae_system *s, const sae_replicate *replicate, double *y) {
  const sae_survey *survey = &s->model->survey;
  const sae_latent *latent = s->latent;
  const bool is_drawn = sae_draw_effects(s, replicate, s->shift);
  sae_vec->linear(s->n, survey->p, survey->x, s->n, replicate->params, y);
  sae_add_offset(survey, 0, s->n, 1, y);
  sae_fill_loadings(s);
  sae_spread_effects(s, s->shift, s->eta);
  for (size_t area = 0; area < survey->m; area++)
    sae_normals(sae_sample_noise(replicate, survey, area).stream, 0,
                (size_t)(survey->start[area + 1] - survey->start[area]),
                s->by_row + survey->start[area]);
  for (size_t i = 0; i < s->n; i++)
    y[i] += is_drawn ? s->eta[i] + sqrt(latent->known_variance[i]) * s->by_row[i] : NAN;
}

typedef struct {
  const sae_model *model;
  const double *params;
  const sae_replicates *replicates;
  const sae_combinations *targets;
  const sae_combination_results *out;
} predict_job;

/* Returns room for a response, and then for the variances' scratch. */
static double *carve_scratch(const predict_job *job, sae_workspace *space, sae_system *system) {
  sae_carve_system(job->model, space, system);
  return sae_carve(space, system->n + sae_variance_scratch(system->latent, job->targets));
}

static sae_status predict_one(const void *data, size_t index, double *block, sae_worker *worker) {
  const predict_job *job = data;
  const sae_model *model = job->model;
  const sae_combination_results *out = job->out;
  const size_t at = index * job->targets->count;
  sae_system s;
  double *y = carve_scratch(job, SAE_CARVING(block), &s);
  double *scratch = y + s.n;
  s.worker = worker;
  if (job->replicates) {
    const sae_replicate replicate = sae_replicate_at(model, job->replicates, index);
    sae_draw_direct(&s, &replicate, y);
    sae_apply_combinations(&s, job->targets, s.shift, scratch, out->truth + at);
  }
  const sae_status status = sae_condition_system(&s, job->params + index * model->n_params,
                                                 job->replicates ? y : model->survey.y, NULL);
  if (status != SAE_OK)
    return status;
  sae_apply_combinations(&s, job->targets, s.mode, scratch, out->mode + at);
  if (out->variance) {
    sae_scales slopes;
    sae_laplace_gradient(&s, false, &slopes);
    sae_vec->combine(s.effects, 1, s.shift, 1, s.mode, 0, s.shift);
    sae_apply_combinations(&s, job->targets, s.shift, scratch, out->mean + at);
    sae_combination_variances(&s, job->targets, false, NULL, scratch, out->variance + at);
    sae_combination_variances(&s, job->targets, true, NULL, scratch, out->prior_variance + at);
  }
  return SAE_OK;
}

sae_status sae_predict_combinations(const sae_model *model, const sae_host *host, size_t count,
                                    const double *params, const sae_replicates *replicates,
                                    const sae_combinations *targets,
                                    const sae_combination_results *out) {
  const predict_job job = {model, params, replicates, targets, out};
  sae_workspace size = {0};
  sae_system system;
  carve_scratch(&job, &size, &system);
  return sae_run(
      host,
      (sae_tasks){.run = predict_one, .job = &job, .count = count, .scratch_size = size.used});
}
