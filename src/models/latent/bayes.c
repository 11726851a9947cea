/* What is read from the posterior at each point. */
#include "bayes.h"

#include "../../numeric/variates.h"

enum { CHECK_DRAWS = 400 };

typedef struct {
  const sae_model *model;
  const sae_bayes_job *job;
} bayes_task;

typedef struct {
  sae_posterior at;
  sae_skews skews;
  double *scratch, *sums;
} bayes_scratch;

static size_t rows_scratch(const sae_model *model, sae_posterior_rows rows) {
  return rows.effects ? sae_variance_scratch(sae_latent_of(model), rows.effects) : 0;
}

static void carve_scratch(const bayes_task *task, sae_workspace *space, bayes_scratch *s) {
  const sae_bayes_job *job = task->job;
  const size_t m = task->model->survey.m;
  sae_carve_posterior(task->model, space, &s->at);
  s->scratch = sae_carve(space, rows_scratch(task->model, job->targets));
  s->sums = sae_carve(space, job->check ? 5 * m : 0);
  sae_skews *skews = &s->skews;
  double **by_area[] = {&skews->centre, &skews->spread, &skews->bend, &skews->twist,
                        &skews->change};
  for (size_t k = 0; k < sizeof by_area / sizeof by_area[0]; k++)
    *by_area[k] = sae_carve(space, m);
  skews->logs = sae_carve(space, job->areas.effects ? SAE_SITE_POINTS * m : 0);
  skews->scratch = sae_carve(space, rows_scratch(task->model, job->areas));
}

/* A row's density given the others is the likelihood's mean ratio to its site, over the mean of one
 * over the site. */
static double left_out_density(const sae_posterior *at, size_t i, double df) {
  const sae_system *s = &at->system;
  const bool is_normal = sae_is_normal(s->latent);
  const double precision = is_normal ? s->second[i] : at->sites[s->n + i];
  const double left = 1 - precision * at->variance[i];
  const double mean = at->mean[i];
  if (!(left > 1e-8))
    return NAN;
  if (is_normal) {
    const double variance = (isfinite(df) ? at->squares / (df - 2) : 1) / (precision * left);
    const double error = (s->first[i] - mean) / left;
    return -(log(6.283185307179586 * variance) + error * error / variance) / 2;
  }
  const double slope = at->sites[i] - precision * mean;
  return at->log_ratio[i] + sae_row_constant(s, i) + mean * (at->sites[i] - precision * mean / 2) +
         (log(left) - slope * slope * at->variance[i] / left) / 2;
}

/* Leaves a draw in `step`, laid out as the mode, and returns its factor on the variances. */
static double draw_once(const sae_posterior *at, uint64_t seed, int number, double df) {
  const sae_system *s = &at->system;
  const sae_stream stream =
      sae_stream_for(seed, 0, SAE_FOR_CHAINS, (uint32_t)(number < 0 ? -number : number), 0);
  double factor = 1;
  if (isfinite(df)) {
    const double shape = df / 2;
    sae_normals(stream, s->length, 1, &factor);
    sae_gamma_variates(stream, 0, 1, &shape, &factor);
    factor = at->squares / (df * factor);
  }
  sae_normals(stream, 0, s->length, s->step);
  sae_draw_bordered(&s->posterior, s->latent->constraints, s->posterior.borders, s->latent->member,
                    s->step);
  sae_vec->combine(s->length, 1, s->mode, (number < 0 ? -1 : 1) * sqrt(factor), s->step, 0,
                   s->step);
  return factor;
}

static void store_draw(const sae_bayes_job *job, const bayes_scratch *s, const double *params,
                       size_t draw, double factor) {
  const sae_system *system = &s->at.system;
  const sae_model *model = system->model;
  const size_t p = model->survey.p;
  double *own = job->drawn_params + draw * model->n_params;
  sae_scales scales = system->scales;
  for (size_t b = 0; b < system->latent->blocks; b++)
    sae_vec->affine(system->latent->block[b].rank * system->latent->block[b].rank, sqrt(factor),
                    scales.root[b], 0, scales.root[b]);
  scales.shape /= factor;
  memcpy(own, params, model->n_params * sizeof(double));
  sae_write_scales(system->latent, &scales, own);
  sae_vec->linear(p, p, model->survey.basis, p, system->step + system->length - p, own);
  sae_vec->combine(p, 1, own, 1, params, 0, own);
  if (job->areas.effects) {
    sae_skew_draw(system, job->areas, &s->skews);
    for (size_t area = 0; area < model->survey.m; area++)
      system->step[job->intercept[area]] += s->skews.change[area] / fmax(*scales.root[0], 1e-100);
  }
  if (job->targets.effects)
    sae_apply_rows(system, job->targets, system->step, s->scratch,
                   job->drawn + draw * job->targets.effects->count);
  else
    sae_vec->affine(system->effects, 1 / sqrt(factor), system->step, 0,
                    job->drawn + draw * system->effects);
}

/* Each area's draws are weighed by its own rows alone, since weights over all rows would vary too
 * much. `log_ratio` keeps them near 1. */
