/* The search for the variances of the general linear mixed model.
 *
 * It moves free numbers x: the lower triangle or the diagonal of G's root, then one for lambda and
 * one for rho. Each bound is a turning point in x, so a maximum there is an ordinary one. */
#include "likelihood.h"

#include "../../numeric/linalg.h"
#include "../../numeric/newton.h"

#include <string.h>

enum { MOST_FREE = SAE_MOST_EFFECTS * (SAE_MOST_EFFECTS + 1) / 2 + 2 };

/* A variance below this share of that of a block's mean error is zero. */
static const double NEGLIGIBLE = 1e-7;
static const double HIGHEST_RHO = 1 - 1e-8;

typedef struct {
  sae_mixed_problem *problem;
  sae_mixed_structure structure;
  size_t k, count, of_root;
  size_t place[MOST_FREE]; /* of each number among the parameters */
  double rest[SAE_ROOT + SAE_EFFECTS_SQUARED];
  double longest[MOST_FREE];
  double rows, largest; /* in a block: on average, and at most */
} search;

static search new_search(sae_mixed_problem *problem) {
  const sae_survey *survey = &problem->model->survey;
  search s = {.problem = problem,
              .structure = *sae_structure_of(problem->model),
              .k = sae_effect_count(survey),
              .rows = (double)survey->n / (double)survey->m};
  for (size_t block = 0; block < survey->m; block++)
    s.largest = fmax(s.largest, survey->start[block + 1] - survey->start[block]);
  for (size_t col = 0; col < s.k && s.structure.effects != SAE_FIXED; col++)
    for (size_t row = col; row < (s.structure.effects == SAE_DIAGONAL ? col + 1 : s.k); row++)
      s.place[s.count++] = SAE_ROOT + col * s.k + row;
  s.of_root = s.count;
  if (s.structure.level != SAE_NO_LEVEL)
    s.place[s.count++] = SAE_LEVEL;
  if (sae_row_times(survey))
    s.place[s.count++] = SAE_RHO;
  return s;
}

size_t sae_mixed_search_work(const sae_model *model) {
  const size_t most = sae_mixed_directions(model);
  return sae_newton_work(most) + most * most;
}

/* The parameter that free number i stands for, and its derivative. A common correlation may be
 * negative, as far as the largest block allows. */
static double parameter(const search *s, size_t i, double x, double *slope) {
  if (s->place[i] == SAE_RHO) {
    const double rho = tanh(s->structure.alternates ? x : x * x);
    *slope = HIGHEST_RHO * (1 - rho * rho) * (s->structure.alternates ? 1 : 2 * x);
    return HIGHEST_RHO * rho;
  }
  if (s->place[i] == SAE_LEVEL && s->structure.level == SAE_COMPOUND) {
    *slope = exp(x) / s->largest;
    return (expm1(x) + 1e-6) / s->largest;
  }
  *slope = s->place[i] == SAE_LEVEL ? 2 * x : 1;
  return s->place[i] == SAE_LEVEL ? x * x : x;
}

static double deviance_at_rest(search *s) {
  return sae_mixed_deviance(
      s->problem, (sae_variances){1, s->rest[SAE_LEVEL], s->rest[SAE_RHO], s->rest + SAE_ROOT});
}

static double deviance_at(search *s, const double *x, double *slopes) {
  for (size_t i = 0; i < s->count; i++)
    s->rest[s->place[i]] = parameter(s, i, x[i], slopes + i);
  return deviance_at_rest(s);
}

/* The size of free number i, below which it hardly matters. */
static double scale_of(const search *s, size_t i, const double *x) {
  if (i < s->of_root) {
    double total = 1 / s->rows;
    for (size_t j = 0; j < s->of_root; j++)
      total += (s->place[j] - SAE_ROOT) % s->k == (s->place[i] - SAE_ROOT) % s->k ? x[j] * x[j] : 0;
    return sqrt(total);
  }
  return s->place[i] == SAE_LEVEL && s->structure.level == SAE_OWN_LEVEL ? hypot(x[i], 0.5) : 0.5;
}

