/* The search for the parameters of a latent model.
 *
 * It runs over x: the coefficients of q, unless the response is normal and they are found with the
 * mode, and then theta. Theta is on scales where the ends of the ranges are smooth turning points:
 * the asinh of each free element of a root, and the arcsine of a correlation. */
#include "latent.h"

#include "../../numeric/linalg.h"
#include "../../numeric/secant.h"

#include <string.h>

/* One over the largest precision, at which a count is as good as without extra variation. */
static const double LEAST_DISPERSION = 1e-6;

typedef struct {
  sae_system system;
  sae_scales scales, slopes;
  size_t p, outer, n; /* the coefficients, those of them in x, and the length of x */
  bool restricted, free, separated;
  double unit; /* a typical spread of the rows, on the scale of eta */
  double *x, *best, *trial, *longest, *gradient, *information, *covariance, *removed, *work;
} search;

static size_t free_elements(const sae_block *block) {
  return block->diagonal ? block->rank : block->rank * (block->rank + 1) / 2;
}

static void carve_search(const sae_model *model, sae_workspace *space, search *s) {
  const sae_latent *latent = sae_latent_of(model);
  sae_carve_system(model, space, &s->system);
  s->p = model->survey.p;
  s->outer = sae_is_normal(latent) ? 0 : s->p;
  s->n = s->outer + (latent->shape_at > 0);
  for (size_t b = 0; b < latent->blocks; b++)
    s->n += free_elements(latent->block + b) + sae_has_correlation(latent->block + b);
  double **vectors[] = {&s->x, &s->best, &s->trial, &s->longest, &s->gradient, &s->removed};
  for (size_t k = 0; k < sizeof vectors / sizeof vectors[0]; k++)
    *vectors[k] = sae_carve(space, latent->n_params);
  s->information = sae_carve(space, s->n * s->n);
  s->covariance = sae_carve(space, s->p * s->p);
  s->work = sae_carve(space, sae_secant_work(latent->n_params));
  s->restricted = strcmp(model->settings.method, "REML") == 0 && s->outer == 0;
}

size_t sae_search_work(const sae_model *model) {
  sae_workspace size = {0};
  search s;
  carve_search(model, &size, &s);
  return size.used;
}

/* Whether the shape may be infinite, and so is searched as the root of its inverse. */
static bool is_extra_variation(const sae_latent *latent) {
  return latent->shape_at && (latent->family->distribution == SAE_NEGATIVE_BINOMIAL ||
                              latent->family->distribution == SAE_BETA_BINOMIAL);
}

/* Sets the block's scales from its part of theta. Unless `gradient` is NULL, also takes its slopes
 * to theta. The search has the marginal variance of an AR(1). */
static void map_block(search *s, size_t b, const double *theta, double *gradient) {
  const sae_block *block = s->system.latent->block + b;
  const size_t k = block->rank;
  const size_t last = free_elements(block);
  const double half = (block->most - block->least) / 2;
  const double rho = sae_has_correlation(block) ? block->least + half * (1 + sin(theta[last])) : 0;
  const double damping = block->structure == SAE_AR1 ? 1 - rho * rho : 1;
  const double scale = 0.5 * s->unit * sqrt(damping);
  double *root = memset(s->scales.root[b], 0, k * k * sizeof(double));
  for (size_t col = 0, at = 0; col < k; col++) {
    for (size_t row = col; row < (block->diagonal ? col + 1 : k); row++, at++) {
      root[col * k + row] = scale * sinh(theta[at]);
      if (gradient)
        gradient[at] = s->slopes.root[b][col * k + row] * scale * cosh(theta[at]);
    }
  }
  s->scales.correlation[b] = rho;
  if (gradient && sae_has_correlation(block)) {
    const double through_root =
        block->structure == SAE_AR1 ? sae_vec->dot(k * k, root, s->slopes.root[b]) * rho : 0;
    gradient[last] = (s->slopes.correlation[b] - through_root / damping) * half * cos(theta[last]);
  }
}

static size_t first_of(const search *s, size_t block) {
  size_t at = s->outer;
  for (const sae_block *own = s->system.latent->block; block-- > 0; own++)
    at += free_elements(own) + sae_has_correlation(own);
  return at;
}

