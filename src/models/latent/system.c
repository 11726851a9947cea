/* The prior and the posterior of the effects, at given parameters. */
#include "latent.h"

#include <string.h>

/* The penalty on the mean square of x'beta that holds it finite under separation. */
static const double RIDGE = 1e-8;

void sae_carve_system(const sae_model *model, sae_workspace *space, sae_system *s) {
  const sae_latent *latent = sae_latent_of(model);
  const size_t n = model->survey.n;
  const size_t cells = n * model->survey.blocks;
  const size_t borders = 2 * latent->constraints + model->survey.p;
  *s = (sae_system){.model = model,
                    .latent = latent,
                    .n = n,
                    .effects = latent->pattern.n,
                    .predictors = model->survey.blocks,
                    .constraints = 2 * latent->constraints,
                    .length = latent->pattern.n + borders};
  s->root = sae_carve(space, (size_t)latent->root.start[latent->root.count]);
  s->root_slope = sae_carve(space, (size_t)latent->root.start[latent->root.count]);
  if (latent->structured)
    s->prior = sae_carve_bordered(&latent->pattern, s->constraints, space);
  s->posterior = sae_carve_bordered(&latent->pattern, borders, space);
  s->loading = sae_carve(space, cells * latent->entries);
  s->by_entry = sae_carve(space, cells * latent->entries);
  s->information = sae_carve(space, cells * s->predictors);
  double **by_cell[] = {&s->base,  &s->first,          &s->second,          &s->eta,   &s->score,
                        &s->third, &s->score_by_shape, &s->second_by_shape, &s->by_row};
  for (size_t k = 0; k < sizeof by_cell / sizeof by_cell[0]; k++)
    *by_cell[k] = sae_carve(space, cells);
  double **by_effect[] = {&s->mode, &s->gradient, &s->step, &s->trial, &s->shift};
  for (size_t k = 0; k < sizeof by_effect / sizeof by_effect[0]; k++)
    *by_effect[k] = sae_carve(space, s->length);
  s->by_root = sae_carve(space, 4 * latent->root.count);
  s->by_border = sae_carve(space, borders * (s->predictors + 1));
  s->solving = sae_carve(space, sae_bordered_scratch(&latent->pattern, borders, 1));
}

sae_system *sae_new_system(const sae_model *model, const sae_host *host) {
  sae_system *system = host->allocate(1, sizeof(sae_system));
  sae_workspace size = {0};
  sae_carve_system(model, &size, system);
  sae_carve_system(model, SAE_CARVING(sae_doubles(host, size.used)), system);
  return system;
}

static bool going(void *worker, size_t work) {
  return !worker || sae_continue(worker, work);
}

static void serial_element(double phi, double gap, bool is_own, double *value, double *slope) {
  const double left = 1 - phi * phi;
  const double r = gap == 0 ? 0 : gap == 1 ? phi : pow(phi, gap);
  const double r_slope = gap == 0 || gap == 1 ? gap : gap * pow(phi, gap - 1);
  const double scale = sqrt(left / (1 - r * r));
  const double scale_slope = scale * (r * r_slope / (1 - r * r) - phi / left);
  *value = is_own ? scale : -r * scale;
  *slope = is_own ? scale_slope : -r_slope * scale - r * scale_slope;
}

void sae_fill_root(const sae_latent *latent, const sae_scales *scales, double *value,
                   double *slope) {
  const sae_root *root = &latent->root;
  for (size_t b = 0; b < latent->blocks; b++) {
    const sae_block *block = latent->block + b;
    const double rho = scales->correlation[b];
    for (int k = root->start[block->first_root]; k < root->start[block->end_root]; k++) {
      value[k] = root->fixed[k] + rho * root->moving[k];
      slope[k] = root->moving[k];
      if (block->structure == SAE_AR1)
        serial_element(rho, root->moving[k], root->fixed[k] != 0, value + k, slope + k);
    }
  }
}

/* Sets the matrix to Q, with the borders of the constraints and room for others. */
static void assemble_prior(const sae_system *s, sae_bordered *matrix, size_t borders) {
  const sae_latent *latent = s->latent;
  const sae_root *root = &latent->root;
  const size_t parts = latent->constraints;
  double *values = matrix->sparse.values;
  memset(values, 0, sae_pattern_size(&latent->pattern) * sizeof(double));
  const int *pair = root->pair;
  for (size_t row = 0; row < root->count; row++)
    for (int a = root->start[row]; a < root->start[row + 1]; a++)
      for (int b = root->start[row]; b <= a; b++)
        values[*pair++] += s->root[a] * s->root[b];
  matrix->borders = borders;
  matrix->sparse.going = going;
  matrix->sparse.context = s->worker;
  memset(matrix->g, 0, (s->effects + borders) * borders * sizeof(double));
  for (size_t i = 0; i < s->effects && parts > 0; i++)
    if (latent->member[i] >= 0)
      matrix->g[i * borders + (size_t)latent->member[i]] = 1;
  for (size_t part = 0; part < parts; part++) {
    const int anchor = latent->anchor[part];
    values[sae_locate(&latent->pattern, anchor, anchor)] += 1;
    matrix->g[(size_t)anchor * borders + parts + part] = 1;
    matrix->g[(s->effects + parts + part) * borders + parts + part] = 1;
  }
}

