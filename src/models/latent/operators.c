#include "operators.h"

#include <string.h>

/* Probes times the elements that each passes through. */
static const double MOST_EXACT_WORK = 2e8;
enum { FEWEST_PROBES = 128 };

sae_operators sae_carve_operators(const sae_system *system, size_t k, sae_workspace *space) {
  sae_operators ops = {
      .system = system, .k = k, .size = (system->effects + system->constraints) * k};
  for (size_t j = 0; j < SAE_VECTOR_SETS; j++)
    ops.set[j] = sae_carve(space, ops.size);
  ops.inner[0] = sae_carve(space, ops.size);
  ops.inner[1] = sae_carve(space, ops.size);
  ops.row = sae_carve(space, k);
  ops.solving =
      sae_carve(space, sae_bordered_scratch(&system->latent->pattern, system->constraints, k));
  return ops;
}

sae_system *sae_system_at(const sae_model *model, const sae_host *host, const double *params) {
  sae_system *system = sae_new_system(model, host);
  return sae_condition_system(system, params, model->survey.y, NULL) == SAE_OK ? system : NULL;
}

void sae_make_move(const sae_system *system, const double *params, const double *change,
                   sae_move *move) {
  const size_t p = system->model->survey.p;
  for (size_t b = 0; b < system->latent->blocks; b++) {
    const sae_block *block = system->latent->block + b;
    sae_unpack_square(block, change + (block->variance_at - p), move->variance[b]);
    sae_unpack_square(block, params + block->variance_at, move->correlation[b]);
    sae_vec->affine(block->rank * block->rank,
                    sae_has_correlation(block) ? -change[block->correlation_at - p] : 0,
                    move->correlation[b], 0, move->correlation[b]);
  }
}

static void add(size_t k, double factor, const double *x, double *out) {
  sae_vec->combine(k, 1, out, factor, x, 0, out);
}

void sae_mix_blocks(const sae_operators *ops, const sae_square *matrices, bool turned,
                    const double *x, double keep, double *out) {
  const sae_latent *latent = ops->system->latent;
  const size_t k = ops->k;
  if (keep == 0)
    memset(out, 0, ops->size * sizeof(double));
  for (size_t b = 0; b < latent->blocks; b++) {
    const sae_block *block = latent->block + b;
    const size_t rank = block->rank;
    for (size_t i = 0; i < rank * rank; i++) {
      const double factor = matrices[b][i];
      const int *to = block->effect + (turned ? i / rank : i % rank);
      const int *from = block->effect + (turned ? i % rank : i / rank);
      for (size_t at = 0; at < block->units * block->periods * rank && factor != 0; at += rank)
        add(k, factor, x + (size_t)from[at] * k, out + (size_t)to[at] * k);
    }
  }
}

/* out += factor left (right'x), for two sparse vectors on the same effects. */
static void add_outer(const sae_operators *ops, size_t count, const int *effect, double factor,
                      const double *left, const double *right, const double *x, double *out) {
  const size_t k = ops->k;
  sae_vec->affine(k, right[0], x + (size_t)effect[0] * k, 0, ops->row);
  for (size_t a = 1; a < count; a++)
    add(k, right[a], x + (size_t)effect[a] * k, ops->row);
  for (size_t a = 0; a < count; a++)
    add(k, factor * left[a], ops->row, out + (size_t)effect[a] * k);
}

void sae_add_bend(const sae_operators *ops, double factor, const double *left, const double *right,
                  const double *x, double *out) {
  const sae_latent *latent = ops->system->latent;
  const sae_root *root = &latent->root;
  for (const sae_block *block = latent->block; block < latent->block + latent->blocks; block++) {
    for (size_t row = block->first_root; row < block->end_root && sae_has_correlation(block);
         row++) {
      const int at = root->start[row];
      add_outer(ops, (size_t)(root->start[row + 1] - at), root->effect + at, factor, left + at,
                right + at, x, out);
    }
  }
}

void sae_add_slope(const sae_operators *ops, double factor, const double *x, double *out) {
  sae_add_bend(ops, factor, ops->system->root, ops->system->root_slope, x, out);
  sae_add_bend(ops, factor, ops->system->root_slope, ops->system->root, x, out);
}

void sae_prior_parts(const sae_operators *ops, const double *x, double *a, double *b) {
  memcpy(a, x, ops->size * sizeof(double));
  sae_solve_prior(ops->system, ops->k, a, ops->solving);
  memset(b, 0, ops->size * sizeof(double));
  sae_add_slope(ops, 1, a, b);
  sae_solve_prior(ops->system, ops->k, b, ops->solving);
}

void sae_apply_move(const sae_operators *ops, const sae_move *move, const double *a,
                    const double *b, double *out) {
  sae_mix_blocks(ops, move->variance, false, a, 0, out);
  sae_mix_blocks(ops, move->correlation, false, b, 1, out);
}

