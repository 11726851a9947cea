/* The linear algebra of field.h. */
#include "field.h"

#include <math.h>
#include <string.h>

static sae_band carve_band(const sae_field *field, sae_workspace *space) {
  sae_band band = {.n = field->areas, .width = field->width};
  band.column = sae_carve(space, sae_band_size(band.n, band.width));
  band.row = sae_carve(space, sae_band_size(band.n, band.width));
  band.before = sae_carve_integers(space, band.n);
  band.after = sae_carve_integers(space, band.n);
  return band;
}

sae_field_system sae_carve_field_system(const sae_model *model, sae_workspace *space) {
  const sae_field *field = sae_field_of(model);
  sae_field_system s = {.model = model};
  s.q = carve_band(field, space);
  s.m = carve_band(field, space);
  s.diagonal = sae_carve(space, field->periods);
  s.beside = sae_carve(space, field->periods);
  s.omega = sae_carve(space, field->periods * field->periods);
  s.slope = sae_carve(space, field->periods * field->periods);
  s.pivot = sae_carve(space, sae_field_cells(field));
  s.pull = sae_carve(space, sae_field_cells(field));
  return s;
}

sae_field_block sae_carve_field_block(const sae_field *field, size_t columns,
                                      sae_workspace *space) {
  sae_field_block block = {.columns = columns, .end = field->areas};
  for (size_t k = 0; k < 4; k++)
    block.area[k] = sae_carve(space, field->areas * columns);
  block.row = sae_carve(space, SAE_AT_ONCE * columns);
  return block;
}

/* Q is the sum of a a' over the rows a of I - rho W. */
static void fill_precision(const sae_field *field, double rho, double *column) {
  const size_t lead = field->width + 1;
  memset(column, 0, sae_band_size(field->areas, field->width) * sizeof(double));
  for (size_t area = 0; area < field->areas; area++) {
    column[area * lead] += 1;
    if (!field->link_start)
      continue;
    for (int i = field->link_start[area]; i < field->link_start[area + 1]; i++) {
      const size_t one = (size_t)field->neighbour[i];
      const double value = -rho * field->link_weight[i];
      column[one < area ? one * lead + area - one : area * lead + one - area] += value;
      for (int j = field->link_start[area]; j < field->link_start[area + 1]; j++) {
        const size_t other = (size_t)field->neighbour[j];
        if (other >= one)
          column[one * lead + other - one] -= value * rho * field->link_weight[j];
      }
    }
  }
}

/* Returns the log determinant. */
static double fill_serial_precision(const sae_field_system *s) {
  const sae_field *field = sae_field_of(s->model);
  const double phi = s->theta[SAE_FIELD_PHI];
  const double scale = 1 - phi * phi;
  double log_det = (double)field->periods * log(scale);
  s->diagonal[0] = scale;
  for (size_t t = 0; t + 1 < field->periods; t++) {
    const double r = pow(phi, field->step[t + 1] - field->step[t]);
    s->diagonal[t + 1] = scale / (1 - r * r);
    s->beside[t] = -r * s->diagonal[t + 1];
    s->diagonal[t] -= r * s->beside[t];
    log_det -= log1p(-r * r);
  }
  return log_det;
}

/* R^-1 z = P (P + sigma_v^2 D^-1)^-1 D^-1 z in one area, with P that precision. In this form a tiny
 * D costs no digits. scratch[columns]. */
