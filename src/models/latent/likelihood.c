/* The rows' weighted log-likelihood and its derivatives, for each family. */
#include "latent.h"

#include "../../numeric/special.h"

#include <string.h>

static const double LOG_2PI = 1.8378770664093455;

static double weight_of(const sae_system *s, size_t i) {
  return s->latent->weight ? s->latent->weight[i] : 1;
}

/* A row's trials, or its factor on the shape or on a normal spread. */
static double size_of(const sae_system *s, size_t i) {
  return s->model->survey.scale ? s->model->survey.scale[i] : 1;
}

/* Of the arrangements of a row's trials. */
static double log_arrangements(const sae_system *s, size_t i) {
  const size_t width = s->model->survey.width;
  const double size = size_of(s, i);
  if (size == 1)
    return 0;
  double total =
      sae_log_gamma(size + 1) - (width == 1 ? sae_log_gamma(size * (1 - s->y[i]) + 1) : 0);
  for (size_t k = 0; k < width; k++)
    total -= sae_log_gamma(size * s->y[k * s->n + i] + 1);
  return total;
}

/* The precision of a beta row: its own, which an effective sample size gives, or the common one. */
static double precision_of(const sae_system *s, size_t i) {
  return s->latent->shape_at ? s->scales.shape : size_of(s, i) - 1;
}

/* Writes the row's `first` and `second`, and to out[2] the part of its log-likelihood without eta
 * and that part's derivative in the log shape. */
static void weigh_row(const sae_system *s, size_t i, double *out) {
  const sae_latent *latent = s->latent;
  const double w = weight_of(s, i);
  const double y = s->y[i];
  const double size = size_of(s, i);
  const double shape = s->scales.shape;
  sae_polygamma at = {0};
  switch (latent->family ? latent->family->distribution : SAE_BINOMIAL) {
  case SAE_NORMAL: {
    const double precision = latent->known_variance
                                 ? 1 / fmax(latent->known_variance[i], s->model->settings.floor)
                                 : shape / (size * size);
    s->second[i] = w * precision;
    out[0] = (log(precision) - LOG_2PI) / 2;
    out[1] = 0.5;
    return;
  }
  case SAE_BINOMIAL:
    s->first[i] = w * size * y;
    s->second[i] = w * size * (1 - y);
    out[0] = log_arrangements(s, i);
    return;
  case SAE_POISSON:
    s->first[i] = w * y;
    s->second[i] = w;
    out[0] = -sae_log_gamma(y + 1);
    return;
  case SAE_GAMMA:
    at = sae_polygammas(size * shape);
    s->first[i] = w * size * shape * y;
    s->second[i] = w * size * shape;
    out[0] = size * shape * log(size * shape * y) - log(y) - at.of[0];
    out[1] = size * shape * (log(size * shape * y) + 1 - at.of[1]);
    return;
  case SAE_NEGATIVE_BINOMIAL:
    at = sae_polygamma_rise(shape, y);
    out[0] = at.of[0] - y * log(shape) - sae_log_gamma(y + 1);
    out[1] = shape * at.of[1] - y;
    return;
  case SAE_BETA_BINOMIAL:
    at = sae_polygamma_rise(shape, size);
    out[0] = log_arrangements(s, i) - at.of[0];
    out[1] = -shape * at.of[1];
    return;
  case SAE_BETA:
    at = sae_polygammas(precision_of(s, i));
    s->first[i] = log(y);
    s->second[i] = log1p(-y);
    out[0] = at.of[0] - s->first[i] - s->second[i];
    out[1] = shape * at.of[1];
    return;
  }
}

void sae_weigh_response(sae_system *s) {
  s->constant = s->constant_slope = 0;
  for (size_t i = 0; i < s->n; i++) {
    double own[2] = {0};
    weigh_row(s, i, own);
    s->constant += weight_of(s, i) * own[0];
    s->constant_slope += weight_of(s, i) * own[1];
  }
}

double sae_row_constant(const sae_system *s, size_t row) {
  double own[2] = {0};
  weigh_row(s, row, own);
  return weight_of(s, row) * own[0];
}

