/* First-order autoregressive errors at any times. They are a Markov chain, so each operation is one
 * pass forwards and one backwards. */
#include "mixed.h"

#include <string.h>

sae_series sae_carve_series(size_t most, sae_workspace *space) {
  sae_series series = {0};
  series.start = sae_carve_integers(space, most + 1);
  series.phi = sae_carve(space, most + 1);
  series.slope = sae_carve(space, most + 1);
  return series;
}

void sae_find_series(size_t n, const double *id, sae_series *series) {
  series->n = n;
  series->count = 0;
  for (size_t i = 0; i < n; i++)
    if (i == 0 || id[i] != id[i - 1])
      series->start[series->count++] = (int)i;
  series->start[series->count] = (int)n;
}

/* A negative rho turns the sign at each whole time, which defines it between them too. The slope of
 * a gap below 1 has a pole at rho = 0, and is cut off before it. */
void sae_link_series(const double *time, double rho, const sae_series *series) {
  memset(series->phi, 0, (series->n + 1) * sizeof(double));
  memset(series->slope, 0, (series->n + 1) * sizeof(double));
  const double size = fabs(rho);
  double gap = 1;
  double phi = size;
  double slope = 1;
  for (size_t j = 0; j < series->count && time; j++) {
    for (int i = series->start[j] + 1; i < series->start[j + 1]; i++) {
      if (time[i] - time[i - 1] != gap) {
        gap = time[i] - time[i - 1];
        phi = pow(size, gap);
        slope = gap * pow(gap < 1 ? fmax(size, 0.05) : size, gap - 1);
      }
      const bool turns = rho < 0 && fmod(floor(time[i]) - floor(time[i - 1]), 2) != 0;
      series->phi[i] = turns ? -phi : phi;
      series->slope[i] = turns == (rho < 0) ? slope : -slope;
    }
  }
}

void sae_correlate(const sae_series *series, const double *x, double *out) {
  double sum = 0;
  for (size_t i = 0; i < series->n; i++)
    out[i] = sum = x[i] + series->phi[i] * sum;
  sum = 0;
  for (size_t i = series->n; i-- > 0;) {
    out[i] += series->phi[i + 1] * sum;
    sum = x[i] + series->phi[i + 1] * sum;
  }
}

void sae_correlate_slope(const sae_series *series, const double *x, double *out) {
  double sum = 0;
  double slope = 0;
  for (size_t i = 0; i < series->n; i++) {
    out[i] = slope = series->slope[i] * sum + series->phi[i] * slope;
    sum = x[i] + series->phi[i] * sum;
  }
  sum = slope = 0;
  for (size_t i = series->n; i-- > 0;) {
    slope = series->slope[i + 1] * sum + series->phi[i + 1] * slope;
    sum = x[i] + series->phi[i + 1] * sum;
    out[i] += slope;
  }
}

void sae_decorrelate(const sae_series *series, const double *x, double *out) {
  double after = 0;
  for (size_t i = series->n; i-- > 0;) {
    const double phi = series->phi[i];
    const double own = phi == 0 || i == 0 ? x[i] : (x[i] - phi * x[i - 1]) / (1 - phi * phi);
    out[i] = own - series->phi[i + 1] * after;
    after = own;
  }
}

void sae_colour(const sae_series *series, double *x) {
  for (size_t i = 1; i < series->n; i++)
    if (series->phi[i] != 0)
      x[i] = series->phi[i] * x[i - 1] + sqrt(1 - series->phi[i] * series->phi[i]) * x[i];
}

double sae_series_sum(const sae_series *series, size_t index, const double *x) {
  double total = 0;
  for (int i = series->start[index]; i < series->start[index + 1]; i++)
    total += x[i];
  return total;
}

double sae_pool_series(const sae_series *series, const double *x, double factor, double *out) {
  double squares = 0;
  for (size_t j = 0; j < series->count; j++) {
    const double total = sae_series_sum(series, j, x);
    squares += total * total;
    for (int i = series->start[j]; i < series->start[j + 1]; i++)
      out[i] = factor * total;
  }
  return squares;
}
