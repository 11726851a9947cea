/* What all unit-level models do with rows of covariates. */
#include "model.h"

sae_covariates sae_survey_rows(const sae_survey *survey, size_t area, size_t first, size_t n) {
  return (sae_covariates){.n = n,
                          .stride = survey->n,
                          .x = survey->x + first,
                          .offset = survey->offset ? survey->offset + first : NULL,
                          .scale = survey->scale ? survey->scale + first : NULL,
                          .area = (int)area};
}

void sae_linear_predictor(const sae_covariates *rows, size_t p, const double *beta, double *eta) {
  sae_vec->linear(rows->n, p, rows->x, rows->stride, beta, eta);
  if (rows->offset)
    sae_vec->combine(rows->n, 1, eta, 1, rows->offset, 0, eta);
}

void sae_draw_sample_units(const sae_model *model, const sae_world *world, size_t area,
                           const double *effect, double *y) {
  const sae_survey *survey = &model->survey;
  const sae_law *law = model->type->law;
  const sae_noise noise = sae_sample_noise(world, survey, area);
  const size_t first = (size_t)survey->start[area];
  const size_t size = (size_t)survey->start[area + 1] - first;
  for (size_t at = 0; at < size; at += SAE_TILE) {
    double eta[SAE_TILE];
    double scale[SAE_TILE];
    const sae_covariates rows =
        sae_survey_rows(survey, area, first + at, sae_tile_length(at, size));
    const sae_tile tile = {
        .n = rows.n, .eta = eta, .scale = law->describe(model, world->params, &rows, eta, scale)};
    law->draw_units(model, world->params, effect, &tile, noise, at, y + at);
  }
}
