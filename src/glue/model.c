#include "ffi.h"

static sae_survey read_survey(SEXP spec) {
  sae_survey survey = {.n = ffi_length(spec, "y"), .m = ffi_length(spec, "keys")};
  ffi_require(survey.n > 0, "y");
  survey.p = ffi_length(spec, "x") / survey.n;
  int *whole = (int *)R_alloc(2, sizeof(int));
  whole[0] = 0;
  whole[1] = (int)survey.p;
  survey.width = survey.blocks = 1;
  survey.block = whole;
  survey.y = ffi_doubles(spec, "y", survey.n);
  survey.start = ffi_offsets(spec, "start", survey.m, survey.n, 1);
  for (size_t area = 0; area < survey.m; area++) {
    const size_t size = (size_t)(survey.start[area + 1] - survey.start[area]);
    survey.largest = size > survey.largest ? size : survey.largest;
  }
  survey.known_var = ffi_doubles_or_null(spec, "known_var", survey.n);
  survey.weight = ffi_doubles_or_null(spec, "weight", survey.n);
  survey.offset = ffi_doubles_or_null(spec, "offset", survey.n);
  survey.scale = ffi_doubles_or_null(spec, "scale", survey.n);
  survey.x = ffi_doubles(spec, "x", survey.n * survey.p);
  survey.q = ffi_doubles(spec, "q", survey.n * survey.p);
  survey.basis = ffi_doubles(spec, "basis", survey.p * survey.p);
  return survey;
}

sae_transform ffi_read_transform(SEXP transform) {
  const int kind = sae_choice(ffi_string(transform, "name"), sae_transform_names);
  ffi_require(kind >= 0, "transform");
  const double *unit = ffi_doubles_or_null(transform, "unit", 1);
  const double *search_unit = ffi_doubles_or_null(transform, "search_unit", 1);
  return (sae_transform){.kind = (sae_transform_kind)kind,
                         .lambda = *ffi_doubles(transform, "lambda", 1),
                         .shift = *ffi_doubles(transform, "shift", 1),
                         .ceiling = *ffi_doubles(transform, "ceiling", 1),
                         .unit = unit ? *unit : 1,
                         .search_unit = search_unit ? *search_unit : 1};
}

sae_model ffi_read_model(SEXP spec) {
  const ffi_family *family = ffi_family_named(ffi_string(spec, "model"));
  sae_model model = {.type = family->type, .survey = read_survey(spec)};
  model.settings.method = ffi_string(spec, "method");
  model.settings.transform = ffi_read_transform(ffi_element(spec, "transform"));
  const double *floor = ffi_doubles_or_null(spec, "floor", 1);
  model.settings.floor = floor ? *floor : 0;
  ffi_require(model.survey.p > 0 || model.type->needs_no_design, "x");
  if (family->read)
    family->read(spec, &model);
  ffi_check(model.type->configure(&model));
  return model;
}

sae_model ffi_read_model_of(SEXP spec, const char *family) {
  ffi_require(ffi_family_named(ffi_string(spec, "model")) == ffi_family_named(family), "model");
  return ffi_read_model(spec);
}

void ffi_prepare_model(sae_model *model) {
  model->state = (double *)R_alloc(model->state_size, sizeof(double));
  model->type->prepare(model);
}

static const sae_pool *read_pool(SEXP pool) {
  if (Rf_isNull(pool))
    return NULL;
  sae_pool *out = (sae_pool *)R_alloc(1, sizeof(sae_pool));
  const size_t count = ffi_length(pool, "value");
  out->bins = ffi_length(pool, "edge") + 1;
  out->edge = ffi_doubles(pool, "edge", out->bins - 1);
  out->start = ffi_offsets(pool, "start", out->bins, count, 1);
  out->value = ffi_doubles(pool, "value", count);
  out->flips = ffi_flag(pool, "flips");
  return out;
}

sae_worlds ffi_read_worlds(SEXP worlds, SEXP spec, sae_model *model) {
  model->survey.place = ffi_places(spec, "keys", model->survey.m);
  if (model->survey.parents > 0)
    model->survey.parent_place = ffi_places(spec, "parent_key", model->survey.m);
  sae_worlds out = {.count = ffi_length(worlds, "number"),
                    .seed = ffi_seed(ffi_element(worlds, "seed")),
                    .shared = ffi_length(worlds, "params") == model->n_params};
  out.number = ffi_integers(worlds, "number", out.count);
  out.params = ffi_doubles(worlds, "params", model->n_params * (out.shared ? 1 : out.count));
  out.effects = read_pool(ffi_element(worlds, "effects"));
  out.errors = read_pool(ffi_element(worlds, "errors"));
  out.own_errors = ffi_doubles_or_null(worlds, "own_errors", model->survey.n);
  return out;
}
