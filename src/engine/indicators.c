#include "indicators.h"

#include "../numeric/kernels.h"

#include <math.h>

bool sae_has_kind(const sae_indicators *set, sae_indicator_kind kind) {
  for (size_t k = 0; k < set->count; k++)
    if (set->kind[k] == (int)kind)
      return true;
  return false;
}

bool sae_additive_terms(const sae_indicators *set, size_t k, double line, size_t n, double *y) {
  const int kind = set->kind[k];
  if (kind == SAE_USER_ADDITIVE)
    return set->host->evaluate(set->host->context, k, n, y, NULL, y);
  for (size_t i = 0; i < n && kind != SAE_MEAN; i++) {
    const double gap = (line - y[i]) / line;
    const double term = kind == SAE_POVERTY_GAP ? gap : gap * gap;
    y[i] = y[i] < line ? (kind == SAE_POVERTY_RATE ? 1 : term) : 0;
  }
  return true;
}

bool sae_add_sums(const sae_indicators *set, double line, size_t n, const double *y,
                  const double *weight, double *sums) {
  double plain[SAE_POVERTY_SUMS] = {0};
  sae_vec->poverty_sums(n, y, weight, line, plain);
  for (size_t k = 0; k < set->count; k++) {
    double terms[SAE_TILE];
    switch (set->kind[k]) {
    case SAE_MEAN:
      sums[k] += plain[SAE_SUM_VALUE];
      break;
    case SAE_POVERTY_RATE:
      sums[k] += plain[SAE_SUM_POOR];
      break;
    case SAE_POVERTY_GAP:
      sums[k] += plain[SAE_SUM_GAP] / line;
      break;
    case SAE_POVERTY_SEVERITY:
      sums[k] += plain[SAE_SUM_SQUARED_GAP] / (line * line);
      break;
    case SAE_CATEGORY:
      sums[k] += sae_vec->dot(n, weight, y + (size_t)set->probability[k] * SAE_TILE);
      break;
    case SAE_USER_ADDITIVE:
      if (!set->host->evaluate(set->host->context, k, n, y, NULL, terms))
        return false;
      sums[k] += sae_vec->dot(n, terms, weight);
      break;
    default:
      break;
    }
  }
  return true;
}

/* A population in rising order. Each item's `weight` is the running total up to and including it.
 */
typedef struct {
  size_t n;
  const sae_item *items;
  const double *income; /* n: the running total of weight * value */
  double gini;
} ordered;

size_t sae_population_scratch(size_t n) {
  return 3 * n + (n + 1) / 2 + (SAE_BUCKETS_PER_ITEM * n + 2) / 2;
}

/* The Gini coefficient is the weighted mean absolute difference over twice the mean, which in
 * rising order is sum w y (2 W_i - w) / (W sum w y) - 1, with W_i the running weight. */
static ordered put_in_order(size_t n, const double *y, const double *weight, double *scratch) {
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
  return (ordered){n, items, income, gini};
}

/* How many items have a running weight, or else a value, of at most `limit`. */
static size_t count_up_to(const ordered *all, bool by_weight, double limit) {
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
static double quantile(const ordered *all, double probability) {
  const double target = probability * all->items[all->n - 1].weight;
  const size_t below = count_up_to(all, true, target * (1 - 1e-11));
  const size_t above = count_up_to(all, true, target * (1 + 1e-11));
  const size_t last = all->n - 1;
  return (all->items[below < last ? below : last].value +
          all->items[above < last ? above : last].value) /
         2;
}

static double income_up_to(const ordered *all, double value) {
  const size_t count = count_up_to(all, false, value);
  return count > 0 ? all->income[count - 1] : 0;
}

/* Income above the 80th percentile over income up to the 20th. Undefined unless both are positive.
 */
static double quintile_share_ratio(const ordered *all) {
  const double bottom = income_up_to(all, quantile(all, 0.2));
  const double top = all->income[all->n - 1] - income_up_to(all, quantile(all, 0.8));
  return bottom > 0 && top > 0 ? top / bottom : NAN;
}

bool sae_add_population(const sae_indicators *set, size_t n, const double *y, const double *weight,
                        double *scratch, double *sums) {
  ordered all = {0};
  for (size_t k = 0; k < set->count; k++) {
    double value = 0;
    if (set->kind[k] == SAE_USER_FUNCTION) {
      if (!set->host->evaluate(set->host->context, k, n, y, weight, &value))
        return false;
    } else {
      if (all.items == NULL)
        all = put_in_order(n, y, weight, scratch);
      if (set->kind[k] == SAE_QUANTILE)
        value = quantile(&all, set->probability[k]);
      else
        value = set->kind[k] == SAE_GINI ? all.gini : quintile_share_ratio(&all);
    }
    sums[k] += value;
  }
  return true;
}

double sae_weighted_quantile(size_t n, const double *y, const double *weight, double probability,
                             double *scratch) {
  const ordered all = put_in_order(n, y, weight, scratch);
  return quantile(&all, probability);
}
