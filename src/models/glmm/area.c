/* The posterior of one area's effect. */
#include "glmm.h"

double sae_area_density(const sae_glmm_area *area, double v, bool derive) {
  sae_cells cells = area->cells;
  sae_vec->affine(cells.n, 1, cells.eta, area->sigma * v, area->eta);
  cells.eta = area->eta;
  const double value = area->shape * area->family->terms(cells, derive, area->d) - v * v / 2;
  return isnan(value) ? -INFINITY : value;
}

/* The v at which the smallest eta is zero. */
static double edge_of(const sae_glmm_area *area) {
  if (!area->family->positive || area->sigma == 0)
    return -INFINITY;
  double least = INFINITY;
  for (size_t i = 0; i < area->cells.n; i++)
    least = area->cells.eta[i] < least ? area->cells.eta[i] : least;
  return -least / area->sigma;
}

/* Newton's method, kept inside a bracket by bisection. G need not be concave under the identity
 * link, and the last step is not taken, so that the derivatives belong to the result. */
sae_mode sae_area_mode(const sae_glmm_area *area, double guess) {
  const double edge = edge_of(area);
  const double scale = area->shape * area->sigma;
  const double stride = area->family->positive ? INFINITY : 3 / area->sigma;
  double low = edge;
  double high = INFINITY;
  sae_mode mode = {.v = guess > edge && isfinite(guess) ? guess : fmax(edge + 1, 0), .sd = 1};
  for (int step = 0; step < 200; step++) {
    mode.value = sae_area_density(area, mode.v, true);
    const double slope = scale * sae_vec->sum(area->cells.n, area->d.d1) - mode.v;
    const double curvature = 1 - scale * area->sigma * sae_vec->sum(area->cells.n, area->d.d2);
    mode.sd = curvature > 0 ? 1 / sqrt(curvature) : 1;
    if (fabs(slope) * mode.sd < 1e-9 || area->sigma == 0 ||
        high - low < 1e-15 * (1 + fabs(mode.v)) || step == 199)
      break;
    *(slope > 0 || (isnan(slope) && mode.v < 0) ? &low : &high) = mode.v;
    const double move = fmin(fmax(slope * mode.sd * mode.sd, -stride), stride);
    const double next = mode.v + move;
    if (next > low && next < high)
      mode.v = next;
    else if (isfinite(high - low))
      mode.v = (low + high) / 2;
    else
      mode.v += (isinf(high) ? 1 : -1) * (1 + fabs(mode.v));
  }
  mode.room = mode.v - edge;
  return mode;
}

/* How far out on one side the log density has fallen by about DROP. Under a log link the mean
 * weighs the upper tail by exp(sigma v), which must have fallen as well. */
static double reach_of(const sae_glmm_area *area, sae_mode mode, double side) {
  const double DROP = 30;
  const bool tilts =
      side > 0 && !area->family->positive && area->family->distribution != SAE_BINOMIAL;
  const double tilt = tilts ? fmin(area->sigma, 3 / mode.sd) : 0;
  const double farthest = side < 0 ? 28 * mode.room : INFINITY; /* eta has no digits left beyond */
  double near = 0;
  double far = farthest;
  double s = fmin(sqrt(2 * DROP) * mode.sd, farthest);
  for (int step = 0; step < 60; step++) {
    const double v = mode.v + sae_unfold(side * s, mode.room);
    const double fall =
        mode.value - sae_area_density(area, v, false) - side * s / mode.room - tilt * s;
    if ((fall > DROP - 4 && fall < DROP + 15) || (s == farthest && fall < DROP))
      break;
    *(fall < DROP ? &near : &far) = s;
    const double next = fmin(s * fmin(sqrt((DROP + 3) / fmax(fall, 0)), 3), farthest);
    s = next > near && (next < far || far == farthest) && step < 3 ? next
        : isfinite(far) && far < farthest                          ? (near + far) / 2
                                                                   : fmin(2 * s, farthest);
  }
  return s;
}

void sae_area_range(const sae_glmm_area *area, sae_mode mode, double *low, double *high) {
  *low = -reach_of(area, mode, -1);
  *high = reach_of(area, mode, 1);
}
