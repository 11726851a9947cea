/* Additive indicators. A task is a run of segments and a block of fits, and takes each tile of the
 * census through all fits of the block while it is in cache. */
#include "census_errors.h"

#include <string.h>

enum { BLOCK = 25 };
_Static_assert(SAE_WIDE_TILE > SAE_AT_ONCE * SAE_TILE, "a wide tile holds the predictors");

typedef struct {
  const sae_pass *pass;
  /* One for each fit, then, in an infinite population, one for each replicate's truth. */
  sae_predictor *predictors;
  size_t largest_table;
  sae_truths truths;  /* if there are squares */
  size_t run, blocks; /* segments in a task, and blocks of fits */
} sums_job;

typedef struct {
  sae_area_scratch area;
  double *posteriors;           /* posterior_size x BLOCK */
  double *effects;              /* effect_size x BLOCK */
  double *predicted, *truth;    /* indicators x BLOCK */
  double *known, *own, *actual; /* the same: see sae_store_squares */
  double *masses;
  sae_error_scratch errors;
} sums_scratch;

static sums_scratch carve_scratch(const sums_job *job, sae_workspace *space) {
  const sae_model *model = job->pass->model;
  sums_scratch s = {0};
  s.area = sae_carve_area_scratch(model, space);
  s.posteriors = sae_carve(space, model->posterior_size * BLOCK);
  s.effects = sae_carve(space, model->effect_size * BLOCK);
  s.predicted = sae_carve(space, job->pass->indicators.count * BLOCK);
  s.truth = sae_carve(space, job->pass->indicators.count * BLOCK);
  s.known = sae_carve(space, job->pass->indicators.count * BLOCK);
  s.own = sae_carve(space, job->pass->indicators.count * BLOCK);
  s.actual = sae_carve(space, job->pass->indicators.count * BLOCK);
  s.masses = sae_carve(space, job->largest_table);
  if (job->pass->squares.square)
    s.errors = sae_carve_error_scratch(&job->truths, BLOCK, space);
  return s;
}

static void predictor_posterior(const sae_pass *pass, size_t predictor, size_t segment, size_t end,
                                sae_area_scratch s, double *posterior) {
  (void)end;
  if (predictor < pass->fits.count) {
    sae_segment_posterior(pass, predictor, segment, s, posterior);
    return;
  }
  const sae_replicate replicate =
      sae_replicate_at(pass->model, pass->fits.replicates, predictor - pass->fits.count);
  sae_true_effect(pass->model, &replicate, sae_segment_site(&pass->census, segment), posterior,
                  s.effect);
  pass->model->type->law->point_mass(pass->model, s.effect, posterior);
}

static bool plugs_in(const sums_job *job, size_t predictor) {
  return job->pass->type == SAE_PLUG_IN && predictor < job->pass->fits.count;
}

/* A plug-in prediction needs no table, but its truth does. */
static sae_status make_predictors(sums_job *job) {
  const sae_pass *pass = job->pass;
  const sae_fits *fits = &pass->fits;
  const size_t count = fits->count * (pass->truth && pass->census.infinite ? 2 : 1);
  job->predictors = pass->host->allocate(count, sizeof(sae_predictor));
  for (size_t i = 0; i < count; i++) {
    const size_t fit = i % fits->count;
    job->predictors[i] = (sae_predictor){
        .params = i == fit ? fits->params + fit * pass->model->n_params
                           : sae_replicate_at(pass->model, fits->replicates, fit).params,
        .line = i == fit ? fits->line[fit] : fits->true_line[fit],
        .indicators = &pass->indicators};
  }
  const size_t first = plugs_in(job, 0) ? fits->count : 0;
  return sae_make_tables(pass,
                         (sae_table_order){job->predictors, first, count, 1, predictor_posterior},
                         &job->largest_table);
}

static bool add_tile(const sums_job *job, size_t index, const double *posterior,
                     const sae_tile *tile, const sums_scratch *s, double *sums) {
  const sae_model *model = job->pass->model;
  const sae_predictor *predictor = &job->predictors[index];
  if (!plugs_in(job, index)) {
    sae_expect(model, predictor, posterior, tile, s->masses, sums);
    return true;
  }
  SAE_ALIGNED double y[SAE_WIDE_TILE];
  model->type->law->mode(model, posterior, s->area.effect);
  model->type->law->plug_in(model, predictor->params, s->area.effect, tile, y);
  return sae_add_sums(predictor->indicators, predictor->line, tile->line, tile->n, y, tile->weight,
                      sums);
}

