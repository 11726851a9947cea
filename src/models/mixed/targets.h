/* Linear targets under the general linear mixed model, by the general prediction theorem.
 *
 * Less its x'beta, a target is a sum of pieces, one for each block that it touches. A piece is
 * c'u plus a weighted sum of the levels and errors at some of the block's points. The points are
 * all rows of the block's sample, and others that were not observed. */
#ifndef SAE_MIXED_TARGETS_H
#define SAE_MIXED_TARGETS_H

#include "../../engine/world.h"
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

/* Writes each piece's prediction under each column of params[n_params x count] to
 * predicted[pieces x count]. With `worlds`, each is made from that world's sample, and the world's
 * true values go to `truth`. */
sae_status sae_predict_targets(const sae_model *model, const sae_targets *targets,
                               const sae_host *host, size_t count, const double *params,
                               const sae_worlds *worlds, double *predicted, double *truth);

/* What is known of each piece's error: a matrix of pieces x (SAE_BORROWED + p) for each fit. The
 * prediction is b'(y - X beta). */
enum {
  SAE_G1,       /* its MSE if all parameters were known */
  SAE_G3,       /* the cost of estimating the variances */
  SAE_G1_SHIFT, /* how far the variances' bias moves g1 */
  SAE_BORROWED  /* X'b */
};

/* moves[directions x n_moves] are the variances' bias, and then the columns of a root of their
 * covariance. With `ignores_sample`, g1 is that of predicting zero. */
sae_status sae_target_errors(const sae_model *model, const sae_targets *targets,
                             const sae_host *host, size_t count, const double *params,
                             size_t n_moves, const double *moves, bool ignores_sample,
                             double *errors);

#endif
