#include "joint.h"

sae_status sae_view_pass(sae_model *model, sae_pass *pass, sae_replicates *replicates,
                         bool simulates) {
  const size_t count = pass->fits.count;
  const size_t length = model->n_params + SAE_VIEW_SIZE;
  const size_t anchors = sae_anchor_count(pass->simulations);
  const size_t populations = pass->simulations > anchors ? pass->simulations : anchors;
  sae_joint_pass joint = {.cells = pass->census.cells,
                          .z = pass->census.z,
                          .draws = simulates ? (populations + 1) / 2 : 0,
                          .seed = pass->seed,
                          .type = pass->type};
  const bool are_draws = pass->fits.are_draws;
  const size_t each = are_draws ? model->joint_effects : model->joint_size;
  const sae_status status =
      are_draws ? SAE_OK : model->type->law->prepare_pass(model, pass->host, &joint);
  double *fits = sae_doubles(pass->host, 2 * count * length);
  double *truths = fits + count * length;
  for (size_t fit = 0; fit < count; fit++) {
    const double *posteriors = pass->fits.posteriors ? pass->fits.posteriors + fit * each : NULL;
    sae_write_view(model, pass->fits.params + fit * model->n_params,
                   (sae_view){.effects = posteriors,
                              .deviations = joint.deviations,
                              .seed = pass->seed,
                              .draw = -1,
                              .type = pass->type,
                              .is_given = are_draws},
                   fits + fit * length);
    if (replicates)
      sae_viewed_replicate(model, sae_replicate_at(model, replicates, fit), posteriors,
                           truths + fit * length);
  }
  pass->census.z = joint.z;
  pass->fits.params = fits;
  if (replicates) {
    replicates->params = truths;
    replicates->shared = false;
  }
  model->n_params = length;
  return status;
}
