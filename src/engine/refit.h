/* The survey's half of the work: fitting, and refitting in each bootstrap replicate. */
#ifndef SAE_REFIT_H
#define SAE_REFIT_H

#include "replicate.h"

/* Fits the observed response. Fills params[n_params], posteriors[posterior_size x m] and the
 * report. */
sae_status sae_fit_survey(const sae_model *model, const sae_host *host, double *params,
                          double *posteriors, sae_report *report);

/* One column or element for each replicate. */
typedef struct {
  double *params;     /* n_params x count */
  double *posteriors; /* posterior_size x m x count */
  int *status;        /* sae_status: a failed refit does not stop the others */
  int *flags;         /* sae_report.flags */
  /* All NULL unless wanted: what each of the n sampled units counts for, the median of the
   * replicate's sample, and that of the population which the sample stands for, given its
   * area effects. */
  const double *median_weight;
  double *sample_median, *true_median;
  sae_level *levels; /* m x count, or NULL: see `narrow_levels` */
} sae_refits;

sae_status sae_refit_replicates(const sae_model *model, const sae_replicates *replicates,
                                const sae_host *host, const sae_refits *out);

/* The posteriors[posterior_size x m x count] that the observed response gives under each column of
 * params[n_params x count]. Unless covariance[p x p x count] is NULL, the coefficients are first
 * estimated again from that response, given the other parameters. */
sae_status sae_condition_on_survey(const sae_model *model, const sae_host *host, size_t count,
                                   double *params, double *posteriors, double *covariance);

#endif
