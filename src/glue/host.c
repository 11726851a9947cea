/* An interrupt or an error in a user's function is a long jump, which must not cross the core while
 * other threads run. So each call into R is made under R_UnwindProtect, the jump is held back while
 * the core winds down, and it is then resumed. All memory is R_alloc's, so nothing leaks. */
#include "ffi.h"

#include <R_ext/Utils.h>
#include <setjmp.h>
#include <string.h>

void ffi_stop(const char *reason, const char *detail) {
  SEXP package = PROTECT(R_FindNamespace(PROTECT(Rf_mkString("saekit"))));
  SEXP first = PROTECT(Rf_mkString(reason));
  SEXP second = PROTECT(Rf_mkString(detail));
  Rf_eval(PROTECT(Rf_lang3(Rf_install("stop_core"), first, second)), package);
  UNPROTECT(5);
  Rf_error("%s: %s", reason, detail);
}

void *ffi_allocate(size_t count, size_t size) {
  return R_alloc(count + 1, (int)size);
}

static void hold_jump(void *target, Rboolean jumping) {
  if (jumping)
    longjmp(*(jmp_buf *)target, 1);
}

static bool call_guarded(ffi_session *session, SEXP (*action)(void *), void *data) {
  jmp_buf target;
  if (session->jumped)
    return false;
  if (setjmp(target) != 0) {
    session->jumped = true;
    return false;
  }
  R_UnwindProtect(action, data, hold_jump, &target, session->unwind);
  return true;
}

typedef struct {
  SEXP progress;
  double done;
} poll_call;

static SEXP poll_in_r(void *data) {
  const poll_call *call = data;
  R_CheckUserInterrupt();
  if (!Rf_isNull(call->progress)) {
    SEXP done = PROTECT(Rf_ScalarReal(call->done));
    Rf_eval(PROTECT(Rf_lang2(call->progress, done)), R_BaseEnv);
    UNPROTECT(2);
  }
  return R_NilValue;
}

static bool poll_host(void *context, double done) {
  ffi_session *session = context;
  poll_call call = {session->progress, done};
  return call_guarded(session, poll_in_r, &call);
}

typedef struct {
  SEXP evaluator;
  size_t indicator, n;
  const double *y, *weight;
  double *out;
} user_call;

static SEXP copy_of(size_t n, const double *values) {
  if (values == NULL)
    return R_NilValue;
  SEXP copy = Rf_allocVector(REALSXP, (R_xlen_t)n);
  memcpy(REAL(copy), values, n * sizeof(double));
  return copy;
}

static SEXP evaluate_in_r(void *data) {
  const user_call *call = data;
  SEXP number = PROTECT(Rf_ScalarInteger((int)call->indicator + 1));
  SEXP y = PROTECT(copy_of(call->n, call->y));
  SEXP weight = PROTECT(copy_of(call->n, call->weight));
  SEXP result = PROTECT(Rf_eval(PROTECT(Rf_lang4(call->evaluator, number, y, weight)), R_BaseEnv));
  const size_t expected = call->weight ? 1 : call->n;
  ffi_require(TYPEOF(result) == REALSXP && (size_t)XLENGTH(result) == expected, "indicator");
  memcpy(call->out, REAL_RO(result), expected * sizeof(double));
  UNPROTECT(5);
  return R_NilValue;
}

static bool evaluate(void *context, size_t indicator, size_t n, const double *y,
                     const double *weight, double *out) {
  ffi_session *session = context;
  user_call call = {session->evaluator, indicator, n, y, weight, out};
  return call_guarded(session, evaluate_in_r, &call);
}

void ffi_open_session(SEXP control, ffi_session *session) {
  *session = (ffi_session){.host = {ffi_allocate, poll_host, evaluate, session, 1},
                           .progress = R_NilValue,
                           .evaluator = R_NilValue};
  if (!Rf_isNull(control)) {
    session->host.threads = (size_t)ffi_whole(ffi_element(control, "threads"), "threads", 1024);
    session->progress = ffi_element(control, "progress");
    session->evaluator = ffi_element(control, "evaluator");
  }
  session->unwind = PROTECT(R_MakeUnwindCont());
}

void ffi_check(sae_status status) {
  static const char *const reasons[] = {[SAE_STOPPED] = "stopped",
                                        [SAE_UNKNOWN_SETTING] = "invalid",
                                        [SAE_TOO_FEW_AREAS] = "too_few_areas",
                                        [SAE_SINGULAR] = "singular",
                                        [SAE_NO_RESIDUAL] = "no_residual",
                                        [SAE_NO_CONVERGENCE] = "no_convergence",
                                        [SAE_NOT_FINITE] = "not_finite",
                                        [SAE_RANGE_TOO_WIDE] = "range_too_wide"};
  if (status != SAE_OK)
    ffi_stop(reasons[status], "settings");
}

void ffi_close_session(const ffi_session *session, sae_status status) {
  if (session->jumped)
    R_ContinueUnwind(session->unwind);
  ffi_check(status);
  UNPROTECT(1);
}