static void divide_by_series(const sae_field_system *s, size_t area, size_t columns,
                             const double *z, double *out, double *scratch) {
  const size_t periods = sae_field_of(s->model)->periods;
  const double *precision = sae_cell_precision(s->model) + area * periods;
  const double *pivot = s->pivot + area * periods;
  sae_vec->affine(columns, precision[0], z, 0, out);
  if (periods == 1)
    return;
  for (size_t t = 1; t < periods; t++)
    sae_vec->combine(columns, precision[t], z + t * columns, -s->beside[t - 1] * pivot[t - 1],
                     out + (t - 1) * columns, 0, out + t * columns);
  double *last = out + (periods - 1) * columns;
  sae_vec->affine(columns, pivot[periods - 1], last, 0, last);
  for (size_t t = periods - 1; t-- > 0;)
    sae_vec->combine(columns, pivot[t], out + t * columns, -s->beside[t] * pivot[t],
                     out + (t + 1) * columns, 0, out + t * columns);
  /* Times P, in place: scratch holds what the period before adds. */
  memset(scratch, 0, columns * sizeof(double));
  for (size_t t = 0; t < periods; t++) {
    double *own = out + t * columns;
    const double beside = t + 1 < periods ? s->beside[t] : 0;
    const double *next = t + 1 < periods ? own + columns : scratch;
    const double diagonal = s->diagonal[t];
    for (size_t k = 0; k < columns; k++) {
      const double value = own[k];
      own[k] = diagonal * value + beside * next[k] + scratch[k];
      scratch[k] = beside * value;
    }
  }
}

bool sae_factor_field(sae_field_system *s, const double *theta) {
  const sae_field *field = sae_field_of(s->model);
  const size_t periods = field->periods;
  const double *precision = sae_cell_precision(s->model);
  const bool keeps_q = s->has_q && s->theta[SAE_FIELD_RHO] == theta[SAE_FIELD_RHO];
  memcpy(s->theta, theta, sizeof s->theta);
  fill_precision(field, theta[SAE_FIELD_RHO], s->m.column);
  if (!keeps_q) {
    memcpy(s->q.column, s->m.column, sae_band_size(field->areas, field->width) * sizeof(double));
    s->has_q = sae_factor_band(&s->q);
  }
  const double serial_log_det = fill_serial_precision(s);
  s->log_det = 0;
  for (size_t area = 0; area < field->areas; area++) {
    double *pivot = s->pivot + area * periods;
    double *pull = s->pull + area * periods;
    for (size_t t = 0; t < periods; t++) {
      const double carried = t > 0 ? s->beside[t - 1] * s->beside[t - 1] * pivot[t - 1] : 0;
      pivot[t] = 1 / (s->diagonal[t] + theta[SAE_FIELD_TIME_VAR] * precision[area * periods + t] -
                      carried);
      s->log_det -= periods > 1 ? log(pivot[t]) : 0;
      pull[t] = 1;
    }
    double scratch = 0;
    divide_by_series(s, area, 1, pull, pull, &scratch);
    s->m.column[area * (field->width + 1)] +=
        theta[SAE_FIELD_AREA_VAR] * sae_vec->sum(periods, pull);
    s->log_det -= serial_log_det;
  }
  if (!s->has_q || !sae_factor_band(&s->m))
    return false;
  s->log_det += s->m.log_det - s->q.log_det;
  return isfinite(s->log_det);
}

void sae_prepare_covariances(const sae_field_system *s) {
  const sae_field *field = sae_field_of(s->model);
  const double phi = s->theta[SAE_FIELD_PHI];
  const double marginal = 1 / (1 - phi * phi);
  for (size_t i = 0; i < field->periods * field->periods; i++) {
    const double lag = fabs(field->step[i / field->periods] - field->step[i % field->periods]);
    s->omega[i] = marginal * pow(phi, lag);
    s->slope[i] = marginal * ((lag > 0 ? lag * pow(phi, lag - 1) : 0) + 2 * phi * s->omega[i]);
  }
}

void sae_divide_by_field(const sae_field_system *s, const sae_field_block *b, const double *z,
                         double *out) {
  const size_t periods = sae_field_of(s->model)->periods;
  const size_t k = b->columns;
  double *effect = b->area[0];
  for (size_t area = b->first; area < b->end; area++) {
    const size_t at = area * periods;
    sae_vec->linear(k, periods, z + at * k, k, s->pull + at, b->row);
    sae_vec->affine(k, s->theta[SAE_FIELD_AREA_VAR], b->row, 0, effect + area * k);
    divide_by_series(s, area, k, z + at * k, out + at * k, b->row);
  }
  sae_solve_band(&s->m, b->first, b->end, k, effect, b->row);
  for (size_t cell = b->first * periods; cell < b->end * periods; cell++)
    sae_vec->combine(k, 1, out + cell * k, -s->pull[cell], effect + cell / periods * k, 0,
                     out + cell * k);
}

