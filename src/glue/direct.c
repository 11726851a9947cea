/* Entry points of the design-based estimators. A `sample` is list(y, weight), and where areas
 * matter has their `start`. */
#include "ffi.h"

#include "../models/direct/direct.h"

#include <math.h>

static sae_sample read_sample(SEXP list) {
  const size_t n = ffi_length(list, "y");
  ffi_require(n > 0 && n < 1000000000, "y");
  const sae_sample sample = {n, ffi_doubles(list, "y", n), ffi_doubles(list, "weight", n)};
  for (size_t i = 0; i < n; i++)
    ffi_require(!isnan(sample.y[i]), "y");
  return sample;
}

static double *sorting_scratch(sae_sample sample) {
  return (double *)R_alloc(sae_population_scratch(sample.n), sizeof(double));
}

SEXP ffi_weighted_quantiles(SEXP list, SEXP probabilities) {
  const sae_sample sample = read_sample(list);
  ffi_require(TYPEOF(probabilities) == REALSXP, "probability");
  const sae_ordered all =
      sae_put_in_order(sample.n, sample.y, sample.weight, sorting_scratch(sample));
  SEXP out = Rf_duplicate(probabilities);
  for (R_xlen_t k = 0; k < XLENGTH(out); k++)
    REAL(out)[k] = sae_quantile(&all, REAL(out)[k]);
  return out;
}

/* `indicator` is list(kind, probability). Returns each area's `estimate` and each row's `u`. */
SEXP ffi_linearise(SEXP list, SEXP indicator) {
  const sae_sample sample = read_sample(list);
  const size_t areas = ffi_length(list, "start") - 1;
  const int *start = ffi_offsets(list, "start", areas, sample.n, 1);
  const int kind = *ffi_indices(indicator, "kind", 1, SAE_QUANTILE, SAE_USER_FUNCTION);
  const double probability = *ffi_doubles(indicator, "probability", 1);
  double *scratch = sorting_scratch(sample);
  const char *names[] = {"estimate", "u", ""};
  SEXP out = PROTECT(Rf_mkNamed(VECSXP, names));
  double *estimate = ffi_new_zeros(out, 0, areas);
  double *u = ffi_new_zeros(out, 1, sample.n);
  for (size_t area = 0; area < areas; area++) {
    const sae_sample own = {(size_t)(start[area + 1] - start[area]), sample.y + start[area],
                            sample.weight + start[area]};
    estimate[area] =
        sae_linearise(own, (sae_indicator_kind)kind, probability, scratch, u + start[area]);
  }
  UNPROTECT(1);
  return out;
}

SEXP ffi_cluster_correlation(SEXP list, SEXP parts) {
  const sae_sample sample = read_sample(list);
  sae_clusters clusters = {.areas = ffi_length(parts, "df"), .count = ffi_length(parts, "area")};
  clusters.start = ffi_offsets(list, "start", clusters.areas, sample.n, 1);
  clusters.of_row = ffi_indices(parts, "of_row", sample.n, 0, clusters.count);
  clusters.area = ffi_indices(parts, "area", clusters.count, 0, clusters.areas);
  clusters.df = ffi_doubles(parts, "df", clusters.areas);
  ffi_session session;
  ffi_open_session(R_NilValue, &session);
  const double rho = sae_cluster_correlation(sample, &clusters, &session.host);
  ffi_close_session(&session, SAE_OK);
  return Rf_ScalarReal(rho);
}
