/* Units of the flexible model, drawn given their area's effects. */
#include "flex.h"

#include <string.h>

/* Further streams of the same units differ in these bits of their `draw`. */
static const uint32_t FOR_PARTS = 1U << 31, FOR_CLUSTERS = 1U << 30;

/* A unit is in the mass if `uniform` is below `chance`. Otherwise t = mean + sd z, and its
 * cluster's effect. */
typedef struct {
  SAE_ALIGNED double z[SAE_TILE];
  double uniform[SAE_TILE], chance[SAE_TILE], sd[SAE_TILE], mean[SAE_TILE];
} unit_parts;

/* One uniform number says whether a unit is in the mass, and then which value or component it has.
 */
static void draw_parts(const sae_model *model, const double *params, const double *effect,
                       const sae_tile *tile, sae_stream stream, uint64_t first, unit_parts *out) {
  const bool has_mass = sae_flex_options_of(model)->has_mass;
  const sae_shape *shape = sae_shape_of(model, params);
  const size_t n = tile->n;
  sae_normals(stream, first, n, out->z);
  sae_vec->affine(n, exp(effect[SAE_SPREAD_EFFECT]), tile->eta + SAE_TILE, 0, out->sd);
  sae_vec->affine(n, 1 + effect[SAE_SLOPE_EFFECT], tile->eta, effect[SAE_LEVEL_EFFECT], out->mean);
  if (!has_mass && !(shape->components > 1))
    return;
  stream.draw ^= FOR_PARTS;
  sae_normals(stream, first, n, out->uniform);
  sae_vec->normal_cdf(n, out->uniform, out->uniform);
  if (has_mass)
    sae_chances_given(effect, tile, out->chance);
  else
    memset(out->chance, 0, n * sizeof(double));
  const double spread[SAE_MOST_COMPONENTS] = {sqrt(shape->var[0]), sqrt(shape->var[1]),
                                              sqrt(shape->var[2])};
  const double second = shape->components > 2 ? shape->share[0] + shape->share[1] : INFINITY;
  for (size_t i = 0; i < n && shape->components > 1; i++) {
    const double rest = out->uniform[i] - out->chance[i];
    const double whole = 1 - out->chance[i];
    const int k = (rest > shape->share[0] * whole) + (rest > second * whole);
    out->mean[i] += out->sd[i] * shape->mean[k];
    out->sd[i] *= spread[k];
  }
}

static void join_parts(const sae_model *model, const double *params, size_t n,
                       const unit_parts *parts, double *y) {
  const sae_flex_options *options = sae_flex_options_of(model);
  const sae_shape *shape = sae_shape_of(model, params);
  sae_vec->multiply(n, parts->z, parts->sd, y);
  sae_vec->combine(n, 1, y, 1, parts->mean, 0, y);
  sae_from_latent(options, shape, n, y);
  for (size_t i = 0; i < n && options->has_mass; i++) {
    const double uniform = parts->uniform[i];
    const double negative = parts->chance[i] * shape->negative_share;
    if (uniform < negative)
      y[i] = shape->negative[(int)(uniform / negative * SAE_NEGATIVES) % SAE_NEGATIVES];
    else
      y[i] = uniform < parts->chance[i] ? 0 : y[i];
  }
}

/* A census has no clusters, so each of its units has a cluster's effect of its own. */
void sae_draw_flex_units(const sae_model *model, const double *params, const double *effect,
                         const sae_tile *tile, sae_noise noise, uint64_t first, double *y) {
  const double cluster = sae_shape_of(model, params)->cluster;
  unit_parts parts;
  draw_parts(model, params, effect, tile, noise.stream, first, &parts);
  if (cluster > 0) {
    sae_vec->multiply(tile->n, parts.sd, parts.sd, parts.sd);
    sae_vec->affine(tile->n, 1, parts.sd, cluster, parts.sd);
    sae_vec->sqrt(tile->n, parts.sd, parts.sd);
  }
  join_parts(model, params, tile->n, &parts, y);
}

