/* The two tables of functions behind which every model stands: sae_model_type, for the survey, and
 * sae_law, for the population. The engine knows no more of a model than this.
 *
 * Three kinds of array pass through the engine, which knows only their lengths:
 *   params  the parameters, starting with the p coefficients of the linear predictor x'beta;
 *   effect  the random effect of one area;
 *   belief  a distribution of that effect.
 * Every function may run on any thread, and none allocates. */
#ifndef SAE_MODEL_H
#define SAE_MODEL_H

#include "../engine/indicators.h"
#include "../engine/runner.h"
#include "../numeric/random.h"
#include "../numeric/smoothing.h"
#include "../numeric/workspace.h"
#include "noise.h"
#include "transform.h"

/* n rows in m areas, sorted by area. */
typedef struct {
  size_t n, p, m;
  size_t largest;          /* rows in the largest area */
  const int *start;        /* m + 1: each area's first row */
  const uint64_t *place;   /* m: keys the area's random numbers */
  const double *y;         /* n */
  const double *known_var; /* n, or NULL: known sampling variances */
  const double *x;         /* n x p */
  const double *q;         /* n x p: x %*% basis, with orthonormal columns. Fits work on this. */
  const double *basis;     /* p x p, upper triangular */
} sae_survey;

typedef struct {
  const char *method;
  sae_transform transform; /* a parameter that is NaN is to be estimated */
} sae_settings;

enum { SAE_ZERO_VARIANCE = 1, SAE_TRANSFORM_AT_BOUND = 2 };

typedef struct {
  double log_likelihood;
  int flags;
  double *covariance; /* p x p, or NULL: receives that of the coefficients of q */
} sae_report;

/* A bootstrap world: parameters taken as true, and the random numbers of one replicate. */
typedef struct {
  const double *params;
  uint64_t seed;
  uint32_t replicate;
  /* Each NULL in a parametric world. */
  const sae_pool *effects, *errors;
  const double *own_errors; /* n: the survey's units keep their own residuals */
} sae_world;

static inline sae_noise sae_world_noise(const sae_world *world, uint64_t place,
                                        sae_purpose purpose) {
  return (sae_noise){.stream = sae_stream_for(world->seed, place, purpose, world->replicate, 0),
                     .pool = purpose == SAE_FOR_TRUE_EFFECT ? world->effects : world->errors};
}

/* The noise of one area's sampled units. */
static inline sae_noise sae_sample_noise(const sae_world *world, const sae_survey *survey,
                                         size_t area) {
  sae_noise noise = sae_world_noise(world, survey->place[area], SAE_FOR_SURVEY_UNITS);
  noise.own = world->own_errors ? world->own_errors + survey->start[area] : NULL;
  return noise;
}

/* Up to SAE_TILE cells or units of one area. */
typedef struct {
  size_t n;
  const double *eta;    /* x'beta */
  const double *weight; /* what each counts for in a sum */
  /* NULL, or a factor on the spread of each draw. It lets one draw stand for a mean of many. */
  const double *scale;
} sae_tile;

static inline size_t sae_tile_length(size_t at, size_t end) {
  return end - at < SAE_TILE ? end - at : SAE_TILE;
}

/* What expectations are taken under. Indicators without a closed form have a table. */
typedef struct {
  const double *params;
  const sae_indicators *indicators;
  double line;
  sae_grid grid;
  double *table; /* grid.nodes x indicators */
} sae_predictor;

/* The range of linear predictors with their effects, and the largest variance of an effect. */
typedef struct {
  double low, high, variance;
} sae_reach;

typedef struct sae_model sae_model;

/* The distribution of an area's effect, and of a population unit given the effect. */
typedef struct {
  /* The belief about an area without sample. */
  void (*prior)(const sae_model *model, const double *params, double *belief);
  void (*point_mass)(const sae_model *model, const double *effect, double *belief);
  void (*mode)(const sae_model *model, const double *belief, double *effect);
  /* `mirrored` gives the antithetic partner of the draw. */
  void (*draw_effect)(const sae_model *model, const double *belief, sae_noise noise, bool mirrored,
                      double *effect);

  /* Each unit's prediction, or a draw from positions first, first + 1, ... */
  void (*plug_in)(const sae_model *model, const double *params, const double *effect,
                  const sae_tile *tile, double *y);
  void (*draw_units)(const sae_model *model, const double *params, const double *effect,
                     const sae_tile *tile, sae_noise noise, uint64_t first, double *y);

  /* Adds the sum of weight * E h(y) to sums[k], for each additive indicator. masses[grid.nodes] is
   * scratch. The poverty rate never needs a table. */
  void (*expect)(const sae_model *model, const sae_predictor *predictor, const double *belief,
                 const sae_tile *tile, double *masses, double *sums);
  bool (*needs_table)(const sae_model *model, const sae_predictor *predictor);
  void (*extend_reach)(const sae_model *model, const double *belief, const sae_tile *tile,
                       sae_reach *reach);
  sae_status (*plan_table)(const sae_model *model, sae_reach reach, sae_predictor *predictor);
  sae_status (*fill_table)(const sae_model *model, const sae_predictor *predictor);
} sae_law;

typedef struct {
  const char *name;
  /* Checks the survey and the settings, and sets `method` and the sizes. */
  sae_status (*configure)(sae_model *model);
  /* Fills `state` with what does not depend on the response, and so serves every replicate. */
  void (*prepare)(sae_model *model);
  /* Estimates params from a response y[n], with work[work_size] as scratch. */
  sae_status (*fit)(const sae_model *model, const double *y, double *work, sae_worker *worker,
                    double *params, sae_report *report);
  /* Estimates only the coefficients, given the other parameters. */
  sae_status (*regress)(const sae_model *model, const double *y, double *work, sae_worker *worker,
                        double *params, sae_report *report);
  /* The belief about each area's effect given y: beliefs[belief_size x m]. */
  void (*condition)(const sae_model *model, const double *params, const double *y, double *work,
                    double *beliefs);
  /* Draws the response of one area's rows, given its effect. */
  void (*draw_sample)(const sae_model *model, const sae_world *world, size_t area,
                      const double *effect, double *y);
  const sae_law *law;
} sae_model_type;

struct sae_model {
  const sae_model_type *type;
  sae_survey survey;
  sae_settings settings;
  int method;
  size_t n_params, effect_size, belief_size, state_size, work_size;
  double *state;
};

/* NULL if there is no model of that name. */
const sae_model_type *sae_model_named(const char *name);

/* The position of `name` in a list that ends with NULL, or -1. */
int sae_choice(const char *name, const char *const *choices);

#endif
