/* Entry points that group the rows of a table. */
#include "ffi.h"

#include "numeric/distinct.h"
#include "numeric/random.h"

#include <limits.h>
#include <math.h>
#include <string.h>

static sae_column read_column(SEXP column) {
  switch (TYPEOF(column)) {
  case LGLSXP:
    return (sae_column){LOGICAL_RO(column), sizeof(int)};
  case INTSXP:
    return (sae_column){INTEGER_RO(column), sizeof(int)};
  case REALSXP:
    return (sae_column){REAL_RO(column), sizeof(double)};
  case STRSXP: /* R keeps one copy of each string, so equal addresses mean equal text. */
    return (sae_column){STRING_PTR_RO(column), sizeof(SEXP)};
  default:
    ffi_invalid("columns");
  }
}

/* Groups the given rows of a list of columns. Returns each row's `group`, and each group's `first`
 * position in `rows`. */
SEXP ffi_distinct_rows(SEXP columns, SEXP rows) {
  ffi_require(TYPEOF(columns) == VECSXP && TYPEOF(rows) == INTSXP && XLENGTH(rows) < INT_MAX,
              "rows");
  const size_t n = (size_t)XLENGTH(rows);
  const size_t n_columns = (size_t)XLENGTH(columns);
  const int *row = INTEGER_RO(rows);
  int last = 0;
  for (size_t i = 0; i < n; i++) {
    if (row[i] < 1)
      ffi_invalid("rows");
    last = row[i] > last ? row[i] : last;
  }
  sae_column *read = (sae_column *)R_alloc(n_columns + 1, sizeof(sae_column));
  for (size_t k = 0; k < n_columns; k++) {
    read[k] = read_column(VECTOR_ELT(columns, (R_xlen_t)k));
    ffi_require(XLENGTH(VECTOR_ELT(columns, (R_xlen_t)k)) >= last, "columns");
  }
  const char *names[] = {"group", "first", ""};
  SEXP out = PROTECT(Rf_mkNamed(VECSXP, names));
  int *group = ffi_new_integers(out, 0, n);
  int *first = (int *)R_alloc(n + 1, sizeof(int));
  uint64_t *hash = (uint64_t *)R_alloc(n + 1, sizeof(uint64_t));
  int *slots = (int *)R_alloc(sae_distinct_slots(n), sizeof(int));
  const size_t groups =
      sae_distinct_rows(&(sae_rows){n_columns, n, read, row}, hash, slots, group, first);
  int *kept = ffi_new_integers(out, 1, groups);
  for (size_t g = 0; g < groups; g++)
    kept[g] = first[g];
  UNPROTECT(1);
  return out;
}

/* The sums of each column of x by group, in row order: groups x columns. */
SEXP ffi_group_sums(SEXP x, SEXP group, SEXP groups) {
  ffi_require(TYPEOF(x) == REALSXP && TYPEOF(group) == INTSXP && Rf_nrows(x) == XLENGTH(group),
              "group");
  const size_t n = (size_t)XLENGTH(group);
  const size_t columns = (size_t)Rf_ncols(x);
  const size_t count = (size_t)ffi_whole(groups, "groups", INT_MAX);
  const int *index = INTEGER_RO(group);
  for (size_t i = 0; i < n; i++)
    if (index[i] < 1 || (size_t)index[i] > count)
      ffi_invalid("group");
  SEXP out = PROTECT(Rf_allocMatrix(REALSXP, (int)count, (int)columns));
  for (size_t k = 0; k < columns; k++) {
    const double *values = REAL_RO(x) + k * n;
    double *sums = REAL(out) + k * count;
    for (size_t g = 0; g < count; g++)
      sums[g] = 0;
    for (size_t i = 0; i < n; i++)
      sums[index[i] - 1] += values[i];
  }
  UNPROTECT(1);
  return out;
}

/* A number has the same bits whether it is stored as an integer or not. */
static uint64_t value_bits(SEXP column, R_xlen_t row) {
  if (TYPEOF(column) == STRSXP) {
    const void *mark = vmaxget();
    SEXP text = STRING_ELT(column, row);
    const uint64_t bits =
        sae_place(Rf_getCharCE(text) == CE_LATIN1 ? Rf_translateCharUTF8(text) : CHAR(text));
    vmaxset(mark);
    return bits;
  }
  double value = NAN;
  if (TYPEOF(column) == REALSXP) {
    value = REAL_ELT(column, row) + 0.0;
  } else {
    const int whole = TYPEOF(column) == INTSXP ? INTEGER_ELT(column, row) : LOGICAL_ELT(column, row);
    value = whole == NA_INTEGER ? value : whole;
  }
  uint64_t bits = 1;
  if (!isnan(value))
    memcpy(&bits, &value, sizeof bits);
  return bits;
}

/* The sum of the rows' hashes, as two whole numbers. Checkpoints store it. */
SEXP ffi_checksum(SEXP columns) {
  ffi_require(TYPEOF(columns) == VECSXP, "columns");
  const R_xlen_t count = XLENGTH(columns);
  R_xlen_t rows = 0;
  for (R_xlen_t k = 0; k < count; k++) {
    SEXP column = VECTOR_ELT(columns, k);
    ffi_require(Rf_isString(column) || Rf_isNumeric(column) || Rf_isNull(column), "columns");
    rows = Rf_xlength(column) > rows ? Rf_xlength(column) : rows;
  }
  uint64_t total = 0;
  for (R_xlen_t row = 0; row < rows; row++) {
    uint64_t hash = 0;
    for (R_xlen_t k = 0; k < count; k++)
      if (row < Rf_xlength(VECTOR_ELT(columns, k)))
        hash = sae_mix(hash + value_bits(VECTOR_ELT(columns, k), row) + 1);
    total += hash;
    if (row % 65536 == 0)
      R_CheckUserInterrupt();
  }
  SEXP out = Rf_allocVector(REALSXP, 2);
  REAL(out)[0] = (double)(total >> 32);
  REAL(out)[1] = (double)(total & UINT32_MAX);
  return out;
}
