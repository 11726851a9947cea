/* Weighted values in rising order, and the indicators that need that. */
#ifndef SAE_ORDERED_H
#define SAE_ORDERED_H

#include "sort.h"

#include <stdbool.h>

/* Each item's `weight` is the running total up to and including it. */
typedef struct {
  size_t n;
  const sae_item *items;
  const double *income; /* n: the running total of weight * value */
  double gini;
} sae_ordered;

/* Doubles of scratch for n values, in which the result lives. */
size_t sae_population_scratch(size_t n);
sae_ordered sae_put_in_order(size_t n, const double *y, const double *weight, double *scratch);
/* The same for n >= 64, but neighbours are merged into bins of about 4, except around the quantiles
 * at probability[wanted]. Those and the incomes up to them are exact, and the Gini coefficient is
 * lower by about 50 / n^2 to 200 / n^2 of itself. */
sae_ordered sae_put_in_bins(size_t n, const double *y, const double *weight,
                            const double *probability, size_t wanted, double *scratch);

/* How many items have a running weight, or else a value, of at most `limit`. */
size_t sae_count_up_to(const sae_ordered *all, bool by_weight, double limit);
double sae_quantile(const sae_ordered *all, double probability);
double sae_quintile_share_ratio(const sae_ordered *all);

#endif
