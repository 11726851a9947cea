#include "band.h"

#include "kernels.h"

#include <math.h>
#include <string.h>

static size_t reach_after(const sae_band *band, size_t j) {
  return band->n - 1 - j < band->width ? band->n - 1 - j : band->width;
}

/* A row at a time, from its first element that is not zero. Not by LAPACK: see linalg.h. */
bool sae_factor_band(sae_band *band) {
  const size_t width = band->width;
  band->log_det = 0;
  memset(band->after, 0, band->n * sizeof(int));
  memset(band->row, 0, band->n * (width + 1) * sizeof(double));
  for (size_t i = 0; i < band->n; i++) {
    /* Element (i, j) is at column[j * width + i], and at row[j]. */
    double *column = band->column + i;
    double *row = band->row + (i + 1) * width;
    size_t first = i > width ? i - width : 0;
    while (first < i && column[first * width] == 0)
      first++;
    band->before[i] = (int)(i - first);
    for (size_t j = first; j <= i; j++) {
      const double *other = band->row + (j + 1) * width;
      const size_t own = j - (size_t)band->before[j];
      const size_t from = own > first ? own : first;
      const double rest = column[j * width] - sae_vec->dot(j - from, row + from, other + from);
      if (j == i && !(rest > 0))
        return false;
      column[j * width] = row[j] = j == i ? sqrt(rest) : rest / other[j];
      band->after[j] = (int)(i - j);
    }
    band->log_det += 2 * log(row[i]);
  }
  return isfinite(band->log_det);
}

/* One sweep of a solve: forwards by the factor's rows, or backwards by its columns. Step t solves
 * for one row of b from those of up to `reach` steps before it. */
typedef struct {
  const sae_band *band;
  bool backwards;
  size_t first, end, columns;
  double *b;
} sweep;

static size_t row_of(const sweep *s, size_t step) {
  return s->backwards ? s->end - 1 - step : s->first + step;
}

static size_t reach_of(const sweep *s, size_t step) {
  return (size_t)(s->backwards ? s->band->after : s->band->before)[row_of(s, step)];
}

/* The lowest row of b among steps from, ..., to - 1, and the factor's element for it at a step. */
static size_t lowest(const sweep *s, size_t from, size_t to) {
  return row_of(s, s->backwards ? to - 1 : from);
}

static const double *factors(const sweep *s, size_t step, size_t other) {
  const size_t own = row_of(s, step);
  const size_t width = s->band->width;
  return s->backwards ? s->band->column + own * width + other
                      : s->band->row + (own + 1) * width + other;
}

/* Takes what steps from, ..., to - 1 give off a later step's row. */
static void subtract(const sweep *s, size_t step, size_t from, size_t to, double *scratch) {
  if (from >= to)
    return;
  const size_t low = lowest(s, from, to);
  double *own = s->b + row_of(s, step) * s->columns;
  sae_vec->linear(s->columns, to - from, s->b + low * s->columns, s->columns, factors(s, step, low),
                  scratch);
  sae_vec->combine(s->columns, 1, own, -1, scratch, 0, own);
}

/* The same for SAE_AT_ONCE steps and those before them, which are then read once for all. Returns
 * the first step that this covered. */
static size_t subtract_shared(const sweep *s, size_t step, double *scratch) {
  size_t reach = 0;
  for (size_t k = 0; k < SAE_AT_ONCE; k++)
    reach = reach_of(s, step + k) > reach + k ? reach_of(s, step + k) - k : reach;
  if (reach + SAE_AT_ONCE - 1 > s->band->width)
    reach = s->band->width < SAE_AT_ONCE ? 0 : s->band->width + 1 - SAE_AT_ONCE;
  if (reach == 0)
    return step;
  const size_t low = lowest(s, step - reach, step);
  const double *shares[SAE_AT_ONCE];
  for (size_t k = 0; k < SAE_AT_ONCE; k++)
    shares[k] = factors(s, step + k, low);
  sae_vec->linear_at_once(s->columns, reach, s->b + low * s->columns, s->columns, shares, scratch,
                          s->columns);
  for (size_t k = 0; k < SAE_AT_ONCE; k++) {
    double *own = s->b + row_of(s, step + k) * s->columns;
    sae_vec->combine(s->columns, 1, own, -1, scratch + k * s->columns, 0, own);
  }
  return step - reach;
}

static void run_sweep(const sweep *s, double *scratch) {
  const size_t steps = s->end - s->first;
  for (size_t block = 0; block < steps; block += SAE_AT_ONCE) {
    const bool shares = block + SAE_AT_ONCE <= steps && s->columns >= 16;
    const size_t covered = shares ? subtract_shared(s, block, scratch) : block;
    for (size_t step = block; step < steps && step < block + SAE_AT_ONCE; step++) {
      const size_t from = step - reach_of(s, step);
      if (shares)
        subtract(s, step, from, covered, scratch);
      subtract(s, step, shares && from < block ? block : from, step, scratch);
      const size_t row = row_of(s, step);
      sae_vec->affine(s->columns, 1 / s->band->column[row * (s->band->width + 1)],
                      s->b + row * s->columns, 0, s->b + row * s->columns);
    }
  }
}

/* All columns go through the vector kernels together. */
void sae_solve_band(const sae_band *band, size_t first, size_t end, size_t columns, double *b,
                    double *scratch) {
  run_sweep(&(sweep){band, false, first, end, columns, b}, scratch);
  run_sweep(&(sweep){band, true, first, end, columns, b}, scratch);
}

void sae_invert_band(const sae_band *band, double *inverse) {
  const size_t lead = band->width + 1;
  for (size_t j = band->n; j-- > 0;) {
    const double *factor = band->column + j * lead;
    const size_t reach = reach_after(band, j);
    const size_t used = (size_t)band->after[j];
    const double scale = -1 / factor[0];
    double *own = memset(inverse + j * lead, 0, lead * sizeof(double));
    for (size_t k = 1; k <= used; k++) {
      const double *later = own + k * lead;
      own[k] += sae_vec->dot(used - k + 1, later, factor + k);
      sae_vec->combine(reach - k, 1, own + k + 1, factor[k], later + 1, 0, own + k + 1);
    }
    sae_vec->affine(reach, scale, own + 1, 0, own + 1);
    own[0] = scale * (scale + sae_vec->dot(used, factor + 1, own + 1));
  }
}
