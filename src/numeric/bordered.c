#include "bordered.h"

#include "kernels.h"

#include <math.h>
#include <string.h>

sae_bordered sae_carve_bordered(const sae_pattern *pattern, size_t most, sae_workspace *space) {
  sae_bordered matrix = {.sparse = sae_carve_sparse(pattern, space)};
  matrix.g = sae_carve(space, (pattern->n + most) * most);
  matrix.pivot = sae_carve(space, most);
  matrix.corner = sae_carve(space, most * most);
  matrix.rows = sae_carve(space, sae_bordered_scratch(pattern, 0, most));
  return matrix;
}

/* The Schur complement is factored without pivoting, and each step is repeated on the g_j. */
bool sae_factor_bordered(sae_bordered *matrix, size_t negative) {
  const size_t n = matrix->sparse.pattern->n;
  const size_t r = matrix->borders;
  double *corner = matrix->corner;
  if (!sae_factor_sparse(&matrix->sparse))
    return false;
  if (r == 0)
    return true;
  memcpy(corner, matrix->g + n * r, r * r * sizeof(double));
  sae_solve_lower(&matrix->sparse, r, matrix->g, matrix->rows);
  for (const double *row = matrix->g; row < matrix->g + n * r; row += r)
    for (size_t j = 0; j < r; j++)
      for (size_t k = j; k < r && row[j] != 0; k++)
        corner[j * r + k] -= row[j] * row[k];
  sae_solve_upper(&matrix->sparse, r, matrix->g, matrix->rows);
  sae_vec->affine(n * r, -1, matrix->g, 0, matrix->g);
  memset(matrix->g + n * r, 0, r * r * sizeof(double));
  for (size_t j = 0; j < r; j++) {
    const double pivot = matrix->pivot[j] = corner[j * r + j];
    if (!(j < negative ? pivot < 0 : pivot > 0))
      return false;
    matrix->g[(n + j) * r + j] = 1;
    for (size_t k = j + 1; k < r; k++)
      sae_vec->combine(r - k, 1, corner + k * r + k, -corner[j * r + k] / pivot, corner + j * r + k,
                       0, corner + k * r + k);
    sae_vec->affine(r - j, 1 / pivot, corner + j * r + j, 0, corner + j * r + j);
  }
  for (double *row = matrix->g; row < matrix->g + (n + r) * r; row += r)
    for (size_t j = 0; j < r; j++)
      for (size_t k = j + 1; k < r && row[j] != 0; k++)
        row[k] -= corner[j * r + k] * row[j];
  return true;
}

double sae_bordered_log_det(const sae_bordered *matrix, size_t used) {
  double total = matrix->sparse.log_det;
  for (size_t j = 0; j < used; j++)
    total += log(fabs(matrix->pivot[j]));
  return total;
}

void sae_solve_bordered(const sae_bordered *matrix, size_t used, size_t k, double *b,
                        double *scratch) {
  const size_t n = matrix->sparse.pattern->n;
  const size_t r = matrix->borders;
  double *along = memset(scratch, 0, used * k * sizeof(double));
  double *rows = scratch + used * k;
  if (k == 1)
    sae_vec->linear(used, used > 0 ? n + used : 0, matrix->g, r, b, along);
  for (size_t j = 0; j < used; j++) {
    double *own = along + j * k;
    for (size_t i = 0; i < n + used && k > 1; i++)
      sae_vec->combine(k, 1, own, matrix->g[i * r + j], b + i * k, 0, own);
    sae_vec->affine(k, 1 / matrix->pivot[j], own, 0, own);
  }
  sae_solve_lower(&matrix->sparse, k, b, rows);
  sae_solve_upper(&matrix->sparse, k, b, rows);
  memset(b + n * k, 0, used * k * sizeof(double));
  for (size_t i = 0; i < n + used && used > 0; i++) {
    for (size_t j = 0; j < used && k == 1; j++)
      b[i] += matrix->g[i * r + j] * along[j];
    if (k > 1) {
      sae_vec->linear(k, used, along, k, matrix->g + i * r, rows);
      sae_vec->combine(k, 1, b + i * k, 1, rows, 0, b + i * k);
    }
  }
}

double sae_bordered_form(const sae_bordered *matrix, size_t used, sae_sparse_vector c,
                         double *zeros) {
  double total = sae_inverse_form(&matrix->sparse, c, zeros);
  for (size_t j = 0; j < used; j++) {
    double along = 0;
    for (size_t a = 0; a < c.count; a++)
      along += c.value[a] * matrix->g[(size_t)c.index[a] * matrix->borders + j];
    total += along * along / matrix->pivot[j];
  }
  return fmax(total, 0);
}

void sae_draw_bordered(const sae_bordered *matrix, size_t negative, size_t used, const int *member,
                       double *z) {
  const size_t n = matrix->sparse.pattern->n;
  sae_solve_upper(&matrix->sparse, 1, z, NULL);
  for (size_t j = 0; j < used; j++) {
    double sum = 0;
    for (size_t i = 0; i < n && j < negative; i++)
      sum += member[i] == (int)j ? z[i] : 0;
    const double along = j < negative ? -sum / matrix->pivot[j] : z[n + j] / sqrt(matrix->pivot[j]);
    z[n + j] = 0;
    for (size_t i = 0; i <= n + j; i++)
      z[i] += along * matrix->g[i * matrix->borders + j];
  }
}
