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

/* Rows that lie far apart are asked for well before they are read. */
static inline void sae_prefetch_row(sae_column column, const int *rows, size_t i, size_t n) {
  const size_t ahead = i + 64 < n ? i + 64 : i;
  __builtin_prefetch((const char *)column.values + (size_t)(rows[ahead] - 1) * column.width, 0, 2);
}

/* The distinct rows so far. Its size follows their number, and not that of the rows. */
typedef struct {
  size_t count, capacity;
  int *first;     /* capacity: each one's first position in `rows`, from 1 */
  uint64_t *hash; /* capacity */
  int *slots;     /* sae_distinct_slots(capacity) */
} sae_groups;

size_t sae_distinct_slots(size_t capacity);

/* Copies the groups into arrays of a greater capacity. */
void sae_move_groups(const sae_groups *from, sae_groups *to);

/* Numbers the distinct rows from 1, in order of appearance, and writes each row's number to
 * group[n_rows]. Starts at position `done`, and returns how far it got before `groups` was full.
 * Here the table's `rows` may be NULL, for all. */
size_t sae_distinct_rows(const sae_rows *table, size_t done, sae_groups *groups, int *group);

#endif