static void map_theta(search *s, const double *x, double *gradient) {
  const sae_latent *latent = s->system.latent;
  for (size_t b = 0; b < latent->blocks; b++)
    map_block(s, b, x + first_of(s, b), gradient ? gradient + first_of(s, b) : NULL);
  s->scales.shape = 1;
  if (!latent->shape_at)
    return;
  const double own = x[s->n - 1];
  const bool is_extra = is_extra_variation(latent);
  s->scales.shape = is_extra ? 1 / (LEAST_DISPERSION + sinh(own) * sinh(own) / 4)
                             : exp(own) / (s->unit * s->unit);
  if (gradient)
    gradient[s->n - 1] = s->slopes.shape * (is_extra ? -sinh(2 * own) / 4 * s->scales.shape : 1);
}

static double *coefficients_of(search *s) {
  return s->system.mode + s->system.length - s->p;
}

static bool evaluate(const double *x, sae_slope *slope, void *context) {
  search *s = context;
  sae_system *system = &s->system;
  map_theta(s, x, NULL);
  if (!s->free)
    memcpy(coefficients_of(s), x, s->p * sizeof(double));
  const sae_status status = sae_find_mode(system, &s->scales, s->free);
  slope->value = status == SAE_OK ? sae_laplace_value(system, s->restricted) : -INFINITY;
  slope->noise = 1e-7 + 1e-13 * fabs(slope->value);
  if (status != SAE_OK)
    memset(system->mode, 0, system->effects * sizeof(double));
  if (status == SAE_OK && slope->gradient) {
    sae_laplace_gradient(system, s->restricted, &s->slopes);
    memcpy(slope->gradient, system->gradient + system->length - s->p, s->outer * sizeof(double));
    map_theta(s, x, slope->gradient);
  }
  return status != SAE_STOPPED && sae_continue(system->worker, system->n);
}

/* A normal response has its regression taken off. Others start from that of a rough eta. */
static void load_response(search *s, const double *y) {
  const sae_survey *survey = &s->system.model->survey;
  const sae_latent *latent = s->system.latent;
  const size_t n = survey->n;
  const double mean = sae_vec->sum(n, y) / (double)n;
  double *eta = s->system.by_row;
  if (sae_is_normal(latent))
    sae_transform_forward(latent->transform, n, y, eta, NULL);
  for (size_t i = 0; i < n && latent->family && !sae_is_normal(latent); i++)
    eta[i] = latent->family->link(sae_is_share(latent->family) ? (y[i] + mean + 0.01) / 2.02
                                                               : y[i] + mean / 5 + 1e-100);
  sae_add_offset(survey, 0, latent->family ? n : 0, -1, eta);
  for (size_t col = 0; col < s->p; col++)
    s->x[col] = latent->family ? sae_vec->dot(n, survey->q + col * n, eta) : 0;
  for (size_t col = 0; col < s->p; col++)
    s->removed[col] = s->outer ? 0 : s->x[col];
  sae_set_response(&s->system, y, survey->q, s->removed);
  memcpy(coefficients_of(s), s->x, s->outer * sizeof(double));
  s->unit = 1;
  if (sae_is_normal(latent))
    s->unit = sqrt(sae_vec->dot(n, s->system.first, s->system.first) / (double)n);
  if (latent->known_variance) {
    double logs = 0;
    for (size_t i = 0; i < n; i++)
      logs += log(fmax(latent->known_variance[i], s->system.model->settings.floor));
    s->unit = exp(logs / (double)(2 * n));
  }
}

static void set_start(const search *s, const double *angles) {
  const sae_latent *latent = s->system.latent;
  double *theta = s->x + s->outer;
  for (const sae_block *block = latent->block; block < latent->block + latent->blocks; block++) {
    for (size_t col = 0; col < block->rank; col++)
      for (size_t row = col; row < (block->diagonal ? col + 1 : block->rank); row++)
        *theta++ = row == col ? 0.8 : 0;
    if (sae_has_correlation(block))
      *theta++ = angles[block->structure == SAE_AR1];
  }
  if (latent->shape_at)
    *theta = 1;
}

/* Scales each root so that its effects' sum of squares would equal their degrees of freedom
 * (Schall 1991), and the shape likewise. Returns the largest change, as a logarithm. */
