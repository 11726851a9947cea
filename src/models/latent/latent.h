/* The latent Gaussian model, of which crossed, nested, spatial and temporal effects are all cases:
 *   eta = offset + x'beta + A v,   v ~ N(0, Q^-1),   y given eta follows a family.
 * The effects v fall into blocks. A block's variances are in A, as the root of a covariance matrix
 * that multiplies its design, so a variance of zero is an ordinary point. Its correlations are in
 * Q = R'R, where R is sparse. The likelihood is Laplace's approximation, which is exact for a
 * normal response. docs/latent.md has the method.
 *
 * The effects are numbered in the order of the sparse factor. A row has one linear predictor, or
 * one for each logit of a multinomial response. */
#ifndef SAE_LATENT_H
#define SAE_LATENT_H

#include "../../engine/replicate.h"
#include "../../numeric/bordered.h"
#include "../glmm/glmm.h"
#include "../terms.h"

enum { SAE_MOST_BLOCKS = 24, SAE_MOST_RANK = 10, SAE_MOST_ENTRIES = 48, SAE_MOST_PREDICTORS = 5 };

/* In the order of `structures` in R/model-latent-blocks.R. */
typedef enum { SAE_INDEPENDENT_UNITS, SAE_SAR, SAE_ICAR, SAE_AR1, SAE_WALK } sae_structure;

/* Each of its units has, in each period, `rank` effects. In a table of rows, the block has a column
 * for the unit, one for the period, and rank x predictors for the design. There, a unit of NaN is
 * unknown, and a negative one is the key of a unit that the fit does not have. */
typedef struct {
  sae_structure structure;
  size_t units, periods, rank;
  const int *effect;  /* rank x periods x units */
  const double *step; /* periods: their times, at least 1 apart */
  bool diagonal;      /* its covariance matrix is */
  int kin;            /* blocks whose variances count as one for SAE_ZERO_VARIANCE, or -1 */
  /* Positions in the parameters: of the covariance's lower triangle, and of any correlation. That
   * of an AR(1) is for a step of 1, and its variance that of the innovations. */
  size_t variance_at, correlation_at;
  double least, most; /* of the correlation */
  size_t first_root, end_root, first_column, first_entry;
} sae_block;

static inline bool sae_has_correlation(const sae_block *block) {
  return block->structure == SAE_SAR || block->structure == SAE_AR1;
}

/* The errors take such a correlation as known. */
static inline bool sae_is_at_bound(const sae_block *block, const double *params) {
  if (!sae_has_correlation(block))
    return false;
  const double own = params[block->correlation_at];
  return own > block->most - 1e-5 || (own < block->least + 1e-5 && params[block->variance_at] > 0);
}

/* The rows of R. An element is fixed + moving rho. In an AR(1), `fixed` marks the row's own period,
 * and `moving` is the time since the last, or 0. */
typedef struct {
  size_t count;
  const int *start, *effect;
  const double *fixed, *moving;
  const uint64_t *place; /* with `position`, keys each row's random number */
  const int *key, *position;
  int *pair; /* where each pair of each row's elements lies in the pattern */
} sae_root;

typedef struct {
  const sae_family *family; /* NULL for a multinomial response */
  size_t blocks, entries, columns;
  sae_block block[SAE_MOST_BLOCKS];
  sae_root root;
  sae_pattern pattern;
  bool structured; /* Q is not I */
  /* Each connected part of an ICAR sums to zero. One `anchor` in it gets a precision that makes Q
   * definite, and a second border takes that away again. */
  size_t constraints;
  const int *member, *anchor;
  sae_transform transform; /* of a normal response of units, with known parameters */
  size_t n_params;
  bool skips_information; /* the details of a fit need none */
  size_t shape_at;        /* the position of a precision, or a normal variance, unless 0 */
  const double *known_variance, *weight; /* n each, or NULL */

  /* The survey's rows, entry by entry. */
  int *effect, *pair;
  double *design; /* predictors x entries x n */

  /* For the census pass. Each fit keeps the correlations of the pairs of effects that share a row
   * of the survey, or an area. */
  size_t kept;
  int *kept_at;   /* for each position in the pattern: its place among those, or -1 */
  int *kept_pair; /* 2 x kept */
  const double *fitted_params, *fitted_posteriors;
  sae_glmm_options options;
  sae_model unit_model;
} sae_latent;

static inline const sae_latent *sae_latent_of(const sae_model *model) {
  return model->settings.own;
}

static inline bool sae_is_normal(const sae_latent *latent) {
  return latent->family && latent->family->distribution == SAE_NORMAL;
}

/* The posteriors of a fit are these vectors over the effects, the first only in a replicate. The
 * kept correlations follow. */
enum { SAE_TRUE_EFFECTS, SAE_MODES, SAE_MEANS, SAE_SPREADS, SAE_PRIOR_SPREADS, SAE_JOINT_VECTORS };

