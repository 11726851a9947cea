/* Entry points that group the rows of a table. */
#include "ffi.h"

#include "../engine/cells.h"

#include <limits.h>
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

/* The given rows of a list of columns. Unless they are `needed`, NULL stands for all. */
static sae_rows read_rows(SEXP columns, SEXP rows, bool needed) {
  ffi_require(TYPEOF(columns) == VECSXP, "columns");
  const bool all = !needed && Rf_isNull(rows) && XLENGTH(columns) > 0;
  const R_xlen_t n = Rf_xlength(all ? VECTOR_ELT(columns, 0) : rows);
  ffi_require((all || TYPEOF(rows) == INTSXP) && n < INT_MAX, "rows");
  sae_rows table = {(size_t)XLENGTH(columns), (size_t)n, NULL, all ? NULL : INTEGER_RO(rows)};
  int least = 1;
  int last = all ? (int)n : 0;
  for (size_t i = 0; i < table.n_rows && !all; i++) {
    least = table.rows[i] < least ? table.rows[i] : least;
    last = table.rows[i] > last ? table.rows[i] : last;
  }
  ffi_require(least == 1, "rows");
  sae_column *read = (sae_column *)R_alloc(table.n_columns + 1, sizeof(sae_column));
  for (size_t k = 0; k < table.n_columns; k++) {
    read[k] = read_column(VECTOR_ELT(columns, (R_xlen_t)k));
    ffi_require(XLENGTH(VECTOR_ELT(columns, (R_xlen_t)k)) >= last, "columns");
  }
  table.columns = read;
  return table;
}

/* The same, for columns of numbers. */
static sae_rows read_numbers(SEXP columns, SEXP rows) {
  const sae_rows table = read_rows(columns, rows, true);
  for (R_xlen_t k = 0; k < XLENGTH(columns); k++)
    ffi_require(!Rf_isString(VECTOR_ELT(columns, k)), "columns");
  return table;
}

/* Returns each row's `group`, and each group's `first` position in `rows`. */
SEXP ffi_distinct_rows(SEXP columns, SEXP rows) {
  const sae_rows table = read_rows(columns, rows, false);
  const char *names[] = {"group", "first", ""};
  SEXP out = PROTECT(Rf_mkNamed(VECSXP, names));
  int *group = ffi_new_integers(out, 0, table.n_rows);
  sae_groups groups = {0};
  for (size_t done = 0; done < table.n_rows;) {
    const size_t wanted = groups.capacity == 0 ? 8192 : 8 * groups.capacity;
    sae_groups more = {.capacity = wanted < table.n_rows ? wanted : table.n_rows};
    more.first = (int *)R_alloc(more.capacity, sizeof(int));
    more.hash = (uint64_t *)R_alloc(more.capacity, sizeof(uint64_t));
    more.slots = (int *)R_alloc(sae_distinct_slots(more.capacity), sizeof(int));
    sae_move_groups(&groups, &more);
    groups = more;
    done = sae_distinct_rows(&table, done, &groups, group);
  }
  int *first = ffi_new_integers(out, 1, groups.count);
  for (size_t g = 0; g < groups.count; g++)
    first[g] = groups.first[g];
  UNPROTECT(1);
  return out;
}

/* The given rows of columns of numbers: as a list of bare columns if `ones` is NULL, and else as a
 * matrix that starts with that many columns of ones. */
SEXP ffi_gather_rows(SEXP columns, SEXP rows, SEXP ones, SEXP control) {
  const sae_rows table = read_numbers(columns, rows);
  const bool as_matrix = !Rf_isNull(ones);
  const size_t before = as_matrix ? (size_t)ffi_whole(ones, "ones", 1) : 0;
  SEXP out = PROTECT(
      as_matrix ? Rf_allocMatrix(REALSXP, (int)table.n_rows, (int)(before + table.n_columns))
                : Rf_allocVector(VECSXP, XLENGTH(columns)));
  for (size_t i = 0, n = before * table.n_rows; i < n; i++)
    REAL(out)[i] = 1;
  void **places = (void **)R_alloc(table.n_columns + 1, sizeof(void *));
  for (size_t k = 0; k < table.n_columns; k++) {
    if (as_matrix) {
      places[k] = REAL(out) + (before + k) * table.n_rows;
      continue;
    }
    const SEXPTYPE type = (SEXPTYPE)TYPEOF(VECTOR_ELT(columns, (R_xlen_t)k));
    SEXP own = SET_VECTOR_ELT(out, (R_xlen_t)k, Rf_allocVector(type, XLENGTH(rows)));
    places[k] = type == REALSXP ? (void *)REAL(own) : (void *)INTEGER(own);
  }
  ffi_session session;
  ffi_open_session(control, &session);
  ffi_close_session(&session,
                    sae_gather_rows(&session.host, &table, as_matrix, NA_INTEGER, places));
  UNPROTECT(1);
  return out;
}

