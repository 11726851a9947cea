/* Linear targets under the general linear mixed model, by the general prediction theorem.
 *
 * Less its x'beta, a target is a sum of pieces, one for each block that it touches. A piece is
 * c'u plus a weighted sum of the levels and errors at some of the block's points. The points are
 * all rows of the block's sample, and others that were not observed. */
#ifndef SAE_MIXED_TARGETS_H
#define SAE_MIXED_TARGETS_H

#include "../../engine/replicate.h"
#include "../terms.h"
#include "mixed.h"

typedef struct {
  size_t blocks, pieces, most_points;
  const int *sampled;     /* blocks: the index in the survey, or -1 */
  const uint64_t *place;  /* blocks */
  const int *point_start; /* blocks + 1 */
  const int *piece_start; /* blocks + 1 */
  /* For each point, sorted by series and time within its block. */
  const double *series, *time;
  const int *row; /* in the block's sample, or -1 */
  /* For each piece. */
  const double *loading;  /* k x pieces: c */
  const int *entry_start; /* pieces + 1 */
  /* For each entry. */
  const int *point; /* within the block */
  const double *level_weight, *error_weight;
} sae_targets;

/* Sets up the `grid` of the points of block `index`, and its sample if it has one. */
sae_variances sae_open_points(const sae_model *model, const sae_targets *targets, size_t index,
                              const double *params, sae_series *grid, sae_block *block);

/* Writes each piece's prediction under each column of params[n_params x count] to
 * predicted[pieces x count]. With `replicates`, each is made from that replicate's sample, and the
 * replicate's true values go to `truth`. */
sae_status sae_predict_targets(const sae_model *model, const sae_targets *targets,
                               const sae_host *host, size_t count, const double *params,
                               const sae_replicates *replicates, double *predicted, double *truth);

/* The rows of a table, each a sum of pieces. */
typedef struct {
  size_t count;
  const int *of_piece;
  const double *x; /* count x p */
  bool synthetic;  /* the prediction is x'beta alone */
} sae_target_rows;

/* errors.c. The moves are in the directions of the derivatives. */
sae_status sae_target_errors(const sae_model *model, const sae_targets *targets,
                             const sae_target_rows *rows, const sae_error_point *at,
                             const sae_host *host, const sae_error_terms *out);

#endif