static void check_areas(const sae_bayes_job *job, const bayes_scratch *s, double *out) {
  const sae_posterior *at = &s->at;
  const sae_survey *survey = &at->system.model->survey;
  memset(s->sums, 0, 5 * survey->m * sizeof(double));
  for (int draw = 0; draw < CHECK_DRAWS; draw++) {
    draw_once(at, 0, (draw % 2 ? -1 : 1) * (draw / 2 + 1), INFINITY);
    sae_spread_effects(&at->system, at->system.step, at->eta);
    sae_vec->combine(survey->n, 1, at->eta, 1, at->system.base, 0, at->eta);
    sae_log_ratios(at);
    sae_vec->combine(survey->n, 1, at->density, -1, at->log_ratio, 0, at->density);
    double *skewed = memcpy(at->moment[0], at->eta, survey->n * sizeof(double));
    if (job->areas.effects) {
      sae_skew_draw(&at->system, job->areas, &s->skews);
      for (size_t area = 0; area < survey->m; area++)
        for (int i = survey->start[area]; i < survey->start[area + 1]; i++)
          skewed[i] += s->skews.change[area];
    }
    at->system.latent->family->mean(survey->n, at->eta);
    at->system.latent->family->mean(survey->n, skewed);
    for (size_t area = 0; area < survey->m; area++) {
      const size_t first = (size_t)survey->start[area];
      const size_t n = (size_t)survey->start[area + 1] - first;
      const double weight = exp(sae_vec->sum(n, at->density + first));
      const double value = sae_vec->sum(n, at->eta + first);
      const double own = sae_vec->sum(n, skewed + first);
      const double terms[] = {weight, weight * value, weight * value * value, own, own * own};
      sae_vec->combine(5, 1, s->sums + 5 * area, 1, terms, 0, s->sums + 5 * area);
    }
    if (!sae_continue(at->system.worker, 20 * survey->n))
      return;
  }
  for (const double *sums = s->sums; sums < s->sums + 5 * survey->m; sums += 5) {
    const double mean = sums[3] / CHECK_DRAWS;
    const double spread = sqrt(sums[4] / CHECK_DRAWS - mean * mean);
    const double weighted = sums[1] / sums[0];
    *out++ = (weighted - mean) / spread;
    *out++ = sqrt(sums[2] / sums[0] - weighted * weighted) / spread - 1;
  }
}

static void store_targets(const sae_bayes_job *job, bayes_scratch *s, size_t point) {
  sae_system *system = &s->at.system;
  const size_t at = point * job->targets.effects->count;
  sae_apply_rows(system, job->targets, system->mode, s->scratch, job->mean + at);
  sae_invert_sparse(&system->posterior.sparse);
  sae_combination_variances(system, job->targets.effects, false, job->targets.x, s->scratch,
                            job->variance + at);
}

static void store_coefficients(const sae_system *s, double *shift, double *root) {
  const sae_bordered *matrix = &s->posterior;
  const size_t p = s->model->survey.p;
  memcpy(shift, s->mode + s->length - p, p * sizeof(double));
  const double *corner = matrix->g + (s->length - p) * matrix->borders + s->constraints;
  for (size_t j = 0; j < p; j++)
    for (size_t k = 0; k < p; k++)
      *root++ =
          k > j ? 0 : corner[k * matrix->borders + j] / sqrt(matrix->pivot[s->constraints + j]);
}

static sae_status take_point(const void *data, size_t point, double *block, sae_worker *worker) {
  const bayes_task *task = data;
  const sae_bayes_job *job = task->job;
  const size_t n = task->model->survey.n;
  const double *params = job->params + point * task->model->n_params;
  const double df = sae_residual_df(task->model);
  bayes_scratch s;
  carve_scratch(task, SAE_CARVING(block), &s);
  s.at.system.worker = worker;
  sae_start start = job->start;
  if (start.sites && !job->shares_sites)
    start.sites += 2 * n * point;
  const sae_status status = sae_take_posterior(&s.at, params, start);
  job->evidence[point] = NAN;
  if (status != SAE_OK) /* a point without evidence has no weight */
    return status == SAE_STOPPED || job->mean || job->drawn ? status : SAE_OK;
  job->evidence[point] = s.at.evidence;
  job->squares[point] = s.at.squares;
  job->converged[point] = s.at.converged;
  if (job->sites)
    memcpy(job->sites + 2 * n * point, s.at.sites, 2 * n * sizeof(double));
  for (size_t i = 0; i < n && job->left_out; i++)
    job->left_out[point * n + i] = left_out_density(&s.at, i, df);
  const size_t p = task->model->survey.p;
  if (job->shift)
    store_coefficients(&s.at.system, job->shift + point * p, job->root + point * p * p);
  if (job->mean)
    store_targets(job, &s, point);
  if (job->areas.effects)
    sae_take_skews(&s.at, job->areas, &s.skews);
  if (job->check)
    check_areas(job, &s, job->check + 2 * task->model->survey.m * point);
  for (int draw = job->drawn ? job->draw_start[point] : 0;
       job->drawn && draw < job->draw_start[point + 1]; draw++) {
    store_draw(job, &s, params, (size_t)draw, draw_once(&s.at, job->seed, job->number[draw], df));
    if (!sae_continue(worker, 2 * sae_pattern_size(&s.at.system.latent->pattern)))
      return SAE_STOPPED;
  }
  return SAE_OK;
}

sae_status sae_run_bayes(const sae_model *model, const sae_host *host, const sae_bayes_job *job) {
  const bayes_task task = {model, job};
  sae_workspace size = {0};
  bayes_scratch s;
  carve_scratch(&task, &size, &s);
  return sae_run(
      host, (sae_tasks){
                .run = take_point, .job = &task, .count = job->points, .scratch_size = size.used});
}
