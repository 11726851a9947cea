#include "likelihood.h"

#include "../../numeric/linalg.h"

#include <string.h>

static size_t gram_size(const sae_survey *survey) {
  const size_t w = survey->p + 1;
  return sae_effect_count(survey) * (sae_effect_count(survey) + w) * survey->m + w * w + 1;
}

static sae_gram carve_gram(const sae_survey *survey, sae_workspace *space) {
  const size_t w = survey->p + 1;
  sae_gram gram;
  gram.of_z =
      sae_carve(space, sae_effect_count(survey) * (sae_effect_count(survey) + w) * survey->m);
  gram.of_w = sae_carve(space, w * w);
  gram.log_det = sae_carve(space, 1);
  return gram;
}

sae_mixed_problem sae_carve_mixed(const sae_model *model, sae_workspace *space) {
  const sae_survey *survey = &model->survey;
  const size_t n = survey->n;
  const size_t k = sae_effect_count(survey);
  const size_t w = survey->p + 1;
  const size_t sums = sae_structure_of(model)->level == SAE_NO_LEVEL ? 0 : n * (k + w + 1);
  sae_mixed_problem problem = {.model = model};
  problem.y = sae_carve(space, n);
  problem.series = sae_carve_series(n, space);
  problem.first_series = sae_carve_integers(space, survey->m + 1);
  for (size_t i = 0; i < 2; i++) {
    problem.serial[i] = carve_gram(survey, space);
    problem.sums[i] = sae_carve(space, i == 0 || sae_row_times(survey) ? sums : 0);
  }
  for (size_t i = 0; i < 3; i++)
    problem.full[i] = carve_gram(survey, space);
  problem.bands = sae_carve(space, 2 * (n + 1));
  problem.column = sae_carve(space, n);
  problem.scaled = sae_carve(space, n);
  problem.roots = sae_carve(space, k * k * survey->m);
  problem.carried = sae_carve(space, k * w * survey->m);
  problem.normal = sae_carve(space, w * w);
  problem.beta = sae_carve(space, w);
  problem.weights = sae_carve(space, w * w);
  problem.small = sae_carve(space, 3 * k * w);
  return problem;
}

void sae_start_mixed(sae_mixed_problem *problem, sae_worker *worker) {
  const sae_model *model = problem->model;
  const sae_survey *survey = &model->survey;
  size_t count = 0;
  for (size_t block = 0; block < survey->m; block++) {
    problem->first_series[block] = (int)count;
    for (int i = survey->start[block]; i < survey->start[block + 1]; i++)
      if (i == survey->start[block] || sae_row_series(survey)[i] != sae_row_series(survey)[i - 1])
        problem->series.start[count++] = i;
  }
  problem->first_series[survey->m] = (int)count;
  problem->series.start[count] = (int)survey->n;
  problem->series.n = survey->n;
  problem->series.count = count;
  problem->worker = worker;
  problem->rho = problem->level = NAN;
  const size_t lost =
      survey->p + (sae_has_fixed_effects(model) ? sae_effect_count(survey) * survey->m : 0);
  problem->df = (double)survey->n - (model->method == SAE_MIXED_REML ? (double)lost : 0);
}

static const double *data_column(const sae_mixed_problem *problem, size_t col) {
  const sae_survey *survey = &problem->model->survey;
  if (col < sae_effect_count(survey))
    return sae_effect_design(survey) + col * survey->n;
  return col < sae_effect_count(survey) + survey->p
             ? survey->q + (col - sae_effect_count(survey)) * survey->n
             : problem->y;
}

/* Adds a'b to element (row, col) of the cross products, and to its mirror image, for row <= col. */
static void add_element(const sae_survey *survey, const int *start, const double *a,
                        const double *b, size_t row, size_t col, sae_gram gram) {
  const size_t k = sae_effect_count(survey);
  const size_t w = survey->p + 1;
  if (row >= k) {
    double *element = gram.of_w + (col - k) * w + row - k;
    *element += sae_vec->dot((size_t)start[survey->m], a, b);
    gram.of_w[(row - k) * w + col - k] = *element;
    return;
  }
  for (size_t block = 0; block < survey->m; block++) {
    double *own = gram.of_z + block * k * (k + w);
    own[col * k + row] +=
        sae_vec->dot((size_t)(start[block + 1] - start[block]), a + start[block], b + start[block]);
    if (col < k)
      own[row * k + col] = own[col * k + row];
  }
}

