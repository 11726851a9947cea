/* Special functions, from R's maths library. That library warns, which a worker thread must not,
 * only for arguments outside the domains below; these wrappers return NaN for those instead. */
#ifndef SAE_SPECIAL_H
#define SAE_SPECIAL_H

/* For x > 0. */
double sae_log_gamma(double x);
double sae_digamma(double x);
double sae_trigamma(double x);

/* log Gamma and its first three derivatives, for x > 0. */
typedef struct {
  double of[4];
} sae_polygamma;

sae_polygamma sae_polygammas(double x);

/* Those at x + by, less those at x. */
sae_polygamma sae_polygamma_rise(double x, double by);

/* P(G <= x) for G gamma with the given shape and scale 1, and its complement. */
double sae_gamma_cdf(double x, double shape);
double sae_gamma_tail(double x, double shape);

/* P(K <= k) and P(K = k), for whole k. Binomial with `trials`, or Poisson if that is infinite. */
double sae_count_cdf(double k, double mean, double trials);
double sae_count_mass(double k, double mean, double trials);

/* The same for the negative binomial of the given size. */
double sae_negative_binomial_cdf(double k, double mean, double size);
double sae_negative_binomial_mass(double k, double mean, double size);

double sae_normal_quantile(double p);

#endif
