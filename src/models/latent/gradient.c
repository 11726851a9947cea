/* Laplace's approximation and its exact gradient, from the selected inverse and one more solve. */
#include "latent.h"

#include "../../numeric/small.h"

#include <string.h>

static size_t borders_used(const sae_system *s, bool restricted) {
  return restricted ? s->posterior.borders : s->constraints;
}

double sae_laplace_value(const sae_system *s, bool restricted) {
  const double of_prior =
      s->latent->structured ? sae_bordered_log_det(&s->prior, s->constraints) : 0;
  return s->value +
         (of_prior - sae_bordered_log_det(&s->posterior, borders_used(s, restricted))) / 2;
}

/* What the borders add to the moments of row_moments(). */
static void add_borders(const sae_system *s, size_t used, size_t i, double *with_entry,
                        double *variance) {
  const sae_survey *survey = &s->model->survey;
  const sae_bordered *matrix = &s->posterior;
  const size_t entries = s->latent->entries;
  const size_t width = s->predictors;
  const size_t r = matrix->borders;
  const int *effect = s->latent->effect + i * entries;
  double *scaled = s->by_border + width * r;
  for (size_t j = 0; j < width; j++) {
    double *along = memset(s->by_border + j * r, 0, used * sizeof(double));
    if (used > s->constraints) {
      const size_t first = (size_t)survey->block[j];
      const size_t count = (size_t)survey->block[j + 1] - first;
      for (size_t col = 0; col < count; col++)
        scaled[col] = survey->q[(first + col) * s->n + i];
      sae_vec->linear(used, count, matrix->g + (s->effects + s->constraints + first) * r, r, scaled,
                      along);
    }
    for (size_t a = 0; a < entries; a++)
      for (size_t b = 0; b < used; b++)
        along[b] +=
            s->loading[(i * entries + a) * width + j] * matrix->g[(size_t)effect[a] * r + b];
  }
  for (size_t j = 0; j < width; j++) {
    for (size_t b = 0; b < used; b++)
      scaled[b] = s->by_border[j * r + b] / matrix->pivot[b];
    for (size_t a = 0; a < entries; a++)
      with_entry[a * width + j] += sae_small_dot(used, scaled, matrix->g + (size_t)effect[a] * r);
    for (size_t k = 0; k < width; k++)
      variance[j * width + k] += sae_small_dot(used, scaled, s->by_border + k * r);
  }
}

/* The posterior covariances of a row's linear predictors with its effects, and with each other. */
static void row_moments(const sae_system *s, size_t used, size_t i, double *with_entry,
                        double *variance) {
  const size_t entries = s->latent->entries;
  const size_t width = s->predictors;
  const double *loading = s->loading + i * entries * width;
  for (size_t j = 0; j < width; j++) {
    const int *pair = s->latent->pair + i * entries * (entries + 1) / 2;
    for (size_t a = 0; a < entries; a++) {
      double own = 0;
      for (size_t b = 0; b < a; b++) {
        const double covariance = s->posterior.sparse.inverse[*pair++];
        own += covariance * loading[b * width + j];
        with_entry[b * width + j] += covariance * loading[a * width + j];
      }
      with_entry[a * width + j] =
          own + s->posterior.sparse.inverse[*pair++] * loading[a * width + j];
    }
  }
  sae_small_product(width, entries, width, loading, false, with_entry, true, variance);
  if (used > 0)
    add_borders(s, used, i, with_entry, variance);
}

void sae_row_variances(const sae_system *s, double *out) {
  double with_entry[SAE_MOST_ENTRIES];
  for (size_t i = 0; i < s->n; i++)
    row_moments(s, s->posterior.borders, i, with_entry, out + i);
}

/* Writes to `by_row` the derivatives of minus half the log determinant in the row's eta. */
static void row_tilt(const sae_system *s, size_t i, const double *variance) {
  const size_t n = s->n;
  const size_t width = s->predictors;
  if (s->latent->family) {
    s->by_row[i] = *variance * s->third[i] / 2;
    return;
  }
  double chance[SAE_MOST_PREDICTORS];
  double own[SAE_MOST_PREDICTORS];
  for (size_t j = 0; j < width; j++)
    chance[j] = s->third[j * n + i];
  for (size_t j = 0; j < width; j++)
    own[j] = variance[j * width + j] - 2 * sae_small_dot(width, variance + j * width, chance);
  for (size_t j = 0; j < width; j++) {
    s->by_row[j * n + i] = 0;
    for (size_t k = 0; k < width; k++)
      s->by_row[j * n + i] -= s->information[(j * width + k) * n + i] * own[k] / 2;
  }
}

/* Also leaves in `by_entry` the derivatives of that term in A, at a fixed information. Returns the
 * one in the log shape. */