static bool evaluate(const double *x, sae_slope *slope, void *context) {
  search *s = context;
  const sae_mixed_problem *problem = s->problem;
  const size_t w = problem->model->survey.p + 1;
  double slopes[MOST_FREE];
  slope->value = -deviance_at(s, x, slopes) / 2;
  if (!isfinite(slope->value))
    return sae_continue(problem->worker, 0);
  slope->noise = 1e-14 * (fabs(slope->value) +
                          problem->df * problem->serial[0].of_w[w * w - 1] / problem->rss);
  double gradient[SAE_ROOT + SAE_EFFECTS_SQUARED];
  double by_root[SAE_EFFECTS_SQUARED];
  sae_mixed_gradient(problem, false, gradient);
  sae_small_product(s->k, s->k, s->k, gradient + SAE_ROOT, false, s->rest + SAE_ROOT, false,
                    by_root);
  for (size_t i = 0; i < s->count; i++)
    slope->gradient[i] =
        i < s->of_root ? -by_root[s->place[i] - SAE_ROOT] : -gradient[s->place[i]] * slopes[i] / 2;
  for (size_t i = 0; i < s->count && slope->information; i++) {
    s->longest[i] = 2 * scale_of(s, i, x);
    memset(slope->information + i * s->count, 0, s->count * sizeof(double));
    slope->information[i * s->count + i] = 1 / (s->longest[i] * s->longest[i]);
  }
  return sae_continue(problem->worker, 0);
}

/* The mean gap between a series' times, which is at least 1. */
static double mean_gap(const sae_mixed_problem *problem) {
  const sae_series *series = &problem->series;
  const double *time = sae_row_times(&problem->model->survey);
  double span = 0;
  for (size_t j = 0; j < series->count; j++)
    span += time[series->start[j + 1] - 1] - time[series->start[j]];
  return fmax(span / fmax((double)(series->n - series->count), 1), 1);
}

/* `link` is the correlation across the mean gap. */
static void fill_start(const search *s, double size, double link, double *x) {
  for (size_t i = 0; i < s->count; i++) {
    if (s->place[i] == SAE_RHO) {
      const double angle = atanh(fmin(pow(link, 1 / mean_gap(s->problem)), HIGHEST_RHO));
      x[i] = s->structure.alternates ? angle : sqrt(angle);
    } else if (s->place[i] == SAE_LEVEL) {
      x[i] = s->structure.level == SAE_COMPOUND ? log1p(size * size * s->largest) : size;
    } else {
      x[i] = (s->place[i] - SAE_ROOT) % (s->k + 1) == 0 ? size : 0;
    }
  }
}

/* Moves each standard deviation by factors of 2 for as long as that helps, which is cheaper than
 * Newton's method and surer while the maximum is far. */
static void approach(search *s, double *x) {
  double slopes[MOST_FREE];
  double best = deviance_at(s, x, slopes);
  for (size_t i = s->count; i-- > 0;) {
    if (x[i] == 0 || s->place[i] == SAE_RHO ||
        (i >= s->of_root && s->structure.level == SAE_COMPOUND))
      continue;
    double factor = 2;
    for (int step = 0; step < 24; step++) {
      x[i] *= factor;
      const double trial = deviance_at(s, x, slopes);
      if (trial < best - 1) {
        best = trial;
        continue;
      }
      x[i] /= factor;
      if (step > 0)
        break;
      factor = 0.5;
    }
  }
}

typedef struct {
  double *x;
  double value;
} summit;

/* Climbs from x, and replaces `best` if that leads higher. Returns SAE_OK unless it is stopped. */
static sae_status climb_from(search *s, double *x, double *work, summit *best) {
  const sae_objective objective = {.n = s->count,
                                   .evaluate = evaluate,
                                   .context = s,
                                   .longest = s->longest,
                                   .by_differences = true,
                                   .may_be_flat = true};
  double step[MOST_FREE];
  double value = 0;
  const sae_status status =
      sae_newton(&objective, x, work, &value, work + sae_newton_work(s->count), step);
  if (status == SAE_OK && value > best->value + 1e-8) {
    double slopes[MOST_FREE];
    best->value = value;
    sae_vec->combine(s->count, 1, x, 1, step, 0, best->x);
    if (!(-deviance_at(s, best->x, slopes) / 2 > value - 1e-7))
      memcpy(best->x, x, s->count * sizeof(double));
  }
  return status == SAE_STOPPED ? status : SAE_OK;
}

/* The effects' columns have a mean square of 1, which a few blocks can make up when a covariate is
 * very skewed. Then the other blocks can favour a far larger G. This writes the root of a G that
 * suits the typical block, by the iteration of Tyler (1987), and returns whether that is far from
 * the identity. */
static bool typical_root(const search *s, double *root) {
  const sae_survey *survey = &s->problem->model->survey;
  const size_t k = s->k;
  double inverse[SAE_EFFECTS_SQUARED] = {0};
  for (size_t j = 0; j < k; j++)
    inverse[j * k + j] = 1;
  for (int step = 0; step < 8; step++) {
    double scatter[SAE_EFFECTS_SQUARED] = {0};
    for (size_t block = 0; block < survey->m; block++) {
      const double *gram = s->problem->serial[0].of_z + block * k * (k + survey->p + 1);
      const double size = sae_small_dot(k * k, gram, inverse);
      for (size_t i = 0; i < k * k && size > 0; i++)
        scatter[i] += gram[i] / size;
    }
    if (!sae_cholesky(k, scatter, k))
      return false;
    sae_cholesky_invert(k, scatter, k);
    sae_mirror(k, scatter);
    sae_vec->affine(k * k, (double)survey->m / (double)k, scatter, 0, inverse);
  }
  double trace = 0;
  for (size_t j = 0; j < k; j++)
    trace += inverse[j * k + j];
  memcpy(root, inverse, k * k * sizeof(double));
  return trace > 2 * (double)k && sae_cholesky(k, root, k);
}

