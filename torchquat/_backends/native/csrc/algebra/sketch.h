// Fixed pseudo-random numbers, the same as those of the torch kernels, and sketches from them.
#pragma once

#include "algebra/product.h"

namespace torchquat {

// Spread evenly over (-1/2, 1/2).
template <class T>
TORCHQUAT_INLINE T centred_hash(std::uint32_t position) {
  std::uint32_t x = (position + 1) * 0x21F0AAADu;
  x = (x ^ x >> 15) * 0x735A2D97u;
  x = (x ^ x >> 15) * 0x45D9F3Bu;
  return (T(std::int32_t((x ^ x >> 15) >> 9)) + T(0.5)) / T(1 << 23) - T(0.5);
}

// `count` real random combinations of the columns. Row norms are kept in expectation.
template <class T>
OwnedPanel<T> sketch_columns(Strided<T> a, Index count) {
  constexpr Index chunk = 512;
  OwnedPanel<T> mixed(a.rows, count);
  OwnedMatrix<T> weights(std::min(chunk, a.columns), count);
  const T spread = std::sqrt(T(12) / count);
  for (Index first = 0; first < a.columns; first += chunk) {
    const Strided<T> part = a.column_range(first, first + chunk);
    for (Index j = 0; j < count; ++j) {
      T* const column = &weights(0, j);
      const std::uint32_t offset = j * a.columns + first;
      const int height = part.columns;
      for (int i = 0; i < height; ++i) column[i] = centred_hash<T>(offset + i) * spread;
    }
    multiply(part, weights.part(0, 0, part.columns, count), mixed,
             first ? Into::add : Into::assign);
  }
  return mixed;
}

}  // namespace torchquat
