#include "errors.h"

#include "../../numeric/linalg.h"
#include "../../numeric/small.h"

#include <string.h>

/* For each sampled area, one after the other. */
typedef struct {
  double *f, *m;     /* J x J */
  double *tc, *half; /* J x p: T C, and N root */
} area_blocks;

static double *zeros(const sae_host *host, size_t count) {
  return memset(sae_doubles(host, count + 1), 0, count * sizeof(double));
}

static void add(size_t n, double factor, const double *from, double *to) {
  sae_vec->combine(n, 1, to, factor, from, 0, to);
}

static bool goes_on(const sae_host *host, size_t index) {
  return index % 256 != 255 || host->poll(host->context, 0);
}

/* Drops the reference's row of a (J + 1) x columns matrix, in place. */
static void drop_reference(size_t logits, size_t columns, double *a) {
  for (size_t col = 1; col < columns; col++)
    memmove(a + col * logits, a + col * (logits + 1), logits * sizeof(double));
}

/* W and C are the slopes of the area's own sampled totals, at its mode. */
static bool find_blocks(const sae_category_fit *fit, const sae_host *host, area_blocks *blocks) {
  const sae_model *model = fit->model;
  const sae_survey *survey = &model->survey;
  const size_t j = model->effect_size;
  const size_t p = survey->p;
  *blocks = (area_blocks){zeros(host, j * j * survey->m), zeros(host, j * j * survey->m),
                          zeros(host, j * p * survey->m), zeros(host, j * p * survey->m)};
  const sae_category_moments own = {zeros(host, (j + 1) * j), zeros(host, (j + 1) * p),
                                    zeros(host, (j + 1) * (j + 1))};
  double *work = sae_doubles(host, sae_category_work(model));
  double *n = sae_doubles(host, j * p);
  double *ones = zeros(host, survey->largest);
  sae_vec->affine(survey->largest, 1, ones, 1, ones);
  for (size_t area = 0; area < survey->m; area++) {
    const size_t first = (size_t)survey->start[area];
    const double *posterior = fit->posteriors + area * model->posterior_size;
    const sae_covariates rows =
        sae_survey_rows(survey, area, first, (size_t)survey->start[area + 1] - first);
    sae_integrate_categories(model, fit->params, posterior,
                             (sae_category_cells){rows, fit->count + first, ones, true},
                             SAE_LINEARISED, work, own);
    drop_reference(j, j, own.by_effect);
    drop_reference(j, p, own.by_coefficient);
    double *f = blocks->f + area * j * j;
    sae_small_product(j, j, j, own.by_effect, false, posterior + j, false, f);
    for (size_t at = 0; at < j * j; at++)
      f[at] = (at % (j + 1) == 0) - f[at];
    sae_small_product(j, j, j, f, false, own.by_effect, false, blocks->m + area * j * j);
    sae_small_product(j, j, p, posterior + j, false, own.by_coefficient, false,
                      blocks->tc + area * j * p);
    sae_small_product(j, j, p, f, false, own.by_coefficient, false, n);
    sae_small_product(j, p, p, n, false, fit->root, false, blocks->half + area * j * p);
    if (!goes_on(host, area))
      return false;
  }
  return true;
}

/* After this, vec(E)' pairs vec(E*) has gained tr(a E b E*). */
static void add_pairs(size_t j, const double *a, const double *b, double *pairs) {
  for (size_t i = 0; i < j; i++)
    for (size_t l = 0; l < j; l++)
      for (size_t k = 0; k < j; k++)
        for (size_t c = 0; c < j; c++)
          *pairs++ += a[c * j + i] * b[l * j + k];
}

/* moved[p x p] += half' pattern half */
static void add_moved(size_t j, size_t p, const double *pattern, const double *half,
                      double *moved) {
  for (size_t l = 0; l < j; l++)
    for (size_t k = 0; k < j; k++)
      for (size_t col = 0; col < p && pattern[l * j + k] != 0; col++)
        for (size_t row = 0; row < p; row++)
          moved[col * p + row] += pattern[l * j + k] * half[row * j + k] * half[col * j + l];
}

/* The information is tr(P E P E) / 2, with P the projection under REML and else the precision. */
static sae_status find_moments(const sae_category_fit *fit, const sae_host *host,
                               const area_blocks *blocks, double *covariance, double *bias) {
  const size_t j = fit->model->effect_size;
  const size_t p = fit->model->survey.p;
  const size_t free = fit->free;
  double *pairs = zeros(host, j * j * j * j);
  double *moved = zeros(host, p * p * free);
  double *lost = zeros(host, free);
  for (size_t area = 0; area < fit->model->survey.m; area++) {
    const double *m = blocks->m + area * j * j;
    const double *half = blocks->half + area * j * p;
    double leverage[SAE_SQUARE] = {0};
    sae_small_product(j, p, j, half, false, half, true, leverage);
    for (size_t r = 0; r < free; r++) {
      if (fit->restricted)
        add_moved(j, p, fit->patterns + r * j * j, half, moved + r * p * p);
      else
        lost[r] -= sae_small_dot(j * j, fit->patterns + r * j * j, leverage) / 2;
    }
    sae_vec->combine(j * j, fit->restricted ? -2 : 0, leverage, 1, m, 0, leverage);
    add_pairs(j, m, leverage, pairs);
    if (!goes_on(host, area))
      return SAE_STOPPED;
  }
  double *through = sae_doubles(host, j * j * free);
  sae_small_product(j * j, j * j, free, pairs, false, fit->patterns, false, through);
  sae_small_product(free, j * j, free, fit->patterns, true, through, false, covariance);
  for (size_t col = 0; col < free; col++) {
    for (size_t row = 0; row < free; row++) {
      covariance[col * free + row] += sae_vec->dot(p * p, moved + row * p * p, moved + col * p * p);
      covariance[col * free + row] /= 2;
    }
  }
  if (!sae_cholesky(free, covariance, free))
    return SAE_SINGULAR;
  sae_cholesky_invert(free, covariance, free);
  sae_mirror(free, covariance);
  sae_small_product(free, free, 1, covariance, false, lost, false, bias);
  return SAE_OK;
}

