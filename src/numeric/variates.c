#include "variates.h"

#include "special.h"

#include <math.h>

/* P(K = k + 1) / P(K = k) */
static double rise(double k, double mean, double trials) {
  return mean / (k + 1) * (isinf(trials) ? 1 : (trials - k) / (trials - mean));
}

/* Walks to the quantile from 0, or for a large mean from its normal approximation. */
static double count_quantile(double z, double below, double mean, double trials) {
  double k = 0;
  double mass = exp(isinf(trials) ? -mean : trials * log1p(-mean / trials));
  double cdf = mass;
  if (mean > 50) {
    const double share = mean / trials;
    k = floor(mean + sqrt(mean * (1 - share)) * z + (1 - 2 * share) * (z * z - 1) / 6 + 0.5);
    k = fmin(fmax(k, 0), trials);
    if (mean > 1e14)
      return k;
    mass = sae_count_mass(k, mean, trials);
    cdf = sae_count_cdf(k, mean, trials);
  }
  /* Rounding can keep the sum short of a `below` next to 1, so a vanishing mass ends the walk. */
  while (cdf < below && k < trials && (mass > 1e-17 || k < mean)) {
    mass *= rise(k++, mean, trials);
    cdf += mass;
  }
  while (k > 0 && cdf - mass >= below && (mass > 1e-17 || k > mean)) {
    cdf -= mass;
    mass /= rise(--k, mean, trials);
  }
  return k;
}

double sae_count_variate(double z, double below, double mean, double trials) {
  if (!isfinite(mean))
    return mean;
  if (2 * mean > trials)
    return trials - count_quantile(-z, 1 - below, trials - mean, trials);
  return count_quantile(z, below, mean, trials);
}

/* Marsaglia and Tsang (2000), for a shape of at least 1. Zero if the attempt is rejected. */
static double gamma_attempt(double shape, double z, double uniform) {
  const double d = shape - 1.0 / 3;
  const double root = 1 + z / sqrt(9 * d);
  const double cube = root * root * root;
  const bool accepted = root > 0 && (uniform < 1 - 0.0331 * z * z * z * z ||
                                     log(uniform) < z * z / 2 + d * (1 - cube + log(cube)));
  return accepted ? d * cube : 0;
}

void sae_gamma_variates(sae_stream stream, uint64_t first, size_t n, const double *shape,
                        double *z) {
  enum { STEP = 256 };
  double uniform[STEP];
  for (size_t i = 0; i < n; i++) {
    if (i % STEP == 0) {
      const size_t count = n - i < STEP ? n - i : STEP;
      sae_normals(sae_substream(stream, 1), first + i, count, uniform);
      sae_vec->normal_cdf(count, uniform, uniform);
    }
    const double raised = shape[i] < 1 ? shape[i] + 1 : shape[i];
    double value = gamma_attempt(raised, z[i], uniform[i % STEP]);
    for (uint64_t number = 3; value == 0 && number < 200; number += 2)
      value = gamma_attempt(
          raised, sae_normal_quantile(sae_uniform(sae_substream(stream, number), first + i)),
          sae_uniform(sae_substream(stream, number + 1), first + i));
    if (shape[i] < 1)
      value *= pow(sae_uniform(sae_substream(stream, 2), first + i), 1 / shape[i]);
    z[i] = fmax(value / shape[i], 1e-250);
  }
}
