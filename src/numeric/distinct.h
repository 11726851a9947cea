/* Finding the distinct rows of a table, so that equal units collapse into one cell. */
#ifndef SAE_DISTINCT_H
#define SAE_DISTINCT_H

#include <stddef.h>
#include <stdint.h>

/* Values are equal when their bytes are. */
typedef struct {
  const void *values;
  size_t width; /* 4 or 8 bytes */
} sae_column;

typedef struct {
  size_t n_columns, n_rows;
  const sae_column *columns;
  const int *rows; /* n_rows: the rows to look at, counted from 1 */
} sae_rows;

/* Slots of the hash table that n rows need. */
size_t sae_distinct_slots(size_t n);

/* Numbers the distinct rows from 1, in order of appearance, and returns how many there are.
 * Writes each row's number to group[n_rows], and each group's first position in `rows`, from 1, to
 * first[n_rows]. hash[n_rows] and slots[sae_distinct_slots(n_rows)] are scratch. */
size_t sae_distinct_rows(const sae_rows *table, uint64_t *hash, int *slots, int *group, int *first);

#endif
