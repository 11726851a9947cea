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

size_t sae_distinct_slots(size_t capacity) {
  size_t slots = 16;
  while (slots < 2 * capacity)
    slots *= 2;
  return slots;
}

void sae_move_groups(const sae_groups *from, sae_groups *to) {
  const size_t mask = sae_distinct_slots(to->capacity) - 1;
  memset(to->slots, 0, (mask + 1) * sizeof(int));
  to->count = from->count;
  for (size_t g = 0; g < from->count; g++) {
    to->first[g] = from->first[g];
    to->hash[g] = from->hash[g];
    size_t slot = to->hash[g] & mask;
    while (to->slots[slot] != 0)
      slot = (slot + 1) & mask;
    to->slots[slot] = (int)g + 1;
  }
}

static int row_at(const sae_rows *table, size_t position) {
  return table->rows ? table->rows[position] : (int)position + 1;
}

/* With one column the hash is one to one. */
static bool is_group(const sae_rows *table, const sae_groups *groups, int group, int row,
                     uint64_t hash) {
  return groups->hash[group - 1] == hash &&
         (table->n_columns == 1 ||
          rows_equal(table, row_at(table, (size_t)groups->first[group - 1] - 1), row));
}

enum { BLOCK = 512 };

static void read_block(const sae_rows *table, sae_column column, size_t first, size_t n,
                       uint64_t *values) {
  const sae_column narrow = {column.values, sizeof(uint32_t)};
  const sae_column wide = {column.values, sizeof(uint64_t)};
  for (size_t i = 0; i < n && column.width == narrow.width; i++)
    values[i] = cell_bytes(narrow, row_at(table, first + i));
  for (size_t i = 0; i < n && column.width != narrow.width; i++)
    values[i] = cell_bytes(wide, row_at(table, first + i));
}

/* A row's `change` is zero if it equals the one before, as it often does in a census. */
static void hash_block(const sae_rows *table, size_t first, size_t n, uint64_t *hash,
                       uint64_t *change) {
  memset(hash, 0, n * sizeof(uint64_t));
  memset(change, 0, n * sizeof(uint64_t));
  for (size_t k = 0; k < table->n_columns; k++) {
    uint64_t values[BLOCK];
    read_block(table, table->columns[k], first, n, values);
    uint64_t before = 0;
    for (size_t i = 0; i < n; i++) {
      const uint64_t product = (hash[i] ^ values[i]) * UINT64_C(0x9e3779b97f4a7c15);
      hash[i] = product ^ (product >> 32);
      change[i] |= values[i] ^ before;
      before = values[i];
    }
  }
}

size_t sae_distinct_rows(const sae_rows *table, size_t done, sae_groups *groups, int *group) {
  const size_t mask = sae_distinct_slots(groups->capacity) - 1;
  while (done < table->n_rows) {
    const size_t n = table->n_rows - done < BLOCK ? table->n_rows - done : BLOCK;
    if (groups->count + n > groups->capacity)
      break;
    uint64_t hashes[BLOCK];
    uint64_t change[BLOCK];
    hash_block(table, done, n, hashes, change);
    for (size_t i = 0; i < n; i++, done++) {
      if (i > 0 && change[i] == 0) {
        group[done] = group[done - 1];
        continue;
      }
      const uint64_t hash = sae_mix(hashes[i]);
      size_t slot = hash & mask;
      while (groups->slots[slot] != 0 &&
             !is_group(table, groups, groups->slots[slot], row_at(table, done), hash))
        slot = (slot + 1) & mask;
      if (groups->slots[slot] == 0) {
        groups->first[groups->count] = (int)done + 1;
        groups->hash[groups->count++] = hash;
        groups->slots[slot] = (int)groups->count;
      }
      group[done] = groups->slots[slot];
    }
  }
  return done;
}
