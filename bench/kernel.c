/* The bare kernel, on one tile that stays in the cache: the limit for the census pass. */
#include "../src/numeric/kernels.h"
#include "../src/numeric/random.h"

enum { TILE = 512, COLUMNS = 11 };

/* A true value needs a linear predictor, a normal draw and the sums of the mean and the poverty
 * rate of its exponential. If `predicts`, the expected sums are added, which take the normal
 * distribution function. */
static double run_tile(const sae_kernels *vec, const double *x, const double *weight, int tile,
                       bool predicts) {
  static const double beta[COLUMNS] = {10, .1, .1, .1, .1, .1, .1, .1, .1, .1, .1};
  _Alignas(64) double eta[TILE];
  _Alignas(64) double y[TILE];
  double sums[SAE_POVERTY_SUMS] = {0};
  vec->linear(TILE, COLUMNS, x, TILE, beta, eta);
  vec->normal_blocks((sae_stream){1, (uint32_t)tile, 0}, 0, TILE / SAE_NORMAL_BLOCK, y);
  vec->combine(TILE, 0.5, y, 1, eta, 0.1, y);
  vec->exp(TILE, y, y);
  vec->poverty_sums(TILE, y, weight, 15000, sums);
  if (predicts) {
    vec->affine(TILE, 1, eta, 0.2, y);
    vec->exp(TILE, y, y);
    sums[SAE_SUM_VALUE] += vec->dot(TILE, weight, y);
    vec->affine(TILE, -2, eta, 19, y);
    vec->normal_cdf(TILE, y, y);
    sums[SAE_SUM_POOR] += vec->dot(TILE, weight, y);
  }
  return sums[SAE_SUM_VALUE] + sums[SAE_SUM_POOR];
}

void bare_kernel(const int *tiles, const int *threads, const int *predicts, double *total);

void bare_kernel(const int *tiles, const int *threads, const int *predicts, double *total) {
  const sae_kernels *vec = sae_kernels_available(0);
  double sum = 0;
  (void)threads; /* without OpenMP */
#pragma omp parallel num_threads(*threads) reduction(+ : sum)
  {
    _Alignas(64) double x[COLUMNS * TILE];
    _Alignas(64) double weight[TILE];
    vec->normal_blocks((sae_stream){2, 0, 0}, 0, COLUMNS * TILE / SAE_NORMAL_BLOCK, x);
    for (int i = 0; i < TILE; i++)
      x[i] = weight[i] = 1;
#pragma omp for schedule(dynamic, 256)
    for (int tile = 0; tile < *tiles; tile++)
      sum += run_tile(vec, x, weight, tile, *predicts != 0);
  }
  *total = sum;
}
