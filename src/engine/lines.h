/* Poverty lines that differ between units. */
#ifndef SAE_LINES_H
#define SAE_LINES_H

#include "../models/model.h"

/* The law's `expect`, for a tile that may have its own lines. Those and the predictor's are then
 * positive, and a set with the poverty severity also has the gap. */
void sae_expect(const sae_model *model, const sae_predictor *predictor, const double *posterior,
                const sae_tile *tile, double *masses, double *sums);

#endif
