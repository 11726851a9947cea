/* What the files of the Fay-Herriot model share. Throughout, w = 1 / (A + D). */
#ifndef SAE_FAY_HERRIOT_H
#define SAE_FAY_HERRIOT_H

#include "../normal/law.h"

enum { SAE_FH_REML, SAE_FH_ML, SAE_FH_MATCHING, SAE_FH_PRASAD_RAO, SAE_FH_ADM, SAE_FH_AML };

/* The `moments` of A, and of a residual variance that is always zero. */
sae_status sae_fay_herriot_moments(const sae_model *model, const sae_estimate *estimate,
                                   const sae_host *host, double *root, double *bias);

/* Writes each area's MSE given the areas' true values to out[m]. It can be negative. */
void sae_conditional_errors(const sae_model *model, const sae_estimate *estimate,
                            const sae_host *host, double *out);

#endif
