/* The marginal log-likelihood and its derivatives, one area at a time.
 *
 * With S the derivative in theta of G at a fixed v, and E the posterior mean, the gradient is E S
 * and the Hessian is E dS/dtheta + Var S. Every kind of integration is a list of weighted points v.
 */
#include "glmm.h"

#include "../../numeric/special.h"

#include <string.h>

/* Sums over the points of one area. Scores are taken from that at the mode, to keep their digits.
 */
typedef struct {
  double mass;
  double slope, spread; /* of G'(v), and of G'(v) (v - mode) */
  double sigma_sigma;   /* of d2 G / d sigma^2 */
  double *score, *square;
} point_sums;

typedef struct {
  sae_glmm_likelihood *likelihood;
  sae_glmm_area area;
  size_t first; /* the area's first cell */
  sae_mode mode;
  bool curved; /* the information is wanted */
  point_sums sums;
  double *fixed;             /* cells: eta without the effect */
  double *d2_mean, *d2_by_v; /* cells: E of the second derivative, and of v times it */
  double *at_mode, *score, *drift, *shrink; /* n_theta */
} sweep;

static sweep carve_sweep(size_t cells, size_t p, sae_workspace *space) {
  sweep s = {0};
  s.fixed = sae_carve(space, cells);
  s.area.eta = sae_carve(space, cells);
  s.area.d.d1 = sae_carve(space, cells);
  s.area.d.d2 = sae_carve(space, cells);
  s.area.d.d3 = sae_carve(space, cells);
  s.d2_mean = sae_carve(space, cells);
  s.d2_by_v = sae_carve(space, cells);
  s.at_mode = sae_carve(space, p + 2);
  s.score = sae_carve(space, p + 2);
  s.drift = sae_carve(space, p + 2);
  s.shrink = sae_carve(space, p + 2);
  s.sums.score = sae_carve(space, p + 2);
  s.sums.square = sae_carve(space, (p + 2) * (p + 2));
  return s;
}

size_t sae_glmm_likelihood_work(size_t cells, size_t p) {
  sae_workspace size = {0};
  carve_sweep(cells, p, &size);
  return size.used;
}

void sae_gamma_constant(const sae_glmm_data *data, size_t first, size_t end, double shape,
                        double *out) {
  double last = NAN;
  double each[3] = {0};
  out[0] = out[1] = out[2] = 0;
  for (size_t cell = first; cell < end; cell++) {
    const double nu = shape * (data->second[cell] / data->rows[cell]);
    if (!(fabs(nu - last) <= 1e-14 * nu)) {
      last = nu;
      each[0] = nu * log(nu) - sae_log_gamma(nu);
      each[1] = nu * (log(nu) + 1 - sae_digamma(nu));
      each[2] = each[1] + nu - nu * nu * sae_trigamma(nu);
    }
    for (size_t k = 0; k < 3; k++)
      out[k] += data->rows[cell] * each[k] + nu * data->log_y[cell];
    out[0] -= data->log_y[cell];
  }
}

/* out[k] = factor * sum of q_k * values over the area's cells, and out[p] the same for q = 1. */
static void project(const sweep *s, const double *values, double factor, double *out) {
  const sae_glmm_data *data = &s->likelihood->data;
  const size_t n = s->area.cells.n;
  for (size_t k = 0; k < data->p; k++) {
    const double *q = data->q + k * data->cells + s->first;
    out[k] = factor * (n == 1 ? *q * *values : sae_vec->dot(n, q, values));
  }
  out[data->p] = factor * sae_vec->sum(n, values);
}

/* S at the v whose G and derivatives were found last. Returns G'(v). */
static double score_at(const sweep *s, double v, double value, double *score) {
  const size_t p = s->likelihood->data.p;
  project(s, s->area.d.d1, s->area.shape, score);
  const double slope = s->area.sigma * score[p] - v;
  score[p] *= v;
  score[p + 1] = value + v * v / 2;
  return slope;
}

static void add_point(sweep *s, double v, double value, double mass) {
  const size_t count = s->likelihood->n_theta;
  const size_t n = s->area.cells.n;
  point_sums *sums = &s->sums;
  const double slope = score_at(s, v, value, s->score);
  sums->mass += mass;
  sums->slope += mass * slope;
  sums->spread += mass * slope * (v - s->mode.v);
  for (size_t k = 0; k < count; k++) {
    s->score[k] -= s->at_mode[k];
    sums->score[k] += mass * s->score[k];
  }
  if (!s->curved)
    return;
  for (size_t col = 0; col < count; col++)
    for (size_t row = col; row < count; row++)
      sums->square[col * count + row] += mass * s->score[col] * s->score[row];
  sae_vec->combine(n, 1, s->d2_mean + s->first, mass, s->area.d.d2, 0, s->d2_mean + s->first);
  sae_vec->combine(n, 1, s->d2_by_v + s->first, mass * v, s->area.d.d2, 0, s->d2_by_v + s->first);
  sums->sigma_sigma += mass * v * v * sae_vec->sum(n, s->area.d.d2);
}

