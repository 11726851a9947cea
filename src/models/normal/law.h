/* The law of the linear models: g(y) = x'beta + u + e, with normal u and e. */
#ifndef SAE_NORMAL_LAW_H
#define SAE_NORMAL_LAW_H

#include "../model.h"

/* The parameters that follow the p coefficients. */
enum { SAE_AREA_VAR, SAE_UNIT_VAR, SAE_LAMBDA, SAE_SHIFT, SAE_NORMAL_PARAMS };
/* With two levels of effects, one more. */
enum { SAE_SUBAREA_VAR = SAE_NORMAL_PARAMS };

/* A belief is a normal distribution. */
enum { SAE_EFFECT_MEAN, SAE_EFFECT_VAR, SAE_NORMAL_BELIEF };
/* With two levels it is that of their sum. It also has the part of the variance that is shared with
 * the parent's other areas, and the belief about the parent's effect. */
enum { SAE_SHARED_VAR = SAE_NORMAL_BELIEF, SAE_PARENT_MEAN, SAE_PARENT_VAR, SAE_NESTED_BELIEF };

extern const sae_law sae_normal_law;

/* Sets the sizes of params, effects and beliefs. */
void sae_normal_sizes(sae_model *model);

/* The model's transformation at the given parameters. */
sae_transform sae_normal_transform(const sae_model *model, const double *params);

/* The belief given an area's mean residual, whose sampling variance is `noise_var`. */
void sae_normal_belief(double area_var, double residual, double noise_var, double *belief);

#endif
