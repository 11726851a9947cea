/* The census pass: predictions, and in bootstrap replicates true values, over one chunk of whole
 * areas.
 *
 * A domain is what a row of the results is about: an area, or a group of `by`. A segment is the
 * part of one domain that lies in one area, or a piece of that beside its other pieces. A cell is a
 * set of alike units of one segment. */
#ifndef SAE_CENSUS_H
#define SAE_CENSUS_H

#include "lines.h"
#include "replicate.h"

typedef struct {
  size_t cells, segments, domains;
  const double *x;      /* cells x p */
  const double *count;  /* cells: the units to predict; whole numbers if they are ever drawn */
  const double *weight; /* cells: the weight of each of those units */
  const double *offset; /* cells, or NULL */
  const double *scale;  /* cells, or NULL: see sae_tile */
  const double *z;      /* cells x z_columns, or NULL: see sae_view */
  const double *line;   /* cells, or NULL: their own poverty lines, equal ones side by side */

  const int *domain_start;     /* domains + 1: each domain's first segment */
  const int *cell_start;       /* segments + 1: each segment's first cell */
  const int *area;             /* segments: the area's index in the survey, or -1 */
  const uint64_t *area_place;  /* segments: keys the area's effect */
  const uint64_t *units_place; /* segments: keys the units' errors */
  /* Both NULL, unless areas have parents. */
  const uint64_t *parent_place; /* segments */
  const int *sibling;           /* segments: a sampled area of the same parent, or -1 */

  /* The sampled units that belong to the population, and whose values are therefore known. */
  const int *observed_start; /* segments + 1 */
  const int *observed_unit;  /* the unit's row in the survey, from 0 */
  const double *observed_weight;
  const double *observed_line; /* NULL without `line` */
  /* Their values count in the truth, but they are predicted like the others. For linear means. */
  bool ignores_observed;

  /* The cells stand for infinitely many units: a true value is an expectation given the effect. */
  bool infinite;
  /* Only means are asked for, and the law can draw the mean of a cell at once. */
  bool pooled;
} sae_census;

static inline sae_site sae_segment_site(const sae_census *census, size_t segment) {
  return (sae_site){census->area_place[segment],
                    census->parent_place ? census->parent_place[segment] : 0,
                    census->area[segment]};
}

/* Fitted models to predict with: of the observed survey, or one for each replicate. */
typedef struct {
  size_t count;
  const double *params;             /* n_params x count */
  const double *posteriors;         /* posterior_size x m x count */
  const double *line;               /* count: the poverty line of the prediction */
  const double *true_line;          /* count: that of the true value */
  const sae_replicates *replicates; /* NULL for the observed survey */
  const double *effects;   /* NULL, or effect_size x count: taken as known for every area */
  const sae_level *levels; /* NULL, or m x count */
  /* The fits are draws from a posterior, whose joint effects take the place of `posteriors`. As
   * replicates they keep the observed sample, and have only true values. */
  bool are_draws;
  uint32_t first_draw; /* how many come before these */
} sae_fits;

static inline bool sae_redraws_sample(const sae_fits *fits) {
  return fits->replicates && !fits->are_draws;
}

/* Each replicate's estimate of the MSE, for which see docs/errors.md. Laid out as `predicted`. */
typedef struct {
  double *square;
  double *level; /* NULL without `levels`: has the mean 0, and goes with `square` */
  /* NULL, unless segments are still to be added up. `square` then lacks
   * actual^2 - curved^2 + centred^2, and all five add up. */
  double *actual, *curved, *centred;
  /* NULL, unless segments of one area are to be added up. `square` then also lacks the squares of
   * these two, which add up within the area. */
  double *straight, *bent;
} sae_squares;

/* The indicators of the observed fit's first `count` simulated populations. Then their mean, or
 * that of all L if those are more. Then how much more simulation variance the estimate has than
 * that. */
typedef struct {
  size_t count;
  double *values; /* indicators x (count + 2) x domains, or NULL */
} sae_anchor;

enum { SAE_MOST_ANCHORS = 128 };

/* An anchor's own simulation error is in every replicate, so a small L is not enough for it. */
static inline size_t sae_anchor_count(size_t simulations) {
  return simulations >= 50 && simulations < SAE_MOST_ANCHORS ? simulations : SAE_MOST_ANCHORS;
}

