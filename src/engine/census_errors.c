#include "census_errors.h"

#include <math.h>
#include <string.h>

/* What is summed over a segment, for each replicate: the expected sums at the true level, at the
 * posterior's mean and root 3 spreads to each side, and the variance that the units add. */
enum { AT_TRUTH, AT_MEAN, BELOW, ABOVE, UNIT_VARIANCE, SUMS };
enum { FEWEST_PAIRS = 32 };
static const double ROOT_3 = 1.7320508075688772;

sae_error_scratch sae_carve_error_scratch(const sae_truths *truths, size_t fits,
                                          sae_workspace *space) {
  const sae_model *model = truths->pass->model;
  sae_error_scratch s;
  s.area = sae_carve_area_scratch(model, space);
  s.effects = sae_carve(space, model->effect_size * fits);
  s.masses = sae_carve(space, truths->largest_table);
  s.sums = sae_carve(space, SUMS * truths->pass->indicators.count * fits);
  s.levels = (sae_level *)sae_carve(space, (size_t)2 * SAE_LEVEL_SIZE * fits);
  return s;
}

/* A point mass at the prior's mode, with the level so many of its spreads higher. */
static void typical_effect(const sae_pass *pass, size_t segment, double spreads, sae_area_scratch s,
                           double *posterior) {
  const sae_model *model = pass->model;
  const sae_law *law = model->type->law;
  sae_area_prior(model, pass->fits.replicates->params, pass->census.area[segment], true, posterior);
  law->mode(model, posterior, s.effect);
  s.effect[0] += spreads * sqrt(law->level(model, posterior, NULL).variance);
  law->point_mass(model, s.effect, posterior);
}

static void farthest_effect(const sae_pass *pass, size_t predictor, size_t segment, size_t end,
                            sae_area_scratch s, double *posterior) {
  (void)predictor;
  typical_effect(pass, segment, end == 0 ? -6 : 6, s, posterior);
}

/* Adds the expected sums one spread below the typical effect, and then those above it. */
static bool add_typical(const sae_truths *truths, const sae_pass *pass, size_t segment,
                        const sae_error_scratch *s, sae_worker *worker, double *sums) {
  const sae_model *model = pass->model;
  const int *start = pass->census.cell_start + segment;
  for (int at = start[0]; at < start[1]; at += SAE_TILE) {
    sae_cell_tile cells;
    sae_read_cells(pass, segment, (size_t)at, truths->predictors->params, &cells);
    for (size_t side = 0; side < 2; side++) {
      typical_effect(pass, segment, side == 0 ? -1 : 1, s->area, s->area.posterior);
      sae_expect(model, truths->predictors, s->area.posterior, &cells.tile, s->masses,
                 sums + side * pass->indicators.count);
    }
    if (!sae_continue(worker, 20 * cells.tile.n))
      return false;
  }
  return true;
}

/* Makes the strata exact at those two effects. */
static sae_status calibrate(const void *data, size_t segment, double *block, sae_worker *worker) {
  const sae_truths *truths = data;
  const sae_pass *pass = truths->pass;
  const size_t count = pass->indicators.count;
  const sae_error_scratch s = sae_carve_error_scratch(truths, 1, SAE_CARVING(block));
  const int *cells = pass->census.cell_start + segment;
  const int *strata = truths->strata.pass.census.cell_start + segment;
  double *whole = memset(s.sums, 0, 4 * count * sizeof(double));
  double *part = whole + 2 * count;
  if (cells[1] - cells[0] > strata[1] - strata[0] &&
      !(add_typical(truths, pass, segment, &s, worker, whole) &&
        add_typical(truths, &truths->strata.pass, segment, &s, worker, part)))
    return SAE_STOPPED;
  for (size_t k = 0; k < count; k++) {
    const double rise = part[count + k] - part[k];
    const double factor = fabs(rise) > 1e-6 * fabs(part[k])
                              ? fmin(fmax((whole[count + k] - whole[k]) / rise, 0.25), 4)
                              : 1;
    truths->factor[segment * count + k] = factor;
    truths->shift[segment * count + k] =
        (whole[k] + whole[count + k] - factor * (part[k] + part[count + k])) / 2;
  }
  return SAE_OK;
}

/* A plug-in prediction of a rate is not smooth. */
static double *fit_distances(const sae_pass *pass, const sae_predictor *predictors) {
  const sae_law *law = pass->model->type->law;
  double *distance = sae_doubles(pass->host, pass->fits.count);
  double *work = sae_doubles(pass->host, pass->model->survey.p + 1);
  for (size_t fit = 0; fit < pass->fits.count; fit++)
    distance[fit] =
        law->distance && pass->type != SAE_PLUG_IN
            ? law->distance(pass->model, predictors + fit, pass->fits.replicates->params, work)
            : INFINITY;
  return distance;
}