/* structure.c */

/* Completes the description. False if its parts do not agree. */
bool sae_complete_latent(sae_latent *latent, const sae_survey *survey,
                         void *(*allocate)(size_t count, size_t size));

void sae_keep_pairs(sae_latent *latent, size_t n, void *(*allocate)(size_t count, size_t size));

/* The effects of a block in one row of a table, or NULL if its unit is not one of the fit's. */
static inline const int *sae_row_effects(const sae_block *block, const double *row, size_t stride) {
  const double unit = row[block->first_column * stride];
  const double period = row[(block->first_column + 1) * stride];
  return unit >= 0 ? block->effect + ((size_t)unit * block->periods + (size_t)period) * block->rank
                   : NULL;
}

bool sae_are_sound_rows(const sae_latent *latent, size_t n, const double *z);

typedef double sae_square[SAE_MOST_RANK * SAE_MOST_RANK];

/* The parameters but the coefficients, as the arithmetic takes them. */
typedef struct {
  sae_square root[SAE_MOST_BLOCKS]; /* rank x rank, lower triangular */
  double correlation[SAE_MOST_BLOCKS];
  double shape; /* a normal response's precision */
} sae_scales;

/* A block's symmetric matrix from a vector that is laid out as the parameters. */
void sae_unpack_square(const sae_block *block, const double *packed, double *square);

/* Replaces the lower triangle of a[k x k] by its Cholesky factor, with a column of zeros where it
 * is singular. */
void sae_take_root(size_t k, double *a);

void sae_scales_of(const sae_latent *latent, const double *params, sae_scales *scales);
void sae_write_scales(const sae_latent *latent, const sae_scales *scales, double *params);

/* system.c */

/* The model at some parameters, given a response. A vector over the effects goes on with the
 * borders, of which the coefficients of q are the last. */
typedef struct {
  const sae_model *model;
  const sae_latent *latent;
  sae_worker *worker; /* or NULL */
  size_t n, effects, predictors, constraints, length;
  sae_scales scales;
  double *root, *root_slope; /* the elements of R, and their derivatives in the correlations */
  sae_bordered prior, posterior;
  bool has_prior, has_prior_inverse, has_posterior;
  double *loading; /* as `design`: the elements of A */

  const double *y;
  double *base;           /* n x predictors: the known part of eta */
  double *first, *second; /* n: see glmm/family.h */
  double constant, constant_slope;
  const double *sites; /* NULL, or what takes the likelihood's place: see bayes.h */

  double *mode, *eta; /* length, and n x predictors */
  double value;       /* of the joint log density */
  /* The log-likelihood's derivatives in eta: n x predictors, minus the second, n x predictors^2,
   * and the third, in whose place a multinomial row has its chances. */
  double *score, *information, *third;
  /* The derivatives of it, of its first and of its second derivative in the log shape. */
  double by_shape, *score_by_shape, *second_by_shape;

  double *gradient, *step, *trial, *by_root, *solving;
  double *by_row, *by_entry, *by_border, *shift;
} sae_system;

void sae_carve_system(const sae_model *model, sae_workspace *space, sae_system *system);

/* One in the host's memory. */
sae_system *sae_new_system(const sae_model *model, const sae_host *host);

/* Writes the elements of R, and their derivatives in the correlations. */
void sae_fill_root(const sae_latent *latent, const sae_scales *scales, double *value,
                   double *slope);

/* Sets the correlations, and factors Q. */
bool sae_set_prior(sae_system *system, const sae_scales *scales);
void sae_invert_prior(sae_system *system);

/* Replaces b, with k adjacent values for each effect and constraint, by Q^-1 b. */
void sae_solve_prior(const sae_system *system, size_t k, double *b, double *scratch);

/* Takes offset + design %*% beta as known, and starts the search for a mode from zero. */
void sae_set_response(sae_system *system, const double *y, const double *design,
                      const double *beta);

/* Makes A from the scales that were set last. */
void sae_fill_loadings(const sae_system *system);

/* eta = A v + q beta, for x = (v, beta); and out = its transpose times r. */
void sae_spread_effects(const sae_system *system, const double *x, double *eta);
void sae_pull_rows(const sae_system *system, const double *r, double *out);

/* out[rows of R] = R v, for those elements of R. */
void sae_apply_root(const sae_latent *latent, const double *elements, const double *v, double *out);

/* The precision of a prior on the coefficients of q, too weak to matter but under separation. */
double sae_ridge_of(const sae_system *system);

/* Moves `mode` to the posterior mode, over the coefficients too if they are `free`, and factors the
 * posterior precision there. */
sae_status sae_find_mode(sae_system *system, const sae_scales *scales, bool free);

