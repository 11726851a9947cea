/* The kernels on four lanes with fused multiply-add. */
#include "kernels.h"

#ifdef SAE_X86_KERNELS
#include "kernels_windows.h"

#include <immintrin.h>

#define KERNEL_SET sae_kernels_avx2
#define KERNEL_NAME "avx2"
#define KERNEL_TARGET __attribute__((target("avx2,fma")))
#define LANES 4
#define LANE_SQRT(x) ((vec)_mm256_sqrt_pd((__m256d)(x)))
#define LANE_MIN(a, b) ((vec)_mm256_min_pd((__m256d)(a), (__m256d)(b)))
#define LANE_MAX(a, b) ((vec)_mm256_max_pd((__m256d)(a), (__m256d)(b)))
#define LANE_MULTIPLY_LOW(a, b) ((bits)_mm256_mul_epu32((__m256i)(a), (__m256i)(b)))

#include "kernels_body.h"
#endif
