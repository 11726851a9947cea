/* From the rows of a census to its cells, on threads. */
#ifndef SAE_CELLS_H
#define SAE_CELLS_H

#include "../numeric/distinct.h"
#include "runner.h"

/* Copies the table's rows of each column k to out[k]. With `as_doubles` integers become doubles,
 * and the `missing` one NaN. */
sae_status sae_gather_rows(const sae_host *host, const sae_rows *table, bool as_doubles,
                           int missing, void *const *out);

/* Sorts each segment's rows by the table's columns, which are numbers, and merges equal rows. Cells
 * without units are dropped. `start` has each segment's first row, and then their number; `count`
 * has each row's units, or is NULL for one each. Writes the same offsets of the cells to
 * cell_start[segments + 1], and each cell's `row` in the columns and `total` of units. */
typedef struct {
  sae_rows table;
  size_t segments;
  const int *start;
  const double *count;
  int *cell_start, *row;
  double *total;
} sae_sorting;

sae_status sae_sort_cells(const sae_host *host, const sae_sorting *cells);

#endif
