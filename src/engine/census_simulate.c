/* Indicators that need a whole population. A task is one domain and one fit: it averages over L
 * simulated populations, and in a bootstrap replicate also draws the true one. */
#include "census.h"

#include <string.h>

typedef struct {
  const sae_pass *pass;
  const size_t *unit_start; /* segments + 1: the units to predict before each segment */
  size_t largest;           /* units in the largest domain */
} simulation_job;

/* A domain's arrays hold the units to predict, segment by segment, and then the observed ones. */
typedef struct {
  sae_area_scratch area;
  double *eta, *scale, *weight, *y, *sorting, *sums;
} simulation_scratch;

typedef struct {
  const simulation_job *job;
  simulation_scratch s;
  sae_worker *worker;
  size_t fit, first_segment, end_segment, units;
  bool has_scale;
} domain_task;

static simulation_scratch carve_scratch(const simulation_job *job, sae_workspace *space) {
  simulation_scratch s;
  s.area = sae_carve_area_scratch(job->pass->model, space);
  s.eta = sae_carve(space, job->largest * job->pass->model->predictors);
  s.scale = sae_carve(space, job->largest);
  s.weight = sae_carve(space, job->largest);
  s.y = sae_carve(space, job->largest);
  s.sorting = sae_carve(space, sae_population_scratch(job->largest));
  s.sums = sae_carve(space, job->pass->indicators.count);
  return s;
}

static size_t offset_of(const domain_task *task, size_t segment) {
  return task->job->unit_start[segment] - task->job->unit_start[task->first_segment];
}

static void expand_cells(domain_task *task, const double *params) {
  const sae_pass *pass = task->job->pass;
  for (size_t segment = task->first_segment; segment < task->end_segment; segment++) {
    sae_units units;
    sae_start_units(&pass->census, segment, &units);
    while (sae_next_units(&pass->census, &units)) {
      const size_t at = offset_of(task, segment) + (size_t)units.position;
      double eta[SAE_WIDE_TILE];
      task->has_scale =
          sae_describe_units(pass, segment, &units, params, eta, task->s.scale + at) != NULL;
      for (size_t j = 0; j < pass->model->predictors; j++)
        memcpy(task->s.eta + j * task->job->largest + at, eta + j * SAE_TILE,
               units.n * sizeof(double));
      sae_unit_values(&units, pass->census.weight, task->s.weight + at);
    }
  }
}

/* Returns the number of units in the domain. */
static size_t append_observed(const domain_task *task) {
  const sae_pass *pass = task->job->pass;
  size_t at = offset_of(task, task->end_segment);
  for (size_t segment = task->first_segment; segment < task->end_segment; segment++) {
    const size_t first = (size_t)pass->census.observed_start[segment];
    const size_t n = (size_t)pass->census.observed_start[segment + 1] - first;
    const double *sample = sae_segment_sample(pass, task->fit, segment, task->s.area);
    sae_gather_observed(pass, segment, sample, first, n, task->s.y + at);
    for (size_t i = 0; i < n; i++)
      task->s.weight[at++] = pass->census.observed_weight[first + i];
  }
  return at;
}

/* Fills in a segment's units given the effect in the scratch: by drawing, or, without noise,
 * with their predictions. */
static void fill_segment(const domain_task *task, size_t segment, const double *params,
                         const sae_noise *noise) {
  const sae_model *model = task->job->pass->model;
  const size_t first = offset_of(task, segment);
  const size_t end = offset_of(task, segment + 1);
  for (size_t at = first; at < end; at += SAE_TILE) {
    double eta[SAE_WIDE_TILE];
    const sae_tile tile = {.n = sae_tile_length(at, end),
                           .eta = model->predictors > 1 ? eta : task->s.eta + at,
                           .scale = task->has_scale ? task->s.scale + at : NULL};
    for (size_t j = 0; j < model->predictors && model->predictors > 1; j++)
      memcpy(eta + j * SAE_TILE, task->s.eta + j * task->job->largest + at,
             tile.n * sizeof(double));
    if (noise)
      model->type->law->draw_units(model, params, task->s.area.effect, &tile, *noise, at - first,
                                   task->s.y + at);
    else
      model->type->law->plug_in(model, params, task->s.area.effect, &tile, task->s.y + at);
  }
}

/* Populations 2k and 2k + 1 take mirrored area effects, which cancels most of the simulation noise
 * that the effect would add. */
