#include "blocks.h"

#include <math.h>
#include <string.h>

/* Which free element stands at (row, col) of root, or -1. */
static int slot_of(const sae_mn_fitting *f, size_t row, size_t col) {
  if (f->data->effects == SAE_COMMON)
    return 0;
  if (f->data->effects == SAE_INDEPENDENT)
    return row == col ? (int)row : -1;
  return row >= col ? (int)(col * f->logits - col * (col + 1) / 2 + row) : -1;
}

void sae_mn_set_root(const sae_mn_fitting *f, const double *free) {
  const size_t logits = f->logits;
  memset(f->slopes, 0, f->n_free * logits * logits * sizeof(double));
  for (size_t col = 0; col < f->rank; col++)
    for (size_t row = 0; row < logits; row++)
      f->root[col * logits + row] = slot_of(f, row, col) < 0 ? 0 : free[slot_of(f, row, col)];
  for (size_t col = 0; col < f->rank; col++) {
    for (size_t row = 0; row < logits; row++) {
      for (size_t l = 0; l < logits && slot_of(f, row, col) >= 0; l++) {
        double *slope = f->slopes + (size_t)slot_of(f, row, col) * logits * logits;
        slope[l * logits + row] += f->root[col * logits + l];
        slope[row * logits + l] += f->root[col * logits + l];
      }
    }
  }
}

void sae_mn_set_coefficients(const sae_mn_fitting *f, const double *beta) {
  const sae_multinomial_data *data = f->data;
  for (size_t j = 0; j < f->logits; j++) {
    const size_t first = (size_t)data->block[j];
    sae_vec->linear(data->cells, (size_t)data->block[j + 1] - first, data->q + first * data->cells,
                    data->cells, beta + first, data->odds + j * data->cells);
    sae_vec->combine(data->cells, 1, data->odds + j * data->cells, 1, data->offset, 0,
                     data->odds + j * data->cells);
  }
  sae_take_odds(data);
}

void sae_mn_project(const sae_mn_fitting *f, double *out) {
  const sae_multinomial_data *data = f->data;
  for (size_t j = 0; j < f->logits; j++)
    for (size_t col = (size_t)data->block[j]; col < (size_t)data->block[j + 1]; col++)
      out[col] =
          sae_vec->dot(data->cells, data->q + col * data->cells, f->residual + j * data->cells);
}

void sae_mn_take_residuals(const sae_mn_fitting *f) {
  const sae_multinomial_data *data = f->data;
  for (size_t j = 0; j < f->logits; j++)
    sae_vec->multiply(data->cells, data->size, data->chance + j * data->cells,
                      f->residual + j * data->cells);
  sae_vec->combine(data->cells * f->logits, 1, data->counts, -1, f->residual, 0, f->residual);
}

void sae_mn_take_cross_products(const sae_mn_fitting *f) {
  const sae_multinomial_data *data = f->data;
  const size_t n = data->cells;
  for (size_t l = 0; l < f->logits; l++) {
    for (size_t j = 0; j < f->logits; j++) {
      sae_vec->affine(n, -1, data->chance + j * n, j == l, f->weight);
      sae_vec->multiply(n, f->weight, data->chance + l * n, f->weight);
      sae_vec->multiply(n, f->weight, data->size, f->weight);
      for (size_t col = (size_t)data->block[l]; col < (size_t)data->block[l + 1]; col++) {
        sae_vec->multiply(n, f->weight, data->q + col * n, data->scratch);
        for (size_t row = j == l ? col : (size_t)data->block[j];
             row < (size_t)data->block[j + 1] && j >= l; row++)
          f->xbx[col * data->p + row] = sae_vec->dot(n, data->scratch, data->q + row * n);
        double *cross = f->cross + (col * f->logits + j) * data->m;
        for (size_t area = 0; area < data->m; area++) {
          cross[area] = 0;
          for (int cell = data->start[area]; cell < data->start[area + 1]; cell++)
            cross[area] += data->scratch[cell];
        }
      }
    }
  }
}

double sae_mn_take_spread(const sae_mn_fitting *f, size_t area) {
  const size_t square = f->logits * f->logits;
  double spread[SAE_SQUARE];
  const double log_det =
      sae_posterior_spread(f->logits, f->rank, f->root, f->information + area * square, spread);
  sae_small_product(f->logits, f->rank, f->logits, spread, false, spread, true,
                    f->spread_squared + area * square);
  return log_det;
}

