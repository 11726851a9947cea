/* The census pass of a model whose effects are joint: see sae_view. */
#ifndef SAE_JOINT_H
#define SAE_JOINT_H

#include "census.h"

/* Gives the fits and the replicates, which may be NULL, parameters that end in their views. The
 * model is that of the pass, and its `n_params` grows by a view. */
sae_status sae_view_pass(sae_model *model, sae_pass *pass, sae_replicates *replicates,
                         bool simulates);

#endif
