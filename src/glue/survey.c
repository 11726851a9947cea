/* Entry points that need only the survey. `spec` is made by core_spec() in R/fit-object.R. */
#include "ffi.h"

#include "../engine/refit.h"
#include "../engine/resample.h"

#include <limits.h>
#include <math.h>
#include <string.h>

SEXP ffi_fit(SEXP spec) {
  sae_model model = ffi_read_model(spec);
  ffi_prepare_model(&model);
  const char *names[] = {"params",  "beliefs", "covariance", "log_likelihood", "flags",
                         "details", ""};
  SEXP out = PROTECT(Rf_mkNamed(VECSXP, names));
  double *params = ffi_new_doubles(out, 0, model.n_params, 1);
  double *posteriors = model.joint_size > 0
                           ? ffi_new_doubles(out, 1, model.joint_size, 1)
                           : ffi_new_doubles(out, 1, model.posterior_size, model.survey.m);
  sae_report report = {.covariance = ffi_new_doubles(out, 2, model.survey.p, model.survey.p)};
  report.details = ffi_new_doubles(out, 5, model.details_size, 1);
  ffi_session session;
  ffi_open_session(R_NilValue, &session);
  ffi_close_session(&session, sae_fit_survey(&model, &session.host, params, posteriors, &report));
  SET_VECTOR_ELT(out, 3, Rf_ScalarReal(report.log_likelihood));
  SET_VECTOR_ELT(out, 4, Rf_ScalarInteger(report.flags));
  UNPROTECT(1);
  return out;
}

/* `wanted` is a list, which has a `weight` for each of the survey's rows if medians are wanted, and
 * may ask for `levels`. */
SEXP ffi_refit(SEXP spec, SEXP replicates, SEXP wanted, SEXP control) {
  sae_model model = ffi_read_model(spec);
  ffi_prepare_model(&model);
  const sae_replicates run = ffi_read_replicates(replicates, spec, &model);
  const char *names[] = {"params",        "beliefs",     "status", "flags",
                         "sample_median", "true_median", "levels", ""};
  SEXP out = PROTECT(Rf_mkNamed(VECSXP, names));
  sae_refits refits = {0};
  refits.params = ffi_new_doubles(out, 0, model.n_params, run.count);
  refits.posteriors = ffi_new_doubles(out, 1, sae_posteriors_size(&model), run.count);
  refits.status = ffi_new_integers(out, 2, run.count);
  refits.flags = ffi_new_integers(out, 3, run.count);
  refits.median_weight = ffi_doubles_or_null(wanted, "weight", model.survey.n);
  if (refits.median_weight) {
    ffi_require(model.survey.width == 1 && model.type->law->expect, "weight");
    refits.sample_median = ffi_new_doubles(out, 4, run.count, 1);
    refits.true_median = ffi_new_doubles(out, 5, run.count, 1);
  }
  if (ffi_flag(wanted, "levels")) {
    ffi_require(model.type->narrow_levels && !run.errors, "levels");
    refits.levels =
        (sae_level *)ffi_new_doubles(out, 6, SAE_LEVEL_SIZE * model.survey.m, run.count);
  }
  ffi_session session;
  ffi_open_session(control, &session);
  ffi_close_session(&session, sae_refit_replicates(&model, &run, &session.host, &refits));
  UNPROTECT(1);
  return out;
}

/* `plan` is list(first, count), with a `seed` for the cases bootstrap and none for the jackknife.
 */
SEXP ffi_resample(SEXP spec, SEXP plan, SEXP control) {
  const sae_model model = ffi_read_model(spec);
  const bool draws = !Rf_isNull(ffi_element(plan, "seed"));
  const size_t first = (size_t)ffi_whole(ffi_element(plan, "first"), "B", INT_MAX);
  const size_t count = (size_t)ffi_whole(ffi_element(plan, "count"), "B", INT_MAX);
  sae_resampling kind = {0};
  if (draws)
    kind.seed = ffi_seed(ffi_element(plan, "seed"));
  else
    kind.folds = (size_t)ffi_whole(ffi_element(plan, "folds"), "folds", (double)model.survey.m);
  ffi_require(draws || (kind.folds > 1 && first + count <= kind.folds), "keys");
  const char *names[] = {"params", "status", "flags", ""};
  SEXP out = PROTECT(Rf_mkNamed(VECSXP, names));
  double *params = ffi_new_doubles(out, 0, model.n_params, count);
  int *status = ffi_new_integers(out, 1, count);
  int *flags = ffi_new_integers(out, 2, count);
  ffi_session session;
  ffi_open_session(control, &session);
  ffi_close_session(&session, sae_refit_resamples(&model, &session.host, kind, first, count, params,
                                                  status, flags));
  UNPROTECT(1);
  return out;
}

