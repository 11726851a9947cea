/* The kernels of kernels.h, written once with the vector extensions of GCC and Clang.
 *
 * The including file defines KERNEL_SET and KERNEL_NAME, KERNEL_TARGET (a function attribute),
 * LANES, LANE_SQRT and LANE_MULTIPLY_LOW (the 64-bit product of two lanes' low 32 bits). */
#include "kernels_math.h"
#include "kernels_normal.h"

#define KERNEL static KERNEL_TARGET

/* The last n < LANES elements of an array, padded with zeros. */
LANE_FUNCTION vec load_rest(const double *x, size_t n) {
  vec v = {0};
#pragma GCC unroll 8
  for (size_t lane = 0; lane < LANES - 1; lane++)
    if (lane < n)
      v[lane] = x[lane];
  return v;
}

LANE_FUNCTION void store_rest(double *out, vec v, size_t n) {
#pragma GCC unroll 8
  for (size_t lane = 0; lane < LANES - 1; lane++)
    if (lane < n)
      out[lane] = v[lane];
}

/* Sets out[i] to an expression in `u` = x[i] and `v` = y[i], for all i < n. */
#define ELEMENTWISE(x, y, expression)                                                              \
  size_t i = 0;                                                                                    \
  for (; i + LANES <= n; i += LANES) {                                                             \
    const vec u = load((x) + i);                                                                   \
    const vec v __attribute__((unused)) = load((y) + i);                                           \
    store(out + i, expression);                                                                    \
  }                                                                                                \
  if (i < n) {                                                                                     \
    const vec u = load_rest((x) + i, n - i);                                                       \
    const vec v __attribute__((unused)) = load_rest((y) + i, n - i);                               \
    store_rest(out + i, expression, n - i);                                                        \
  }

#define DEFINE_MAP(name)                                                                           \
  KERNEL void map_##name(size_t n, const double *x, double *out) {                                 \
    ELEMENTWISE(x, x, lane_##name(u))                                                              \
  }

DEFINE_MAP(exp)
DEFINE_MAP(expm1)
DEFINE_MAP(log)
DEFINE_MAP(log1p)
DEFINE_MAP(asinh)
DEFINE_MAP(reciprocal)
DEFINE_MAP(normal_cdf)
DEFINE_MAP(normal_density)

KERNEL void affine(size_t n, double a, const double *x, double b, double *out) {
  ELEMENTWISE(x, x, a * u + b);
}

KERNEL void combine(size_t n, double a, const double *x, double b, const double *y, double c,
                    double *out) {
  ELEMENTWISE(x, y, a * u + (b * v + c));
}

KERNEL void multiply(size_t n, const double *x, const double *y, double *out) {
  ELEMENTWISE(x, y, u * v);
}

KERNEL void clamp(size_t n, const double *x, double low, double high, double *out) {
  ELEMENTWISE(x, x, lane_clamp(u, low, high));
}

/* Independent accumulators in the loops below, to hide the adder's latency. */
enum { WAYS = 4, STRIP = WAYS * LANES };

KERNEL void linear(size_t n, size_t p, const double *x, size_t stride, const double *beta,
                   double *out) {
  size_t i = 0;
  for (; i + STRIP <= n; i += STRIP) {
    vec total[WAYS] = {{0}};
    for (size_t k = 0; k < p; k++) {
#pragma GCC unroll 4
      for (size_t way = 0; way < WAYS; way++)
        total[way] += beta[k] * load(x + k * stride + i + way * LANES);
    }
#pragma GCC unroll 4
    for (size_t way = 0; way < WAYS; way++)
      store(out + i + way * LANES, total[way]);
  }
  for (; i + LANES <= n; i += LANES) {
    vec total = {0};
    for (size_t k = 0; k < p; k++)
      total += beta[k] * load(x + k * stride + i);
    store(out + i, total);
  }
  for (; i < n; i++) {
    double total = 0;
    for (size_t k = 0; k < p; k++)
      total += beta[k] * x[k * stride + i];
    out[i] = total;
  }
}

KERNEL void range(size_t n, const double *x, double *out) {
  vec low = splat(INFINITY);
  vec high = splat(-INFINITY);
  for (size_t i = 0; i + LANES <= n; i += LANES) {
    const vec v = load(x + i);
    low = choose((bits)(v < low), v, low);
    high = choose((bits)(v > high), v, high);
  }
  out[0] = INFINITY;
  out[1] = -INFINITY;
  for (size_t lane = 0; lane < LANES; lane++) {
    const double rest = lane < n ? x[n - 1 - lane] : NAN;
    out[0] = fmin(out[0], fmin(low[lane], rest));
    out[1] = fmax(out[1], fmax(high[lane], rest));
  }
}

