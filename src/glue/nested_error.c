/* The nested-error model's own input, and the entry point for the errors of its two-fold form. */
#include "ffi.h"

#include "../models/nested_error/two_fold_errors.h"

void ffi_read_nested_error(SEXP spec, sae_model *model) {
  sae_survey *survey = &model->survey;
  if (ffi_length(spec, "parent_start") > 0) {
    survey->parents = ffi_length(spec, "parent_start") - 1;
    survey->parent_start = ffi_offsets(spec, "parent_start", survey->parents, survey->m, 1);
  }
}

static sae_two_fold_problem read_problem(SEXP list) {
  const size_t m = ffi_length(list, "share");
  const size_t pieces = ffi_length(list, "piece_domain");
  const size_t parents = (size_t)ffi_whole(ffi_element(list, "parents"), "parents", (double)m);
  const sae_segments segments = ffi_read_segments(list, m);
  return (sae_two_fold_problem){
      .segments = segments,
      .pieces = pieces,
      .m = m,
      .parents = parents,
      .piece = ffi_indices(list, "piece", segments.count, 0, pieces),
      .piece_domain = ffi_indices(list, "piece_domain", pieces, 0, segments.domains),
      .piece_parent = ffi_indices(list, "piece_parent", pieces, -1, parents),
      .parent = ffi_indices(list, "parent", m, 0, parents),
      .share = ffi_doubles(list, "share", m),
      .x_mean = ffi_doubles(list, "x_mean", m * segments.p),
      .synthetic = ffi_flag(list, "synthetic")};
}

/* As ffi_intercept_errors(), with the columns of a root of the variances' covariance as `moves`. */
SEXP ffi_two_fold_errors(SEXP list, SEXP at) {
  const sae_two_fold_problem problem = read_problem(list);
  const size_t p = problem.segments.p;
  const size_t domains = problem.segments.domains;
  const size_t count = ffi_length(at, "moves") / 3;
  const double *variances = ffi_doubles(at, "variances", 3);
  const double *moves = ffi_doubles_or_null(at, "moves", 3 * count);
  const double *bias = ffi_doubles_or_null(at, "bias", 3);
  double *work = (double *)R_alloc(sae_two_fold_errors_work(&problem), sizeof(double));
  const char *names[] = {"naive", "g3", "bias", ""};
  SEXP out = PROTECT(Rf_mkNamed(VECSXP, names));
  sae_two_fold_naive(&problem, variances, ffi_doubles_or_null(at, "root", p * p), work,
                     ffi_new_zeros(out, 0, domains));
  double *g3 = ffi_new_zeros(out, 1, domains);
  for (size_t k = 0; k < count; k++)
    sae_two_fold_g3(&problem, variances, moves + 3 * k, work, g3);
  if (bias)
    sae_two_fold_slope(&problem, variances, bias, work, ffi_new_zeros(out, 2, domains));
  UNPROTECT(1);
  return out;
}
