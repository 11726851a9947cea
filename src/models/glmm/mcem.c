/* Monte Carlo EM (McCulloch 1997).
 *
 * The E-step draws each area's effect by Metropolis-Hastings, in independent batches. The M-step is
 * a Newton step on the mean complete-data log-likelihood, lengthened as in Louis (1982), since
 * plain EM takes hundreds of steps when areas are large. The batches give that step's simulation
 * error. As in Booth and Hobert (1999), the sample grows when the error swamps the step. The search
 * ends when, for every parameter, the step is small and its simulation error is below ACCURACY
 * standard errors. */
#include "glmm.h"

#include "../../numeric/linalg.h"

#include <string.h>

enum { BATCHES = 20, FIRST_DRAWS = 10, MOST_DRAWS = 1 << 20 };
static const double ACCURACY = 0.02;

typedef struct {
  double *gradients;                         /* n x BATCHES */
  double *one, *observed, *missing, *factor; /* n x n */
  double *gradient, *step, *error;
} mcem_work;

static mcem_work carve_work(size_t n, sae_workspace *space) {
  mcem_work w;
  w.gradients = sae_carve(space, n * BATCHES);
  w.one = sae_carve(space, n * n);
  w.observed = sae_carve(space, n * n);
  w.missing = sae_carve(space, n * n);
  w.factor = sae_carve(space, n * n);
  w.gradient = sae_carve(space, n);
  w.step = sae_carve(space, n);
  w.error = sae_carve(space, n);
  return w;
}

size_t sae_mcem_work(size_t n_theta) {
  sae_workspace size = {0};
  carve_work(n_theta, &size);
  return size.used;
}

static sae_status expectation_step(sae_glmm_likelihood *likelihood, const double *theta,
                                   const mcem_work *w) {
  const size_t n = likelihood->n_theta;
  memset(w->gradient, 0, n * sizeof(double));
  memset(w->observed, 0, n * n * sizeof(double));
  memset(w->missing, 0, n * n * sizeof(double));
  for (uint32_t batch = 0; batch < BATCHES; batch++) {
    sae_slope slope = {.gradient = w->gradients + batch * n, .information = w->one};
    likelihood->integration.stream.draw = batch;
    if (!sae_glmm_slope(theta, &slope, likelihood))
      return SAE_STOPPED;
    if (!isfinite(slope.value))
      return SAE_NO_CONVERGENCE;
    sae_vec->combine(n, 1, w->gradient, 1.0 / BATCHES, slope.gradient, 0, w->gradient);
    sae_vec->combine(n * n, 1, w->observed, 1.0 / BATCHES, w->one, 0, w->observed);
    sae_vec->combine(n * n, 1, w->missing, 1.0 / BATCHES, likelihood->missing, 0, w->missing);
  }
  return SAE_OK;
}

/* The observed information is a small difference of two simulated ones. Adding back the share of
 * the missing information that is its simulation error keeps the step between EM's and Newton's. */
static bool maximisation_step(const sae_glmm_likelihood *likelihood, const mcem_work *w,
                              double *covariance) {
  const size_t n = likelihood->n_theta;
  const double draws = (double)(BATCHES * likelihood->integration.points * likelihood->data.m);
  sae_vec->combine(n * n, 1, w->observed, fmin(3 / sqrt(draws), 1), w->missing, 0, w->one);
  if (isnan(sae_damped_step(n, w->one, w->gradient, w->factor, w->step)))
    return false;
  memset(w->error, 0, n * sizeof(double));
  for (size_t batch = 0; batch < BATCHES; batch++) {
    double *own = w->gradients + batch * n;
    sae_cholesky_solve(n, w->factor, n, own);
    for (size_t k = 0; k < n; k++)
      w->error[k] += (own[k] - w->step[k]) * (own[k] - w->step[k]) / (BATCHES * (BATCHES - 1));
  }
  memcpy(covariance, w->factor, n * n * sizeof(double));
  sae_cholesky_invert(n, covariance, n);
  for (size_t k = 0; k < n; k++)
    w->error[k] = sqrt(w->error[k]);
  return true;
}

sae_status sae_glmm_mcem(sae_glmm_likelihood *likelihood, uint64_t seed, const double *longest,
                         double *work, double *theta, double *covariance, double *trace) {
  const size_t n = likelihood->n_theta;
  const mcem_work w = carve_work(n, SAE_CARVING(work));
  size_t draws = FIRST_DRAWS;
  for (uint32_t step = 0; step < SAE_MCEM_STEPS && draws <= MOST_DRAWS; step++) {
    likelihood->integration =
        (sae_integration){.kind = SAE_METROPOLIS,
                          .points = draws,
                          .stream = sae_stream_for(seed, 0, SAE_FOR_CHAINS, step, 0)};
    const sae_status status = expectation_step(likelihood, theta, &w);
    if (status != SAE_OK)
      return status;
    if (!maximisation_step(likelihood, &w, covariance))
      return SAE_NO_CONVERGENCE;
    double share = 1;
    bool swamped = true;
    bool precise = true;
    bool settled = true;
    for (size_t k = 0; k < n; k++) {
      const double standard_error = sqrt(covariance[k * n + k]);
      share = fmin(share, longest[k] / fabs(w.step[k]));
      swamped &= fabs(w.step[k]) < 4 * w.error[k] + ACCURACY * standard_error;
      precise &= w.error[k] < ACCURACY * standard_error;
      settled &= fabs(w.step[k]) < 5 * ACCURACY * standard_error;
    }
    sae_vec->combine(n, 1, theta, share, w.step, 0, theta);
    if (trace) {
      double *row = trace + step * (2 * n + 1);
      row[0] = (double)(BATCHES * draws);
      memcpy(row + 1, theta, n * sizeof(double));
      memcpy(row + 1 + n, w.error, n * sizeof(double));
    }
    if (precise && settled) {
      /* A sigma within its simulation error of zero is zero. */
      const size_t p = likelihood->data.p;
      theta[p] = fabs(theta[p]) < 3 * w.error[p] ? 0 : theta[p];
      return SAE_OK;
    }
    draws = (swamped || step % 8 == 7) && !precise ? 2 * draws : draws;
  }
  return SAE_NO_CONVERGENCE;
}
