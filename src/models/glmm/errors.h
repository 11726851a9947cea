/* MSE estimators for the generalised models that need no bootstrap (Jiang and Lahiri 2006, section
 * 4.4, and Rao's discussion).
 *
 * They rest on v, the variance of the target given the sample, and on b, its mean over all samples.
 * Given the area effect, a segment's sum has a mean and a variance. The census pass tabulates both
 * as curves over the effect, which then serve for every sample. */
#ifndef SAE_GLMM_ERRORS_H
#define SAE_GLMM_ERRORS_H

#include "glmm.h"

/* A row is one indicator in one segment. */
typedef struct {
  size_t rows, points, fits;
  const int *area;            /* rows, or -1 */
  double first, step;         /* of the grid of effects */
  const double *params;       /* n_params x fits */
  const double *sum, *spread; /* points x rows x fits */
} sae_curves;

/* Writes each row's mean and variance given the posteriors[posterior_size x m] of one fit. */
void sae_curve_moments(const sae_model *model, const sae_curves *curves, size_t fit,
                       const double *posteriors, double *mean, double *variance);

/* samples.c: the samples over which v is averaged. Each area has its own weight on each. */
enum { SAE_COUNT_NODES = 160 };

typedef struct {
  size_t count;
  uint64_t seed;
  /* NULL, unless the response is Poisson. For each area: its SAE_COUNT_NODES totals and their log
   * weights; and, for each fit, the log of its mean total over that of its first row. */
  double *total, *log_weight, *log_ratio;
} sae_samples;

/* Nodes and log weights for a sum over all counts, given the log of their mean without the effect.
 */
void sae_count_nodes(double log_mean, double sigma, double *total, double *log_weight);

/* `count` and `seed` serve where samples are simulated. */
sae_samples sae_possible_samples(const sae_model *model, const sae_curves *curves, size_t count,
                                 uint64_t seed, const sae_host *host);
void sae_take_sample(const sae_model *model, const sae_curves *curves, const sae_samples *samples,
                     size_t index, double *y);
/* Replaces the areas' log-likelihoods of a sample, evidence[m x fits], by their log weights on it.
 */
void sae_weigh_sample(const sae_model *model, const sae_curves *curves, const sae_samples *samples,
                      size_t index, double *evidence);

/* The first fit is the observed one. With `directions`, a centre follows, then a `step` up along
 * each direction, and then one down along each. Any further fits are a jackknife's. */
typedef struct {
  size_t directions;
  double step;
  const double *root;    /* Taylor's form: n_params x directions, a root of the fit's covariance */
  double weight;         /* the jackknife's, whose first direction is its mean change */
  size_t count;          /* rows of the table */
  const int *row;        /* of each of the curves' rows */
  const double *divisor; /* count: from a sum to the estimate */
} sae_error_plan;

/* One element for each row of the table, zero at the start. */
typedef struct {
  double *leading; /* b */
  double *spread;  /* Taylor's form: what estimating the parameters adds */
  double *bias;    /* of b at the estimates */
  double *noise;   /* b's relative simulation error */
} sae_mean_terms;

/* averages.c */
sae_status sae_mean_variances(const sae_model *model, const sae_curves *curves,
                              const sae_samples *samples, const sae_error_plan *plan,
                              const sae_host *host, const sae_mean_terms *out);

#endif