/* The diagonal and the band beside it of C^-1, or of its derivative. Returns log det C, or its
 * derivative. */
static double fill_bands(const sae_series *series, bool derive, double *diagonal, double *band,
                         double *scratch) {
  for (size_t i = 0; i <= series->n; i++) {
    const double phi = series->phi[i];
    const double precision = 1 / (1 - phi * phi);
    const double slope = series->slope[i] * precision * precision;
    diagonal[i] = derive ? 2 * phi * slope : phi * phi * precision;
    band[i] = derive ? -(1 + phi * phi) * slope : -phi * precision;
    if (i < series->n)
      scratch[i] = derive ? -2 * phi * series->slope[i] * precision : 1 - phi * phi;
  }
  for (size_t i = 0; i < series->n; i++)
    diagonal[i] += diagonal[i + 1] + !derive;
  if (!derive)
    sae_vec->log(series->n, scratch, scratch);
  return sae_vec->sum(series->n, scratch);
}

static const double *apply_bands(const sae_mixed_problem *problem, const double *x) {
  const size_t n = problem->series.n;
  const double *band = problem->bands + n + 2;
  if (!sae_row_times(&problem->model->survey))
    return x;
  sae_vec->multiply(n, problem->bands, x, problem->column);
  for (size_t side = 0; side < 2; side++) {
    sae_vec->multiply(n - 1, band, x + side, problem->scaled);
    double *out = problem->column + 1 - side;
    sae_vec->combine(n - 1, 1, out, 1, problem->scaled, 0, out);
  }
  return problem->column;
}

static void build_serial(const sae_mixed_problem *problem, bool derive) {
  const sae_survey *survey = &problem->model->survey;
  const sae_series *series = &problem->series;
  const size_t n = survey->n;
  const size_t columns = sae_effect_count(survey) + survey->p + 1;
  const bool has_level = sae_structure_of(problem->model)->level != SAE_NO_LEVEL;
  const sae_gram gram = problem->serial[derive];
  const double *band = problem->bands + n + 1;
  double *sums = problem->sums[derive];
  memset(gram.of_z, 0, gram_size(survey) * sizeof(double));
  *gram.log_det =
      fill_bands(series, derive, problem->bands, problem->bands + n + 1, problem->column);
  for (size_t col = 0; col < columns && sae_continue(problem->worker, n * (col + 3)); col++) {
    const double *solved = apply_bands(problem, data_column(problem, col));
    for (size_t row = 0; row <= col; row++)
      add_element(survey, survey->start, data_column(problem, row), solved, row, col, gram);
    for (size_t j = 0; j < series->count && has_level; j++)
      sums[col * series->count + j] = sae_series_sum(series, j, solved);
  }
  for (size_t j = 0; j < series->count && has_level; j++)
    sums[columns * series->count + j] =
        sae_series_sum(series, j, problem->bands) + 2 * sae_series_sum(series, j, band);
}

/* Adds the sum over the series of weight a b', where a and b are rows of two sets of sums. */
static void add_series(const sae_mixed_problem *problem, const double *weight, const double *a,
                       const double *b, sae_gram gram) {
  const sae_survey *survey = &problem->model->survey;
  const size_t count = problem->series.count;
  const size_t columns = sae_effect_count(survey) + survey->p + 1;
  for (size_t col = 0; col < columns && sae_continue(problem->worker, count * (col + 1)); col++) {
    sae_vec->multiply(count, weight, b + col * count, problem->scaled);
    for (size_t row = 0; row <= col; row++)
      add_element(survey, problem->first_series, a + row * count, problem->scaled, row, col, gram);
  }
}

