#include "kernels.h"

const sae_kernels *sae_vec = &sae_kernels_portable;

const sae_kernels *sae_kernels_available(size_t index) {
  const sae_kernels *sets[3];
  size_t count = 0;
#ifdef SAE_X86_KERNELS
  if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq"))
    sets[count++] = &sae_kernels_avx512;
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
    sets[count++] = &sae_kernels_avx2;
#endif
  sets[count++] = &sae_kernels_portable;
  return index < count ? sets[index] : NULL;
}
