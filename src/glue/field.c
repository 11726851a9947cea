/* Entry points of the model over space and time. The lists are made in R/model-field*.R. */
#include "ffi.h"

#include "../models/field/field.h"

#include <limits.h>
#include <stdlib.h>

static void read_links(SEXP list, sae_field *field) {
  const size_t links = ffi_length(list, "neighbour");
  field->link_start = ffi_offsets(list, "link_start", field->areas, links, 0);
  field->neighbour = ffi_indices(list, "neighbour", links, 0, field->areas);
  field->link_weight = ffi_doubles(list, "link_weight", links);
  field->most_rho = *ffi_doubles(list, "most_rho", 1);
  for (size_t area = 0; area < field->areas; area++) {
    size_t low = area;
    size_t high = area;
    for (int i = field->link_start[area]; i < field->link_start[area + 1]; i++) {
      const size_t other = (size_t)field->neighbour[i];
      ffi_require(other != area, "neighbour");
      low = other < low ? other : low;
      high = other > high ? other : high;
    }
    field->width = high - low > field->width ? high - low : field->width;
  }
}

void ffi_read_field(SEXP spec, sae_model *model) {
  ffi_read_fay_herriot(spec, model);
  SEXP list = ffi_element(spec, "field");
  sae_field *field = (sae_field *)R_alloc(1, sizeof(sae_field));
  *field = (sae_field){.areas = ffi_length(list, "keys"),
                       .periods = ffi_length(list, "step"),
                       .alternates = ffi_flag(list, "alternates")};
  ffi_require(sae_field_cells(field) > 0 && sae_field_cells(field) < INT_MAX, "step");
  field->place = ffi_places(list, "keys", field->areas);
  field->step = ffi_doubles(list, "step", field->periods);
  field->cell = ffi_indices(list, "cell", model->survey.n, 0, sae_field_cells(field));
  if (!Rf_isNull(ffi_element(list, "neighbour")))
    read_links(list, field);
  model->settings.own = field;
}

static sae_model read_model(SEXP spec) {
  sae_model model = ffi_read_model_of(spec, "field");
  ffi_prepare_model(&model);
  return model;
}

/* `fits` is list(params, [replicates], [with_variance]). */
SEXP ffi_predict_field(SEXP spec, SEXP fits, SEXP control) {
  sae_model model = read_model(spec);
  const sae_field *field = sae_field_of(&model);
  const size_t cells = sae_field_cells(field);
  const size_t count = ffi_length(fits, "params") / model.n_params;
  const double *params = ffi_doubles(fits, "params", count * model.n_params);
  const char *names[] = {"mean", "truth", "variance", "area_mean", "area_variance", ""};
  SEXP out = PROTECT(Rf_mkNamed(VECSXP, names));
  sae_field_effects effects = {.mean = ffi_new_doubles(out, 0, cells, count)};
  sae_replicates replicates;
  if (!Rf_isNull(ffi_element(fits, "replicates"))) {
    replicates = ffi_read_replicates(ffi_element(fits, "replicates"), spec, &model);
    ffi_require(replicates.count == count, "replicates");
    effects.truth = ffi_new_doubles(out, 1, cells, count);
  }
  if (ffi_flag(fits, "with_variance")) {
    effects.variance = ffi_new_doubles(out, 2, cells, count);
    effects.area_mean = ffi_new_doubles(out, 3, field->areas, count);
    effects.area_variance = ffi_new_doubles(out, 4, field->areas, count);
  }
  ffi_session session;
  ffi_open_session(control, &session);
  ffi_close_session(&session, sae_predict_field(&model, &session.host, count, params,
                                                effects.truth ? &replicates : NULL, &effects));
  UNPROTECT(1);
  return out;
}

SEXP ffi_field_errors(SEXP spec, SEXP list, SEXP at, SEXP control) {
  const sae_model model = read_model(spec);
  const sae_error_point point = ffi_read_error_point(at, &model, SAE_FIELD_PARAMS);
  const size_t entries = ffi_length(list, "cell");
  sae_field_targets targets = {.count = ffi_length(list, "start") - 1,
                               .synthetic = ffi_flag(list, "synthetic")};
  targets.start = ffi_offsets(list, "start", targets.count, entries, 1);
  targets.cell = ffi_indices(list, "cell", entries, 0, sae_field_cells(sae_field_of(&model)));
  targets.weight = ffi_doubles(list, "weight", entries);
  targets.x = point.covariance ? ffi_doubles(list, "x", targets.count * model.survey.p) : NULL;
  sae_error_terms terms;
  SEXP out = PROTECT(ffi_new_terms(targets.count, &terms));
  ffi_session session;
  ffi_open_session(control, &session);
  ffi_close_session(&session, sae_field_errors(&model, &session.host, &point, &targets, &terms));
  UNPROTECT(1);
  return out;
}
