/* E h(y) for one unit of a generalised model, given its mean.
 *
 * A user's h is tabulated first: for the count families at 0, 1, 2, ..., and for the gamma family
 * as the weights of a quadrature rule in log y that has h, with all its jumps, built in. */
#include "glmm.h"

#include "../../numeric/quadrature.h"
#include "../../numeric/special.h"

static const double MOST_COUNTS = 1e6;

/* The range of y / mean outside which a gamma variable has no mass or mean to speak of. */
static void gamma_range(double shape, double *log_low, double *log_high) {
  *log_low = -fmin(sqrt(56 / shape) + 28 / shape, 600);
  *log_high = log(1 + sqrt(72 / shape) + 45 / shape);
}

/* Of a negative binomial, which an infinite size makes a Poisson. */
static double count_reach(double mean, double size) {
  return 9 * sqrt(mean + mean * mean / size) + 25 * (1 + mean / size);
}

static double count_size(sae_distribution distribution, double shape) {
  return distribution == SAE_NEGATIVE_BINOMIAL ? shape : INFINITY;
}

sae_status sae_glmm_plan_table(const sae_model *model, sae_reach reach, sae_predictor *predictor) {
  const sae_distribution distribution = sae_options_of(model)->family->distribution;
  const double shape = predictor->params[model->survey.p + SAE_GLMM_SHAPE];
  double means[2] = {reach.low, reach.high};
  sae_glmm_mean(model, 2, means);
  if (distribution != SAE_GAMMA) {
    const double nodes =
        sae_is_share(sae_options_of(model)->family)
            ? 2
            : means[1] + count_reach(means[1], count_size(distribution, shape)) + 2;
    predictor->grid.nodes = nodes <= MOST_COUNTS ? (size_t)nodes : 0;
    return nodes <= MOST_COUNTS ? SAE_OK : SAE_RANGE_TOO_WIDE;
  }
  double low = 0;
  double high = 0;
  gamma_range(shape * reach.least_scale, &low, &high);
  return sae_plan_panels(log(fmin(means[0], means[1])) + low, log(fmax(means[0], means[1])) + high,
                         fmin(1 / sqrt(shape * reach.most_scale), 0.5), &predictor->grid);
}

typedef struct {
  const sae_predictor *predictor;
  size_t indicator;
} log_term;

static bool evaluate_log_term(size_t n, double *t, void *context) {
  const log_term *term = context;
  sae_vec->exp(n, t, t);
  return sae_additive_terms(term->predictor->indicators, term->indicator, term->predictor->line, n,
                            t);
}

sae_status sae_glmm_fill_table(const sae_model *model, const sae_predictor *predictor) {
  const size_t nodes = predictor->grid.nodes;
  for (size_t k = 0; k < predictor->indicators->count; k++) {
    double *table = predictor->table + k * nodes;
    if (predictor->indicators->kind[k] != SAE_USER_ADDITIVE)
      continue;
    if (sae_options_of(model)->family->distribution == SAE_GAMMA) {
      log_term term = {predictor, k};
      if (sae_weigh_panels(&predictor->grid, evaluate_log_term, &term, table) != SAE_OK)
        return SAE_STOPPED;
      continue;
    }
    for (size_t y = 0; y < nodes; y++)
      table[y] = (double)y;
    if (!sae_additive_terms(predictor->indicators, k, predictor->line, nodes, table))
      return SAE_STOPPED;
  }
  return SAE_OK;
}

/* In t = log(y / mean), the density is exp(shape (t - e^t)) shape^shape / Gamma(shape). */
static double gamma_from_table(const sae_grid *grid, const double *table, double mean,
                               double shape) {
  enum { POINTS = SAE_LEGENDRE_POINTS, PANELS = 32 };
  const double width = grid->least_sd;
  const size_t panels = grid->nodes / POINTS;
  const double origin = grid->first * width - log(mean);
  double low = 0;
  double high = 0;
  double point[POINTS];
  double unused[POINTS];
  gamma_range(shape, &low, &high);
  sae_legendre(0, width, point, unused);
  const size_t end = (size_t)fmin(fmax(ceil((high - origin) / width), 0), (double)panels);
  const double constant = shape * log(shape) - sae_log_gamma(shape) - shape;
  double total = 0;
  for (size_t panel = (size_t)fmin(fmax((low - origin) / width, 0), (double)end); panel < end;
       panel += PANELS) {
    const size_t n = (end - panel < PANELS ? end - panel : PANELS) * POINTS;
    double t[PANELS * POINTS];
    double density[PANELS * POINTS];
    for (size_t i = 0; i < n; i++) {
      const size_t own = panel + i / POINTS;
      t[i] = origin + (double)own * width + point[i % POINTS];
    }
    sae_vec->expm1(n, t, density);
    sae_vec->combine(n, shape, t, -shape, density, constant, density);
    sae_vec->exp(n, density, density);
    total += sae_vec->dot(n, density, table + panel * POINTS);
  }
  return total;
}