/* R^-1 = C^-1 - kappa a a', with kappa = lambda / (1 + lambda s) and s = 1'C^-1 1. */
static void build_full(const sae_mixed_problem *problem) {
  const sae_survey *survey = &problem->model->survey;
  const size_t count = problem->series.count;
  const size_t bytes = gram_size(survey) * sizeof(double);
  const sae_gram *full = problem->full;
  memcpy(full[0].of_z, problem->serial[0].of_z, bytes);
  memset(full[1].of_z, 0, bytes);
  if (sae_row_times(survey))
    memcpy(full[2].of_z, problem->serial[1].of_z, bytes);
  if (sae_structure_of(problem->model)->level == SAE_NO_LEVEL)
    return;

  const size_t last = (sae_effect_count(survey) + survey->p + 1) * count;
  const double *sums = problem->sums[0];
  double *left = problem->bands; /* 1 / (1 + lambda s) */
  double *weight = problem->column;
  sae_vec->affine(count, problem->level, sums + last, 1, left);
  sae_vec->log(count, left, weight);
  *full[0].log_det += sae_vec->sum(count, weight);
  sae_vec->reciprocal(count, left, left);
  *full[1].log_det = sae_vec->dot(count, left, sums + last);
  sae_vec->affine(count, -1, left, 0, weight);
  sae_vec->multiply(count, weight, left, weight);
  add_series(problem, weight, sums, sums, full[1]);
  sae_vec->affine(count, -problem->level, left, 0, weight);
  add_series(problem, weight, sums, sums, full[0]);
  if (!sae_row_times(survey))
    return;
  const double *slopes = problem->sums[1];
  *full[2].log_det -= sae_vec->dot(count, weight, slopes + last);
  add_series(problem, weight, sums, slopes, full[2]);
  add_series(problem, weight, slopes, sums, full[2]);
  sae_vec->multiply(count, weight, weight, weight);
  sae_vec->multiply(count, weight, slopes + last, weight);
  add_series(problem, weight, sums, sums, full[2]);
}

static void build_stages(sae_mixed_problem *problem, sae_variances at) {
  const double *time = sae_row_times(&problem->model->survey);
  if (at.rho != problem->rho) {
    problem->rho = at.rho;
    problem->level = NAN;
    sae_link_series(time, at.rho, &problem->series);
    build_serial(problem, false);
    if (time)
      build_serial(problem, true);
  }
  if (at.level != problem->level) {
    problem->level = at.level;
    build_full(problem);
  }
}

/* Takes the effects out of W'R^-1 W, which leaves W'V^-1 W in `normal`, and returns the sum of the
 * blocks' log determinants. */
static double eliminate_effects(const sae_mixed_problem *problem, const double *prior_root) {
  const sae_survey *survey = &problem->model->survey;
  const size_t k = sae_effect_count(survey);
  const size_t w = survey->p + 1;
  double *half = problem->small;
  double log_det = 0;
  memcpy(problem->normal, problem->full[0].of_w, w * w * sizeof(double));
  for (size_t block = 0; block < survey->m; block++) {
    const double *gram = problem->full[0].of_z + block * k * (k + w);
    double *root = problem->roots + block * k * k;
    log_det +=
        log(sae_effect_root(k, prior_root, sae_has_fixed_effects(problem->model), gram, root));
    sae_small_product(k, k, w, root, true, gram + k * k, false, half);
    sae_small_product(k, k, w, root, false, half, false, problem->carried + block * k * w);
    for (size_t col = 0; col < w; col++)
      for (size_t row = col; row < w; row++)
        problem->normal[col * w + row] -= sae_small_dot(k, half + col * k, half + row * k);
  }
  return log_det;
}

double sae_mixed_deviance(sae_mixed_problem *problem, sae_variances at) {
  const sae_model *model = problem->model;
  const size_t p = model->survey.p;
  const size_t w = p + 1;
  const bool restricted = model->method == SAE_MIXED_REML;
  build_stages(problem, at);
  const double of_effects = eliminate_effects(problem, at.root);
  if (!sae_continue(problem->worker,
                    (model->survey.m * (sae_effect_count(&model->survey) + 4) + w) * w * w) ||
      !isfinite(of_effects) || !sae_cholesky(p, problem->normal, w))
    return NAN;
  for (size_t col = 0; col < p; col++)
    problem->beta[col] = problem->normal[col * w + p];
  sae_cholesky_solve(p, problem->normal, w, problem->beta);
  problem->beta[p] = -1;
  problem->rss = 0;
  for (size_t col = 0; col < w; col++)
    problem->rss -= problem->beta[col] * problem->normal[col * w + p];
  const double of_design = sae_cholesky_log_det(p, problem->normal, w);
  sae_cholesky_invert(p, problem->normal, w);
  return *problem->full[0].log_det + problem->df * log(problem->rss) +
         (restricted ? of_design : 0) +
         (restricted || !sae_has_fixed_effects(model) ? of_effects : 0);
}

