/* The posterior of the effects and the coefficients together, under a flat prior on the latter, at
 * each of many values of the other parameters. R integrates over those: see docs/bayes.md.
 *
 * For a normal response it is exact, and an unknown residual variance is integrated out too, with
 * the other variances in fixed ratios to it. Otherwise it is that of expectation propagation (Minka
 * 2001), in which each row's likelihood gives way to a site: exp(linear eta - precision eta^2 / 2).
 */
#ifndef SAE_LATENT_BAYES_H
#define SAE_LATENT_BAYES_H

#include "latent.h"

enum { SAE_SITE_POINTS = 12 };

/* propagate.c */

typedef struct {
  sae_system system;
  double *sites;                     /* 2 x n: all linear terms, then all precisions */
  double *mean, *variance;           /* n: of each row's eta */
  double *log_ratio;                 /* n: the log of the likelihood's mean ratio to the site */
  double *eta, *density, *moment[3]; /* n: scratch */
  double evidence;
  double squares; /* the residual variance is the given one times this, over a chi-square */
  bool converged;
} sae_posterior;

void sae_carve_posterior(const sae_model *model, sae_workspace *space, sae_posterior *out);

/* How the sites start, and how far they go. */
typedef struct {
  const double *guess, *sites; /* each may be NULL: the effects' modes, and sites to start from */
  bool by_laplace;             /* only Laplace's approximation of the evidence is wanted */
  bool are_settled;            /* the sites belong to these parameters */
  bool needs_rows;             /* and `mean` to `log_ratio` are wanted all the same */
} sae_start;

sae_status sae_take_posterior(sae_posterior *at, const double *params, sae_start start);

/* Writes each row's log-likelihood at `eta` to `density`, less the log of its site. */
void sae_log_ratios(const sae_posterior *at);

/* The degrees of freedom of that chi-square, or infinity. */
double sae_residual_df(const sae_model *model);

/* skew.c */

typedef struct {
  const sae_combinations *effects;
  const double *x; /* count x p: their design in the basis of q */
} sae_posterior_rows;

/* Their values for effects and a change of the coefficients that are laid out as a mode. */
void sae_apply_rows(const sae_system *s, sae_posterior_rows rows, const double *values,
                    double *scratch, double *out);

/* Of the mean of each area's linear predictors. */
typedef struct {
  double *centre, *spread, *bend, *twist, *change; /* m */
  double *logs;                                    /* SAE_SITE_POINTS x m */
  double *scratch;
} sae_skews;

void sae_take_skews(sae_posterior *at, sae_posterior_rows areas, const sae_skews *skews);

/* Writes how far each area's mean moves in the normal draw that is in `step`. */
void sae_skew_draw(const sae_system *s, sae_posterior_rows areas, const sae_skews *skews);

/* bayes.c */

/* Each result is NULL if it is not wanted, and else has a column for each point, or each draw. */
typedef struct {
  size_t points;
  const double *params; /* n_params x points */
  sae_start start;
  bool shares_sites;                 /* `start.sites` has one column for all points */
  sae_posterior_rows targets, areas; /* either may have none; the latter are for skew.c */
  const int *intercept;              /* m: each area's own effect */

  const int *draw_start; /* points + 1 */
  const int *number;     /* draws: keys the random numbers, which a negative one mirrors */
  uint64_t seed;

  double *evidence, *squares, *converged; /* 1 */
  double *sites;                          /* 2 n */
  double *left_out;                       /* n: the log density of each row, given the others */
  double *shift, *root; /* p, p x p: the coefficients' change and covariance, in the basis of q */
  double *mean, *variance; /* targets */
  double *drawn_params;    /* n_params */
  double *drawn;           /* the targets if there are any, else the effects */
  /* 2 x m: how importance sampling would move the posterior mean of each area's mean response, and
   * its standard deviation, both over that deviation. */
  double *check;
} sae_bayes_job;

sae_status sae_run_bayes(const sae_model *model, const sae_host *host, const sae_bayes_job *job);

#endif
