/* Indicators that need a whole population. A task is one domain and one fit: it averages over L
 * simulated populations, and in a bootstrap replicate also draws the true one.
 *
 * With an anchor, a replicate repeats only a random few of the observed fit's populations, and
 * estimates their mean from how those few have changed. See docs/errors.md. */
#include "census.h"

#include <string.h>

/* A replicate's prediction rests on at least so many drawn units, and on two populations. */
enum { FEWEST_UNITS = 512 };
/* From so many drawn units, bins move Gini by at most about 1e-4 of itself. */
enum { FEWEST_TO_BIN = 2500 };

typedef struct {
  const sae_pass *pass;
  const size_t *unit_start; /* segments + 1: the units to predict before each segment */
  size_t largest;           /* units in the largest domain */
} simulation_job;

/* A domain's arrays hold the units to predict, segment by segment, and then the observed ones. */
typedef struct {
  sae_area_scratch area;
  double *eta, *scale, *weight, *y, *sorting;
  double *values, *sums, *spread; /* one for each indicator */
  double *params;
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
  s.values = sae_carve(space, job->pass->indicators.count);
  s.sums = sae_carve(space, job->pass->indicators.count);
  s.spread = sae_carve(space, job->pass->indicators.count);
  s.params = sae_carve(space, job->pass->model->n_params);
  return s;
}

static size_t offset_of(const domain_task *task, size_t segment) {
  return task->job->unit_start[segment] - task->job->unit_start[task->first_segment];
}