void sae_apply_posterior(const sae_operators *ops, double *x) {
  const sae_system *s = ops->system;
  sae_mix_blocks(ops, s->scales.root, true, x, 0, ops->inner[0]);
  sae_solve_bordered(&s->posterior, s->constraints, ops->k, ops->inner[0], ops->solving);
  sae_mix_blocks(ops, s->scales.root, false, ops->inner[0], 0, x);
}

/* out += factor F x */
static void add_information(const sae_operators *ops, double factor, const double *x, double *out) {
  const sae_system *s = ops->system;
  const size_t entries = s->latent->entries;
  for (size_t i = 0; i < s->n; i++) {
    const double *design = s->latent->design + i * entries;
    add_outer(ops, entries, s->latent->effect + i * entries, factor * s->information[i], design,
              design, x, out);
  }
}

void sae_apply_gap(const sae_operators *ops, double *x) {
  memcpy(ops->inner[1], x, ops->size * sizeof(double));
  sae_apply_posterior(ops, ops->inner[1]);
  add_information(ops, -1, ops->inner[1], x);
}

void sae_apply_turned_gap(const sae_operators *ops, double *x) {
  memset(ops->inner[1], 0, ops->size * sizeof(double));
  add_information(ops, 1, x, ops->inner[1]);
  sae_apply_posterior(ops, ops->inner[1]);
  add(ops->size, -1, ops->inner[1], x);
}

void sae_apply_precision(const sae_operators *ops, double *x) {
  memcpy(ops->inner[1], x, ops->size * sizeof(double));
  memset(x, 0, ops->size * sizeof(double));
  add_information(ops, 1, ops->inner[1], x);
  sae_apply_gap(ops, x);
}

void sae_gather_column(const sae_system *s, const double *column, double *x) {
  const size_t entries = s->latent->entries;
  memset(x, 0, (s->effects + s->constraints) * sizeof(double));
  for (size_t at = 0; at < s->n * entries; at++)
    x[s->latent->effect[at]] +=
        s->latent->design[at] * s->information[at / entries] * column[at / entries];
}

static int leader_of(int *part, int effect) {
  while (part[effect] != effect)
    effect = part[effect] = part[part[effect]];
  return effect;
}

/* A target's probe is its rank among those that it is connected to. */
sae_probes sae_choose_probes(const sae_latent *latent, const sae_combinations *targets,
                             const sae_host *host) {
  const size_t n = latent->pattern.n;
  int *part = host->allocate(n, sizeof(int));
  int *taken = memset(host->allocate(n, sizeof(int)), 0, n * sizeof(int));
  sae_probes probes = {.count = 1, .probe = host->allocate(targets->count, sizeof(int))};
  sae_connected_parts(&latent->pattern, part);
  for (size_t t = 0; t < targets->count; t++) {
    for (int a = targets->start[t] + 1; a < targets->start[t + 1]; a++) {
      const int leader = leader_of(part, targets->effect[a - 1]);
      part[leader_of(part, targets->effect[a])] = leader;
    }
  }
  for (size_t t = 0; t < targets->count; t++) {
    const bool is_empty = targets->start[t] == targets->start[t + 1];
    probes.probe[t] = is_empty ? 0 : taken[leader_of(part, targets->effect[targets->start[t]])]++;
    probes.count =
        (size_t)probes.probe[t] < probes.count ? probes.count : (size_t)probes.probe[t] + 1;
  }
  if (probes.count > FEWEST_PROBES &&
      (double)probes.count * (double)(sae_pattern_size(&latent->pattern) + 10 * n) >
          MOST_EXACT_WORK)
    probes.count = FEWEST_PROBES;
  for (size_t t = 0; t < targets->count; t++)
    probes.probe[t] %= (int)probes.count;
  probes.width = probes.count < SAE_PROBED ? (probes.count + 7) / 8 * 8 : SAE_PROBED;
  probes.tasks = (probes.count + probes.width - 1) / probes.width;
  return probes;
}

static double sign_of(size_t target) {
  return sae_mix(target + 1) >> 63 ? -1 : 1;
}

void sae_write_probes(const sae_operators *ops, const sae_probes *probes,
                      const sae_combinations *targets, size_t task, double *x) {
  memset(x, 0, ops->size * sizeof(double));
  for (size_t t = 0; t < targets->count; t++) {
    const size_t own = (size_t)probes->probe[t] - task * probes->width;
    for (int a = targets->start[t]; a < targets->start[t + 1] && own < probes->width; a++)
      x[(size_t)targets->effect[a] * probes->width + own] += sign_of(t) * targets->value[a];
  }
}

void sae_read_probes(const sae_probes *probes, const sae_combinations *targets, size_t task,
                     const double *product, double *diagonal) {
  for (size_t t = 0; t < targets->count; t++) {
    const size_t own = (size_t)probes->probe[t] - task * probes->width;
    for (int a = targets->start[t]; a < targets->start[t + 1] && own < probes->width; a++)
      diagonal[t] += sign_of(t) * targets->value[a] *
                     product[(size_t)targets->effect[a] * probes->width + own];
  }
}
