#include "two_fold_errors.h"

#include "../../numeric/workspace.h"

#include <string.h>

/* A name with d in front is a slope along the move. */
typedef struct {
  double *total, *gamma, *dgamma, *a, *da; /* m each */
  double *left, *dleft;                    /* parents each: the variance left of the effect */
  double *k, *dk;                          /* pieces each */
  double *of_parent, *of_piece, *of_domain;
} weights;

/* The sums over a parent's subareas that g3 needs. */
enum { SUM_A, SUM_DA, TOTAL_A_A, TOTAL_A_DA, TOTAL_DA_DA, PARENT_SUMS };

static weights carve_weights(const sae_two_fold_problem *problem, sae_workspace *space) {
  const size_t p = problem->segments.p;
  weights w;
  w.total = sae_carve(space, problem->m);
  w.gamma = sae_carve(space, problem->m);
  w.dgamma = sae_carve(space, problem->m);
  w.a = sae_carve(space, problem->m);
  w.da = sae_carve(space, problem->m);
  w.left = sae_carve(space, problem->parents);
  w.dleft = sae_carve(space, problem->parents);
  w.k = sae_carve(space, problem->pieces);
  w.dk = sae_carve(space, problem->pieces);
  w.of_parent = sae_carve(space, problem->parents * (p + PARENT_SUMS));
  w.of_piece = sae_carve(space, problem->pieces);
  w.of_domain = sae_carve(space, 2 * p * problem->segments.domains);
  return w;
}

size_t sae_two_fold_errors_work(const sae_two_fold_problem *problem) {
  sae_workspace size = {0};
  carve_weights(problem, &size);
  return size.used;
}

/* The weights of the best predictor. */
static weights weigh(const sae_two_fold_problem *problem, const double *theta, const double *move,
                     double *work) {
  memset(work, 0, sae_two_fold_errors_work(problem) * sizeof(double));
  const weights w = carve_weights(problem, SAE_CARVING(work));
  for (size_t i = 0; i < problem->m; i++) {
    const double dtotal = move[1] + move[2] * problem->share[i];
    w.total[i] = theta[1] + theta[2] * problem->share[i];
    w.gamma[i] = theta[1] / w.total[i];
    w.dgamma[i] = (move[1] - w.gamma[i] * dtotal) / w.total[i];
    w.left[problem->parent[i]] += 1 / w.total[i];
    w.dleft[problem->parent[i]] += dtotal / (w.total[i] * w.total[i]);
  }
  for (size_t j = 0; j < problem->parents; j++) {
    const double rest = 1 / (1 + theta[0] * w.left[j]);
    w.left[j] = theta[0] * rest;
    w.dleft[j] = move[0] * rest * rest + w.left[j] * w.left[j] * w.dleft[j];
  }
  for (size_t i = 0; i < problem->m; i++) {
    const int j = problem->parent[i];
    w.a[i] = w.left[j] / w.total[i];
    w.da[i] = (w.dleft[j] - w.a[i] * (move[1] + move[2] * problem->share[i])) / w.total[i];
  }
  const sae_segments *segments = &problem->segments;
  for (size_t s = 0; s < segments->count; s++) {
    const int i = segments->area[s];
    w.k[problem->piece[s]] += segments->weight[s] * (i < 0 ? 1 : 1 - w.gamma[i]);
    w.dk[problem->piece[s]] -= i < 0 ? 0 : segments->weight[s] * w.dgamma[i];
  }
  return w;
}

/* Without the effects' predictions, g1 is linear in the variances. */
static void add_prior(const sae_two_fold_problem *problem, const double *theta, const weights *w,
                      double *out) {
  const sae_segments *segments = &problem->segments;
  for (size_t s = 0; s < segments->count; s++) {
    const double weight = segments->weight[s];
    w->of_piece[problem->piece[s]] += weight;
    out[segments->domain[s]] += weight * weight * theta[1] + theta[2] * sae_unobserved(segments, s);
  }
  for (size_t piece = 0; piece < problem->pieces; piece++)
    out[problem->piece_domain[piece]] += w->of_piece[piece] * w->of_piece[piece] * theta[0];
}

static void add_g1(const sae_two_fold_problem *problem, const double *theta, const weights *w,
                   double *out) {
  const sae_segments *segments = &problem->segments;
  for (size_t s = 0; s < segments->count; s++) {
    const int i = segments->area[s];
    const double weight = segments->weight[s];
    out[segments->domain[s]] += weight * weight * (i < 0 ? 1 : 1 - w->gamma[i]) * theta[1] +
                                theta[2] * sae_unobserved(segments, s);
  }
  for (size_t piece = 0; piece < problem->pieces; piece++) {
    const int j = problem->piece_parent[piece];
    out[problem->piece_domain[piece]] +=
        w->k[piece] * w->k[piece] * (j < 0 ? theta[0] : w->left[j]);
  }
}