sae_status sae_covariance_moments(const sae_category_fit *fit, const sae_host *host,
                                  double *covariance, double *bias) {
  area_blocks blocks;
  return find_blocks(fit, host, &blocks) ? find_moments(fit, host, &blocks, covariance, bias)
                                         : SAE_STOPPED;
}

/* out[rows x rows] += a b a', for a[rows x j]. */
static void add_sandwich(size_t rows, size_t j, const double *a, const double *b, double *out) {
  double half[SAE_MOST_WIDTH * SAE_MOST_LOGITS] = {0};
  double whole[SAE_MOST_WIDTH * SAE_MOST_WIDTH];
  sae_small_product(rows, j, j, a, false, b, false, half);
  sae_small_product(rows, j, rows, half, false, a, true, whole);
  add(rows * rows, 1, whole, out);
}

static sae_status add_naive(const sae_category_fit *fit, const sae_host *host,
                            const area_blocks *blocks, const sae_category_segments *segments,
                            double *out) {
  const size_t j = fit->model->effect_size;
  const size_t p = fit->model->survey.p;
  const size_t width = j + 1;
  double *gaps = zeros(host, width * p * segments->domains);
  double *work = sae_doubles(host, width * p);
  for (size_t s = 0; s < segments->count; s++) {
    const size_t domain = (size_t)segments->domain[s];
    add(width * width, 1, segments->leading + s * width * width, out + domain * width * width);
    add(width * p, 1, segments->g + s * width * p, gaps + domain * width * p);
    if (segments->area[s] < 0)
      continue;
    sae_small_product(width, j, p, segments->d + s * width * j, false,
                      blocks->tc + (size_t)segments->area[s] * j * p, false, work);
    add(width * p, -1, work, gaps + domain * width * p);
  }
  for (size_t domain = 0; domain < segments->domains; domain++) {
    double form[SAE_MOST_WIDTH * SAE_MOST_WIDTH];
    sae_small_product(width, p, p, gaps + domain * width * p, false, fit->root, false, work);
    sae_small_product(width, p, width, work, false, work, true, form);
    add(width * width, 1, form, out + domain * width * width);
    if (!goes_on(host, domain))
      return SAE_STOPPED;
  }
  return SAE_OK;
}

/* out = E[dPhi M dPhi], where spread[J^2 x J^2] is the covariance of vec(dPhi). */
static void expect_sandwich(size_t j, const double *spread, const double *m, double *out) {
  memset(out, 0, j * j * sizeof(double));
  for (size_t col = 0; col < j; col++)
    for (size_t l = 0; l < j; l++)
      for (size_t k = 0; k < j; k++)
        for (size_t row = 0; row < j; row++)
          out[col * j + row] += *spread++ * m[l * j + k];
}

static sae_status add_second_order(const sae_category_fit *fit, const sae_host *host,
                                   const area_blocks *blocks, const sae_category_segments *segments,
                                   sae_category_errors out) {
  const size_t j = fit->model->effect_size;
  const size_t width = j + 1;
  double *covariance = sae_doubles(host, fit->free * fit->free);
  double *bias = sae_doubles(host, fit->free);
  const sae_status status = find_moments(fit, host, blocks, covariance, bias);
  if (status != SAE_OK)
    return status;
  double *half = sae_doubles(host, j * j * fit->free);
  double *spread = sae_doubles(host, j * j * j * j);
  double shift[SAE_SQUARE] = {0};
  sae_small_product(j * j, fit->free, fit->free, fit->patterns, false, covariance, false, half);
  sae_small_product(j * j, fit->free, j * j, half, false, fit->patterns, true, spread);
  sae_small_product(j * j, fit->free, 1, fit->patterns, false, bias, false, shift);
  for (size_t s = 0; s < segments->count; s++) {
    const size_t at = (size_t)segments->domain[s] * width * width;
    const double *through = segments->d + s * width * j; /* F = I and M = 0 without a sample */
    double pulled[SAE_MOST_WIDTH * SAE_MOST_LOGITS];
    if (segments->area[s] >= 0) {
      const size_t block = (size_t)segments->area[s] * j * j;
      double expected[SAE_SQUARE];
      sae_small_product(width, j, j, through, false, blocks->f + block, true, pulled);
      through = pulled;
      expect_sandwich(j, spread, blocks->m + block, expected);
      add_sandwich(width, j, through, expected, out.g3 + at);
    }
    add_sandwich(width, j, through, shift, out.bias + at);
    if (!goes_on(host, s))
      return SAE_STOPPED;
  }
  return SAE_OK;
}

sae_status sae_add_category_errors(const sae_category_fit *fit, const sae_host *host,
                                   const sae_category_segments *segments, sae_category_errors out) {
  area_blocks blocks;
  if (!find_blocks(fit, host, &blocks))
    return SAE_STOPPED;
  const sae_status status = add_naive(fit, host, &blocks, segments, out.naive);
  return status == SAE_OK && out.g3 ? add_second_order(fit, host, &blocks, segments, out) : status;
}
