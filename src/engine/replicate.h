/* Draws from a bootstrap replicate. The survey and the census pass each call these for themselves,
 * and get the same area effects and sampled values, so neither is ever stored. */
#ifndef SAE_REPLICATE_H
#define SAE_REPLICATE_H

#include "../models/model.h"

/* A run of replicates. */
typedef struct {
  size_t count;
  uint64_t seed;
  const int *number;    /* count: from 1 */
  const double *params; /* n_params, or n_params x count: the parameters that are true in it */
  bool shared;          /* `params` has one column */
  const sae_pool *effects, *errors; /* see sae_replicate */
  const double *own_errors;
} sae_replicates;

sae_replicate sae_replicate_at(const sae_model *model, const sae_replicates *replicates,
                               size_t index);

/* The true effect[effect_size] of the area at `site`. posterior[posterior_size] is scratch. */
void sae_true_effect(const sae_model *model, const sae_replicate *replicate, sae_site site,
                     double *posterior, double *effect);

/* The same, and returns its level's distribution without the sample. */
sae_level sae_true_level(const sae_model *model, const sae_replicate *replicate, sae_site site,
                         double *posterior, double *effect);

/* The replicate with its true joint effects, by way of out[view_at + SAE_VIEW_SIZE]. */
sae_replicate sae_viewed_replicate(const sae_model *model, sae_replicate replicate,
                                   const double *effects, double *out);

/* Doubles of scratch for sae_draw_survey. */
size_t sae_draw_scratch(const sae_model *model);

/* The response y[n x width] of the survey's units. Returns the replicate, with a view of any joint
 * effects, which lie at the start of the scratch. */
sae_replicate sae_draw_survey(const sae_model *model, const sae_replicate *replicate,
                              double *scratch, double *y);

#endif
