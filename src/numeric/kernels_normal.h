/* Standard normal draws: Philox words through the Box-Muller map, which has no rejection step and
 * so takes the same path in every lane. Included by kernels_body.h, once per instruction set. */
#include "philox.h"

enum { PAIRS = SAE_NORMAL_BLOCK / 2, BATCH_BLOCKS = 16, CHAINS = 2 };

/* Philox on CHAINS vectors of consecutive counters at once, to hide the multiplier's latency. Each
 * 32-bit word sits in the low half of a lane; the high half is ignored. A counter gives two 64-bit
 * outputs. */
LANE_FUNCTION void philox_lanes(sae_stream stream, uint64_t counter, double *first,
                                double *second) {
  static const uint64_t offsets[] = {0, 1, 2, 3, 4, 5, 6, 7};
  const bits zero = {0};
  bits lanes;
  memcpy(&lanes, offsets, sizeof lanes);
  bits word[CHAINS][4];
#pragma GCC unroll 4
  for (size_t c = 0; c < CHAINS; c++) {
    word[c][0] = lanes + (counter + c * LANES);
    word[c][1] = word[c][0] >> 32;
    word[c][2] = zero + stream.replicate;
    word[c][3] = zero + stream.draw;
  }
  bits key0 = zero + stream.key;
  bits key1 = zero + (stream.key >> 32);
#pragma GCC unroll 10
  for (int round = 0; round < PHILOX_ROUNDS; round++) {
#pragma GCC unroll 4
    for (size_t c = 0; c < CHAINS; c++) {
      const bits product0 = LANE_MULTIPLY_LOW(word[c][0], zero + PHILOX_MULTIPLIER_0);
      const bits product1 = LANE_MULTIPLY_LOW(word[c][2], zero + PHILOX_MULTIPLIER_1);
      word[c][0] = (product1 >> 32) ^ word[c][1] ^ key0;
      word[c][1] = product1;
      word[c][2] = (product0 >> 32) ^ word[c][3] ^ key1;
      word[c][3] = product0;
    }
    key0 += PHILOX_KEY_STEP_0;
    key1 += PHILOX_KEY_STEP_1;
  }
#pragma GCC unroll 4
  for (size_t c = 0; c < CHAINS; c++) {
    store(first + c * LANES, (vec)((word[c][0] << 32) | (word[c][1] & 0xffffffffU)));
    store(second + c * LANES, (vec)((word[c][2] << 32) | (word[c][3] & 0xffffffffU)));
  }
}

/* The top 52 bits as a uniform number strictly between 0 and 1. */
LANE_FUNCTION vec lane_uniform(bits random) {
  return (vec)((random >> 12) | BITS_OF_ONE) - (1 - 0x1p-53);
}

/* The angle is drawn within a quarter circle; two spare bits mirror it onto one of the four. */
LANE_FUNCTION void polar_pair(vec radius, bits random, double *one, double *other) {
  vec sine;
  vec cosine;
  lane_sincos((lane_uniform(random) - 0.5) * 1.5707963267948966, &sine, &cosine);
  cosine = (vec)((bits)cosine ^ (random << 63));
  const bits swap = -((random >> 1) & 1U);
  store(one, radius * choose(swap, sine, cosine));
  store(other, radius * choose(swap, cosine, sine));
}

/* Counter 8 b + j gives positions 16 b + j and 16 b + 8 + j. The three short loops overlap better
 * in the processor than one long one. */
static KERNEL_TARGET void normal_blocks(sae_stream stream, uint64_t first, size_t blocks,
                                        double *out) {
  double radius[BATCH_BLOCKS * PAIRS];
  double angle[BATCH_BLOCKS * PAIRS];
  for (size_t done = 0; done < blocks; done += BATCH_BLOCKS) {
    const size_t pairs = (blocks - done < BATCH_BLOCKS ? blocks - done : BATCH_BLOCKS) * PAIRS;
    for (size_t i = 0; i < pairs; i += (size_t)CHAINS * LANES)
      philox_lanes(stream, (first + done) * PAIRS + i, radius + i, angle + i);
    for (size_t i = 0; i < pairs; i += LANES)
      store(radius + i, -2.0 * log_regular(lane_uniform((bits)load(radius + i))));
    for (size_t i = 0; i < pairs; i += LANES) {
      double *block = out + (done + i / PAIRS) * SAE_NORMAL_BLOCK + i % PAIRS;
      polar_pair(LANE_SQRT(load(radius + i)), (bits)load(angle + i), block, block + PAIRS);
    }
  }
}
