/* Constants of Philox-4x32-10, the counter-based generator of Salmon, Moraes, Dror and Shaw (2011).
 * Its 128-bit counter is (position low, position high, replicate, draw). */
#ifndef SAE_PHILOX_H
#define SAE_PHILOX_H

#define PHILOX_ROUNDS 10
#define PHILOX_MULTIPLIER_0 0xD2511F53U
#define PHILOX_MULTIPLIER_1 0xCD9E8D57U
#define PHILOX_KEY_STEP_0 0x9E3779B9U
#define PHILOX_KEY_STEP_1 0xBB67AE85U

#endif
