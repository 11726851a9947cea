#include "two_fold.h"

#include "../../numeric/climb.h"
#include "../../numeric/linalg.h"
#include "../normal/law.h"

#include <math.h>
#include <string.h>

typedef struct {
  const sae_survey *survey;
  const sae_parents *parents;
  const sae_two_level *problem;
  sae_worker *worker;
  sae_two_level_fit *fit;
  double *precision, *scratch; /* m */
  double *pull;                /* parents */
  double *sums;                /* parents x (p + 1) */
  double *cross, *beta;
} search;

static search carve_work(const sae_model *model, sae_workspace *space) {
  const sae_survey *survey = &model->survey;
  const sae_parents *parents = sae_parents_of(model);
  search s = {.survey = survey, .parents = parents};
  s.precision = sae_carve(space, survey->m);
  s.scratch = sae_carve(space, survey->m);
  s.pull = sae_carve(space, parents->count);
  s.sums = sae_carve(space, parents->count * (survey->p + 1));
  s.cross = sae_carve(space, (survey->p + 1) * (survey->p + 1));
  s.beta = sae_carve(space, survey->p);
  return s;
}

size_t sae_two_fold_work(const sae_model *model) {
  sae_workspace size = {0};
  if (model->has_parents)
    carve_work(model, &size);
  return size.used;
}

static const double *column_of(const sae_two_level *problem, size_t k) {
  return k < problem->p ? problem->z + k * problem->m : problem->response;
}

/* An area's subarea means have the precision diag(t) - t t' ratio_u / (1 + ratio_u sum t), with
 * t = 1 / (ratio_v + D). Fills in the cross products, and returns the log determinant. */
static double weigh(const search *s, const double *ratios) {
  const sae_survey *survey = s->survey;
  const sae_parents *parents = s->parents;
  const sae_two_level *problem = s->problem;
  const size_t size = survey->p + 1;
  sae_vec->affine(survey->m, 1, problem->known_var, ratios[1], s->precision);
  sae_vec->reciprocal(survey->m, s->precision, s->precision);
  sae_vec->log(survey->m, s->precision, s->scratch);
  double volume = sae_vec->sum(survey->m, s->scratch);
  for (size_t parent = 0; parent < parents->count; parent++) {
    const size_t first = (size_t)parents->start[parent];
    const size_t count = (size_t)parents->start[parent + 1] - first;
    const double total = ratios[0] * sae_vec->sum(count, s->precision + first);
    s->pull[parent] = ratios[0] / (1 + total);
    volume -= log1p(total);
    for (size_t k = 0; k < size; k++)
      s->sums[k * parents->count + parent] =
          sae_vec->dot(count, s->precision + first, column_of(problem, k) + first);
  }
  for (size_t col = 0; col < size; col++) {
    for (size_t row = col; row < size; row++) {
      double own[2];
      double shared[2];
      sae_vec->weighted_dots(survey->m, s->precision, column_of(problem, col),
                             column_of(problem, row), own);
      sae_vec->weighted_dots(parents->count, s->pull, s->sums + col * parents->count,
                             s->sums + row * parents->count, shared);
      s->cross[col * size + row] = problem->within[col * size + row] + own[0] - shared[0];
    }
  }
  return volume;
}

static double log_likelihood(const search *s, const double *ratios) {
  const size_t p = s->survey->p;
  if (!sae_continue(s->worker, s->survey->m * (p * p + 20)))
    return NAN;
  s->fit->volume = weigh(s, ratios);
  if (!sae_cholesky(p, s->cross, p + 1))
    return -INFINITY;
  for (size_t k = 0; k < p; k++)
    s->beta[k] = s->cross[k * (p + 1) + p];
  sae_cholesky_solve(p, s->cross, p + 1, s->beta);
  s->fit->rss = s->cross[p * (p + 1) + p];
  for (size_t k = 0; k < p; k++)
    s->fit->rss -= s->beta[k] * s->cross[k * (p + 1) + p];
  if (s->problem->restricted)
    s->fit->volume -= sae_cholesky_log_det(p, s->cross, p + 1);
  /* Relative to the sum of squares within subareas, so that the unit of y adds no rounding. */
  const double relative = s->fit->rss / s->problem->within[p * (p + 1) + p];
  return relative > 0 ? (s->fit->volume - s->problem->df * log(relative)) / 2 : -INFINITY;
}

static void to_ratios(const double *x, double *ratios) {
  for (size_t k = 0; k < 2; k++)
    ratios[k] = 0.04 * sinh(x[k]) * sinh(x[k]);
}

static double surface(const double *x, void *context) {
  double ratios[2];
  to_ratios(x, ratios);
  return log_likelihood(context, ratios);
}

sae_status sae_two_fold_solve(const sae_model *model, const sae_two_level *problem, bool searches,
                              double *ratios, double *work, sae_worker *worker,
                              sae_two_level_fit *fit) {
  const size_t p = model->survey.p;
  search s = carve_work(model, SAE_CARVING(work));
  s.problem = problem;
  s.worker = worker;
  s.fit = fit;
  if (searches) {
    double x[2] = {1.3, 1.3};
    double value = 0;
    const sae_status status = sae_climb(2, surface, &s, x, &value);
    if (status != SAE_OK)
      return status;
    to_ratios(x, ratios);
    for (size_t k = 0; k < 2; k++) {
      const double without[2] = {k == 0 ? 0 : ratios[0], k == 1 ? 0 : ratios[1]};
      if (log_likelihood(&s, without) > value - 1e-8)
        ratios[k] = 0;
    }
  }
  const double value = log_likelihood(&s, ratios);
  if (!isfinite(value))
    return isnan(value) ? SAE_STOPPED : SAE_SINGULAR;
  sae_cholesky_invert(p, s.cross, p + 1);
  for (size_t col = 1; col < p; col++)
    memmove(s.cross + col * p, s.cross + col * (p + 1), p * sizeof(double));
  fit->theta = fmin(ratios[0], ratios[1]);
  fit->beta = s.beta;
  fit->inverse = s.cross;
  return SAE_OK;
}

/* Given u, a subarea's u + v is gamma times its residual plus (1 - gamma) u. */
void sae_two_fold_posteriors(const sae_model *model, const double *variances,
                             const double *residual, const double *share, double *posteriors) {
  const sae_parents *parents = sae_parents_of(model);
  const double own_var = variances[SAE_SUBAREA_VAR];
  for (size_t parent = 0; parent < parents->count; parent++) {
    const int first = parents->start[parent];
    const int end = parents->start[parent + 1];
    double precision = 0;
    double pull = 0;
    for (int i = first; i < end; i++) {
      const double total = own_var + variances[SAE_UNIT_VAR] * share[i];
      precision += 1 / total;
      pull += residual[i] / total;
    }
    const double variance = variances[SAE_AREA_VAR] / (1 + variances[SAE_AREA_VAR] * precision);
    for (int i = first; i < end; i++) {
      const double noise = variances[SAE_UNIT_VAR] * share[i];
      const double left = noise / (own_var + noise); /* 1 - gamma */
      double *posterior = posteriors + (size_t)i * SAE_NESTED_POSTERIOR;
      posterior[SAE_PARENT_MEAN] = variance * pull;
      posterior[SAE_PARENT_VAR] = variance;
      posterior[SAE_SHARED_VAR] = left * left * variance;
      posterior[SAE_EFFECT_MEAN] = (1 - left) * residual[i] + left * posterior[SAE_PARENT_MEAN];
      posterior[SAE_EFFECT_VAR] = left * own_var + posterior[SAE_SHARED_VAR];
    }
  }
}
