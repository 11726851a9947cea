/* The latent model's own input, and its entry points. The lists are made in R/model-latent*.R. */
#include "ffi.h"

#include "../models/latent/bayes.h"
#include "../models/multinomial/multinomial.h"
#include "../models/normal/law.h"

#include <limits.h>

static size_t whole_in(SEXP list, const char *name, size_t most) {
  return (size_t)ffi_whole(ffi_element(list, name), name, (double)most);
}

static void read_pattern(SEXP list, sae_pattern *pattern) {
  const size_t rows = ffi_length(list, "row");
  pattern->n = whole_in(list, "effects", INT_MAX);
  pattern->supernodes = ffi_length(list, "first") - 1;
  ffi_require(pattern->n > 0, "effects");
  pattern->first = ffi_offsets(list, "first", pattern->supernodes, pattern->n, 1);
  pattern->row_start = ffi_offsets(list, "row_start", pattern->supernodes, rows, 1);
  pattern->row = ffi_indices(list, "row", rows, 0, pattern->n);
}

static sae_root read_root(SEXP list, size_t effects) {
  const size_t elements = ffi_length(list, "effect");
  const size_t keys = ffi_length(list, "keys");
  sae_root root = {.count = ffi_length(list, "key")};
  root.start = ffi_offsets(list, "start", root.count, elements, 1);
  root.effect = ffi_indices(list, "effect", elements, 0, effects);
  root.fixed = ffi_doubles(list, "fixed", elements);
  root.moving = ffi_doubles(list, "moving", elements);
  root.place = ffi_places(list, "keys", keys);
  root.key = ffi_indices(list, "key", root.count, 0, keys);
  root.position = ffi_indices(list, "position", root.count, 0, INT_MAX);
  return root;
}

/* R gives the positions of parameters from 1, after the coefficients. */
static void add_block(SEXP list, const sae_survey *survey, sae_latent *latent) {
  const size_t others = latent->n_params - survey->p;
  sae_block *block = latent->block + latent->blocks;
  *block = (sae_block){.structure = (sae_structure)whole_in(list, "structure", SAE_WALK),
                       .units = ffi_length(list, "keys"),
                       .periods = ffi_length(list, "step"),
                       .rank = whole_in(list, "rank", SAE_MOST_RANK),
                       .diagonal = ffi_flag(list, "diagonal"),
                       .kin = *ffi_indices(list, "kin", 1, -1, SAE_MOST_BLOCKS),
                       .variance_at = survey->p + whole_in(list, "variance_at", others) - 1,
                       .correlation_at = survey->p + whole_in(list, "correlation_at", others) - 1,
                       .least = ffi_doubles(list, "range", 2)[0],
                       .most = ffi_doubles(list, "range", 2)[1],
                       .first_root = latent->blocks > 0 ? block[-1].end_root : 0,
                       .end_root = whole_in(list, "end_root", latent->root.count),
                       .first_column = latent->columns,
                       .first_entry = latent->entries};
  block->step = ffi_doubles(list, "step", block->periods);
  block->effect = ffi_indices(list, "effect", block->rank * block->periods * block->units, 0,
                              latent->pattern.n);
  latent->blocks++;
  latent->columns += 2 + block->rank * survey->blocks;
  latent->entries += block->rank;
  latent->structured |= block->structure != SAE_INDEPENDENT_UNITS;
  ffi_require(block->rank > 0 && latent->entries <= SAE_MOST_ENTRIES &&
                  block->first_root <= block->end_root && block->variance_at >= survey->p &&
                  block->variance_at + block->rank * (block->rank + 1) / 2 <= latent->n_params &&
                  (!sae_has_correlation(block) || block->correlation_at >= survey->p),
              "blocks");
}

/* The search has a place for each parameter. */
static void check_parameters(const sae_latent *latent, size_t p) {
  size_t count = p + (latent->shape_at > 0);
  for (const sae_block *block = latent->block; block < latent->block + latent->blocks; block++)
    count += block->rank * (block->rank + 1) / 2 + sae_has_correlation(block);
  ffi_require(count <= latent->n_params && (latent->family || latent->shape_at == 0), "params");
}

