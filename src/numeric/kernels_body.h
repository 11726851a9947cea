/* The kernels of kernels.h, written once with the vector extensions of GCC and Clang.
 *
 * The including file defines KERNEL_SET and KERNEL_NAME, KERNEL_TARGET (a function attribute),
 * LANES, LANE_SQRT and LANE_MULTIPLY_LOW (the 64-bit product of two lanes' low 32 bits). It may
 * define LANE_MIN and LANE_MAX, which give their second argument if the first is NaN. */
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
DEFINE_MAP(sqrt)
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

KERNEL void linear_at_once(size_t n, size_t p, const double *x, size_t stride,
                           const double *const *betas, double *out, size_t apart) {
  size_t i = 0;
  for (; i + STRIP / 2 <= n; i += STRIP / 2) {
    vec total[SAE_AT_ONCE][2] = {{{0}}};
    for (size_t k = 0; k < p; k++) {
      const vec u = load(x + k * stride + i);
      const vec v = load(x + k * stride + i + LANES);
#pragma GCC unroll 8
      for (size_t b = 0; b < SAE_AT_ONCE; b++) {
        total[b][0] += betas[b][k] * u;
        total[b][1] += betas[b][k] * v;
      }
    }
#pragma GCC unroll 8
    for (size_t b = 0; b < SAE_AT_ONCE; b++) {
      store(out + b * apart + i, total[b][0]);
      store(out + b * apart + i + LANES, total[b][1]);
    }
  }
  for (size_t b = 0; b < SAE_AT_ONCE && i < n; b++)
    linear(n - i, p, x + i, stride, betas[b], out + b * apart + i);
}

#ifndef LANE_MIN
#define LANE_MIN(a, b) choose((bits)((a) < (b)), a, b)
#define LANE_MAX(a, b) choose((bits)((a) > (b)), a, b)
#endif

KERNEL void range(size_t n, const double *x, double *out) {
  vec low[2] = {splat(INFINITY), splat(INFINITY)};
  vec high[2] = {splat(-INFINITY), splat(-INFINITY)};
  size_t i = 0;
  for (; i + STRIP / 2 <= n; i += STRIP / 2) {
#pragma GCC unroll 2
    for (size_t way = 0; way < 2; way++) {
      const vec v = load(x + i + way * LANES);
      low[way] = LANE_MIN(v, low[way]);
      high[way] = LANE_MAX(v, high[way]);
    }
  }
  low[0] = LANE_MIN(low[0], low[1]);
  high[0] = LANE_MAX(high[0], high[1]);
  double least = INFINITY;
  double most = -INFINITY;
  for (size_t lane = 0; lane < LANES; lane++) {
    least = low[0][lane] < least ? low[0][lane] : least;
    most = high[0][lane] > most ? high[0][lane] : most;
  }
  for (; i < n; i++) {
    least = x[i] < least ? x[i] : least;
    most = x[i] > most ? x[i] : most;
  }
  out[0] = least;
  out[1] = most;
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

/* The sums of w T_j(t), eight orders at a time, by T_(j+1) = 2 t T_j - T_(j-1). */
LANE_FUNCTION void chebyshev_moments(size_t n, const double *x, const double *w, double centre,
                                     double half, size_t k, double *moments) {
  SAE_ALIGNED double twice[SAE_MOST_POINTS];
  SAE_ALIGNED double before[SAE_MOST_POINTS];
  SAE_ALIGNED double now[SAE_MOST_POINTS];
  const double scale = 1 / half;
  size_t end = 0;
  for (; end + LANES <= n; end += LANES) {
    const vec t = (load(x + end) - centre) * scale;
    store(twice + end, t + t);
    store(before + end, load(w + end) * t);
    store(now + end, load(w + end));
  }
  for (; end < n || end % STRIP != 0; end++) {
    const double t = end < n ? (x[end] - centre) * scale : 0;
    twice[end] = t + t;
    now[end] = end < n ? w[end] : 0;
    before[end] = now[end] * t;
  }
  for (size_t order = 0; order < k; order += 8) {
    vec total[8] = {{0}};
    for (size_t i = 0; i < end; i += STRIP) {
      vec previous[WAYS];
      vec current[WAYS];
#pragma GCC unroll 4
      for (size_t way = 0; way < WAYS; way++) {
        previous[way] = load(before + i + way * LANES);
        current[way] = load(now + i + way * LANES);
      }
#pragma GCC unroll 8
      for (size_t j = 0; j < 8; j++) {
        total[j] += (current[0] + current[1]) + (current[2] + current[3]);
#pragma GCC unroll 4
        for (size_t way = 0; way < WAYS; way++) {
          const vec next = load(twice + i + way * LANES) * current[way] - previous[way];
          previous[way] = current[way];
          current[way] = next;
        }
      }
#pragma GCC unroll 4
      for (size_t way = 0; way < WAYS; way++) {
        store(before + i + way * LANES, previous[way]);
        store(now + i + way * LANES, current[way]);
      }
    }
#pragma GCC unroll 8
    for (size_t j = 0; j < 8; j++)
      moments[order + j] = lane_total(total[j]);
  }
}

/* A node's weight is (m_0 + 2 sum m_j T_j(node)) / k, by Clenshaw's recurrence. */
KERNEL void condense(size_t n, const double *x, const double *w, double centre, double half,
                     size_t k, double *nodes, double *weights) {
  static const double offsets[] = {0, 1, 2, 3, 4, 5, 6, 7};
  double moments[SAE_MOST_CHEBYSHEV] = {0};
  chebyshev_moments(n, x, w, centre, half, k, moments);
  const double share = 1 / (double)k;
  for (size_t i = 0; i < k; i += STRIP) {
    vec t[WAYS];
    vec next[WAYS] = {{0}};
    vec after[WAYS] = {{0}};
#pragma GCC unroll 4
    for (size_t way = 0; way < WAYS; way++) {
      const vec place = load(offsets) + ((double)((i + way * LANES) % k) + 0.5);
      vec cosine;
      lane_sincos((place * share - 0.5) * 1.5707963267948966, &t[way], &cosine);
      t[way] *= 2.0 * cosine;
    }
    for (size_t j = k - 1; j > 0; j--) {
#pragma GCC unroll 4
      for (size_t way = 0; way < WAYS; way++) {
        const vec own = (t[way] + t[way]) * next[way] + (moments[j] - after[way]);
        after[way] = next[way];
        next[way] = own;
      }
    }
    for (size_t way = 0; way < WAYS && i + way * LANES < k; way++) {
      store(nodes + i + way * LANES, centre + half * t[way]);
      store(weights + i + way * LANES,
            (moments[0] + 2.0 * (t[way] * next[way] - after[way])) * share);
    }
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
    .sqrt = map_sqrt,
    .normal_cdf = map_normal_cdf,
    .normal_density = map_normal_density,
    .affine = affine,
    .combine = combine,
    .multiply = multiply,
    .clamp = clamp,
    .linear = linear,
    .linear_at_once = linear_at_once,
    .range = range,
    .sum = sum,
    .dot = dot,
    .weighted_dots = weighted_dots,
    .poverty_sums = poverty_sums,
    .add_bell = add_bell,
    .condense = condense,
    .normal_blocks = normal_blocks,
};
