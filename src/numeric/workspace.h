/* Carves named arrays out of one block of doubles. Run on a zeroed workspace, the same code
 * measures how large the block must be, so layout and size cannot drift apart. */
#ifndef SAE_WORKSPACE_H
#define SAE_WORKSPACE_H

#include <stdbool.h>
#include <stddef.h>

typedef struct {
  double *block;
  size_t used;
  bool carves;
} sae_workspace;

#define SAE_CARVING(memory) (&(sae_workspace){.block = (memory), .carves = true})

static inline double *sae_carve(sae_workspace *space, size_t n) {
  static double nowhere; /* never read or written */
  double *array = space->carves ? space->block + space->used : &nowhere;
  space->used += n;
  return array;
}

static inline int *sae_carve_integers(sae_workspace *space, size_t n) {
  return (int *)sae_carve(space, (n + 1) / 2);
}

#endif
