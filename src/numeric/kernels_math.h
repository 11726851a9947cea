/* Elementary functions on one vector of LANES doubles, without branches or tables. Each is good to
 * a few units in the last place. Included by kernels_body.h, once per instruction set. */
#include <float.h>
#include <math.h>
#include <string.h>

typedef double vec __attribute__((vector_size(8 * LANES)));
typedef uint64_t bits __attribute__((vector_size(8 * LANES)));

#define LANE_FUNCTION static inline __attribute__((always_inline)) KERNEL_TARGET
#define LENGTH(array) (sizeof(array) / sizeof((array)[0]))

static const uint64_t SIGN_BIT = 0x8000000000000000U;
static const uint64_t BITS_OF_ONE = 0x3ff0000000000000U;
/* Adding 1.5 * 2^52 rounds to an integer and leaves it in the low bits. */
static const double ROUNDER = 0x1.8p52;
/* log(2) in two parts, the first with 32 bits, so that its product with an exponent is exact. */
static const double LOG2_HIGH = 0x1.62e42feep-1;
static const double LOG2_LOW = 0x1.a39ef35793c76p-33;

LANE_FUNCTION vec splat(double x) {
  return x - (vec){0};
}

LANE_FUNCTION vec load(const double *x) {
  vec v;
  memcpy(&v, x, sizeof v);
  return v;
}

LANE_FUNCTION void store(double *out, vec v) {
  memcpy(out, &v, sizeof v);
}

LANE_FUNCTION vec choose(bits mask, vec yes, vec no) {
  return (vec)((mask & (bits)yes) | (~mask & (bits)no));
}

LANE_FUNCTION vec lane_abs(vec x) {
  return (vec)((bits)x & ~SIGN_BIT);
}

/* NaN stays NaN. */
LANE_FUNCTION vec lane_clamp(vec x, double low, double high) {
  return choose((bits)(x < low), splat(low), choose((bits)(x > high), splat(high), x));
}

LANE_FUNCTION double lane_total(vec v) {
  double total = 0;
#pragma GCC unroll 8
  for (int lane = 0; lane < LANES; lane += 2)
    total += v[lane] + v[lane + 1];
  return total;
}

/* c[0] + c[1] x + ..., for even n. The even and odd powers run as two chains, to halve latency. */
LANE_FUNCTION vec polynomial(vec x, const double *c, size_t n) {
  const vec square = x * x;
  vec even = splat(c[n - 2]);
  vec odd = splat(c[n - 1]);
#pragma GCC unroll 16
  for (size_t k = n - 2; k > 0; k -= 2) {
    even = even * square + c[k - 2];
    odd = odd * square + c[k - 1];
  }
  return odd * x + even;
}

/* Splits exp(x) into power * (1 + result), power being 2^k. For x in [-708, 709]. */
LANE_FUNCTION vec exp_parts(vec x, vec *power) {
  static const double taylor[] = {1.0 / 2,       1.0 / 6,        1.0 / 24,        1.0 / 120,
                                  1.0 / 720,     1.0 / 5040,     1.0 / 40320,     1.0 / 362880,
                                  1.0 / 3628800, 1.0 / 39916800, 1.0 / 479001600, 1 / 6227020800.0};
  const vec rounded = x * 1.4426950408889634 + ROUNDER;
  const vec k = rounded - ROUNDER;
  const vec r = x - k * LOG2_HIGH - k * LOG2_LOW;
  *power = (vec)(((bits)rounded << 52) + BITS_OF_ONE);
  return r * r * polynomial(r, taylor, LENGTH(taylor)) + r;
}

/* Results below 3e-308 become 0, and those above 8e307 infinite. */
LANE_FUNCTION vec lane_exp(vec x) {
  vec power;
  const vec rest = exp_parts(x, &power);
  return choose((bits)(x < -708.0), splat(0),
                choose((bits)(x > 709.0), splat(INFINITY), power * rest + power));
}

LANE_FUNCTION vec lane_expm1(vec x) {
  vec power;
  const vec rest = exp_parts(x, &power);
  return choose((bits)(x < -708.0), splat(-1),
                choose((bits)(x > 709.0), splat(INFINITY), power * rest + (power - 1.0)));
}