static sae_latent *read_latent(SEXP spec, sae_model *model) {
  SEXP list = ffi_element(spec, "latent");
  SEXP blocks = ffi_element(list, "blocks");
  sae_survey *survey = &model->survey;
  sae_latent *latent = (sae_latent *)R_alloc(1, sizeof(sae_latent));
  *latent = (sae_latent){.n_params = survey->p + whole_in(list, "others", 10000),
                         .weight = ffi_doubles_or_null(list, "weight", survey->n),
                         .skips_information = ffi_flag(list, "skips_information"),
                         .constraints = ffi_length(list, "anchor")};
  if (survey->width == 1)
    latent->family = sae_family_named(ffi_string(list, "family"));
  ffi_require(latent->family ? !latent->family->positive
                             : survey->width > 1 && survey->blocks <= SAE_MOST_PREDICTORS,
              "family");
  const size_t shape = whole_in(list, "shape_at", latent->n_params - survey->p);
  latent->shape_at = shape > 0 ? survey->p + shape - 1 : 0;
  read_pattern(ffi_element(list, "pattern"), &latent->pattern);
  latent->root = read_root(ffi_element(list, "root"), latent->pattern.n);
  latent->anchor = ffi_indices(list, "anchor", latent->constraints, 0, latent->pattern.n);
  latent->member = ffi_indices(list, "member", latent->pattern.n, -1, latent->constraints);
  ffi_require(TYPEOF(blocks) == VECSXP && XLENGTH(blocks) > 0 && XLENGTH(blocks) <= SAE_MOST_BLOCKS,
              "blocks");
  for (R_xlen_t b = 0; b < XLENGTH(blocks); b++)
    add_block(VECTOR_ELT(blocks, b), survey, latent);
  check_parameters(latent, survey->p);
  survey->z_columns = latent->columns;
  survey->z = ffi_doubles(list, "z", survey->n * latent->columns);
  ffi_require(sae_complete_latent(latent, survey, ffi_allocate), "latent");
  latent->transform = (sae_transform){.kind = SAE_IDENTITY, .unit = 1};
  model->settings.own = latent;
  return latent;
}

void ffi_read_latent(SEXP spec, sae_model *model) {
  if (!Rf_isNull(ffi_element(spec, "shares")))
    ffi_read_multinomial(spec, model);
  sae_latent *latent = read_latent(spec, model);
  const size_t width = model->survey.blocks;
  sae_keep_pairs(latent, model->survey.n, ffi_allocate);
  SEXP fitted = ffi_element(spec, "fitted");
  sae_make_unit_model(latent, model,
                      ffi_allocate((width + 1) * sae_rule_points(width), sizeof(double)));
  if (!Rf_isNull(fitted)) {
    latent->fitted_params = ffi_doubles(fitted, "params", latent->n_params);
    latent->fitted_posteriors =
        ffi_doubles(fitted, "beliefs", SAE_JOINT_VECTORS * latent->pattern.n + latent->kept);
  }
}

void ffi_read_field(SEXP spec, sae_model *model) {
  ffi_read_fay_herriot(spec, model);
  sae_latent *latent = read_latent(spec, model);
  latent->known_variance = sae_known_variances(&model->survey);
  ffi_require(sae_is_normal(latent), "family");
}

void ffi_check_joint_pass(const sae_pass *pass) {
  const sae_latent *latent = sae_latent_of(pass->model);
  ffi_require(latent->fitted_params && !pass->census.ignores_observed &&
                  (pass->fits.posteriors || !pass->fits.replicates),
              "fitted");
  ffi_require(sae_are_sound_rows(latent, pass->census.cells, pass->census.z), "z");
}

/* `list` has the rows `z`, their `weight`, each target's `start`, and the `predictor` from 0. */
static sae_combinations read_targets(SEXP list, const sae_model *model, const sae_host *host) {
  const sae_latent *latent = sae_latent_of(model);
  sae_row_sums sums = {.count = ffi_length(list, "start") - 1,
                       .n = ffi_length(list, "weight"),
                       .predictor = whole_in(list, "predictor", model->survey.blocks - 1)};
  sums.start = ffi_offsets(list, "start", sums.count, sums.n, 1);
  sums.weight = ffi_doubles(list, "weight", sums.n);
  sums.z = ffi_doubles(list, "z", sums.n * latent->columns);
  ffi_require(sums.n * latent->entries < INT_MAX && sae_are_sound_rows(latent, sums.n, sums.z),
              "z");
  return sae_combine_rows(latent, &model->survey, sums, host);
}

