/* The multinomial model as the engine sees it. The response is each row's shares of the categories,
 * and its scale the row's number of units. The parameters are the coefficients and then `root`. */
#include "multinomial.h"

#include <math.h>
#include <string.h>

static const char *const methods[] = {"REML", "ML", "Laplace", NULL};
static const char *const structures[] = {"correlated", "independent", "common", NULL};

typedef struct {
  double *rule;
  sae_survey_cells cells;
} multinomial_state;

typedef struct {
  sae_multinomial_data data;
  double *beta, *covariance, *fitting;
} multinomial_work;

static size_t rank_of(const sae_model *model) {
  return sae_rank_of((sae_effects)model->structure, model->effect_size);
}

static multinomial_state carve_state(const sae_model *model, sae_workspace *space) {
  multinomial_state s;
  s.rule = sae_carve(space, sae_rule_points(rank_of(model)) * (rank_of(model) + 1));
  s.cells = sae_carve_cells(&model->survey, space);
  return s;
}

static multinomial_work carve_work(const sae_survey *survey, sae_workspace *space) {
  const size_t n = survey->n;
  multinomial_work w = {
      .data = {.m = survey->m, .p = survey->p, .logits = survey->blocks, .block = survey->block}};
  w.data.counts = sae_carve(space, n * survey->width);
  w.data.size = sae_carve(space, n);
  w.data.odds = sae_carve(space, n * survey->blocks);
  w.data.chance = sae_carve(space, n * survey->blocks);
  w.data.log_odds_sum = sae_carve(space, survey->m);
  w.data.scratch = sae_carve(space, n);
  w.beta = sae_carve(space, survey->p);
  w.covariance = sae_carve(space, survey->p * survey->p);
  w.fitting = sae_carve(space, sae_multinomial_work(n, survey->m, survey->p, survey->blocks));
  return w;
}

/* The details of a report are, under Laplace, the covariance of the free elements of root. */
static sae_status configure(sae_model *model) {
  const sae_survey *survey = &model->survey;
  model->method = sae_choice(model->settings.method, methods);
  model->structure = sae_choice(model->settings.own, structures);
  if (model->method < 0 || model->structure < 0 || survey->width != survey->blocks + 1)
    return SAE_UNKNOWN_SETTING;
  const size_t logits = model->effect_size = survey->blocks;
  const size_t n_free = sae_free_elements((sae_effects)model->structure, logits);
  sae_workspace state = {0};
  sae_workspace work = {0};
  carve_state(model, &state);
  carve_work(survey, &work);
  model->state_size = state.used;
  model->work_size = work.used;
  model->n_params = survey->p + logits * rank_of(model);
  model->posterior_size = sae_multinomial_posterior_size(logits, rank_of(model));
  model->details_size = n_free * n_free;
  return survey->m >= 2 ? SAE_OK : SAE_TOO_FEW_AREAS;
}

static void prepare(sae_model *model) {
  const multinomial_state s = carve_state(model, SAE_CARVING(model->state));
  sae_make_rule(rank_of(model), s.rule);
  sae_collapse_survey(&model->survey, false, s.cells);
}

static multinomial_work summarise(const sae_model *model, const double *y, double *work) {
  const sae_survey *survey = &model->survey;
  const sae_survey_cells cells = carve_state(model, SAE_CARVING(model->state)).cells;
  multinomial_work w = carve_work(survey, SAE_CARVING(work));
  const size_t count = w.data.cells = (size_t)cells.start[survey->m];
  w.data.effects = (sae_effects)model->structure;
  w.data.start = cells.start;
  w.data.q = cells.q;
  w.data.offset = cells.offset;
  for (size_t cell = 0; cell < count; cell++) {
    w.data.size[cell] = 0;
    for (size_t k = 0; k < survey->width; k++) {
      double total = 0;
      for (size_t row = (size_t)cells.row[cell]; row < (size_t)cells.row[cell + 1]; row++)
        total += y[k * survey->n + row] * (survey->scale ? survey->scale[row] : 1);
      w.data.size[cell] += w.data.counts[k * count + cell] = round(total);
    }
  }
  return w;
}

