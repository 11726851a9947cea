/* Carves named arrays out of one block of doubles. Run with a NULL block, the same code measures
 * how large the block must be, so layout and size cannot drift apart. */
#ifndef SAE_WORKSPACE_H
#define SAE_WORKSPACE_H

#include <stddef.h>

typedef struct {
  double *block;
  size_t used;
} sae_workspace;

static inline double *sae_carve(sae_workspace *space, size_t n) {
  double *array = space->block ? space->block + space->used : NULL;
  space->used += n;
  return array;
}

#endif
