/* The entry point of the census pass, for the chunks of R/population-cells.R. */
#include "ffi.h"

#include "../engine/joint.h"

#include <limits.h>
#include <math.h>

/* The sort counts in 32 bits. */
static const double MOST_SIMULATED_UNITS = 1e9;

static void check_observed(const sae_census *census, const sae_survey *survey) {
  for (size_t segment = 0; segment < census->segments; segment++) {
    const int area = census->area[segment];
    ffi_require(area >= -1 && area < (int)survey->m, "area");
    ffi_require(!census->sibling || census->sibling[segment] < (int)survey->m, "sibling");
    for (int i = census->observed_start[segment]; i < census->observed_start[segment + 1]; i++)
      ffi_require(area >= 0 && census->observed_unit[i] >= survey->start[area] &&
                      census->observed_unit[i] < survey->start[area + 1],
                  "observed_unit");
  }
}

sae_census ffi_read_census(SEXP chunk, const sae_model *model) {
  const sae_survey *survey = &model->survey;
  sae_census c = {.cells = ffi_length(chunk, "count"),
                  .segments = ffi_length(chunk, "area"),
                  .domains = ffi_length(chunk, "domain_start") - 1,
                  .infinite = ffi_flag(chunk, "infinite")};
  const size_t observed = ffi_length(chunk, "observed_unit");
  c.x = ffi_doubles(chunk, "x", c.cells * survey->p);
  c.count = ffi_doubles(chunk, "count", c.cells);
  c.weight = ffi_doubles(chunk, "weight", c.cells);
  c.pooled = ffi_flag(chunk, "pooled");
  c.ignores_observed = ffi_flag(chunk, "ignores_observed");
  c.offset = ffi_doubles_or_null(chunk, "offset", c.cells);
  c.scale = ffi_doubles_or_null(chunk, "scale", c.cells);
  c.z = survey->z ? ffi_doubles(chunk, "z", c.cells * survey->z_columns) : NULL;
  c.line = ffi_doubles_or_null(chunk, "line", c.cells);
  c.domain_start = ffi_offsets(chunk, "domain_start", c.domains, c.segments, 1);
  c.cell_start = ffi_offsets(chunk, "cell_start", c.segments, c.cells, 0);
  c.area = ffi_integers(chunk, "area", c.segments);
  c.observed_start = ffi_offsets(chunk, "observed_start", c.segments, observed, 0);
  c.observed_unit = ffi_integers(chunk, "observed_unit", observed);
  c.observed_weight = ffi_doubles(chunk, "observed_weight", observed);
  c.observed_line = ffi_doubles_or_null(chunk, "observed_line", observed);
  if (model->has_parents && !Rf_isNull(ffi_element(chunk, "sibling")))
    c.sibling = ffi_integers(chunk, "sibling", c.segments);
  check_observed(&c, survey);
  return c;
}

/* Units are drawn one by one, so their counts must be whole, and each domain's total within `most`.
 */
static void check_counts(const sae_census *census, double most) {
  for (size_t domain = 0; domain < census->domains; domain++) {
    double total = 0;
    const int end = census->cell_start[census->domain_start[domain + 1]];
    for (int cell = census->cell_start[census->domain_start[domain]]; cell < end; cell++) {
      total += census->count[cell];
      ffi_require(census->count[cell] >= 1 && census->count[cell] == floor(census->count[cell]) &&
                      total <= most,
                  "count");
    }
  }
}