bool sae_set_prior(sae_system *s, const sae_scales *scales) {
  for (size_t b = 0; b < s->latent->blocks; b++)
    s->has_prior &= s->scales.correlation[b] == scales->correlation[b];
  s->scales = *scales;
  if (s->has_prior)
    return true;
  sae_fill_root(s->latent, scales, s->root, s->root_slope);
  s->has_prior_inverse = false;
  if (s->latent->structured)
    assemble_prior(s, &s->prior, s->constraints);
  s->has_prior = !s->latent->structured || sae_factor_bordered(&s->prior, s->latent->constraints);
  return s->has_prior;
}

void sae_invert_prior(sae_system *s) {
  if (s->latent->structured && !s->has_prior_inverse)
    sae_invert_sparse(&s->prior.sparse);
  s->has_prior_inverse = true;
}

void sae_solve_prior(const sae_system *s, size_t k, double *b, double *scratch) {
  memset(b + s->effects * k, 0, s->constraints * k * sizeof(double));
  if (s->latent->structured)
    sae_solve_bordered(&s->prior, s->constraints, k, b, scratch);
}

void sae_apply_root(const sae_latent *latent, const double *elements, const double *v,
                    double *out) {
  const sae_root *root = &latent->root;
  for (size_t row = 0; row < root->count; row++) {
    out[row] = 0;
    for (int k = root->start[row]; k < root->start[row + 1]; k++)
      out[row] += elements[k] * v[root->effect[k]];
  }
}

/* out += factor R' by_root */
static void add_turned_root(const sae_system *s, double factor, double *out) {
  const sae_root *root = &s->latent->root;
  for (size_t row = 0; row < root->count; row++)
    for (int k = root->start[row]; k < root->start[row + 1]; k++)
      out[root->effect[k]] += factor * s->root[k] * s->by_root[row];
}

/* Q^-1 R'z has the covariance Q^-1, and each z belongs to a unit's code. */
bool sae_draw_effects(sae_system *s, const sae_replicate *replicate, double *effects) {
  const sae_root *root = &s->latent->root;
  sae_scales scales;
  sae_scales_of(s->latent, replicate->params, &scales);
  if (!sae_set_prior(s, &scales))
    return false;
  for (size_t row = 0; row < root->count; row++)
    sae_normals(
        sae_replicate_noise(replicate, root->place[root->key[row]], SAE_FOR_TRUE_EFFECT).stream,
        (uint64_t)root->position[row], 1, s->by_root + row);
  memset(effects, 0, s->length * sizeof(double));
  add_turned_root(s, 1, effects);
  sae_solve_prior(s, 1, effects, s->solving);
  return true;
}

static void apply_design(const sae_system *s, const double *design, const double *beta,
                         double *eta) {
  const int *first = s->model->survey.block;
  for (size_t j = 0; j < s->predictors; j++)
    sae_vec->linear(s->n, (size_t)(first[j + 1] - first[j]), design + (size_t)first[j] * s->n, s->n,
                    beta + first[j], eta + j * s->n);
}

/* A normal response has the known part taken off once, which keeps its digits. */
void sae_set_response(sae_system *s, const double *y, const double *design, const double *beta) {
  apply_design(s, design, beta, s->base);
  for (size_t j = 0; j < s->predictors; j++)
    sae_add_offset(&s->model->survey, 0, s->n, 1, s->base + j * s->n);
  s->y = y;
  if (sae_is_normal(s->latent)) {
    sae_transform_forward(s->latent->transform, s->n, y, s->first, NULL);
    sae_vec->combine(s->n, 1, s->first, -1, s->base, 0, s->first);
    memset(s->base, 0, s->n * sizeof(double));
  }
  memset(s->mode, 0, s->length * sizeof(double));
  s->has_posterior = false;
  s->constant = NAN;
}