/* The same under the given parameters. `guess`, unless NULL, has the effects to start from. */
sae_status sae_condition_system(sae_system *system, const double *params, const double *y,
                                const double *guess);

/* A replicate's true effects[length]. */
bool sae_draw_effects(sae_system *system, const sae_replicate *replicate, double *effects);

/* likelihood.c */

/* Fills in `first`, `second` and the constants, which follow the response and the shape. */
void sae_weigh_response(sae_system *system);

/* The log-likelihood at `eta`. Writes its derivatives. */
double sae_latent_likelihood(sae_system *system);

/* For a response that is not normal: each row's at the given eta, less sae_row_constant(). */
void sae_row_likelihoods(const sae_system *system, const double *eta, double *out);
double sae_row_constant(const sae_system *system, size_t row);

/* gradient.c */

/* Of each row's eta, with the coefficients integrated out. Needs the selected inverse. */
void sae_row_variances(const sae_system *system, double *out);

/* Of Laplace's approximation, at the mode that was found. If it is `restricted`, the coefficients
 * are integrated out too. */
double sae_laplace_value(const sae_system *system, bool restricted);

/* Writes the derivatives in the roots, the correlations and the log shape. Leaves those in the
 * coefficients at the end of `gradient`, and the posterior mean less the mode in `shift`. */
void sae_laplace_gradient(sae_system *system, bool restricted, sae_scales *slopes);

/* search.c */

size_t sae_search_work(const sae_model *model);
sae_status sae_fit_latent(const sae_model *model, const double *y, double *work, sae_worker *worker,
                          double *params, sae_report *report);
sae_status sae_regress_latent(const sae_model *model, const double *y, double *work,
                              sae_worker *worker, double *params, sae_report *report);

/* targets.c */

/* Linear combinations of the effects, each times its block's root. */
typedef struct {
  size_t count, longest;
  int *start, *effect;
  double *value;
  uint8_t *block; /* of each element. A unit's `rank` elements are adjacent. */
} sae_combinations;

/* The weighted sums of runs of the rows z[n x columns], in one of their linear predictors. */
typedef struct {
  size_t count, n, predictor;
  const int *start;
  const double *z, *weight;
} sae_row_sums;

sae_combinations sae_combine_rows(const sae_latent *latent, const sae_survey *survey,
                                  sae_row_sums sums, const sae_host *host);

/* Their values for the effects v. buffer[longest]. */
void sae_apply_combinations(const sae_system *s, const sae_combinations *targets, const double *v,
                            double *buffer, double *out);

/* The variance of each, given the sample or under the `prior`. Unless it is NULL, x[count x p] adds
 * the coefficients of q, which must have been free. scratch[sae_variance_scratch()]. */
size_t sae_variance_scratch(const sae_latent *latent, const sae_combinations *targets);
void sae_combination_variances(sae_system *system, const sae_combinations *targets, bool prior,
                               const double *x, double *scratch, double *out);

/* One column for each fit. Any but `mode` may be NULL. */
typedef struct {
  double *mode, *mean, *variance, *prior_variance, *truth;
} sae_combination_results;

/* Given the observed survey, or each replicate's, under params[n_params x count]. */
sae_status sae_predict_combinations(const sae_model *model, const sae_host *host, size_t count,
                                    const double *params, const sae_replicates *replicates,
                                    const sae_combinations *targets,
                                    const sae_combination_results *out);

/* The response of a replicate of an area-level model, whose effects it leaves in `shift`. */
void sae_draw_direct(sae_system *system, const sae_replicate *replicate, double *y);

/* errors.c and moments.c: for a normal response with known variances. */

/* x[count x p] has the targets' design in the basis of q. A `synthetic` prediction leaves the
 * effects out. */
sae_status sae_latent_errors(const sae_model *model, const sae_host *host,
                             const sae_error_point *at, const sae_combinations *targets,
                             const double *x, bool synthetic, const sae_error_terms *out);

sae_status sae_latent_moments(const sae_model *model, const sae_estimate *estimate,
                              const sae_host *host, double *root, double *bias);

/* law.c, rows.c and pass.c */

extern const sae_law sae_latent_law;

/* The model without effects whose law the units follow. `rule` has room for sae_make_rule(). */
void sae_make_unit_model(sae_latent *latent, const sae_model *model, double *rule);

/* In the pass, z gains a column for each pair of a row's entries: the observed fit's correlation,
 * plus this many times one more than the pair's place among the kept ones. */
enum { SAE_PAIR_STEP = 4 };

/* Writes a column of the linear predictors' means, and then the lower triangle of the root of their
 * covariance, in columns SAE_TILE apart. */
const double *sae_describe_latent(const sae_model *model, const double *params,
                                  const sae_covariates *rows, double *eta, double *scale);

sae_status sae_prepare_latent_pass(const sae_model *model, const sae_host *host,
                                   sae_joint_pass *pass);

#endif
