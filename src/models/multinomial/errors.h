/* The analytic errors of the categories' totals, in the notation of blocks.h. A segment's totals
 * move with its area's effect by D, and with the coefficients by G. Their cross-product error is
 *   g1 + (G - D T C) vcov (G - D T C)' + 2 D F' E[dPhi M dPhi] F D',
 * where g1, D and G are its sae_category_moments. */
#ifndef SAE_MULTINOMIAL_ERRORS_H
#define SAE_MULTINOMIAL_ERRORS_H

#include "multinomial.h"

typedef struct {
  const sae_model *model;
  const double *params, *posteriors;
  const double *count; /* n: the units in each row of the survey */
  const double *root;  /* p x p: of the coefficients' covariance */
  size_t free;
  const double *patterns; /* J^2 x free: the derivative of Phi in each of its free elements */
  bool restricted;        /* those were estimated by REML */
} sae_category_fit;

/* The covariance[free x free] of the free elements, which is (9) of Saei and Taylor (2012), and
 * their bias[free]. */
sae_status sae_covariance_moments(const sae_category_fit *fit, const sae_host *host,
                                  double *covariance, double *bias);

typedef struct {
  size_t count, domains;
  const int *domain, *area;      /* count each; the area is -1 if it has no sample */
  const double *d, *g, *leading; /* each segment's sae_category_moments, one after the other */
} sae_category_segments;

/* (J + 1) x (J + 1) x domains each, starting at zero. */
typedef struct {
  double *naive;     /* g1 + g2 */
  double *g3, *bias; /* or both NULL; the second is that of g1 */
} sae_category_errors;

sae_status sae_add_category_errors(const sae_category_fit *fit, const sae_host *host,
                                   const sae_category_segments *segments, sae_category_errors out);

#endif
