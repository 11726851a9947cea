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

double sae_normal_quantile(double p) {
  return qnorm(p, 0, 1, 1, 0);
}