static double rescale(search *s) {
  const sae_system *system = &s->system;
  const sae_latent *latent = system->latent;
  double largest = 0;
  for (size_t b = 0; b < latent->blocks; b++) {
    const sae_block *block = latent->block + b;
    const double *own = system->by_root + block->first_root;
    const double squares = sae_vec->dot(block->end_root - block->first_root, own, own);
    const double df =
        squares - sae_vec->dot(block->rank * block->rank, s->scales.root[b], s->slopes.root[b]);
    const double factor = df > 0 ? fmin(fmax(sqrt(squares / df), df < 1 ? 1 : 0.1), 30) : 1;
    double *theta = s->x + first_of(s, b);
    for (size_t at = 0; at < free_elements(block); at++)
      theta[at] = asinh(factor * sinh(theta[at]));
    largest = fmax(largest, fabs(log(factor)));
  }
  if (latent->shape_at && !is_extra_variation(latent)) {
    const double change = -log(fmin(fmax(1 - 2 * s->slopes.shape / (double)system->n, 0.02), 50));
    s->x[s->n - 1] += change;
    largest = fmax(largest, fabs(change));
  }
  return largest;
}

/* That of the coefficients at known variances, after a search in which they were free. */
static void take_covariance(search *s) {
  const sae_system *system = &s->system;
  const size_t first = system->length - s->p;
  s->separated = false;
  for (size_t i = 0; i < s->p * s->p; i++) {
    s->covariance[i] = sae_border_share(&system->posterior, system->posterior.borders,
                                        first + i / s->p, first + i % s->p);
    s->separated |= s->outer > 0 && s->covariance[i] > 1e3 * (double)system->n;
  }
}

/* Moves x near the maximum in so many rounds, and writes the coefficients' information there. */
static sae_status approach(search *s, int rounds) {
  const size_t p = s->outer;
  s->free = true;
  for (int round = 0; round <= rounds; round++) {
    sae_slope slope = {.gradient = round < rounds ? s->gradient : NULL};
    if (!evaluate(s->x, &slope, s))
      return SAE_STOPPED;
    if (!isfinite(slope.value))
      return SAE_NOT_FINITE;
    if (round == rounds || rescale(s) < 0.15)
      break;
  }
  s->free = p == 0;
  if (p == 0)
    return SAE_OK;
  memcpy(s->x, coefficients_of(s), p * sizeof(double));
  take_covariance(s);
  double *inverse = memcpy(s->work, s->covariance, p * p * sizeof(double));
  sae_positive_factor(p, p, inverse);
  sae_cholesky_invert(p, inverse, p);
  sae_mirror(p, inverse);
  sae_add_ridge(p, s->separated ? p : 0, inverse);
  for (size_t col = 0; col < p; col++)
    memcpy(s->information + col * s->n, inverse + col * p, p * sizeof(double));
  return SAE_OK;
}

/* Sets to zero the small elements of x from `first`, if that loses nothing. */
static bool snap(search *s, size_t first, size_t count, double value) {
  sae_slope slope = {0};
  memcpy(s->trial, s->x, s->n * sizeof(double));
  bool changes = false;
  for (size_t at = first; at < first + count; at++) {
    changes |= fabs(s->x[at]) < 0.1;
    s->trial[at] = fabs(s->x[at]) < 0.1 ? 0 : s->x[at];
  }
  if (!changes || !evaluate(s->trial, &slope, s) || !(slope.value > value - 1e-7))
    return false;
  memcpy(s->x, s->trial, s->n * sizeof(double));
  return true;
}

static bool is_zero(const search *s, const double *x, size_t b) {
  const double *theta = x + first_of(s, b);
  return sae_vec->dot(free_elements(s->system.latent->block + b), theta, theta) == 0;
}

/* Returns whether a correlation is hidden by a variance of zero. */
static bool snap_to_zero(search *s, double value) {
  const sae_latent *latent = s->system.latent;
  bool hides = false;
  for (size_t b = 0; b < latent->blocks; b++) {
    const size_t count = free_elements(latent->block + b);
    const bool snapped = snap(s, first_of(s, b), count, value);
    for (size_t at = 0; at < count && count > 1 && !snapped; at++)
      snap(s, first_of(s, b) + at, 1, value);
    hides |= is_zero(s, s->x, b) && sae_has_correlation(latent->block + b);
  }
  if (is_extra_variation(latent))
    snap(s, s->n - 1, 1, value);
  return hides;
}

