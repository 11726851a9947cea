#include "special.h"

#include <Rmath.h>
#include <math.h>
#include <stdbool.h>

static bool is_moderate(double x) {
  return x > 1e-100 && x < 1e100;
}

double sae_log_gamma(double x) {
  return is_moderate(x) ? lgammafn(x) : NAN;
}

double sae_digamma(double x) {
  return is_moderate(x) ? digamma(x) : NAN;
}

double sae_trigamma(double x) {
  return is_moderate(x) ? trigamma(x) : NAN;
}

/* Adds `sign` times what takes them from x to x + steps. */
static void add_steps(double x, int steps, double sign, sae_polygamma *out) {
  double product = 1;
  for (int k = 0; k < steps; k++) {
    const double inverse = 1 / (x + k);
    product *= x + k;
    out->of[1] += sign * inverse;
    out->of[2] -= sign * inverse * inverse;
    out->of[3] += sign * 2 * inverse * inverse * inverse;
  }
  out->of[0] += sign * log(product);
}

/* Stirling's series from 12 on, all four at once in a tenth of the library's time. */
sae_polygamma sae_polygammas(double x) {
  const int steps = x < 12 && x > 0 ? (int)ceil(12 - x) : 0;
  const double y = x + steps;
  const double log_y = log(y);
  const double r = 1 / y;
  const double s = r * r;
  sae_polygamma out = {
      {(y - 0.5) * log_y - y + 0.91893853320467274 +
           r * (1.0 / 12 - s * (1.0 / 360 - s * (1.0 / 1260 - s * (1.0 / 1680 - s / 1188)))),
       log_y - r / 2 -
           s * (1.0 / 12 - s * (1.0 / 120 - s * (1.0 / 252 - s * (1.0 / 240 - s / 132)))),
       r + s / 2 +
           r * s * (1.0 / 6 - s * (1.0 / 30 - s * (1.0 / 42 - s * (1.0 / 30 - s * 5 / 66)))),
       -s - r * s - s * s * (0.5 - s * (1.0 / 6 - s * (1.0 / 6 - s * (0.3 - s * 5 / 6))))}};
  add_steps(x, steps, -1, &out);
  return out;
}

sae_polygamma sae_polygamma_rise(double x, double by) {
  sae_polygamma out = {{0}};
  if (by <= 16 && by == floor(by) && x < 1e15) {
    add_steps(x, (int)by, 1, &out);
    return out;
  }
  const sae_polygamma from = sae_polygammas(x);
  out = sae_polygammas(x + by);
  for (int k = 0; k < 4; k++)
    out.of[k] -= from.of[k];
  return out;
}

double sae_gamma_cdf(double x, double shape) {
  return is_moderate(shape) ? pgamma(x, shape, 1, 1, 0) : NAN;
}

double sae_gamma_tail(double x, double shape) {
  return is_moderate(shape) ? pgamma(x, shape, 1, 0, 0) : NAN;
}

double sae_count_cdf(double k, double mean, double trials) {
  return isinf(trials) ? ppois(k, mean, 1, 0) : pbinom(k, trials, mean / trials, 1, 0);
}

double sae_count_mass(double k, double mean, double trials) {
  return isinf(trials) ? dpois(k, mean, 0) : dbinom(k, trials, mean / trials, 0);
}

double sae_negative_binomial_cdf(double k, double mean, double size) {
  return is_moderate(size) && mean < 1e100 ? pnbinom_mu(k, size, mean, 1, 0) : NAN;
}

double sae_negative_binomial_mass(double k, double mean, double size) {
  return is_moderate(size) && mean < 1e100 ? dnbinom_mu(k, size, mean, 0) : NAN;
}

double sae_normal_quantile(double p) {
  return qnorm(p, 0, 1, 1, 0);
}
