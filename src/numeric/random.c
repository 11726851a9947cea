#include "random.h"

#include "philox.h"

#include <string.h>

/* Keeps zero, a fixed point of sae_mix, from propagating. */
static const uint64_t ODD_OFFSET = 0x9e3779b97f4a7c15U;

uint64_t sae_place(const char *code) {
  uint64_t hash = 0;
  for (; *code != '\0'; code++)
    hash = sae_mix(hash + ODD_OFFSET + (unsigned char)*code);
  return hash;
}

sae_stream sae_stream_for(uint64_t seed, uint64_t place, sae_purpose purpose, uint32_t replicate,
                          uint32_t draw) {
  const uint64_t key = sae_mix(sae_mix(sae_mix(seed + ODD_OFFSET) ^ place) + (uint64_t)purpose);
  return (sae_stream){.key = key, .replicate = replicate, .draw = draw};
}

void sae_normals(sae_stream stream, uint64_t first, size_t n, double *out) {
  while (n > 0) {
    const size_t skip = first % SAE_NORMAL_BLOCK;
    size_t taken = n - n % SAE_NORMAL_BLOCK;
    if (skip == 0 && taken > 0) {
      sae_vec->normal_blocks(stream, first / SAE_NORMAL_BLOCK, taken / SAE_NORMAL_BLOCK, out);
    } else {
      double block[SAE_NORMAL_BLOCK];
      sae_vec->normal_blocks(stream, first / SAE_NORMAL_BLOCK, 1, block);
      taken = n < SAE_NORMAL_BLOCK - skip ? n : SAE_NORMAL_BLOCK - skip;
      memcpy(out, block + skip, taken * sizeof(double));
    }
    first += taken;
    out += taken;
    n -= taken;
  }
}

void sae_philox(sae_stream stream, uint64_t counter, uint32_t *word) {
  uint32_t key0 = (uint32_t)stream.key;
  uint32_t key1 = (uint32_t)(stream.key >> 32);
  word[0] = (uint32_t)counter;
  word[1] = (uint32_t)(counter >> 32);
  word[2] = stream.replicate;
  word[3] = stream.draw;
  for (int round = 0; round < PHILOX_ROUNDS; round++) {
    const uint64_t product0 = (uint64_t)word[0] * PHILOX_MULTIPLIER_0;
    const uint64_t product1 = (uint64_t)word[2] * PHILOX_MULTIPLIER_1;
    word[0] = (uint32_t)(product1 >> 32) ^ word[1] ^ key0;
    word[1] = (uint32_t)product1;
    word[2] = (uint32_t)(product0 >> 32) ^ word[3] ^ key1;
    word[3] = (uint32_t)product0;
    key0 += PHILOX_KEY_STEP_0;
    key1 += PHILOX_KEY_STEP_1;
  }
}

double sae_uniform(sae_stream stream, uint64_t position) {
  uint32_t word[4];
  sae_philox(stream, position, word);
  return ((double)((uint64_t)word[0] << 20 | word[1] >> 12) + 0.5) * 0x1p-52;
}
