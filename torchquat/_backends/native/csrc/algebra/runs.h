// Passing over quaternions that lie one after another, a pack at a time.
#pragma once

#include "algebra/quaternion.h"

namespace torchquat {

// Calls visit(first, count). But for the last run, the compiler knows that count is a full pack.
template <class T, class F>
void for_runs(Index total, const F& visit) {
  // Long ranges, or two threads would wait for the same page to be cleared.
  const Index packs = total / lanes<T>, least = std::min<Index>(packs / 8 + 1, 1 << 13);
  for_ranges(packs, 32, least, [&](Index begin, Index end) __attribute__((flatten)) {
    for (Index pack = begin; pack < end; ++pack)
      visit(pack * lanes<T>, std::integral_constant<Index, lanes<T>>());
  });
  if (total % lanes<T>) visit(packs * lanes<T>, total % lanes<T>);
}

// The lanes past `count` repeat the first quaternion.
template <class T>
TORCHQUAT_INLINE Pack<T> load_some(const T* numbers, Index count) {
  if (count == lanes<T>) {
    // Hardware stops reading ahead at the end of each page.
    for (int line = 0; line < 4 * vector_bytes; line += 64) {
      __builtin_prefetch(
          reinterpret_cast<const void*>(reinterpret_cast<std::uintptr_t>(numbers) + 4096 + line), 0,
          2);
    }
    return load_pack(numbers);
  }
  T padded[4 * lanes<T>];
  for (Index lane = 0; lane < lanes<T>; ++lane)
    std::copy_n(numbers + (lane < count ? 4 * lane : 0), 4, padded + 4 * lane);
  return load_pack(padded);
}

template <class T>
TORCHQUAT_INLINE void store_some(const Pack<T>& pack, T* numbers, Index count) {
  if (count == lanes<T>) return store_pack(pack, numbers);
  T padded[4 * lanes<T>];
  store_pack(pack, padded);
  std::copy_n(padded, 4 * count, numbers);
}

template <class T>
TORCHQUAT_INLINE void store_some(const Vector<T>& values, T* numbers, Index count) {
  std::memcpy(numbers, &values, count * sizeof(T));
}

}  // namespace torchquat
