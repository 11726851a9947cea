/* Entry points that hash the rows of a table. Checkpoints store the results. */
#include "ffi.h"

#include "../numeric/random.h"

#include <limits.h>
#include <math.h>
#include <string.h>

static uint64_t number_bits(double value) {
  uint64_t bits = 1;
  value += 0.0;
  if (!isnan(value))
    memcpy(&bits, &value, sizeof bits);
  return bits;
}

/* Of a text or an integer, which has the bits of the same number as a double. */
static uint64_t value_bits(SEXP column, R_xlen_t row) {
  if (TYPEOF(column) == STRSXP) {
    const void *mark = vmaxget();
    SEXP text = STRING_ELT(column, row);
    const uint64_t bits =
        sae_place(Rf_getCharCE(text) == CE_LATIN1 ? Rf_translateCharUTF8(text) : CHAR(text));
    vmaxset(mark);
    return bits;
  }
  const int whole = TYPEOF(column) == INTSXP ? INTEGER_ELT(column, row) : LOGICAL_ELT(column, row);
  return number_bits(whole == NA_INTEGER ? NAN : (double)whole);
}

static R_xlen_t most_rows(SEXP columns) {
  ffi_require(TYPEOF(columns) == VECSXP, "columns");
  R_xlen_t rows = 0;
  for (R_xlen_t k = 0; k < XLENGTH(columns); k++) {
    SEXP column = VECTOR_ELT(columns, k);
    ffi_require(Rf_isString(column) || Rf_isNumeric(column) || Rf_isNull(column), "columns");
    rows = Rf_xlength(column) > rows ? Rf_xlength(column) : rows;
  }
  return rows;
}

/* Adds each row's hash to the total of its group, from 1, or without groups to the first. */
static void add_hashes(SEXP columns, R_xlen_t rows, const int *group, uint64_t *totals) {
  enum { BLOCK = 4096 };
  for (R_xlen_t first = 0; first < rows; first += BLOCK) {
    uint64_t hash[BLOCK] = {0};
    const R_xlen_t n = rows - first < BLOCK ? rows - first : BLOCK;
    for (R_xlen_t k = 0; k < XLENGTH(columns); k++) {
      SEXP column = VECTOR_ELT(columns, k);
      const R_xlen_t own = Rf_xlength(column) - first < n ? Rf_xlength(column) - first : n;
      const double *numbers = TYPEOF(column) == REALSXP ? REAL_RO(column) : NULL;
      for (R_xlen_t i = 0; i < own; i++)
        hash[i] = sae_mix(
            hash[i] + (numbers ? number_bits(numbers[first + i]) : value_bits(column, first + i)) +
            1);
    }
    for (R_xlen_t i = 0; i < n; i++)
      totals[group ? group[first + i] - 1 : 0] += hash[i];
    R_CheckUserInterrupt();
  }
}

/* The sum of the rows' hashes, as two whole numbers. */
SEXP ffi_checksum(SEXP columns) {
  uint64_t total = 0;
  add_hashes(columns, most_rows(columns), NULL, &total);
  SEXP out = Rf_allocVector(REALSXP, 2);
  REAL(out)[0] = (double)(total >> 32);
  REAL(out)[1] = (double)(total & UINT32_MAX);
  return out;
}

/* The same for each group, as one whole number. */
SEXP ffi_group_checksums(SEXP columns, SEXP group, SEXP groups) {
  const R_xlen_t rows = most_rows(columns);
  const size_t count = (size_t)ffi_whole(groups, "groups", INT_MAX);
  ffi_require(TYPEOF(group) == INTSXP && XLENGTH(group) == rows, "group");
  const int *index = INTEGER_RO(group);
  for (R_xlen_t i = 0; i < rows; i++)
    if (index[i] < 1 || (size_t)index[i] > count)
      ffi_invalid("group");
  uint64_t *totals = memset(R_alloc(count + 1, sizeof(uint64_t)), 0, count * sizeof(uint64_t));
  add_hashes(columns, rows, index, totals);
  SEXP out = Rf_allocVector(REALSXP, (R_xlen_t)count);
  for (size_t k = 0; k < count; k++)
    REAL(out)[k] = (double)(totals[k] >> 12);
  return out;
}
