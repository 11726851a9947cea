/* The Fay-Herriot model over space and time (Marhuenda, Molina and Morales 2013):
 *   y_dt = x_dt'beta + u_d + v_dt + e_dt,   e_dt ~ N(0, D_dt), D known.
 * The area effects are simultaneously autoregressive, (I - rho W) u ~ N(0, sigma_u^2 I), and each
 * area's v is AR(1) with correlation phi and innovations of variance sigma_v^2. Without neighbours
 * this is the model of Rao and Yu (1994), and with one period that of Petrucci and Salvati (2006).
 *
 * Vectors run over the cells of a grid, all periods of one area and then of the next; a cell
 * without sample has the precision 0. With G the covariance of u + v and R that of v + e, V^-1 =
 * R^-1 - sigma_u^2 R^-1 Z M^-1 Z'R^-1,  M = Q + sigma_u^2 Z'R^-1 Z,  Q = (I - rho W)'(I - rho W).
 * R^-1 takes a tridiagonal solve in each area. The areas are in an order that makes Q and M banded.
 */
#ifndef SAE_FIELD_H
#define SAE_FIELD_H

#include "../../engine/replicate.h"
#include "../../numeric/band.h"
#include "../model.h"
#include "../terms.h"

#include <math.h>

/* The areas and periods. */
typedef struct {
  size_t areas, periods;
  const uint64_t *place; /* areas */
  const int *cell;       /* n: each row's cell */
  const double *step;    /* periods: their times, at least 1 apart */
  bool alternates;       /* those are whole numbers, so phi can be negative */
  /* The rows of W, or NULL. */
  const int *link_start, *neighbour;
  const double *link_weight;
  size_t width; /* of the band of Q */
  double most_rho;
} sae_field;

static inline const sae_field *sae_field_of(const sae_model *model) {
  return model->settings.own;
}

/* The parameters that follow the p coefficients. */
enum { SAE_FIELD_AREA_VAR, SAE_FIELD_RHO, SAE_FIELD_TIME_VAR, SAE_FIELD_PHI, SAE_FIELD_PARAMS };

enum { SAE_FIELD_REML, SAE_FIELD_ML };

/* Whether a parameter is a correlation at the end of its range. The errors take that as known. */
static inline bool sae_field_at_bound(const sae_field *field, const double *theta,
                                      size_t parameter) {
  const double size = fabs(theta[parameter]);
  if (parameter == SAE_FIELD_RHO)
    return field->link_start && size > field->most_rho - 1e-5;
  return parameter == SAE_FIELD_PHI && (size > 0.999 - 1e-5 || (theta[SAE_FIELD_TIME_VAR] > 0 &&
                                                                !field->alternates && size < 1e-5));
}

static inline size_t sae_field_cells(const sae_field *field) {
  return field->areas * field->periods;
}

/* The state: each cell's precision, and q with a row for each cell. */
static inline const double *sae_cell_precision(const sae_model *model) {
  return model->state;
}

static inline const double *sae_cell_design(const sae_model *model) {
  return model->state + sae_field_cells(sae_field_of(model));
}

/* The factors of V at some parameters. */
typedef struct {
  const sae_model *model;
  double theta[SAE_FIELD_PARAMS];
  sae_band q, m;
  bool has_q;                /* `q` is the factor at this rho */
  double *diagonal, *beside; /* periods: the precision of v, for sigma_v = 1 */
  double *omega, *slope;     /* periods^2: its covariance, and the derivative of that in phi */
  double *pivot;             /* cells: inverse pivots of that precision plus sigma_v^2 D^-1 */
  double *pull;              /* cells: R^-1 Z */
  double log_det;            /* of V, less that of D */
} sae_field_system;

sae_field_system sae_carve_field_system(const sae_model *model, sae_workspace *space);

bool sae_factor_field(sae_field_system *system, const double *theta);

/* Fills in `omega` and `slope`, which only G and its slopes need. */
void sae_prepare_covariances(const sae_field_system *system);

/* Several vectors at once: a cell's or an area's `columns` values are adjacent. Only the areas from
 * `first` up to `end` are touched, which with neighbours must be all. */
typedef struct {
  size_t columns, first, end;
  double *area[4]; /* areas x columns each */
  double *row;     /* SAE_AT_ONCE x columns */
} sae_field_block;

sae_field_block sae_carve_field_block(const sae_field *field, size_t columns, sae_workspace *space);

/* out = V^-1 z; out must not be z. Leaves the predicted u given z in block->area[0]. */
void sae_divide_by_field(const sae_field_system *system, const sae_field_block *block,
                         const double *z, double *out);

/* out = G z */
void sae_field_covariance(const sae_field_system *system, const sae_field_block *block,
                          const double *z, double *out);

/* out[j] = (dG / dtheta_j) z, for each parameter that the model has. Unless it is NULL,
 * curvature[columns] receives z'(d2G / drho2) z. */
void sae_field_slopes(const sae_field_system *system, const sae_field_block *block, const double *z,
                      double *const *out, double *curvature);

static inline bool sae_field_has(const sae_field *field, size_t parameter) {
  return parameter == SAE_FIELD_AREA_VAR ||
         (parameter == SAE_FIELD_RHO ? field->link_start != NULL : field->periods > 1);
}

/* The variance of each area's u, and of each cell's u + v, given the sample. inverse[] is the size
 * of a band. */
void sae_field_variances(const sae_field_system *system, double *inverse, double *of_area,
                         double *of_cell);

/* A replicate's u + v. `system` is at its parameters, and the block has one column. */
void sae_draw_field(const sae_field_system *system, const sae_field_block *block,
                    const sae_replicate *replicate, double *signal);

/* The replicate's response y[n], given that. */
void sae_draw_field_sample(const sae_model *model, const sae_replicate *replicate,
                           const double *signal, double *scratch, double *y);

/* targets.c */

/* One column for each fit. Any but `mean` may be NULL. */
typedef struct {
  double *mean, *variance, *truth;   /* cells: of u + v */
  double *area_mean, *area_variance; /* areas: of u */
} sae_field_effects;

/* The effects given the observed survey, or given each replicate's, under params[n_params x count].
 */
sae_status sae_predict_field(const sae_model *model, const sae_host *host, size_t count,
                             const double *params, const sae_replicates *replicates,
                             const sae_field_effects *out);

/* errors.c */

/* Weighted sums c'(x'beta + u + v) over cells, with the entries of each in rising order of cell. */
typedef struct {
  size_t count;
  const int *start, *cell;
  const double *weight;
  const double *x; /* count x p: in the basis of q */
  bool synthetic;  /* the prediction leaves the effects out */
} sae_field_targets;

sae_status sae_field_errors(const sae_model *model, const sae_host *host, const sae_error_point *at,
                            const sae_field_targets *targets, const sae_error_terms *out);

sae_status sae_field_moments(const sae_model *model, const sae_estimate *estimate,
                             const sae_host *host, double *root, double *bias);

#endif