static double site_terms(const sae_system *s) {
  const double *precision = memcpy(s->information, s->sites + s->n, s->n * sizeof(double));
  sae_vec->multiply(s->n, precision, s->eta, s->score);
  sae_vec->combine(s->n, 1, s->sites, -1, s->score, 0, s->score);
  return (sae_vec->dot(s->n, s->sites, s->eta) + sae_vec->dot(s->n, s->score, s->eta)) / 2;
}

static double normal_terms(sae_system *s) {
  sae_vec->combine(s->n, 1, s->first, -1, s->eta, 0, s->third);
  sae_vec->multiply(s->n, s->second, s->third, s->score);
  const double value = -sae_vec->dot(s->n, s->score, s->third) / 2;
  memset(s->third, 0, s->n * sizeof(double));
  sae_vec->affine(s->n, -1, s->second, 0, s->information);
  return value;
}

/* With r the shape and t = mean / r, the rest is y eta - (y + r) log(1 + t). */
static double negative_binomial_terms(sae_system *s) {
  const double r = s->scales.shape;
  double *ratio = s->third;
  double *logs = s->information;
  double total = 0;
  sae_vec->affine(s->n, 1, s->eta, -log(r), ratio);
  sae_vec->exp(s->n, ratio, ratio);
  sae_vec->log1p(s->n, ratio, logs);
  for (size_t i = 0; i < s->n; i++) {
    const double w = weight_of(s, i);
    const double all = w * (s->y[i] + r);
    const double rest = 1 / (1 + ratio[i]);
    const double share = ratio[i] * rest;
    total += w * s->y[i] * s->eta[i] - all * logs[i];
    s->by_shape += all * share - w * r * logs[i];
    s->score[i] = w * s->y[i] - all * share;
    s->information[i] = -all * share * rest;
    s->third[i] = s->information[i] * (rest - share);
    s->score_by_shape[i] = -w * r * share - s->information[i];
    s->second_by_shape[i] = -w * r * share * rest - s->third[i];
  }
  return total;
}

/* The part of a row that follows one parameter a of its beta distribution, and its derivatives. */
static sae_polygamma beta_side(const sae_system *s, size_t i, double a, bool is_first) {
  if (s->latent->family->distribution == SAE_BETA_BINOMIAL)
    return sae_polygamma_rise(a, size_of(s, i) * (is_first ? s->y[i] : 1 - s->y[i]));
  const double log_y = is_first ? s->first[i] : s->second[i];
  const sae_polygamma at = sae_polygammas(a);
  return (sae_polygamma){{a * log_y - at.of[0], log_y - at.of[1], -at.of[2], -at.of[3]}};
}

static double beta_terms(sae_system *s) {
  double total = 0;
  for (size_t i = 0; i < s->n; i++) {
    const double w = weight_of(s, i);
    const double odds = exp(fmin(fmax(s->eta[i], -100), 100));
    const double q = 1 / (1 + odds);
    const double p = odds * q;
    const double phi = precision_of(s, i);
    const sae_polygamma a = beta_side(s, i, phi * p, true);
    const sae_polygamma b = beta_side(s, i, phi * q, false);
    /* The derivatives in phi p, those of that in eta, and the first two's in the log shape. */
    const double l1 = a.of[1] - b.of[1];
    const double l2 = a.of[2] + b.of[2];
    const double m1 = phi * p * q;
    const double m2 = m1 * (q - p);
    const double k1 = l1 + phi * (p * a.of[2] - q * b.of[2]);
    const double k2 = 2 * l2 + phi * (p * a.of[3] + q * b.of[3]);
    total += w * (a.of[0] + b.of[0]);
    s->by_shape += w * phi * (p * a.of[1] + q * b.of[1]);
    s->score[i] = w * l1 * m1;
    s->information[i] = w * (l2 * m1 * m1 + l1 * m2);
    s->third[i] = w * m1 * ((a.of[3] - b.of[3]) * m1 * m1 + 3 * l2 * m2 + l1 * (1 - 6 * p * q));
    s->score_by_shape[i] = w * k1 * m1;
    s->second_by_shape[i] = w * (k2 * m1 * m1 + k1 * m2);
  }
  return total;
}