void sae_spread_effects(const sae_system *s, const double *x, double *eta) {
  const size_t entries = s->latent->entries;
  const size_t width = s->predictors;
  apply_design(s, s->model->survey.q, x + s->effects + s->constraints, eta);
  for (size_t j = 0; j < width; j++) {
    const int *effect = s->latent->effect;
    const double *loading = s->loading + j;
    for (size_t i = 0; i < s->n; i++) {
      double total = 0;
      for (size_t a = 0; a < entries; a++, loading += width)
        total += *loading * x[*effect++];
      eta[j * s->n + i] += total;
    }
  }
}

void sae_pull_rows(const sae_system *s, const double *r, double *out) {
  const sae_survey *survey = &s->model->survey;
  const size_t entries = s->latent->entries;
  const size_t width = s->predictors;
  memset(out, 0, s->length * sizeof(double));
  for (size_t j = 0; j < width; j++) {
    const int *effect = s->latent->effect;
    const double *loading = s->loading + j;
    for (size_t i = 0; i < s->n; i++) {
      const double own = r[j * s->n + i];
      for (size_t a = 0; a < entries; a++, loading += width)
        out[*effect++] += *loading * own;
    }
    for (size_t col = (size_t)survey->block[j]; col < (size_t)survey->block[j + 1]; col++)
      out[s->effects + s->constraints + col] =
          sae_vec->dot(s->n, survey->q + col * s->n, r + j * s->n);
  }
}

void sae_fill_loadings(const sae_system *s) {
  const sae_latent *latent = s->latent;
  const size_t width = s->predictors;
  const size_t step = latent->entries * width;
  for (size_t b = 0; b < latent->blocks; b++) {
    const size_t k = latent->block[b].rank;
    for (size_t own = 0; own < k * width; own++) {
      const size_t d = own / width;
      const double *root = s->scales.root[b] + d * k + d;
      for (size_t at = latent->block[b].first_entry * width + own; at < s->n * step; at += step) {
        double total = 0;
        for (size_t c = 0; c < k - d; c++)
          total += latent->design[at + c * width] * root[c];
        s->loading[at] = total;
      }
    }
  }
}

double sae_ridge_of(const sae_system *s) {
  return sae_is_normal(s->latent) ? 0 : RIDGE / (double)s->n;
}

/* Adds what one element (j, k) of the rows' information gives to the sparse part. */
static void add_information(const sae_system *s, size_t j, size_t k, const double *weight) {
  const size_t entries = s->latent->entries;
  const size_t width = s->predictors;
  const int *pair = s->latent->pair;
  double *values = s->posterior.sparse.values;
  for (size_t i = 0; i < s->n; i++) {
    const double *loading = s->loading + i * entries * width;
    for (size_t a = 0; a < entries; a++) {
      const double own = weight[i] * loading[a * width + j];
      for (size_t b = 0; b <= a; b++)
        values[*pair++] += own * loading[b * width + k];
    }
  }
}

/* The coefficients' borders are the information times the columns of q. */
static void add_coefficients(const sae_system *s, const double *information) {
  const sae_survey *survey = &s->model->survey;
  const size_t borders = s->posterior.borders;
  for (size_t k = 0; k < s->predictors; k++) {
    for (size_t col = (size_t)survey->block[k]; col < (size_t)survey->block[k + 1]; col++) {
      for (size_t j = 0; j < s->predictors; j++)
        sae_vec->multiply(s->n, information + (k * s->predictors + j) * s->n,
                          survey->q + col * s->n, s->by_row + j * s->n);
      sae_pull_rows(s, s->by_row, s->trial);
      s->trial[s->effects + s->constraints + col] += sae_ridge_of(s);
      for (size_t i = 0; i < s->length; i++)
        s->posterior.g[i * borders + s->constraints + col] = s->trial[i];
    }
  }
}

static bool factor_with(sae_system *s, const double *information, bool free) {
  assemble_prior(s, &s->posterior, free ? s->length - s->effects : s->constraints);
  for (size_t jk = 0; jk < s->predictors * s->predictors; jk++)
    add_information(s, jk % s->predictors, jk / s->predictors, information + jk * s->n);
  if (free)
    add_coefficients(s, information);
  s->has_posterior = sae_factor_bordered(&s->posterior, s->latent->constraints);
  return s->has_posterior;
}

/* Away from the mode a row's information can be negative. Its size then serves for a step, and the
 * result is false. */
static bool factor_posterior(sae_system *s, bool free) {
  if (factor_with(s, s->information, free))
    return true;
  for (size_t i = 0; i < s->n && s->predictors == 1; i++)
    s->by_entry[i] = fabs(s->information[i]);
  if (s->predictors == 1)
    factor_with(s, s->by_entry, free);
  return false;
}

