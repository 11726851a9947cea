/* One counting pass spreads the items over about as many buckets, which leaves insertion sort next
 * to nothing to do. Crowded buckets go to qsort, so the worst case is n log n. */
#include "sort.h"

#include "kernels.h"

#include <math.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>

enum { CROWDED = 48 };

static int compare_items(const void *left, const void *right) {
  const sae_item *a = left;
  const sae_item *b = right;
  if (a->value != b->value)
    return a->value < b->value ? -1 : 1;
  return (a->weight > b->weight) - (a->weight < b->weight);
}

/* Read as an integer, a positive double rises about as its logarithm does, which evens out skewed
 * values such as incomes. */
static double rough_log(double x) {
  int64_t pattern;
  memcpy(&pattern, &x, sizeof pattern);
  return (double)pattern;
}

/* The usual case, in whole numbers: positive values over more than an octave. */
static void assign_by_log(size_t n, const double *value, const double *range, size_t buckets,
                          uint32_t *bucket) {
  uint64_t ends[2];
  memcpy(ends, range, sizeof ends);
  const uint64_t width = (ends[1] - ends[0]) >> 32;
  const uint64_t density = ((uint64_t)buckets << 32) / (width + 1);
  for (size_t i = 0; i < n; i++) {
    uint64_t pattern;
    memcpy(&pattern, value + i, sizeof pattern);
    const uint64_t place = (pattern - ends[0]) >> 32;
    bucket[i] = (uint32_t)(((place < width ? place : width) * density) >> 32);
  }
}

/* Beside skewed positive values, zeros and a few negative ones have the first bucket to themselves.
 */
void sae_assign_buckets(size_t n, const double *value, size_t buckets, uint32_t *bucket) {
  double range[2];
  sae_vec->range(n, value, range);
  const double low = range[0];
  const double high = range[1];
  if (low > 0 && high > 2 * low) {
    assign_by_log(n, value, range, buckets, bucket);
    return;
  }
  double positive = low > 0 ? low : INFINITY;
  size_t negatives = 0;
  for (size_t i = 0; i < n && !(low > 0); i++) {
    positive = value[i] > 0 && value[i] < positive ? value[i] : positive;
    negatives += value[i] < 0;
  }
  const bool skewed = high > 2 * positive && negatives <= n / 8;
  const double origin = skewed ? rough_log(positive) : low;
  const double last = (double)(buckets - 1);
  const double first = skewed && !(low > 0);
  const double density = (last - first) / ((skewed ? rough_log(high) : high) - origin);
  for (size_t i = 0; i < n; i++) {
    const double place = first + ((skewed ? rough_log(value[i]) : value[i]) - origin) * density;
    /* All values equal, or one not finite, make `place` NaN: those go to the last bucket. */
    bucket[i] = skewed && value[i] <= 0 ? 0 : (uint32_t)(place >= 0 && place < last ? place : last);
  }
}

static bool all_tie(size_t n, const sae_item *items) {
  for (size_t i = 1; i < n; i++)
    if (items[i].value != items[0].value)
      return false;
  return true;
}

static void insertion_sort(size_t n, sae_item *items) {
  for (size_t i = 1; i < n; i++) {
    const sae_item item = items[i];
    size_t at = i;
    for (; at > 0 && items[at - 1].value > item.value; at--)
      items[at] = items[at - 1];
    items[at] = item;
  }
}

void sae_sort(size_t n, const double *value, const double *weight, sae_sort_work work,
              sae_item *sorted) {
  if (n == 0)
    return;
  const size_t buckets = SAE_BUCKETS_PER_ITEM * n;
  sae_assign_buckets(n, value, buckets, work.bucket);
  uint32_t *next = work.count;
  memset(next, 0, buckets * sizeof(uint32_t));
  for (size_t i = 0; i < n; i++)
    next[work.bucket[i]]++;
  uint32_t largest = 0;
  uint32_t start = 0;
  for (size_t b = 0; b < buckets; b++) {
    const uint32_t size = next[b];
    largest = size > largest ? size : largest;
    next[b] = start;
    start += size;
  }
  for (size_t i = 0; i < n; i++)
    sorted[next[work.bucket[i]]++] = (sae_item){value[i], weight[i]};

  start = 0;
  for (size_t b = 0; largest > CROWDED && b < buckets; b++) {
    if (next[b] - start > CROWDED && !all_tie(next[b] - start, sorted + start))
      qsort(sorted + start, next[b] - start, sizeof(sae_item), compare_items);
    start = next[b];
  }
  insertion_sort(n, sorted);
}
