#include "smoothing.h"

#include "kernels.h"
#include "quadrature.h"

#include <math.h>
#include <string.h>

/* A normal is cut this many standard deviations out, which leaves room for an h that grows
 * exponentially and so moves the mass of the integrand outwards. */
static const double REACH = 10;
/* In units of least_sd. With half of that variance in the table, the trapezoid rule's error is
 * exp(-2 pi^2 / (4 SPACING^2)) = 4e-14. */
static const double SPACING = 0.4;
static const double MAX_NODES = 1e5;
static const double TOLERANCE = 1e-11;

enum { ALIGN = 8, POINTS = 17, MAX_PIECES = 256 };

sae_status sae_plan_grid(double low, double high, double least_sd, double most_sd, sae_grid *grid) {
  const double spacing = SPACING * least_sd;
  grid->least_sd = least_sd;
  grid->low = low - REACH * most_sd;
  grid->high = high + REACH * most_sd;
  grid->first = ALIGN * floor(grid->low / spacing / ALIGN);
  const double nodes = ALIGN * (floor(grid->high / spacing / ALIGN) + 1) - grid->first;
  if (!(nodes >= ALIGN && nodes <= MAX_NODES && fabs(grid->first) < 1e14))
    return SAE_RANGE_TOO_WIDE;
  grid->nodes = (size_t)nodes;
  return SAE_OK;
}

/* The whole groups of ALIGN nodes that lie within REACH sd of [low, high]. */
static sae_node_range nodes_near(const sae_grid *grid, double low, double high, double sd) {
  const double per_group = 1 / (SPACING * grid->least_sd * ALIGN);
  const double groups = (double)grid->nodes / ALIGN;
  const double from = (low - REACH * sd) * per_group - grid->first / ALIGN;
  const double to = (high + REACH * sd) * per_group - grid->first / ALIGN + 1;
  if (!(from < groups && to > 0 && from < to))
    return (sae_node_range){0, 0};
  const size_t first = from > 0 ? (size_t)from : 0;
  const size_t end = (size_t)(to < groups ? to : groups);
  return (sae_node_range){ALIGN * first, ALIGN * (end - first)};
}

/* Adds weight times the N(centre, sd^2) density to the nodes. */
static void add_density(const sae_grid *grid, double centre, double sd, double weight,
                        double *values) {
  const double spacing = SPACING * grid->least_sd;
  const sae_node_range near = nodes_near(grid, centre, centre, sd);
  sae_vec->add_bell(near.count, ((grid->first + (double)near.first) * spacing - centre) / sd,
                    spacing / sd, 0.3989422804014327 * weight / sd, values + near.first);
}

sae_node_range sae_grid_masses(const sae_grid *grid, size_t n, const double *mean,
                               const double *weight, double sd, double *mass) {
  const double rest = sqrt(sd * sd - grid->least_sd * grid->least_sd / 2);
  double low = INFINITY;
  double high = -INFINITY;
  for (size_t i = 0; i < n; i++) {
    low = mean[i] < low ? mean[i] : low;
    high = mean[i] > high ? mean[i] : high;
  }
  const sae_node_range range = nodes_near(grid, low, high, rest);
  memset(mass + range.first, 0, range.count * sizeof(double));
  for (size_t i = 0; i < n; i++)
    add_density(grid, mean[i], rest, weight[i] * SPACING * grid->least_sd, mass);
  return range;
}

/* Clenshaw-Curtis on [0, 1], with the rule on every second point nested in it. The points include
 * both ends, so that no jump can hide beside one. */
typedef struct {
  double point[POINTS], weight[POINTS], excess[POINTS]; /* excess: fine minus coarse weight */
} rule;

static double curtis_weight(int k, int intervals) {
  const double pi = 3.141592653589793;
  double weight = 1;
  for (int j = 1; 2 * j <= intervals; j++)
    weight -= (2 * j == intervals ? 1 : 2) * cos(2 * pi * j * k / intervals) / (4 * j * j - 1);
  return weight * (k == 0 || k == intervals ? 0.5 : 1) / intervals;
}

static rule curtis_rule(void) {
  rule r;
  for (int k = 0; k < POINTS; k++) {
    r.point[k] = (1 - cos(3.141592653589793 * k / (POINTS - 1))) / 2;
    r.weight[k] = curtis_weight(k, POINTS - 1);
    r.excess[k] = r.weight[k] - (k % 2 == 0 ? curtis_weight(k / 2, POINTS / 2) : 0);
  }
  return r;
}

typedef struct {
  double start, width, error;
  double value[POINTS];
} piece;

typedef struct {
  rule rule;
  sae_integrand *h;
  void *context;
} integral;

