#include "family.h"

#include "../../numeric/special.h"

#include <math.h>
#include <string.h>

static double logit_terms(sae_cells c, bool derive, sae_derivatives out) {
  double *small = out.d3; /* exp(-|eta|) */
  double total = 0;
  for (size_t i = 0; i < c.n; i++) {
    const double size = fabs(c.eta[i]);
    small[i] = -size;
    total -= c.first[i] * (size - c.eta[i]) + c.second[i] * (size + c.eta[i]);
  }
  sae_vec->exp(c.n, small, small);
  sae_vec->log1p(c.n, small, out.d2);
  total = total / 2 - sae_vec->dot(c.n, c.first, out.d2) - sae_vec->dot(c.n, c.second, out.d2);
  for (size_t i = 0; i < c.n && derive; i++) {
    const double likely = 1 / (1 + small[i]);
    const double sides[2] = {likely, small[i] * likely};
    const double p = sides[c.eta[i] < 0];
    const double q = sides[c.eta[i] >= 0];
    out.d1[i] = c.first[i] * q - c.second[i] * p;
    out.d2[i] = -(c.first[i] + c.second[i]) * p * q;
    out.d3[i] = out.d2[i] * (q - p);
  }
  return total;
}

/* log Phi(t) has the derivatives r = phi / Phi, -r (t + r) and so on. Beyond |t| = 36, where Phi
 * underflows, r is |t| + 1 / |t| to five digits. */
static double add_probit_side(sae_cells c, const double *count, double sign, bool derive,
                              sae_derivatives out) {
  enum { STEP = 128 };
  double total = 0;
  for (size_t at = 0; at < c.n; at += STEP) {
    const size_t n = c.n - at < STEP ? c.n - at : STEP;
    double t[STEP];
    double cdf[STEP];
    double density[STEP];
    sae_vec->affine(n, sign, c.eta + at, 0, t);
    sae_vec->clamp(n, t, -36, 36, t);
    sae_vec->normal_cdf(n, t, cdf);
    sae_vec->normal_density(n, t, density);
    for (size_t i = 0; i < n && derive; i++) {
      const double exact = sign * c.eta[at + i];
      const double r = exact < -36 ? -exact - 1 / exact : density[i] / cdf[i];
      const double second = -r * (exact + r);
      out.d1[at + i] += count[at + i] * sign * r;
      out.d2[at + i] += count[at + i] * second;
      out.d3[at + i] -= count[at + i] * sign * (second * (exact + 2 * r) + r);
    }
    sae_vec->log(n, cdf, cdf);
    for (size_t i = 0; i < n; i++) {
      const double exact = sign * c.eta[at + i];
      total += count[at + i] *
               (exact < -36 ? cdf[i] - (exact * exact - 1296) / 2 - log(exact / -36) : cdf[i]);
    }
  }
  return total;
}

static double probit_terms(sae_cells c, bool derive, sae_derivatives out) {
  for (size_t i = 0; i < c.n && derive; i++)
    out.d1[i] = out.d2[i] = out.d3[i] = 0;
  return add_probit_side(c, c.first, 1, derive, out) +
         add_probit_side(c, c.second, -1, derive, out);
}

/* With t = exp(eta), log(1 - p) = -t, and log p has the derivative r = t (1 - p) / p. */
static double cloglog_terms(sae_cells c, bool derive, sae_derivatives out) {
  double *t = out.d1;
  double *p = out.d2;
  sae_vec->clamp(c.n, c.eta, -600, 200, t);
  sae_vec->exp(c.n, t, t);
  sae_vec->affine(c.n, -1, t, 0, p);
  sae_vec->expm1(c.n, p, p);
  sae_vec->affine(c.n, -1, p, 0, p);
  sae_vec->log(c.n, p, out.d3);
  const double total = sae_vec->dot(c.n, c.first, out.d3) - sae_vec->dot(c.n, c.second, t);
  for (size_t i = 0; i < c.n && derive; i++) {
    const double rate = t[i];
    const double r = rate * (1 - p[i]) / p[i];
    const double second = r * (1 - rate - r);
    out.d1[i] = c.first[i] * r - c.second[i] * rate;
    out.d2[i] = c.first[i] * second - c.second[i] * rate;
    out.d3[i] = c.first[i] * (second * (1 - rate - 2 * r) - r * rate) - c.second[i] * rate;
  }
  return total;
}

/* Under the log link a chance could pass 1. So log p = eta - log(1 + exp(CAP eta)) / CAP, which is
 * eta to six digits up to p = 0.9. */
static const double CAP = 100;

static double capped_log(double eta) {
  return fmin(eta, 0) - log1p(exp(-CAP * fabs(fmin(eta, 5)))) / CAP;
}

/* With s the slope of log p, log(1 - p) has the slope -odds s. */
static double capped_log_terms(sae_cells c, bool derive, sae_derivatives out) {
  double total = 0;
  for (size_t i = 0; i < c.n; i++) {
    const double log_p = capped_log(c.eta[i]);
    const double q = -expm1(log_p);
    total += c.first[i] * log_p + c.second[i] * log(q);
    if (!derive)
      continue;
    const double s = 1 / (1 + exp(CAP * fmin(c.eta[i], 5)));
    const double s1 = -CAP * s * (1 - s);
    const double s2 = -CAP * s1 * (1 - 2 * s);
    const double p = exp(log_p);
    const double r = s / q;
    const double own = c.first[i] - c.second[i] * p / q;
    const double curved = c.second[i] * p * r;
    out.d1[i] = own * s;
    out.d2[i] = own * s1 - curved * r;
    out.d3[i] = own * s2 - curved * (3 * s1 / q + r * r * (1 + p));
  }
  return total;
}