sae_status sae_prepare_truths(const sae_pass *pass, const sae_predictor *predictors,
                              sae_truths *truths) {
  const sae_host *host = pass->host;
  const size_t others = pass->lines_differ ? 2 * pass->fits.count : 0;
  *truths =
      (sae_truths){.pass = pass,
                   .distance = fit_distances(pass, predictors),
                   .predictors = host->allocate(1 + others, sizeof(sae_predictor)),
                   .factor = sae_doubles(host, pass->census.segments * pass->indicators.count),
                   .shift = sae_doubles(host, pass->census.segments * pass->indicators.count)};
  for (size_t i = 0; i <= others; i++)
    truths->predictors[i] = (sae_predictor){
        .params = pass->fits.replicates->params,
        .indicators = &pass->indicators,
        .line =
            i == 0 ? pass->line : (i % 2 ? pass->fits.line : pass->fits.true_line)[(i - 1) / 2]};
  sae_status status = sae_stratify(pass, &truths->strata);
  if (status == SAE_OK)
    status = sae_make_tables(pass, (sae_table_order){truths->predictors, 0, 1, 2, farthest_effect},
                             &truths->largest_table);
  if (status == SAE_OK)
    status =
        sae_make_tables(&truths->strata.pass,
                        (sae_table_order){truths->predictors, 1, 1 + others, 2, farthest_effect},
                        &truths->largest_table);
  if (status != SAE_OK)
    return status;
  sae_workspace size = {0};
  sae_carve_error_scratch(truths, 1, &size);
  return sae_run(host, (sae_tasks){.run = calibrate,
                                   .job = truths,
                                   .count = pass->census.segments,
                                   .scratch_size = size.used,
                                   .serial = pass->census.cells < 10000,
                                   .preparatory = true});
}

static void add_expected(const sae_truths *truths, size_t fit, const double *effect,
                         sae_level level, const sae_tile *tile, const sae_error_scratch *s,
                         double *sums) {
  const sae_pass *pass = truths->pass;
  const sae_model *model = pass->model;
  const double step = ROOT_3 * sqrt(level.variance);
  const double at[] = {effect[0], level.mean, level.mean - step, level.mean + step};
  memcpy(s->area.effect, effect, model->effect_size * sizeof(double));
  for (size_t point = AT_TRUTH; point <= (step > 0 ? ABOVE : AT_TRUTH); point++) {
    s->area.effect[0] = at[point];
    model->type->law->point_mass(model, s->area.effect, s->area.posterior);
    sae_expect(model,
               truths->predictors + (pass->lines_differ ? 2 * fit + 1 + (point == AT_TRUTH) : 0),
               s->area.posterior, tile, s->masses, sums + point * pass->indicators.count);
  }
}

/* A tile with enough units to tell a variance: a short one is repeated. Its weights are half of the
 * strata's squares. */
static void repeat_cells(const sae_model *model, const sae_tile *tile, const double *square,
                         sae_cell_tile *out) {
  const size_t times = (FEWEST_PAIRS + tile->n - 1) / tile->n;
  for (size_t i = 0; i < times * tile->n; i++) {
    const size_t cell = i % tile->n;
    for (size_t j = 0; j < model->predictors; j++)
      out->eta[j * SAE_TILE + i] = tile->eta[j * SAE_TILE + cell];
    out->scale[i] = tile->scale ? tile->scale[cell] : 1;
    out->line[i] = tile->line ? tile->line[cell] : 1;
    out->weight[i] = square[cell] / (double)(2 * times);
  }
  out->tile = (sae_tile){.n = times * tile->n,
                         .eta = out->eta,
                         .weight = out->weight,
                         .scale = tile->scale ? out->scale : NULL,
                         .line = tile->line ? out->line : NULL};
}

/* A unit's variance is half the mean squared difference of two draws. */
static bool add_unit_variance(const sae_pass *pass, size_t segment, size_t fit, size_t position,
                              const double *effect, const sae_tile *tile, double *sums) {
  const sae_model *model = pass->model;
  const sae_replicate replicate = sae_replicate_at(model, pass->fits.replicates, fit);
  const size_t n = tile->n;
  SAE_ALIGNED double y[2][SAE_TILE];
  SAE_ALIGNED double h[2][SAE_TILE];
  sae_noise noise =
      sae_replicate_noise(&replicate, pass->census.units_place[segment], SAE_FOR_UNIT_VARIANCE);
  for (noise.stream.draw = 0; noise.stream.draw < 2; noise.stream.draw++)
    model->type->law->draw_units(model, replicate.params, effect, tile, noise, position,
                                 y[noise.stream.draw]);
  for (size_t k = 0; k < pass->indicators.count; k++) {
    const bool is_relative = tile->line && sae_takes_line(pass->indicators.kind[k]);
    for (size_t draw = 0; draw < 2; draw++) {
      memcpy(h[draw], y[draw], n * sizeof(double));
      for (size_t i = 0; is_relative && i < n; i++)
        h[draw][i] /= tile->line[i];
      if (!sae_additive_terms(&pass->indicators, k, is_relative ? 1 : pass->fits.true_line[fit], n,
                              h[draw]))
        return false;
    }
    sae_vec->combine(n, 1, h[0], -1, h[1], 0, h[0]);
    sums[k] += sae_weighted_dot(n, tile->weight, h[0], h[0]);
  }
  return true;
}