/* log(x) for finite x >= DBL_MIN: x = 2^k f with f near 1, and log f = 2 atanh((f-1) / (f+1)). */
LANE_FUNCTION vec log_regular(vec x) {
  static const double series[] = {2.0 / 3,  2.0 / 5,  2.0 / 7,  2.0 / 9,  2.0 / 11,
                                  2.0 / 13, 2.0 / 15, 2.0 / 17, 2.0 / 19, 2.0 / 21};
  const uint64_t bits_of_root_half = 0x3fe6a09e667f3bcdU;
  const bits exponent = ((bits)x + (BITS_OF_ONE - bits_of_root_half)) >> 52;
  const vec f = (vec)((bits)x - (exponent << 52) + BITS_OF_ONE);
  const vec k = (vec)(exponent | (bits)splat(ROUNDER)) - (ROUNDER + 1023);
  const vec s = (f - 1.0) / (f + 1.0);
  const vec square = s * s;
  const vec small = s * square * polynomial(square, series, LENGTH(series)) + k * LOG2_LOW;
  return k * LOG2_HIGH + (2.0 * s + small);
}

/* Subnormal numbers count as 0. */
LANE_FUNCTION vec lane_log(vec x) {
  const vec irregular =
      choose((bits)(x < 0.0), splat(NAN), choose((bits)(x < 1.0), splat(-INFINITY), x));
  return choose((bits)(x >= DBL_MIN) & (bits)(x <= DBL_MAX), log_regular(x), irregular);
}

/* The second term restores what rounding 1 + x lost. */
LANE_FUNCTION vec lane_log1p(vec x) {
  const vec u = x + 1.0;
  return lane_log(u) + choose((bits)(lane_abs(x) < 0.5), (x - (u - 1.0)) / u, splat(0));
}

/* For |x| < 1e150. */
LANE_FUNCTION vec lane_asinh(vec x) {
  const vec a = lane_abs(x);
  const vec magnitude = lane_log1p(a + a * a / (1.0 + LANE_SQRT(1.0 + a * a)));
  return (vec)((bits)magnitude | ((bits)x & SIGN_BIT));
}

LANE_FUNCTION vec lane_reciprocal(vec x) {
  return 1.0 / x;
}

LANE_FUNCTION vec lane_sqrt(vec x) {
  return LANE_SQRT(x);
}

LANE_FUNCTION vec lane_normal_density(vec x) {
  return 0.3989422804014327 * lane_exp(-0.5 * x * x);
}

/* Relative error below 1e-12 in the lower tail. tools/normal-tail-coefficients.R derives it. */
LANE_FUNCTION vec lane_normal_cdf(vec x) {
  static const double fitted[] = {
      0.18882128260393766,     0.15197416049297369,     0.096784350185611101,
      0.046630464489870863,    0.015099143720459444,    0.0018850472427104977,
      -0.00086992305638813384, -0.0004077046261179929,  3.3335793289552902e-05,
      5.7773809974624099e-05,  -4.7572399628788291e-07, -8.7864829075349627e-06,
      1.752105046941288e-07,   1.4808894205449175e-06,  -1.4987419576784064e-07,
      -2.5695695234362327e-07, 5.8613413155494953e-08,  4.0722102379930903e-08,
      -1.4101265826127473e-08, -4.9639160621950397e-09, 1.6788096033337751e-09,
      3.3266231014295043e-10};
  const vec t = 4.0 / (4.0 + lane_abs(x));
  const vec tail = lane_exp(-0.5 * x * x) * t * polynomial(2.0 * t - 1.0, fitted, LENGTH(fitted));
  return choose((bits)(x > 0.0), 1.0 - tail, tail);
}

/* Sine and cosine for |x| <= pi / 4. */
LANE_FUNCTION void lane_sincos(vec x, vec *sine, vec *cosine) {
  static const double odd[] = {
      1.0,          -1.0 / 6,        1.0 / 120,        -1.0 / 5040,
      1.0 / 362880, -1.0 / 39916800, 1 / 6227020800.0, -1 / 1307674368000.0};
  static const double even[] = {
      -1.0 / 2,       1.0 / 24,        -1.0 / 720,         1.0 / 40320,
      -1.0 / 3628800, 1.0 / 479001600, -1 / 87178291200.0, 1 / 20922789888000.0};
  const vec square = x * x;
  *sine = x * polynomial(square, odd, LENGTH(odd));
  *cosine = square * polynomial(square, even, LENGTH(even)) + 1.0;
}
