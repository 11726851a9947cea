/* What survey weights add to a sae_intercept_problem: see normal/errors.h for the fields. */
#ifndef SAE_NER_WEIGHTED_ERRORS_H
#define SAE_NER_WEIGHTED_ERRORS_H

#include "../model.h"

typedef struct {
  /* The sampled units that are predicted like the others, by segment. There may be no segments. */
  size_t segments;
  const int *start, *unit;
  const double *weight;
  double *with_mean, *with_beta;    /* segments, and segments x p */
  double *with_error, *with_effect; /* m x p */
  double *with_gamma; /* m, or NULL. It needs the covariance of variances from the likelihood. */
} sae_weighted_terms;

/* Adds to the terms, which start at zero. covariance[2 x 2] is that of the variances. */
sae_status sae_weighted_errors(const sae_survey *survey, const double *params,
                               const double *covariance, const sae_host *host,
                               const sae_weighted_terms *out);

#endif
