/* A sparse positive definite matrix H with a few dense rows and columns after it, which may make it
 * indefinite. A linear constraint is such a border with 0 on the diagonal, and a fixed effect is
 * one too.
 *
 * With its first `used` borders, the matrix has the inverse H^-1 + the sum of g_j g_j' / pivot_j.
 */
#ifndef SAE_BORDERED_H
#define SAE_BORDERED_H

#include "sparse.h"

typedef struct {
  sae_sparse sparse;
  size_t borders;
  double *g;     /* n + borders rows of `borders` adjacent values: the borders, and then the g_j */
  double *pivot; /* borders */
  double *corner, *rows;
} sae_bordered;

/* For up to `most` borders. */
sae_bordered sae_carve_bordered(const sae_pattern *pattern, size_t most, sae_workspace *space);

/* False unless H is positive definite, the first `negative` pivots negative, and the others
 * positive. */
bool sae_factor_bordered(sae_bordered *matrix, size_t negative);

/* Of the determinant's size. */
double sae_bordered_log_det(const sae_bordered *matrix, size_t used);

static inline size_t sae_bordered_scratch(const sae_pattern *pattern, size_t borders, size_t k) {
  return (pattern->tallest + 1 + borders) * k;
}

/* Replaces b, which has n + used rows of k adjacent values, by the solution. */
void sae_solve_bordered(const sae_bordered *matrix, size_t used, size_t k, double *b,
                        double *scratch);

/* What the borders add to element (i, j) of the inverse. */
static inline double sae_border_share(const sae_bordered *matrix, size_t used, size_t i, size_t j) {
  double total = 0;
  for (size_t b = 0; b < used; b++)
    total +=
        matrix->g[i * matrix->borders + b] * matrix->g[j * matrix->borders + b] / matrix->pivot[b];
  return total;
}

/* An element of the inverse that lies in the pattern. */
static inline double sae_bordered_element(const sae_bordered *matrix, size_t used, int i, int j) {
  return matrix->sparse.inverse[sae_locate(matrix->sparse.pattern, i, j)] +
         sae_border_share(matrix, used, (size_t)i, (size_t)j);
}

/* As sae_inverse_form(). */
double sae_bordered_form(const sae_bordered *matrix, size_t used, sae_sparse_vector c,
                         double *zeros);

/* Replaces the standard normals z[n + used] by a draw whose covariance is the inverse. The first
 * `negative` borders must be constraints. */
void sae_draw_bordered(const sae_bordered *matrix, size_t negative, size_t used, const int *member,
                       double *z);

#endif
