#include "direct.h"

#include "../../numeric/kernels.h"

#include <math.h>

static double total_weight(const sae_ordered *all) {
  return all->items[all->n - 1].weight;
}

/* The density comes from the slope of the quantile function across the interval of Woodruff (1952).
 */
static double linearise_quantile(sae_sample sample, const sae_ordered *all, double probability,
                                 double *u) {
  const double estimate = sae_quantile(all, probability);
  const double squares = sae_vec->dot(sample.n, sample.weight, sample.weight);
  const double reach = 1.96 * sqrt(probability * (1 - probability) * squares) / total_weight(all);
  const double low = fmax(probability - reach, 0);
  const double high = fmin(probability + reach, 1);
  const double slope = (sae_quantile(all, high) - sae_quantile(all, low)) / (high - low);
  const bool is_largest = !(estimate < all->items[all->n - 1].value);
  for (size_t i = 0; i < sample.n; i++)
    u[i] = (is_largest ? sample.y[i] < estimate : sample.y[i] <= estimate)
               ? -slope / total_weight(all)
               : 0;
  return estimate;
}

static double linearise_gini(sae_sample sample, const sae_ordered *all, double *u) {
  const double weight = total_weight(all);
  const double total = all->income[all->n - 1];
  for (size_t i = 0; i < sample.n; i++) {
    const double y = sample.y[i];
    const size_t last = sae_count_up_to(all, false, y) - 1;
    u[i] = (2 * (all->items[last].weight * y + total - all->income[last]) -
            (all->gini + 1) * (total + weight * y)) /
           (weight * total);
  }
  return all->gini;
}

static double linearise_qsr(sae_sample sample, const sae_ordered *all, double *u) {
  const double ratio = sae_quintile_share_ratio(all);
  const double low = sae_quantile(all, 0.2);
  const double high = sae_quantile(all, 0.8);
  const double bottom = all->income[sae_count_up_to(all, false, low) - 1];
  for (size_t i = 0; i < sample.n; i++)
    u[i] = (fmax(sample.y[i] - high, 0) - ratio * fmin(sample.y[i] - low, 0)) / bottom;
  return ratio;
}

static double linearise_entropy(sae_sample sample, sae_indicator_kind kind, double *u) {
  const double index = sae_entropy((int)kind, sample.n, sample.y, sample.weight);
  const double weight = sae_vec->sum(sample.n, sample.weight);
  const double mean = sae_vec->dot(sample.n, sample.weight, sample.y) / weight;
  for (size_t i = 0; i < sample.n; i++) {
    const double r = sample.y[i] / mean;
    if (kind == SAE_ENTROPY_0)
      u[i] = r - 1 - log(r) - index;
    else if (kind == SAE_ENTROPY_1)
      u[i] = (r > 0 ? r * (log(r) - index) : 0) - r + 1;
    else
      u[i] = ((2 * index + 1) * (1 - 2 * r) + r * r) / 2;
    u[i] /= weight;
  }
  return index;
}

double sae_linearise(sae_sample sample, sae_indicator_kind kind, double probability,
                     double *scratch, double *u) {
  const sae_ordered all = sae_put_in_order(sample.n, sample.y, sample.weight, scratch);
  const double estimate = kind == SAE_QUANTILE ? linearise_quantile(sample, &all, probability, u)
                          : kind == SAE_GINI   ? linearise_gini(sample, &all, u)
                          : kind == SAE_QSR    ? linearise_qsr(sample, &all, u)
                                               : linearise_entropy(sample, kind, u);
  const double varies = all.items[0].value < all.items[sample.n - 1].value;
  const double mean = sae_vec->dot(sample.n, sample.weight, u) / total_weight(&all);
  sae_vec->affine(sample.n, varies, u, -varies * mean, u);
  return estimate;
}
