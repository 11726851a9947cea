#include "two_level.h"

#include "../../numeric/linalg.h"
#include "../../numeric/optimise.h"

#include <math.h>

typedef struct {
  const sae_two_level *problem;
  double *weight, *residual; /* m */
  double *normal, *squared;  /* p x p: Z'WZ + within, and Z'W^2 Z */
  double *beta, *diagonal;
  sae_worker *worker;
  sae_status status;
  double highest_seen; /* of the criterion, while solving for one root */
  double least_pivot;  /* the share of a column that the earlier ones leave unexplained, at least */
} search;

static search carve_search(size_t m, size_t p, sae_workspace *space) {
  search s = {0};
  s.weight = sae_carve(space, m);
  s.residual = sae_carve(space, m);
  s.normal = sae_carve(space, p * p);
  s.squared = sae_carve(space, p * p);
  s.beta = sae_carve(space, p);
  s.diagonal = sae_carve(space, p);
  return s;
}

size_t sae_two_level_work(size_t m, size_t p) {
  sae_workspace size = {0};
  carve_search(m, p, &size);
  return size.used;
}

static double within_at(const sae_two_level *problem, size_t row, size_t col) {
  return problem->within ? problem->within[col * (problem->p + 1) + row] : 0;
}

/* Generalised least squares at theta: leaves the weights, beta and the Cholesky factor. */
static bool solve(search *s, double theta) {
  const sae_two_level *problem = s->problem;
  const size_t m = problem->m;
  const size_t p = problem->p;
  sae_vec->affine(m, 1, problem->known_var, theta, s->weight);
  sae_vec->reciprocal(m, s->weight, s->weight);
  for (size_t col = 0; col < p; col++) {
    double sums[2];
    for (size_t row = col; row < p; row++) {
      sae_vec->weighted_dots(m, s->weight, problem->z + col * m, problem->z + row * m, sums);
      s->normal[col * p + row] = sums[0] + within_at(problem, row, col);
      s->squared[col * p + row] = sums[1];
    }
    sae_vec->weighted_dots(m, s->weight, problem->z + col * m, problem->response, sums);
    s->beta[col] = sums[0] + within_at(problem, p, col);
    s->diagonal[col] = s->normal[col * p + col];
  }
  if (!sae_cholesky(p, s->normal, p))
    return false;
  for (size_t k = 0; k < p; k++)
    if (s->normal[k * p + k] * s->normal[k * p + k] < s->least_pivot * s->diagonal[k])
      return false;
  sae_cholesky_solve(p, s->normal, p, s->beta);
  return true;
}

static double within_rss(const sae_two_level *problem, const double *beta) {
  const size_t p = problem->p;
  double rss = within_at(problem, p, p);
  for (size_t col = 0; col < p && problem->within; col++) {
    double inner = within_at(problem, col, col) * beta[col] - 2 * within_at(problem, p, col);
    for (size_t row = col + 1; row < p; row++)
      inner += 2 * within_at(problem, row, col) * beta[row];
    rss += beta[col] * inner;
  }
  return fmax(rss, 0);
}

static double misfit(const sae_two_level *problem, double rss) {
  return problem->df > 0 ? problem->df * log(rss) : rss;
}

/* After a failure the score is 0, which ends a search. */
static sae_two_level_fit evaluate(search *s, double theta) {
  const sae_two_level *problem = s->problem;
  const size_t m = problem->m;
  const size_t p = problem->p;
  sae_two_level_fit fit = {.theta = theta, .beta = s->beta, .inverse = s->normal};
  if (s->status == SAE_OK && !sae_continue(s->worker, (m + 4 * p) * p * p))
    s->status = SAE_STOPPED;
  if (s->status == SAE_OK && !solve(s, theta))
    s->status = SAE_SINGULAR;
  if (s->status != SAE_OK)
    return fit;

  sae_vec->linear(m, p, problem->z, m, s->beta, s->residual);
  sae_vec->combine(m, 1, problem->response, -1, s->residual, 0, s->residual);
  double sums[2];
  sae_vec->weighted_dots(m, s->weight, s->residual, s->residual, sums);
  fit.rss = sums[0] + within_rss(problem, s->beta);
  const double fall = sums[1]; /* -d rss / d theta */
  fit.score = fall * (problem->df > 0 ? problem->df / fit.rss : 1) - sae_vec->sum(m, s->weight);
  sae_vec->log(m, s->weight, s->residual);
  fit.volume = sae_vec->sum(m, s->residual);
  if (problem->restricted)
    fit.volume -= sae_cholesky_log_det(p, s->normal, p);
  sae_cholesky_invert(p, s->normal, p);
  if (problem->restricted)
    fit.score += sae_trace_product(p, s->normal, s->squared, p);
  if (problem->adjusted) {
    fit.volume += 2 * log(theta);
    fit.score += 2 / theta;
  }
  fit.criterion = fit.volume - misfit(problem, fit.rss);
  if (!isfinite(fit.criterion) || !isfinite(fit.score))
    s->status = SAE_NOT_FINITE;
  return fit;
}

