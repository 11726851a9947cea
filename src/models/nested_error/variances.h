/* The `moments` of the nested-error model's variances: of areas, any subareas, and residuals. */
#ifndef SAE_NER_VARIANCES_H
#define SAE_NER_VARIANCES_H

#include "../model.h"

typedef struct {
  const double *share;  /* m: the variance of an area's mean error, over sigma_e^2 */
  const double *q_mean; /* m x p */
  const double *within; /* cross products of q within areas: lower triangle, columns p + 1 apart */
} sae_ner_design;

/* Of REML, or, if `bias` is not NULL, of ML. */
sae_status sae_likelihood_moments(const sae_model *model, sae_ner_design design,
                                  const double *params, const sae_host *host, double *root,
                                  double *bias);

/* Of the estimators in moments.h, which are unbiased. */
void sae_quadratic_moments(const sae_survey *survey, sae_ner_design design, const double *params,
                           bool henderson, const sae_host *host, double *root);

#endif