static void expand_cells(domain_task *task, const double *params) {
  const sae_pass *pass = task->job->pass;
  for (size_t segment = task->first_segment; segment < task->end_segment; segment++) {
    const int *cells = pass->census.cell_start + segment;
    sae_units units;
    sae_start_units(&pass->census, segment, &units);
    units.all_single =
        offset_of(task, segment + 1) - offset_of(task, segment) == (size_t)(cells[1] - cells[0]);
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
                             uint32_t number, uint32_t draw) {
  const sae_pass *pass = task->job->pass;
  const sae_law *law = pass->model->type->law;
  const sae_area_scratch area = task->s.area;
  sae_segment_posterior(pass, task->fit, segment, area, area.posterior);
  if (pass->type == SAE_PLUG_IN) {
    law->mode(pass->model, area.posterior, area.effect);
    fill_segment(task, segment, params, NULL);
    return;
  }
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

/* Leaves the indicators of the domain's units in `values`. */
static bool measure(const domain_task *task) {
  const sae_indicators *set = &task->job->pass->indicators;
  const bool may_bin =
      task->job->pass->type != SAE_PLUG_IN && offset_of(task, task->end_segment) >= FEWEST_TO_BIN;
  memset(task->s.values, 0, set->count * sizeof(double));
  return sae_add_population(set, task->units, task->s.y, task->s.weight, may_bin, task->s.sorting,
                            task->s.values) &&
         sae_continue(task->worker, 200 + 10 * task->units);
}

/* `number` is the replicate whose random numbers it takes, or 0 for those of the observed fit. */
static bool simulate_population(domain_task *task, uint32_t number, size_t draw) {
  const sae_pass *pass = task->job->pass;
  const double *params = pass->fits.params + task->fit * pass->model->n_params;
  if (pass->model->joint_effects > 0) {
    sae_view view = sae_view_in(pass->model, params);
    view.number = number;
    view.draw = (int)draw;
    sae_write_view(pass->model, params, view, task->s.params);
    expand_cells(task, task->s.params);
  }
  for (size_t segment = task->first_segment; segment < task->end_segment; segment++)
    simulate_segment(task, segment, params, number, (uint32_t)draw);
  return measure(task);
}

/* `anchor` is NULL, or receives the populations' indicators. */
static bool average_all(domain_task *task, uint32_t number, size_t draws, double *anchor) {
  const sae_pass *pass = task->job->pass;
  const size_t count = pass->indicators.count;
  for (size_t draw = 0; draw < draws; draw++) {
    if (!simulate_population(task, number, draw))
      return false;
    for (size_t k = 0; k < count; k++)
      task->s.sums[k] += task->s.values[k];
    if (anchor && draw < pass->anchor.count)
      memcpy(anchor + draw * count, task->s.values, count * sizeof(double));
  }
  for (size_t k = 0; k < count; k++)
    task->s.sums[k] /= (double)draws;
  return true;
}

/* Populations come in mirrored pairs, which are independent. */
static bool finish_anchor(domain_task *task, double *anchor) {
  const sae_pass *pass = task->job->pass;
  const size_t count = pass->indicators.count;
  const size_t all = pass->anchor.count;
  double *mean = memcpy(anchor + all * count, task->s.sums, count * sizeof(double));
  double *excess = memset(mean + count, 0, count * sizeof(double));
  for (size_t draw = pass->simulations; draw < all; draw++) {
    if (!simulate_population(task, 0, draw))
      return false;
    for (size_t k = 0; k < count; k++) {
      anchor[draw * count + k] = task->s.values[k];
      mean[k] += (task->s.values[k] - mean[k]) / (double)(draw + 1);
    }
  }
  const double share = (1 / (double)pass->simulations - 1 / (double)all) / (double)(all - 2);
  for (size_t draw = 0; draw < all && share > 0; draw += 2) {
    for (size_t k = 0; k < count; k++) {
      const double gap = anchor[draw * count + k] + anchor[(draw + 1) * count + k] - 2 * mean[k];
      excess[k] += share * gap * gap;
    }
  }
  return true;
}

/* The difference estimator under simple random sampling without replacement. `spread` gets how much
 * more simulation variance it has than the estimate. */
static bool average_few(domain_task *task, uint32_t number, size_t few, const double *anchor) {
  const sae_pass *pass = task->job->pass;
  const size_t count = pass->indicators.count;
  const size_t all = pass->anchor.count;
  const sae_stream stream =
      sae_stream_for(pass->seed, pass->census.units_place[task->first_segment],
                     SAE_FOR_CHOSEN_POPULATIONS, number, 0);
  size_t left[SAE_MOST_ANCHORS];
  for (size_t i = 0; i < all; i++)
    left[i] = i;
  for (size_t i = 0; i < few && i < all; i++) {
    const size_t chosen = i + (size_t)(sae_uniform(stream, i) * (1 - 1e-12) * (double)(all - i));
    const size_t draw = left[chosen];
    left[chosen] = left[i];
    if (!simulate_population(task, 0, draw))
      return false;
    for (size_t k = 0; k < count; k++) {
      const double gap = task->s.values[k] - anchor[draw * count + k] - task->s.sums[k];
      task->s.sums[k] += gap / (double)(i + 1);
      task->s.spread[k] += gap * gap * (double)i / (double)(i + 1);
    }
  }
  for (size_t k = 0; k < count; k++) {
    task->s.sums[k] += anchor[all * count + k];
    task->s.spread[k] *= (1 / (double)few - 1 / (double)all) / (double)(few - 1);
    task->s.spread[k] -= anchor[(all + 1) * count + k];
  }
  return true;
}

static bool predict_domain(domain_task *task, size_t domain) {
  const sae_pass *pass = task->job->pass;
  const size_t count = pass->indicators.count;
  const sae_replicates *replicates = pass->fits.replicates;
  const uint32_t number = replicates             ? (uint32_t)replicates->number[task->fit]
                          : pass->fits.are_draws ? pass->fits.first_draw + (uint32_t)task->fit + 1
                                                 : 0;
  const size_t drawn = offset_of(task, task->end_segment);
  const size_t draws =
      pass->type != SAE_PLUG_IN && drawn > 0 && !pass->fits.are_draws ? pass->simulations : 1;
  const size_t few = drawn > FEWEST_UNITS / 2 || drawn == 0 ? 2 : FEWEST_UNITS / drawn;
  double *anchor = pass->anchor.values && 2 * few <= draws && 2 * few <= pass->anchor.count
                       ? pass->anchor.values + domain * (pass->anchor.count + 2) * count
                       : NULL;
  if (pass->model->joint_effects == 0)
    expand_cells(task, pass->fits.params + task->fit * pass->model->n_params);
  memset(task->s.sums, 0, count * sizeof(double));
  memset(task->s.spread, 0, count * sizeof(double));
  bool done = false;
  if (!anchor)
    done = average_all(task, number, draws, NULL);
  else if (replicates)
    done = average_few(task, number, few, anchor);
  else
    done = average_all(task, number, draws, anchor) && finish_anchor(task, anchor);
  if (!done)
    return false;
  sae_store_row(pass, pass->census.domains, domain, task->fit, task->s.sums, pass->predicted);
  return true;
}

/* The same streams as in census_sums.c, so all indicators of a replicate describe one population.
 * The prediction must still be in the scratch. */
static bool draw_true_domain(domain_task *task, size_t domain) {
  const sae_pass *pass = task->job->pass;
  const sae_replicate replicate = sae_replicate_at(pass->model, pass->fits.replicates, task->fit);
  expand_cells(task, replicate.params);
  double surprise = 0;
  double expected = 0;
  double before = 0; /* the mass of the area's earlier segments */
  for (size_t segment = task->first_segment; segment < task->end_segment; segment++) {
    if (pass->squares.level) {
      const size_t at = offset_of(task, segment);
      const double mass = sae_vec->sum(offset_of(task, segment + 1) - at, task->s.weight + at);
      sae_level levels[2];
      sae_segment_levels(pass, task->fit, segment, task->s.area, levels);
      surprise += levels->variance > 0 ? mass * (task->s.area.effect[0] - levels->mean) : 0;
      const uint64_t *place = pass->census.area_place + segment;
      before = segment > task->first_segment && place[0] == place[-1] ? before : 0;
      expected += mass * (mass + 2 * before) * levels->variance;
      before += mass;
    } else {
      sae_true_effect(pass->model, &replicate, sae_segment_site(&pass->census, segment),
                      task->s.area.posterior, task->s.area.effect);
    }
    const sae_noise noise =
        sae_replicate_noise(&replicate, pass->census.units_place[segment], SAE_FOR_TRUE_UNITS);
    fill_segment(task, segment, replicate.params, &noise);
  }
  if (!measure(task))
    return false;
  sae_store_row(pass, pass->census.domains, domain, task->fit, task->s.values, pass->truth);
  if (!pass->predicted)
    return true;
  for (size_t k = 0; k < pass->indicators.count; k++) {
    const double error = task->s.sums[k] - task->s.values[k];
    task->s.values[k] = error * error - task->s.spread[k];
  }
  if (pass->squares.square)
    sae_store_row(pass, pass->census.domains, domain, task->fit, task->s.values,
                  pass->squares.square);
  /* Most of a percentile's squared error is that of the levels, and grows with the percentile. */
  for (size_t k = 0; k < pass->indicators.count; k++)
    task->s.values[k] = task->s.sums[k] * task->s.sums[k] * (surprise * surprise - expected);
  if (pass->squares.level)
    sae_store_row(pass, pass->census.domains, domain, task->fit, task->s.values,
                  pass->squares.level);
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
  const bool done = (!pass->predicted || predict_domain(&task, domain)) &&
                    (!pass->truth || draw_true_domain(&task, domain));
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
