#include "ordered.h"

#include <math.h>
#include <string.h>

size_t sae_population_scratch(size_t n) {
  return 3 * n + (n + 1) / 2 + (SAE_BUCKETS_PER_ITEM * n + 2) / 2;
}

/* The Gini coefficient is the weighted mean absolute difference over twice the mean, which in
 * rising order is sum w y (2 W_i - w) / (W sum w y) - 1, with W_i the running weight. */
static sae_ordered accumulate(size_t n, sae_item *items, double *income) {
  double weight_so_far = 0;
  double income_so_far = 0;
  double ranked = 0;
  for (size_t i = 0; i < n; i++) {
    const double own = items[i].weight * items[i].value;
    ranked += own * (2 * weight_so_far + items[i].weight);
    weight_so_far += items[i].weight;
    income_so_far += own;
    items[i].weight = weight_so_far;
    income[i] = income_so_far;
  }
  const double gini = income_so_far > 0 ? ranked / (weight_so_far * income_so_far) - 1 : NAN;
  return (sae_ordered){n, items, income, gini};
}

static sae_sort_work sort_work(size_t n, double *scratch) {
  uint32_t *integers = (uint32_t *)(scratch + 3 * n);
  return (sae_sort_work){.bucket = integers, .count = integers + n};
}

sae_ordered sae_put_in_order(size_t n, const double *y, const double *weight, double *scratch) {
  sae_sort(n, y, weight, sort_work(n, scratch), (sae_item *)scratch);
  return accumulate(n, (sae_item *)scratch, scratch + 2 * n);
}

enum { PER_BIN = 4, CROWDED = 8 /* times a bin's average weight */ };

/* Marks the bins that are crowded or hold a quantile. Their weights are given in `bins`. */
static void mark_bins(size_t count, const sae_item *bins, const double *probability, size_t wanted,
                      unsigned char *marked) {
  double total = 0;
  for (size_t b = 0; b < count; b++)
    total += bins[b].weight;
  double below = 0;
  double next = -INFINITY; /* the least target that is not yet passed */
  for (size_t b = 0; b < count; b++) {
    if (next < below * (1 - 1e-9)) {
      next = INFINITY;
      for (size_t k = 0; k < wanted; k++)
        if (probability[k] * total >= below * (1 - 1e-9))
          next = fmin(next, probability[k] * total);
    }
    below += bins[b].weight;
    marked[b] = next <= below * (1 + 1e-9) || bins[b].weight * (double)count > CROWDED * total;
  }
}

/* The scratch has the result from its start, the bins from 2 n, and then their marks. The values of
 * the marked bins are sorted in the second half of the result, and so must be few. */
sae_ordered sae_put_in_bins(size_t n, const double *y, const double *weight,
                            const double *probability, size_t wanted, double *scratch) {
  const size_t count = n / PER_BIN;
  const size_t most = n / 4;
  const sae_sort_work work = sort_work(n, scratch);
  sae_item *bins = memset(scratch + 2 * n, 0, count * sizeof(sae_item));
  unsigned char *marked = (unsigned char *)(bins + count);
  sae_assign_buckets(n, y, count, work.bucket);
  for (size_t i = 0; i < n; i++) {
    sae_item *bin = bins + work.bucket[i];
    *bin = (sae_item){bin->value + weight[i] * y[i], bin->weight + weight[i]};
  }
  mark_bins(count, bins, probability, wanted, marked);
  double *values = scratch + 2 * (count + most);
  double *weights = values + most;
  size_t taken = 0;
  double zeros = 0;
  for (size_t i = 0; i < n; i++) {
    if (!marked[work.bucket[i]])
      continue;
    if (taken + 1 >= most)
      return sae_put_in_order(n, y, weight, scratch);
    zeros += y[i] == 0 ? weight[i] : 0;
    values[taken] = y[i];
    weights[taken] = weight[i];
    taken += y[i] != 0;
  }
  values[taken] = 0;
  weights[taken] = zeros;
  taken += zeros > 0;
  sae_item *sorted = (sae_item *)(weights + most);
  sae_sort(taken, values, weights, work, sorted);

  sae_item *items = (sae_item *)scratch;
  size_t length = 0;
  size_t used = 0;
  for (size_t b = 0; b < count; b++) {
    const sae_item mean = {bins[b].value / bins[b].weight, bins[b].weight};
    const bool is_kept = !marked[b] && mean.weight > 0;
    while (is_kept && used < taken && sorted[used].value < mean.value)
      items[length++] = sorted[used++];
    items[length] = mean;
    length += is_kept;
  }
  memcpy(items + length, sorted + used, (taken - used) * sizeof(sae_item));
  return accumulate(length + taken - used, items, scratch + 2 * n);
}

size_t sae_count_up_to(const sae_ordered *all, bool by_weight, double limit) {
  size_t low = 0;
  size_t high = all->n;
  while (low < high) {
    const size_t middle = low + (high - low) / 2;
    if ((by_weight ? all->items[middle].weight : all->items[middle].value) <= limit)
      low = middle + 1;
    else
      high = middle;
  }
  return low;
}

/* The inverse of the weighted distribution function, and the midpoint where that is flat: type 2 of
 * Hyndman and Fan (1996). The slack makes a tie survive rescaling of the weights. */
double sae_quantile(const sae_ordered *all, double probability) {
  const double target = probability * all->items[all->n - 1].weight;
  const size_t below = sae_count_up_to(all, true, target * (1 - 1e-11));
  const size_t above = sae_count_up_to(all, true, target * (1 + 1e-11));
  const size_t last = all->n - 1;
  return (all->items[below < last ? below : last].value +
          all->items[above < last ? above : last].value) /
         2;
}

static double income_up_to(const sae_ordered *all, double value) {
  const size_t count = sae_count_up_to(all, false, value);
  return count > 0 ? all->income[count - 1] : 0;
}

/* Income above the 80th percentile over income up to the 20th. Undefined unless both are positive.
 */
double sae_quintile_share_ratio(const sae_ordered *all) {
  const double bottom = income_up_to(all, sae_quantile(all, 0.2));
  const double top = all->income[all->n - 1] - income_up_to(all, sae_quantile(all, 0.8));
  return bottom > 0 && top > 0 ? top / bottom : NAN;
}
