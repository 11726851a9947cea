#include "sparse.h"

#include "kernels.h"

#include <math.h>
#include <string.h>

typedef struct {
  size_t width, height;
  const int *row;
  size_t at; /* its first value */
} supernode;

static supernode node_at(const sae_pattern *pattern, size_t s) {
  return (supernode){(size_t)(pattern->first[s + 1] - pattern->first[s]),
                     (size_t)(pattern->row_start[s + 1] - pattern->row_start[s]),
                     pattern->row + pattern->row_start[s], pattern->value_start[s]};
}

sae_sparse sae_carve_sparse(const sae_pattern *pattern, sae_workspace *space) {
  sae_sparse matrix = {.pattern = pattern};
  matrix.values = sae_carve(space, sae_pattern_size(pattern));
  matrix.inverse = sae_carve(space, sae_pattern_size(pattern));
  matrix.scratch =
      sae_carve(space, pattern->tallest * (pattern->tallest + (size_t)2 * SAE_AT_ONCE));
  return matrix;
}

static size_t few_of(size_t left) {
  return left < SAE_AT_ONCE ? left : SAE_AT_ONCE;
}

static bool continues(const sae_sparse *matrix, size_t work) {
  return work < 2000 || !matrix->going || matrix->going(matrix->context, work / 2);
}

/* x[n x p] times each of `count` vectors, with results and the columns of x `stride` apart. */
static void multiply(size_t n, size_t p, const double *x, size_t stride, size_t count,
                     const double *const *vectors, double *out) {
  if (count == SAE_AT_ONCE)
    sae_vec->linear_at_once(n, p, x, stride, vectors, out, stride);
  for (size_t b = 0; b < count && count < SAE_AT_ONCE; b++)
    sae_vec->linear(n, p, x, stride, vectors[b], out + b * stride);
}

/* Over the first `inner` columns of a block: its rows from j on times each of rows j, ..., j +
 * count
 * - 1. Writes columns as tall as the block, whose first j elements are unset. */
static void row_products(const double *block, size_t height, size_t inner, size_t j, size_t count,
                         double *out) {
  const double *vectors[SAE_AT_ONCE] = {0};
  for (size_t b = 0; b < count; b++) {
    double *own = out + (SAE_AT_ONCE + b) * height;
    for (size_t k = 0; k < inner; k++)
      own[k] = block[k * height + j + b];
    vectors[b] = own;
  }
  multiply(height - j, inner, block + j, height, count, vectors, out + j);
}

static bool factor_block(sae_sparse *matrix, supernode node) {
  const size_t h = node.height;
  double *block = matrix->values + node.at;
  for (size_t j = 0; j < node.width; j++) {
    const size_t panel = j - j % SAE_AT_ONCE;
    double *column = block + j * h + j;
    if (j == panel && j > 0)
      row_products(block, h, j, j, few_of(node.width - j), matrix->scratch);
    if (panel > 0)
      sae_vec->combine(h - j, 1, column, -1, matrix->scratch + (j - panel) * h + j, 0, column);
    for (size_t k = panel; k < j; k++)
      sae_vec->combine(h - j, 1, column, -block[k * h + j], block + k * h + j, 0, column);
    if (!(*column > 0) || !continues(matrix, j * (h - j)))
      return false;
    matrix->log_det += log(*column);
    sae_vec->affine(h - j, 1 / sqrt(*column), column, 0, column);
  }
  return true;
}

/* The end of the run of rows from i that are columns of one supernode. */
static size_t run_end(const sae_pattern *pattern, supernode node, size_t i) {
  const int limit = pattern->first[pattern->owner[node.row[i]] + 1];
  while (i < node.height && node.row[i] < limit)
    i++;
  return i;
}

static size_t column_start(const sae_pattern *pattern, int column) {
  const supernode node = node_at(pattern, (size_t)pattern->owner[column]);
  return node.at + (size_t)(column - node.row[0]) * node.height;
}

