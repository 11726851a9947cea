#include "ffi.h"

/* A wide response is in `shares`, and has a block of columns for each category but one. */
static void read_blocks(SEXP spec, sae_survey *survey) {
  if (Rf_isNull(ffi_element(spec, "shares"))) {
    int *whole = (int *)R_alloc(2, sizeof(int));
    whole[0] = 0;
    whole[1] = (int)survey->p;
    survey->width = survey->blocks = 1;
    survey->block = whole;
    survey->y = ffi_doubles(spec, "y", survey->n);
    return;
  }
  survey->width = ffi_length(spec, "block");
  ffi_require(survey->width >= 2 && survey->width <= SAE_MOST_WIDTH, "block");
  survey->blocks = survey->width - 1;
  survey->block = ffi_offsets(spec, "block", survey->blocks, survey->p, 1);
  survey->y = ffi_doubles(spec, "shares", survey->n * survey->width);
}

static sae_survey read_survey(SEXP spec) {
  sae_survey survey = {.n = ffi_length(spec, "y"), .m = ffi_length(spec, "keys")};
  ffi_require(survey.n > 0, "y");
  survey.p = ffi_length(spec, "x") / survey.n;
  read_blocks(spec, &survey);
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
  if (!Rf_isNull(ffi_element(spec, "field")))
    survey.field = ffi_read_field(ffi_element(spec, "field"), survey.n);
  if (ffi_length(spec, "parent_start") > 0) {
    survey.parents = ffi_length(spec, "parent_start") - 1;
    survey.parent_start = ffi_offsets(spec, "parent_start", survey.parents, survey.m, 1);
  }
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

static void read_generalised(SEXP options, sae_settings *settings) {
  settings->family = sae_family_named(ffi_string(options, "family"));
  settings->nodes = (size_t)ffi_whole(ffi_element(options, "nodes"), "nodes", 1e4);
  settings->seed = ffi_seed(ffi_element(options, "seed"));
  const double *power = ffi_doubles_or_null(options, "power", 1);
  settings->has_power = power != NULL;
  settings->power = power ? *power : 0;
}

static void read_mixed(SEXP mixed, sae_model *model) {
  static const char *const effects[] = {"unstructured", "diagonal", "fixed", NULL};
  static const char *const levels[] = {"none", "unit", "compound", NULL};
  sae_survey *survey = &model->survey;
  survey->k = ffi_length(mixed, "z") / survey->n;
  survey->z = ffi_doubles(mixed, "z", survey->n * survey->k);
  survey->series = ffi_doubles(mixed, "series", survey->n);
  survey->time = ffi_doubles_or_null(mixed, "time", survey->n);
  const int effect = sae_choice(ffi_string(mixed, "effects"), effects);
  const int level = sae_choice(ffi_string(mixed, "level"), levels);
  ffi_require(effect >= 0 && level >= 0, "mixed");
  model->settings.mixed = (sae_mixed_structure){
      (unsigned)effect, (unsigned)level, Rf_asLogical(ffi_element(mixed, "alternates")) == TRUE,
      Rf_asLogical(ffi_element(mixed, "balanced")) == TRUE};
}

sae_model ffi_read_model(SEXP spec) {
  sae_model model = {.type = sae_model_named(ffi_string(spec, "model"))};
  if (model.type == NULL)
    ffi_invalid("model");
  model.survey = read_survey(spec);
  model.settings.method = ffi_string(spec, "method");
  model.settings.transform = ffi_read_transform(ffi_element(spec, "transform"));
  const double *floor = ffi_doubles_or_null(spec, "floor", 1);
  model.settings.floor = floor ? *floor : 0;
  if (!Rf_isNull(ffi_element(spec, "options")))
    read_generalised(ffi_element(spec, "options"), &model.settings);
  if (!Rf_isNull(ffi_element(spec, "effects")))
    model.settings.effects = ffi_string(spec, "effects");
  ffi_require(model.survey.parents == 0 || model.type == sae_model_named("ner"), "parent_start");
  if (model.type->law->describe || model.type->draw_survey)
    ffi_require(model.survey.p > 0, "x");
  else
    read_mixed(ffi_element(spec, "mixed"), &model);
  ffi_require((model.survey.width > 1) == (model.settings.effects != NULL), "effects");
  ffi_require(model.survey.width == 1 || model.type->law_needs_state, "shares");
  ffi_check(model.type->configure(&model));
  return model;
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
  out->flips = Rf_asLogical(ffi_element(pool, "flips")) == TRUE;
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
