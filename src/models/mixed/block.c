/* One block of the general linear mixed model: its solver and its information. By Woodbury's
 * identity, V^-1 = R^-1 - U M U', with U = R^-1 Z. */
#include "mixed.h"

#include <string.h>

sae_block sae_carve_block(const sae_survey *survey, sae_workspace *space) {
  sae_block block = {.k = sae_effect_count(survey), .stride = survey->n};
  block.series = sae_carve_series(survey->largest, space);
  block.ones = sae_carve(space, survey->largest);
  block.kappa = sae_carve(space, survey->largest);
  block.u = sae_carve(space, survey->largest * sae_effect_count(survey));
  return block;
}

double sae_effect_root(size_t k, const double *prior_root, bool fixed, const double *gram,
                       double *root) {
  double half[SAE_EFFECTS_SQUARED];
  double inner[SAE_EFFECTS_SQUARED];
  for (size_t i = 0; i < k * k; i++)
    root[i] = fixed ? i % (k + 1) == 0 : prior_root[i];
  sae_small_product(k, k, k, gram, false, root, false, half);
  sae_small_product(k, k, k, root, true, half, false, inner);
  for (size_t i = 0; i < k && !fixed; i++)
    inner[i * k + i] += 1;
  return sae_small_sandwich_root(k, inner, root);
}

void sae_solve_residual(const sae_block *block, double *x) {
  const sae_series *series = &block->series;
  sae_decorrelate(series, x, x);
  for (size_t j = 0; j < series->count; j++) {
    const double share = block->kappa[j] == 0 ? 0 : block->kappa[j] * sae_series_sum(series, j, x);
    for (int i = series->start[j]; i < series->start[j + 1] && share != 0; i++)
      x[i] -= share * block->ones[i];
  }
}

void sae_open_block(const sae_model *model, sae_variances at, size_t index, sae_block *block) {
  const sae_survey *survey = &model->survey;
  const size_t first = (size_t)survey->start[index];
  const size_t n = (size_t)survey->start[index + 1] - first;
  const size_t k = block->k;
  block->z = sae_effect_design(survey) + first;
  sae_find_series(n, sae_row_series(survey) + first, &block->series);
  sae_link_series(sae_row_times(survey) ? sae_row_times(survey) + first : NULL, at.rho,
                  &block->series);
  for (size_t i = 0; i < n; i++)
    block->ones[i] = 1;
  sae_decorrelate(&block->series, block->ones, block->ones);
  for (size_t j = 0; j < block->series.count; j++)
    block->kappa[j] = at.level / (1 + at.level * sae_series_sum(&block->series, j, block->ones));
  for (size_t col = 0; col < k; col++) {
    memcpy(block->u + col * n, block->z + col * block->stride, n * sizeof(double));
    sae_solve_residual(block, block->u + col * n);
    for (size_t row = 0; row <= col; row++)
      block->gram[col * k + row] = block->gram[row * k + col] =
          sae_vec->dot(n, block->u + col * n, block->z + row * block->stride);
  }
  sae_effect_root(k, at.root, sae_has_fixed_effects(model), block->gram, block->root);
}

void sae_solve_block(const sae_block *block, const double *loading, double *x, double *effect) {
  const size_t n = block->series.n;
  const size_t k = block->k;
  double gap[SAE_MOST_EFFECTS];
  double half[SAE_MOST_EFFECTS];
  for (size_t col = 0; col < k; col++)
    gap[col] = (loading ? loading[col] : 0) - sae_vec->dot(n, block->u + col * n, x);
  sae_small_product(k, k, 1, block->root, true, gap, false, half);
  sae_small_product(k, k, 1, block->root, false, half, false, effect);
  sae_solve_residual(block, x);
  for (size_t col = 0; col < k; col++)
    sae_vec->combine(n, 1, x, effect[col], block->u + col * n, 0, x);
}

void sae_predict_effect(const sae_model *model, const double *beta, size_t index,
                        const sae_block *block, const double *y, double *out, double *effect) {
  const sae_survey *survey = &model->survey;
  const size_t n = block->series.n;
  sae_vec->linear(n, survey->p, survey->x + survey->start[index], survey->n, beta, out);
  sae_add_offset(survey, (size_t)survey->start[index], n, 1, out);
  sae_vec->combine(n, 1, y, -1, out, 0, out);
  sae_solve_block(block, NULL, out, effect);
  for (size_t col = 0; col < block->k; col++)
    effect[col] = -effect[col];
}

/* The traces of R^-1 A and of R^-1 A R^-1 B, for A and B among the derivatives J and dC. */
typedef struct {
  double single[2], pair[2][2];
} residual_traces;

