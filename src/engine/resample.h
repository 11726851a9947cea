/* Refits on surveys made of the observed survey's own rows. */
#ifndef SAE_RESAMPLE_H
#define SAE_RESAMPLE_H

#include "../models/model.h"

/* With `folds`, survey k lacks every area whose index leaves k over by that: with m folds it is the
 * jackknife. Otherwise it draws areas, and units within each, with replacement. */
typedef struct {
  size_t folds;
  uint64_t seed;
} sae_resampling;

/* Refits surveys k = first, ..., first + count - 1. Writes params[n_params x count], and each
 * refit's status and flags. */
sae_status sae_refit_resamples(const sae_model *model, const sae_host *host, sae_resampling kind,
                               size_t first, size_t count, double *params, int *status, int *flags);

#endif
