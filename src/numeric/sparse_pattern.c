/* Where the elements of a sparse factor lie. */
#include "sparse.h"

#include <limits.h>

/* The first of rows low, ..., high - 1 that is at least `wanted`, or `high`. */
static int search(const int *row, int low, int high, int wanted) {
  while (low < high) {
    const int middle = low + (high - low) / 2;
    if (row[middle] < wanted)
      low = middle + 1;
    else
      high = middle;
  }
  return low;
}

static bool has_sound_rows(const sae_pattern *pattern, size_t s) {
  const int width = pattern->first[s + 1] - pattern->first[s];
  const int height = pattern->row_start[s + 1] - pattern->row_start[s];
  const int *row = pattern->row + pattern->row_start[s];
  for (int i = 0; i < height; i++)
    if (i < width ? row[i] != pattern->first[s] + i : row[i] <= row[i - 1])
      return false;
  return height >= width;
}

/* Returns the number of relative positions of a supernode, which it writes unless `out` is NULL, or
 * -1 if a later supernode lacks one of its rows. */
static ptrdiff_t relate(const sae_pattern *pattern, size_t s, int *out) {
  const int *row = pattern->row;
  const int end = pattern->row_start[s + 1];
  ptrdiff_t count = 0;
  for (int i = pattern->row_start[s] + pattern->first[s + 1] - pattern->first[s]; i < end; i++) {
    const int target = pattern->owner[row[i]];
    if (target == pattern->owner[row[i - 1]])
      continue;
    const int last = pattern->row_start[target + 1];
    for (int k = i, at = pattern->row_start[target]; k < end && out; k++, at++) {
      at = at < last && row[at] == row[k] ? at : search(row, at, last, row[k]);
      if (at == last || row[at] != row[k])
        return -1;
      out[count + k - i] = at - pattern->row_start[target];
    }
    count += end - i;
  }
  return count;
}

bool sae_complete_pattern(sae_pattern *pattern, void *(*allocate)(size_t count, size_t size)) {
  const size_t count = pattern->supernodes;
  pattern->owner = allocate(pattern->n, sizeof(int));
  pattern->value_start = allocate(count + 1, sizeof(size_t));
  pattern->relative_start = allocate(count + 1, sizeof(size_t));
  pattern->value_start[0] = pattern->relative_start[0] = pattern->tallest = 0;
  for (size_t s = 0; s < count; s++) {
    if (!has_sound_rows(pattern, s))
      return false;
    for (int column = pattern->first[s]; column < pattern->first[s + 1]; column++)
      pattern->owner[column] = (int)s;
    const size_t height = (size_t)(pattern->row_start[s + 1] - pattern->row_start[s]);
    pattern->value_start[s + 1] =
        pattern->value_start[s] + height * (size_t)(pattern->first[s + 1] - pattern->first[s]);
    pattern->tallest = height > pattern->tallest ? height : pattern->tallest;
  }
  for (size_t s = 0; s < count; s++)
    pattern->relative_start[s + 1] = pattern->relative_start[s] + (size_t)relate(pattern, s, NULL);
  pattern->relative = allocate(pattern->relative_start[count] + 1, sizeof(int));
  for (size_t s = 0; s < count; s++)
    if (relate(pattern, s, pattern->relative + pattern->relative_start[s]) < 0)
      return false;
  return sae_pattern_size(pattern) < INT_MAX;
}

ptrdiff_t sae_locate(const sae_pattern *pattern, int i, int j) {
  const int column = i < j ? i : j;
  const int wanted = i < j ? j : i;
  const int s = pattern->owner[column];
  const int first = pattern->row_start[s];
  const int end = pattern->row_start[s + 1];
  const int at = wanted < pattern->first[s + 1] ? first + wanted - pattern->first[s]
                                                : search(pattern->row, first, end, wanted);
  if (at == end || pattern->row[at] != wanted)
    return -1;
  return (ptrdiff_t)pattern->value_start[s] +
         (ptrdiff_t)(column - pattern->first[s]) * (end - first) + at - first;
}

/* The number is the last column of the part. */
void sae_connected_parts(const sae_pattern *pattern, int *part) {
  for (size_t s = pattern->supernodes; s-- > 0;) {
    const int below = pattern->row_start[s] + pattern->first[s + 1] - pattern->first[s];
    const int own =
        below < pattern->row_start[s + 1] ? part[pattern->row[below]] : pattern->first[s + 1] - 1;
    for (int column = pattern->first[s]; column < pattern->first[s + 1]; column++)
      part[column] = own;
  }
}
