/* Entry points to the machine's settings, and to the numerical layer, for its tests. */
#include "ffi.h"

#include <limits.h>
#include <string.h>

SEXP ffi_available_threads(void) {
  return Rf_ScalarInteger((int)sae_available_threads());
}

/* Switches to the named set of kernels, unless `name` is NULL. Returns the sets that can run here,
 * with the one that was in use as the attribute "previous". */
SEXP ffi_use_kernels(SEXP name) {
  size_t count = 0;
  while (sae_kernels_available(count))
    count++;
  SEXP out = PROTECT(Rf_allocVector(STRSXP, (R_xlen_t)count));
  SEXP previous = PROTECT(Rf_mkString(sae_vec->name));
  Rf_setAttrib(out, Rf_install("previous"), previous);
  for (size_t i = 0; i < count; i++) {
    const sae_kernels *set = sae_kernels_available(i);
    SET_STRING_ELT(out, (R_xlen_t)i, Rf_mkChar(set->name));
    if (strcmp(CHAR(Rf_asChar(name)), set->name) == 0)
      sae_vec = set;
  }
  UNPROTECT(2);
  return out;
}

SEXP ffi_kernel_map(SEXP name, SEXP x) {
  static const char *const names[] = {"exp",   "expm1", "log",   "log1p",
                                      "asinh", "pnorm", "dnorm", NULL};
  sae_map *const maps[] = {sae_vec->exp,           sae_vec->expm1, sae_vec->log,
                           sae_vec->log1p,         sae_vec->asinh, sae_vec->normal_cdf,
                           sae_vec->normal_density};
  const int which = sae_choice(CHAR(Rf_asChar(name)), names);
  if (which < 0 || TYPEOF(x) != REALSXP)
    ffi_invalid("map");
  SEXP out = PROTECT(Rf_allocVector(REALSXP, XLENGTH(x)));
  maps[which]((size_t)XLENGTH(x), REAL_RO(x), REAL(out));
  UNPROTECT(1);
  return out;
}

/* The draws behind the true units of an area. Without a place, `seed` is Philox's key itself. */
SEXP ffi_normals(SEXP seed, SEXP place, SEXP replicate, SEXP first, SEXP n) {
  sae_stream stream = {.key = ffi_seed(seed),
                       .replicate = (uint32_t)ffi_whole(replicate, "replicate", UINT32_MAX)};
  if (!Rf_isNull(place))
    stream = sae_stream_for(stream.key, sae_place(CHAR(Rf_asChar(place))), SAE_FOR_TRUE_UNITS,
                            stream.replicate, 0);
  const size_t count = (size_t)ffi_whole(n, "n", INT_MAX);
  SEXP out = PROTECT(Rf_allocVector(REALSXP, (R_xlen_t)count));
  sae_normals(stream, ffi_whole(first, "first", 0x1p53), count, REAL(out));
  UNPROTECT(1);
  return out;
}

/* Philox of four counter words under two key words, each held in a double. */
SEXP ffi_philox(SEXP counter, SEXP key) {
  ffi_require(TYPEOF(counter) == REALSXP && XLENGTH(counter) == 4 && TYPEOF(key) == REALSXP &&
                  XLENGTH(key) == 2,
              "counter");
  const double *c = REAL_RO(counter);
  const double *k = REAL_RO(key);
  const sae_stream stream = {(uint64_t)k[0] | (uint64_t)k[1] << 32, (uint32_t)c[2], (uint32_t)c[3]};
  uint32_t word[4];
  sae_philox(stream, (uint64_t)c[0] | (uint64_t)c[1] << 32, word);
  SEXP out = Rf_allocVector(REALSXP, 4);
  for (int i = 0; i < 4; i++)
    REAL(out)[i] = word[i];
  return out;
}
