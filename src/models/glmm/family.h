/* The families of the generalised models, each with one link.
 *
 * Alike rows collapse into a cell with two sums, and the cell's log-likelihood, apart from a term
 * without eta, is shape * (first f(eta) + second g(eta)):
 *  - binomial: the successes and the failures;
 *  - Poisson: the sum of y, and the number of rows;
 *  - gamma: the sums of a y and of a, where a row's shape is a times the common one. */
#ifndef SAE_FAMILY_H
#define SAE_FAMILY_H

#include "../../numeric/kernels.h"

/* Those after the third have no such sums and no `terms`, and serve only the latent model. */
typedef enum {
  SAE_BINOMIAL,
  SAE_POISSON,
  SAE_GAMMA,
  SAE_NEGATIVE_BINOMIAL,
  SAE_BETA_BINOMIAL,
  SAE_BETA,
  SAE_NORMAL
} sae_distribution;

typedef struct {
  size_t n;
  const double *eta, *first, *second;
} sae_cells;

/* The first three derivatives in eta, n each. */
typedef struct {
  double *d1, *d2, *d3;
} sae_derivatives;

typedef struct {
  const char *name;
  /* Returns the cells' summed log-likelihood. Writes the derivatives if `derive`, and otherwise may
   * use their arrays as scratch. */
  double (*terms)(sae_cells cells, bool derive, sae_derivatives out);
  /* Replaces eta[n] by the mean. */
  void (*mean)(size_t n, double *eta);
  double (*link)(double mean);
  double width; /* the change in eta over which the mean, or its logarithm, bends */
  sae_distribution distribution;
  bool positive; /* eta must be positive */
} sae_family;

static inline bool sae_is_share(const sae_family *family) {
  return family->distribution == SAE_BINOMIAL || family->distribution == SAE_BETA_BINOMIAL ||
         family->distribution == SAE_BETA;
}

/* NULL if there is none of that name, such as "binomial logit". */
const sae_family *sae_family_named(const char *name);

#endif
