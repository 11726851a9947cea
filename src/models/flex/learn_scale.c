/* Learning the scale: which values are enormous, a rising spline on which the residuals are normal,
 * and the way back. */
#include "fit.h"

#include "../../numeric/linalg.h"
#include "../../numeric/newton.h"
#include "../../numeric/small.h"
#include "../../numeric/special.h"

#include <string.h>

static const double TEST_LEVEL = 0.01;
enum { FEWEST_ROWS = 60, MOST_BINS = SAE_MOST_KNOTS + 1 };

/* Far out in a Pareto tail, the i-th gap between logarithms is exponential with mean `scale` / i.
 * Values beyond a gap that is far wider count as the next one would. `side` is 1 for the top. */
static double trimmed_end(const sae_flex_fit *fit, int side) {
  const sae_ordered *all = &fit->sorted;
  const sae_item *end = all->items + (side > 0 ? all->n - 1 : 0);
  const size_t few =
      all->n < 20 ? 0 : (size_t)fmin(fmax(5, (double)all->n / 100), (double)all->n / 10);
  const size_t near = few + all->n / 100;
  const double scale =
      few > 0
          ? fabs(end[-side * (ptrdiff_t)near].value - end[-side * (ptrdiff_t)(4 * near)].value) /
                log(4)
          : 0;
  const double least = fit->options->base == SAE_ON_LINEAR
                           ? 3 * fmax(scale, fabs(sae_quantile(all, 0.9) - sae_quantile(all, 0.1)))
                           : log(3);
  for (size_t i = few; i > 0 && fit->options->trims; i--) {
    const double inner = end[-side * (ptrdiff_t)i].value;
    if (fabs(end[-side * (ptrdiff_t)(i - 1)].value - inner) > fmax(least, 7 * scale / (double)i)) {
      if (side > 0)
        fit->shape->trimmed = (double)i;
      else if (fit->options->base != SAE_ON_LOG) /* raising a tiny value moves no figure */
        fit->shape->raised = (double)i;
      return inner + side * scale / (double)i;
    }
  }
  return side > 0 ? INFINITY : -INFINITY;
}

void sae_trim_values(sae_flex_fit *fit) {
  size_t count = 0;
  for (size_t i = 0; i < fit->survey->n; i++) {
    fit->spare[0][count] = fit->s[i];
    fit->spare[1][count] = fit->weight[i];
    count += fit->weight[i] > 0;
  }
  fit->sorted = sae_put_in_order(count, fit->spare[0], fit->spare[1], fit->sorting);
  fit->shape->low = trimmed_end(fit, -1);
  fit->shape->high = trimmed_end(fit, 1);
  sae_vec->clamp(fit->survey->n, fit->s, fit->shape->low, fit->shape->high, fit->s);
}

static double trimmed(const sae_flex_fit *fit, double s) {
  return fmin(fmax(s, fit->shape->low), fit->shape->high);
}

/* At quantiles that would be equally far apart in a normal distribution. */
static size_t place_knots(const sae_flex_fit *fit) {
  const sae_ordered *all = &fit->sorted;
  const size_t wanted = (size_t)fmin(fmax(fit->size / FEWEST_ROWS, 1), SAE_MOST_KNOTS);
  const double reach = -sae_normal_quantile(fmin(fmax(20 / fit->size, 0.01), 0.25));
  const double apart = 1e-3 * fit->shape->t_sd;
  double before = trimmed(fit, all->items[0].value);
  size_t count = 0;
  for (size_t k = 0; k < wanted; k++) {
    double chance = wanted > 1 ? reach * (2 * (double)k / (double)(wanted - 1) - 1) : 0;
    sae_vec->normal_cdf(1, &chance, &chance);
    const double knot =
        all->items[sae_count_up_to(all, true, chance * fit->total * (1 - 1e-9))].value;
    if (knot > before + apart && knot < trimmed(fit, all->items[all->n - 1].value) - apart)
      before = fit->shape->knot[count++] = knot;
  }
  return count;
}

/* With slopes theta in the bins, and the regression profiled out, the log-likelihood is
 * sum N log theta - theta'S theta / 2, which is concave. */
typedef struct {
  size_t bins;
  double count[MOST_BINS], squares[MOST_BINS * MOST_BINS];
} spline_problem;

