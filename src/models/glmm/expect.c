/* The best predictor's integral over the area effect. */
#include "glmm.h"

#include "../../numeric/interpolate.h"
#include "../../numeric/quadrature.h"

enum { MOST_POINTS = 1000 };

/* Effects and their probabilities. */
typedef struct {
  size_t n;
  double effect[MOST_POINTS], mass[MOST_POINTS];
} rule;

typedef struct {
  const sae_model *model;
  const sae_predictor *predictor;
  const double *posterior;
  size_t indicator;
  double width; /* the change in log mean, or in eta, over which a unit's expectation bends */
  rule shared;  /* unless eta must be positive */
} integral;

static double log_mass_at(const double *posterior, double s) {
  return sae_interpolate(SAE_POSTERIOR_POINTS, posterior + SAE_LOG_MASS,
                         (s - posterior[SAE_FIRST]) / posterior[SAE_STEP]);
}

static double last_of(const double *posterior) {
  return posterior[SAE_FIRST] + (SAE_POSTERIOR_POINTS - 1) * posterior[SAE_STEP];
}

/* Every `stride`-th point of the posterior's grid is enough if each such choice holds the whole
 * mass.
 */
static bool thins_well(const double *mass, int stride) {
  for (int first = 0; first < stride; first++) {
    double total = 0;
    for (int k = first; k < SAE_POSTERIOR_POINTS; k += stride)
      total += mass[k];
    if (fabs(stride * total - 1) > 1e-8)
      return false;
  }
  return true;
}

/* The trapezoid rule on the posterior's grid, thinned or refined until its step suits both the
 * posterior and a function that bends over `width`. For smooth functions its error is then below
 * 1e-8. */
static void trapezoid_rule(const double *posterior, double width, rule *out) {
  const double step = posterior[SAE_STEP];
  out->n = 0;
  if (!(step > 0)) {
    out->effect[0] = posterior[SAE_MODE];
    out->mass[out->n++] = 1;
    return;
  }
  double mass[SAE_POSTERIOR_POINTS];
  sae_vec->exp(SAE_POSTERIOR_POINTS, posterior + SAE_LOG_MASS, mass);
  const double wanted = 1 / sqrt(1 / posterior[SAE_VARIANCE] + 1 / (width * width)) / step;
  double stride = 1 / fmin(ceil(1 / wanted), 20);
  for (int whole = 2; whole <= 3 && whole <= wanted && thins_well(mass, whole); whole++)
    stride = whole;
  for (size_t k = 0; (double)k * stride <= SAE_POSTERIOR_POINTS - 1 && k < MOST_POINTS; k++) {
    const double at = (double)k * stride;
    const double s = posterior[SAE_FIRST] + at * step;
    out->effect[k] = posterior[SAE_MODE] + sae_unfold(s, posterior[SAE_ROOM]);
    out->mass[out->n++] =
        stride * (stride >= 1 ? mass[(size_t)at] : exp(log_mass_at(posterior, s)));
  }
}

static double fold(const double *posterior, double effect) {
  const double room = posterior[SAE_ROOM];
  const double change = effect - posterior[SAE_MODE];
  return isinf(room) ? change : change > -room ? room * log1p(change / room) : -INFINITY;
}

/* For one unit whose eta must be positive: Gauss-Legendre panels from the floor up, each short
 * against both the posterior and the distance to the pole at eta = 0, and one point for all mass
 * below the floor.
 */