static sae_status climb_from_typical(search *s, double *work, summit *best) {
  static const double sizes[] = {0.2, 1};
  double root[SAE_EFFECTS_SQUARED];
  if (s->of_root < 2 || !typical_root(s, root))
    return SAE_OK;
  sae_status status = SAE_OK;
  for (size_t start = 0; start < 2 && status == SAE_OK; start++) {
    double x[MOST_FREE];
    memcpy(x, best->x, s->count * sizeof(double));
    for (size_t i = 0; i < s->of_root; i++)
      x[i] = sizes[start] * root[s->place[i] - SAE_ROOT];
    status = climb_from(s, x, work, best);
  }
  return status;
}

/* With few blocks the likelihood can have several maxima, and more starts cost little. */
static sae_status climb(search *s, double *work, double *x_best) {
  static const double sizes[] = {0.5, 0.05, 4};
  static const double links[] = {0.3, 0.8, 0.05};
  const sae_mixed_problem *problem = s->problem;
  const bool has_few = (s->of_root > 0 ? problem->model->survey.m : problem->series.count) < 25;
  summit best = {x_best, -INFINITY};
  sae_status status = SAE_OK;
  for (size_t start = 0; start < 3 && status == SAE_OK && (has_few || best.value == -INFINITY);
       start++) {
    double x[MOST_FREE];
    fill_start(s, sizes[start], links[start], x);
    if (start == 0)
      approach(s, x);
    status = climb_from(s, x, work, &best);
  }
  if (status != SAE_OK)
    return status;
  return best.value > -INFINITY ? climb_from_typical(s, work, &best) : SAE_NO_CONVERGENCE;
}

/* On balanced data with fixed curves, beta is that of least squares whatever lambda, and
 * rss = within + between / (1 + lambda T) for T times. Each part estimates its own variance. */
static void solve_balanced(search *s) {
  const sae_mixed_problem *problem = s->problem;
  const sae_survey *survey = &problem->model->survey;
  const double units = (double)problem->series.count;
  const double times = (double)survey->n / units;
  deviance_at_rest(s);
  const double total = problem->rss;
  s->rest[SAE_LEVEL] = 1 / times;
  deviance_at_rest(s);
  const double between = 2 * (total - problem->rss);
  const double between_df =
      units - (problem->model->method == SAE_MIXED_REML ? (double)(survey->m + survey->p) : 0);
  const double ratio = between / between_df / ((total - between) / (problem->df - between_df));
  s->rest[SAE_LEVEL] = fmax(ratio - 1, 0) / times;
}

/* Sets what is negligible to zero, and returns the flags. */
static int settle(search *s) {
  double *root = s->rest + SAE_ROOT;
  if (s->structure.level == SAE_OWN_LEVEL && s->rest[SAE_LEVEL] < NEGLIGIBLE)
    s->rest[SAE_LEVEL] = 0;
  if (!s->structure.alternates && s->rest[SAE_RHO] < NEGLIGIBLE)
    s->rest[SAE_RHO] = 0;
  if (s->of_root == 0)
    return 0;
  bool singular = false;
  for (size_t i = 0; i < s->k * s->k; i++) {
    if (root[i] * root[i] * s->rows < NEGLIGIBLE && i % (s->k + 1) == 0) {
      root[i] = 0;
      singular = true;
    }
  }
  if (sae_small_dot(s->k * s->k, root, root) * s->rows >= NEGLIGIBLE)
    return singular ? SAE_SINGULAR_COVARIANCE : 0;
  memset(root, 0, s->k * s->k * sizeof(double));
  return SAE_ZERO_VARIANCE;
}

sae_status sae_maximise_mixed(sae_mixed_problem *problem, double *work, double *rest, int *flags) {
  search s = new_search(problem);
  if (s.structure.balanced) {
    solve_balanced(&s);
  } else if (s.count > 0) {
    double x[MOST_FREE] = {0};
    double slopes[MOST_FREE];
    const sae_status status = climb(&s, work, x);
    if (status != SAE_OK)
      return status;
    deviance_at(&s, x, slopes);
  }
  *flags = settle(&s);
  memcpy(rest, s.rest, sae_mixed_directions(problem->model) * sizeof(double));
  return SAE_OK;
}