/* An area's sample, a tile at a time. */
typedef struct {
  unit_parts parts;
  double clusters[SAE_TILE]; /* each unit's cluster's effect */
  bool opens[SAE_TILE];      /* the unit is its cluster's first */
  size_t at, n;
} sample_tile;

/* A cluster's effect is keyed by the position of its first row in the area. */
static bool next_tile(const sae_model *model, const sae_replicate *replicate, size_t area,
                      const double *effect, sample_tile *out) {
  const sae_survey *survey = &model->survey;
  const size_t first = (size_t)survey->start[area];
  double own = out->n > 0 ? out->clusters[out->n - 1] : 0;
  out->at += out->n;
  out->n = sae_tile_length(out->at, (size_t)survey->start[area + 1] - first);
  if (out->n == 0)
    return false;
  double eta[3 * SAE_TILE];
  const sae_covariates rows = sae_survey_rows(survey, area, first + out->at, out->n);
  const sae_tile tile = {.n = rows.n, .eta = eta};
  sae_stream stream = sae_sample_noise(replicate, survey, area).stream;
  sae_flex_law.describe(model, replicate->params, &rows, eta, NULL);
  draw_parts(model, replicate->params, effect, &tile, stream, out->at, &out->parts);
  const double *cluster = sae_row_clusters(survey);
  const double sd = sqrt(sae_shape_of(model, replicate->params)->cluster);
  stream.draw ^= FOR_CLUSTERS;
  if (cluster)
    sae_normals(stream, out->at, out->n, out->clusters);
  for (size_t i = 0, row = first + out->at; i < out->n; i++, row++) {
    out->opens[i] = !cluster || row == first || cluster[row] != cluster[row - 1];
    own = cluster && out->opens[i] ? sd * out->clusters[i] : own;
    out->clusters[i] = own;
  }
  return true;
}

void sae_draw_flex_sample(const sae_model *model, const sae_replicate *replicate, size_t area,
                          const double *effect, double *y, size_t stride) {
  (void)stride;
  sample_tile tile;
  tile.at = tile.n = 0;
  while (next_tile(model, replicate, area, effect, &tile)) {
    sae_vec->combine(tile.n, 1, tile.parts.mean, 1, tile.clusters, 0, tile.parts.mean);
    join_parts(model, replicate->params, tile.n, &tile.parts, y + tile.at);
  }
}

/* The sums of some errors' precisions, and of the errors times those. */
typedef struct {
  double precision, error;
} evidence;

static void close_cluster(double variance, evidence *cluster, evidence *area) {
  const double shrinkage = 1 / (1 + variance * cluster->precision);
  area->precision += shrinkage * cluster->precision;
  area->error += shrinkage * cluster->error;
  *cluster = (evidence){0, 0};
}

/* Given each unit's component, its t is the level plus a normal error. */
void sae_narrow_flex_levels(const sae_model *model, const sae_drawn_survey *drawn, double *work,
                            sae_level *levels) {
  (void)work;
  const bool has_mass = sae_flex_options_of(model)->has_mass;
  const double variance = sae_shape_of(model, drawn->replicate->params)->cluster;
  for (size_t area = 0; area < model->survey.m; area++) {
    const double *effect = drawn->effects + area * SAE_FLEX_EFFECTS;
    evidence cluster = {0, 0};
    evidence all = {0, 0};
    sample_tile tile;
    tile.at = tile.n = 0;
    while (next_tile(model, drawn->replicate, area, effect, &tile)) {
      for (size_t i = 0; i < tile.n; i++) {
        const double sd = tile.parts.sd[i];
        if (tile.opens[i])
          close_cluster(variance, &cluster, &all);
        if (has_mass && tile.parts.uniform[i] < tile.parts.chance[i])
          continue;
        cluster.precision += 1 / (sd * sd);
        cluster.error += (sd * tile.parts.z[i] + tile.clusters[i]) / (sd * sd);
      }
    }
    close_cluster(variance, &cluster, &all);
    levels[area] =
        sae_observe_level(levels[area], effect[SAE_LEVEL_EFFECT], all.precision, all.error);
  }
}
