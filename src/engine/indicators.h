/* Indicators of a population whose values are known. */
#ifndef SAE_INDICATORS_H
#define SAE_INDICATORS_H

#include "../numeric/ordered.h"
#include "host.h"

/* Units handled at a time: a tile of covariates and its scratch arrays stay in cache. */
enum { SAE_TILE = 512 };
/* The most values in one response, and the size of a tile of them. */
enum { SAE_MOST_WIDTH = 20, SAE_WIDE_TILE = SAE_MOST_WIDTH * SAE_TILE };

/* In the order of `indicator_kinds` in R/target-indicators.R. */
typedef enum {
  /* Additive: a weighted sum of h(y) over the units. */
  SAE_MEAN,
  SAE_POVERTY_RATE,
  SAE_POVERTY_GAP,
  SAE_POVERTY_SEVERITY,
  SAE_USER_ADDITIVE,
  /* Additive too, for the package's own use, and zero for a unit whose value is known: the variance
   * of y and of [y < line] given the area effect, and the chance that eta is at its floor. */
  SAE_UNIT_VARIANCE,
  SAE_UNIT_RATE_VARIANCE,
  SAE_AT_FLOOR,
  SAE_CATEGORY, /* the mean of one column of a wide response */
  /* Functions of the whole population. */
  SAE_QUANTILE,
  SAE_GINI,
  SAE_QSR,
  SAE_ENTROPY_0,
  SAE_ENTROPY_1,
  SAE_ENTROPY_2,
  SAE_USER_FUNCTION
} sae_indicator_kind;

typedef struct {
  size_t count;
  const int *kind;           /* count: sae_indicator_kind */
  const double *probability; /* count: that of a quantile, or a category's column */
  const sae_host *host;      /* evaluates users' functions */
} sae_indicators;

bool sae_has_kind(const sae_indicators *set, sae_indicator_kind kind);

static inline bool sae_takes_line(int kind) {
  return kind >= SAE_POVERTY_RATE && kind <= SAE_POVERTY_SEVERITY;
}

static inline bool sae_is_entropy(int kind) {
  return kind >= SAE_ENTROPY_0 && kind <= SAE_ENTROPY_2;
}

/* Replaces y[n] by h(y) of the additive indicator k. False if the user's function failed. */
bool sae_additive_terms(const sae_indicators *set, size_t k, double line, size_t n, double *y);

/* Adds the sum of weight * h(y) over n <= SAE_TILE units to sums[k], for each additive indicator.
 * The units' own lines[n], unless NULL, take the place of `line`. */
bool sae_add_sums(const sae_indicators *set, double line, const double *lines, size_t n,
                  const double *y, const double *weight, double *sums);

/* The generalised entropy index of that kind, or NaN if a value is outside its range. */
double sae_entropy(int kind, size_t n, const double *y, const double *weight);

/* Adds each whole-population indicator of n units to sums[k]. See sae_put_in_bins for `may_bin`.
 * scratch[sae_population_scratch(n)]. */
bool sae_add_population(const sae_indicators *set, size_t n, const double *y, const double *weight,
                        bool may_bin, double *scratch, double *sums);

#endif