/* out = Q^-1 Z'z */
static void spread(const sae_field_system *s, const sae_field_block *b, const double *z,
                   double *out) {
  const size_t periods = sae_field_of(s->model)->periods;
  const size_t k = b->columns;
  for (size_t area = b->first; area < b->end; area++) {
    memcpy(out + area * k, z + area * periods * k, k * sizeof(double));
    for (size_t t = 1; t < periods; t++)
      sae_vec->combine(k, 1, out + area * k, 1, z + (area * periods + t) * k, 0, out + area * k);
  }
  sae_solve_band(&s->q, b->first, b->end, k, out, b->row);
}

/* out = a Z by_area + c (I x serial) z, where either part may be NULL. */
static void assemble(const sae_field *field, const sae_field_block *b, double a,
                     const double *by_area, double c, const double *serial, const double *z,
                     double *out) {
  const size_t periods = field->periods;
  const size_t k = b->columns;
  for (size_t cell = b->first * periods, area = b->first; cell < b->end * periods; cell++) {
    area += cell == (area + 1) * periods;
    double *own = out + cell * k;
    if (serial)
      sae_vec->linear(k, periods, z + area * periods * k, k,
                      serial + (cell - area * periods) * periods, own);
    if (serial && by_area)
      sae_vec->combine(k, c, own, a, by_area + area * k, 0, own);
    else
      sae_vec->affine(k, serial ? c : a, serial ? own : by_area + area * k, 0, own);
  }
}

void sae_field_covariance(const sae_field_system *s, const sae_field_block *b, const double *z,
                          double *out) {
  const sae_field *field = sae_field_of(s->model);
  spread(s, b, z, b->area[0]);
  assemble(field, b, s->theta[SAE_FIELD_AREA_VAR], b->area[0], s->theta[SAE_FIELD_TIME_VAR],
           field->periods > 1 ? s->omega : NULL, z, out);
}

/* out += factor W z, or factor W'z. */
static void add_lag(const sae_field *field, size_t k, double factor, bool turned, const double *z,
                    double *out) {
  for (size_t area = 0; area < field->areas; area++) {
    for (int i = field->link_start[area]; i < field->link_start[area + 1]; i++) {
      const size_t other = (size_t)field->neighbour[i];
      double *to = out + (turned ? other : area) * k;
      sae_vec->combine(k, 1, to, factor * field->link_weight[i], z + (turned ? area : other) * k, 0,
                       to);
    }
  }
}

/* With a = Q^-1 Z'z and Q' = 2 rho W'W - W - W', the slope in rho is -sigma_u^2 Z Q^-1 Q'a, and the
 * curvature is 2 sigma_u^2 (a'Q'Q^-1 Q'a - a'W'W a). */
static void slope_in_rho(const sae_field_system *s, const sae_field_block *b, double *out,
                         double *curvature) {
  const sae_field *field = sae_field_of(s->model);
  const size_t k = b->columns;
  const size_t size = field->areas * k;
  const double variance = s->theta[SAE_FIELD_AREA_VAR];
  const double *a = b->area[0];
  double *lagged = b->area[1];
  double *moved = b->area[2];
  double *solved = b->area[3];
  memset(lagged, 0, size * sizeof(double));
  add_lag(field, k, 1, false, a, lagged);
  sae_vec->combine(size, 2 * s->theta[SAE_FIELD_RHO], lagged, -1, a, 0, solved);
  sae_vec->affine(size, -1, lagged, 0, moved);
  add_lag(field, k, 1, true, solved, moved);
  memcpy(solved, moved, size * sizeof(double));
  sae_solve_band(&s->q, 0, field->areas, k, solved, b->row);
  assemble(field, b, -variance, solved, 0, NULL, NULL, out);
  for (size_t i = 0; i < size && curvature; i += k)
    for (size_t j = 0; j < k; j++)
      curvature[j] += 2 * variance * (moved[i + j] * solved[i + j] - lagged[i + j] * lagged[i + j]);
}