static sae_objective objective_of(search *s) {
  for (size_t k = 0; k < s->n; k++)
    s->longest[k] = k < s->outer ? 2 * sqrt((double)s->system.n) : 0.8;
  return (sae_objective){
      .n = s->n, .evaluate = evaluate, .context = s, .longest = s->longest, .damped = s->outer};
}

/* Whether a correlation's angle has a standard error of over 0.15, as the search saw it. */
static bool is_vague(search *s) {
  const sae_latent *latent = s->system.latent;
  double *inverse = memcpy(s->work, s->information, s->n * s->n * sizeof(double));
  sae_positive_factor(s->n, s->outer, inverse);
  sae_cholesky_invert(s->n, inverse, s->n);
  for (size_t b = 0; b < latent->blocks; b++) {
    const size_t at = first_of(s, b) + free_elements(latent->block + b);
    if (sae_has_correlation(latent->block + b) &&
        (inverse[at * s->n + at] > 0.15 * 0.15 || fabs(sin(s->x[at])) > 0.99))
      return true;
  }
  return false;
}

/* On a grid, a chequered pattern without variance, at a spatial correlation of -1, can fit a small
 * survey a little better than any regular maximum. */
static bool is_chequered(const search *s) {
  return s->system.latent->block->structure == SAE_SAR && sin(s->x[s->outer + 1]) < -0.99;
}

/* The starts are angles of the correlations in space and in time. The second is tried only if a
 * variance of zero hides a correlation. A vague one can have several maxima, for which the observed
 * survey gets the others. */
static sae_status maximise(search *s, bool is_observed) {
  static const double angles[][2] = {
      {0.4, 0.4}, {-0.9, -0.9}, {1.1, 1.1}, {1.45, 0.4}, {1.45, 1.4}};
  size_t attempts = 3;
  bool hides = true;
  const sae_objective objective = objective_of(s);
  double best = -INFINITY;
  sae_status status = SAE_OK;
  for (size_t attempt = 0; attempt < attempts; attempt++) {
    double value = 0;
    if (attempt == 1 && !hides)
      continue;
    set_start(s, angles[attempt]);
    status = approach(s, 8);
    if (status == SAE_OK)
      status = sae_secant(&objective, s->x, s->information, s->work, &value);
    if (status == SAE_STOPPED)
      return status;
    if (status != SAE_OK || !(value > best + 1e-7) || (!hides && is_chequered(s)))
      continue;
    best = value;
    if (attempt == 0)
      attempts = is_observed && is_vague(s) ? sizeof angles / sizeof angles[0] : 1;
    hides = snap_to_zero(s, value);
    if (hides && attempts == 1)
      attempts = 3;
    memcpy(s->best, s->x, s->n * sizeof(double));
  }
  if (!isfinite(best))
    return status;
  memcpy(s->x, s->best, s->n * sizeof(double));
  status = attempts > 1 && s->outer > 0 ? approach(s, 0) : SAE_OK;
  memcpy(s->x, s->best, s->n * sizeof(double));
  return status;
}

/* Writes the parameters that follow the coefficients. Returns the flags. */
static int write_scales(search *s, const double *x, double *params) {
  const sae_latent *latent = s->system.latent;
  bool has_variance[SAE_MOST_BLOCKS] = {false};
  int flags = 0;
  map_theta(s, x, NULL);
  for (size_t b = 0; b < latent->blocks; b++) {
    s->scales.correlation[b] *= !is_zero(s, x, b);
    if (latent->block[b].kin >= 0)
      has_variance[latent->block[b].kin] |= !is_zero(s, x, b);
  }
  for (size_t b = 0; b < latent->blocks; b++) {
    const size_t k = latent->block[b].rank;
    flags |=
        latent->block[b].kin >= 0 && !has_variance[latent->block[b].kin] ? SAE_ZERO_VARIANCE : 0;
    for (size_t j = 0; j < k && !is_zero(s, x, b); j++)
      flags |= s->scales.root[b][j * k + j] == 0 ? SAE_SINGULAR_COVARIANCE : 0;
  }
  memset(params + s->p, 0, (latent->n_params - s->p) * sizeof(double));
  sae_write_scales(latent, &s->scales, params);
  return flags;
}

/* With k parameters after the coefficients, the details are: whether each is at a bound; the length
 * t of theta; its information, t x t, with the coefficients profiled out; and the k x t derivatives
 * of those parameters in it. The coefficients' covariance comes to allow for theta's. */
