/* The general linear mixed model, behind sae_lmm() and sae_growth(). In each independent block,
 *   y = X beta + Z u + v + e,   Var(y) = sigma^2 V,   V = Z G Z' + R,   R = lambda J + C.
 * The block's rows fall into series, each sorted by time. J is 1 within a series, which gives each
 * its level v. C is the correlation of the errors e: rho^|t - s| within a series.
 *
 * No matrix has the size of a block: C has a tridiagonal inverse, and the rest is of low rank. With
 * `fixed` effects, u has a flat prior, which absorbs a regression on Z in each block. */
#ifndef SAE_MIXED_H
#define SAE_MIXED_H

#include "../../numeric/small.h"
#include "../model.h"

enum { SAE_MOST_EFFECTS = 10, SAE_EFFECTS_SQUARED = SAE_MOST_EFFECTS * SAE_MOST_EFFECTS };

/* The parameters that follow the p coefficients: sigma^2, lambda, rho, and root[k x k] with
 * G = root root'. Fixed effects follow those, as u[k x m].
 * Derivatives have the same places, for log sigma^2, lambda, rho and each element of G. */
enum { SAE_SCALE, SAE_LEVEL, SAE_RHO, SAE_ROOT };

enum { SAE_MIXED_REML, SAE_MIXED_ML };

typedef struct {
  enum { SAE_UNSTRUCTURED, SAE_DIAGONAL, SAE_FIXED } effects;
  enum { SAE_NO_LEVEL, SAE_OWN_LEVEL, SAE_COMPOUND } level; /* only the last can be negative */
  bool alternates;                                          /* rho can be negative */
  bool balanced;                                            /* the variances have a closed form */
} sae_mixed_structure;

static inline const sae_mixed_structure *sae_structure_of(const sae_model *model) {
  return model->settings.own;
}

/* The survey's extras. Its areas are the blocks. */
enum { SAE_EXTRA_Z, SAE_EXTRA_SERIES, SAE_EXTRA_TIME };

/* k */
static inline size_t sae_effect_count(const sae_survey *survey) {
  return survey->extra[SAE_EXTRA_Z].columns;
}

/* Z: n x k */
static inline const double *sae_effect_design(const sae_survey *survey) {
  return survey->extra[SAE_EXTRA_Z].values;
}

/* n: changes where a series ends. */
static inline const double *sae_row_series(const sae_survey *survey) {
  return survey->extra[SAE_EXTRA_SERIES].values;
}

/* n, or NULL if the errors are independent. */
static inline const double *sae_row_times(const sae_survey *survey) {
  return survey->extra[SAE_EXTRA_TIME].values;
}

typedef struct {
  double scale, level, rho;
  const double *root;
} sae_variances;

static inline sae_variances sae_mixed_variances(const sae_model *model, const double *params) {
  const double *rest = params + model->survey.p;
  return (sae_variances){rest[SAE_SCALE], rest[SAE_LEVEL], rest[SAE_RHO], rest + SAE_ROOT};
}

static inline size_t sae_mixed_directions(const sae_model *model) {
  return SAE_ROOT + sae_effect_count(&model->survey) * sae_effect_count(&model->survey);
}

static inline bool sae_has_fixed_effects(const sae_model *model) {
  return sae_structure_of(model)->effects == SAE_FIXED;
}

/* series.c: n points in `count` series. */
typedef struct {
  size_t n, count;
  int *start;  /* count + 1: each series' first point */
  double *phi; /* n + 1: the correlation with the point before, 0 between series and at the ends */
  double *slope; /* n + 1: its derivative in rho */
} sae_series;

sae_series sae_carve_series(size_t most, sae_workspace *space);

/* A series ends where id[n] changes. Without `time`, the errors are independent. */
void sae_find_series(size_t n, const double *id, sae_series *series);
void sae_link_series(const double *time, double rho, const sae_series *series);

/* out = C x, and its derivative in rho. `out` must not be x. */
void sae_correlate(const sae_series *series, const double *x, double *out);
void sae_correlate_slope(const sae_series *series, const double *x, double *out);
/* out = C^-1 x. `out` may be x. */
void sae_decorrelate(const sae_series *series, const double *x, double *out);
/* Turns independent standard normals into errors with the correlation C. */
void sae_colour(const sae_series *series, double *x);
double sae_series_sum(const sae_series *series, size_t index, const double *x);
/* out = factor J x. `out` may be x. Returns x'J x. */
double sae_pool_series(const sae_series *series, const double *x, double factor, double *out);

/* block.c: one block under given variances. */
typedef struct {
  size_t k, stride;
  const double *z; /* n x k, with columns `stride` apart */
  sae_series series;
  double *ones;                     /* n: a = C^-1 1 */
  double *kappa;                    /* series: R^-1 = C^-1 - kappa a a' within each */
  double *u;                        /* n x k: R^-1 Z */
  double gram[SAE_EFFECTS_SQUARED]; /* Z'R^-1 Z */
  double root[SAE_EFFECTS_SQUARED]; /* of M = (G^-1 + gram)^-1 = Var(u | y) / sigma^2 */
} sae_block;

sae_block sae_carve_block(const sae_survey *survey, sae_workspace *space);
void sae_open_block(const sae_model *model, sae_variances at, size_t index, sae_block *block);

/* Writes the root of M, and returns det(I + G gram), or, for fixed effects, det(gram). */
double sae_effect_root(size_t k, const double *prior_root, bool fixed, const double *gram,
                       double *root);

/* x = R^-1 x */
void sae_solve_residual(const sae_block *block, double *x);
/* x = R^-1 (x + Z effect), with effect[k] = M (loading - Z'R^-1 x). Without a `loading`, that is
 * V^-1 x, and the effect is minus the prediction of u from x. */
void sae_solve_block(const sae_block *block, const double *loading, double *x, double *effect);

/* From the block's response y, the prediction effect[k] of u, and out = V^-1 (y - X beta). */
void sae_predict_effect(const sae_model *model, const double *beta, size_t index,
                        const sae_block *block, const double *y, double *out, double *effect);

/* Writes J U and dC U to moved[n x 2 k], with U = R^-1 Z, and R^-1 times those to `solved`. */
void sae_move_loadings(const sae_block *block, double *moved, double *solved);

/* a'b, for two n x k matrices. */
static inline void sae_cross_columns(size_t n, size_t k, const double *a, const double *b,
                                     double *out) {
  for (size_t col = 0; col < k; col++)
    for (size_t row = 0; row < k; row++)
      out[col * k + row] = sae_vec->dot(n, a + row * n, b + col * n);
}

/* Adds the block's expected information to information[directions x directions].
 * scratch[n x (4 k + 2)]. */
void sae_add_information(const sae_block *block, double *scratch, double *information);

/* mixed.c: a block's sampled residuals in a replicate. Each row's level is written to levels[n],
 * or, if that is NULL, added to errors[n]. */
void sae_draw_residuals(const sae_model *model, const sae_replicate *replicate, size_t index,
                        double *levels, double *errors);
/* The true effect[k] of the block at `place`, which is block `index` of the survey, or -1. */
void sae_true_block_effect(const sae_model *model, const sae_replicate *replicate, int index,
                           uint64_t place, double *effect);

extern const sae_model_type sae_mixed;

#endif
