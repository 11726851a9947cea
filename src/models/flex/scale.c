/* Between the response y, its base scale s and the latent t. */
#include "flex.h"

/* Keeps exp(log y) from falling below y, so that a heap at the poverty line is never poor. */
static const double LIFT = 2e-14;

void sae_to_base(const sae_flex_options *options, size_t n, const double *y, double *s) {
  sae_vec->affine(n, options->base == SAE_ON_ASINH ? 1 / options->unit : 1, y, 0, s);
  if (options->base != SAE_ON_LINEAR)
    (options->base == SAE_ON_LOG ? sae_vec->log : sae_vec->asinh)(n, s, s);
}

void sae_to_latent(const sae_shape *shape, size_t n, const double *s, double *t,
                   double *log_slope) {
  const size_t knots = sae_knot_count(shape);
  for (size_t i = 0; i < n; i++) {
    const double own = s[i] > shape->low ? (s[i] < shape->high ? s[i] : shape->high) : shape->low;
    size_t bin = 0;
    for (size_t k = 0; k < knots; k++)
      bin += own > shape->knot[k];
    const size_t from = bin - (bin > 0);
    t[i] = knots > 0 ? shape->at_knot[from] + shape->slope[bin] * (own - shape->knot[from]) : own;
    if (log_slope)
      log_slope[i] = knots > 0 ? log(shape->slope[bin]) : 0;
  }
}

static void to_base_scale(const sae_shape *shape, size_t n, double *t) {
  const double per_node = (SAE_BODY_NODES - 1) / (shape->last - shape->first);
  sae_vec->clamp(n, t, shape->least, shape->most, t);
  for (size_t i = 0; i < n; i++) {
    const double at = (t[i] - shape->first) * per_node;
    if (at > 0 && at < SAE_BODY_NODES - 1) {
      const double *node = shape->body + (int)at;
      t[i] = node[0] + (at - (int)at) * (node[1] - node[0]) + LIFT;
    } else if (at > 0) {
      t[i] = shape->body[SAE_BODY_NODES - 1] + (t[i] - shape->last) * shape->high_slope + LIFT;
    } else {
      t[i] = shape->body[0] + (t[i] - shape->first) * shape->low_slope + LIFT;
    }
  }
}

void sae_from_latent(const sae_flex_options *options, const sae_shape *shape, size_t n, double *t) {
  if (shape->ranks != 0)
    to_base_scale(shape, n, t);
  if (options->base != SAE_ON_LINEAR)
    sae_vec->exp(n, t, t);
  for (size_t i = 0; i < n && options->base == SAE_ON_ASINH; i++) {
    t[i] = options->unit * (t[i] - 1 / t[i]) / 2;
    t[i] = options->never_negative && t[i] < 4 * LIFT * options->unit ? 0 : t[i];
  }
}

double sae_latent_threshold(const sae_flex_options *options, const sae_shape *shape, double line) {
  if (!(line > 0) && (options->base == SAE_ON_LOG || options->never_negative))
    return -INFINITY;
  double s = 0;
  sae_to_base(options, 1, &line, &s);
  if (shape->ranks == 0)
    return s;
  s -= LIFT;
  const double *body = shape->body;
  size_t low = 0;
  size_t high = SAE_BODY_NODES - 1;
  double t = 0;
  if (s <= body[low]) {
    t = shape->first - (s < body[low] ? (body[low] - s) / shape->low_slope : 0);
  } else if (s > body[high]) {
    t = shape->last + (s - body[high]) / shape->high_slope;
  } else {
    while (high - low > 1) {
      const size_t middle = (low + high) / 2;
      *(body[middle] < s ? &low : &high) = middle;
    }
    const double at = (double)low + (s - body[low]) / (body[high] - body[low]);
    t = shape->first + at * (shape->last - shape->first) / (SAE_BODY_NODES - 1);
  }
  return t <= shape->least ? -INFINITY : t > shape->most ? INFINITY : t;
}
