/* The nested-error model whose shape is learned from the survey. A unit is in the mass at or below
 * zero with the chance Phi(x'gamma + w). Otherwise it is a rising function of
 *   t = eta + u + b (eta - centre) + c + sigma exp(x'alpha + v) e,   eta = x'beta.
 * An area's level u, slope b, spread v and w are normal, and so is a cluster's c. Their means
 * follow the area's size, and the last three also follow u. The error e is a mixture of normals,
 * with mean 0 and variance 1.
 *
 * The function is that of a base scale s, the logarithm unless some values rule it out. Either
 * s = t, or s is a table in t which gives the survey's rows the survey's own distribution.
 *
 * The design's first column is the intercept. docs/flexible.md has the method and its reasons. */
#ifndef SAE_FLEX_H
#define SAE_FLEX_H

#include "../model.h"

#include <math.h>

enum { SAE_LEVEL_EFFECT, SAE_SLOPE_EFFECT, SAE_SPREAD_EFFECT, SAE_ZERO_EFFECT, SAE_FLEX_EFFECTS };
enum { SAE_MOST_COMPONENTS = 3, SAE_MOST_KNOTS = 9, SAE_BODY_NODES = 512, SAE_NEGATIVES = 32 };

typedef enum { SAE_ON_LOG, SAE_ON_ASINH, SAE_ON_LINEAR } sae_base;
typedef enum { SAE_NEVER, SAE_ALWAYS, SAE_IF_SHOWN } sae_use;

typedef struct {
  sae_base base;
  double unit;   /* of asinh(y / unit) */
  bool has_mass; /* there is a second part */
  bool negatives_in_mass, never_negative, trims, follows_size;
  sae_use ranks, spreads;
  size_t components;                 /* or 0, to choose */
  double variance[SAE_FLEX_EFFECTS]; /* or NaN, to estimate */
} sae_flex_options;

static inline const sae_flex_options *sae_flex_options_of(const sae_model *model) {
  return model->settings.own;
}

/* n, or NULL: changes where a cluster ends. */
static inline const double *sae_row_clusters(const sae_survey *survey) {
  return survey->extra[0].values;
}

/* Parts that the survey was too small to learn. */
enum {
  SAE_SKIPS_SCALE = 1,
  SAE_SKIPS_MIXTURE = 2,
  SAE_SKIPS_SPREAD = 4,
  SAE_SKIPS_EFFECTS = 8,
  SAE_SKIPS_ZERO_MODEL = 16
};

/* The parameters between beta and alpha, gamma. Those up to `low` are in the order of `flex_params`
 * in R/model-flex.R. */
typedef struct {
  /* The predictor takes an effect's variance as far as the survey shows it. Replicates take its
   * posterior mean, which is never zero, since a survey cannot show that areas are alike. */
  double variance[SAE_FLEX_EFFECTS], residual, cluster, true_variance[SAE_FLEX_EFFECTS];
  /* An effect's mean is offset + on_size * size + on_level * u. An area's size is the log of its
   * summed weights, less `log_size`. */
  double on_size[SAE_FLEX_EFFECTS], on_level[SAE_FLEX_EFFECTS], offset[SAE_FLEX_EFFECTS];
  double far_share, far_mean, far_var; /* of the areas whose level stands apart, if there are any */
  double ranks, spreads, components, trimmed, raised, skipped, knots;
  double share[SAE_MOST_COMPONENTS], mean[SAE_MOST_COMPONENTS], var[SAE_MOST_COMPONENTS];
  /* From y to t: s is moved into [low, high], and t is linear in it between the knots. */
  double low, high, knot[SAE_MOST_KNOTS], at_knot[SAE_MOST_KNOTS], slope[SAE_MOST_KNOTS + 1];
  double centre, t_mean, t_sd, log_size, size_var, unsampled_size;
  double whole_level;               /* the variance of u, with what the size explains */
  double least_log_sd, most_log_sd; /* x'alpha is kept within the survey's range */
  double error_mean, error_var;     /* of a standardised residual's absolute value */
  /* From t to s: t is moved into [least, most]; s is the table over [first, last], linear beyond.
   */
  double least, first, last, most, low_slope, high_slope, body[SAE_BODY_NODES];
  double negative_share, negative[SAE_NEGATIVES]; /* of the mass; equally likely values */
} sae_shape;

enum { SAE_SHAPE_SIZE = sizeof(sae_shape) / sizeof(double) };

static inline const sae_shape *sae_shape_of(const sae_model *model, const double *params) {
  return (const sae_shape *)(params + model->survey.p);
}

static inline size_t sae_alpha_at(const sae_model *model) {
  return model->survey.p + SAE_SHAPE_SIZE;
}

static inline size_t sae_gamma_at(const sae_model *model) {
  return 2 * model->survey.p + SAE_SHAPE_SIZE;
}

/* The level is taken at `centre`, and a drawn effect has it at eta = 0. Only a replicate's true
 * effects follow the level that is drawn, or have a level that is not normal. */