/* `weight` is that of the point in an integral of exp(G) over v. */
static void add_node(sweep *s, double v, double weight) {
  const double value = sae_area_density(&s->area, v, true);
  const double mass = weight * exp(value - s->mode.value);
  if (mass > 1e-200)
    add_point(s, v, value, mass);
}

/* Adaptive nodes move with theta: `drift` is the derivative of the mode, and `shrink` that of minus
 * log sd. Both follow from G'(mode) = 0, and need the derivatives at the mode. */
static void follow_mode(sweep *s) {
  const size_t p = s->likelihood->data.p;
  const sae_glmm_area *area = &s->area;
  const double sigma = area->sigma;
  const double variance = s->mode.sd * s->mode.sd;
  project(s, area->d.d2, area->shape * sigma, s->drift);
  project(s, area->d.d3, area->shape * sigma * sigma, s->shrink);
  const double first = area->shape * sae_vec->sum(area->cells.n, area->d.d1);
  const double second = s->drift[p];
  const double third = s->shrink[p];
  s->drift[p] = first + s->mode.v * second;
  s->shrink[p] = 2 * second + s->mode.v * third;
  s->drift[p + 1] = sigma * first;
  s->shrink[p + 1] = sigma * second;
  for (size_t k = 0; k < p + 2; k++) {
    s->drift[k] *= variance;
    s->shrink[k] = -variance * (s->shrink[k] + sigma * third * s->drift[k]) / 2;
  }
}

/* E G' is zero, so the points may be taken to move with the edge. That takes out of the gradient
 * the pole that S has there. */
static void follow_edge(sweep *s) {
  const sae_glmm_data *data = &s->likelihood->data;
  size_t least = 0;
  for (size_t i = 1; i < s->area.cells.n; i++)
    least = s->area.cells.eta[i] < s->area.cells.eta[least] ? i : least;
  for (size_t k = 0; k < data->p; k++)
    s->drift[k] = -data->q[k * data->cells + s->first + least] / s->area.sigma;
  s->drift[data->p] = (s->mode.room - s->mode.v) / s->area.sigma;
}

static void add_hermite(sweep *s) {
  const sae_integration *rule = &s->likelihood->integration;
  follow_mode(s);
  if (rule->points == 1 || s->area.sigma == 0) {
    add_point(s, s->mode.v, s->mode.value, s->mode.sd);
    return;
  }
  for (size_t k = 0; k < rule->points; k++)
    add_node(s, s->mode.v + s->mode.sd * rule->node[k], s->mode.sd * rule->weight[k]);
}

static void add_trapezoid(sweep *s) {
  const size_t points = s->likelihood->integration.points;
  double low = 0;
  double high = 0;
  sae_area_range(&s->area, s->mode, &low, &high);
  if (s->mode.room < 10 * s->mode.sd)
    follow_edge(s);
  const double step = (high - low) / (double)(points - 1);
  for (size_t k = 0; k < points; k++) {
    const double at = low + (double)k * step;
    add_node(s, s->mode.v + sae_unfold(at, s->mode.room),
             0.3989422804014327 * step * exp(at / s->mode.room));
  }
}

/* A Metropolis-Hastings chain whose proposals are logistic around the mode. Their tails are heavier
 * than the posterior's, so it forgets its start within a few steps. */
static void add_chain(sweep *s, size_t area) {
  enum { BURN_IN = 20 };
  const sae_integration *rule = &s->likelihood->integration;
  sae_stream stream = rule->stream;
  stream.key = sae_mix(stream.key + area);
  double v = s->mode.v;
  double importance = s->mode.value + log(4);
  double stayed = 0;
  for (size_t draw = 0; draw <= BURN_IN + rule->points; draw++) {
    const double u = sae_uniform(stream, 2 * draw);
    const double proposal = s->mode.v + 0.7 * s->mode.sd * log(u / (1 - u));
    const double other = sae_area_density(&s->area, proposal, false) - log(u * (1 - u));
    if (log(sae_uniform(stream, 2 * draw + 1)) < other - importance ||
        draw == BURN_IN + rule->points) {
      if (stayed > 0)
        add_point(s, v, sae_area_density(&s->area, v, true), stayed);
      v = proposal;
      importance = other;
      stayed = 0;
    }
    stayed += draw >= BURN_IN;
    if (draw % 64 == 63 && !sae_continue(s->likelihood->worker, 64 * (200 + 5 * s->area.cells.n)))
      return;
  }
}

