/* Design-based estimators, which have no model. */
#ifndef SAE_DIRECT_H
#define SAE_DIRECT_H

#include "../../engine/indicators.h"

typedef struct {
  size_t n;
  const double *y, *weight;
} sae_sample;

/* Returns a built-in indicator that is not additive, and writes its linearised values
 * u[n]: its error is about their weighted sum. scratch[sae_population_scratch(n)]. */
double sae_linearise(sae_sample sample, sae_indicator_kind kind, double probability,
                     double *scratch, double *u);

/* A sample in areas, and its clusters' parts in those. */
typedef struct {
  size_t areas, count;
  const int *start;  /* areas + 1: each area's first row */
  const int *of_row; /* n */
  const int *area;   /* count */
  const double *df;  /* areas */
} sae_clusters;

/* The correlation of two values in one cluster of an area, by moments. 1 if no area shows it. */
double sae_cluster_correlation(sae_sample sample, const sae_clusters *clusters,
                               const sae_host *host);

#endif
