// Which vector instructions this CPU and its operating system support.
#pragma once

#ifdef __x86_64__
#include <cpuid.h>
#endif

namespace torchquat {

// In bits. __builtin_cpu_supports won't do: with Zig's runtime it denies every feature.
inline int widest_supported_vector() {
#ifdef __x86_64__
  const auto has = [](unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; };
  unsigned a, b, c, d;
  if (!__get_cpuid(1, &a, &b, &c, &d) || !has(c, bit_OSXSAVE | bit_AVX | bit_FMA)) return 128;
  // The registers that the system saves when it switches threads.
  constexpr unsigned ymm = 0x06, zmm = 0xe6;
  unsigned saved;
  asm volatile("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
  if (!has(saved, ymm) || !__get_cpuid_count(7, 0, &a, &b, &c, &d) || !has(b, bit_AVX2)) return 128;
  const unsigned avx512 = bit_AVX512F | bit_AVX512DQ | bit_AVX512VL | bit_AVX512BW;
  return has(saved, zmm) && has(b, avx512) ? 512 : 256;
#else
  return 128;
#endif
}

}  // namespace torchquat