static void add_area(sweep *s, size_t area, sae_slope *slope) {
  sae_glmm_likelihood *likelihood = s->likelihood;
  const size_t count = likelihood->n_theta;
  const size_t p = likelihood->data.p;
  const size_t n = s->area.cells.n;
  point_sums *sums = &s->sums;
  s->mode = sae_area_mode(&s->area, s->area.sigma == 0 ? 0 : likelihood->modes[area]);
  if (!isfinite(s->mode.value)) {
    slope->value = -INFINITY;
    return;
  }
  likelihood->modes[area] = s->mode.v;
  likelihood->most_information =
      fmax(likelihood->most_information, -s->area.shape * sae_vec->sum(n, s->area.d.d2));
  score_at(s, s->mode.v, s->mode.value, s->at_mode);
  *sums = (point_sums){.score = sums->score, .square = sums->square};
  memset(sums->score, 0, count * sizeof(double));
  memset(sums->square, 0, count * count * sizeof(double));
  memset(s->drift, 0, (p + 2) * sizeof(double));
  memset(s->shrink, 0, (p + 2) * sizeof(double));
  if (likelihood->integration.kind == SAE_HERMITE)
    add_hermite(s);
  else if (likelihood->integration.kind == SAE_TRAPEZOID)
    add_trapezoid(s);
  else
    add_chain(s, area);

  const double share = 1 / sums->mass;
  slope->value += s->mode.value + log(sums->mass);
  slope->noise += 1e-14 * (fabs(s->mode.value) + 1);
  for (size_t k = 0; k < count; k++) {
    sums->score[k] *= share;
    slope->gradient[k] += s->at_mode[k] + sums->score[k] + share * sums->slope * s->drift[k] -
                          (1 + share * sums->spread) * s->shrink[k];
  }
  if (!slope->information)
    return;
  for (size_t col = 0; col < count; col++) {
    for (size_t row = col; row < count; row++)
      likelihood->missing[col * count + row] +=
          share * sums->square[col * count + row] - sums->score[col] * sums->score[row];
    if (count > p + 1) /* each score is proportional to the shape */
      slope->information[col * count + p + 1] -= s->at_mode[col] + sums->score[col];
  }
  slope->information[p * count + p] -= s->area.shape * share * sums->sigma_sigma;
  sae_vec->affine(n, share, s->d2_mean + s->first, 0, s->d2_mean + s->first);
  sae_vec->affine(n, share, s->d2_by_v + s->first, 0, s->d2_by_v + s->first);
}

static void finish_information(const sweep *s, double *information) {
  const sae_glmm_data *data = &s->likelihood->data;
  const size_t count = s->likelihood->n_theta;
  for (size_t col = 0; col < data->p; col++) {
    const double *q = data->q + col * data->cells;
    sae_vec->multiply(data->cells, q, s->d2_mean, s->area.eta);
    for (size_t row = col; row < data->p; row++)
      information[col * count + row] =
          -s->area.shape * sae_vec->dot(data->cells, s->area.eta, data->q + row * data->cells);
    information[col * count + data->p] = -s->area.shape * sae_vec->dot(data->cells, q, s->d2_by_v);
  }
  sae_vec->combine(count * count, 1, information, -1, s->likelihood->missing, 0, information);
}

/* The areas were summed at |sigma|. At zero, sigma is held there, which makes this the ordinary
 * generalised linear model. */
static void restore_sign(double sigma, size_t p, size_t count, sae_slope *slope) {
  const double sign = sigma < 0 ? -1 : sigma > 0;
  slope->gradient[p] *= sign;
  for (size_t k = 0; k < count && slope->information; k++)
    slope->information[k < p ? k * count + p : p * count + k] *= k == p ? sign * sign : sign;
  if (slope->information && sigma == 0)
    slope->information[p * count + p] = 1;
}

bool sae_glmm_slope(const double *theta, sae_slope *slope, void *context) {
  sae_glmm_likelihood *likelihood = context;
  const sae_glmm_data *data = &likelihood->data;
  const size_t count = likelihood->n_theta;
  const size_t p = data->p;
  sweep s = carve_sweep(data->cells, p, SAE_CARVING(likelihood->work));
  s.likelihood = likelihood;
  s.curved = slope->information != NULL;
  s.area.family = data->family;
  s.area.sigma = fabs(theta[p]);
  s.area.shape = count > p + 1 ? exp(theta[p + 1]) : 1;
  sae_vec->linear(data->cells, p, data->q, data->cells, theta, s.fixed);
  sae_vec->combine(data->cells, 1, s.fixed, 1, data->offset, 0, s.fixed);
  slope->value = slope->noise = likelihood->most_information = 0;
  memset(slope->gradient, 0, count * sizeof(double));
  if (slope->information) {
    memset(slope->information, 0, count * count * sizeof(double));
    memset(likelihood->missing, 0, count * count * sizeof(double));
    memset(s.d2_mean, 0, data->cells * sizeof(double));
    memset(s.d2_by_v, 0, data->cells * sizeof(double));
  }
  for (size_t area = 0; area < data->m && isfinite(slope->value); area++) {
    s.first = (size_t)data->start[area];
    s.area.cells = (sae_cells){(size_t)data->start[area + 1] - s.first, s.fixed + s.first,
                               data->first + s.first, data->second + s.first};
    add_area(&s, area, slope);
    if (!sae_continue(likelihood->worker, 20 * (200 + 5 * s.area.cells.n)))
      return false;
  }
  if (slope->information)
    finish_information(&s, slope->information);
  if (count > p + 1) {
    double constant[3];
    sae_gamma_constant(data, 0, data->cells, s.area.shape, constant);
    slope->value += constant[0];
    slope->gradient[p + 1] += constant[1];
    if (slope->information)
      slope->information[count * count - 1] -= constant[2];
  }
  restore_sign(theta[p], p, count, slope);
  return true;
}
