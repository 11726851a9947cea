/* The second level of effects in the two-fold nested-error model (Marhuenda and others 2017):
 * g(y) = x'beta + u + v + e, with u for each area and v for each of its subareas. The survey's
 * areas are the subareas here, and their parents the areas. */
#ifndef SAE_TWO_FOLD_H
#define SAE_TWO_FOLD_H

#include "../normal/two_level.h"

typedef struct {
  size_t count;
  const int *start; /* count + 1: each one's first area */
} sae_parents;

/* Only if the model has parents. */
static inline const sae_parents *sae_parents_of(const sae_model *model) {
  return model->settings.own;
}

size_t sae_two_fold_work(const sae_model *model);

/* As sae_two_level_maximise(), for the ratios[2] of the variances of u and of v to that of e.
 * Unless `searches`, they are given. */
sae_status sae_two_fold_solve(const sae_model *model, const sae_two_level *problem, bool searches,
                              double *ratios, double *work, sae_worker *worker,
                              sae_two_level_fit *fit);

/* The posteriors given each subarea's mean residual, whose error variance is `share` times that of
 * e.
 */
void sae_two_fold_posteriors(const sae_model *model, const double *variances,
                             const double *residual, const double *share, double *posteriors);

#endif
