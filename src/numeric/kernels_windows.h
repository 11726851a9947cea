/* On 64-bit Windows the stack is aligned to 16 bytes only, yet GCC spills wider registers to it
 * with moves that fault unless it is aligned to their width. These macros of the assembler turn
 * each such move into its unaligned twin, which is as fast. No other AVX instruction that GCC emits
 * here needs alignment. `make platforms` checks this. */
#if defined(_WIN32) && !defined(__clang__)
#define SAE_UNALIGN(aligned, twin)                                                                 \
  __asm__(".macro " aligned " operands:vararg\n" twin " \\operands\n.endm")
SAE_UNALIGN("vmovapd", "vmovupd");
SAE_UNALIGN("vmovaps", "vmovups");
SAE_UNALIGN("vmovdqa", "vmovdqu");
SAE_UNALIGN("vmovdqa32", "vmovdqu32");
SAE_UNALIGN("vmovdqa64", "vmovdqu64");
#endif