/* See sae_sorting. `plan` has `rows`, `start` and perhaps `count`. The results `row` and `count`
 * are filled as far as `cell_start` says. */
SEXP ffi_sort_cells(SEXP columns, SEXP plan, SEXP control) {
  sae_sorting cells = {.table = read_numbers(columns, ffi_element(plan, "rows")),
                       .segments = ffi_length(plan, "start") - 1};
  const size_t n = cells.table.n_rows;
  ffi_require(n < (size_t)1 << 30, "rows");
  cells.start = ffi_offsets(plan, "start", cells.segments, n, 0);
  cells.count = ffi_doubles_or_null(plan, "count", n);
  const char *names[] = {"cell_start", "row", "count", ""};
  SEXP out = PROTECT(Rf_mkNamed(VECSXP, names));
  cells.cell_start = ffi_new_integers(out, 0, cells.segments + 1);
  cells.row = ffi_new_integers(out, 1, n);
  cells.total = REAL(SET_VECTOR_ELT(out, 2, Rf_allocVector(REALSXP, (R_xlen_t)n)));
  ffi_session session;
  ffi_open_session(control, &session);
  ffi_close_session(&session, sae_sort_cells(&session.host, &cells));
  UNPROTECT(1);
  return out;
}

/* Whether `index` is 1, ..., count. */
SEXP ffi_is_identity(SEXP index, SEXP count) {
  if (TYPEOF(index) != INTSXP || (double)XLENGTH(index) != Rf_asReal(count))
    return Rf_ScalarLogical(FALSE);
  /* By regions, so that R need not spell out a sequence. */
  enum { BLOCK = 512 };
  int values[BLOCK] = {0};
  for (R_xlen_t first = 0; first < XLENGTH(index); first += BLOCK) {
    const int n = (int)INTEGER_GET_REGION(index, first, BLOCK, values);
    if (values[0] != first + 1)
      return Rf_ScalarLogical(FALSE);
    unsigned differs = 0;
    for (int i = 0; i < BLOCK; i++)
      differs |= (unsigned)(i < n) & ((unsigned)values[i] != (unsigned)first + (unsigned)i + 1U);
    if (differs)
      return Rf_ScalarLogical(FALSE);
  }
  return Rf_ScalarLogical(TRUE);
}

/* Whether a column has one value in each group, given the group's `first` row. */
SEXP ffi_is_constant(SEXP column, SEXP group, SEXP first) {
  const sae_column read = read_column(column);
  const R_xlen_t n = XLENGTH(column);
  ffi_require(TYPEOF(group) == INTSXP && TYPEOF(first) == INTSXP && XLENGTH(group) == n, "group");
  const int *index = INTEGER_RO(group);
  const int *row = INTEGER_RO(first);
  const R_xlen_t groups = XLENGTH(first);
  const char *bytes = read.values;
  for (R_xlen_t i = 0; i < n; i++) {
    if (index[i] < 1 || index[i] > groups || row[index[i] - 1] < 1 || row[index[i] - 1] > n)
      ffi_invalid("group");
    const char *own = bytes + (size_t)i * read.width;
    const char *other = bytes + (size_t)(row[index[i] - 1] - 1) * read.width;
    if (read.width == sizeof(int) ? memcmp(own, other, sizeof(int)) != 0
                                  : memcmp(own, other, sizeof(double)) != 0)
      return Rf_ScalarLogical(FALSE);
  }
  return Rf_ScalarLogical(TRUE);
}

/* The sums of x y, or of x if y is NULL, over runs of rows with the given `start`s. */
SEXP ffi_run_sums(SEXP x, SEXP y, SEXP plan) {
  ffi_require(TYPEOF(x) == REALSXP, "x");
  const size_t n = (size_t)Rf_nrows(x);
  const size_t runs = ffi_length(plan, "start") - 1;
  const int *start = ffi_offsets(plan, "start", runs, n, 0);
  ffi_require(Rf_isNull(y) || (TYPEOF(y) == REALSXP && (size_t)XLENGTH(y) == n), "y");
  SEXP out = PROTECT(Rf_allocMatrix(REALSXP, (int)runs, Rf_ncols(x)));
  for (size_t k = 0; k < (size_t)Rf_ncols(x); k++)
    for (size_t run = 0; run < runs; run++) {
      const size_t length = (size_t)(start[run + 1] - start[run]);
      const double *own = REAL_RO(x) + k * n + start[run];
      REAL(out)
      [k * runs + run] = Rf_isNull(y) ? sae_vec->sum(length, own)
                                      : sae_vec->dot(length, own, REAL_RO(y) + start[run]);
    }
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
