/* The matrices behind the analytic errors of a normal response with known variances D, as what they
 * do to vectors. None is formed.
 *
 * They act on the scaled effects u, whose design is Z and whose covariance is G. With
 * F = Z'D^-1 Z, the posterior covariance is S = (G^-1 + F)^-1, and Z'V^-1 Z is P = F - F S F. A set
 * of vectors has k adjacent values for each effect and constraint. */
#ifndef SAE_LATENT_OPERATORS_H
#define SAE_LATENT_OPERATORS_H

#include "latent.h"

enum { SAE_PROBED = 32, SAE_VECTOR_SETS = 8 };

typedef struct {
  const sae_system *system;
  size_t k, size; /* the vectors in a set, and the values in it */
  double *set[SAE_VECTOR_SETS];
  double *inner[2], *row, *solving;
} sae_operators;

sae_operators sae_carve_operators(const sae_system *system, size_t k, sae_workspace *space);

/* A system at the given parameters, or NULL. */
sae_system *sae_system_at(const sae_model *model, const sae_host *host, const double *params);

/* A change of the parameters moves G by variance Q^-1 + correlation Q^-1 Q'Q^-1, block by block. */
typedef struct {
  sae_square variance[SAE_MOST_BLOCKS], correlation[SAE_MOST_BLOCKS];
} sae_move;

/* `change` is laid out as the parameters that follow the coefficients. */
void sae_make_move(const sae_system *system, const double *params, const double *change,
                   sae_move *move);

/* out = keep out + the blocks' matrices, or their transposes, times x. */
void sae_mix_blocks(const sae_operators *ops, const sae_square *matrices, bool turned,
                    const double *x, double keep, double *out);

/* out += factor left' right x, for two sets of elements of R, in the blocks with a correlation. */
void sae_add_bend(const sae_operators *ops, double factor, const double *left, const double *right,
                  const double *x, double *out);

/* out += factor Q'x */
void sae_add_slope(const sae_operators *ops, double factor, const double *x, double *out);

/* a = Q^-1 x and b = Q^-1 Q'a, from which out = the move of G times x. */
void sae_prior_parts(const sae_operators *ops, const double *x, double *a, double *b);
void sae_apply_move(const sae_operators *ops, const sae_move *move, const double *a,
                    const double *b, double *out);

/* Each replaces x: by S x, by P x, by x - F S x, and by x - S F x. */
void sae_apply_posterior(const sae_operators *ops, double *x);
void sae_apply_precision(const sae_operators *ops, double *x);
void sae_apply_gap(const sae_operators *ops, double *x);
void sae_apply_turned_gap(const sae_operators *ops, double *x);

/* Writes Z'D^-1 times a column over the rows to x, which is one vector. */
void sae_gather_column(const sae_system *system, const double *column, double *x);

/* The diagonal of a matrix between many targets is read from its products with a few probes, each a
 * sum of targets with random signs. Unconnected targets share a probe at no loss. Connected ones do
 * so only where a probe for each would take long. */
typedef struct {
  size_t count, width, tasks; /* the probes, those in a task, and the tasks */
  int *probe;                 /* of each target */
} sae_probes;

sae_probes sae_choose_probes(const sae_latent *latent, const sae_combinations *targets,
                             const sae_host *host);

/* Writes a task's probes to x, and reads its targets' elements of the diagonal from a product. */
void sae_write_probes(const sae_operators *ops, const sae_probes *probes,
                      const sae_combinations *targets, size_t task, double *x);
void sae_read_probes(const sae_probes *probes, const sae_combinations *targets, size_t task,
                     const double *product, double *diagonal);

#endif