static double count_from_table(size_t nodes, const double *table, double mean, double size) {
  if (!(mean < (double)nodes))
    return NAN;
  const size_t top = (size_t)mean;
  const size_t reach = (size_t)count_reach(mean, size);
  const double at_top = isinf(size) ? sae_count_mass((double)top, mean, INFINITY)
                                    : sae_negative_binomial_mass((double)top, mean, size);
  const double rate = mean / (1 + mean / size);
  double total = at_top * table[top];
  double mass = at_top;
  for (size_t y = top + 1; y < nodes && y <= top + reach; y++) {
    mass *= rate * (1 + (double)(y - 1) / size) / (double)y;
    total += mass * table[y];
  }
  mass = at_top;
  for (size_t y = top; y > 0 && y + reach > top; y--) {
    mass *= (double)y / (rate * (1 + (double)(y - 1) / size));
    total += mass * table[y - 1];
  }
  return total;
}

/* E (1 - y / line)^depth [y < line], from the partial moments E y^k [y < line], each of which is a
 * distribution function of the same family. */
static double poverty_of(sae_distribution distribution, int depth, double line, double mean,
                         double shape) {
  double partial[3] = {0};
  if (!(line > 0))
    return 0;
  if (distribution == SAE_GAMMA) {
    double moment = 1;
    for (int k = 0; k <= depth; k++) {
      partial[k] = moment * sae_gamma_cdf(line * shape / mean, shape + k);
      moment *= mean * (shape + k) / shape;
    }
  } else {
    const double size = count_size(distribution, shape);
    double moment = 1;
    for (int k = 0; k <= depth && ceil(line) > k; k++) {
      const double tilted = mean * (1 + k / size);
      partial[k] =
          moment * (isinf(size) ? sae_gamma_tail(mean, ceil(line) - k)
                                : sae_negative_binomial_cdf(ceil(line) - k - 1, tilted, size + k));
      moment *= tilted;
    }
    partial[2] += partial[1];
  }
  if (depth == 0)
    return partial[0];
  return partial[0] - (depth == 1 ? partial[1] : 2 * partial[1] - partial[2] / line) / line;
}

/* Replaces mean[n] by E h(y). */
static void expectations(const sae_model *model, const sae_predictor *predictor, size_t k, int kind,
                         size_t n, const double *shape, double *mean) {
  const sae_distribution distribution = sae_options_of(model)->family->distribution;
  const double *table =
      kind == SAE_USER_ADDITIVE ? predictor->table + k * predictor->grid.nodes : NULL;
  if (sae_is_share(sae_options_of(model)->family)) {
    double ends[2] = {0, 1};
    const sae_indicators one = {.count = 1, .kind = &kind};
    if (!table)
      sae_additive_terms(&one, 0, predictor->line, 2, ends);
    const double *h = table ? table : ends;
    sae_vec->affine(n, h[1] - h[0], mean, h[0], mean);
    return;
  }
  for (size_t i = 0; i < n && kind != SAE_MEAN; i++) {
    if (!table)
      mean[i] =
          poverty_of(distribution, kind - SAE_POVERTY_RATE, predictor->line, mean[i], shape[i]);
    else if (distribution == SAE_GAMMA)
      mean[i] = gamma_from_table(&predictor->grid, table, mean[i], shape[i]);
    else
      mean[i] = count_from_table(predictor->grid.nodes, table, mean[i],
                                 count_size(distribution, shape[i]));
  }
}

void sae_unit_expectations(const sae_model *model, const sae_predictor *predictor, size_t k,
                           size_t n, const double *shape, double *eta) {
  const sae_distribution distribution = sae_options_of(model)->family->distribution;
  const int kind = predictor->indicators->kind[k];
  if (kind == SAE_AT_FLOOR) {
    for (size_t i = 0; i < n; i++)
      eta[i] = eta[i] <= model->settings.floor;
    return;
  }
  sae_glmm_mean(model, n, eta);
  if (kind == SAE_UNIT_RATE_VARIANCE)
    expectations(model, predictor, k, SAE_POVERTY_RATE, n, shape, eta);
  else if (kind != SAE_UNIT_VARIANCE && kind != SAE_MEAN)
    expectations(model, predictor, k, kind, n, shape, eta);
  for (size_t i = 0; i < n && (kind == SAE_UNIT_VARIANCE || kind == SAE_UNIT_RATE_VARIANCE); i++) {
    if (kind == SAE_UNIT_RATE_VARIANCE || distribution == SAE_BINOMIAL)
      eta[i] *= 1 - eta[i];
    else if (distribution == SAE_GAMMA)
      eta[i] *= eta[i] / shape[i];
  }
}