static void simulate_segment(const domain_task *task, size_t segment, const double *params,
                             uint32_t draw) {
  const sae_pass *pass = task->job->pass;
  const sae_law *law = pass->model->type->law;
  const sae_area_scratch area = task->s.area;
  sae_segment_posterior(pass, task->fit, segment, area, area.posterior);
  if (pass->type == SAE_PLUG_IN) {
    law->mode(pass->model, area.posterior, area.effect);
    fill_segment(task, segment, params, NULL);
    return;
  }
  const uint32_t number =
      pass->fits.replicates ? (uint32_t)pass->fits.replicates->number[task->fit] : 0;
  const sae_site site = sae_segment_site(&pass->census, segment);
  sae_noise noise = {
      .stream = sae_stream_for(pass->seed, site.own, SAE_FOR_SIMULATED_EFFECT, number, draw / 2),
      .parent =
          sae_stream_for(pass->seed, site.parent, SAE_FOR_SIMULATED_EFFECT, number, draw / 2)};
  law->draw_effect(pass->model, area.posterior, noise, draw % 2 == 1, area.effect);
  noise.stream = sae_stream_for(pass->seed, pass->census.units_place[segment],
                                SAE_FOR_SIMULATED_UNITS, number, draw);
  fill_segment(task, segment, params, &noise);
}

static bool add_population(const domain_task *task) {
  return sae_add_population(&task->job->pass->indicators, task->units, task->s.y, task->s.weight,
                            task->s.sorting, task->s.sums) &&
         sae_continue(task->worker, 200 + 10 * task->units);
}

static bool predict_domain(domain_task *task, size_t domain) {
  const sae_pass *pass = task->job->pass;
  const double *params = pass->fits.params + task->fit * pass->model->n_params;
  const bool is_random = pass->type != SAE_PLUG_IN && offset_of(task, task->end_segment) > 0;
  const size_t draws = is_random ? pass->simulations : 1;
  expand_cells(task, params);
  memset(task->s.sums, 0, pass->indicators.count * sizeof(double));
  for (size_t draw = 0; draw < draws; draw++) {
    for (size_t segment = task->first_segment; segment < task->end_segment; segment++)
      simulate_segment(task, segment, params, (uint32_t)draw);
    if (!add_population(task))
      return false;
  }
  sae_store_row(pass, pass->census.domains, domain, task->fit, task->s.sums, (double)draws,
                pass->predicted);
  return true;
}

/* The same streams as in census_sums.c, so all indicators of a replicate describe one population.
 */
static bool draw_true_domain(domain_task *task, size_t domain) {
  const sae_pass *pass = task->job->pass;
  const sae_replicate replicate = sae_replicate_at(pass->model, pass->fits.replicates, task->fit);
  expand_cells(task, replicate.params);
  for (size_t segment = task->first_segment; segment < task->end_segment; segment++) {
    sae_true_effect(pass->model, &replicate, sae_segment_site(&pass->census, segment),
                    task->s.area.posterior, task->s.area.effect);
    const sae_noise noise =
        sae_replicate_noise(&replicate, pass->census.units_place[segment], SAE_FOR_TRUE_UNITS);
    fill_segment(task, segment, replicate.params, &noise);
  }
  memset(task->s.sums, 0, pass->indicators.count * sizeof(double));
  if (!add_population(task))
    return false;
  sae_store_row(pass, pass->census.domains, domain, task->fit, task->s.sums, 1, pass->truth);
  return true;
}

static sae_status simulate_domain(const void *data, size_t index, double *block,
                                  sae_worker *worker) {
  const simulation_job *job = data;
  const sae_pass *pass = job->pass;
  const size_t domain = index / pass->fits.count;
  const simulation_scratch scratch = carve_scratch(job, SAE_CARVING(block));
  domain_task task = {.job = job,
                      .s = scratch,
                      .worker = worker,
                      .fit = index % pass->fits.count,
                      .first_segment = (size_t)pass->census.domain_start[domain],
                      .end_segment = (size_t)pass->census.domain_start[domain + 1]};
  task.units = append_observed(&task);
  if (task.units == 0)
    return SAE_OK;
  const bool done =
      predict_domain(&task, domain) && (!pass->truth || draw_true_domain(&task, domain));
  return done ? SAE_OK : SAE_STOPPED;
}

sae_status sae_census_simulate(const sae_pass *pass) {
  const sae_census *census = &pass->census;
  size_t *unit_start = pass->host->allocate(census->segments + 1, sizeof(size_t));
  unit_start[0] = 0;
  for (size_t segment = 0; segment < census->segments; segment++) {
    unit_start[segment + 1] = unit_start[segment];
    for (int cell = census->cell_start[segment]; cell < census->cell_start[segment + 1]; cell++)
      unit_start[segment + 1] += (size_t)census->count[cell];
  }
  simulation_job job = {.pass = pass, .unit_start = unit_start};
  for (size_t domain = 0; domain < census->domains; domain++) {
    const int first = census->domain_start[domain];
    const int end = census->domain_start[domain + 1];
    const size_t units = unit_start[end] - unit_start[first] +
                         (size_t)(census->observed_start[end] - census->observed_start[first]);
    job.largest = units > job.largest ? units : job.largest;
  }
  sae_workspace size = {0};
  carve_scratch(&job, &size);
  return sae_run(pass->host,
                 (sae_tasks){.run = simulate_domain,
                             .job = &job,
                             .count = census->domains * pass->fits.count,
                             .scratch_size = size.used,
                             .serial = sae_has_kind(&pass->indicators, SAE_USER_FUNCTION)});
}