static double tilt_rows(const sae_system *s, size_t used) {
  const size_t entries = s->latent->entries;
  const size_t width = s->predictors;
  double by_shape = 0;
  double with_entry[SAE_MOST_ENTRIES * SAE_MOST_PREDICTORS] = {0};
  double variance[SAE_MOST_PREDICTORS * SAE_MOST_PREDICTORS] = {0};
  for (size_t i = 0; i < s->n; i++) {
    row_moments(s, used, i, with_entry, variance);
    row_tilt(s, i, variance);
    by_shape += s->latent->shape_at ? *variance * s->second_by_shape[i] / 2 : 0;
    for (size_t j = 0; j < width; j++) {
      for (size_t a = 0; a < entries; a++) {
        double total = 0;
        for (size_t k = 0; k < width; k++)
          total -= s->information[(j * width + k) * s->n + i] * with_entry[a * width + k];
        s->by_entry[(i * entries + a) * width + j] = total;
      }
    }
  }
  return by_shape;
}

/* `pull` is the whole derivative in eta, with the mode following it. */
static void root_slopes(const sae_system *s, const double *pull, const sae_block *block,
                        double *slope) {
  const size_t entries = s->latent->entries;
  const size_t width = s->predictors;
  const size_t k = block->rank;
  memset(slope, 0, k * k * sizeof(double));
  for (size_t d = 0; d < k; d++) {
    for (size_t c = d; c < (block->diagonal ? d + 1 : k); c++) {
      double total = 0;
      for (size_t j = 0; j < width; j++) {
        for (size_t i = 0, at = block->first_entry; i < s->n; i++, at += entries) {
          const int effect = s->latent->effect[at + d];
          total += s->latent->design[(at + c) * width + j] *
                   (s->by_entry[(at + d) * width + j] + pull[j * s->n + i] * s->mode[effect] +
                    s->score[j * s->n + i] * s->shift[effect]);
        }
      }
      slope[d * k + c] = total;
    }
  }
}

/* Half the trace of the matrix's inverse times the derivative of Q, in one block. */
static double half_trace(const sae_system *s, const sae_bordered *matrix, size_t used,
                         const sae_block *block) {
  const sae_root *root = &s->latent->root;
  const int *pair = root->pair;
  double total = 0;
  for (size_t row = 0; row < block->end_root; row++) {
    const int first = root->start[row];
    const int end = root->start[row + 1];
    if (row < block->first_root) {
      pair += (end - first) * (end - first + 1) / 2;
      continue;
    }
    for (int a = first; a < end; a++)
      for (int b = first; b <= a; b++)
        total += matrix->sparse.inverse[*pair++] *
                 (s->root[a] * s->root_slope[b] + (a == b ? 0 : s->root[b] * s->root_slope[a]));
    for (size_t j = 0; j < used; j++) {
      double along = 0;
      double moved = 0;
      for (int a = first; a < end; a++) {
        along += s->root[a] * matrix->g[(size_t)root->effect[a] * matrix->borders + j];
        moved += s->root_slope[a] * matrix->g[(size_t)root->effect[a] * matrix->borders + j];
      }
      total += along * moved / matrix->pivot[j];
    }
  }
  return total;
}

static double correlation_slope(sae_system *s, size_t used, const sae_block *block) {
  const size_t rows = s->latent->root.count;
  const size_t count = block->end_root - block->first_root;
  const double *of = s->by_root + block->first_root;
  sae_apply_root(s->latent, s->root_slope, s->mode, s->by_root + rows);
  sae_apply_root(s->latent, s->root, s->shift, s->by_root + 2 * rows);
  sae_apply_root(s->latent, s->root_slope, s->shift, s->by_root + 3 * rows);
  sae_invert_prior(s);
  return half_trace(s, &s->prior, s->constraints, block) -
         half_trace(s, &s->posterior, used, block) - sae_vec->dot(count, of, of + rows) -
         sae_vec->dot(count, of + 2 * rows, of + rows) - sae_vec->dot(count, of, of + 3 * rows);
}

void sae_laplace_gradient(sae_system *s, bool restricted, sae_scales *slopes) {
  const sae_latent *latent = s->latent;
  const size_t used = borders_used(s, restricted);
  const size_t solved = s->effects + s->posterior.borders;
  const size_t width = s->predictors;
  double *pull = s->by_row;
  double *moved = s->eta;
  sae_invert_sparse(&s->posterior.sparse);
  slopes->shape = s->by_shape + tilt_rows(s, used);
  sae_pull_rows(s, s->by_row, s->shift);
  if (!sae_is_normal(latent))
    sae_solve_bordered(&s->posterior, s->posterior.borders, 1, s->shift, s->solving);
  memset(s->shift + solved, 0, (s->length - solved) * sizeof(double));
  sae_spread_effects(s, s->shift, moved);
  slopes->shape += latent->shape_at ? sae_vec->dot(s->n, moved, s->score_by_shape) : 0;
  for (size_t jk = 0; jk < width * width; jk++)
    for (size_t i = 0, j = jk / width, k = jk % width; i < s->n; i++)
      pull[j * s->n + i] -= s->information[jk * s->n + i] * moved[k * s->n + i];
  sae_pull_rows(s, pull, s->trial);
  sae_vec->combine(s->length, 1, s->gradient, 1, s->trial, 0, s->gradient);
  sae_vec->combine(s->n * width, 1, pull, 1, s->score, 0, pull);
  for (size_t b = 0; b < latent->blocks; b++) {
    const sae_block *block = latent->block + b;
    root_slopes(s, pull, block, slopes->root[b]);
    slopes->correlation[b] = sae_has_correlation(block) ? correlation_slope(s, used, block) : 0;
  }
}
