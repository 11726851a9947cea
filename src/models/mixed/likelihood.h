/* The likelihood of the general linear mixed model, with beta and sigma^2 profiled out.
 *
 * It depends on the data only through the cross products D'R^-1 D of D = (Z, W), W = (q, y), in
 * each block. They are built in stages, and each is kept while its parameters stand still: a pass
 * over the rows for a new rho, one over the series for a new lambda, one over the blocks for G. */
#ifndef SAE_MIXED_LIKELIHOOD_H
#define SAE_MIXED_LIKELIHOOD_H

#include "mixed.h"

/* Cross products, or a derivative of them. */
typedef struct {
  double *of_z;    /* k x (k + p + 1) x m: Z'R^-1 D */
  double *of_w;    /* (p + 1) x (p + 1): W'R^-1 W, summed over the blocks */
  double *log_det; /* 1: of R */
} sae_gram;

typedef struct {
  const sae_model *model;
  sae_worker *worker;
  double *y; /* n */
  sae_series series;
  int *first_series;  /* m + 1: of each block */
  double rho, level;  /* that the stages were built for */
  sae_gram serial[2]; /* with R = C, and the derivative in rho */
  sae_gram full[3];   /* with the whole R, and the derivatives in lambda and rho */
  double *sums[2];    /* series x (k + p + 2): 1'C^-1 (D, 1), and the derivative in rho */
  double *bands, *column, *scaled;
  /* What the last evaluation left. */
  double *roots;   /* k x k x m: of each block's M */
  double *carried; /* k x (p + 1) x m: M Z'R^-1 W */
  double *normal;  /* (p + 1) x (p + 1): holds (q'V^-1 q)^-1 in its lower triangle */
  double *beta;    /* p + 1 */
  double *weights, *small;
  double rss, df;
} sae_mixed_problem;

sae_mixed_problem sae_carve_mixed(const sae_model *model, sae_workspace *space);

/* Call once `y` is filled in. */
void sae_start_mixed(sae_mixed_problem *problem, sae_worker *worker);

/* Minus twice the log-likelihood, up to a constant. Not finite where that is undefined. */
double sae_mixed_deviance(sae_mixed_problem *problem, sae_variances at);

/* After that, its gradient[directions]. With `of_design`, the gradient of log det X'V^-1 X instead,
 * where X includes any fixed effects. */
void sae_mixed_gradient(const sae_mixed_problem *problem, bool of_design, double *gradient);

/* search.c: writes the variances that maximise the likelihood to rest[directions], and
 * returns the fit's flags in *flags. work[sae_mixed_search_work()]. */
size_t sae_mixed_search_work(const sae_model *model);
sae_status sae_maximise_mixed(sae_mixed_problem *problem, double *work, double *rest, int *flags);

#endif
