/* What follows from a latent model's description, and its parameters in their two forms. */
#include "latent.h"

#include <string.h>

bool sae_are_sound_rows(const sae_latent *latent, size_t n, const double *z) {
  for (const sae_block *block = latent->block; block < latent->block + latent->blocks; block++) {
    const double *unit = z + block->first_column * n;
    for (size_t i = 0; i < n; i++)
      if (unit[i] >= (double)block->units || unit[i] < -0x1p62 ||
          !(unit[n + i] >= 0 && unit[n + i] < (double)block->periods))
        return false;
  }
  return true;
}

/* Returns the end of what it wrote, or NULL if a pair is outside the pattern. */
static int *locate_pairs(const sae_pattern *pattern, size_t count, const int *effect, int *pair) {
  for (size_t a = 0; a < count; a++)
    for (size_t b = 0; b <= a; b++)
      if ((*pair++ = (int)sae_locate(pattern, effect[a], effect[b])) < 0)
        return NULL;
  return pair;
}

static bool read_row(sae_latent *latent, const sae_survey *survey, size_t i) {
  const size_t predictors = survey->blocks;
  for (const sae_block *block = latent->block; block < latent->block + latent->blocks; block++) {
    const int *effect = sae_row_effects(block, survey->z + i, survey->n);
    if (!effect)
      return false;
    const size_t at = i * latent->entries + block->first_entry;
    memcpy(latent->effect + at, effect, block->rank * sizeof(int));
    for (size_t k = 0; k < block->rank * predictors; k++)
      latent->design[at * predictors + k] =
          survey->z[(block->first_column + 2 + k) * survey->n + i];
  }
  return true;
}

bool sae_complete_latent(sae_latent *latent, const sae_survey *survey,
                         void *(*allocate)(size_t count, size_t size)) {
  const size_t entries = latent->entries;
  sae_root *root = &latent->root;
  if (!sae_complete_pattern(&latent->pattern, allocate) ||
      !sae_are_sound_rows(latent, survey->n, survey->z))
    return false;
  latent->effect = allocate(survey->n * entries, sizeof(int));
  latent->design = allocate(survey->n * entries * survey->blocks, sizeof(double));
  int *pair = latent->pair = allocate(survey->n * entries * (entries + 1) / 2, sizeof(int));
  for (size_t i = 0; i < survey->n && pair; i++)
    pair = read_row(latent, survey, i)
               ? locate_pairs(&latent->pattern, entries, latent->effect + i * entries, pair)
               : NULL;
  if (!pair)
    return false;
  size_t pairs = 0;
  for (size_t row = 0; row < root->count; row++) {
    const size_t count = (size_t)(root->start[row + 1] - root->start[row]);
    pairs += count * (count + 1) / 2;
  }
  pair = root->pair = allocate(pairs, sizeof(int));
  for (size_t row = 0; row < root->count && pair; row++)
    pair = locate_pairs(&latent->pattern, (size_t)(root->start[row + 1] - root->start[row]),
                        root->effect + root->start[row], pair);
  return pair != NULL;
}

static void keep_pair(sae_latent *latent, ptrdiff_t at, int one, int other) {
  if (at < 0 || latent->kept_at[at] >= 0)
    return;
  latent->kept_at[at] = (int)latent->kept;
  latent->kept_pair[2 * latent->kept] = one;
  latent->kept_pair[2 * latent->kept++ + 1] = other;
}

/* Those of a series with an area's lasting effects, and among themselves, at every time. */
static void keep_series(sae_latent *latent, const sae_block *series, const sae_block *block) {
  for (size_t cell = 0; cell < series->units * series->periods; cell++) {
    const int *own =
        block->effect + (block == series ? cell : cell / series->periods) * block->rank;
    for (size_t k = 0; k < series->rank * block->rank; k++) {
      const int one = series->effect[cell * series->rank + k % series->rank];
      const int other = own[k / series->rank];
      keep_pair(latent, one == other ? -1 : sae_locate(&latent->pattern, one, other), one, other);
    }
  }
}

void sae_keep_pairs(sae_latent *latent, size_t n, void *(*allocate)(size_t count, size_t size)) {
  const size_t size = sae_pattern_size(&latent->pattern);
  const sae_block *last = latent->block + latent->blocks - 1;
  latent->kept_at = memset(allocate(size, sizeof(int)), -1, size * sizeof(int));
  latent->kept_pair = allocate(2 * size, sizeof(int));
  const int *pair = latent->pair;
  for (const int *row = latent->effect; row < latent->effect + n * latent->entries;
       row += latent->entries)
    for (size_t a = 0; a < latent->entries; a++, pair++)
      for (size_t b = 0; b < a; b++)
        keep_pair(latent, *pair++, row[a], row[b]);
  for (const sae_block *block = latent->block; block <= last && last->kin == 1; block++)
    if (block == last || (block->kin == 0 && block->units == last->units))
      keep_series(latent, last, block);
}

void sae_unpack_square(const sae_block *block, const double *packed, double *square) {
  for (size_t col = 0; col < block->rank; col++)
    for (size_t row = col; row < block->rank; row++)
      square[col * block->rank + row] = square[row * block->rank + col] = *packed++;
}

void sae_take_root(size_t k, double *a) {
  for (size_t j = 0; j < k; j++) {
    double *column = a + j * k;
    const double least = 1e-14 * column[j];
    for (size_t before = 0; before < j; before++) {
      column[before] = 0;
      for (size_t row = j; row < k; row++)
        column[row] -= a[before * k + j] * a[before * k + row];
    }
    const double scale = column[j] > least ? 1 / sqrt(column[j]) : 0;
    for (size_t row = j; row < k; row++)
      column[row] *= scale;
  }
}

void sae_scales_of(const sae_latent *latent, const double *params, sae_scales *scales) {
  for (size_t b = 0; b < latent->blocks; b++) {
    const sae_block *block = latent->block + b;
    sae_unpack_square(block, params + block->variance_at, scales->root[b]);
    sae_take_root(block->rank, scales->root[b]);
    scales->correlation[b] = sae_has_correlation(block) ? params[block->correlation_at] : 0;
  }
  const double shape = latent->shape_at ? params[latent->shape_at] : 1;
  scales->shape = sae_is_normal(latent) ? 1 / shape : shape;
}

void sae_write_scales(const sae_latent *latent, const sae_scales *scales, double *params) {
  for (size_t b = 0; b < latent->blocks; b++) {
    const sae_block *block = latent->block + b;
    const size_t k = block->rank;
    double *packed = params + block->variance_at;
    for (size_t col = 0; col < k; col++) {
      for (size_t row = col; row < k; row++, packed++) {
        *packed = 0;
        for (size_t j = 0; j <= col; j++)
          *packed += scales->root[b][j * k + row] * scales->root[b][j * k + col];
      }
    }
    if (sae_has_correlation(block))
      params[block->correlation_at] = scales->correlation[b];
  }
  if (latent->shape_at)
    params[latent->shape_at] = sae_is_normal(latent) ? 1 / scales->shape : scales->shape;
}
