#include "errors.h"

#include "../../numeric/small.h"

/* The variance of a sampled area's mean residual, given its effect and in all, and their gamma. */
typedef struct {
  double noise, total, gamma;
} shrinkage;

static shrinkage shrinkage_of(const sae_intercept_problem *problem, const double *variances,
                              int area) {
  const double noise = problem->known[area] + problem->share[area] * variances[1];
  const double total = noise + fmax(variances[0], 1e-300);
  return (shrinkage){noise, total, variances[0] / total};
}

static bool borrows(const sae_intercept_problem *problem, size_t s) {
  return problem->segments.area[s] >= 0 && !problem->synthetic;
}

double sae_root_form(size_t p, const double *root, const double *x) {
  double total = 0;
  for (size_t col = 0; col < p; col++) {
    const double along = sae_small_dot(p, root + col * p, x);
    total += along * along;
  }
  return total;
}

void sae_intercept_g1(const sae_intercept_problem *problem, const double *variances, double *out) {
  const sae_segments *segments = &problem->segments;
  for (size_t s = 0; s < segments->count; s++) {
    const double weight = segments->weight[s];
    double term = weight * weight * variances[0];
    if (borrows(problem, s)) {
      const shrinkage at = shrinkage_of(problem, variances, segments->area[s]);
      term = weight * weight * at.gamma * at.noise;
      if (problem->with_mean)
        term -= 2 * weight * problem->with_mean[s] * at.gamma * variances[1];
    }
    out[segments->domain[s]] += term + variances[1] * sae_unobserved(segments, s);
  }
}

/* A domain's work is the design that its prediction leaves to beta_hat, the design that its own
 * samples stand in for, and the covariance of beta_hat with the rest of its error. */
static void add_segment(const sae_intercept_problem *problem, const double *variances, size_t s,
                        double *work) {
  const sae_segments *segments = &problem->segments;
  const size_t p = segments->p;
  const double weight = segments->weight[s];
  sae_add_row(p, weight, segments->x, segments->count, s, work);
  if (segments->area[s] < 0)
    return;
  const size_t area = (size_t)segments->area[s];
  const double borrowed = weight * shrinkage_of(problem, variances, (int)area).gamma;
  if (problem->synthetic && problem->with_effect) {
    sae_add_row(p, -weight, problem->with_effect, problem->m, area, work + 2 * p);
    return;
  }
  sae_add_row(p, -borrowed, problem->x_mean, problem->m, area, work);
  /* Cov(beta_hat, u) = vcov gamma x_mean, which makes the synthetic g2 a difference of forms. */
  if (problem->synthetic) {
    sae_add_row(p, borrowed, problem->x_mean, problem->m, area, work + p);
    return;
  }
  if (problem->with_error)
    sae_add_row(p, weight, problem->with_error, problem->m, area, work + 2 * p);
  if (problem->with_beta)
    sae_add_row(p, -1, problem->with_beta, segments->count, s, work + 2 * p);
}

void sae_intercept_g2(const sae_intercept_problem *problem, const double *variances,
                      const double *root, double *work, double *out) {
  const sae_segments *segments = &problem->segments;
  const size_t p = segments->p;
  for (size_t s = 0; s < segments->count; s++)
    add_segment(problem, variances, s, work + 3 * p * (size_t)segments->domain[s]);
  for (size_t domain = 0; domain < segments->domains; domain++) {
    const double *own = work + 3 * p * domain;
    out[domain] += sae_root_form(p, root, own) + 2 * sae_small_dot(p, own, own + 2 * p);
    if (problem->synthetic)
      out[domain] -= sae_root_form(p, root, own + p);
  }
}

void sae_intercept_g3(const sae_intercept_problem *problem, const double *variances,
                      const double *covariance, const double *spread, double *out) {
  const sae_segments *segments = &problem->segments;
  for (size_t s = 0; s < segments->count; s++) {
    if (!borrows(problem, s))
      continue;
    const int area = segments->area[s];
    const shrinkage at = shrinkage_of(problem, variances, area);
    const double by_residual = -variances[0] * problem->share[area];
    const double form = at.noise * (covariance[0] * at.noise + 2 * covariance[2] * by_residual) +
                        covariance[3] * by_residual * by_residual;
    const double squared = at.total * at.total;
    const double weight = segments->weight[s];
    /* With the share f of an area among the ignored units, the plug-in g1 falls short by only
     * (1 - 2 f) g3. */
    const double ignored = problem->with_mean ? problem->with_mean[s] / problem->share[area] : 0;
    out[segments->domain[s]] += weight * (weight - ignored) * form *
                                (spread ? spread[area] : at.total) / (squared * squared);
  }
  for (size_t domain = 0; domain < segments->domains; domain++)
    out[domain] = out[domain] < 0 ? 0 : out[domain];
}

void sae_intercept_bias(const sae_intercept_problem *problem, const double *variances,
                        const double *bias, double *out) {
  const sae_segments *segments = &problem->segments;
  for (size_t s = 0; s < segments->count; s++) {
    const double weight = segments->weight[s];
    double term = weight * weight * bias[0];
    if (borrows(problem, s)) {
      const int area = segments->area[s];
      const double gamma = shrinkage_of(problem, variances, area).gamma;
      const double share = problem->share[area];
      const double slope = (1 - gamma) * (1 - gamma) * bias[0] + gamma * gamma * share * bias[1];
      term = weight * weight * (slope - (problem->with_gamma ? 2 * problem->with_gamma[area] : 0));
      if (problem->with_mean)
        term -= 2 * weight * problem->with_mean[s] * slope / share;
    }
    out[segments->domain[s]] += term + bias[1] * sae_unobserved(segments, s);
  }
}
