#include "distinct.h"

#include "random.h"

#include <stdbool.h>
#include <string.h>

static inline uint64_t cell_bytes(sae_column column, int row) {
  const char *values = column.values;
  if (column.width == sizeof(uint32_t)) {
    uint32_t narrow;
    memcpy(&narrow, values + (size_t)(row - 1) * sizeof narrow, sizeof narrow);
    return narrow;
  }
  uint64_t wide;
  memcpy(&wide, values + (size_t)(row - 1) * sizeof wide, sizeof wide);
  return wide;
}

static bool rows_equal(const sae_rows *table, int a, int b) {
  uint64_t difference = 0;
  for (size_t k = 0; k < table->n_columns; k++)
    difference |= cell_bytes(table->columns[k], a) ^ cell_bytes(table->columns[k], b);
  return difference == 0;
}

size_t sae_distinct_slots(size_t n) {
  size_t slots = 16;
  while (slots < 2 * n)
    slots *= 2;
  return slots;
}

size_t sae_distinct_rows(const sae_rows *table, uint64_t *hash, int *slots, int *group,
                         int *first) {
  const size_t n = table->n_rows;
  const size_t mask = sae_distinct_slots(n) - 1;
  memset(slots, 0, (mask + 1) * sizeof(int));
  for (size_t i = 0; i < n; i++)
    hash[i] = 0;
  for (size_t k = 0; k < table->n_columns; k++)
    for (size_t i = 0; i < n; i++)
      hash[i] = sae_mix(hash[i] + cell_bytes(table->columns[k], table->rows[i]) + 1);

  int groups = 0;
  for (size_t i = 0; i < n; i++) {
    size_t slot = hash[i] & mask;
    for (; slots[slot] != 0; slot = (slot + 1) & mask) {
      const int seen = first[slots[slot] - 1] - 1;
      if (hash[seen] == hash[i] && rows_equal(table, table->rows[seen], table->rows[i]))
        break;
    }
    if (slots[slot] == 0) {
      first[groups++] = (int)i + 1;
      slots[slot] = groups;
    }
    group[i] = slots[slot];
  }
  return (size_t)groups;
}
