/* Counter-based random numbers. A draw is a pure function of (seed, place, purpose, replicate,
 * draw, position), so it is the same on any thread and in any order, and can be made again instead
 * of being stored. */
#ifndef SAE_RANDOM_H
#define SAE_RANDOM_H

#include "kernels.h"

/* What a stream is for. The values are part of what a seed means: append, never reorder. */
typedef enum {
  SAE_FOR_TRUE_EFFECT,
  SAE_FOR_SURVEY_UNITS,
  SAE_FOR_TRUE_UNITS,
  SAE_FOR_SIMULATED_EFFECT,
  SAE_FOR_SIMULATED_UNITS,
  SAE_FOR_CASES,
  SAE_FOR_CHAINS,
  SAE_FOR_CHOSEN_POPULATIONS,
  SAE_FOR_UNIT_VARIANCE
} sae_purpose;

/* Scrambles 64 bits, one to one: the output function of SplitMix (Steele, Lea and Flood 2014). */
static inline uint64_t sae_mix(uint64_t x) {
  x = (x ^ (x >> 30)) * 0xbf58476d1ce4e5b9U;
  x = (x ^ (x >> 27)) * 0x94d049bb133111ebU;
  return x ^ (x >> 31);
}

/* The place that an area's code stands for. */
uint64_t sae_place(const char *code);

sae_stream sae_stream_for(uint64_t seed, uint64_t place, sae_purpose purpose, uint32_t replicate,
                          uint32_t draw);

/* Standard normals at positions first, ..., first + n - 1. */
void sae_normals(sae_stream stream, uint64_t first, size_t n, double *out);

/* A uniform number strictly between 0 and 1. A stream serves for these or for normals, not both. */
double sae_uniform(sae_stream stream, uint64_t position);

/* The four 32-bit words of Philox at one counter. */
void sae_philox(sae_stream stream, uint64_t counter, uint32_t *word);

#endif