static void capped_log_mean(size_t n, double *eta) {
  for (size_t i = 0; i < n; i++)
    eta[i] = eta[i] < -0.4 ? eta[i] : capped_log(eta[i]);
  sae_vec->exp(n, eta, eta);
}

static double capped_log_link(double p) {
  return log(p) - log(-expm1(CAP * log(p))) / CAP;
}

/* sign * linear * eta - curved * exp(sign * eta) */
static double exponential_terms(sae_cells c, double sign, const double *linear,
                                const double *curved, bool derive, sae_derivatives out) {
  sae_vec->affine(c.n, sign, c.eta, 0, out.d2);
  sae_vec->exp(c.n, out.d2, out.d2);
  sae_vec->multiply(c.n, out.d2, curved, out.d2);
  const double total = sign * sae_vec->dot(c.n, linear, c.eta) - sae_vec->sum(c.n, out.d2);
  if (derive) {
    sae_vec->combine(c.n, sign, linear, -sign, out.d2, 0, out.d1);
    sae_vec->affine(c.n, -sign, out.d2, 0, out.d3);
    sae_vec->affine(c.n, -1, out.d2, 0, out.d2);
  }
  return total;
}

static double poisson_terms(sae_cells c, bool derive, sae_derivatives out) {
  return exponential_terms(c, 1, c.first, c.second, derive, out);
}

/* For the gamma family, f = -1 / mean and g = -log mean. */
static double gamma_log_terms(sae_cells c, bool derive, sae_derivatives out) {
  return exponential_terms(c, -1, c.second, c.first, derive, out);
}

static double gamma_inverse_terms(sae_cells c, bool derive, sae_derivatives out) {
  sae_vec->log(c.n, c.eta, out.d1);
  const double total = sae_vec->dot(c.n, c.second, out.d1) - sae_vec->dot(c.n, c.first, c.eta);
  for (size_t i = 0; i < c.n && derive; i++) {
    const double mean = 1 / c.eta[i];
    out.d1[i] = c.second[i] * mean - c.first[i];
    out.d2[i] = -c.second[i] * mean * mean;
    out.d3[i] = -2 * out.d2[i] * mean;
  }
  return total;
}

static double gamma_identity_terms(sae_cells c, bool derive, sae_derivatives out) {
  sae_vec->log(c.n, c.eta, out.d1);
  sae_vec->reciprocal(c.n, c.eta, out.d2);
  const double total = -sae_vec->dot(c.n, c.second, out.d1) - sae_vec->dot(c.n, c.first, out.d2);
  for (size_t i = 0; i < c.n && derive; i++) {
    const double inverse = out.d2[i];
    const double ratio = c.first[i] * inverse;
    out.d1[i] = (ratio - c.second[i]) * inverse;
    out.d2[i] = (c.second[i] - 2 * ratio) * inverse * inverse;
    out.d3[i] = (6 * ratio - 2 * c.second[i]) * inverse * inverse * inverse;
  }
  return total;
}

static void logit_mean(size_t n, double *eta) {
  sae_vec->affine(n, -1, eta, 0, eta);
  sae_vec->exp(n, eta, eta);
  sae_vec->affine(n, 1, eta, 1, eta);
  sae_vec->reciprocal(n, eta, eta);
}

static void probit_mean(size_t n, double *eta) {
  sae_vec->normal_cdf(n, eta, eta);
}

static void cloglog_mean(size_t n, double *eta) {
  sae_vec->exp(n, eta, eta);
  sae_vec->affine(n, -1, eta, 0, eta);
  sae_vec->expm1(n, eta, eta);
  sae_vec->affine(n, -1, eta, 0, eta);
}

static void log_mean(size_t n, double *eta) {
  sae_vec->exp(n, eta, eta);
}

static void inverse_mean(size_t n, double *eta) {
  sae_vec->reciprocal(n, eta, eta);
}

static void identity_mean(size_t n, double *eta) {
  (void)n;
  (void)eta;
}

static double logit_link(double p) {
  return log(p / (1 - p));
}

static double cloglog_link(double p) {
  return log(-log1p(-p));
}

static double inverse_link(double mean) {
  return 1 / mean;
}

const sae_family *sae_family_named(const char *name) {
  static const sae_family families[] = {
      {"binomial logit", logit_terms, logit_mean, logit_link, 1, SAE_BINOMIAL, false},
      {"binomial probit", probit_terms, probit_mean, sae_normal_quantile, 0.7, SAE_BINOMIAL, false},
      {"binomial cloglog", cloglog_terms, cloglog_mean, cloglog_link, 0.45, SAE_BINOMIAL, false},
      {"binomial log", capped_log_terms, capped_log_mean, capped_log_link, 0.15, SAE_BINOMIAL,
       false},
      {"beta_binomial logit", NULL, logit_mean, logit_link, 1, SAE_BETA_BINOMIAL, false},
      {"beta logit", NULL, logit_mean, logit_link, 1, SAE_BETA, false},
      {"negative_binomial log", NULL, log_mean, log, 0.45, SAE_NEGATIVE_BINOMIAL, false},
      {"gaussian identity", NULL, identity_mean, NULL, 0, SAE_NORMAL, false},
      {"poisson log", poisson_terms, log_mean, log, 0.45, SAE_POISSON, false},
      {"Gamma log", gamma_log_terms, log_mean, log, 0.45, SAE_GAMMA, false},
      {"Gamma inverse", gamma_inverse_terms, inverse_mean, inverse_link, 0, SAE_GAMMA, true},
      {"Gamma identity", gamma_identity_terms, identity_mean, fabs, 0, SAE_GAMMA, true}};
  for (size_t i = 0; i < sizeof families / sizeof families[0]; i++)
    if (strcmp(name, families[i].name) == 0)
      return &families[i];
  return NULL;
}
