#include "variances.h"

#include "../../numeric/linalg.h"
#include "../../numeric/small.h"
#include "../normal/law.h"
#include "moments.h"
#include "two_fold.h"

#include <string.h>

/* The two-fold model's variances. One level of effects is the case without the first. */
enum { PARENT, OWN, UNIT, LEVELS };

/* The mean responses of areas `first` up to `end`, which share a parent, have the precision
 * diag(t) - left t t'. Their covariance has the slopes J, I and diag(share). */
typedef struct {
  size_t first, end;
  double sum, left; /* `sum` of t */
} family;

typedef struct {
  const sae_model *model;
  sae_ner_design design;
  double theta[LEVELS];
} variances;

static double precision_of(const variances *at, size_t area) {
  return 1 / (at->theta[OWN] + at->theta[UNIT] * at->design.share[area]);
}

static size_t families(const sae_model *model) {
  return model->has_parents ? sae_parents_of(model)->count : model->survey.m;
}

static family family_at(const variances *at, size_t index) {
  const int *start = at->model->has_parents ? sae_parents_of(at->model)->start : NULL;
  family f = {start ? (size_t)start[index] : index, start ? (size_t)start[index + 1] : index + 1, 0,
              0};
  for (size_t area = f.first; area < f.end; area++)
    f.sum += precision_of(at, area);
  f.left = at->theta[PARENT] / (1 + at->theta[PARENT] * f.sum);
  return f;
}

/* Adds tr(V^-1 dV V^-1 dV) / 2 to the lower triangle of information[LEVELS x LEVELS]. */
static void add_information(const variances *at, family f, double *information) {
  const double rest = 1 - f.left * f.sum;
  double squares[LEVELS] = {0};
  for (size_t area = f.first; area < f.end; area++) {
    const double t = precision_of(at, area);
    const double slope[LEVELS] = {0, 1, at->design.share[area]};
    for (size_t col = OWN; col < LEVELS; col++) {
      squares[col] += t * t * slope[col];
      for (size_t row = col; row < LEVELS; row++)
        information[col * LEVELS + row] += slope[col] * slope[row] * t * t * (0.5 - f.left * t);
    }
  }
  information[0] += f.sum * rest * f.sum * rest / 2;
  for (size_t col = OWN; col < LEVELS; col++) {
    information[col] += squares[col] * rest * rest / 2;
    for (size_t row = col; row < LEVELS; row++)
      information[col * LEVELS + row] += f.left * f.left * squares[col] * squares[row] / 2;
  }
}

/* Writes solved[m x p] = V^-1 q_mean. */
static void solve_means(const variances *at, double *solved) {
  const sae_survey *survey = &at->model->survey;
  for (size_t index = 0; index < families(at->model); index++) {
    const family f = family_at(at, index);
    for (size_t k = 0; k < survey->p; k++) {
      const double *q = at->design.q_mean + k * survey->m;
      double pull = 0;
      for (size_t area = f.first; area < f.end; area++)
        pull += precision_of(at, area) * q[area];
      for (size_t area = f.first; area < f.end; area++)
        solved[k * survey->m + area] = precision_of(at, area) * (q[area] - f.left * pull);
    }
  }
}

/* Writes traces[LEVELS] = tr(vcov X'V^-1 dV V^-1 X). */
static bool design_traces(const variances *at, const sae_host *host, double *traces) {
  const size_t m = at->model->survey.m;
  const size_t p = at->model->survey.p;
  double *solved = sae_doubles(host, m * p);
  double *vcov = sae_doubles(host, p * p);
  double *within = sae_zeros(host, p * p);
  double *sums = sae_doubles(host, p);
  solve_means(at, solved);
  for (size_t col = 0; col < p; col++) {
    for (size_t row = col; row < p; row++) {
      within[col * p + row] = at->design.within[col * (p + 1) + row] / at->theta[UNIT];
      vcov[col * p + row] =
          within[col * p + row] + sae_vec->dot(m, at->design.q_mean + col * m, solved + row * m);
    }
  }
  if (!sae_cholesky(p, vcov, p))
    return false;
  sae_cholesky_invert(p, vcov, p);
  sae_mirror(p, vcov);
  traces[UNIT] = sae_trace_product(p, vcov, within, p) / at->theta[UNIT];
  for (size_t index = 0; index < families(at->model); index++) {
    const family f = family_at(at, index);
    for (size_t k = 0; k < p; k++)
      sums[k] = sae_vec->sum(f.end - f.first, solved + k * m + f.first);
    traces[PARENT] += sae_row_form(p, vcov, sums, 1);
    for (size_t area = f.first; area < f.end; area++) {
      const double form = sae_row_form(p, vcov, solved + area, m);
      traces[OWN] += form;
      traces[UNIT] += form * at->design.share[area];
    }
  }
  return true;
}

