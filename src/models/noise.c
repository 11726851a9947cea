#include "noise.h"

#include <math.h>

static size_t bin_of(const sae_pool *pool, double eta) {
  size_t low = 0;
  size_t high = pool->bins - 1;
  while (low < high) {
    const size_t middle = low + (high - low) / 2;
    if (eta > pool->edge[middle])
      low = middle + 1;
    else
      high = middle;
  }
  return low;
}

/* Every kind of noise starts from the stream's normals, which their distribution function makes
 * uniform on (-1, 1): the sign is one random bit, and the size picks the residual. */
void sae_draw_noise(sae_noise noise, uint64_t first, size_t n, const double *eta, double *out) {
  sae_normals(noise.stream, first, n, out);
  const sae_pool *pool = noise.pool;
  if (noise.own) {
    for (size_t i = 0; i < n; i++)
      out[i] = out[i] < 0 ? -noise.own[first + i] : noise.own[first + i];
  } else if (pool) {
    sae_vec->normal_cdf(n, out, out);
    for (size_t i = 0; i < n; i++) {
      const double uniform = 2 * out[i] - 1;
      const int *start = pool->start + (eta ? bin_of(pool, eta[i]) : 0);
      const int size = start[1] - start[0];
      const int index = (int)(fabs(uniform) * size);
      const double value = pool->value[start[0] + (index < size ? index : size - 1)];
      out[i] = pool->flips && uniform < 0 ? -value : value;
    }
  }
}