static bool spline_slope(const double *theta, sae_slope *slope, void *context) {
  const spline_problem *problem = context;
  const size_t k = problem->bins;
  sae_small_product(k, k, 1, problem->squares, false, theta, false, slope->gradient);
  memcpy(slope->information, problem->squares, k * k * sizeof(double));
  slope->value = -sae_small_dot(k, theta, slope->gradient) / 2;
  slope->noise = 1e-12 * fabs(slope->value);
  for (size_t j = 0; j < k; j++) {
    slope->value += theta[j] > 0 ? problem->count[j] * log(theta[j]) : -INFINITY;
    slope->gradient[j] = problem->count[j] / theta[j] - slope->gradient[j];
    slope->information[j * k + j] += problem->count[j] / (theta[j] * theta[j]);
  }
  return true;
}

/* Scaled so that slopes of 1, which are the base scale, are the best of the equal ones. */
static bool pose_spline(const sae_flex_fit *fit, size_t knots, spline_problem *problem) {
  const size_t n = fit->survey->n;
  const size_t p = fit->survey->p;
  const size_t bins = problem->bins = knots + 1;
  const size_t k = p + bins;
  const double *knot = fit->shape->knot;
  double below = 0;
  for (size_t j = 0; j < bins; j++) {
    double *ramp = fit->columns + (p + j) * n;
    sae_vec->clamp(n, fit->s, j > 0 ? knot[j - 1] : -INFINITY, j < knots ? knot[j] : INFINITY,
                   ramp);
    sae_vec->affine(n, 1, ramp, -sae_vec->dot(n, fit->weight, ramp) / fit->total, ramp);
    const double up_to =
        j < knots ? fit->sorted.items[sae_count_up_to(&fit->sorted, false, knot[j]) - 1].weight
                  : fit->total;
    problem->count[j] = (up_to - below) * fit->size / fit->total;
    below = up_to;
  }
  sae_cross_levels(fit, k);
  for (size_t col = 1; col < p; col++)
    fit->cross[col * k + col] += 1e-6 / (double)n;
  if (!sae_cholesky(p, fit->cross, k))
    return false;
  for (size_t col = 0; col < bins; col++) {
    memcpy(fit->coefficients, fit->cross + (p + col) * k, p * sizeof(double));
    sae_cholesky_solve(p, fit->cross, k, fit->coefficients);
    for (size_t row = 0; row < bins; row++)
      problem->squares[col * bins + row] =
          fit->cross[(p + col) * k + p + row] -
          sae_small_dot(p, fit->coefficients, fit->cross + (p + row) * k);
  }
  sae_vec->affine(bins * bins, fit->size / sae_vec->sum(bins * bins, problem->squares),
                  problem->squares, 0, problem->squares);
  return true;
}

void sae_choose_scale(sae_flex_fit *fit) {
  sae_shape *shape = fit->shape;
  const sae_use use = fit->options->ranks;
  shape->ranks = use == SAE_ALWAYS;
  if (use == SAE_IF_SHOWN && fit->size < FEWEST_ROWS)
    shape->skipped = (int)shape->skipped | SAE_SKIPS_SCALE;
  if (use == SAE_NEVER || fit->size < FEWEST_ROWS)
    return;
  const size_t knots = place_knots(fit);
  spline_problem problem;
  if (knots == 0 || !pose_spline(fit, knots, &problem))
    return;
  double theta[MOST_BINS];
  double longest[MOST_BINS];
  double covariance[MOST_BINS * MOST_BINS];
  double step[MOST_BINS];
  for (size_t j = 0; j <= knots; j++) {
    theta[j] = 1;
    longest[j] = INFINITY;
  }
  const sae_objective objective = {
      .n = knots + 1, .evaluate = spline_slope, .context = &problem, .longest = longest};
  double value = 0;
  if (sae_newton(&objective, theta, fit->newton, &value, covariance, step) != SAE_OK)
    return;
  if (use == SAE_IF_SHOWN &&
      !(sae_gamma_tail(value + fit->size / 2, (double)knots / 2) < TEST_LEVEL))
    return;
  shape->ranks = 1;
  shape->knots = (double)knots;
  memcpy(shape->slope, theta, (knots + 1) * sizeof(double));
  for (size_t j = 1; j < knots; j++)
    shape->at_knot[j] = shape->at_knot[j - 1] + theta[j] * (shape->knot[j] - shape->knot[j - 1]);
  sae_vec->affine(knots, 1, shape->at_knot, shape->knot[knots / 2] - shape->at_knot[knots / 2],
                  shape->at_knot);
}