static double multinomial_terms(const sae_system *s) {
  const size_t n = s->n;
  const size_t width = s->predictors;
  double total = 0;
  sae_vec->clamp(n * width, s->eta, -600, 600, s->third);
  sae_vec->exp(n * width, s->third, s->third);
  for (size_t i = 0; i < n; i++) {
    const double size = weight_of(s, i) * size_of(s, i);
    double *chance = s->third + i;
    double odds = 0;
    for (size_t j = 0; j < width; j++)
      odds += chance[j * n];
    total -= size * log1p(odds);
    for (size_t j = 0; j < width; j++) {
      chance[j * n] /= 1 + odds;
      total += size * s->y[j * n + i] * s->eta[j * n + i];
      s->score[j * n + i] = size * (s->y[j * n + i] - chance[j * n]);
      for (size_t k = 0; k <= j; k++)
        s->information[(j * width + k) * n + i] = s->information[(k * width + j) * n + i] =
            size * chance[j * n] * ((j == k) - chance[k * n]);
    }
  }
  return total;
}

double sae_latent_likelihood(sae_system *s) {
  const sae_family *family = s->latent->family;
  if (s->sites)
    return site_terms(s);
  if (!family)
    return s->constant + multinomial_terms(s);
  double value = 0;
  s->by_shape = s->constant_slope;
  if (family->distribution == SAE_NEGATIVE_BINOMIAL) {
    value = negative_binomial_terms(s);
  } else if (family->distribution == SAE_BETA || family->distribution == SAE_BETA_BINOMIAL) {
    value = beta_terms(s);
  } else {
    value = family->distribution == SAE_NORMAL
                ? normal_terms(s)
                : family->terms((sae_cells){s->n, s->eta, s->first, s->second}, true,
                                (sae_derivatives){s->score, s->information, s->third});
    if (s->latent->shape_at) { /* it multiplies all that has eta */
      s->by_shape += value;
      memcpy(s->score_by_shape, s->score, s->n * sizeof(double));
      memcpy(s->second_by_shape, s->information, s->n * sizeof(double));
    }
  }
  sae_vec->affine(s->n, -1, s->information, 0, s->information);
  return s->constant + value;
}

static double scalar_likelihood(const sae_system *s, size_t i, double eta, double mean) {
  const double shape = s->scales.shape;
  switch (s->latent->family->distribution) {
  case SAE_POISSON:
    return s->first[i] * eta - s->second[i] * mean;
  case SAE_GAMMA:
    return -s->second[i] * eta - s->first[i] / mean;
  case SAE_NEGATIVE_BINOMIAL:
    return weight_of(s, i) * (s->y[i] * eta - (s->y[i] + shape) * log1p(mean / shape));
  default:
    return weight_of(s, i) * (beta_side(s, i, precision_of(s, i) * mean, true).of[0] +
                              beta_side(s, i, precision_of(s, i) * (1 - mean), false).of[0]);
  }
}

void sae_row_likelihoods(const sae_system *s, const double *eta, double *out) {
  const sae_family *family = s->latent->family;
  const size_t n = s->n;
  family->mean(n, memcpy(out, eta, n * sizeof(double)));
  sae_vec->clamp(n, out, 1e-250, sae_is_share(family) ? 1 - 1e-16 : 1e250, out);
  if (family->distribution != SAE_BINOMIAL) {
    for (size_t i = 0; i < n; i++)
      out[i] = scalar_likelihood(s, i, eta[i], out[i]);
    return;
  }
  double *rest = s->third;
  sae_vec->affine(n, -1, out, 1, rest);
  sae_vec->log(n, rest, rest);
  sae_vec->multiply(n, rest, s->second, rest);
  sae_vec->log(n, out, out);
  sae_vec->multiply(n, out, s->first, out);
  sae_vec->combine(n, 1, out, 1, rest, 0, out);
}