/* Describes the rows under as many of the predictors as can share one reading of them, and returns
 * how many that is. Their linear predictors are SAE_TILE apart in `eta`. */
static size_t describe_some(const sae_model *model, const sae_predictor *predictors, size_t count,
                            const sae_covariates *rows, double *eta, double *buffer,
                            const double **scale) {
  if (count < SAE_AT_ONCE || !model->type->law->is_plain || rows->offset) {
    *scale = model->type->law->describe(model, predictors->params, rows, eta, buffer);
    return 1;
  }
  const double *betas[SAE_AT_ONCE];
  for (size_t b = 0; b < SAE_AT_ONCE; b++)
    betas[b] = predictors[b].params;
  sae_vec->linear_at_once(rows->n, model->survey.p, rows->x, rows->stride, betas, eta, SAE_TILE);
  *scale = rows->scale;
  return SAE_AT_ONCE;
}

/* Adds the expected sums of the segment's cells under predictors first, first + 1, ... */
static bool add_expected(const sums_job *job, const sae_census *census, sae_share part,
                         size_t first, const sums_scratch *s, sae_worker *worker, double *sums) {
  const sae_model *model = job->pass->model;
  const size_t count = job->pass->indicators.count;
  for (size_t b = 0; b < part.n_fits; b++)
    predictor_posterior(job->pass, first + b, part.segment, 0, s->area,
                        s->posteriors + b * model->posterior_size);
  const size_t end = (size_t)census->cell_start[part.segment + 1];
  for (size_t at = (size_t)census->cell_start[part.segment]; at < end; at += SAE_TILE) {
    SAE_ALIGNED double eta[SAE_WIDE_TILE];
    SAE_ALIGNED double weight[SAE_TILE];
    double scale[SAE_TILE];
    sae_tile tile = {.n = sae_tile_length(at, end),
                     .eta = eta,
                     .weight = weight,
                     .line = census->line ? census->line + at : NULL};
    sae_vec->multiply(tile.n, census->count + at, census->weight + at, weight);
    const sae_covariates rows = sae_cell_rows(census, part.segment, at, tile.n);
    for (size_t b = 0, described = 0; b < part.n_fits; b++, tile.eta += SAE_TILE) {
      if (b == described) {
        described += describe_some(model, job->predictors + first + b, part.n_fits - b, &rows, eta,
                                   scale, &tile.scale);
        tile.eta = eta;
      }
      if (!add_tile(job, first + b, s->posteriors + b * model->posterior_size, &tile, s,
                    sums + b * count))
        return false;
      /* The size of a posterior stands for the cost of integrating over it. */
      if (!sae_continue(worker, 2 * tile.n * model->posterior_size))
        return false;
    }
  }
  return true;
}

/* The predicted sums of the segment's cells that the squares take: from the strata where those
 * serve. `sums` already has those of every cell, if the pass stores them. */
static bool predict_for_squares(const sums_job *job, sae_share part, const sums_scratch *s,
                                sae_worker *worker, double *sums) {
  const sae_truths *truths = &job->truths;
  const size_t count = job->pass->indicators.count;
  const size_t end = part.first_fit + part.n_fits;
  for (sae_share some = part; some.first_fit < end; some.first_fit += some.n_fits) {
    const size_t first = some.first_fit;
    const bool serves = sae_strata_serve(truths, part.segment, first);
    some.n_fits = 1;
    while (first + some.n_fits < end &&
           sae_strata_serve(truths, part.segment, first + some.n_fits) == serves)
      some.n_fits++;
    if (!serves && job->pass->predicted)
      continue;
    double *own =
        memset(sums + (first - part.first_fit) * count, 0, some.n_fits * count * sizeof(double));
    const sae_pass *pass = serves ? &truths->strata.pass : job->pass;
    if (!add_expected(job, &pass->census, some, first, s, worker, own))
      return false;
    for (size_t i = 0; i < some.n_fits * count && serves; i++) {
      const size_t at = part.segment * count + i % count;
      own[i] = truths->shift[at] + truths->factor[at] * own[i];
    }
  }
  return true;
}

