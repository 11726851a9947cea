/* From the model without area effects to the estimates of each method. */
#include "blocks.h"

#include <math.h>
#include <string.h>

size_t sae_free_elements(sae_effects effects, size_t logits) {
  return effects == SAE_COMMON        ? 1
         : effects == SAE_INDEPENDENT ? logits
                                      : logits * (logits + 1) / 2;
}

static sae_mn_fitting carve_fitting(size_t cells, size_t m, size_t p, size_t logits,
                                    sae_workspace *space) {
  const size_t square = logits * logits;
  const size_t most = sae_free_elements(SAE_CORRELATED, logits);
  const size_t all = p + most;
  sae_mn_fitting f = {.logits = logits};
  const struct {
    double **array;
    size_t size;
  } arrays[] = {{&f.root, square},
                {&f.slopes, most * square},
                {&f.by_phi, square},
                {&f.u, m * logits},
                {&f.v, m * logits},
                {&f.score, m * logits},
                {&f.rho, m * logits},
                {&f.information, m * square},
                {&f.spread_squared, m * square},
                {&f.cross, m * logits * p},
                {&f.t_cross, m * logits * p},
                {&f.n_cross, m * logits * p},
                {&f.xbx, p * p},
                {&f.schur, p * p},
                {&f.by_beta, p},
                {&f.change, p},
                {&f.weight, cells + m * logits},
                {&f.residual, cells * logits + m * logits},
                {&f.products, most * (square + 2 * logits)},
                {&f.x, all},
                {&f.longest, all},
                {&f.step, all},
                {&f.covariance, all * all},
                {&f.newton, sae_newton_work(all)}};
  for (size_t k = 0; k < sizeof arrays / sizeof arrays[0]; k++)
    *arrays[k].array = sae_carve(space, arrays[k].size);
  return f;
}

size_t sae_multinomial_work(size_t cells, size_t m, size_t p, size_t logits) {
  sae_workspace size = {0};
  carve_fitting(cells, m, p, logits, &size);
  return size.used;
}

static sae_status climb(sae_mn_fitting *f, bool by_differences, double *value) {
  const sae_objective objective = {.n = f->data->p + f->n_free,
                                   .evaluate = sae_mn_laplace_slope,
                                   .context = f,
                                   .longest = f->longest,
                                   .by_differences = by_differences,
                                   .may_be_flat = true,
                                   .damped = f->separated ? f->data->p : 0};
  return sae_newton(&objective, f->x, f->newton, value, f->covariance, f->step);
}

static void copy_block(const double *matrix, size_t stride, size_t first, size_t count,
                       double *out) {
  for (size_t col = 0; col < count; col++)
    memcpy(out + col * count, matrix + (first + col) * stride + first, count * sizeof(double));
}

/* The rough information serves the search. Standard errors, which only the observed fit needs, come
 * from differences of the exact gradient, as does the rest of a search that the rough one fails. */
static sae_status fit_laplace(sae_mn_fitting *f, sae_multinomial_fit *fit) {
  const size_t p = f->data->p;
  sae_status status = climb(f, false, &fit->log_likelihood);
  if (status == SAE_NO_CONVERGENCE || (status == SAE_OK && fit->of_root))
    status = climb(f, true, &fit->log_likelihood);
  if (status != SAE_OK)
    return status;
  copy_block(f->covariance, p + f->n_free, 0, p, fit->covariance);
  if (fit->of_root)
    copy_block(f->covariance, p + f->n_free, p, f->n_free, fit->of_root);
  return status;
}

/* Under separation a Newton step keeps its length in eta. */
static bool is_separated(const sae_mn_fitting *f) {
  const sae_multinomial_data *data = f->data;
  for (size_t j = 0; j < f->logits; j++) {
    const size_t first = (size_t)data->block[j];
    sae_vec->linear(data->cells, (size_t)data->block[j + 1] - first, data->q + first * data->cells,
                    data->cells, f->step + first, data->scratch);
    for (size_t cell = 0; cell < data->cells; cell++)
      if (fabs(data->scratch[cell]) > 0.01)
        return true;
  }
  return false;
}

/* Sets to zero the elements of root that no area can tell from it, and says what that means. */
static int settle_root(const sae_mn_fitting *f) {
  const double least = sqrt(1e-7 / sae_mn_most_information(f));
  double *free = f->x + f->data->p;
  for (size_t a = 0; a < f->n_free; a++)
    free[a] = fabs(free[a]) < least ? 0 : free[a];
  sae_mn_set_root(f, free);
  int flags = 0;
  for (size_t k = 0; k < f->rank; k++) {
    bool is_zero = true;
    for (size_t col = 0; col <= k; col++)
      is_zero &= f->root[col * f->logits + k] == 0;
    flags |= is_zero                           ? SAE_ZERO_VARIANCE
             : f->root[k * f->logits + k] == 0 ? SAE_SINGULAR_COVARIANCE
                                               : 0;
  }
  return flags;
}

sae_status sae_fit_multinomial(const sae_multinomial_data *data, sae_multinomial_method method,
                               double *work, sae_worker *worker, sae_multinomial_fit *fit) {
  const size_t p = data->p;
  const size_t n_free = sae_free_elements(data->effects, data->logits);
  sae_mn_fitting f = carve_fitting(data->cells, data->m, p, data->logits, SAE_CARVING(work));
  f.data = data;
  f.worker = worker;
  f.rank = sae_rank_of(data->effects, data->logits);
  f.restricted = method == SAE_PQL_REML;
  memset(f.root, 0, f.logits * f.logits * sizeof(double));
  memset(f.v, 0, data->m * f.logits * sizeof(double));
  for (size_t k = 0; k < p + n_free; k++) {
    f.x[k] = 0;
    f.longest[k] = k < p ? 10 * sqrt(sae_vec->sum(data->cells, data->size)) : 1;
  }
  sae_status status = climb(&f, false, &fit->log_likelihood);
  if (status != SAE_OK)
    return status;
  f.separated = is_separated(&f);
  fit->flags = f.separated ? SAE_SEPARATED : 0;
  copy_block(f.covariance, p, 0, p, fit->covariance);
  memcpy(fit->beta, f.x, p * sizeof(double));

  f.n_free = n_free;
  sae_mn_lift_diagonal(&f, f.x + p, 0.3);
  status = method == SAE_MULTINOMIAL_LAPLACE ? fit_laplace(&f, fit)
                                             : sae_mn_fit_pql(&f, fit->covariance);
  if (status != SAE_OK && status != SAE_STOPPED && f.separated && fit->of_root) {
    fit->flags |= SAE_UNFINISHED;
    memset(fit->root, 0, f.logits * f.rank * sizeof(double));
    return SAE_OK;
  }
  if (status != SAE_OK)
    return status;
  fit->flags |= settle_root(&f);
  if (fit->of_root) {
    sae_slope slope = {.gradient = f.step};
    status = sae_mn_laplace_slope(f.x, &slope, &f) ? SAE_OK : SAE_STOPPED;
    fit->log_likelihood = slope.value;
  }
  memcpy(fit->beta, f.x, p * sizeof(double));
  memcpy(fit->root, f.root, f.logits * f.rank * sizeof(double));
  return status;
}