/* Datta and Lahiri (2000): the covariance is the inverse of the expected information, and ML is
 * biased by that times minus half the design's traces. */
sae_status sae_likelihood_moments(const sae_model *model, sae_ner_design design,
                                  const double *params, const sae_host *host, double *root,
                                  double *bias) {
  const double *rest = params + model->survey.p;
  const bool nested = model->has_parents;
  const variances at = {model,
                        design,
                        {nested ? rest[SAE_AREA_VAR] : 0,
                         rest[nested ? SAE_SUBAREA_VAR : SAE_AREA_VAR], rest[SAE_UNIT_VAR]}};
  double information[LEVELS * LEVELS] = {0};
  for (size_t index = 0; index < families(model); index++)
    add_information(&at, family_at(&at, index), information);
  information[LEVELS * LEVELS - 1] +=
      (double)(model->survey.n - model->survey.m) / (2 * at.theta[UNIT] * at.theta[UNIT]);
  sae_mirror(LEVELS, information);
  const size_t k = model->n_variances;
  const size_t skip = LEVELS - k;
  for (size_t col = 0; col < k; col++)
    memcpy(root + col * k, information + (col + skip) * LEVELS + skip, k * sizeof(double));
  double work[6 * LEVELS];
  sae_inverse_root(k, root, work);
  if (!bias)
    return SAE_OK;
  double traces[LEVELS] = {0};
  if (!design_traces(&at, host, traces))
    return SAE_SINGULAR;
  sae_small_product(k, k, 1, root, true, traces + skip, false, work);
  sae_vec->affine(k, -0.5, work, 0, work);
  sae_small_product(k, k, 1, root, false, work, false, bias);
  return SAE_OK;
}

/* Both methods estimate the area variance by (S - k sigma_e^2) / size, where the sum of squares S
 * between areas is independent of the estimate of sigma_e^2. With Z the area indicators, M the
 * least-squares residual projection and N = diag(n), the traces that Var(S) needs follow from
 * H = N^-1/2 Z'MZ N^-1/2 = I - U U', where U is sqrt(n) times the mean of q: H^j = I - U K_j U'. */
void sae_quadratic_moments(const sae_survey *survey, sae_ner_design design, const double *params,
                           bool henderson, const sae_host *host, double *root) {
  const size_t m = survey->m;
  const size_t p = survey->p;
  const size_t square = p * p;
  const double area_var = params[p + SAE_AREA_VAR];
  const double unit_var = params[p + SAE_UNIT_VAR];
  const double n = (double)survey->n;
  double *sizes = sae_doubles(host, 2 * m);
  double *gram = sae_doubles(host, 3 * square); /* U'N^j U, for j = 0, 1, 2 */
  sae_vec->reciprocal(m, design.share, sizes);
  for (size_t j = 0; j < 3; j++) {
    sae_weighted_cross(m, p, j == 0 ? sizes : sizes + m, design.q_mean, gram + j * square);
    sae_vec->multiply(m, j == 0 ? sizes : sizes + m, sizes, sizes + m);
  }
  /* K_1 and K_1 for Henderson's method, and K_2 and K_3 for the other. */
  double *first = sae_doubles(host, 3 * square);
  double *second = first + square;
  double *product = second + square;
  for (size_t i = 0; i < square; i++)
    first[i] = henderson ? i % (p + 1) == 0 : 2 * (i % (p + 1) == 0) - gram[i];
  sae_small_product(p, p, p, gram, false, first, false, product);
  for (size_t i = 0; i < square; i++)
    second[i] = henderson ? first[i] : (i % (p + 1) == 0) + first[i] - product[i];

  const double df =
      sae_within_df(survey, design.within, sae_doubles(host, sae_moments_work(survey)));
  const double k = henderson ? n - (double)p - df : (double)m - sae_small_trace(p, gram);
  const double size = n - sae_small_dot(square, first, gram + square);
  const double of_units = henderson ? k : (double)m - sae_small_dot(square, first, gram);
  const double of_both = n - sae_small_dot(square, second, gram + square);
  sae_small_product(p, p, p, first, false, gram + square, false, product);
  const double of_areas = sae_vec->dot(m, sizes, sizes) -
                          2 * sae_small_dot(square, first, gram + 2 * square) +
                          sae_small_trace_square(p, product);
  const double squares = of_units * unit_var * unit_var + 2 * of_both * unit_var * area_var +
                         of_areas * area_var * area_var;
  root[0] = sqrt(2 * squares) / size;
  root[3] = sqrt(2 / df) * unit_var;
  root[2] = -k * root[3] / size;
}
