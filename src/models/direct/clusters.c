#include "direct.h"

#include "../../numeric/kernels.h"

#include <string.h>

/* Weights are relative to their area's, and values to its weighted mean. */
typedef struct {
  double rows, sum, weight, squares, weighted;
} cluster_sums;

typedef struct {
  double clusters, shares, squares; /* their number, and the squared weights of clusters and rows */
  double within;                    /* the variance within clusters */
  /* The squares of the clusters' weighted sums, and their means for a unit of each variance. */
  double observed, of_units, of_clusters;
} area_sums;

static void sum_area(sae_sample sample, const sae_clusters *clusters, size_t area,
                     cluster_sums *parts, area_sums *own) {
  const size_t first = (size_t)clusters->start[area];
  const size_t end = (size_t)clusters->start[area + 1];
  const double total = sae_vec->sum(end - first, sample.weight + first);
  const double mean = sae_vec->dot(end - first, sample.weight + first, sample.y + first) / total;
  for (size_t i = first; i < end; i++) {
    cluster_sums *part = parts + clusters->of_row[i];
    const double weight = sample.weight[i] / total;
    part->rows++;
    part->sum += sample.y[i];
    part->weight += weight;
    part->squares += weight * weight;
    part->weighted += weight * (sample.y[i] - mean);
    own->squares += weight * weight;
  }
  for (size_t i = first; i < end; i++) {
    const cluster_sums *part = parts + clusters->of_row[i];
    const double gap = sample.y[i] - part->sum / part->rows;
    own->within += gap * gap;
  }
}

static area_sums *sum_areas(sae_sample sample, const sae_clusters *clusters, const sae_host *host) {
  cluster_sums *parts = host->allocate(clusters->count, sizeof *parts);
  area_sums *areas = host->allocate(clusters->areas, sizeof *areas);
  memset(parts, 0, clusters->count * sizeof *parts);
  memset(areas, 0, clusters->areas * sizeof *areas);
  for (size_t area = 0; area < clusters->areas; area++)
    sum_area(sample, clusters, area, parts, areas + area);
  for (size_t k = 0; k < clusters->count; k++) {
    areas[clusters->area[k]].clusters++;
    areas[clusters->area[k]].shares += parts[k].weight * parts[k].weight;
  }
  for (size_t k = 0; k < clusters->count; k++) {
    area_sums *own = areas + clusters->area[k];
    const double share = parts[k].weight;
    own->observed += parts[k].weighted * parts[k].weighted;
    own->of_units += parts[k].squares * (1 - 2 * share) + share * share * own->squares;
    own->of_clusters += share * share * (1 - 2 * share + own->shares);
  }
  return areas;
}

/* An area counts by its precision, which depends on the result. */
double sae_cluster_correlation(sae_sample sample, const sae_clusters *clusters,
                               const sae_host *host) {
  const area_sums *areas = sum_areas(sample, clusters, host);
  double rho = 0.1;
  for (int step = 0; step < 5; step++) {
    double between = 0;
    double within = 0;
    bool any = false;
    for (size_t area = 0; area < clusters->areas; area++) {
      const area_sums *own = areas + area;
      const double spare = clusters->start[area + 1] - clusters->start[area] - own->clusters;
      if (own->clusters < 2 || spare < 1 || !(own->of_clusters > 0))
        continue;
      const double spread = rho + (1 - rho) * own->of_units / own->of_clusters;
      const double weight = clusters->df[area] / (spread * spread);
      between += weight * (own->observed - own->within / spare * own->of_units) / own->of_clusters;
      within += weight * own->within / spare;
      any = true;
    }
    rho = !any ? 1 : between > 0 ? between / (between + within) : 0;
  }
  return rho;
}