static sae_status write_details(search *s, const double *params, double *details) {
  const sae_latent *latent = s->system.latent;
  const size_t p = s->outer;
  const size_t n = s->n;
  const size_t k = latent->n_params - s->p;
  memset(details, 0, (k + 1) * sizeof(double));
  for (const sae_block *block = latent->block; block < latent->block + latent->blocks; block++)
    if (sae_is_at_bound(block, params))
      details[block->correlation_at - s->p] = 1;
  if (latent->skips_information)
    return SAE_OK;
  const sae_objective objective = objective_of(s);
  const sae_status status =
      sae_difference_information(&objective, s->x, s->separated ? p : 0, s->information, s->work);
  if (status != SAE_OK)
    return status;
  details[k] = (double)(n - p);
  double *out = details + k + 1;
  double *factor = memcpy(s->work, s->information, n * n * sizeof(double));
  sae_positive_factor(n, p, factor);
  for (size_t col = p; col < n; col++) {
    for (size_t row = p; row < n; row++, out++) {
      *out = s->information[col * n + row];
      for (size_t j = 0; j < p; j++)
        *out -= factor[j * n + col] * factor[j * n + row];
    }
  }
  sae_cholesky_invert(n, factor, n);
  sae_mirror(n, factor);
  for (size_t col = 0; col < p && !s->separated; col++)
    memcpy(s->covariance + col * p, factor + col * n, p * sizeof(double));
  for (size_t col = p; col < n; col++, out += k) {
    for (int side = 0; side < 2; side++) {
      memcpy(s->trial, s->x, n * sizeof(double));
      s->trial[col] += side ? 1e-6 : -1e-6;
      write_scales(s, s->trial, side ? s->best : s->gradient);
    }
    sae_vec->combine(k, 5e5, s->best + s->p, -5e5, s->gradient + s->p, 0, out);
  }
  return SAE_OK;
}

/* At the mode that was found last. */
static void write_coefficients(search *s, double *params, sae_report *report) {
  const sae_survey *survey = &s->system.model->survey;
  sae_vec->combine(s->p, 1, coefficients_of(s), 1, s->removed, 0, s->trial);
  sae_vec->linear(s->p, s->p, survey->basis, s->p, s->trial, params);
  report->log_likelihood = sae_laplace_value(&s->system, s->restricted) +
                           sae_ridge_of(&s->system) * sae_vec->dot(s->p, s->trial, s->trial) / 2;
  for (size_t col = 0; col < s->p && s->restricted; col++)
    report->log_likelihood += log(2.5066282746310002 * fabs(survey->basis[col * s->p + col]));
  if (s->free)
    take_covariance(s);
}

sae_status sae_fit_latent(const sae_model *model, const double *y, double *work, sae_worker *worker,
                          double *params, sae_report *report) {
  search s;
  carve_search(model, SAE_CARVING(work), &s);
  s.system.worker = worker;
  load_response(&s, y);
  sae_status status = s.unit > 0 ? maximise(&s, report->details != NULL) : SAE_NO_RESIDUAL;
  sae_slope slope = {0};
  if (status != SAE_OK)
    return status;
  if (!evaluate(s.x, &slope, &s))
    return SAE_STOPPED;
  if (!isfinite(slope.value))
    return SAE_NOT_FINITE;
  write_coefficients(&s, params, report);
  report->flags |= write_scales(&s, s.x, params) | (s.separated ? SAE_SEPARATED : 0);
  if (report->details)
    status = write_details(&s, params, report->details);
  if (report->covariance)
    memcpy(report->covariance, s.covariance, s.p * s.p * sizeof(double));
  return status;
}

sae_status sae_regress_latent(const sae_model *model, const double *y, double *work,
                              sae_worker *worker, double *params, sae_report *report) {
  search s;
  carve_search(model, SAE_CARVING(work), &s);
  s.system.worker = worker;
  s.free = true;
  load_response(&s, y);
  sae_scales_of(s.system.latent, params, &s.scales);
  const sae_status status = sae_find_mode(&s.system, &s.scales, true);
  if (status != SAE_OK)
    return status;
  write_coefficients(&s, params, report);
  if (report->covariance)
    memcpy(report->covariance, s.covariance, s.p * s.p * sizeof(double));
  return SAE_OK;
}