void sae_mn_times_each(const sae_mn_fitting *f, const double *matrices, const double *column,
                       double *out) {
  const size_t m = f->data->m;
  const size_t logits = f->logits;
  for (size_t j = 0; j < logits; j++) {
    for (size_t area = 0; area < m; area++) {
      double total = 0;
      for (size_t l = 0; l < logits; l++)
        total += matrices[(area * logits + j) * logits + l] * column[l * m + area];
      out[j * m + area] = total;
    }
  }
}

void sae_mn_eliminate_areas(const sae_mn_fitting *f) {
  const size_t p = f->data->p;
  const size_t rows = f->data->m * f->logits;
  for (size_t col = 0; col < p; col++) {
    double *n_cross = f->n_cross + col * rows;
    sae_mn_times_each(f, f->spread_squared, f->cross + col * rows, f->t_cross + col * rows);
    sae_mn_times_each(f, f->information, f->t_cross + col * rows, n_cross);
    sae_vec->combine(rows, 1, f->cross + col * rows, -1, n_cross, 0, n_cross);
    for (size_t row = col; row < p; row++)
      f->schur[col * p + row] = f->xbx[col * p + row] -
                                sae_vec->dot(rows, f->cross + row * rows, f->t_cross + col * rows);
  }
}

void sae_mn_take_pull(const sae_mn_fitting *f, size_t area, double *pull) {
  const size_t square = f->logits * f->logits;
  sae_small_product(f->logits, f->logits, f->logits, f->information + area * square, false,
                    f->spread_squared + area * square, false, pull);
  for (size_t k = 0; k < square; k++)
    pull[k] = (k % (f->logits + 1) == 0) - pull[k];
}

void sae_mn_add_variance_terms(const sae_mn_fitting *f, size_t area, double *information,
                               size_t stride) {
  const size_t logits = f->logits;
  const size_t square = logits * logits;
  const double *rho = f->rho + area * logits;
  double pull[SAE_SQUARE];
  double precision[SAE_SQUARE];
  sae_mn_take_pull(f, area, pull);
  sae_small_product(logits, logits, logits, pull, false, f->information + area * square, false,
                    precision);
  for (size_t l = 0; l < logits; l++)
    for (size_t j = 0; j < logits; j++)
      f->by_phi[l * logits + j] += (rho[j] * rho[l] - precision[l * logits + j]) / 2;
  const size_t size = square + 2 * logits;
  for (size_t a = 0; a < f->n_free && information; a++) {
    double *own = f->products + a * size; /* M E, E rho and M E rho */
    sae_small_product(logits, logits, logits, precision, false, f->slopes + a * square, false, own);
    sae_small_product(logits, logits, 1, f->slopes + a * square, false, rho, false, own + square);
    sae_small_product(logits, logits, 1, own, false, rho, false, own + square + logits);
    for (size_t b = 0; b <= a; b++) {
      const double *other = f->products + b * size;
      double total = 0;
      for (size_t j = 0; j < logits; j++) {
        total += own[square + j] * other[square + logits + j];
        for (size_t l = 0; l < logits; l++)
          total -= own[l * logits + j] * other[j * logits + l] / 2;
      }
      information[b * stride + a] += total;
    }
  }
}

void sae_mn_finish_variance_terms(const sae_mn_fitting *f, double *gradient, double *information,
                                  size_t stride) {
  const size_t logits = f->logits;
  for (size_t a = 0; a < f->n_free; a++)
    gradient[a] = sae_vec->dot(logits * logits, f->by_phi, f->slopes + a * logits * logits);
  for (size_t col = 0; col < f->rank && information; col++) {
    for (size_t j = 0; j < logits; j++) {
      for (size_t l = 0; l < logits; l++) {
        const int a = slot_of(f, j, col);
        const int b = slot_of(f, l, col);
        if (b >= 0 && a >= b)
          information[(size_t)b * stride + (size_t)a] -=
              f->by_phi[l * logits + j] + f->by_phi[j * logits + l];
      }
    }
  }
}

bool sae_mn_keeps_going(const sae_mn_fitting *f) {
  const size_t p = f->data->p;
  return sae_continue(f->worker, (f->data->cells + f->data->m * f->logits) * (p * p / 4 + 100) +
                                     f->data->m * f->n_free * f->n_free * f->logits * f->logits);
}

double sae_mn_most_information(const sae_mn_fitting *f) {
  double most = 0;
  for (size_t area = 0; area < f->data->m; area++)
    for (size_t j = 0; j < f->logits; j++)
      most = fmax(most, f->information[(area * f->logits + j) * f->logits + j]);
  return most;
}

void sae_mn_lift_diagonal(const sae_mn_fitting *f, double *free, double least) {
  for (size_t k = 0; k < f->rank; k++) {
    double *element = &free[slot_of(f, k, k)];
    *element = fabs(*element) < least ? copysign(least, *element) : *element;
  }
}
