/* Sorting weighted values, in time linear in their number for any smooth distribution. */
#ifndef SAE_SORT_H
#define SAE_SORT_H

#include <stddef.h>
#include <stdint.h>

typedef struct {
  double value, weight;
} sae_item;

/* Scratch space for n items. */
typedef struct {
  uint32_t *bucket; /* n */
  uint32_t *count;  /* SAE_BUCKETS_PER_ITEM n + 1 */
} sae_sort_work;

enum { SAE_BUCKETS_PER_ITEM = 2 };

/* Gives each value one of the buckets, which rise with it. */
void sae_assign_buckets(size_t n, const double *value, size_t buckets, uint32_t *bucket);

/* Writes the n < 2^30 pairs (value, weight) to `sorted`, by rising value. */
void sae_sort(size_t n, const double *value, const double *weight, sae_sort_work work,
              sae_item *sorted);

#endif
