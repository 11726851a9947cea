/* What penalised quasi-likelihood and the Laplace likelihood share: eliminating one area at a time.
 *
 * For area i, W = Z'BZ and C = Z'BX are blocks of the information, B being each cell's multinomial
 * covariance. With T = (Phi^-1 + W)^-1 and F = I - W T, elimination leaves A = X'BX - sum C'TC for
 * the coefficients. M = F W is the precision of the area's working mean, N = F C, and rho = Phi^-1
 * u. The derivative of the likelihood in Phi is sum (rho rho' - M) / 2, plus sum N A^-1 N' / 2
 * under REML, which vanishes where Phi is the mean of u u' + T. */
#ifndef SAE_MULTINOMIAL_BLOCKS_H
#define SAE_MULTINOMIAL_BLOCKS_H

#include "../../numeric/newton.h"
#include "multinomial.h"

typedef struct {
  const sae_multinomial_data *data;
  sae_worker *worker;
  size_t logits, rank, n_free;
  bool restricted, separated;
  double *root, *slopes; /* J x rank, and the n_free derivatives of Phi, J x J each */
  double *by_phi;        /* J x J: the derivative in Phi */
  /* For each area: J, J x J or rank. */
  double *u, *v, *score, *rho, *information, *spread_squared;
  /* (m J) x p, with the areas of one logit together. */
  double *cross, *t_cross, *n_cross;
  double *xbx, *schur;       /* p x p */
  double *by_beta, *change;  /* p */
  double *weight, *residual; /* cells */
  double *products;          /* n_free x (J x J + 3 J) */
  double *x, *longest, *step, *covariance, *newton;
} sae_mn_fitting;

void sae_mn_set_root(const sae_mn_fitting *f, const double *free);

void sae_mn_set_coefficients(const sae_mn_fitting *f, const double *beta);

/* X' residual, for residual[cells x J]. */
void sae_mn_project(const sae_mn_fitting *f, double *out);

void sae_mn_take_residuals(const sae_mn_fitting *f);

/* X'BX and C, from the cells' chances. */
void sae_mn_take_cross_products(const sae_mn_fitting *f);

/* T for one area. Returns log det(I + Phi W). */
double sae_mn_take_spread(const sae_mn_fitting *f, size_t area);

/* Multiplies each area's part of a stacked column by the area's matrix. */
void sae_mn_times_each(const sae_mn_fitting *f, const double *matrices, const double *column,
                       double *out);

/* TC, N and the lower triangle of A. */
void sae_mn_eliminate_areas(const sae_mn_fitting *f);

/* F for one area. */
void sae_mn_take_pull(const sae_mn_fitting *f, size_t area, double *pull);

/* Adds an area's share of the derivative in Phi, and, unless `information` is NULL, of the working
 * model's observed information about the free elements: rho' E M E rho - tr(M E M E) / 2. */
void sae_mn_add_variance_terms(const sae_mn_fitting *f, size_t area, double *information,
                               size_t stride);

/* The chain rule from Phi to the free elements, in which Phi is quadratic. */
void sae_mn_finish_variance_terms(const sae_mn_fitting *f, double *gradient, double *information,
                                  size_t stride);

bool sae_mn_keeps_going(const sae_mn_fitting *f);

/* The largest information of an area about one of its effects. */
double sae_mn_most_information(const sae_mn_fitting *f);

/* The likelihood is flat in a diagonal element of zero, which would never move again. */
void sae_mn_lift_diagonal(const sae_mn_fitting *f, double *free, double least);

/* laplace.c and pql.c */

/* Of x = (beta, free elements). With no free elements, the model without area effects. */
bool sae_mn_laplace_slope(const double *x, sae_slope *slope, void *context);

sae_status sae_mn_fit_pql(sae_mn_fitting *f, double *covariance);

#endif