bool sae_factor_sparse(sae_sparse *matrix) {
  const sae_pattern *pattern = matrix->pattern;
  matrix->log_det = 0;
  for (size_t s = 0; s < pattern->supernodes; s++) {
    const supernode node = node_at(pattern, s);
    const size_t h = node.height;
    if (!factor_block(matrix, node))
      return false;
    const int *relative = pattern->relative + pattern->relative_start[s];
    for (size_t i = node.width, first = i, end = i; i < h; i++) {
      if (i == end) {
        relative += end > first ? h - first : 0;
        first = i;
        end = run_end(pattern, node, i);
      }
      const size_t b = (i - node.width) % SAE_AT_ONCE;
      if (b == 0)
        row_products(matrix->values + node.at, h, node.width, i, few_of(h - i), matrix->scratch);
      double *column = matrix->values + column_start(pattern, node.row[i]);
      const double *product = matrix->scratch + b * h;
      for (size_t r = i; r < h; r++)
        column[relative[r - first]] -= product[r];
      if (!continues(matrix, node.width * (h - i)))
        return false;
    }
  }
  return isfinite(matrix->log_det);
}

/* Fills the part of front[height x height] that lies beyond the supernode's own columns. */
static void gather_inverse(const sae_sparse *matrix, size_t s, double *front) {
  const sae_pattern *pattern = matrix->pattern;
  const supernode node = node_at(pattern, s);
  const size_t h = node.height;
  const int *relative = pattern->relative + pattern->relative_start[s];
  for (size_t first = node.width; first < h;) {
    const size_t end = run_end(pattern, node, first);
    for (size_t i = first; i < end; i++) {
      const double *column = matrix->inverse + column_start(pattern, node.row[i]);
      for (size_t r = i; r < h; r++)
        front[i * h + r] = front[r * h + i] = column[relative[r - first]];
    }
    relative += h - first;
    first = end;
  }
}

/* Columns first, ..., end - 1 of the front, from those after them. */
static void invert_panel(const double *block, size_t h, size_t first, size_t end, double *front,
                         double *products) {
  const double *vectors[SAE_AT_ONCE] = {0};
  for (size_t j = first; j < end; j++)
    vectors[j - first] = block + j * h + end;
  if (end < h)
    multiply(h - end, h - end, front + end * h + end, h, end - first, vectors, products);
  for (size_t j = end; j-- > first;) {
    const double *l = block + j * h;
    double *column = front + j * h;
    const double scale = -1 / l[j];
    sae_vec->affine(h - end, scale, products + (j - first) * h, 0, column + end);
    for (size_t k = j + 1; k < end; k++) {
      sae_vec->combine(h - end, 1, column + end, scale * l[k], front + k * h + end, 0,
                       column + end);
      column[k] = scale * sae_vec->dot(h - j - 1, front + k * h + j + 1, l + j + 1);
    }
    column[j] = scale * (scale + sae_vec->dot(h - j - 1, column + j + 1, l + j + 1));
    for (size_t r = j + 1; r < (first > 0 ? h : end); r++)
      front[r * h + j] = column[r];
  }
}

void sae_invert_sparse(const sae_sparse *matrix) {
  const sae_pattern *pattern = matrix->pattern;
  double *front = matrix->scratch;
  for (size_t s = pattern->supernodes; s-- > 0;) {
    const supernode node = node_at(pattern, s);
    const size_t h = node.height;
    gather_inverse(matrix, s, front);
    for (size_t end = node.width; end > 0; end -= few_of(end)) {
      invert_panel(matrix->values + node.at, h, end - few_of(end), end, front, front + h * h);
      if (!continues(matrix, SAE_AT_ONCE * (h - end) * (h - end)))
        return;
    }
    for (size_t j = 0; j < node.width; j++)
      memcpy(matrix->inverse + node.at + j * h + j, front + j * h + j, (h - j) * sizeof(double));
  }
}

static void eliminate_one(const sae_sparse *matrix, supernode node, double *b) {
  for (size_t j = 0; j < node.width; j++) {
    const double *l = matrix->values + node.at + j * node.height;
    const double x = b[node.row[j]] /= l[j];
    for (size_t r = j + 1; r < node.height; r++)
      b[node.row[r]] -= l[r] * x;
  }
}

