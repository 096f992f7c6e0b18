// The machine's vectors, through the compiler's own types. No other file knows their width.
#pragma once

#if defined(__AVX512F__)
#include <immintrin.h>
#endif

#include <cmath>
#include <cstring>
#include <limits>
#include <type_traits>
#include <utility>

#include "runtime/call.h"

// For code that works on registers: a call would send them through memory.
#define TORCHQUAT_INLINE inline __attribute__((always_inline))
#define TORCHQUAT_RARE __attribute__((noinline, cold))
#define TORCHQUAT_UNROLL _Pragma("GCC unroll 32")

namespace torchquat {

#if defined(__AVX512F__)
constexpr int vector_bytes = 64, vector_registers = 32;
#elif defined(__AVX2__)
constexpr int vector_bytes = 32, vector_registers = 16;
#elif defined(__aarch64__)
constexpr int vector_bytes = 16, vector_registers = 32;
#else
constexpr int vector_bytes = 16, vector_registers = 16;
#endif

template <class T, int count = vector_bytes / sizeof(T)>
struct VectorOf {
  typedef T type __attribute__((vector_size(count * sizeof(T))));
};

template <class T>
using Vector = typename VectorOf<T>::type;
template <class V>
using Lane = std::decay_t<decltype(std::declval<V>()[0])>;
// Integers as wide as V's lanes, all ones where a comparison holds.
template <class V>
using Mask = decltype(V() < V());

template <class T>
constexpr int lanes = vector_bytes / sizeof(T);
template <class T>
constexpr T epsilon = std::numeric_limits<T>::epsilon();
template <class T>
constexpr T infinity = std::numeric_limits<T>::infinity();
// A square below this has lost digits to underflow.
template <class T>
constexpr T negligible = std::numeric_limits<T>::min() / epsilon<T>;

template <class T>
TORCHQUAT_INLINE Vector<T> load(const T* numbers) {
  Vector<T> v;
  std::memcpy(&v, numbers, sizeof v);
  return v;
}

template <class T>
TORCHQUAT_INLINE void store(Vector<T> v, T* numbers) {
  std::memcpy(numbers, &v, sizeof v);
}

// Makes Clang compute `v` here, into a register, and keeps it from looking at how that was done.
template <class V>
TORCHQUAT_INLINE V settled(V v) {
#if defined(__clang__) && defined(__x86_64__)
  asm volatile("" : "+v"(v));
#endif
  return v;
}

// A vector of the type of `like`, which may be shorter than the machine's.
template <class V>
TORCHQUAT_INLINE V load_like(V like, const Lane<V>* numbers) {
  std::memcpy(&like, numbers, sizeof like);
  return like;
}

template <class T, class V>
TORCHQUAT_INLINE void store_converted(V v, T* numbers) {
  const auto converted =
      __builtin_convertvector(v, typename VectorOf<T, sizeof(V) / sizeof(Lane<V>)>::type);
  std::memcpy(numbers, &converted, sizeof converted);
}

template <class T, class Stored, int... i>
TORCHQUAT_INLINE Vector<T> gather(const Stored* numbers, Index stride, Index count,
                                  std::integer_sequence<int, i...>) {
  if (count < lanes<T>) return Vector<T>{(i < count ? numbers[i * stride] : 0)...};
  return stride == 1 ? Vector<T>{numbers[i]...} : Vector<T>{numbers[i * stride]...};
}

// The first `count` lanes from numbers that lie `stride` apart, and zeros after them.
template <class T, class Stored>
TORCHQUAT_INLINE Vector<T> gather(const Stored* numbers, Index stride, Index count) {
#if defined(__AVX512F__)
  if constexpr (std::is_same_v<T, float> && std::is_same_v<Stored, float>) {
    if (stride == 1) return _mm512_maskz_loadu_ps((1 << count) - 1, numbers);
  }
#endif
  return gather<T>(numbers, stride, count, std::make_integer_sequence<int, lanes<T>>());
}

// The first `count` lanes to numbers that lie `stride` apart.
template <class T>
TORCHQUAT_INLINE void scatter(Vector<T> v, T* numbers, Index stride, Index count) {
  if (stride == 1 && count == lanes<T>) return store(v, numbers);
#if defined(__AVX512F__)
  if constexpr (std::is_same_v<T, float>) {
    if (stride == 1) return _mm512_mask_storeu_ps(numbers, (1 << count) - 1, v);
  }
#endif
  for (Index i = 0; i < count; ++i) numbers[i * stride] = v[i];
}

// Lane i of the result is lane Pattern::source(i, lanes) of a and b laid end to end.
template <class Pattern, class V, int... i>
TORCHQUAT_INLINE V shuffle(V a, V b, std::integer_sequence<int, i...>) {
#if defined(__clang__)
  return __builtin_shufflevector(a, b, Pattern::source(i, sizeof...(i))...);
#else
  return __builtin_shuffle(a, b, Mask<V>{Pattern::source(i, sizeof...(i))...});
#endif
}

template <class Pattern, class V>
TORCHQUAT_INLINE V shuffle(V a, V b) {
  return shuffle<Pattern>(a, b, std::make_integer_sequence<int, lanes<Lane<V>>>());
}

// The even lanes (0) or the odd ones (1).
template <int parity>
struct Unzip {
  static constexpr int source(int i, int) { return 2 * i + parity; }
};

// The first (0) or second (1) halves of a and b, lane by lane in turn.
template <int half>
struct Zip {
  static constexpr int source(int i, int n) { return i / 2 + i % 2 * n + half * n / 2; }
};

// The first (0) or second (1) run of `length` lanes in each pair of runs, from a and b in turn.
template <int length, int half>
struct ZipRuns {
  static constexpr int source(int i, int n) {
    return (i & length ? n + i - length : i) + half * length;
  }
};

// Swaps the off-diagonal blocks of each size. Most of these shuffles stay within 128 bits.
template <int length = 1, class V, int n>
TORCHQUAT_INLINE void transpose(V (&square)[n]) {
  TORCHQUAT_UNROLL
  for (int i = 0; i < n; ++i) {
    if (i & length) continue;
    const V upper = square[i], lower = square[i + length];
    square[i] = shuffle<ZipRuns<length, 0>>(upper, lower);
    square[i + length] = shuffle<ZipRuns<length, 1>>(upper, lower);
  }
  if constexpr (2 * length < n) transpose<2 * length>(square);
}

// Lane i of the result is the sum over square[i], which is overwritten.
template <int length = 1, class V, int n>
TORCHQUAT_INLINE V lane_sums(V (&square)[n]) {
  TORCHQUAT_UNROLL
  for (int i = 0; i < n; i += 2 * length) {
    const V upper = square[i], lower = square[i + length];
    square[i] =
        shuffle<ZipRuns<length, 0>>(upper, lower) + shuffle<ZipRuns<length, 1>>(upper, lower);
  }
  if constexpr (2 * length < n) return lane_sums<2 * length>(square);
  return square[0];
}

// Combines neighbouring lanes until the first `kept` hold a group's result each.
template <int kept = 1, class V, class F>
TORCHQUAT_INLINE V fold(V v, const F& combine) {
  TORCHQUAT_UNROLL
  for (int round = 0; round < __builtin_ctz(lanes<Lane<V>> / kept); ++round) {
    v = combine(shuffle<Unzip<0>>(v, v), shuffle<Unzip<1>>(v, v));
  }
  return v;
}

// `a` where `b` is NaN.
template <class V>
TORCHQUAT_INLINE V larger(V a, V b) {
  return b > a ? b : a;
}

// Whether a sum of squares has all its digits, and a reciprocal.
template <class V>
TORCHQUAT_INLINE Mask<V> is_in_range(V square) {
  return (square > negligible<Lane<V>>)&(square < 1 / negligible<Lane<V>>);
}

template <class M>
TORCHQUAT_INLINE bool in_every_lane(M mask) {
  return fold(mask, [](M a, M b) { return a & b; })[0];
}

template <class V>
TORCHQUAT_INLINE Lane<V> lane_sum(V v) {
  return fold(v, [](V a, V b) { return a + b; })[0];
}

template <class V>
TORCHQUAT_INLINE Lane<V> lane_max(V v) {
  return fold(v, [](V a, V b) { return larger(a, b); })[0];
}

template <class V>
TORCHQUAT_INLINE V square_root(V v) {
  Lane<V> roots[lanes<Lane<V>>];
  store(v, roots);
  for (auto& root : roots) root = std::sqrt(root);  // which compilers turn into one instruction
  return load(roots);
}

}  // namespace torchquat