/* Leaves eta, the derivatives and R v at x. */
static double joint_density(sae_system *s, const double *x) {
  const double *beta = x + s->effects + s->constraints;
  const size_t cells = s->n * s->predictors;
  sae_spread_effects(s, x, s->eta);
  sae_vec->combine(cells, 1, s->eta, 1, s->base, 0, s->eta);
  sae_apply_root(s->latent, s->root, x, s->by_root);
  return sae_latent_likelihood(s) -
         (sae_vec->dot(s->latent->root.count, s->by_root, s->by_root) +
          sae_ridge_of(s) * sae_vec->dot(s->model->survey.p, beta, beta)) /
             2;
}

static void take_gradient(const sae_system *s) {
  const size_t first = s->effects + s->constraints;
  sae_pull_rows(s, s->score, s->gradient);
  add_turned_root(s, -1, s->gradient);
  sae_vec->combine(s->length - first, 1, s->gradient + first, -sae_ridge_of(s), s->mode + first, 0,
                   s->gradient + first);
}

/* Returns the squared distance to the mode, in standard errors. */
static double take_step(const sae_system *s) {
  const size_t used = s->effects + s->posterior.borders;
  memcpy(s->step, s->gradient, used * sizeof(double));
  sae_solve_bordered(&s->posterior, s->posterior.borders, 1, s->step, s->solving);
  memset(s->step + s->effects, 0, s->constraints * sizeof(double));
  memset(s->step + used, 0, (s->length - used) * sizeof(double));
  return fabs(sae_vec->dot(used, s->gradient, s->step));
}

/* Returns the number of halvings, or -1 if none helped. */
static int move_mode(sae_system *s, double distance) {
  for (int halvings = 0; halvings < 40; halvings++) {
    sae_vec->combine(s->length, 1, s->mode, ldexp(1, -halvings), s->step, 0, s->trial);
    const double value = joint_density(s, s->trial);
    if (isfinite(value) && (value >= s->value || distance < 1e-6 + 1e-12 * fabs(value))) {
      memcpy(s->mode, s->trial, s->length * sizeof(double));
      s->value = value;
      return halvings;
    }
  }
  return -1;
}

/* Newton's method, which keeps an earlier factor for as long as that converges quickly. The last
 * factor is at the mode, unless it does not depend on that. */
static sae_status climb(sae_system *s, bool free) {
  const bool is_quadratic = sae_is_normal(s->latent) || s->sites;
  bool is_exact = false;
  double before = INFINITY;
  for (int iteration = 0; iteration < 300; iteration++) {
    take_gradient(s);
    double distance = s->has_posterior ? take_step(s) : INFINITY;
    const bool is_slow = !(distance < 0.03 * before);
    if (!is_exact && (is_slow || distance < 1e-15)) {
      is_exact = factor_posterior(s, free);
      if (!s->has_posterior)
        return going(s->worker, 0) ? SAE_SINGULAR : SAE_STOPPED;
      distance = take_step(s);
    }
    if (is_exact && (distance < 1e-15 || (distance < 1e-7 && !(distance < 0.5 * before))))
      return SAE_OK;
    const int halvings = move_mode(s, distance);
    if (halvings < 0)
      return SAE_NO_CONVERGENCE;
    if (!going(s->worker, 10 * s->n * s->latent->entries + sae_pattern_size(&s->latent->pattern)))
      return SAE_STOPPED;
    is_exact &= is_quadratic;
    s->has_posterior = halvings == 0 || is_exact;
    before = distance;
  }
  return SAE_NO_CONVERGENCE;
}

sae_status sae_find_mode(sae_system *s, const sae_scales *scales, bool free) {
  const bool is_weighed = !isnan(s->constant) && s->scales.shape == scales->shape;
  if (!sae_set_prior(s, scales))
    return going(s->worker, 0) ? SAE_SINGULAR : SAE_STOPPED;
  if (!is_weighed)
    sae_weigh_response(s);
  sae_fill_loadings(s);
  s->has_posterior &=
      !sae_is_normal(s->latent) && !s->sites && (s->posterior.borders > s->constraints) == free;
  s->value = joint_density(s, s->mode);
  if (!isfinite(s->value)) {
    memset(s->mode, 0, s->effects * sizeof(double));
    s->value = joint_density(s, s->mode);
  }
  return isfinite(s->value) ? climb(s, free) : SAE_NOT_FINITE;
}

sae_status sae_condition_system(sae_system *s, const double *params, const double *y,
                                const double *guess) {
  sae_scales scales;
  sae_scales_of(s->latent, params, &scales);
  sae_set_response(s, y, s->model->survey.x, params);
  if (guess)
    memcpy(s->mode, guess, s->effects * sizeof(double));
  return sae_find_mode(s, &scales, false);
}