static void eliminate_many(const sae_sparse *matrix, supernode node, size_t k, double *b,
                           double *rows) {
  const double *block = matrix->values + node.at;
  const double *solved = b + (size_t)node.row[0] * k;
  for (size_t r = 0; r < node.height; r++) {
    const size_t inner = r < node.width ? r : node.width;
    double *own = b + (size_t)node.row[r] * k;
    for (size_t j = 0; j < inner; j++)
      rows[k + j] = block[j * node.height + r];
    sae_vec->linear(k, inner, solved, k, rows + k, rows);
    const double scale = r < node.width ? 1 / block[r * node.height + r] : 1;
    sae_vec->combine(k, scale, own, -scale, rows, 0, own);
  }
}

void sae_solve_lower(const sae_sparse *matrix, size_t k, double *b, double *rows) {
  for (size_t s = 0; s < matrix->pattern->supernodes; s++) {
    if (k == 1)
      eliminate_one(matrix, node_at(matrix->pattern, s), b);
    else
      eliminate_many(matrix, node_at(matrix->pattern, s), k, b, rows);
  }
}

static void substitute_one(const sae_sparse *matrix, supernode node, double *b) {
  for (size_t j = node.width; j-- > 0;) {
    const double *l = matrix->values + node.at + j * node.height;
    double rest = b[node.row[j]];
    for (size_t r = j + 1; r < node.height; r++)
      rest -= l[r] * b[node.row[r]];
    b[node.row[j]] = rest / l[j];
  }
}

static void substitute_many(const sae_sparse *matrix, supernode node, size_t k, double *b,
                            double *rows) {
  for (size_t r = node.width; r < node.height; r++)
    memcpy(rows + r * k, b + (size_t)node.row[r] * k, k * sizeof(double));
  for (size_t j = node.width; j-- > 0;) {
    const double *l = matrix->values + node.at + j * node.height;
    double *own = b + (size_t)node.row[j] * k;
    sae_vec->linear(k, node.height - j - 1, rows + (j + 1) * k, k, l + j + 1, rows + j * k);
    sae_vec->combine(k, 1 / l[j], own, -1 / l[j], rows + j * k, 0, own);
    memcpy(rows + j * k, own, k * sizeof(double));
  }
}

void sae_solve_upper(const sae_sparse *matrix, size_t k, double *b, double *rows) {
  for (size_t s = matrix->pattern->supernodes; s-- > 0;) {
    if (k == 1)
      substitute_one(matrix, node_at(matrix->pattern, s), b);
    else
      substitute_many(matrix, node_at(matrix->pattern, s), k, b, rows);
  }
}

/* NaN if a pair is outside the pattern. */
static double form_of_inverse(const sae_sparse *matrix, sae_sparse_vector c) {
  double total = 0;
  for (size_t a = 0; a < c.count; a++) {
    for (size_t b = 0; b <= a; b++) {
      const ptrdiff_t at = sae_locate(matrix->pattern, c.index[a], c.index[b]);
      if (at < 0)
        return NAN;
      total += (a == b ? 1 : 2) * c.value[a] * c.value[b] * matrix->inverse[at];
    }
  }
  return total;
}

static size_t mark(double *marks, int s) {
  const size_t is_new = marks[s] == 0;
  marks[s] = 1;
  return is_new;
}

double sae_inverse_form(const sae_sparse *matrix, sae_sparse_vector c, double *zeros) {
  const sae_pattern *pattern = matrix->pattern;
  double total = c.count <= 64 ? form_of_inverse(matrix, c) : NAN;
  if (!isnan(total))
    return total;
  double *marks = zeros + pattern->n;
  size_t pending = 0;
  size_t s = pattern->supernodes;
  for (size_t a = 0; a < c.count; a++) {
    const int owner = pattern->owner[c.index[a]];
    zeros[c.index[a]] += c.value[a];
    pending += mark(marks, owner);
    s = (size_t)owner < s ? (size_t)owner : s;
  }
  for (total = 0; pending > 0; s++) {
    if (marks[s] == 0)
      continue;
    const supernode node = node_at(pattern, s);
    double *own = zeros + node.row[0];
    eliminate_one(matrix, node, zeros);
    total += sae_vec->dot(node.width, own, own);
    memset(own, 0, node.width * sizeof(double));
    marks[s] = 0;
    pending--;
    if (node.height > node.width)
      pending += mark(marks, pattern->owner[node.row[node.width]]);
  }
  return total;
}