void sae_field_slopes(const sae_field_system *s, const sae_field_block *b, const double *z,
                      double *const *out, double *curvature) {
  const sae_field *field = sae_field_of(s->model);
  if (curvature)
    memset(curvature, 0, b->columns * sizeof(double));
  spread(s, b, z, b->area[0]);
  assemble(field, b, 1, b->area[0], 0, NULL, NULL, out[SAE_FIELD_AREA_VAR]);
  if (sae_field_has(field, SAE_FIELD_RHO))
    slope_in_rho(s, b, out[SAE_FIELD_RHO], curvature);
  if (sae_field_has(field, SAE_FIELD_PHI)) {
    assemble(field, b, 0, NULL, 1, s->omega, z, out[SAE_FIELD_TIME_VAR]);
    assemble(field, b, 0, NULL, s->theta[SAE_FIELD_TIME_VAR], s->slope, z, out[SAE_FIELD_PHI]);
  }
}

/* Given u, v has the variance sigma_v^2 (P + sigma_v^2 D^-1)^-1, and u + v moves with u by
 * 1 - sigma_v^2 Omega R^-1 1. */
void sae_field_variances(const sae_field_system *s, double *inverse, double *of_area,
                         double *of_cell) {
  const sae_field *field = sae_field_of(s->model);
  const size_t periods = field->periods;
  const double variance = s->theta[SAE_FIELD_TIME_VAR];
  sae_invert_band(&s->m, inverse);
  for (size_t area = 0; area < field->areas; area++) {
    const double *pivot = s->pivot + area * periods;
    of_area[area] = s->theta[SAE_FIELD_AREA_VAR] * inverse[area * (field->width + 1)];
    double own = 0;
    for (size_t t = periods; t-- > 0;) {
      const double link = t + 1 < periods ? s->beside[t] * pivot[t] : 0;
      const double moves =
          1 - variance * sae_vec->dot(periods, s->omega + t * periods, s->pull + area * periods);
      own = pivot[t] + link * link * own;
      of_cell[area * periods + t] = variance * own + moves * moves * of_area[area];
    }
  }
}

/* u = sigma_u Q^-1 (I - rho W)'z, in which each area's z is that of the plain model. */
void sae_draw_field(const sae_field_system *s, const sae_field_block *b,
                    const sae_replicate *replicate, double *signal) {
  const sae_field *field = sae_field_of(s->model);
  const size_t periods = field->periods;
  const double phi = s->theta[SAE_FIELD_PHI];
  const double sd = sqrt(s->theta[SAE_FIELD_TIME_VAR] / (1 - phi * phi));
  double *z = b->area[0];
  double *effect = b->area[1];
  for (size_t area = 0; area < field->areas; area++) {
    const sae_stream stream =
        sae_replicate_noise(replicate, field->place[area], SAE_FOR_TRUE_EFFECT).stream;
    double *own = signal + area * periods;
    sae_normals(stream, 0, 1, z + area);
    sae_normals(stream, 1, periods, own);
    own[0] *= sd;
    for (size_t t = 1; t < periods; t++) {
      const double r = pow(phi, field->step[t] - field->step[t - 1]);
      own[t] = r * own[t - 1] + sd * sqrt(1 - r * r) * own[t];
    }
  }
  memcpy(effect, z, field->areas * sizeof(double));
  if (field->link_start)
    add_lag(field, 1, -s->theta[SAE_FIELD_RHO], true, z, effect);
  sae_solve_band(&s->q, 0, field->areas, 1, effect, b->row);
  for (size_t area = 0; area < field->areas; area++)
    for (size_t t = 0; t < periods; t++)
      signal[area * periods + t] += sqrt(s->theta[SAE_FIELD_AREA_VAR]) * effect[area];
}
