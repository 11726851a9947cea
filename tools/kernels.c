/* Compares each kernel set that the processor runs with the portable one, at every alignment of the
 * stack, and the portable one with the C library. It needs no R: see tools/platforms.sh. */
#include "../src/numeric/random.h"

#include <math.h>
#include <stdio.h>
#include <string.h>

enum { MOST = SAE_MOST_POINTS, COLUMNS = 3, RESULTS = 40 * MOST, MAPS = 9 };

static double x[COLUMNS * MOST], positive[MOST];
static const sae_stream STREAM = {0x123456789abcdefU, 7, 3};

static void list_maps(const sae_kernels *set, sae_map **maps) {
  sae_map *const all[MAPS] = {set->exp,   set->expm1,          set->normal_cdf,
                              set->asinh, set->normal_density, set->log,
                              set->log1p, set->reciprocal,     set->sqrt};
  memcpy((void *)maps, (const void *)all, sizeof all);
}

static const double *input_of(size_t map) {
  return map < 5 ? x : positive;
}

/* Every kernel's results for n values, one after the other. */
static void run_all(const sae_kernels *set, size_t n, double *out) {
  const double *betas[SAE_AT_ONCE] = {x, x + 1, x + 2, x + 3, x + 4};
  sae_map *maps[MAPS];
  list_maps(set, maps);
  memset(out, 0, RESULTS * sizeof(double));
  for (size_t map = 0; map < MAPS; map++, out += MOST)
    maps[map](n, input_of(map), out);
  set->affine(n, 2, x, 3, out);
  set->combine(n, 2, x, 3, positive, 4, out += MOST);
  set->multiply(n, x, positive, out += MOST);
  set->clamp(n, x, -1, 2, out += MOST);
  set->linear(n, COLUMNS, x, MOST, positive, out += MOST);
  set->add_bell(n / 8 * 8, -3, 0.02, 2, out += MOST);
  set->normal_blocks(STREAM, 5, n / SAE_NORMAL_BLOCK, out += MOST);
  out += MOST;
  set->condense(n, x, positive, 0, 4, 8 + n % 8 * 8, out, out + SAE_MOST_CHEBYSHEV);
  set->range(n, x, out += MOST);
  out[2] = set->sum(n, x);
  out[3] = set->dot(n, x, positive);
  set->weighted_dots(n, positive, x, x + MOST, out + 4);
  set->poverty_sums(n, x, positive, 0.5, out + 6);
  set->linear_at_once(n, COLUMNS, x, MOST, betas, out + MOST, MOST);
}

/* Moves the stack down by 16 bytes for each step. */
static __attribute__((noinline)) void run_lower(const sae_kernels *set, size_t n, size_t steps,
                                                double *out) {
  volatile char *padding = __builtin_alloca(16 * steps + 1);
  padding[0] = 0;
  run_all(set, n, out);
  padding[0] = 1;
}

/* The larger of `most` and the error of `ours`. NaN stays. */
static double worse(double most, double ours, double theirs) {
  const double error = fabs(ours - theirs) / (1 + fabs(theirs));
  return error > most || isnan(error) ? error : most;
}

static double against_portable(const sae_kernels *set) {
  static double ours[RESULTS];
  static double theirs[RESULTS];
  double most = 0;
  for (size_t n = 1; n <= MOST; n += n < 72 ? 1 : 40) {
    run_all(&sae_kernels_portable, n, theirs);
    for (size_t steps = 0; steps < 4; steps++) {
      run_lower(set, n, steps, ours);
      for (size_t i = 0; i < RESULTS; i++)
        most = worse(most, ours[i], theirs[i]);
    }
  }
  return most;
}

static double against_library(void) {
  sae_map *maps[MAPS];
  double out[MOST];
  double most = 0;
  list_maps(&sae_kernels_portable, maps);
  for (size_t map = 0; map < MAPS; map++) {
    maps[map](MOST, input_of(map), out);
    for (size_t i = 0; i < MOST; i++) {
      const double v = input_of(map)[i];
      const double all[MAPS] = {exp(v),
                                expm1(v),
                                erfc(-v / sqrt(2)) / 2,
                                asinh(v),
                                0.3989422804014327 * exp(-v * v / 2),
                                log(v),
                                log1p(v),
                                1 / v,
                                sqrt(v)};
      most = worse(most, out[i], all[map]);
    }
  }
  /* A pair of normals has the radius that the first two words of its counter give. */
  sae_kernels_portable.normal_blocks(STREAM, 0, MOST / SAE_NORMAL_BLOCK, out);
  for (size_t pair = 0; pair < MOST / 2; pair++) {
    const double *one = out + pair / 8 * SAE_NORMAL_BLOCK + pair % 8;
    most = worse(most, hypot(one[0], one[8]), sqrt(-2 * log(sae_uniform(STREAM, pair))));
  }
  return most;
}

static bool report(const char *name, const char *other, double error) {
  const bool agrees = error < 1e-11;
  printf("%s against %s: %.1e%s\n", name, other, error, agrees ? "" : ", FAILED");
  return agrees;
}

int main(void) {
  for (size_t i = 0; i < (size_t)COLUMNS * MOST; i++)
    x[i] = 8 * sae_uniform(STREAM, i) - 4;
  for (size_t i = 0; i < MOST; i++)
    positive[i] = exp(x[MOST + i] / 2);
  bool agrees = report("portable", "the C library", against_library());
  for (size_t index = 0; sae_kernels_available(index) != &sae_kernels_portable; index++) {
    const sae_kernels *set = sae_kernels_available(index);
    agrees &= report(set->name, "portable", against_portable(set));
  }
  return agrees ? 0 : 1;
}
