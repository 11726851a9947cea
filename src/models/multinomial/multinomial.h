/* The multinomial logit model with an effect for each area and category (Saei and Taylor 2012).
 * This header joins the multinomial*.c files.
 *
 * There are J + 1 categories, the reference last. Logit j has its own block of the design's
 * columns, and the effect u_j, with u = root v and v standard normal. `root` is J x rank: lower
 * triangular for correlated effects, diagonal for independent ones, and one constant column for a
 * common effect. So the covariance Phi = root root' is never indefinite, and a singular one is an
 * ordinary maximum. Small matrices are column-major, without padding. */
#ifndef SAE_MULTINOMIAL_H
#define SAE_MULTINOMIAL_H

#include "../../numeric/small.h"
#include "../model.h"

enum { SAE_MOST_LOGITS = SAE_MOST_WIDTH - 1, SAE_SQUARE = SAE_MOST_LOGITS * SAE_MOST_LOGITS };

typedef enum { SAE_CORRELATED, SAE_INDEPENDENT, SAE_COMMON } sae_effects;

/* The survey's cells, by area. */
typedef struct {
  size_t m, p, cells, logits;
  sae_effects effects;
  const int *start;     /* m + 1 */
  const int *block;     /* J + 1: each logit's first column */
  const double *q;      /* cells x p */
  const double *offset; /* cells: of every logit */
  double *counts;       /* cells x (J + 1) */
  double *size;         /* cells */
  double *odds;         /* cells x J: exp(x'beta) */
  double *chance;       /* cells x J: the probabilities at the effect that was tried last */
  double *log_odds_sum; /* m: each area's sum of counts * x'beta */
  double *scratch;      /* cells */
} sae_multinomial_data;

static inline size_t sae_rank_of(sae_effects effects, size_t logits) {
  return effects == SAE_COMMON ? 1 : logits;
}

/* area.c */

/* Turns `odds`, which holds x'beta, into what it should be, and fills in `log_odds_sum`. */
void sae_take_odds(const sae_multinomial_data *data);

/* One area's log-likelihood at the effect u[J]. Unless NULL, writes its derivative score[J] and
 * minus its second derivative information[J x J], and the cells' `chance`. */
double sae_area_likelihood(const sae_multinomial_data *data, size_t area, const double *u,
                           double *score, double *information);

/* From an area's information W, writes spread[J x rank], whose square is T = (Phi^-1 + W)^-1, and
 * returns log det(I + root' W root). */
double sae_posterior_spread(size_t logits, size_t rank, const double *root,
                            const double *information, double *spread);

/* Moves v[rank] to the posterior mode, and returns the log-likelihood less |v|^2 / 2 there. Writes
 * the effect u and the derivatives at it. */
double sae_find_effect(const sae_multinomial_data *data, size_t area, const double *root, double *v,
                       double *u, double *score, double *information);

/* fit.c */

typedef enum { SAE_PQL_REML, SAE_PQL_ML, SAE_MULTINOMIAL_LAPLACE } sae_multinomial_method;

typedef struct {
  double *beta;       /* p: of q */
  double *root;       /* J x rank */
  double *covariance; /* p x p */
  double *of_root; /* NULL, or receives for Laplace the covariance of the free elements of root */
  double log_likelihood;
  int flags;
} sae_multinomial_fit;

/* The free elements of `root`, which are taken column by column. */
size_t sae_free_elements(sae_effects effects, size_t logits);

size_t sae_multinomial_work(size_t cells, size_t m, size_t p, size_t logits);

sae_status sae_fit_multinomial(const sae_multinomial_data *data, sae_multinomial_method method,
                               double *work, sae_worker *worker, sae_multinomial_fit *fit);

/* law.c */

/* The points z[points x rank] and weights of the rule for a standard normal v. */
size_t sae_rule_points(size_t rank);
void sae_make_rule(size_t rank, double *rule);

/* A posterior is the mode[J], T[J x J], its spread[J x rank], and the probability of each of the
 * effects mode + spread z. A point mass has T = 0. The rule is the first thing in the model's
 * state. */
size_t sae_multinomial_posterior_size(size_t logits, size_t rank);

extern const sae_law sae_multinomial_law;

/* moments.c */

/* Cells of one area: `count` units each, of the given `weight`. */
typedef struct {
  sae_covariates rows;
  const double *count, *weight;
  bool infinite;
} sae_category_cells;

/* What the totals of J + 1 categories over some cells do, given the sample. */
typedef struct {
  double *by_effect;      /* (J + 1) x J: their expected derivative in the effect, D */
  double *by_coefficient; /* (J + 1) x p, or NULL: that in the coefficients, G */
  double *error;          /* (J + 1) x (J + 1): the cross-product error at known parameters, g1 */
} sae_category_moments;

typedef enum {
  SAE_AROUND_MEAN, /* the error of the best predictor */
  SAE_AROUND_MODE, /* that of the plug-in */
  SAE_LINEARISED   /* that too, with the totals taken as linear in the effect */
} sae_category_error;

size_t sae_category_work(const sae_model *model);
void sae_integrate_categories(const sae_model *model, const double *params, const double *posterior,
                              sae_category_cells cells, sae_category_error kind, double *work,
                              sae_category_moments out);

#endif
