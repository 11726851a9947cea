/* E h(T) for T ~ N(mean, sd^2), for one function h and very many means.
 *
 * h may have jumps and kinks at unknown places, so quadrature for each mean would be slow or wrong.
 * Instead h is convolved once, by adaptive quadrature, with a narrow normal, and the result kept on
 * a uniform grid. What is left is the integral of a smooth function against the rest of the
 * variance, for which the trapezoid rule on that grid is exact to about 1e-13.
 *
 * Nodes lie at whole multiples of the spacing, so results do not depend on the range asked for. */
#ifndef SAE_SMOOTHING_H
#define SAE_SMOOTHING_H

#include "status.h"

#include <stdbool.h>
#include <stddef.h>

typedef struct {
  double least_sd;  /* the smallest sd that may be asked for */
  double low, high; /* h counts as zero outside this range */
  double first;     /* the first node, in spacings from zero */
  size_t nodes;
} sae_grid;

/* Replaces t[n] by h(t). False to stop. */
typedef bool sae_integrand(size_t n, double *t, void *context);

/* A grid for means in [low, high] and sd in [least_sd, most_sd]. */
sae_status sae_plan_grid(double low, double high, double least_sd, double most_sd, sae_grid *grid);

/* Writes the smoothed h to table[nodes]. h is first looked at least_sd / 25 apart, or, if `finely`,
 * least_sd / 100 apart; a feature narrower than that can be missed. */
sae_status sae_smooth(const sae_grid *grid, sae_integrand *h, void *context, bool finely,
                      double *table);

typedef struct {
  size_t first, count;
} sae_node_range;

/* Writes masses to a range of mass[nodes] such that, for any table on this grid,
 * sum_i weight[i] E h(N(mean[i], sd^2)) is the sum of mass * table over that range. */
sae_node_range sae_grid_masses(const sae_grid *grid, size_t n, const double *mean,
                               const double *weight, double sd, double *mass);

/* For kernels that are not normal: Gauss-Legendre panels of the given width over [low, high], at
 * whole multiples of it. The grid's `least_sd` is that width, and `first` its first panel. */
sae_status sae_plan_panels(double low, double high, double width, sae_grid *grid);

/* Writes weights to table[nodes] such that the integral of h times any kernel that is smooth within
 * a panel is the sum of weight * kernel over the nodes. */
sae_status sae_weigh_panels(const sae_grid *grid, sae_integrand *h, void *context, double *table);

#endif
