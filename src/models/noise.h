/* Where the standardised effects and errors of a simulation come from: the normal distribution, or
 * a pool of the fit's own residuals. */
#ifndef SAE_NOISE_H
#define SAE_NOISE_H

#include "../numeric/random.h"

/* Residuals with variance 1, in bins of the linear predictor. */
typedef struct {
  size_t bins;
  const double *edge; /* bins - 1, rising: the borders between the bins */
  const int *start;   /* bins + 1: each bin's first value */
  const double *value;
  bool flips; /* each draw takes a random sign */
} sae_pool;

typedef struct {
  sae_stream stream;
  sae_stream parent;    /* of the part of an effect that areas of one parent share */
  const sae_pool *pool; /* NULL for the normal distribution */
  const double *own;    /* or, if not NULL, each position's own residual, with a random sign */
} sae_noise;

/* The draws at positions first, ..., first + n - 1. eta[n] picks the bins, if there are several. */
void sae_draw_noise(sae_noise noise, uint64_t first, size_t n, const double *eta, double *out);

#endif