static double score_at(double theta, void *context) {
  search *s = context;
  const sae_two_level_fit fit = evaluate(s, theta);
  s->highest_seen = fmax(s->highest_seen, fit.criterion);
  return fit.score;
}

static search start_search(const sae_two_level *problem, double *work, sae_worker *worker) {
  search s = carve_search(problem->m, problem->p, SAE_CARVING(work));
  s.problem = problem;
  s.worker = worker;
  return s;
}

/* The likelihood can have more than one maximum. Its poles lie at -D_i, so it varies on the scale
 * of theta + min D: walk up that scale, and solve for each change of sign in the score. Both
 * `volume` and rss fall with theta, so volume - misfit(least rss) bounds, once the score is
 * negative, all that lies further on.
 */
sae_status sae_two_level_maximise(const sae_two_level *problem, double *work, sae_worker *worker,
                                  sae_two_level_fit *fit) {
  const double growth = 2;
  search s = start_search(problem, work, worker);
  double pole = INFINITY;
  for (size_t i = 0; i < problem->m; i++)
    pole = problem->known_var[i] < pole ? problem->known_var[i] : pole;

  s.least_pivot = 1e-13;
  sae_two_level_fit here = evaluate(&s, problem->lowest);
  s.least_pivot = 0;
  const double least_misfit =
      problem->df > 0 ? misfit(problem, evaluate(&s, problem->highest).rss) : 0;
  /* A positive lower bound keeps off a pole, where the likelihood may rise without limit: it is the
   * answer only if nothing else is. */
  const bool can_be_zero = problem->lowest == 0 && here.score <= 0;
  sae_point best = {problem->lowest, can_be_zero ? here.criterion : -INFINITY};
  while (s.status == SAE_OK && here.theta < problem->highest &&
         (here.score > 0 || here.volume - least_misfit > best.value)) {
    const sae_two_level_fit next =
        evaluate(&s, fmin((here.theta + pole) * growth - pole, problem->highest));
    if (here.score > 0 && next.score <= 0) {
      s.highest_seen = fmax(here.criterion, next.criterion);
      const double root =
          sae_find_root(score_at, &s, (sae_point){here.theta, here.score},
                        (sae_point){next.theta, next.score}, 1e-11 * (here.theta + pole));
      best = s.highest_seen > best.value ? (sae_point){root, s.highest_seen} : best;
    }
    here = next;
  }
  if (s.status == SAE_OK && here.score > 0 && here.criterion > best.value)
    return SAE_NO_RESIDUAL;
  *fit = evaluate(&s, best.x);
  return s.status;
}

sae_status sae_two_level_at(const sae_two_level *problem, double theta, double *work,
                            sae_worker *worker, sae_two_level_fit *fit) {
  search s = start_search(problem, work, worker);
  *fit = evaluate(&s, theta);
  return s.status;
}

/* Nearly linear in theta, where rss itself is a hyperbola. */
static double shortfall(double theta, void *context) {
  search *s = context;
  const double rss = evaluate(s, theta).rss;
  return s->status == SAE_OK ? (double)(s->problem->m - s->problem->p) / rss - 1 : 0;
}

sae_status sae_two_level_match(const sae_two_level *problem, double *work, sae_worker *worker,
                               sae_two_level_fit *fit) {
  search s = start_search(problem, work, worker);
  const sae_point low = {problem->lowest, shortfall(problem->lowest, &s)};
  double theta = low.x;
  if (low.value < 0) {
    const sae_point high = {problem->highest, shortfall(problem->highest, &s)};
    theta = sae_find_root(shortfall, &s, low, high, 0);
  }
  *fit = evaluate(&s, theta);
  return s.status;
}

void sae_remove_regression(const sae_survey *survey, double *y, double *removed, double *scratch) {
  for (size_t k = 0; k < survey->p; k++)
    removed[k] = sae_vec->dot(survey->n, survey->q + k * survey->n, y);
  sae_vec->linear(survey->n, survey->p, survey->q, survey->n, removed, scratch);
  sae_vec->combine(survey->n, 1, y, -1, scratch, 0, y);
}

double sae_two_level_report(const sae_survey *survey, const sae_two_level_fit *fit,
                            const double *removed, double scale, double *params,
                            sae_report *report) {
  const size_t p = survey->p;
  sae_vec->combine(p, 1, fit->beta, 1, removed, 0, fit->beta);
  sae_vec->linear(p, p, survey->basis, p, fit->beta, params);
  double log_det = 0;
  for (size_t col = 0; col < p; col++) {
    log_det += log(fabs(survey->basis[col * p + col]));
    for (size_t row = col; row < p && report->covariance; row++)
      report->covariance[col * p + row] = report->covariance[row * p + col] =
          scale * fit->inverse[col * p + row];
  }
  return log_det;
}