/* Each domain has its design, and after it the design that the samples stand in for. */
static void add_g2(const sae_two_fold_problem *problem, const double *root, const weights *w,
                   double *out) {
  const sae_segments *segments = &problem->segments;
  const size_t p = segments->p;
  for (size_t i = 0; i < problem->m; i++)
    sae_add_row(p, w->a[i], problem->x_mean, problem->m, i,
                w->of_parent + p * (size_t)problem->parent[i]);
  for (size_t s = 0; s < segments->count; s++) {
    double *own = w->of_domain + 2 * p * (size_t)segments->domain[s];
    const int i = segments->area[s];
    sae_add_row(p, segments->weight[s], segments->x, segments->count, s, own);
    if (i >= 0)
      sae_add_row(p, segments->weight[s] * w->gamma[i], problem->x_mean, problem->m, (size_t)i,
                  own + p);
  }
  for (size_t piece = 0; piece < problem->pieces; piece++)
    if (problem->piece_parent[piece] >= 0)
      sae_add_row(p, w->k[piece], w->of_parent + p * (size_t)problem->piece_parent[piece], 1, 0,
                  w->of_domain + p * (2 * (size_t)problem->piece_domain[piece] + 1));
  for (size_t domain = 0; domain < segments->domains; domain++) {
    double *own = w->of_domain + 2 * p * domain;
    sae_add_row(p, -1, own + p, 1, 0, own);
    out[domain] += sae_root_form(p, root, own);
    if (problem->synthetic)
      out[domain] -= sae_root_form(p, root, own + p);
  }
}

void sae_two_fold_naive(const sae_two_fold_problem *problem, const double *variances,
                        const double *root, double *work, double *out) {
  const weights w = weigh(problem, variances, (const double[3]){0}, work);
  (problem->synthetic ? add_prior : add_g1)(problem, variances, &w, out);
  if (root)
    add_g2(problem, root, &w, out);
}

void sae_two_fold_g3(const sae_two_fold_problem *problem, const double *variances,
                     const double *move, double *work, double *out) {
  if (problem->synthetic)
    return;
  const weights w = weigh(problem, variances, move, work);
  const sae_segments *segments = &problem->segments;
  for (size_t i = 0; i < problem->m; i++) {
    double *sums = w.of_parent + PARENT_SUMS * (size_t)problem->parent[i];
    sums[SUM_A] += w.a[i];
    sums[SUM_DA] += w.da[i];
    sums[TOTAL_A_A] += w.total[i] * w.a[i] * w.a[i];
    sums[TOTAL_A_DA] += w.total[i] * w.a[i] * w.da[i];
    sums[TOTAL_DA_DA] += w.total[i] * w.da[i] * w.da[i];
  }
  for (size_t s = 0; s < segments->count; s++) {
    const int i = segments->area[s];
    const int piece = problem->piece[s];
    if (i < 0)
      continue;
    const double own = segments->weight[s] * w.dgamma[i];
    const double shared = w.dk[piece] * w.a[i] + w.k[piece] * w.da[i];
    out[segments->domain[s]] += w.total[i] * own * (own + 2 * shared);
  }
  for (size_t piece = 0; piece < problem->pieces; piece++) {
    if (problem->piece_parent[piece] < 0)
      continue;
    const double *sums = w.of_parent + PARENT_SUMS * (size_t)problem->piece_parent[piece];
    const double k = w.k[piece];
    const double dk = w.dk[piece];
    const double of_effect = dk * (sums[SUM_A] - 1) + k * sums[SUM_DA];
    out[problem->piece_domain[piece]] += variances[0] * of_effect * of_effect +
                                         dk * dk * sums[TOTAL_A_A] + 2 * dk * k * sums[TOTAL_A_DA] +
                                         k * k * sums[TOTAL_DA_DA];
  }
}

void sae_two_fold_slope(const sae_two_fold_problem *problem, const double *variances,
                        const double *move, double *work, double *out) {
  const weights w = weigh(problem, variances, move, work);
  if (problem->synthetic) {
    add_prior(problem, move, &w, out);
    return;
  }
  const sae_segments *segments = &problem->segments;
  for (size_t s = 0; s < segments->count; s++) {
    const int i = segments->area[s];
    const double slope = i < 0 ? move[1] : (1 - w.gamma[i]) * move[1] - w.dgamma[i] * variances[1];
    out[segments->domain[s]] +=
        segments->weight[s] * segments->weight[s] * slope + move[2] * sae_unobserved(segments, s);
  }
  for (size_t piece = 0; piece < problem->pieces; piece++) {
    const int j = problem->piece_parent[piece];
    const double k = w.k[piece];
    out[problem->piece_domain[piece]] +=
        j < 0 ? k * k * move[0] : k * (2 * w.dk[piece] * w.left[j] + k * w.dleft[j]);
  }
}