static sae_model read_either(SEXP spec) {
  return ffi_read_model_of(spec, ffi_length(spec, "known_var") > 0 ? "field" : "latent");
}

/* `fits` is list(params, [replicates], [with_variance]). */
SEXP ffi_latent_effects(SEXP spec, SEXP list, SEXP fits, SEXP control) {
  sae_model model = read_either(spec);
  const size_t count = ffi_length(fits, "params") / model.n_params;
  const double *params = ffi_doubles(fits, "params", count * model.n_params);
  const char *names[] = {"mode", "truth", "mean", "variance", "prior_variance", ""};
  SEXP out = PROTECT(Rf_mkNamed(VECSXP, names));
  ffi_session session;
  ffi_open_session(control, &session);
  const sae_combinations targets = read_targets(list, &model, &session.host);
  sae_combination_results results = {.mode = ffi_new_doubles(out, 0, targets.count, count)};
  sae_replicates replicates;
  if (!Rf_isNull(ffi_element(fits, "replicates"))) {
    replicates = ffi_read_replicates(ffi_element(fits, "replicates"), spec, &model);
    ffi_require(replicates.count == count && sae_latent_of(&model)->known_variance, "replicates");
    results.truth = ffi_new_doubles(out, 1, targets.count, count);
  }
  if (ffi_flag(fits, "with_variance")) {
    results.mean = ffi_new_doubles(out, 2, targets.count, count);
    results.variance = ffi_new_doubles(out, 3, targets.count, count);
    results.prior_variance = ffi_new_doubles(out, 4, targets.count, count);
  }
  ffi_close_session(&session, sae_predict_combinations(&model, &session.host, count, params,
                                                       results.truth ? &replicates : NULL, &targets,
                                                       &results));
  UNPROTECT(1);
  return out;
}

/* `list` also has the targets' `x`, and whether they are `synthetic`. */
SEXP ffi_latent_errors(SEXP spec, SEXP list, SEXP at, SEXP control) {
  const sae_model model = ffi_read_model_of(spec, "field");
  const sae_error_point point = ffi_read_error_point(at, &model, model.n_variances);
  const size_t count = ffi_length(list, "start") - 1;
  const double *x = point.covariance ? ffi_doubles(list, "x", count * model.survey.p) : NULL;
  sae_error_terms terms;
  SEXP out = PROTECT(ffi_new_terms(count, &terms));
  ffi_session session;
  ffi_open_session(control, &session);
  const sae_combinations targets = read_targets(list, &model, &session.host);
  ffi_close_session(&session, sae_latent_errors(&model, &session.host, &point, &targets, x,
                                                ffi_flag(list, "synthetic"), &terms));
  UNPROTECT(1);
  return out;
}

static void read_start(SEXP points, const sae_model *model, sae_bayes_job *job) {
  const size_t each = 2 * model->survey.n;
  job->shares_sites = ffi_length(points, "sites") == each;
  job->start = (sae_start){
      .guess = ffi_doubles_or_null(points, "guess", sae_latent_of(model)->pattern.n),
      .sites = ffi_doubles_or_null(points, "sites", job->shares_sites ? each : each * job->points),
      .by_laplace = ffi_flag(points, "by_laplace"),
      .are_settled = ffi_flag(points, "are_settled"),
      .needs_rows = job->left_out || job->check};
  ffi_require(sae_is_normal(sae_latent_of(model)) ? !job->start.sites && !job->check && !job->sites
                                                  : sae_latent_of(model)->family != NULL,
              "sites");
}

static sae_posterior_rows read_rows(SEXP list, const sae_model *model, const sae_host *host,
                                    sae_combinations *effects) {
  if (Rf_isNull(list))
    return (sae_posterior_rows){0};
  *effects = read_targets(list, model, host);
  return (sae_posterior_rows){effects, ffi_doubles(list, "x", effects->count * model->survey.p)};
}

/* `points` has the `params`, and the fields of a sae_start. `wanted` may have the flags `sites`,
 * `left_out`, `check` and `coefficients`; `targets` and `areas`, with their `x`, and the latter
 * with each one's `intercept`; and `draws`: list(start, number, seed). */
