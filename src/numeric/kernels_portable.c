/* The kernels on two lanes, which the compiler maps to SSE2, NEON or scalar code. */
#include "kernels.h"

#define KERNEL_SET sae_kernels_portable
#define KERNEL_NAME "portable"
#define KERNEL_TARGET
#define LANES 2

#if defined(__SSE2__) && !defined(SAE_NO_INTRINSICS)
#include <emmintrin.h>
#define LANE_SQRT(x) ((vec)_mm_sqrt_pd((__m128d)(x)))
#define LANE_MULTIPLY_LOW(a, b) ((bits)_mm_mul_epu32((__m128i)(a), (__m128i)(b)))
#else
#include <math.h>
#define LANE_SQRT(x) ((vec){sqrt((x)[0]), sqrt((x)[1])})
#define LANE_MULTIPLY_LOW(a, b) (((a)&0xffffffffU) * (b))
#endif

#include "kernels_body.h"