static residual_traces trace_residual(const sae_block *block, double *moved, double *solved) {
  const sae_series *series = &block->series;
  residual_traces t = {{0}, {{0}}};
  sae_correlate_slope(series, block->ones, moved);
  sae_decorrelate(series, moved, solved);
  for (size_t j = 0; j < series->count; j++) {
    const size_t first = (size_t)series->start[j];
    const size_t n = (size_t)series->start[j + 1] - first;
    const double kappa = block->kappa[j];
    const double size = sae_series_sum(series, j, block->ones);
    const double left = 1 - kappa * size; /* R^-1 1 = left a */
    const double bend = sae_small_dot(n, block->ones + first, moved + first);
    t.single[0] += left * size;
    t.single[1] -= kappa * bend;
    t.pair[0][0] += left * size * left * size;
    t.pair[0][1] += left * left * bend;
    t.pair[1][1] +=
        kappa * (kappa * bend * bend - 2 * sae_small_dot(n, moved + first, solved + first));
  }
  for (size_t i = 0; i < series->n; i++) {
    const double phi = series->phi[i];
    const double ratio = series->slope[i] / (1 - phi * phi);
    t.single[1] -= 2 * phi * ratio;
    t.pair[1][1] += 2 * ratio * ratio * (1 + phi * phi);
  }
  t.pair[1][0] = t.pair[0][1];
  return t;
}

void sae_move_loadings(const sae_block *block, double *moved, double *solved) {
  const size_t n = block->series.n;
  for (size_t col = 0; col < block->k; col++) {
    sae_pool_series(&block->series, block->u + col * n, 1, moved + col * n);
    sae_correlate_slope(&block->series, block->u + col * n, moved + (block->k + col) * n);
  }
  memcpy(solved, moved, 2 * n * block->k * sizeof(double));
  for (size_t col = 0; col < 2 * block->k; col++)
    sae_solve_residual(block, solved + col * n);
}

static void add_symmetric(double *information, size_t size, size_t i, size_t j, double value) {
  information[i * size + j] += value;
  if (i != j)
    information[j * size + i] += value;
}

/* tr(V^-1 A V^-1 B) / 2 for each pair of derivatives. V^-1 Z = U K, with K = I - M gram. */
void sae_add_information(const sae_block *block, double *scratch, double *information) {
  const size_t n = block->series.n;
  const size_t k = block->k;
  const size_t size = SAE_ROOT + k * k;
  const residual_traces traces = trace_residual(block, scratch, scratch + n);
  const double *moved = scratch;
  const double *solved = scratch + 2 * n * k;
  sae_move_loadings(block, scratch, scratch + 2 * n * k);

  double m[SAE_EFFECTS_SQUARED];
  double left[SAE_EFFECTS_SQUARED];
  double s[SAE_EFFECTS_SQUARED]; /* Z'V^-1 Z */
  sae_small_product(k, k, k, block->root, false, block->root, true, m);
  sae_small_product(k, k, k, m, false, block->gram, false, left);
  for (size_t i = 0; i < k * k; i++)
    left[i] = (i % (k + 1) == 0) - left[i];
  sae_small_product(k, k, k, block->gram, false, left, false, s);
  for (size_t i = 0; i < k * k; i++) {
    add_symmetric(information, size, SAE_SCALE, SAE_ROOT + i, s[i] / 2);
    for (size_t j = 0; j < k * k; j++)
      information[(SAE_ROOT + i) * size + SAE_ROOT + j] +=
          s[i / k * k + j / k] * s[i % k * k + j % k] / 2;
  }

  double form[2][SAE_EFFECTS_SQUARED]; /* U'A U */
  double half[SAE_EFFECTS_SQUARED];
  double whole[SAE_EFFECTS_SQUARED];
  for (size_t a = 0; a < 2; a++) {
    sae_cross_columns(n, k, block->u, moved + a * n * k, form[a]);
    add_symmetric(information, size, SAE_SCALE, SAE_LEVEL + a,
                  (traces.single[a] - sae_small_dot(k * k, m, form[a])) / 2);
    sae_small_product(k, k, k, form[a], false, left, false, half);
    sae_small_product(k, k, k, left, true, half, false, whole);
    for (size_t i = 0; i < k * k; i++)
      add_symmetric(information, size, SAE_LEVEL + a, SAE_ROOT + i, whole[i] / 2);
    sae_small_product(k, k, k, form[a], false, m, false, half);
    sae_small_product(k, k, k, m, false, half, false, whole);
    for (size_t b = 0; b <= a; b++) {
      sae_cross_columns(n, k, moved + a * n * k, solved + b * n * k, half);
      add_symmetric(information, size, SAE_LEVEL + a, SAE_LEVEL + b,
                    (traces.pair[a][b] + sae_small_dot(k * k, whole, form[b])) / 2 -
                        sae_small_dot(k * k, m, half));
    }
  }
}