/* Draws every unit of the segment's cells in each replicate, and adds their sums to the truth. */
static bool add_drawn(const sums_job *job, sae_share part, const sums_scratch *s,
                      sae_worker *worker) {
  const sae_pass *pass = job->pass;
  const sae_model *model = pass->model;
  const sae_census *census = &pass->census;
  sae_replicate replicates[BLOCK];
  for (size_t b = 0; b < part.n_fits; b++) {
    replicates[b] = sae_replicate_at(model, pass->fits.replicates, part.first_fit + b);
    sae_true_effect(model, &replicates[b], sae_segment_site(census, part.segment),
                    s->area.posterior, s->effects + b * model->effect_size);
  }
  sae_units units;
  sae_start_units(census, part.segment, &units);
  while (sae_next_units(census, &units)) {
    SAE_ALIGNED double eta[SAE_WIDE_TILE];
    SAE_ALIGNED double weight[SAE_TILE];
    double scale[SAE_TILE];
    SAE_ALIGNED double y[SAE_WIDE_TILE];
    double count[SAE_TILE];
    double line[SAE_TILE];
    sae_tile tile = {
        .n = units.n, .eta = eta, .weight = weight, .count = census->pooled ? count : NULL};
    sae_unit_values(&units, census->weight, weight);
    if (census->line) {
      sae_unit_values(&units, census->line, line);
      tile.line = line;
    }
    if (census->pooled) {
      sae_unit_values(&units, census->count, count);
      sae_vec->multiply(tile.n, weight, count, weight);
    }
    for (size_t b = 0; b < part.n_fits; b++) {
      const sae_replicate *replicate = &replicates[b];
      if (b == 0 || !pass->fits.replicates->shared)
        tile.scale = sae_describe_units(pass, part.segment, &units, replicate->params, eta, scale);
      model->type->law->draw_units(
          model, replicate->params, s->effects + b * model->effect_size, &tile,
          sae_replicate_noise(replicate, census->units_place[part.segment], SAE_FOR_TRUE_UNITS),
          units.position, y);
      if (!sae_add_sums(&pass->indicators, pass->fits.true_line[part.first_fit + b], tile.line,
                        tile.n, y, weight, s->truth + b * pass->indicators.count))
        return false;
    }
    if (!sae_continue(worker, 4 * tile.n * part.n_fits))
      return false;
  }
  return true;
}

/* Adds what one fit expects of the segment's observed units. */
static void add_ignored(const sums_job *job, size_t fit, size_t segment, const sums_scratch *s,
                        double *sums) {
  const sae_model *model = job->pass->model;
  const sae_census *census = &job->pass->census;
  sae_segment_posterior(job->pass, fit, segment, s->area, s->posteriors);
  for (int i = census->observed_start[segment]; i < census->observed_start[segment + 1]; i++) {
    const sae_covariates row = sae_survey_rows(&model->survey, (size_t)census->area[segment],
                                               (size_t)census->observed_unit[i], 1);
    double eta = 0;
    double scale = 0;
    sae_tile tile = {.n = 1, .eta = &eta, .weight = census->observed_weight + i};
    tile.scale = model->type->law->describe(model, job->predictors[fit].params, &row, &eta, &scale);
    add_tile(job, fit, s->posteriors, &tile, s, sums);
  }
}

/* The sampled units' sums go to `known` under the fits' own lines, and to `truth` under the true
 * ones. */
static bool add_observed(const sums_job *job, sae_share part, const sums_scratch *s,
                         sae_worker *worker) {
  const sae_pass *pass = job->pass;
  const sae_indicators *set = &pass->indicators;
  const size_t first = (size_t)pass->census.observed_start[part.segment];
  const size_t end = (size_t)pass->census.observed_start[part.segment + 1];
  for (size_t b = 0; b < part.n_fits && first < end; b++) {
    const size_t fit = part.first_fit + b;
    if (pass->census.ignores_observed)
      add_ignored(job, fit, part.segment, s, s->predicted + b * set->count);
    const double *sample = sae_segment_sample(pass, fit, part.segment, s->area);
    for (size_t at = first; at < end; at += SAE_TILE) {
      SAE_ALIGNED double y[SAE_WIDE_TILE];
      const size_t n = sae_tile_length(at, end);
      const double *weight = pass->census.observed_weight + at;
      const double *lines = pass->census.observed_line ? pass->census.observed_line + at : NULL;
      sae_gather_observed(pass, part.segment, sample, at, n, y);
      if (!sae_add_sums(set, pass->fits.line[fit], lines, n, y, weight,
                        s->known + b * set->count) ||
          (pass->lines_differ && !sae_add_sums(set, pass->fits.true_line[fit], lines, n, y, weight,
                                               s->truth + b * set->count)) ||
          !sae_continue(worker, 4 * n))
        return false;
    }
  }
  if (!pass->lines_differ)
    memcpy(s->truth, s->known, set->count * part.n_fits * sizeof(double));
  return true;
}