static sae_fits read_fits(SEXP fits, const sae_model *model) {
  sae_fits out = {.count = ffi_length(fits, "line")};
  ffi_require(out.count > 0, "line");
  out.params = ffi_doubles(fits, "params", model->n_params * out.count);
  out.effects = ffi_doubles_or_null(fits, "effects", model->effect_size * out.count);
  out.are_draws = !Rf_isNull(ffi_element(fits, "draws"));
  ffi_require(!out.are_draws || model->joint_effects > 0, "draws");
  if (out.are_draws) {
    out.posteriors = ffi_doubles(fits, "draws", model->joint_effects * out.count);
    out.first_draw = (uint32_t)ffi_whole(ffi_element(fits, "first"), "first", INT_MAX);
  } else if (!out.effects) {
    out.posteriors = ffi_doubles(fits, "beliefs", sae_posteriors_size(model) * out.count);
  }
  out.line = ffi_doubles(fits, "line", out.count);
  out.true_line = ffi_doubles(fits, "true_line", out.count);
  out.levels = (const sae_level *)ffi_doubles_or_null(fits, "levels",
                                                      SAE_LEVEL_SIZE * model->survey.m * out.count);
  return out;
}

static sae_indicators read_indicators(SEXP target, size_t width, const sae_host *host) {
  sae_indicators set = {.count = ffi_length(target, "kind"), .host = host};
  ffi_require(set.count > 0, "kind");
  set.kind = ffi_integers(target, "kind", set.count);
  set.probability = ffi_doubles(target, "probability", set.count);
  for (size_t k = 0; k < set.count; k++)
    ffi_require(set.kind[k] >= 0 && set.kind[k] <= SAE_USER_FUNCTION &&
                    (set.kind[k] < SAE_QUANTILE) == (set.kind[0] < SAE_QUANTILE),
                "kind");
  for (size_t k = 0; k < set.count; k++)
    ffi_require(width == 1 ? set.kind[k] != SAE_CATEGORY
                           : set.kind[k] == SAE_CATEGORY && set.probability[k] >= 0 &&
                                 set.probability[k] < (double)width,
                "kind");
  return set;
}

static void check_lines(const sae_pass *pass) {
  const sae_census *census = &pass->census;
  for (size_t cell = 0; cell < census->cells; cell++)
    ffi_require(census->line[cell] > 0 && isfinite(census->line[cell]), "line");
  for (size_t fit = 0; fit < pass->fits.count; fit++)
    ffi_require(pass->fits.line[fit] > 0 && isfinite(pass->fits.line[fit]), "line");
  ffi_require(pass->line > 0 && isfinite(pass->line) && !pass->lines_differ &&
                  (sae_has_kind(&pass->indicators, SAE_POVERTY_GAP) ||
                   !sae_has_kind(&pass->indicators, SAE_POVERTY_SEVERITY)),
              "line");
}

enum { PREDICTED, TRUTH, SQUARE, LEVEL, ACTUAL, CURVED, CENTRED, STRAIGHT, BENT, ANCHOR };

/* The observed fit writes the anchor if `target` asks for one, and replicates read it there. */
static void place_anchor(SEXP target, SEXP out, sae_pass *pass) {
  const size_t count = sae_anchor_count(pass->simulations);
  const size_t rows = pass->indicators.count * (count + 2);
  pass->anchor.count = count;
  if (pass->fits.replicates) {
    pass->anchor.values =
        (double *)ffi_doubles_or_null(target, "anchor", rows * pass->census.domains);
  } else if (ffi_flag(target, "anchors")) {
    ffi_require(pass->fits.count == 1, "anchors");
    pass->anchor.values = ffi_new_doubles(out, ANCHOR, rows, pass->census.domains);
  }
}

