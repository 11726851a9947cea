/* The squared errors of additive indicators in parametric replicates, without drawing a population.
 * docs/errors.md has the method. */
#ifndef SAE_CENSUS_ERRORS_H
#define SAE_CENSUS_ERRORS_H

#include "census.h"

/* census_strata.c: a few cells that stand for many, under the true parameters. */
typedef struct {
  sae_pass pass;  /* its census has those cells, each with the weight of its whole stratum */
  double *square; /* cells: the sum of the squared weights of the stratum's units */
  double *radius; /* segments: how far apart its cells' q lie; infinite if each is a stratum */
} sae_strata;

sae_status sae_stratify(const sae_pass *pass, sae_strata *strata);

/* census_errors.c */

typedef struct {
  const sae_pass *pass;
  sae_strata strata;
  /* Under the true parameters: with the observed line, and if the lines differ each replicate's own
   * and true one. */
  sae_predictor *predictors;
  double *factor, *shift; /* indicators x segments: from the strata's sums to the census's */
  double *distance;       /* fits: the law's, from the true parameters */
  size_t largest_table;
} sae_truths;

/* `predictors` are those of the fits. */
sae_status sae_prepare_truths(const sae_pass *pass, const sae_predictor *predictors,
                              sae_truths *truths);

/* Whether a fit moves the segment's cells so nearly alike that the strata can predict for them. */
static inline bool sae_strata_serve(const sae_truths *truths, size_t segment, size_t fit) {
  return truths->strata.radius[segment] * truths->distance[fit] <= 1;
}

typedef struct {
  sae_area_scratch area;
  double *effects, *masses, *sums;
  sae_level *levels;
} sae_error_scratch;

/* For up to `fits` replicates at a time. */
sae_error_scratch sae_carve_error_scratch(const sae_truths *truths, size_t fits,
                                          sae_workspace *space);

/* A task's share of the work. */
typedef struct {
  size_t segment, first_fit, n_fits;
} sae_share;

/* Stores the squares. `own` and `actual` are indicators x fits: the predicted sums less the sampled
 * units' sums, under the replicates' own and true lines. False if the core is to stop. */
bool sae_store_squares(const sae_truths *truths, sae_share part, const double *own,
                       const double *actual, const sae_error_scratch *s, sae_worker *worker);

#endif
