/* The parts of the MSE of linear predictions, for any model with one random intercept.
 *
 * In a domain, the error of the total is the sum over its segments of
 *   W (x'(beta_hat - beta) + u_hat - u) - (the summed errors of the units to predict),
 * where W is the weight of those units and x their mean covariates. Area effects are independent,
 * so g1 and g3 add up with the weights W^2. All areas share beta_hat, so g2 is one quadratic form.
 * Variances come as a pair: that of the areas, and the residual one. */
#ifndef SAE_NORMAL_ERRORS_H
#define SAE_NORMAL_ERRORS_H

#include <stdbool.h>
#include <stddef.h>

/* A population with one cell for each segment. */
typedef struct {
  size_t count, domains, p;
  const int *domain, *area; /* count each; the area is -1 if it has no sample */
  const double *weight;     /* count: W */
  const double *scale;      /* count, or NULL if the population is infinite: of the mean error */
  const double *x;          /* count x p */
} sae_segments;

/* The variance of the summed errors of a segment's units, over the residual variance. */
static inline double sae_unobserved(const sae_segments *segments, size_t s) {
  const double root = segments->scale ? segments->weight[s] * segments->scale[s] : 0;
  return root * root;
}

/* to[p] += factor * row `row` of from[rows x p] */
static inline void sae_add_row(size_t p, double factor, const double *from, size_t rows, size_t row,
                               double *to) {
  for (size_t k = 0; k < p; k++)
    to[k] += factor * from[k * rows + row];
}

/* x'root root'x, for root[p x p]. */
double sae_root_form(size_t p, const double *root, const double *x);

typedef struct {
  sae_segments segments;
  size_t m;
  const double *x_mean; /* m x p */
  /* m each: given its effect, an area's mean response has the variance known + share * residual. */
  const double *known, *share;
  /* NULL, unless sampled units are predicted like the others. Then, for each segment, the
   * covariance of their summed errors with their area's mean residual, over the residual variance,
   * and with beta_hat (count x p). */
  const double *with_mean, *with_beta;
  /* NULL, unless the predictor has survey weights. Then, for each area, the covariance of beta_hat
   * with its leading error and with its effect (m x p), and of gamma_hat with the product of the
   * mean residual and that error (m, or NULL). */
  const double *with_error, *with_effect, *with_gamma;
  bool synthetic; /* the prediction leaves the effects out */
} sae_intercept_problem;

/* Each of these adds to out[domains]. */

/* The MSE if all parameters were known. */
void sae_intercept_g1(const sae_intercept_problem *problem, const double *variances, double *out);

/* What the coefficients add, given a root of their covariance. work[3 p domains] starts at zero. */
void sae_intercept_g2(const sae_intercept_problem *problem, const double *variances,
                      const double *root, double *work, double *out);

/* What the variances add, given their covariance[2 x 2]: Var(gamma_hat) times the spread[m] of the
 * mean residual. That is its square in Rao (2001), and if NULL its variance, as in Prasad and Rao
 * (1990). */
void sae_intercept_g3(const sae_intercept_problem *problem, const double *variances,
                      const double *covariance, const double *spread, double *out);

/* The gradient of g1 times the bias[2] of the variances, less what `with_gamma` adds to the MSE. */
void sae_intercept_bias(const sae_intercept_problem *problem, const double *variances,
                        const double *bias, double *out);

#endif
