/* The general linear mixed model's own input, and the entry points for its linear targets. `pieces`
 * is made in R/model-mixed-pieces.R. */
#include "ffi.h"

#include "../models/mixed/targets.h"

#include <limits.h>

void ffi_read_mixed(SEXP spec, sae_model *model) {
  static const char *const effects[] = {"unstructured", "diagonal", "fixed", NULL};
  static const char *const levels[] = {"none", "unit", "compound", NULL};
  SEXP list = ffi_element(spec, "mixed");
  const size_t n = model->survey.n;
  const size_t k = ffi_length(list, "z") / n;
  sae_row_values *extra = model->survey.extra;
  extra[SAE_EXTRA_Z] = (sae_row_values){k, ffi_doubles(list, "z", n * k)};
  extra[SAE_EXTRA_SERIES] = (sae_row_values){1, ffi_doubles(list, "series", n)};
  extra[SAE_EXTRA_TIME] = (sae_row_values){1, ffi_doubles_or_null(list, "time", n)};
  const int effect = sae_choice(ffi_string(list, "effects"), effects);
  const int level = sae_choice(ffi_string(list, "level"), levels);
  ffi_require(effect >= 0 && level >= 0, "mixed");
  sae_mixed_structure *structure = (sae_mixed_structure *)R_alloc(1, sizeof(sae_mixed_structure));
  *structure = (sae_mixed_structure){(unsigned)effect, (unsigned)level,
                                     ffi_flag(list, "alternates"), ffi_flag(list, "balanced")};
  model->settings.own = structure;
}

/* A sampled block lists its rows once each, in order, and an entry names one of its points. */
static void check_block(const sae_targets *t, size_t block, const sae_survey *survey) {
  const int sampled = t->sampled[block];
  ffi_require(sampled >= -1 && sampled < (int)survey->m, "sampled");
  int rows = 0;
  for (int i = t->point_start[block]; i < t->point_start[block + 1]; i++)
    ffi_require(t->row[i] == -1 || t->row[i] == rows++, "row");
  ffi_require(rows == (sampled < 0 ? 0 : survey->start[sampled + 1] - survey->start[sampled]),
              "row");
  const int points = t->point_start[block + 1] - t->point_start[block];
  const int end = t->entry_start[t->piece_start[block + 1]];
  for (int e = t->entry_start[t->piece_start[block]]; e < end; e++)
    ffi_require(t->point[e] >= 0 && t->point[e] < points, "point");
}

static sae_targets read_targets(SEXP pieces, const sae_model *model) {
  sae_targets t = {.blocks = ffi_length(pieces, "sampled"), .pieces = ffi_length(pieces, "target")};
  const size_t points = ffi_length(pieces, "row");
  const size_t entries = ffi_length(pieces, "point");
  t.sampled = ffi_integers(pieces, "sampled", t.blocks);
  t.place = ffi_places(pieces, "keys", t.blocks);
  t.point_start = ffi_offsets(pieces, "point_start", t.blocks, points, 0);
  t.piece_start = ffi_offsets(pieces, "piece_start", t.blocks, t.pieces, 0);
  t.series = ffi_doubles(pieces, "series", points);
  t.time = ffi_doubles(pieces, "time", points);
  t.row = ffi_integers(pieces, "row", points);
  t.loading = ffi_doubles(pieces, "loading", sae_effect_count(&model->survey) * t.pieces);
  t.entry_start = ffi_offsets(pieces, "entry_start", t.pieces, entries, 0);
  t.point = ffi_integers(pieces, "point", entries);
  t.level_weight = ffi_doubles(pieces, "level_weight", entries);
  t.error_weight = ffi_doubles(pieces, "error_weight", entries);
  for (size_t block = 0; block < t.blocks; block++) {
    check_block(&t, block, &model->survey);
    const size_t size = (size_t)(t.point_start[block + 1] - t.point_start[block]);
    t.most_points = size > t.most_points ? size : t.most_points;
  }
  return t;
}

SEXP ffi_predict_targets(SEXP spec, SEXP pieces, SEXP fits, SEXP control) {
  sae_model model = ffi_read_model_of(spec, "mixed");
  const sae_targets targets = read_targets(pieces, &model);
  const size_t count = ffi_length(fits, "params") / model.n_params;
  const double *params = ffi_doubles(fits, "params", count * model.n_params);
  const char *names[] = {"predicted", "truth", ""};
  SEXP out = PROTECT(Rf_mkNamed(VECSXP, names));
  double *predicted = ffi_new_doubles(out, 0, targets.pieces, count);
  double *truth = NULL;
  sae_replicates replicates;
  if (!Rf_isNull(ffi_element(fits, "replicates"))) {
    replicates = ffi_read_replicates(ffi_element(fits, "replicates"), spec, &model);
    ffi_require(replicates.count == count, "replicates");
    truth = ffi_new_doubles(out, 1, targets.pieces, count);
  }
  ffi_session session;
  ffi_open_session(control, &session);
  ffi_close_session(&session, sae_predict_targets(&model, &targets, &session.host, count, params,
                                                  truth ? &replicates : NULL, predicted, truth));
  UNPROTECT(1);
  return out;
}

SEXP ffi_target_errors(SEXP spec, SEXP pieces, SEXP at, SEXP control) {
  const sae_model model = ffi_read_model_of(spec, "mixed");
  const sae_targets targets = read_targets(pieces, &model);
  const sae_error_point point = ffi_read_error_point(at, &model, sae_mixed_directions(&model));
  sae_target_rows rows = {.count = (size_t)ffi_whole(ffi_element(pieces, "rows"), "rows", INT_MAX),
                          .synthetic = ffi_flag(pieces, "synthetic")};
  rows.of_piece = ffi_indices(pieces, "of_piece", targets.pieces, 0, rows.count);
  rows.x = ffi_doubles(pieces, "x", rows.count * model.survey.p);
  sae_error_terms terms;
  SEXP out = PROTECT(ffi_new_terms(rows.count, &terms));
  ffi_session session;
  ffi_open_session(control, &session);
  ffi_close_session(&session,
                    sae_target_errors(&model, &targets, &rows, &point, &session.host, &terms));
  UNPROTECT(1);
  return out;
}
