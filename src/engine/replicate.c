#include "replicate.h"

sae_replicate sae_replicate_at(const sae_model *model, const sae_replicates *replicates,
                               size_t index) {
  return (sae_replicate){.seed = replicates->seed,
                         .number = (uint32_t)replicates->number[index],
                         .params = replicates->params +
                                   (replicates->shared ? 0 : index * model->n_params),
                         .effects = replicates->effects,
                         .errors = replicates->errors,
                         .own_errors = replicates->own_errors};
}

static sae_noise effect_noise(const sae_replicate *replicate, sae_site site) {
  sae_noise noise = sae_replicate_noise(replicate, site.own, SAE_FOR_TRUE_EFFECT);
  noise.parent = sae_replicate_noise(replicate, site.parent, SAE_FOR_TRUE_EFFECT).stream;
  return noise;
}

void sae_true_effect(const sae_model *model, const sae_replicate *replicate, sae_site site,
                     double *posterior, double *effect) {
  sae_area_prior(model, replicate->params, site.area, true, posterior);
  model->type->law->draw_effect(model, posterior, effect_noise(replicate, site), false, effect);
}

sae_level sae_true_level(const sae_model *model, const sae_replicate *replicate, sae_site site,
                         double *posterior, double *effect) {
  sae_true_effect(model, replicate, site, posterior, effect);
  const sae_noise noise = effect_noise(replicate, site);
  return model->type->law->level(model, posterior, &noise);
}

sae_replicate sae_viewed_replicate(const sae_model *model, sae_replicate replicate,
                                   const double *effects, double *out) {
  sae_write_view(
      model, replicate.params,
      (sae_view){
          .effects = effects, .seed = replicate.seed, .number = replicate.number, .is_true = true},
      out);
  replicate.params = out;
  return replicate;
}

static size_t joint_scratch(const sae_model *model) {
  return model->joint_effects > 0 ? model->joint_effects + model->view_at + SAE_VIEW_SIZE : 0;
}

size_t sae_draw_scratch(const sae_model *model) {
  return joint_scratch(model) + model->posterior_size + model->effect_size + model->draw_size;
}

sae_replicate sae_draw_survey(const sae_model *model, const sae_replicate *replicate,
                              double *scratch, double *y) {
  const sae_survey *survey = &model->survey;
  sae_replicate own = *replicate;
  if (model->type->draw_survey) {
    model->type->draw_survey(model, replicate, scratch, y);
    return own;
  }
  double *posterior = scratch + joint_scratch(model);
  double *effect = posterior + model->posterior_size;
  if (model->joint_effects > 0) {
    model->type->draw_joint(model, replicate, posterior, scratch);
    own = sae_viewed_replicate(model, own, scratch, scratch + model->joint_effects);
  }
  for (size_t area = 0; area < survey->m; area++) {
    sae_true_effect(model, &own, sae_survey_site(survey, area), posterior, effect);
    model->type->draw_sample(model, &own, area, effect, y + survey->start[area], survey->n);
  }
  return own;
}