static void graded_rule(const integral *job, double eta, rule *out) {
  const double *posterior = job->posterior;
  const double floor = job->model->settings.floor;
  const double last = last_of(posterior);
  double s = fmax(fold(posterior, floor - eta), posterior[SAE_FIRST]);
  const bool is_cut = s > posterior[SAE_FIRST];
  out->n = 0;
  while (s < last && out->n + SAE_LEGENDRE_POINTS < MOST_POINTS) {
    const double effect = posterior[SAE_MODE] + sae_unfold(s, posterior[SAE_ROOM]);
    /* Where there is next to no mass, a panel may be longer. */
    const double growth =
        3 * job->width *
        (log_mass_at(posterior, fmin(s + 3 * posterior[SAE_STEP], last)) < -20 ? 4 : 1);
    const double end = fmin(
        fmin(s + 8 * posterior[SAE_STEP], fold(posterior, effect + growth * (eta + effect))), last);
    double *point = out->effect + out->n;
    double *mass = out->mass + out->n;
    sae_legendre(s, end, point, mass);
    for (int k = 0; k < SAE_LEGENDRE_POINTS; k++) {
      mass[k] *= exp(log_mass_at(posterior, point[k])) / posterior[SAE_STEP];
      point[k] = posterior[SAE_MODE] + sae_unfold(point[k], posterior[SAE_ROOM]);
    }
    out->n += SAE_LEGENDRE_POINTS;
    s = end;
  }
  const double above = sae_vec->sum(out->n, out->mass);
  if (is_cut && above < 1) {
    out->effect[out->n] = -INFINITY;
    out->mass[out->n++] = 1 - above;
  } else {
    sae_vec->affine(out->n, 1 / above, out->mass, 0, out->mass);
  }
}

static double one_unit(const integral *job, const rule *points, double eta, double shape) {
  double values[MOST_POINTS];
  double shapes[MOST_POINTS];
  sae_vec->affine(points->n, 1, points->effect, eta, values);
  for (size_t k = 0; k < points->n; k++)
    shapes[k] = shape;
  sae_unit_expectations(job->model, job->predictor, job->indicator, points->n, shapes, values);
  return sae_vec->dot(points->n, points->mass, values);
}

/* Writes E h(y) for n <= SAE_TILE units, with the longer of units and points as the inner loop. */
static void integrate(const integral *job, size_t n, const double *eta, const double *shape,
                      double *out) {
  const rule *shared = &job->shared;
  if (n < shared->n || shared->n == 0) {
    for (size_t i = 0; i < n; i++) {
      rule own;
      if (shared->n == 0)
        graded_rule(job, eta[i], &own);
      out[i] = one_unit(job, shared->n == 0 ? &own : shared, eta[i], shape[i]);
    }
    return;
  }
  for (size_t i = 0; i < n; i++)
    out[i] = 0;
  for (size_t k = 0; k < shared->n; k++) {
    double values[SAE_TILE];
    sae_vec->affine(n, 1, eta, shared->effect[k], values);
    sae_unit_expectations(job->model, job->predictor, job->indicator, n, shape, values);
    sae_vec->combine(n, 1, out, shared->mass[k], values, 0, out);
  }
}

/* Units that differ only in eta lie on one smooth curve, which a few of them determine. */
static bool interpolate_sum(const integral *job, const sae_tile *tile, const double *shape,
                            double *sum) {
  double low = INFINITY;
  double high = -INFINITY;
  for (size_t i = 0; i < tile->n; i++) {
    low = tile->eta[i] < low ? tile->eta[i] : low;
    high = tile->eta[i] > high ? tile->eta[i] : high;
  }
  double points[SAE_CHEBYSHEV_POINTS];
  double values[SAE_CHEBYSHEV_POINTS];
  sae_chebyshev_points(low, high, points);
  integrate(job, SAE_CHEBYSHEV_POINTS, points, shape, values);
  return low < high && sae_chebyshev_sum(low, high, values, tile->n, tile->eta, tile->weight, sum);
}

double sae_glmm_width(const sae_model *model, const sae_predictor *predictor, int kind,
                      double largest_shape) {
  const sae_family *family = sae_options_of(model)->family;
  const double own = family->positive ? 0.6 : family->width;
  if (sae_is_share(family))
    return own;
  if (kind == SAE_MEAN || kind == SAE_UNIT_VARIANCE || kind == SAE_AT_FLOOR)
    return family->positive ? own : INFINITY;
  const double largest_count =
      kind == SAE_USER_ADDITIVE ? (double)predictor->grid.nodes : predictor->line + 1;
  return fmin(own, 0.8 / sqrt(family->distribution == SAE_GAMMA ? largest_shape : largest_count));
}