SEXP ffi_condition(SEXP spec, SEXP params, SEXP regress, SEXP control) {
  sae_model model = ffi_read_model(spec);
  ffi_prepare_model(&model);
  ffi_require(TYPEOF(params) == REALSXP && (size_t)Rf_nrows(params) == model.n_params, "params");
  const size_t count = (size_t)Rf_ncols(params);
  const size_t p = model.survey.p;
  const char *names[] = {"params", "beliefs", "covariance", ""};
  SEXP out = PROTECT(Rf_mkNamed(VECSXP, names));
  double *own = REAL(SET_VECTOR_ELT(out, 0, Rf_duplicate(params)));
  double *posteriors = ffi_new_doubles(out, 1, sae_posteriors_size(&model), count);
  double *covariance = Rf_asLogical(regress) == TRUE ? ffi_new_doubles(out, 2, p * p, count) : NULL;
  ffi_require(!covariance || model.type->regress, "regress");
  ffi_session session;
  ffi_open_session(control, &session);
  ffi_close_session(
      &session, sae_condition_on_survey(&model, &session.host, count, own, posteriors, covariance));
  UNPROTECT(1);
  return out;
}

/* The `bias` of a fit's variances, and a `root` of their covariance. */
SEXP ffi_variance_moments(SEXP spec, SEXP fit, SEXP control) {
  sae_model model = ffi_read_model(spec);
  ffi_require(model.type->moments != NULL, "model");
  ffi_prepare_model(&model);
  const sae_estimate estimate = ffi_read_estimate(fit, &model);
  const size_t k = model.n_variances;
  const char *names[] = {"root", "bias", ""};
  SEXP out = PROTECT(Rf_mkNamed(VECSXP, names));
  double *root = memset(ffi_new_doubles(out, 0, k, k), 0, k * k * sizeof(double));
  double *bias = ffi_new_zeros(out, 1, k);
  ffi_session session;
  ffi_open_session(control, &session);
  ffi_close_session(&session, model.type->moments(&model, &estimate, &session.host, root, bias));
  UNPROTECT(1);
  return out;
}

/* The response in each replicate, or in the given `copy` of each: (n x width) x replicates. */
SEXP ffi_draw_survey(SEXP spec, SEXP replicates) {
  sae_model model = ffi_read_model(spec);
  const sae_replicates run = ffi_read_replicates(replicates, spec, &model);
  double *scratch = (double *)R_alloc(sae_draw_scratch(&model), sizeof(double));
  const size_t size = model.survey.n * model.survey.width;
  ffi_require(size <= INT_MAX, "y");
  const int *copy = Rf_isNull(ffi_element(replicates, "copy"))
                        ? NULL
                        : ffi_integers(replicates, "copy", run.count);
  if (model.type->law_needs_state)
    ffi_prepare_model(&model);
  SEXP out = PROTECT(Rf_allocMatrix(REALSXP, (int)size, (int)run.count));
  for (size_t index = 0; index < run.count; index++) {
    sae_replicate replicate = sae_replicate_at(&model, &run, index);
    replicate.copy = copy ? (uint32_t)copy[index] : 0;
    sae_draw_survey(&model, &replicate, scratch, REAL(out) + index * size);
    R_CheckUserInterrupt();
  }
  UNPROTECT(1);
  return out;
}

SEXP ffi_transform(SEXP transform, SEXP values, SEXP back) {
  const sae_transform g = ffi_read_transform(transform);
  ffi_require(TYPEOF(values) == REALSXP, "values");
  const size_t n = (size_t)XLENGTH(values);
  SEXP out = PROTECT(Rf_duplicate(values));
  if (Rf_asLogical(back) == TRUE)
    sae_transform_back(g, n, REAL(out));
  else
    sae_transform_forward(g, n, REAL(out), REAL(out), NULL);
  UNPROTECT(1);
  return out;
}

/* The mean and the variance of the back-transformed value of each N(mean, variance). */
SEXP ffi_back_moments(SEXP transform, SEXP mean, SEXP variance) {
  const sae_transform g = ffi_read_transform(transform);
  ffi_require(TYPEOF(mean) == REALSXP && TYPEOF(variance) == REALSXP &&
                  XLENGTH(mean) == XLENGTH(variance),
              "variance");
  const char *names[] = {"mean", "variance", ""};
  SEXP out = PROTECT(Rf_mkNamed(VECSXP, names));
  double *means = REAL(SET_VECTOR_ELT(out, 0, Rf_duplicate(mean)));
  double *variances = REAL(SET_VECTOR_ELT(out, 1, Rf_duplicate(mean)));
  for (R_xlen_t i = 0; i < XLENGTH(mean); i++) {
    const sae_moments moments = sae_back_moments(g, means[i], sqrt(REAL_RO(variance)[i]));
    means[i] = moments.mean;
    variances[i] = moments.variance;
    if (i % 4096 == 0)
      R_CheckUserInterrupt();
  }
  UNPROTECT(1);
  return out;
}