enum { GRID = 25 };

/* The predicted distribution of the rows' t: its probit at a grid, and the mean distance by which t
 * lies below one end, and above each of two. */
typedef struct {
  double first, step, probit[GRID];
  double ends[3], beyond[3];
} marginal;

/* Leaves one node's means, spreads and weights of all rows in `t`, `residual` and `error`. */
static void gather_node(const sae_flex_fit *fit, size_t node, const double *sd) {
  const sae_survey *survey = fit->survey;
  for (size_t area = 0; area < survey->m; area++) {
    const int first = survey->start[area];
    const sae_flex_units units = {(size_t)(survey->start[area + 1] - first), fit->eta + first,
                                  sd + first, NULL};
    const double chance = sae_flex_node(fit->shape, fit->posteriors + area, node, units,
                                        fit->t + first, fit->residual + first);
    sae_vec->affine(units.n, chance / fit->total, fit->weight + first, 0, fit->error + first);
  }
  sae_vec->sqrt(survey->n, fit->residual, fit->residual);
  sae_vec->reciprocal(survey->n, fit->residual, fit->spare[0]);
}

/* Writes z = (t - mean) / sd of the gathered node. */
static void standardise(const sae_flex_fit *fit, double t, double sign, double *z) {
  sae_vec->affine(fit->survey->n, -sign, fit->t, sign * t, z);
  sae_vec->multiply(fit->survey->n, z, fit->spare[0], z);
}

static void find_probits(const sae_flex_fit *fit, const double *sd, marginal *out) {
  const size_t n = fit->survey->n;
  double *z = fit->spare[1];
  for (size_t node = 0; node < sae_flex_nodes(fit->shape, fit->posteriors); node++) {
    gather_node(fit, node, sd);
    for (size_t k = 0; k < GRID; k++) {
      standardise(fit, out->first + (double)k * out->step, 1, z);
      sae_vec->normal_cdf(n, z, z);
      out->probit[k] += sae_vec->dot(n, fit->error, z);
    }
  }
  for (size_t k = 0; k < GRID; k++)
    out->probit[k] = fmax(sae_normal_quantile(fmin(fmax(out->probit[k], 1e-12), 1 - 1e-12)),
                          k > 0 ? out->probit[k - 1] + 1e-6 : -INFINITY);
}

/* E (end - t)+ = sd (z Phi + phi) */
static void find_tails(const sae_flex_fit *fit, const double *sd, marginal *out) {
  const size_t n = fit->survey->n;
  double *z = fit->spare[1];
  double *term = fit->spare[2];
  for (size_t node = 0; node < sae_flex_nodes(fit->shape, fit->posteriors); node++) {
    gather_node(fit, node, sd);
    for (size_t end = 0; end < 3; end++) {
      standardise(fit, out->ends[end], end == 0 ? 1 : -1, z);
      sae_vec->normal_cdf(n, z, term);
      sae_vec->multiply(n, z, term, term);
      sae_vec->normal_density(n, z, z);
      sae_vec->combine(n, 1, z, 1, term, 0, term);
      out->beyond[end] += sae_weighted_dot(n, fit->error, fit->residual, term);
    }
  }
}

static double latent_at(const marginal *of, double probit) {
  size_t k = 0;
  while (k < GRID - 2 && of->probit[k + 1] < probit)
    k++;
  return of->first +
         of->step * ((double)k + (probit - of->probit[k]) / (of->probit[k + 1] - of->probit[k]));
}

static double chance_at(const marginal *of, double t) {
  const double at = (t - of->first) / of->step;
  const size_t k = (size_t)fmin(fmax(at, 0), GRID - 2);
  double probit = of->probit[k] + (at - (double)k) * (of->probit[k + 1] - of->probit[k]);
  sae_vec->normal_cdf(1, &probit, &probit);
  return probit;
}

static double middle_weight(const sae_ordered *all, size_t i) {
  return (all->items[i].weight + (i > 0 ? all->items[i - 1].weight : 0)) / 2;
}

