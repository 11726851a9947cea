#include "profile.h"

#include "../../numeric/optimise.h"

#include <math.h>

enum { MAX_POINTS = 13 };

typedef struct {
  sae_transform g;
  sae_profile *profile;
  void *context;
  double smallest, range; /* of y */
} profile_search;

/* The search runs over lambda, or over log((min y + shift) / range). */
static sae_transform transform_at(const profile_search *search, double x) {
  sae_transform g = search->g;
  if (g.kind == SAE_LOG_SHIFT)
    g.shift = search->range * exp(x) - search->smallest;
  else
    g.lambda = x;
  return g;
}

static double profile_at(double x, void *context) {
  const profile_search *search = context;
  sae_transform g = transform_at(search, x);
  g.unit = g.search_unit;
  return search->profile(g, search->context);
}

/* The highest point of the grid. As min(y) + shift goes to 0 the likelihood always rises without
 * limit in the end (Hill 1963), so there any other local maximum is preferred. */
static size_t highest_point(const sae_point *grid, size_t points, bool avoid_first) {
  size_t best = 0;
  bool found = false;
  for (size_t i = avoid_first ? 1 : 0; i < points; i++) {
    const bool is_peak = (i == 0 || grid[i].value > grid[i - 1].value) &&
                         (i == points - 1 || grid[i].value >= grid[i + 1].value);
    if (is_peak && (!found || grid[i].value > grid[best].value)) {
      best = i;
      found = true;
    }
  }
  return best;
}

bool sae_estimate_transform(sae_transform *g, size_t n, const double *y, sae_profile *profile,
                            void *context) {
  if (!isnan(g->lambda) && !isnan(g->shift))
    return false;
  profile_search search = {*g, profile, context, INFINITY, 0};
  double low = g->kind == SAE_DUAL ? 0 : -1;
  double high = 2;
  size_t points = g->kind == SAE_DUAL ? 5 : 7;
  if (g->kind == SAE_LOG_SHIFT) {
    double largest = -INFINITY;
    for (size_t i = 0; i < n; i++) {
      search.smallest = y[i] < search.smallest ? y[i] : search.smallest;
      largest = y[i] > largest ? y[i] : largest;
    }
    search.range = largest - search.smallest;
    low = log(1e-6);
    high = log(100);
    points = MAX_POINTS;
  }

  sae_point grid[MAX_POINTS];
  for (size_t i = 0; i < points; i++) {
    grid[i].x = low + (high - low) * (double)i / (double)(points - 1);
    grid[i].value = profile_at(grid[i].x, &search);
  }
  const size_t top = highest_point(grid, points, g->kind == SAE_LOG_SHIFT);
  const double tolerance = 1e-6;
  const sae_point best =
      sae_find_maximum(profile_at, &search, grid[top > 0 ? top - 1 : top], grid[top],
                       grid[top < points - 1 ? top + 1 : top], tolerance);
  *g = transform_at(&search, best.x);
  return best.x > high - 10 * tolerance || (best.x < low + 10 * tolerance && g->kind != SAE_DUAL);
}
