#include "ordered.h"

#include <math.h>

size_t sae_population_scratch(size_t n) {
  return 3 * n + (n + 1) / 2 + (SAE_BUCKETS_PER_ITEM * n + 2) / 2;
}

/* The Gini coefficient is the weighted mean absolute difference over twice the mean, which in
 * rising order is sum w y (2 W_i - w) / (W sum w y) - 1, with W_i the running weight. */
sae_ordered sae_put_in_order(size_t n, const double *y, const double *weight, double *scratch) {
  sae_item *items = (sae_item *)scratch;
  double *income = scratch + 2 * n;
  uint32_t *integers = (uint32_t *)(income + n);
  sae_sort(n, y, weight, (sae_sort_work){.bucket = integers, .count = integers + n}, items);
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
