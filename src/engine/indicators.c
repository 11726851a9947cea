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
  for (size_t i = 0; i < n && kind == SAE_POVERTY_RATE; i++)
    y[i] = (double)(y[i] < line);
  for (size_t i = 0; i < n && kind != SAE_MEAN && kind != SAE_POVERTY_RATE; i++) {
    const double gap = (line - y[i]) / line;
    y[i] = y[i] < line ? (kind == SAE_POVERTY_GAP ? gap : gap * gap) : 0;
  }
  return true;
}

bool sae_add_sums(const sae_indicators *set, double line, const double *lines, size_t n,
                  const double *y, const double *weight, double *sums) {
  double plain[SAE_POVERTY_SUMS] = {0};
  if (lines) {
    double share[SAE_TILE];
    for (size_t i = 0; i < n; i++)
      share[i] = y[i] / lines[i];
    line = 1;
    sae_vec->poverty_sums(n, share, weight, line, plain);
    plain[SAE_SUM_VALUE] = sae_vec->dot(n, weight, y);
  } else {
    sae_vec->poverty_sums(n, y, weight, line, plain);
  }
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

double sae_entropy(int kind, size_t n, const double *y, const double *weight) {
  const double mass = sae_vec->sum(n, weight);
  const double mean = sae_vec->dot(n, weight, y) / mass;
  double range[2];
  sae_vec->range(n, y, range);
  if (!(mean > 0) || (kind == SAE_ENTROPY_0 && range[0] <= 0) ||
      (kind == SAE_ENTROPY_1 && range[0] < 0))
    return NAN;
  double sum = 0;
  for (size_t at = 0; at < n && range[0] < range[1]; at += SAE_TILE) {
    const size_t count = n - at < SAE_TILE ? n - at : SAE_TILE;
    double share[SAE_TILE];
    double term[SAE_TILE];
    sae_vec->affine(count, 1 / mean, y + at, kind == SAE_ENTROPY_2 ? -1 : 0, share);
    if (kind == SAE_ENTROPY_2) {
      sum += sae_weighted_dot(count, weight + at, share, share) / 2;
      continue;
    }
    sae_vec->clamp(count, share, 1e-300, INFINITY, term);
    sae_vec->log(count, term, term);
    sum += kind == SAE_ENTROPY_0 ? -sae_vec->dot(count, weight + at, term)
                                 : sae_weighted_dot(count, weight + at, share, term);
  }
  return sum / mass;
}

static sae_ordered order_for(const sae_indicators *set, size_t n, const double *y,
                             const double *weight, bool may_bin, double *scratch) {
  enum { MOST = 32 };
  if (!may_bin || set->count + 2 > MOST)
    return sae_put_in_order(n, y, weight, scratch);
  double probability[MOST] = {0.2, 0.8};
  size_t wanted = sae_has_kind(set, SAE_QSR) ? 2 : 0;
  for (size_t k = 0; k < set->count; k++)
    if (set->kind[k] == SAE_QUANTILE)
      probability[wanted++] = set->probability[k];
  return sae_put_in_bins(n, y, weight, probability, wanted, scratch);
}

bool sae_add_population(const sae_indicators *set, size_t n, const double *y, const double *weight,
                        bool may_bin, double *scratch, double *sums) {
  sae_ordered all = {0};
  for (size_t k = 0; k < set->count; k++) {
    double value = 0;
    if (set->kind[k] == SAE_USER_FUNCTION) {
      if (!set->host->evaluate(set->host->context, k, n, y, weight, &value))
        return false;
    } else if (sae_is_entropy(set->kind[k])) {
      value = sae_entropy(set->kind[k], n, y, weight);
    } else {
      if (all.items == NULL)
        all = order_for(set, n, y, weight, may_bin, scratch);
      if (set->kind[k] == SAE_QUANTILE)
        value = sae_quantile(&all, set->probability[k]);
      else
        value = set->kind[k] == SAE_GINI ? all.gini : sae_quintile_share_ratio(&all);
    }
    sums[k] += value;
  }
  return true;
}
