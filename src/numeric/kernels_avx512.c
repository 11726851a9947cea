/* The kernels on eight lanes. */
#include "kernels.h"

#ifdef SAE_X86_KERNELS
#include "kernels_windows.h"

#include <immintrin.h>

#define KERNEL_SET sae_kernels_avx512
#define KERNEL_NAME "avx512"
#define KERNEL_TARGET __attribute__((target("avx512f,avx512dq,fma")))
#define LANES 8
#define LANE_SQRT(x) ((vec)_mm512_sqrt_pd((__m512d)(x)))
#define LANE_MIN(a, b) ((vec)_mm512_min_pd((__m512d)(a), (__m512d)(b)))
#define LANE_MAX(a, b) ((vec)_mm512_max_pd((__m512d)(a), (__m512d)(b)))
#define LANE_MULTIPLY_LOW(a, b) ((bits)_mm512_mul_epu32((__m512i)(a), (__m512i)(b)))

#include "kernels_body.h"
#endif