static sae_status fit(const sae_model *model, const double *y, double *work, sae_worker *worker,
                      double *params, sae_report *report) {
  const size_t p = model->survey.p;
  const multinomial_work w = summarise(model, y, work);
  sae_multinomial_fit result = {.beta = w.beta,
                                .root = params + p,
                                .covariance =
                                    report->covariance ? report->covariance : w.covariance,
                                .of_root = report->details};
  const sae_status status = sae_fit_multinomial(&w.data, (sae_multinomial_method)model->method,
                                                w.fitting, worker, &result);
  if (status == SAE_OK)
    sae_vec->linear(p, p, model->survey.basis, p, w.beta, params);
  report->log_likelihood = result.log_likelihood;
  report->flags = result.flags;
  return status;
}

/* Weighs each point of the rule around the mode by the posterior over its normal approximation. In
 * v the points are mode + step z, where root step = spread; minus the prior's log density there is
 * |v|^2 / 2 + score' spread z + (|z|^2 - z' spread' W spread z) / 2. */
static void weigh_points(const sae_multinomial_data *data, size_t area, const double *rule,
                         size_t rank, const double *score, const double *information,
                         double *posterior) {
  const size_t logits = data->logits;
  const size_t points = sae_rule_points(rank);
  const double *spread = posterior + logits * (1 + logits);
  double *mass = posterior + logits * (1 + logits + rank);
  const double at_mode = sae_area_likelihood(data, area, posterior, NULL, NULL);
  for (size_t i = 0; i < points; i++) {
    double z[SAE_MOST_LOGITS];
    double move[SAE_MOST_LOGITS];
    double pulled[SAE_MOST_LOGITS];
    double u[SAE_MOST_LOGITS];
    for (size_t k = 0; k < rank; k++)
      z[k] = rule[k * points + i];
    sae_small_product(logits, rank, 1, spread, false, z, false, move);
    sae_small_product(logits, logits, 1, information, false, move, false, pulled);
    mass[i] = -at_mode;
    for (size_t j = 0; j < logits; j++) {
      u[j] = posterior[j] + move[j];
      mass[i] -= move[j] * (score[j] - pulled[j] / 2);
    }
    mass[i] += sae_area_likelihood(data, area, u, NULL, NULL);
  }
  sae_vec->exp(points, mass, mass);
  sae_vec->multiply(points, mass, rule + rank * points, mass);
  sae_vec->affine(points, 1 / sae_vec->sum(points, mass), mass, 0, mass);
}

static void condition(const sae_model *model, const double *params, const double *y, double *work,
                      double *posteriors) {
  const sae_survey *survey = &model->survey;
  const multinomial_state s = carve_state(model, SAE_CARVING(model->state));
  const multinomial_work w = summarise(model, y, work);
  const size_t logits = survey->blocks;
  const size_t rank = rank_of(model);
  const double *root = params + survey->p;
  for (size_t j = 0; j < logits; j++) {
    const size_t first = (size_t)survey->block[j];
    sae_vec->linear(survey->n, (size_t)survey->block[j + 1] - first, survey->x + first * survey->n,
                    survey->n, params + first, w.data.scratch);
    sae_add_offset(survey, 0, survey->n, 1, w.data.scratch);
    for (size_t cell = 0; cell < w.data.cells; cell++)
      w.data.odds[j * w.data.cells + cell] = w.data.scratch[s.cells.row[cell]];
  }
  sae_take_odds(&w.data);
  for (size_t area = 0; area < survey->m; area++) {
    double *posterior = posteriors + area * model->posterior_size;
    double *spread = posterior + logits * (1 + logits);
    double v[SAE_MOST_LOGITS] = {0};
    double score[SAE_MOST_LOGITS];
    double information[SAE_SQUARE];
    sae_find_effect(&w.data, area, root, v, posterior, score, information);
    sae_posterior_spread(logits, rank, root, information, spread);
    sae_small_product(logits, rank, logits, spread, false, spread, true, posterior + logits);
    weigh_points(&w.data, area, s.rule, rank, score, information, posterior);
  }
}

const sae_model_type sae_multinomial = {
    .configure = configure,
    .prepare = prepare,
    .fit = fit,
    .condition = condition,
    .draw_sample = sae_draw_sample_units,
    .law = &sae_multinomial_law,
    .law_needs_state = true,
};
