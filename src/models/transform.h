/* Rising maps t = g(y) from the response to the scale on which a model is normal.
 *
 * With v = y + shift:
 *  - log and log_shift: log v;
 *  - box_cox: ((v / unit)^lambda - 1) / lambda, of Box and Cox (1964);
 *  - dual: (v^lambda - v^-lambda) / (2 lambda), of Yang (2006).
 *
 * Both families are the logarithm at lambda = 0. For proportions:
 *  - arcsine: asin(sqrt(y)), where a t beyond [0, pi / 2] counts as the nearer end;
 *  - logit: log(y / (1 - y)). */
#ifndef SAE_TRANSFORM_H
#define SAE_TRANSFORM_H

#include <stdbool.h>
#include <stddef.h>

typedef enum {
  SAE_IDENTITY,
  SAE_LOG,
  SAE_BOX_COX,
  SAE_DUAL,
  SAE_LOG_SHIFT,
  SAE_ARCSINE,
  SAE_LOGIT
} sae_transform_kind;

/* The names of the kinds, ending with NULL. */
extern const char *const sae_transform_names[];

typedef struct {
  sae_transform_kind kind;
  double lambda, shift;
  /* The normal scale is wider than the range of Box-Cox. Beyond that range v is taken as 0 if
   * lambda > 0. If lambda < 0, v has a pole and no mean, and is capped at this value. */
  double ceiling;
  /* A tiny v^lambda is lost beside the 1. With an intercept the unit changes only the scale of the
   * parameters, so lambda is sought in one that suits every power. Both are 1 but for Box-Cox. */
  double unit, search_unit;
} sae_transform;

bool sae_transform_is_log(sae_transform g);
bool sae_transform_is_bounded(sae_transform g);

/* t = g(y), for all but the bounded kinds. If `log_slope` is not NULL it receives the sum of log
 * g'(y). A v that is not positive, which only a simulated response can have, counts as the smallest
 * positive one. t may be y. */
void sae_transform_forward(sae_transform g, size_t n, const double *y, double *t,
                           double *log_slope);

/* Replaces t by y. */
void sae_transform_back(sae_transform g, size_t n, double *t);

/* The t below which y < line. May be infinite. */
double sae_transform_threshold(sae_transform g, double line);

typedef struct {
  double mean, variance;
} sae_moments;

/* The moments of y when t ~ N(mean, sd^2), for the logarithm and the bounded kinds. */
sae_moments sae_back_moments(sae_transform g, double mean, double sd);

#endif
