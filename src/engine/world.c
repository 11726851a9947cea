#include "world.h"

sae_world sae_world_at(const sae_model *model, const sae_worlds *worlds, size_t index) {
  return (sae_world){.seed = worlds->seed,
                     .replicate = (uint32_t)worlds->number[index],
                     .params = worlds->params + (worlds->shared ? 0 : index * model->n_params),
                     .effects = worlds->effects,
                     .errors = worlds->errors,
                     .own_errors = worlds->own_errors};
}

void sae_true_effect(const sae_model *model, const sae_world *world, sae_site site, double *belief,
                     double *effect) {
  const sae_law *law = model->type->law;
  law->prior(model, world->params, belief);
  sae_noise noise = sae_world_noise(world, site.own, SAE_FOR_TRUE_EFFECT);
  noise.parent = sae_world_noise(world, site.parent, SAE_FOR_TRUE_EFFECT).stream;
  law->draw_effect(model, belief, noise, false, effect);
}

size_t sae_draw_scratch(const sae_model *model) {
  return model->belief_size + model->effect_size + model->draw_size;
}

void sae_draw_survey(const sae_model *model, const sae_world *world, double *scratch, double *y) {
  const sae_survey *survey = &model->survey;
  if (model->type->draw_survey) {
    model->type->draw_survey(model, world, scratch, y);
    return;
  }
  double *effect = scratch + model->belief_size;
  for (size_t area = 0; area < survey->m; area++) {
    sae_true_effect(model, world, sae_site_at(survey->place, survey->parent_place, area), scratch,
                    effect);
    model->type->draw_sample(model, world, area, effect, y + survey->start[area], survey->n);
  }
}