/* `actual` comes with the errors of the sampled units that are predicted. */
static bool store_squares(const sums_job *job, sae_share part, const sums_scratch *s,
                          sae_worker *worker) {
  if (!predict_for_squares(job, part, s, worker, s->own))
    return false;
  for (size_t i = 0; i < job->pass->indicators.count * part.n_fits; i++) {
    s->own[i] += s->actual[i];
    s->actual[i] = s->own[i] + (s->known[i] - s->truth[i]);
  }
  return sae_store_squares(&job->truths, part, s->own, s->actual, &s->errors, worker);
}

static bool sum_segment(const sums_job *job, sae_share part, const sums_scratch *s,
                        sae_worker *worker) {
  const sae_pass *pass = job->pass;
  const size_t count = pass->indicators.count;
  const size_t size = count * part.n_fits;
  const bool is_ignored = pass->census.ignores_observed;
  memset(s->predicted, 0, size * sizeof(double));
  memset(s->known, 0, size * sizeof(double));
  memset(s->truth, 0, size * sizeof(double));
  /* Otherwise the sampled units cancel in the errors. */
  const bool needs_sample =
      pass->predicted || pass->truth || pass->lines_differ || pass->census.ignores_observed;
  memset(s->own, 0, size * sizeof(double));
  if ((needs_sample && !add_observed(job, part, s, worker)) ||
      (pass->predicted &&
       !add_expected(job, &pass->census, part, part.first_fit, s, worker, s->own)))
    return false;
  for (size_t i = 0; i < size; i++) {
    s->actual[i] = is_ignored ? s->predicted[i] - s->known[i] : 0;
    s->predicted[i] += s->own[i];
    s->predicted[i] += is_ignored ? 0 : s->known[i];
  }
  bool going = !pass->squares.square || store_squares(job, part, s, worker);
  if (going && pass->truth)
    going = pass->census.infinite
                ? add_expected(job, &pass->census, part, pass->fits.count + part.first_fit, s,
                               worker, s->truth)
                : add_drawn(job, part, s, worker);
  for (size_t b = 0; b < part.n_fits && going; b++) {
    const size_t rows = pass->census.segments;
    const size_t fit = part.first_fit + b;
    if (pass->predicted)
      sae_store_row(pass, rows, part.segment, fit, s->predicted + b * count, pass->predicted);
    if (pass->truth)
      sae_store_row(pass, rows, part.segment, fit, s->truth + b * count, pass->truth);
  }
  return going;
}

static sae_status sum_segments(const void *data, size_t index, double *block, sae_worker *worker) {
  const sums_job *job = data;
  const sums_scratch s = carve_scratch(job, SAE_CARVING(block));
  sae_share part = {.segment = index / job->blocks * job->run,
                    .first_fit = index % job->blocks * BLOCK};
  const size_t left = job->pass->fits.count - part.first_fit;
  part.n_fits = left < BLOCK ? left : BLOCK;
  for (size_t i = 0; i < job->run && part.segment < job->pass->census.segments; i++, part.segment++)
    if (!sum_segment(job, part, &s, worker))
      return SAE_STOPPED;
  return SAE_OK;
}

static sae_tasks describe_tasks(const sums_job *job) {
  /* Waking the threads would take longer than the work. */
  const bool is_small =
      !job->pass->fits.replicates && job->pass->census.cells * job->pass->fits.count < 10000;
  sae_workspace size = {0};
  carve_scratch(job, &size);
  return (sae_tasks){.run = sum_segments,
                     .job = job,
                     .count = (job->pass->census.segments + job->run - 1) / job->run * job->blocks,
                     .scratch_size = size.used,
                     .serial = is_small || sae_has_kind(&job->pass->indicators, SAE_USER_ADDITIVE)};
}

sae_status sae_census_sums(const sae_pass *pass) {
  sums_job job = {.pass = pass,
                  .run = 1 + pass->census.segments / 128,
                  .blocks = (pass->fits.count + BLOCK - 1) / BLOCK};
  sae_status status = make_predictors(&job);
  if (status == SAE_OK && pass->squares.square)
    status = sae_prepare_truths(pass, job.predictors, &job.truths);
  return status == SAE_OK ? sae_run(pass->host, describe_tasks(&job)) : status;
}