/* Gamma, the derivative of the criterion in W'V^-1 W. */
static void fill_weights(const sae_mixed_problem *problem, double of_design, double of_rss) {
  const size_t w = problem->model->survey.p + 1;
  for (size_t col = 0; col < w; col++)
    for (size_t row = col; row < w; row++)
      problem->weights[col * w + row] = problem->weights[row * w + col] =
          (row + 1 < w ? of_design * problem->normal[col * w + row] : 0) +
          of_rss * problem->beta[col] * problem->beta[row];
}

/* With F = M Z'R^-1 W, a change of R moves the criterion by
 * tr((M + F Gamma F') dZZ) - 2 tr(F Gamma dZW') + tr(Gamma dWW), where M counts if its determinant
 * does. A change of G moves it by tr((Z'V^-1 Z - E Gamma E') dG), with E = Z'V^-1 W. */
static void add_block_gradient(const sae_mixed_problem *problem, size_t block, bool counts_effects,
                               double *gradient) {
  const sae_survey *survey = &problem->model->survey;
  const size_t k = sae_effect_count(survey);
  const size_t w = survey->p + 1;
  const size_t at = block * k * (k + w);
  const double *gram = problem->full[0].of_z + at;
  const double *root = problem->roots + block * k * k;
  const double *carried = problem->carried + block * k * w;
  double *weighted = problem->small;
  double *left = problem->small + k * w;
  double form[SAE_EFFECTS_SQUARED];
  double half[SAE_EFFECTS_SQUARED];
  double m[SAE_EFFECTS_SQUARED];
  sae_small_product(k, w, w, carried, false, problem->weights, false, weighted);
  sae_small_product(k, w, k, weighted, false, carried, true, form);
  sae_small_product(k, k, k, root, false, root, true, m);
  for (size_t a = SAE_LEVEL; a <= (sae_row_times(survey) ? SAE_RHO : SAE_LEVEL); a++) {
    const double *change = problem->full[a].of_z + at;
    gradient[a] += sae_small_dot(k * k, form, change) -
                   2 * sae_small_dot(k * w, weighted, change + k * k) +
                   (counts_effects ? sae_small_dot(k * k, m, change) : 0);
  }
  if (sae_has_fixed_effects(problem->model))
    return;
  sae_small_product(k, k, w, gram, false, carried, false, left);
  for (size_t i = 0; i < k * w; i++)
    left[i] = gram[k * k + i] - left[i];
  sae_small_product(k, w, w, left, false, problem->weights, false, weighted);
  sae_small_product(k, w, k, weighted, false, left, true, form);
  sae_small_product(k, k, k, gram, false, root, false, half);
  sae_small_product(k, k, k, half, false, half, true, m);
  for (size_t i = 0; i < k * k; i++)
    gradient[SAE_ROOT + i] += (counts_effects ? gram[i] - m[i] : 0) - form[i];
}

void sae_mixed_gradient(const sae_mixed_problem *problem, bool of_design, double *gradient) {
  const sae_model *model = problem->model;
  const sae_survey *survey = &model->survey;
  const size_t w = survey->p + 1;
  const bool fixed = sae_has_fixed_effects(model);
  const bool restricted = of_design || model->method == SAE_MIXED_REML;
  fill_weights(problem, restricted, of_design ? 0 : problem->df / problem->rss);
  memset(gradient, 0, sae_mixed_directions(model) * sizeof(double));
  if (of_design)
    gradient[SAE_SCALE] = -(double)(survey->p + (fixed ? sae_effect_count(survey) * survey->m : 0));
  for (size_t a = SAE_LEVEL; a <= (sae_row_times(survey) ? SAE_RHO : SAE_LEVEL); a++)
    gradient[a] = sae_small_dot(w * w, problem->weights, problem->full[a].of_w) +
                  (of_design ? 0 : *problem->full[a].log_det);
  for (size_t block = 0; block < survey->m; block++)
    add_block_gradient(problem, block, fixed ? restricted : !of_design, gradient);
}
