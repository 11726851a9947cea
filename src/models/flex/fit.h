/* The steps of the flexible model's fit. Each is a weighted regression or a moment, so a replicate
 * repeats all of them, choices included, in a few passes over the rows. */
#ifndef SAE_FLEX_FIT_H
#define SAE_FLEX_FIT_H

#include "flex.h"

/* A group is a cluster, or without clusters an area. Variances are relative to sigma^2, unless they
 * are said to be in the shape. */
typedef struct {
  const sae_model *model;
  const sae_survey *survey;
  const sae_flex_options *options;
  const double *y;
  sae_shape *shape;

  /* n each. `weight` is the survey's, and 0 in the mass. A regression weighs by `precision`, which
   * is that over the rows' `variance`. */
  double *all_weight, *weight, *variance, *precision;
  double *s, *t, *eta, *residual;
  double *error; /* standardised residuals from a prediction without their own row */
  double *spare[3];
  double total, size;  /* of `weight`: its sum, and Kish's effective size */
  double from_effects; /* the share of the variance of `error` that is not the row's own */
  sae_ordered sorted;  /* s, outside the mass */
  double *sorting;

  size_t groups;
  int *group_start, *area_groups; /* groups + 1 rows, and m + 1 groups */
  double *group_mass, *group_noise, *group_mean, *group_kept; /* `kept` is 1 less its shrinkage */
  /* m each: the weight, noise and mean residual, and the variance of its fitted mean. */
  double *area_mass, *area_noise, *area_mean, *area_leverage, *area_lean;
  double *score, *noise, *squares, *centre; /* m each, for the other effects */
  double *log_size, *first_level;           /* m each: what the effects' means follow */
  double cluster, level;

  double *columns; /* n x (p + SAE_MOST_KNOTS + 1): q, and what is regressed on it */
  double *group_means, *area_means; /* of those columns */
  double *cross, *inverse, *coefficients, *newton;
  sae_flex_posterior *posteriors;
} sae_flex_fit;

/* levels.c: weighted regression with the effects of areas and clusters. */

/* From `variance` and the given weights, fills in `precision` and the groups' and areas' weights.
 */
void sae_weigh_rows(sae_flex_fit *fit, const double *weight);
/* The groups' and areas' means of `residual`. */
void sae_average_residuals(const sae_flex_fit *fit);
/* Writes the generalised cross products of the first k columns to `cross`, which is k x k. */
void sae_cross_levels(const sae_flex_fit *fit, size_t k);
/* Regresses `response` on q. Leaves `coefficients`, `inverse`, `residual` and its means, and the
 * leverages. The ridge is in units of one row's information. */
bool sae_regress_levels(const sae_flex_fit *fit, const double *response, double ridge);
/* Fits t: the coefficients, the shape's `residual`, and the `cluster` and `level` variances. */
sae_status sae_fit_levels(sae_flex_fit *fit, int rounds, double *beta);
/* Fills in `error` and `from_effects`. Any `posteriors` take the areas' slopes out first. */
void sae_find_errors(sae_flex_fit *fit, const sae_flex_posterior *posteriors);
/* The sandwich covariance[p x p] of the last regression's coefficients. */
void sae_levels_covariance(const sae_flex_fit *fit, double *covariance);
/* The log-likelihood of t, were its errors normal. */
double sae_levels_likelihood(const sae_flex_fit *fit);

/* Where weights follow the response, a weighted mean of few rows leans to the light ones. Corrects
 * `area_mean` for that, and leaves the correction in `area_lean`. */
void sae_correct_means(const sae_flex_fit *fit);

/* effects.c */

typedef struct {
  double mode, error;
} sae_variance_estimate;

/* Of effects whose scores have the mean `squares` and the `noise`, which is infinite without data.
 */
sae_variance_estimate sae_effect_variance(size_t m, const double *squares, const double *noise,
                                          double start);
/* Sets an effect's mean and both its variances in the shape, from `score` and `noise`. `squares`
 * holds what the coefficients took from each score's square. */
void sae_settle_effect(const sae_flex_fit *fit, size_t effect);
double sae_effect_mean(const sae_flex_fit *fit, size_t effect, size_t area);
/* Estimates the variances of the level and the slope, and then, from `error`, that of the spread.
 */
void sae_fit_effects(sae_flex_fit *fit);
void sae_fit_spread_effect(sae_flex_fit *fit);
/* The posteriors of the level and the slope, and then that of the spread. */
void sae_condition_levels(const sae_flex_fit *fit, sae_flex_posterior *posteriors);
void sae_condition_spreads(const sae_flex_fit *fit, sae_flex_posterior *posteriors);

/* learn_scale.c */

/* Sorts s, and sets the shape's `low` and `high`. */
void sae_trim_values(sae_flex_fit *fit);
/* Sets the knots, if the survey shows that s is not the scale. */
void sae_choose_scale(sae_flex_fit *fit);
/* Sets the way back from t, once all else is known. */
void sae_match_distribution(const sae_flex_fit *fit, const double *params);

/* learn_errors.c */

/* Sets alpha[p] and `variance`, if the survey shows that the spread follows the covariates. */
void sae_choose_spread(sae_flex_fit *fit, double *alpha);
/* Sets the mixture. Returns what it adds to the log-likelihood. */
double sae_choose_mixture(const sae_flex_fit *fit);

/* mass.c. Both overwrite the regression. */

/* Sets gamma[p], the variance of w and the negative values. Returns the log-likelihood. */
double sae_fit_mass(sae_flex_fit *outer, double *gamma);
void sae_condition_mass(sae_flex_fit *fit, const double *gamma, sae_flex_posterior *posteriors);

#endif
