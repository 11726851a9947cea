/* Refits on surveys made of the observed survey's own rows. */
#ifndef SAE_RESAMPLE_H
#define SAE_RESAMPLE_H

#include "../models/model.h"

typedef enum {
  SAE_DELETE_AREA, /* survey k lacks area k: the jackknife */
  SAE_DRAW_CASES   /* survey k draws areas, and units within each, with replacement */
} sae_resampling;

/* Refits surveys k = first, ..., first + count - 1. Writes params[n_params x count], and each
 * refit's status and flags. */
sae_status sae_refit_resamples(const sae_model *model, const sae_host *host, sae_resampling kind,
                               size_t first, size_t count, uint64_t seed, double *params,
                               int *status, int *flags);

#endif
