/* Moment estimators of the nested-error model's variances. Both take sigma_e^2 from the regression
 * within areas, and sigma_u^2 from the least-squares residuals. */
#ifndef SAE_NER_MOMENTS_H
#define SAE_NER_MOMENTS_H

#include "../model.h"

/* The constants of a design, and scratch to compute them. */
size_t sae_moments_state(const sae_survey *survey);
size_t sae_moments_work(const sae_survey *survey);

/* q_mean[m x p] holds the area means of q. */
void sae_prepare_moments(const sae_survey *survey, const double *q_mean, double *state);

typedef struct {
  const double *mean;   /* m: area means of the least-squares residuals */
  const double *within; /* (p + 1) x (p + 1): cross products of q and those, within areas */
} sae_residual_sums;

/* Writes sigma_u^2, which may be negative, and sigma_e^2 to variances[2]. By Henderson's (1953)
 * fitting of constants, or else as Battese, Harter and Fuller (1988) do. */
sae_status sae_moment_variances(const sae_survey *survey, const double *state,
                                sae_residual_sums sums, bool henderson, double *work,
                                double *variances);

/* Writes each area's nearly unbiased estimate of gamma, of Fuller and Harter (1987), to
 * shrinkage[m]. It needs more than 5 areas. */
void sae_unbiased_shrinkage(const sae_survey *survey, const double *state, double within_df,
                            double area_var, double unit_var, double *shrinkage);

/* The degrees of freedom of sigma_e^2, from the `within` of the covariates. */
double sae_within_df(const sae_survey *survey, const double *within, double *work);

#endif