static bool evaluate_piece(const integral *job, double start, double width, piece *out) {
  out->start = start;
  out->width = width;
  sae_vec->affine(POINTS, width, job->rule.point, start, out->value);
  if (!job->h(POINTS, out->value, job->context))
    return false;
  out->error = width * fabs(sae_vec->dot(POINTS, job->rule.excess, out->value));
  return true;
}

/* Halves the worst piece of a panel until h is resolved. The number of pieces, or 0 if stopped. */
static size_t resolve_panel(const integral *job, double start, double width, piece *pieces) {
  if (!evaluate_piece(job, start, width, &pieces[0]))
    return 0;
  double largest = 0;
  for (size_t k = 0; k < POINTS; k++)
    largest = fmax(largest, fabs(pieces[0].value[k]));
  size_t count = 1;
  for (; count < MAX_PIECES; count++) {
    piece *worst = pieces;
    for (size_t i = 1; i < count; i++)
      worst = pieces[i].error > worst->error ? &pieces[i] : worst;
    if (!(worst->error > TOLERANCE * width * largest))
      break;
    const double half = worst->width / 2;
    if (!evaluate_piece(job, worst->start + half, half, &pieces[count]) ||
        !evaluate_piece(job, worst->start, half, worst))
      return 0;
  }
  return count;
}

sae_status sae_smooth(const sae_grid *grid, sae_integrand *h, void *context, bool finely,
                      double *table) {
  const integral job = {curtis_rule(), h, context};
  const double width = SPACING * grid->least_sd / (finely ? 4 : 1);
  const double narrow_sd = grid->least_sd / sqrt(2);
  const double first = floor(grid->low / width);
  const size_t panels = (size_t)(ceil(grid->high / width) - first);
  piece pieces[MAX_PIECES];
  memset(table, 0, grid->nodes * sizeof(double));
  for (size_t panel = 0; panel < panels; panel++) {
    const size_t count = resolve_panel(&job, (first + (double)panel) * width, width, pieces);
    if (count == 0)
      return SAE_STOPPED;
    for (const piece *at = pieces; at < pieces + count; at++)
      for (size_t k = 0; k < POINTS; k++)
        if (at->value[k] != 0)
          add_density(grid, at->start + at->width * job.rule.point[k], narrow_sd,
                      at->width * job.rule.weight[k] * at->value[k], table);
  }
  return SAE_OK;
}

sae_status sae_plan_panels(double low, double high, double width, sae_grid *grid) {
  *grid = (sae_grid){.least_sd = width, .low = low, .high = high, .first = floor(low / width)};
  const double nodes = SAE_LEGENDRE_POINTS * (floor(high / width) + 1 - grid->first);
  if (!(nodes > 0 && nodes <= MAX_NODES))
    return SAE_RANGE_TOO_WIDE;
  grid->nodes = (size_t)nodes;
  return SAE_OK;
}

/* Shares a mass at x among the nodes, by the values of their Lagrange polynomials. */
static void share_among(const double *node, const double *scale, double x, double mass,
                        double *weights) {
  double before[SAE_LEGENDRE_POINTS];
  for (int k = 0; k < SAE_LEGENDRE_POINTS; k++) {
    before[k] = mass;
    mass *= x - node[k];
  }
  double after = 1;
  for (int k = SAE_LEGENDRE_POINTS - 1; k >= 0; k--) {
    weights[k] += before[k] * after * scale[k];
    after *= x - node[k];
  }
}

sae_status sae_weigh_panels(const sae_grid *grid, sae_integrand *h, void *context, double *table) {
  enum { PARTS = 8 }; /* of a panel, for a first look at h as close as in sae_smooth() */
  const integral job = {curtis_rule(), h, context};
  const double width = grid->least_sd;
  double node[SAE_LEGENDRE_POINTS];
  double scale[SAE_LEGENDRE_POINTS];
  piece pieces[MAX_PIECES];
  sae_legendre(0, 1, node, scale);
  for (int k = 0; k < SAE_LEGENDRE_POINTS; k++) {
    scale[k] = 1;
    for (int j = 0; j < SAE_LEGENDRE_POINTS; j++)
      scale[k] /= j == k ? 1 : node[k] - node[j];
  }
  memset(table, 0, grid->nodes * sizeof(double));
  for (size_t part = 0; part < grid->nodes / SAE_LEGENDRE_POINTS * PARTS; part++) {
    const size_t panel = part / PARTS;
    const double start = (grid->first + (double)panel) * width;
    const size_t count =
        resolve_panel(&job, start + (double)(part % PARTS) * width / PARTS, width / PARTS, pieces);
    if (count == 0)
      return SAE_STOPPED;
    for (const piece *at = pieces; at < pieces + count; at++)
      for (size_t k = 0; k < POINTS; k++)
        share_among(node, scale, (at->start + at->width * job.rule.point[k] - start) / width,
                    at->width * job.rule.weight[k] * at->value[k],
                    table + panel * SAE_LEGENDRE_POINTS);
  }
  return SAE_OK;
}
