#include "ffi.h"

#include <limits.h>
#include <math.h>
#include <string.h>

void ffi_invalid(const char *what) {
  ffi_stop("invalid", what);
}

SEXP ffi_element(SEXP list, const char *name) {
  ffi_require(TYPEOF(list) == VECSXP, name);
  SEXP names = Rf_getAttrib(list, R_NamesSymbol);
  for (R_xlen_t i = 0; i < Rf_xlength(names); i++)
    if (strcmp(CHAR(STRING_ELT(names, i)), name) == 0)
      return VECTOR_ELT(list, i);
  return R_NilValue;
}

size_t ffi_length(SEXP list, const char *name) {
  return (size_t)Rf_xlength(ffi_element(list, name));
}

static SEXP typed_element(SEXP list, const char *name, int type, size_t length) {
  SEXP value = ffi_element(list, name);
  ffi_require(TYPEOF(value) == type && (size_t)XLENGTH(value) == length, name);
  return value;
}

const double *ffi_doubles(SEXP list, const char *name, size_t length) {
  return REAL_RO(typed_element(list, name, REALSXP, length));
}

const double *ffi_doubles_or_null(SEXP list, const char *name, size_t length) {
  return Rf_isNull(ffi_element(list, name)) ? NULL : ffi_doubles(list, name, length);
}

const int *ffi_integers(SEXP list, const char *name, size_t length) {
  return INTEGER_RO(typed_element(list, name, INTSXP, length));
}

const int *ffi_indices(SEXP list, const char *name, size_t length, int least, size_t among) {
  const int *index = ffi_integers(list, name, length);
  for (size_t i = 0; i < length; i++)
    ffi_require(index[i] >= least && index[i] < (int64_t)among, name);
  return index;
}

const int *ffi_offsets(SEXP list, const char *name, size_t count, size_t total, int least) {
  ffi_require(count < INT_MAX, name);
  const int *offsets = ffi_integers(list, name, count + 1);
  ffi_require(offsets[0] == 0 && (size_t)offsets[count] == total, name);
  for (size_t i = 0; i < count; i++)
    ffi_require((int64_t)offsets[i + 1] - offsets[i] >= least, name);
  return offsets;
}

const uint64_t *ffi_places(SEXP list, const char *name, size_t length) {
  SEXP codes = typed_element(list, name, STRSXP, length);
  uint64_t *places = (uint64_t *)R_alloc(length + 1, sizeof(uint64_t));
  for (size_t i = 0; i < length; i++)
    places[i] = sae_place(Rf_translateCharUTF8(STRING_ELT(codes, (R_xlen_t)i)));
  return places;
}

bool ffi_flag(SEXP list, const char *name) {
  return Rf_asLogical(ffi_element(list, name)) == TRUE;
}

const char *ffi_string(SEXP list, const char *name) {
  return CHAR(STRING_ELT(typed_element(list, name, STRSXP, 1), 0));
}

uint64_t ffi_whole(SEXP value, const char *what, double most) {
  ffi_require(Rf_isNumeric(value) && Rf_xlength(value) == 1, what);
  const double number = Rf_asReal(value);
  ffi_require(number >= 0 && number <= most && number == floor(number), what);
  return (uint64_t)number;
}

uint64_t ffi_seed(SEXP value) {
  ffi_require(TYPEOF(value) == REALSXP && XLENGTH(value) == 1 && fabs(REAL(value)[0]) <= 0x1p53,
              "seed");
  return (uint64_t)(int64_t)REAL(value)[0];
}

double *ffi_new_doubles(SEXP list, R_xlen_t index, size_t rows, size_t columns) {
  ffi_require(rows <= INT_MAX && columns <= INT_MAX, "size");
  double *values =
      REAL(SET_VECTOR_ELT(list, index, Rf_allocMatrix(REALSXP, (int)rows, (int)columns)));
  for (size_t i = 0; i < rows * columns; i++)
    values[i] = NA_REAL;
  return values;
}

double *ffi_new_zeros(SEXP list, R_xlen_t index, size_t length) {
  double *values = REAL(SET_VECTOR_ELT(list, index, Rf_allocVector(REALSXP, (R_xlen_t)length)));
  for (size_t i = 0; i < length; i++)
    values[i] = 0;
  return values;
}

int *ffi_new_integers(SEXP list, R_xlen_t index, size_t length) {
  return INTEGER(SET_VECTOR_ELT(list, index, Rf_allocVector(INTSXP, (R_xlen_t)length)));
}
