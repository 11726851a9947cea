/* The parts of the MSE of linear predictions in the two-fold model, as in normal/errors.h. The
 * segments' areas are the subareas, and the variances those of areas, subareas and residuals.
 *
 * A piece is a domain's part of one area. With W the weight of the units to predict in a subarea,
 * its prediction puts on each sampled subarea's mean residual the weight W gamma + K a, where K is
 * the sum of W (1 - gamma) over the piece, and a the weight in the prediction of the area's effect.
 */
#ifndef SAE_TWO_FOLD_ERRORS_H
#define SAE_TWO_FOLD_ERRORS_H

#include "../normal/errors.h"

typedef struct {
  sae_segments segments;
  size_t pieces, m, parents;
  const int *piece;                       /* of each segment */
  const int *piece_domain, *piece_parent; /* pieces each; the parent is -1 if it has no sample */
  const int *parent;                      /* m */
  const double *share, *x_mean;           /* as in sae_intercept_problem */
  bool synthetic;
} sae_two_fold_problem;

/* The functions below share their work, and each adds to out[domains]. */
size_t sae_two_fold_errors_work(const sae_two_fold_problem *problem);

/* g1, and g2 too if there is a root[p x p] of the coefficients' covariance. */
void sae_two_fold_naive(const sae_two_fold_problem *problem, const double *variances,
                        const double *root, double *work, double *out);

/* The variance of the prediction's slope when the variances make a move[3]. Over the columns of a
 * root of their covariance, that adds up to g3. */
void sae_two_fold_g3(const sae_two_fold_problem *problem, const double *variances,
                     const double *move, double *work, double *out);

/* The slope of g1 along such a move. */
void sae_two_fold_slope(const sae_two_fold_problem *problem, const double *variances,
                        const double *move, double *work, double *out);

#endif