typedef struct {
  const sae_model *model;
  const sae_host *host;
  sae_census census;
  sae_fits fits;
  sae_indicators indicators;
  sae_prediction_type type;
  size_t simulations; /* L */
  uint64_t seed;
  double line;       /* that of the observed fit */
  bool lines_differ; /* from it, in the replicates */
  /* rows x indicators x fits. `truth` is NULL without replicates, and both may be if there are
   * `squares`. */
  double *predicted, *truth;
  sae_squares squares;
  sae_anchor anchor; /* written for the observed fit, and read for replicates */
} sae_pass;

/* Additive indicators, by integration. A row is a segment, and holds weighted sums. */
sae_status sae_census_sums(const sae_pass *pass);

/* All other indicators, by simulation. A row is a domain. */
sae_status sae_census_simulate(const sae_pass *pass);

/* What follows is shared by the two. */

/* Per-thread arrays for one area at a time. */
typedef struct {
  double *posterior, *effect, *sample;
} sae_area_scratch;

static inline sae_area_scratch sae_carve_area_scratch(const sae_model *model,
                                                      sae_workspace *space) {
  sae_area_scratch s;
  s.posterior = sae_carve(space, model->posterior_size);
  s.effect = sae_carve(space, model->effect_size);
  s.sample = sae_carve(space, model->survey.largest * model->survey.width);
  return s;
}

/* What fit `fit` takes the effect of a segment's area to be, under the pass's type of prediction.
 */
void sae_segment_posterior(const sae_pass *pass, size_t fit, size_t segment, sae_area_scratch s,
                           double *posterior);

/* In a replicate whose fit has `levels`: the posterior of the level of the segment's area, and then
 * its prior. Leaves the true effect in the scratch. */
void sae_segment_levels(const sae_pass *pass, size_t fit, size_t segment, sae_area_scratch s,
                        sae_level *levels);

/* The response of the sample of the segment's area, as fit `fit` saw it, indexed from the area's
 * first unit. NULL if the segment has no observed units. */
const double *sae_segment_sample(const sae_pass *pass, size_t fit, size_t segment,
                                 sae_area_scratch s);

/* Copies the values of observed units first, ..., first + n - 1 out of such a sample, into
 * columns SAE_TILE apart if the response is wide. */
void sae_gather_observed(const sae_pass *pass, size_t segment, const double *sample, size_t first,
                         size_t n, double *y);

/* Walks the units of a segment a tile at a time. In a pooled census each cell is one unit. */
typedef struct {
  size_t n;          /* units in this tile */
  uint64_t position; /* of its first unit in the segment */
  size_t first_cell, n_cells;
  size_t singles;            /* its first so many units are each a cell */
  uint16_t offset[SAE_TILE]; /* each further unit's cell, from first_cell */
  size_t next_cell, end_cell;
  bool all_single; /* may be set, if it is known that each cell is one unit */
  double used;     /* units of next_cell already walked */
} sae_units;

void sae_start_units(const sae_census *census, size_t segment, sae_units *units);
bool sae_next_units(const sae_census *census, sae_units *units);

/* Repeats a column of the census for each unit of the tile. */
void sae_unit_values(const sae_units *units, const double *by_cell, double *out);

sae_covariates sae_cell_rows(const sae_census *census, size_t segment, size_t first, size_t n);

/* The law's `describe` for n <= SAE_TILE cells of a segment, and for a tile of its units. */
const double *sae_describe_cells(const sae_pass *pass, size_t segment, size_t first, size_t n,
                                 const double *params, double *eta, double *scale);
const double *sae_describe_units(const sae_pass *pass, size_t segment, const sae_units *units,
                                 const double *params, double *eta, double *scale);

/* The tile of a segment's cells from `first`, whose weights are those of all their units. */
typedef struct {
  SAE_ALIGNED double eta[SAE_WIDE_TILE];
  double weight[SAE_TILE], scale[SAE_TILE], line[SAE_TILE];
  sae_tile tile;
} sae_cell_tile;

void sae_read_cells(const sae_pass *pass, size_t segment, size_t first, const double *params,
                    sae_cell_tile *out);

/* census_tables.c */

/* Predictors first, ..., count - 1 need tables. Each must serve `ends` posteriors in every segment.
 */
typedef struct {
  sae_predictor *predictors;
  size_t first, count, ends;
  void (*posterior)(const sae_pass *pass, size_t predictor, size_t segment, size_t end,
                    sae_area_scratch s, double *posterior);
} sae_table_order;

/* Raises *largest to the nodes of the largest table. */
sae_status sae_make_tables(const sae_pass *pass, sae_table_order order, size_t *largest);

/* Writes sums[indicators] to its place in one of the results. */
void sae_store_row(const sae_pass *pass, size_t rows, size_t row, size_t fit, const double *sums,
                   double *results);

#endif