typedef struct {
  struct {
    double mean, variance;
  } of[SAE_FLEX_EFFECTS];
  double centre, on_level[SAE_FLEX_EFFECTS];
  double far_share, far_mean, far_var;
} sae_flex_posterior;

enum { SAE_FLEX_POSTERIOR = sizeof(sae_flex_posterior) / sizeof(double) };

/* Units of one area: x'beta, the errors' spread, and x'gamma. */
typedef struct {
  size_t n;
  const double *eta, *sd, *zero;
} sae_flex_units;

/* Counts that index arrays. They are bounded here, since a stored fit can be edited. */
static inline size_t sae_component_count(const sae_shape *shape) {
  return shape->components > 2 ? 3 : shape->components > 1 ? 2 : 1;
}

static inline size_t sae_knot_count(const sae_shape *shape) {
  return shape->knots > 0 ? (size_t)fmin(shape->knots, SAE_MOST_KNOTS) : 0;
}

/* scale.c */

static inline bool sae_in_mass(const sae_flex_options *options, double y) {
  return options->has_mass && (y == 0 || (y < 0 && options->negatives_in_mass));
}

/* s[n] from y[n]. */
void sae_to_base(const sae_flex_options *options, size_t n, const double *y, double *s);
/* log(ds / dy) */
static inline double sae_base_log_slope(const sae_flex_options *options, double s) {
  return options->base == SAE_ON_LOG     ? -s
         : options->base == SAE_ON_ASINH ? -log(options->unit * cosh(s))
                                         : 0;
}
/* t[n] from s[n], and unless it is NULL log_slope[n], of t in s. t may be s. */
void sae_to_latent(const sae_shape *shape, size_t n, const double *s, double *t, double *log_slope);
/* Replaces t[n] by y. */
void sae_from_latent(const sae_flex_options *options, const sae_shape *shape, size_t n, double *t);
/* The t below which y < line. May be infinite. */
double sae_latent_threshold(const sae_flex_options *options, const sae_shape *shape, double line);

/* law.c */

extern const sae_law sae_flex_law;

typedef struct {
  double mean, variance;
} sae_normal;

/* The other component of a mixture with mean 0 and the given variance, given the far one. */
static inline sae_normal sae_near_component(double variance, double share, sae_normal far) {
  const double mean = -share * far.mean / (1 - share);
  const double left = (variance - share * (far.variance + far.mean * far.mean)) / (1 - share);
  return (sae_normal){mean, fmax(left - mean * mean, 0.05 * variance)};
}

/* The log of a sampled area's summed weights. */
double sae_area_log_size(const sae_survey *survey, size_t area);

/* Writes eta[n], sd[n] and zero[n]. */
void sae_describe_flex(const sae_model *model, const double *params, const sae_covariates *rows,
                       double *eta, double *sd, double *zero);

/* Given a posterior, a unit's t is a mixture of this many normals: each component of the error at
 * one or two points of the area's spread. */
static inline size_t sae_flex_nodes(const sae_shape *shape, const sae_flex_posterior *posterior) {
  return sae_component_count(shape) * (posterior->of[SAE_SPREAD_EFFECT].variance > 0 ? 2 : 1);
}

/* Writes the units' mean[n] and variance[n] at one node, and returns its chance. */
double sae_flex_node(const sae_shape *shape, const sae_flex_posterior *posterior, size_t node,
                     sae_flex_units units, double *mean, double *variance);
/* Writes each unit's chance of being in the mass. */
void sae_mass_chances(const sae_flex_posterior *posterior, sae_flex_units units, double *chance);
/* The same, given an effect. */
void sae_chances_given(const double *effect, const sae_tile *tile, double *chance);

/* draw.c: the part of the law that draws units. */

void sae_draw_flex_units(const sae_model *model, const double *params, const double *effect,
                         const sae_tile *tile, sae_noise noise, uint64_t first, double *y);
void sae_draw_flex_sample(const sae_model *model, const sae_replicate *replicate, size_t area,
                          const double *effect, double *y, size_t stride);
void sae_narrow_flex_levels(const sae_model *model, const sae_drawn_survey *drawn, double *work,
                            sae_level *levels);

/* expect.c: the part of the law that integrates. */

void sae_flex_expect(const sae_model *model, const sae_predictor *predictor, const double *in,
                     const sae_tile *tile, double *masses, double *sums);
bool sae_flex_needs_table(const sae_model *model, const sae_predictor *predictor);
sae_status sae_flex_plan_table(const sae_model *model, sae_reach reach, sae_predictor *predictor);
sae_status sae_flex_fill_table(const sae_model *model, const sae_predictor *predictor);

/* rows.c: the survey's rows given the predicted effects, n each. */
typedef struct {
  double *t, *sd; /* sd is that of the error and the cluster's effect; infinite in the mass */
  double *mean, *prior_mean; /* of y, with the predicted effects and without them */
  double *below, *up_to, *log_density;
} sae_flex_rows;

sae_status sae_describe_survey(const sae_model *model, const double *params,
                               const double *posteriors, const sae_host *host,
                               const sae_flex_rows *out);

#endif