/* The sum of x y, or of x if y is NULL. */
LANE_FUNCTION double sum_products(size_t n, const double *x, const double *y) {
  vec total[WAYS] = {{0}};
  size_t i = 0;
  for (; i + STRIP <= n; i += STRIP) {
#pragma GCC unroll 4
    for (size_t way = 0; way < WAYS; way++)
      total[way] += load(x + i + way * LANES) * (y ? load(y + i + way * LANES) : splat(1));
  }
  for (; i + LANES <= n; i += LANES)
    total[0] += load(x + i) * (y ? load(y + i) : splat(1));
  double rest = 0;
  for (; i < n; i++)
    rest += x[i] * (y ? y[i] : 1);
  return lane_total((total[0] + total[1]) + (total[2] + total[3])) + rest;
}

KERNEL double sum(size_t n, const double *x) {
  return sum_products(n, x, NULL);
}

KERNEL __attribute__((nonnull)) double dot(size_t n, const double *x, const double *y) {
  return sum_products(n, x, y);
}

KERNEL void weighted_dots(size_t n, const double *w, const double *x, const double *y,
                          double *sums) {
  vec once[2] = {{0}};
  vec twice[2] = {{0}};
  size_t i = 0;
  for (; i + STRIP / 2 <= n; i += STRIP / 2) {
#pragma GCC unroll 2
    for (size_t way = 0; way < 2; way++) {
      const size_t at = i + way * LANES;
      const vec term = load(w + at) * load(x + at) * load(y + at);
      once[way] += term;
      twice[way] += term * load(w + at);
    }
  }
  double first = lane_total(once[0] + once[1]);
  double second = lane_total(twice[0] + twice[1]);
  for (; i < n; i++) {
    first += w[i] * x[i] * y[i];
    second += w[i] * x[i] * y[i] * w[i];
  }
  sums[0] = first;
  sums[1] = second;
}

LANE_FUNCTION void add_poverty(vec y, vec w, double line, vec *total) {
  const bits poor = (bits)(y < line);
  const vec gap = (vec)(poor & (bits)(line - y));
  total[SAE_SUM_VALUE] += w * y;
  total[SAE_SUM_POOR] += (vec)(poor & (bits)w);
  total[SAE_SUM_GAP] += w * gap;
  total[SAE_SUM_SQUARED_GAP] += w * gap * gap;
}

KERNEL void poverty_sums(size_t n, const double *y, const double *w, double line, double *sums) {
  vec total[SAE_POVERTY_SUMS] = {{0}};
  size_t i = 0;
  for (; i + LANES <= n; i += LANES)
    add_poverty(load(y + i), load(w + i), line, total);
  if (i < n)
    add_poverty(load_rest(y + i, n - i), load_rest(w + i, n - i), line, total);
#pragma GCC unroll 4
  for (size_t k = 0; k < SAE_POVERTY_SUMS; k++)
    sums[k] += lane_total(total[k]);
}

KERNEL void add_bell(size_t n, double first, double step, double mass, double *grid) {
  static const double offsets[] = {0, 1, 2, 3, 4, 5, 6, 7};
  for (size_t k = 0; k < n; k += LANES) {
    const vec z = first + step * (load(offsets) + (double)k);
    store(grid + k, load(grid + k) + mass * lane_exp(-0.5 * z * z));
  }
}

const sae_kernels KERNEL_SET = {
    .name = KERNEL_NAME,
    .exp = map_exp,
    .expm1 = map_expm1,
    .log = map_log,
    .log1p = map_log1p,
    .asinh = map_asinh,
    .reciprocal = map_reciprocal,
    .normal_cdf = map_normal_cdf,
    .normal_density = map_normal_density,
    .affine = affine,
    .combine = combine,
    .multiply = multiply,
    .clamp = clamp,
    .linear = linear,
    .range = range,
    .sum = sum,
    .dot = dot,
    .weighted_dots = weighted_dots,
    .poverty_sums = poverty_sums,
    .add_bell = add_bell,
    .normal_blocks = normal_blocks,
};
