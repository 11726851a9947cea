/* How a routine of the core ended. The core never raises an error: the glue turns a status into an
 * R condition. */
#ifndef SAE_STATUS_H
#define SAE_STATUS_H

typedef enum {
  SAE_OK = 0,
  SAE_STOPPED,         /* the host asked to stop: an interrupt, or an error in a user's function */
  SAE_UNKNOWN_SETTING, /* a method or transformation that the model does not have */
  SAE_TOO_FEW_AREAS,   /* for the method */
  SAE_SINGULAR,        /* a matrix that should be positive definite is not */
  SAE_NO_RESIDUAL,     /* the covariates and area effects reproduce the response exactly */
  SAE_NO_CONVERGENCE,  /* the search found no maximum */
  SAE_NOT_FINITE,      /* the response or the likelihood overflowed */
  SAE_RANGE_TOO_WIDE   /* predictions lie too far apart, for the residual spread, to integrate */
} sae_status;

#endif