/* Linear between the middles of the values' weights, so a heap stays a heap. */
static double smooth_quantile(const sae_flex_fit *fit, double chance) {
  const sae_ordered *all = &fit->sorted;
  const double target = chance * fit->total;
  size_t i = sae_count_up_to(all, true, target);
  i = i >= all->n - 1 ? all->n - 2 : i - (i > 0 && middle_weight(all, i) > target);
  const double part =
      (target - middle_weight(all, i)) / (middle_weight(all, i + 1) - middle_weight(all, i));
  const double low = trimmed(fit, all->items[i].value);
  return low + fmin(fmax(part, 0), 1) * (trimmed(fit, all->items[i + 1].value) - low);
}

/* The rows' mean of how far s lies beyond its quantile at `chance` from the end on that `side`. */
static double mean_excess(const sae_flex_fit *fit, int side, double chance) {
  const double end = smooth_quantile(fit, side > 0 ? 1 - chance : chance);
  double sum = 0;
  for (size_t i = 0; i < fit->survey->n; i++) {
    const double excess = side * (fit->s[i] - end);
    sum += excess > 0 ? fit->weight[i] * excess : 0;
  }
  return sum / fit->total;
}

/* In the body, s has the survey's quantile at the chance that the model gives t. Beyond about the
 * tenth value from each end it is linear in t. Those slopes rest on ten times as many values: they
 * make s lie as far beyond the hundredth, on average, as the survey's values do. */
void sae_match_distribution(const sae_flex_fit *fit, const double *params) {
  const size_t n = fit->survey->n;
  sae_shape *shape = fit->shape;
  shape->least = shape->t_mean - 8 * shape->t_sd;
  shape->most = shape->t_mean + 8 * shape->t_sd;
  if (shape->ranks == 0)
    return;
  const sae_covariates rows = sae_survey_rows(fit->survey, 0, 0, n);
  double *sd = fit->variance;
  /* An area's weights go together with its predicted level, as they would not in the population. */
  for (size_t area = 0; area < fit->survey->m; area++)
    fit->posteriors[area].of[SAE_LEVEL_EFFECT].mean -=
        fit->area_lean[area] * fit->level / (fit->level + fit->area_noise[area]);
  sae_describe_flex(fit->model, params, &rows, fit->eta, sd, fit->spare[0]);
  const double tail = fmin(fmax(10 / fit->size, 0.001), 0.1);
  const double wider = fmin(fmax(100 / fit->size, 0.01), 0.2);
  double ends[2] = {smooth_quantile(fit, tail), smooth_quantile(fit, 1 - tail)};
  sae_to_latent(shape, 2, ends, ends, NULL);
  marginal of = {.first = ends[0] - 0.6 * shape->t_sd,
                 .step = (ends[1] - ends[0] + 1.2 * shape->t_sd) / (GRID - 1)};
  find_probits(fit, sd, &of);
  shape->first = latent_at(&of, sae_normal_quantile(tail));
  shape->last = latent_at(&of, -sae_normal_quantile(tail));
  of.ends[0] = latent_at(&of, sae_normal_quantile(wider));
  of.ends[1] = latent_at(&of, -sae_normal_quantile(wider));
  of.ends[2] = shape->last;
  find_tails(fit, sd, &of);
  for (size_t k = 0; k < SAE_BODY_NODES; k++)
    shape->body[k] =
        smooth_quantile(fit, chance_at(&of, shape->first + (shape->last - shape->first) *
                                                               (double)k / (SAE_BODY_NODES - 1)));
  shape->low_slope = mean_excess(fit, -1, wider) / of.beyond[0];
  /* A gap among those, as between two classes, would make the top far too steep. */
  const double steep = mean_excess(fit, 1, wider) / of.beyond[1];
  const double outermost = mean_excess(fit, 1, tail) / of.beyond[2];
  shape->high_slope = steep > 2 * outermost ? fmax(outermost, 1e-3 * steep) : steep;
  shape->least = shape->first - 4 * shape->t_sd;
  shape->most = shape->last + 4 * shape->t_sd;
  /* No value is over 10 times the largest that was seen. */
  const double largest = trimmed(fit, fit->sorted.items[fit->sorted.n - 1].value);
  shape->most =
      fmin(shape->most,
           shape->last + (largest + log(10) - shape->body[SAE_BODY_NODES - 1]) / shape->high_slope);
}
