#!/usr/bin/env bash
# Runs tools/kernels.c here, for 64-bit Windows under Wine, and for 64-bit ARM under qemu.
# Needs an x86-64 machine.
set -euo pipefail
cd "$(dirname "$0")/.."
out=out/platforms
mkdir -p "$out"
sources=(tools/kernels.c src/numeric/kernels*.c src/numeric/random.c)
flags=(-std=c11 -O2 -Wall -Wextra -Werror)

echo "== This machine"
cc "${flags[@]}" "${sources[@]}" -lm -o "$out/native"
"$out/native"

echo "== Windows"
x86_64-w64-mingw32-gcc "${flags[@]}" -mfpmath=sse -msse2 -mstackrealign "${sources[@]}" \
  -o "$out/windows.exe"
WINEPREFIX="$PWD/$out/wine" WINEDEBUG=-all WINEDLLOVERRIDES="mscoree,mshtml=" \
  wine "$out/windows.exe"
# This also covers a set that the processor cannot run, and a compiler that spills otherwise.
x86_64-w64-mingw32-objdump -d "$out/windows.exe" > "$out/windows.s"
wide=$(grep -c '%[yz]mm' "$out/windows.s")
aligned=$(grep -Ec 'vmov(ap|dqa|nt).*%[yz]mm' "$out/windows.s" || true)
echo "$wide wide instructions, of which $aligned need alignment"
[ "$aligned" -eq 0 ]

echo "== ARM"
aarch64-linux-gnu-gcc "${flags[@]}" -static "${sources[@]}" -lm -o "$out/arm"
qemu-aarch64 "$out/arm"
