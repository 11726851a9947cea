/* Array kernels: all the arithmetic that runs once per unit and replicate.
 *
 * kernels_body.h holds the one implementation. It is compiled once per instruction set, and
 * `sae_vec` points to the set in use. Arrays need no alignment, and `out` may be an input. */
#ifndef SAE_KERNELS_H
#define SAE_KERNELS_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* Lists of where each variable lies in optimised code would be a quarter of the library. Leaving
 * them out changes no instruction. Before GCC 12 the pragma would also reset other options. */
#if defined(__GNUC__) && __GNUC__ >= 12 && !defined(__clang__)
#pragma GCC optimize("no-var-tracking")
#endif

#if defined(__x86_64__)
#define SAE_X86_KERNELS 1
#endif

/* For tiles in the inner loops, so that no vector straddles two lines of the cache. On Windows see
 * kernels_windows.h. */
#if defined(_WIN32)
#define SAE_ALIGNED
#else
#define SAE_ALIGNED _Alignas(64)
#endif

/* A sequence of random numbers, addressed by position. See random.h. */
typedef struct {
  uint64_t key;
  uint32_t replicate;
  uint32_t draw;
} sae_stream;

/* Normals come in blocks of this many, laid out alike for every vector width. */
enum { SAE_NORMAL_BLOCK = 16 };

/* Positions of the sums that `poverty_sums` adds to. */
enum { SAE_SUM_VALUE, SAE_SUM_POOR, SAE_SUM_GAP, SAE_SUM_SQUARED_GAP, SAE_POVERTY_SUMS };

enum { SAE_AT_ONCE = 5, SAE_MOST_POINTS = 512, SAE_MOST_CHEBYSHEV = 64 };

typedef void sae_map(size_t n, const double *x, double *out);

typedef struct {
  const char *name;
  sae_map *exp, *expm1, *log, *log1p, *asinh, *reciprocal, *sqrt, *normal_cdf, *normal_density;

  /* out = a x + b */
  void (*affine)(size_t n, double a, const double *x, double b, double *out);
  /* out = a x + b y + c */
  void (*combine)(size_t n, double a, const double *x, double b, const double *y, double c,
                  double *out);
  /* out = x y, elementwise */
  void (*multiply)(size_t n, const double *x, const double *y, double *out);
  /* out = x moved into [low, high] */
  void (*clamp)(size_t n, const double *x, double low, double high, double *out);
  /* out = X beta, for n rows of a column-major X with p columns, `stride` apart */
  void (*linear)(size_t n, size_t p, const double *x, size_t stride, const double *beta,
                 double *out);
  /* The same to the last bit, for SAE_AT_ONCE vectors of coefficients, with results `apart` */
  void (*linear_at_once)(size_t n, size_t p, const double *x, size_t stride,
                         const double *const *betas, double *out, size_t apart);
  /* The least and the greatest of x, NaN aside. */
  void (*range)(size_t n, const double *x, double *out);
  double (*sum)(size_t n, const double *x);
  double (*dot)(size_t n, const double *x, const double *y);
  /* sums[0] = sum of w x y, and sums[1] = sum of w^2 x y */
  void (*weighted_dots)(size_t n, const double *w, const double *x, const double *y, double *sums);
  /* Adds the sums of w y, w [y < line], w (line - y)+ and w (line - y)+^2 to `sums`. */
  void (*poverty_sums)(size_t n, const double *y, const double *w, double line, double *sums);
  /* grid[k] += mass * exp(-(first + k step)^2 / 2), for k < n, a multiple of 8 */
  void (*add_bell)(size_t n, double first, double step, double mass, double *grid);
  /* Replaces n weighted points x in [centre - half, centre + half] by k Chebyshev nodes, whose
   * weights give the same sum for every polynomial of degree below k. n is at most SAE_MOST_POINTS,
   * and k a multiple of 8 up to SAE_MOST_CHEBYSHEV. */
  void (*condense)(size_t n, const double *x, const double *w, double centre, double half, size_t k,
                   double *nodes, double *weights);
  /* Standard normals of blocks first, ..., first + blocks - 1 of the stream. */
  void (*normal_blocks)(sae_stream stream, uint64_t first, size_t blocks, double *out);
} sae_kernels;

extern const sae_kernels *sae_vec;

static inline double sae_weighted_dot(size_t n, const double *w, const double *x, const double *y) {
  double sums[2];
  sae_vec->weighted_dots(n, w, x, y, sums);
  return sums[0];
}

/* out[p x p] = x' diag(w) x, for x[n x p]. */
static inline void sae_weighted_cross(size_t n, size_t p, const double *w, const double *x,
                                      double *out) {
  for (size_t col = 0; col < p; col++)
    for (size_t row = col; row < p; row++)
      out[col * p + row] = out[row * p + col] = sae_weighted_dot(n, w, x + col * n, x + row * n);
}

/* The index-th set that this processor can run, fastest first, or NULL past the last. */
const sae_kernels *sae_kernels_available(size_t index);

extern const sae_kernels sae_kernels_portable;
#ifdef SAE_X86_KERNELS
extern const sae_kernels sae_kernels_avx2, sae_kernels_avx512;
#endif

#endif