void sae_glmm_expect(const sae_model *model, const sae_predictor *predictor,
                     const double *posterior, const sae_tile *tile, double *masses, double *sums) {
  (void)masses;
  const sae_family *family = sae_options_of(model)->family;
  double shape[SAE_TILE];
  double largest = 0;
  bool is_even = true;
  for (size_t i = 0; i < tile->n; i++) {
    shape[i] =
        predictor->params[model->survey.p + SAE_GLMM_SHAPE] * (tile->scale ? tile->scale[i] : 1);
    largest = shape[i] > largest ? shape[i] : largest;
    is_even &= shape[i] == shape[0];
  }
  integral job;
  job.model = model;
  job.predictor = predictor;
  job.posterior = posterior;
  for (job.indicator = 0; job.indicator < predictor->indicators->count; job.indicator++) {
    const int kind = predictor->indicators->kind[job.indicator];
    job.width = sae_glmm_width(model, predictor, kind, largest);
    job.shared.n = 0;
    if (!family->positive || !(posterior[SAE_STEP] > 0))
      trapezoid_rule(posterior, job.width, &job.shared);
    const bool is_mean = kind == SAE_MEAN || kind == SAE_AT_FLOOR || sae_is_share(family);
    const bool is_cheap =
        (is_mean || kind == SAE_UNIT_VARIANCE) && job.shared.n > 0 && job.shared.n < 8;
    double sum = 0;
    if (is_cheap || tile->n < (size_t)2 * SAE_CHEBYSHEV_POINTS || !(is_even || is_mean) ||
        !interpolate_sum(&job, tile, shape, &sum)) {
      double values[SAE_TILE];
      integrate(&job, tile->n, tile->eta, shape, values);
      sum = sae_vec->dot(tile->n, tile->weight, values);
    }
    sums[job.indicator] += sum;
  }
}

/* A link with an edge, or a shape that follows the mean, bends at no one rate. */
double sae_glmm_distance(const sae_model *model, const sae_predictor *predictor,
                         const double *params, double *work) {
  if (sae_options_of(model)->family->positive || sae_options_of(model)->has_power)
    return INFINITY;
  double width = 1;
  for (size_t k = 0; k < predictor->indicators->count; k++)
    width = fmin(width, sae_glmm_width(model, predictor, predictor->indicators->kind[k],
                                       params[model->survey.p + SAE_GLMM_SHAPE]));
  return sae_coefficient_distance(&model->survey, predictor->params, params, work) / width;
}

/* A polynomial swings wildly beside a steep rise, where a line between the neighbours serves. */
static double curve_at(size_t n, const double *curve, double at) {
  at = fmin(fmax(at, 0), (double)(n - 1));
  const size_t left = at < (double)(n - 1) ? (size_t)at : n - 2;
  const double low = fmin(curve[left], curve[left + 1]);
  const double high = fmax(curve[left], curve[left + 1]);
  const double value = sae_interpolate(n, curve, at);
  if (value >= low - 0.1 * fabs(low) && value <= high + 0.1 * fabs(high))
    return value;
  return curve[left] + (at - (double)left) * (curve[left + 1] - curve[left]);
}

void sae_posterior_moments(const double *posterior, size_t n, double first, double step,
                           const double *curve, const double *second, double *out) {
  rule points;
  trapezoid_rule(posterior, INFINITY, &points);
  const double total = sae_vec->sum(points.n, points.mass);
  const double centre = curve_at(n, curve, (posterior[SAE_MODE] - first) / step);
  out[0] = out[1] = out[2] = 0;
  for (size_t k = 0; k < points.n; k++) {
    const double at = (points.effect[k] - first) / step;
    const double change = curve_at(n, curve, at) - centre;
    out[0] += points.mass[k] / total * change;
    out[1] += points.mass[k] / total * change * change;
    out[2] += points.mass[k] / total * curve_at(n, second, at);
  }
  out[1] = fmax(out[1] - out[0] * out[0], 0);
  out[0] += centre;
}
