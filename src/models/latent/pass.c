/* What a census pass needs of the observed fit, beyond the posteriors: how its effects go together.
 * Replicates take the same for the pairs that they do not keep, and for joint draws. */
#include "latent.h"

#include <string.h>

enum { REMEMBERED = 1 << 16 };

typedef struct {
  const sae_system *system;
  const double *spread;
  double *zeros;
  struct {
    int one, other;
    double value;
  } * known; /* pairs outside the pattern, by their hash */
} correlations;

static double correlation_of(const correlations *c, int one, int other) {
  const sae_bordered *matrix = &c->system->posterior;
  const size_t used = c->system->constraints;
  const double a = c->spread[one];
  const double b = c->spread[other];
  const ptrdiff_t at = sae_locate(matrix->sparse.pattern, one, other);
  if (at >= 0)
    return sae_bordered_element(matrix, used, one, other) / (a * b) +
           SAE_PAIR_STEP * (c->system->latent->kept_at[at] + 1.0);
  const size_t slot = sae_mix((uint64_t)one << 32 | (uint64_t)other) % REMEMBERED;
  if (c->known[slot].one != one || c->known[slot].other != other) {
    const int index[] = {one, other};
    const double value[] = {1 / a, 1 / b};
    c->known[slot].one = one;
    c->known[slot].other = other;
    c->known[slot].value =
        sae_bordered_form(matrix, used, (sae_sparse_vector){2, index, value}, c->zeros) / 2 - 1;
  }
  return c->known[slot].value;
}

static sae_status add_correlations(const sae_system *s, const sae_host *host,
                                   sae_joint_pass *pass) {
  const sae_latent *latent = s->latent;
  const size_t n = pass->cells;
  const size_t entries = latent->entries;
  correlations c = {.system = s,
                    .spread = latent->fitted_posteriors + SAE_SPREADS * s->effects,
                    .zeros = sae_zeros(host, s->effects + latent->pattern.supernodes)};
  c.known = memset(host->allocate(REMEMBERED, sizeof *c.known), 0, REMEMBERED * sizeof *c.known);
  double *z = sae_doubles(host, n * (latent->columns + entries * (entries - 1) / 2));
  pass->z = memcpy(z, pass->z, n * latent->columns * sizeof(double));
  sae_invert_sparse(&s->posterior.sparse);
  for (size_t i = 0; i < n; i++) {
    int effect[SAE_MOST_ENTRIES] = {0};
    for (const sae_block *block = latent->block; block < latent->block + latent->blocks; block++) {
      const int *own = sae_row_effects(block, z + i, n);
      for (size_t d = 0; d < block->rank; d++)
        effect[block->first_entry + d] = own ? own[d] : -1;
    }
    size_t at = latent->columns * n + i;
    for (size_t a = 0; a < entries; a++)
      for (size_t b = 0; b < a; b++, at += n)
        z[at] = effect[a] < 0 || effect[b] < 0 ? 0 : correlation_of(&c, effect[a], effect[b]);
    if (i % 1024 == 1023 && !host->poll(host->context, 0))
      return SAE_STOPPED;
  }
  return SAE_OK;
}

/* Draws of all the effects at once, less their means and over their spreads. */
static sae_status add_deviations(const sae_system *s, const sae_host *host, sae_joint_pass *pass) {
  const sae_latent *latent = s->latent;
  const size_t n = s->effects;
  const bool is_best = pass->type == SAE_BEST;
  const double *spread =
      latent->fitted_posteriors + (is_best ? SAE_SPREADS : SAE_PRIOR_SPREADS) * n;
  double *deviations = sae_doubles(host, n * pass->draws);
  pass->deviations = deviations;
  for (size_t draw = 0; draw < pass->draws; draw++) {
    sae_normals(sae_stream_for(pass->seed, 0, SAE_FOR_SIMULATED_EFFECT, 0, (uint32_t)draw), 0,
                s->length, s->step);
    if (is_best || latent->structured)
      sae_draw_bordered(is_best ? &s->posterior : &s->prior, latent->constraints, s->constraints,
                        latent->member, s->step);
    for (size_t i = 0; i < n; i++)
      deviations[draw * n + i] = s->step[i] / spread[i];
    if (!host->poll(host->context, 0))
      return SAE_STOPPED;
  }
  return SAE_OK;
}

sae_status sae_prepare_latent_pass(const sae_model *model, const sae_host *host,
                                   sae_joint_pass *pass) {
  const sae_latent *latent = sae_latent_of(model);
  const bool draws = pass->draws > 0 && (pass->type == SAE_BEST || pass->type == SAE_SYNTHETIC);
  const bool correlates = pass->type == SAE_BEST && latent->entries > 1 && pass->cells > 0;
  if (!draws && !correlates)
    return SAE_OK;
  sae_system *s = sae_new_system(model, host);
  sae_status status = sae_condition_system(s, latent->fitted_params, model->survey.y,
                                           latent->fitted_posteriors + SAE_MODES * s->effects);
  if (status == SAE_OK && correlates)
    status = add_correlations(s, host, pass);
  return status == SAE_OK && draws ? add_deviations(s, host, pass) : status;
}
