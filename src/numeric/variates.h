/* Draws from other distributions than the normal. Each is made from the stream's standard normal
 * `z` at the same position, so it too is a function of that position alone. */
#ifndef SAE_VARIATES_H
#define SAE_VARIATES_H

#include "random.h"

/* A further stream for the same positions. The gamma variates use the numbers below these. */
enum { SAE_SUBSTREAM_OPEN = 1000, SAE_SUBSTREAM_FIRST = 2000, SAE_SUBSTREAM_SECOND = 3000 };

static inline sae_stream sae_substream(sae_stream stream, uint64_t number) {
  stream.key = sae_mix(stream.key + number);
  return stream;
}

/* Binomial with `trials`, or Poisson if that is infinite. By inversion; `below` is Phi(z). */
double sae_count_variate(double z, double below, double mean, double trials);

/* Replaces z[n] by gamma variates with the given shapes and mean 1. */
void sae_gamma_variates(sae_stream stream, uint64_t first, size_t n, const double *shape,
                        double *z);

#endif
