#include "census.h"

#include <string.h>

void sae_segment_posterior(const sae_pass *pass, size_t fit, size_t segment, sae_area_scratch s,
                           double *posterior) {
  const sae_model *model = pass->model;
  const sae_law *law = model->type->law;
  const int area = pass->census.area[segment];
  const int source = area < 0 && pass->census.sibling ? pass->census.sibling[segment] : area;
  const double *params = pass->fits.params + fit * model->n_params;
  if (pass->fits.effects) {
    law->point_mass(model, pass->fits.effects + fit * model->effect_size, posterior);
  } else if (source < 0 || pass->type == SAE_SYNTHETIC || model->joint_effects > 0) {
    sae_area_prior(model, params, area, false, posterior);
  } else {
    const double *known =
        pass->fits.posteriors + (fit * model->survey.m + (size_t)source) * model->posterior_size;
    if (area < 0)
      law->borrow(model, params, known, posterior);
    else
      memcpy(posterior, known, model->posterior_size * sizeof(double));
  }
  if (pass->type == SAE_MARGINAL || pass->type == SAE_PLUG_IN) {
    law->mode(model, posterior, s.effect);
    law->point_mass(model, s.effect, posterior);
  }
}

void sae_segment_levels(const sae_pass *pass, size_t fit, size_t segment, sae_area_scratch s,
                        sae_level *levels) {
  const sae_model *model = pass->model;
  const sae_site site = sae_segment_site(&pass->census, segment);
  const sae_replicate replicate = sae_replicate_at(model, pass->fits.replicates, fit);
  levels[1] = sae_true_level(model, &replicate, site, s.posterior, s.effect);
  levels[0] =
      site.area < 0 ? levels[1] : pass->fits.levels[fit * model->survey.m + (size_t)site.area];
}

const double *sae_segment_sample(const sae_pass *pass, size_t fit, size_t segment,
                                 sae_area_scratch s) {
  const sae_model *model = pass->model;
  const sae_census *census = &pass->census;
  if (census->observed_start[segment] == census->observed_start[segment + 1])
    return NULL;
  const size_t area = (size_t)census->area[segment];
  if (!sae_redraws_sample(&pass->fits))
    return model->survey.y + model->survey.start[area];
  const sae_replicate replicate = sae_replicate_at(model, pass->fits.replicates, fit);
  sae_true_effect(model, &replicate, sae_segment_site(census, segment), s.posterior, s.effect);
  model->type->draw_sample(model, &replicate, area, s.effect, s.sample, model->survey.largest);
  return s.sample;
}

void sae_gather_observed(const sae_pass *pass, size_t segment, const double *sample, size_t first,
                         size_t n, double *y) {
  const sae_survey *survey = &pass->model->survey;
  const size_t stride = sae_redraws_sample(&pass->fits) ? survey->largest : survey->n;
  for (size_t k = 0; k < survey->width; k++)
    for (size_t i = 0; i < n; i++)
      y[k * SAE_TILE + i] =
          sample[k * stride + (size_t)(pass->census.observed_unit[first + i] -
                                       survey->start[pass->census.area[segment]])];
}

void sae_start_units(const sae_census *census, size_t segment, sae_units *units) {
  units->n = 0;
  units->position = 0;
  units->next_cell = (size_t)census->cell_start[segment];
  units->end_cell = (size_t)census->cell_start[segment + 1];
  units->used = 0;
  units->all_single = false;
}

bool sae_next_units(const sae_census *census, sae_units *units) {
  units->position += units->n;
  units->first_cell = units->next_cell;
  uint16_t cells = 0;
  const size_t most = sae_tile_length(units->next_cell, units->end_cell);
  size_t n = units->all_single ? most : 0;
  while (n < most && units->used == 0 && census->count[units->first_cell + n] == 1)
    n++;
  cells = (uint16_t)n;
  units->next_cell += n;
  units->singles = n;
  for (; n < SAE_TILE && units->next_cell < units->end_cell; cells++) {
    const double left = census->pooled ? 1 : census->count[units->next_cell] - units->used;
    const bool all_fit = left <= (double)(SAE_TILE - n);
    const size_t taken = all_fit ? (size_t)left : SAE_TILE - n;
    for (size_t i = 0; i < taken; i++)
      units->offset[n + i] = cells;
    n += taken;
    units->used = all_fit ? 0 : units->used + (double)taken;
    units->next_cell += all_fit;
  }
  units->n = n;
  units->n_cells = cells;
  return n > 0;
}

static void repeat_for_units(const sae_units *units, const double *values, double *out) {
  memcpy(out, values, units->singles * sizeof(double));
  for (size_t i = units->singles; i < units->n; i++)
    out[i] = values[units->offset[i]];
}

void sae_unit_values(const sae_units *units, const double *by_cell, double *out) {
  repeat_for_units(units, by_cell + units->first_cell, out);
}

sae_covariates sae_cell_rows(const sae_census *census, size_t segment, size_t first, size_t n) {
  return (sae_covariates){.n = n,
                          .stride = census->cells,
                          .x = census->x + first,
                          .offset = census->offset ? census->offset + first : NULL,
                          .scale = census->scale ? census->scale + first : NULL,
                          .z = census->z ? census->z + first : NULL,
                          .area = census->area[segment]};
}

const double *sae_describe_cells(const sae_pass *pass, size_t segment, size_t first, size_t n,
                                 const double *params, double *eta, double *scale) {
  const sae_covariates rows = sae_cell_rows(&pass->census, segment, first, n);
  return pass->model->type->law->describe(pass->model, params, &rows, eta, scale);
}

const double *sae_describe_units(const sae_pass *pass, size_t segment, const sae_units *units,
                                 const double *params, double *eta, double *scale) {
  double cell_eta[SAE_WIDE_TILE];
  double buffer[SAE_TILE];
  const double *cell_scale = sae_describe_cells(pass, segment, units->first_cell, units->n_cells,
                                                params, cell_eta, buffer);
  for (size_t j = 0; j < pass->model->predictors; j++)
    repeat_for_units(units, cell_eta + j * SAE_TILE, eta + j * SAE_TILE);
  if (cell_scale)
    repeat_for_units(units, cell_scale, scale);
  return cell_scale ? scale : NULL;
}

void sae_store_row(const sae_pass *pass, size_t rows, size_t row, size_t fit, const double *sums,
                   double *results) {
  const size_t count = pass->indicators.count;
  for (size_t k = 0; k < count; k++)
    results[(fit * count + k) * rows + row] = sums[k];
}

void sae_read_cells(const sae_pass *pass, size_t segment, size_t first, const double *params,
                    sae_cell_tile *out) {
  const sae_census *census = &pass->census;
  const size_t n = sae_tile_length(first, (size_t)census->cell_start[segment + 1]);
  sae_vec->multiply(n, census->count + first, census->weight + first, out->weight);
  out->tile = (sae_tile){
      .n = n,
      .eta = out->eta,
      .weight = out->weight,
      .line = census->line ? census->line + first : NULL,
      .scale = sae_describe_cells(pass, segment, first, n, params, out->eta, out->scale)};
}
