/* The flexible model's own input, and the entry point for its rows. */
#include "ffi.h"

#include "../models/flex/flex.h"

#include <string.h>

static int read_choice(SEXP list, const char *name, const char *const *choices) {
  const int choice = sae_choice(ffi_string(list, name), choices);
  ffi_require(choice >= 0, name);
  return choice;
}

void ffi_read_flex(SEXP spec, sae_model *model) {
  static const char *const bases[] = {"log", "asinh", "linear", NULL};
  static const char *const uses[] = {"never", "always", "if shown", NULL};
  SEXP list = ffi_element(spec, "options");
  sae_flex_options *options = (sae_flex_options *)R_alloc(1, sizeof(sae_flex_options));
  *options = (sae_flex_options){.base = (sae_base)read_choice(list, "base", bases),
                                .unit = *ffi_doubles(list, "unit", 1),
                                .has_mass = ffi_flag(list, "has_mass"),
                                .negatives_in_mass = ffi_flag(list, "negatives_in_mass"),
                                .never_negative = ffi_flag(list, "never_negative"),
                                .trims = ffi_flag(list, "trims"),
                                .follows_size = ffi_flag(list, "follows_size"),
                                .ranks = (sae_use)read_choice(list, "ranks", uses),
                                .spreads = (sae_use)read_choice(list, "spreads", uses),
                                .components = (size_t)ffi_whole(ffi_element(list, "components"),
                                                                "components", SAE_MOST_COMPONENTS)};
  memcpy(options->variance, ffi_doubles(list, "variance", SAE_FLEX_EFFECTS),
         sizeof options->variance);
  model->settings.own = options;
  model->survey.extra[0] =
      (sae_row_values){1, ffi_doubles_or_null(spec, "cluster", model->survey.n)};
}

SEXP ffi_flex_rows(SEXP spec, SEXP fit) {
  const sae_model model = ffi_read_model_of(spec, "flex");
  const double *params = ffi_doubles(fit, "params", model.n_params);
  const double *posteriors = ffi_doubles(fit, "beliefs", model.posterior_size * model.survey.m);
  const char *names[] = {"t", "sd", "mean", "prior_mean", "below", "up_to", "log_density", ""};
  SEXP out = PROTECT(Rf_mkNamed(VECSXP, names));
  sae_flex_rows rows;
  double **fields[] = {&rows.t,     &rows.sd,    &rows.mean,       &rows.prior_mean,
                       &rows.below, &rows.up_to, &rows.log_density};
  for (R_xlen_t k = 0; k < XLENGTH(out); k++)
    *fields[k] = ffi_new_zeros(out, k, model.survey.n);
  ffi_session session;
  ffi_open_session(R_NilValue, &session);
  ffi_close_session(&session,
                    sae_describe_survey(&model, params, posteriors, &session.host, &rows));
  UNPROTECT(1);
  return out;
}