SEXP ffi_latent_posterior(SEXP spec, SEXP points, SEXP wanted, SEXP control) {
  enum { EVIDENCE, SQUARES, CONVERGED, SITES, LEFT, CHECK, SHIFT, ROOT, MEAN, VAR, PARAMS, DRAWN };
  const char *names[] = {"evidence", "squares", "converged", "sites",  "left_out", "check", "shift",
                         "root",     "mean",    "variance",  "params", "drawn",    ""};
  const sae_model model = read_either(spec);
  const size_t count = ffi_length(points, "params") / model.n_params;
  SEXP out = PROTECT(Rf_mkNamed(VECSXP, names));
  sae_bayes_job job = {.points = count,
                       .params = ffi_doubles(points, "params", count * model.n_params)};
  job.evidence = ffi_new_doubles(out, EVIDENCE, 1, count);
  job.squares = ffi_new_doubles(out, SQUARES, 1, count);
  job.converged = ffi_new_doubles(out, CONVERGED, 1, count);
  if (ffi_flag(wanted, "sites"))
    job.sites = ffi_new_doubles(out, SITES, 2 * model.survey.n, count);
  if (ffi_flag(wanted, "left_out"))
    job.left_out = ffi_new_doubles(out, LEFT, model.survey.n, count);
  if (ffi_flag(wanted, "check"))
    job.check = ffi_new_doubles(out, CHECK, 2 * model.survey.m, count);
  if (ffi_flag(wanted, "coefficients")) {
    job.shift = ffi_new_doubles(out, SHIFT, model.survey.p, count);
    job.root = ffi_new_doubles(out, ROOT, model.survey.p * model.survey.p, count);
  }
  read_start(points, &model, &job);
  ffi_session session;
  ffi_open_session(control, &session);
  SEXP draws = ffi_element(wanted, "draws");
  sae_combinations targets = {.count = sae_latent_of(&model)->pattern.n};
  sae_combinations areas;
  job.targets = read_rows(ffi_element(wanted, "targets"), &model, &session.host, &targets);
  job.areas = read_rows(ffi_element(wanted, "areas"), &model, &session.host, &areas);
  if (job.areas.effects) {
    ffi_require(areas.count == model.survey.m && !sae_is_normal(sae_latent_of(&model)) &&
                    !job.start.by_laplace,
                "areas");
    job.intercept = ffi_indices(ffi_element(wanted, "areas"), "intercept", areas.count, 0,
                                sae_latent_of(&model)->pattern.n);
  }
  if (!Rf_isNull(draws)) {
    const size_t total = ffi_length(draws, "number");
    job.number = ffi_indices(draws, "number", total, -INT_MAX, INT_MAX);
    job.draw_start = ffi_offsets(draws, "start", count, total, 0);
    job.seed = ffi_seed(ffi_element(draws, "seed"));
    job.drawn_params = ffi_new_doubles(out, PARAMS, model.n_params, total);
    job.drawn = ffi_new_doubles(out, DRAWN, targets.count, total);
  } else if (job.targets.effects) {
    job.mean = ffi_new_doubles(out, MEAN, targets.count, count);
    job.variance = ffi_new_doubles(out, VAR, targets.count, count);
  }
  ffi_close_session(&session, sae_run_bayes(&model, &session.host, &job));
  UNPROTECT(1);
  return out;
}

/* The elements of the root of Q, at the given parameters. */
SEXP ffi_latent_root(SEXP spec, SEXP fit) {
  const sae_model model = read_either(spec);
  const sae_latent *latent = sae_latent_of(&model);
  const size_t count = (size_t)latent->root.start[latent->root.count];
  sae_scales scales;
  sae_scales_of(latent, ffi_doubles(fit, "params", model.n_params), &scales);
  SEXP out = PROTECT(Rf_allocVector(REALSXP, (R_xlen_t)count));
  sae_fill_root(latent, &scales, REAL(out), ffi_allocate(count, sizeof(double)));
  UNPROTECT(1);
  return out;
}

/* For each code, a negative whole number that a double holds. */
SEXP ffi_unit_keys(SEXP list) {
  const size_t count = ffi_length(list, "keys");
  const uint64_t *place = ffi_places(list, "keys", count);
  SEXP out = PROTECT(Rf_allocVector(REALSXP, (R_xlen_t)count));
  for (size_t i = 0; i < count; i++)
    REAL(out)[i] = -1 - (double)(sae_mix(place[i]) >> 12);
  UNPROTECT(1);
  return out;
}
