/* What the core needs from the program that calls it. These functions may be called only on the
 * thread that entered the core. */
#ifndef SAE_HOST_H
#define SAE_HOST_H

#include <stdbool.h>
#include <stddef.h>

typedef struct {
  /* Memory that lives until the core returns, however it returns. Does not come back on failure, so
   * it must not be called from a task. */
  void *(*allocate)(size_t count, size_t size);
  /* Reports the share of the work that is done. False if the core is to stop. */
  bool (*poll)(void *context, double done);
  /* Calls the user's function for an indicator: f(y), with n results, if `weight` is NULL, else
   * f(y, weight), with one. False if the core is to stop. */
  bool (*evaluate)(void *context, size_t indicator, size_t n, const double *y, const double *weight,
                   double *out);
  void *context;
  size_t threads;
} sae_host;

static inline double *sae_doubles(const sae_host *host, size_t count) {
  return host->allocate(count, sizeof(double));
}

static inline double *sae_zeros(const sae_host *host, size_t count) {
  double *values = sae_doubles(host, count + 1);
  for (size_t i = 0; i < count; i++)
    values[i] = 0;
  return values;
}

#endif
