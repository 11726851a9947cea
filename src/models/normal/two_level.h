/* The likelihood that the Fay-Herriot and nested-error models share.
 *
 * Area i has a mean response with mean z_i'beta and variance s (theta + D_i). Fay-Herriot has s = 1
 * and theta = A. The nested-error model has s = sigma_e^2, theta = sigma_u^2 / sigma_e^2 and
 * D_i = 1 / n_i, and adds the deviations within areas. With beta and s profiled out, both are a
 * search over theta at O(m p^2) a step. */
#ifndef SAE_TWO_LEVEL_H
#define SAE_TWO_LEVEL_H

#include "../model.h"

#define SAE_LOG_2PI 1.8378770664093453

typedef struct {
  size_t m, p;
  const double *z;         /* m x p */
  const double *response;  /* m */
  const double *known_var; /* m: D */
  /* NULL, or the lower triangle of the (p + 1) x (p + 1) cross products of covariates and response
   * within areas. */
  const double *within;
  double df;       /* the divisor that estimates s, or 0 if s = 1 */
  bool restricted; /* REML */
  bool adjusted;   /* the likelihood is multiplied by theta; `lowest` must then be positive */
  double lowest, highest; /* bounds on theta */
} sae_two_level;

typedef struct {
  double theta;
  double rss;       /* the weighted residual sum of squares */
  double volume;    /* -sum log(theta + D), less log det(Z'WZ + within) if restricted */
  double criterion; /* twice the log-likelihood, up to a constant */
  double score;     /* its derivative */
  /* These point into the work array. */
  double *beta;    /* p */
  double *inverse; /* (Z'WZ + within)^-1, lower triangle, columns p apart */
} sae_two_level_fit;

size_t sae_two_level_work(size_t m, size_t p);

/* Finds the global maximum. */
sae_status sae_two_level_maximise(const sae_two_level *problem, double *work, sae_worker *worker,
                                  sae_two_level_fit *fit);

/* Generalised least squares at a given theta. */
sae_status sae_two_level_at(const sae_two_level *problem, double theta, double *work,
                            sae_worker *worker, sae_two_level_fit *fit);

/* Finds the theta at which rss = m - p, or `lowest` if there is none. */
sae_status sae_two_level_match(const sae_two_level *problem, double *work, sae_worker *worker,
                               sae_two_level_fit *fit);

/* Replaces y[n] by its residual from the survey's q, which keeps the digits that a large mean or a
 * close fit would cost, and writes the coefficients that were removed. scratch[n]. */
void sae_remove_regression(const sae_survey *survey, double *y, double *removed, double *scratch);

/* Writes the coefficients of x to params, and, if wanted, their covariance to the report. `scale`
 * is s. Returns the constant that takes a restricted log-likelihood from q to x. */
double sae_two_level_report(const sae_survey *survey, const sae_two_level_fit *fit,
                            const double *removed, double scale, double *params,
                            sae_report *report);

#endif