/* Leaves each replicate's SUMS, and its level's posterior and prior, in the scratch. */
static bool sum_strata(const sae_truths *truths, sae_share part, const sae_error_scratch *s,
                       sae_worker *worker) {
  const sae_pass *pass = &truths->strata.pass;
  const sae_model *model = pass->model;
  const size_t count = pass->indicators.count;
  for (size_t b = 0; b < part.n_fits; b++) {
    sae_segment_levels(pass, part.first_fit + b, part.segment, s->area, s->levels + 2 * b);
    memcpy(s->effects + b * model->effect_size, s->area.effect,
           model->effect_size * sizeof(double));
  }
  memset(s->sums, 0, SUMS * count * part.n_fits * sizeof(double));
  const int *start = pass->census.cell_start + part.segment;
  for (int at = start[0]; at < start[1]; at += SAE_TILE) {
    sae_cell_tile cells;
    sae_cell_tile pairs;
    sae_read_cells(pass, part.segment, (size_t)at, truths->predictors->params, &cells);
    repeat_cells(model, &cells.tile, truths->strata.square + at, &pairs);
    for (size_t b = 0; b < part.n_fits; b++) {
      const double *effect = s->effects + b * model->effect_size;
      double *sums = s->sums + SUMS * count * b;
      add_expected(truths, part.first_fit + b, effect, s->levels[2 * b], &cells.tile, s, sums);
      if (!pass->census.infinite &&
          !add_unit_variance(pass, part.segment, part.first_fit + b, (size_t)(at - start[0]),
                             effect, &pairs.tile, sums + UNIT_VARIANCE * count))
        return false;
    }
    if (!sae_continue(worker, 40 * pairs.tile.n * part.n_fits))
      return false;
  }
  return true;
}

/* In the standardised level z, the parabola through the three points is sums[AT_MEAN] + slope z +
 * bend z^2. Its squared error has a known posterior mean, and nearly cancels the actual one. */
bool sae_store_squares(const sae_truths *truths, sae_share part, const double *own,
                       const double *actual, const sae_error_scratch *s, sae_worker *worker) {
  if (!sum_strata(truths, part, s, worker))
    return false;
  const sae_pass *pass = truths->pass;
  const sae_squares *out = &pass->squares;
  const size_t count = pass->indicators.count;
  const int *start = truths->strata.pass.census.cell_start + part.segment;
  const double mass =
      sae_vec->sum((size_t)(start[1] - start[0]), truths->strata.pass.census.weight + start[0]);
  for (size_t i = 0; i < part.n_fits * count; i++) {
    const size_t b = i / count;
    const size_t k = i % count;
    const sae_level level = s->levels[2 * b];
    const double *sums = s->sums + SUMS * count * b + k;
    const double factor = truths->factor[part.segment * count + k];
    const double shift = truths->shift[part.segment * count + k];
    const double error = actual[i] - shift - factor * sums[AT_TRUTH * count];
    double straight = 0;
    double bent = 0;
    double curved = 0;
    double centred = 0;
    if (level.variance > 0) {
      const double z =
          (s->effects[b * pass->model->effect_size] - level.mean) / sqrt(level.variance);
      const double middle = sums[AT_MEAN * count];
      const double slope = factor * (sums[ABOVE * count] - sums[BELOW * count]) / (2 * ROOT_3);
      const double bend =
          factor * (sums[ABOVE * count] - middle + sums[BELOW * count] - middle) / 6;
      centred = own[i] - shift - factor * middle - bend;
      curved = centred - slope * z - bend * (z * z - 1);
      straight = slope + bend * level.skewness;
      bent = bend * sqrt(fmax(level.kurtosis - 1 - level.skewness * level.skewness, 0));
    }
    const size_t at = (part.first_fit * count + i) * pass->census.segments + part.segment;
    out->level[at] = mass * (level.mean - s->levels[2 * b + 1].mean);
    out->square[at] = sums[UNIT_VARIANCE * count];
    if (out->straight) {
      out->straight[at] = straight;
      out->bent[at] = bent;
    } else {
      out->square[at] += straight * straight + bent * bent;
    }
    if (out->actual) {
      out->actual[at] = error;
      out->curved[at] = curved;
      out->centred[at] = centred;
    } else {
      out->square[at] += error * error - curved * curved + centred * centred;
    }
  }
  return true;
}
