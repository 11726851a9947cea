/* The law of the linear models: g(y) = x'beta + u + e, with normal u and e. */
#ifndef SAE_NORMAL_LAW_H
#define SAE_NORMAL_LAW_H

#include "../model.h"

/* The parameters that follow the p coefficients. */
enum { SAE_AREA_VAR, SAE_UNIT_VAR, SAE_LAMBDA, SAE_SHIFT, SAE_NORMAL_PARAMS };
/* With two levels of effects, one more. */
enum { SAE_SUBAREA_VAR = SAE_NORMAL_PARAMS };

/* A posterior is a normal distribution. */
enum { SAE_EFFECT_MEAN, SAE_EFFECT_VAR, SAE_NORMAL_POSTERIOR };
/* With two levels it is that of their sum. It also has the part of the variance that is shared with
 * the parent's other areas, and the posterior of the parent's effect. */
enum {
  SAE_SHARED_VAR = SAE_NORMAL_POSTERIOR,
  SAE_PARENT_MEAN,
  SAE_PARENT_VAR,
  SAE_NESTED_POSTERIOR
};

extern const sae_law sae_normal_law;

/* An area-level model's survey has one extra: the known sampling variances D. */
static inline const double *sae_known_variances(const sae_survey *survey) {
  return survey->extra[0].values;
}

/* Sets the sizes of params, effects and posteriors. */
void sae_normal_sizes(sae_model *model);

/* The model's transformation at the given parameters. */
sae_transform sae_normal_transform(const sae_model *model, const double *params);

/* The posterior given an area's mean residual, whose sampling variance is `noise_var`. */
void sae_normal_posterior(double area_var, double residual, double noise_var, double *posterior);

#endif