static void place_results(SEXP target, SEXP out, sae_pass *pass) {
  const bool additive = pass->indicators.kind[0] < SAE_QUANTILE;
  const size_t rows = additive ? pass->census.segments : pass->census.domains;
  const size_t columns = pass->indicators.count * pass->fits.count;
  const sae_replicates *replicates = pass->fits.replicates;
  if (pass->fits.are_draws) {
    *(replicates ? &pass->truth : &pass->predicted) =
        ffi_new_doubles(out, replicates ? TRUTH : PREDICTED, rows, columns);
    return;
  }
  if (!additive)
    place_anchor(target, out, pass);
  if (replicates && (additive ? pass->fits.levels != NULL : pass->anchor.values != NULL))
    pass->squares.square = ffi_new_doubles(out, SQUARE, rows, columns);
  if (pass->squares.square && pass->fits.levels) {
    ffi_require(pass->model->type->narrow_levels && replicates->shared, "levels");
    pass->squares.level = ffi_new_doubles(out, LEVEL, rows, columns);
  }
  if (additive && pass->squares.square) {
    if (ffi_flag(target, "joins")) {
      pass->squares.actual = ffi_new_doubles(out, ACTUAL, rows, columns);
      pass->squares.curved = ffi_new_doubles(out, CURVED, rows, columns);
      pass->squares.centred = ffi_new_doubles(out, CENTRED, rows, columns);
    }
    if (ffi_flag(target, "splits")) {
      pass->squares.straight = ffi_new_doubles(out, STRAIGHT, rows, columns);
      pass->squares.bent = ffi_new_doubles(out, BENT, rows, columns);
    }
    if (ffi_flag(target, "errors_only"))
      return;
  }
  pass->predicted = ffi_new_doubles(out, PREDICTED, rows, columns);
  pass->truth = replicates ? ffi_new_doubles(out, TRUTH, rows, columns) : NULL;
}

/* The indicators of `target` are all additive or none is. Returns matrices with a row for each
 * segment, or else each domain, and a column for each indicator within each fit. */
SEXP ffi_census_pass(SEXP spec, SEXP chunk, SEXP fits, SEXP target, SEXP control) {
  sae_model model = ffi_read_model(spec);
  ffi_require(model.type->law->describe != NULL, "model");
  if (model.type->law_needs_state)
    ffi_prepare_model(&model);
  const char *names[] = {"predicted", "truth",    "square", "level",  "actual", "curved",
                         "centred",   "straight", "bent",   "anchor", ""};
  SEXP out = PROTECT(Rf_mkNamed(VECSXP, names));
  ffi_session session;
  ffi_open_session(control, &session);
  sae_pass pass = {
      .model = &model,
      .host = &session.host,
      .census = ffi_read_census(chunk, &model),
      .fits = read_fits(fits, &model),
      .indicators = read_indicators(target, model.survey.width, &session.host),
      .type = (sae_prediction_type)ffi_whole(ffi_element(target, "type"), "type", SAE_SYNTHETIC),
      .simulations = (size_t)ffi_whole(ffi_element(target, "simulations"), "L", INT_MAX),
      .seed = ffi_seed(ffi_element(target, "seed")),
      .line = *ffi_doubles(target, "line", 1),
      .lines_differ = ffi_flag(target, "lines_differ")};
  const bool additive = pass.indicators.kind[0] < SAE_QUANTILE;
  ffi_require(!pass.census.ignores_observed || (additive && model.survey.width == 1),
              "ignores_observed");
  if (pass.census.line)
    check_lines(&pass);
  sae_replicates replicates;
  if (!Rf_isNull(ffi_element(fits, "replicates"))) {
    replicates = ffi_read_replicates(ffi_element(fits, "replicates"), spec, &model);
    ffi_require(replicates.count == pass.fits.count, "replicates");
    pass.fits.replicates = &replicates;
  }
  place_results(target, out, &pass);
  if (!additive || pass.fits.replicates) {
    pass.census.area_place = ffi_places(chunk, "area_key", pass.census.segments);
    pass.census.units_place = ffi_places(chunk, "units_key", pass.census.segments);
    if (model.has_parents)
      pass.census.parent_place = ffi_places(chunk, "parent_key", pass.census.segments);
  }
  if (!additive || (pass.truth && !pass.census.infinite))
    check_counts(&pass.census, additive ? 0x1p53 : MOST_SIMULATED_UNITS);
  sae_status status = SAE_OK;
  if (model.joint_effects > 0) {
    ffi_check_joint_pass(&pass);
    status = sae_view_pass(&model, &pass, pass.fits.replicates ? &replicates : NULL, !additive);
  }
  if (status == SAE_OK)
    status = additive ? sae_census_sums(&pass) : sae_census_simulate(&pass);
  ffi_close_session(&session, status);
  UNPROTECT(1);
  return out;
}
