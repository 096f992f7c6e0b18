// Quaternions of numbers, and *packs*: quaternions of vectors, which hold one in each lane.
// A Hamilton product of packs is 16 multiply-adds and no shuffle.
#pragma once

#include "algebra/vector.h"

namespace torchquat {

template <class T>
struct Quaternion {
  T w, x, y, z;

  TORCHQUAT_INLINE T& operator[](int c) { return c == 0 ? w : c == 1 ? x : c == 2 ? y : z; }
};

template <class T>
using Pack = Quaternion<Vector<T>>;

template <class T>
constexpr Quaternion<T> one{1, 0, 0, 0};

template <class T>
TORCHQUAT_INLINE Quaternion<T> operator+(const Quaternion<T>& p, const Quaternion<T>& q) {
  return {p.w + q.w, p.x + q.x, p.y + q.y, p.z + q.z};
}

template <class T>
TORCHQUAT_INLINE Quaternion<T> operator-(const Quaternion<T>& p, const Quaternion<T>& q) {
  return {p.w - q.w, p.x - q.x, p.y - q.y, p.z - q.z};
}

template <class T>
TORCHQUAT_INLINE Quaternion<T> operator-(const Quaternion<T>& q) {
  return {-q.w, -q.x, -q.y, -q.z};
}

template <class T>
TORCHQUAT_INLINE Quaternion<T> conjugate(const Quaternion<T>& q) {
  return {q.w, -q.x, -q.y, -q.z};
}

template <class T, class Real>
TORCHQUAT_INLINE Quaternion<T> operator*(const Quaternion<T>& q, Real factor) {
  return {q.w * factor, q.x * factor, q.y * factor, q.z * factor};
}

template <class T, class Real>
TORCHQUAT_INLINE Quaternion<T> operator/(const Quaternion<T>& q, Real divisor) {
  return {q.w / divisor, q.x / divisor, q.y / divisor, q.z / divisor};
}

template <class T, class U>
TORCHQUAT_INLINE Quaternion<T> operator*(const Quaternion<T>& p, const Quaternion<U>& q) {
  return {
      p.w * q.w - p.x * q.x - p.y * q.y - p.z * q.z, p.w * q.x + p.x * q.w + p.y * q.z - p.z * q.y,
      p.w * q.y - p.x * q.z + p.y * q.w + p.z * q.x, p.w * q.z + p.x * q.y - p.y * q.x + p.z * q.w};
}

// Images are pure, which spares their products a quarter of the work.
enum class Skip { nothing, real_part_of_left };

// sum + p q, in an order that makes each term one fused multiply-add.
template <Skip skip = Skip::nothing, class T, class U>
TORCHQUAT_INLINE Quaternion<T> add_product(Quaternion<T> sum, const Quaternion<T>& p,
                                           const Quaternion<U>& q) {
  if (skip != Skip::real_part_of_left) {
    sum = {sum.w + p.w * q.w, sum.x + p.w * q.x, sum.y + p.w * q.y, sum.z + p.w * q.z};
  }
  sum = {sum.w - p.x * q.x, sum.x + p.x * q.w, sum.y - p.x * q.z, sum.z + p.x * q.y};
  sum = {sum.w - p.y * q.y, sum.x + p.y * q.z, sum.y + p.y * q.w, sum.z - p.y * q.x};
  sum = {sum.w - p.z * q.z, sum.x - p.z * q.y, sum.y + p.z * q.x, sum.z + p.z * q.w};
  return sum;
}

template <Skip skip = Skip::nothing, class V>
TORCHQUAT_INLINE Quaternion<V> add_product(const Quaternion<V>& sum, const Quaternion<V>& p,
                                           Lane<V> real) {
  return {skip == Skip::nothing ? sum.w + p.w * real : sum.w, sum.x + p.x * real,
          sum.y + p.y * real, sum.z + p.z * real};
}

template <class T>
TORCHQUAT_INLINE T squared_modulus(const Quaternion<T>& q) {
  return q.w * q.w + q.x * q.x + q.y * q.y + q.z * q.z;
}

// Ignores NaN.
template <class T>
TORCHQUAT_INLINE T largest_component(const Quaternion<T>& q) {
  const auto size = [](T x) { return larger(larger(T(), x), -x); };
  return larger(larger(size(q.w), size(q.x)), larger(size(q.y), size(q.z)));
}

// A power of two within a factor 2 of `size`, or 1 where that is zero or not finite.
template <class T>
T power_of_two(T size) {
  if (!(size > 0 && size < infinity<T>)) return 1;
  return std::ldexp(T(1), std::ilogb(std::max(size, std::numeric_limits<T>::min())));
}

// The next three are for pivots, in a matrix of moderate scale.

template <class T>
T modulus(const Quaternion<T>& q) {
  const T square = squared_modulus(q);
  if (square > negligible<T> && square < infinity<T>) return std::sqrt(square);
  const T scale = power_of_two(largest_component(q));
  return std::sqrt(squared_modulus(q / scale)) * scale;
}

// q / |q|, and 1 for zero.
template <class T>
Quaternion<T> phase(Quaternion<T> q) {
  if (squared_modulus(q) < negligible<T>) q = q / power_of_two(largest_component(q));
  const T length = modulus(q);
  return length == 0 ? one<T> : q / length;
}

template <class T>
Quaternion<T> inverse_or_zero(const Quaternion<T>& q) {
  const T square = squared_modulus(q);
  return square < negligible<T> ? Quaternion<T>() : conjugate(q) / square;
}

// From and to quaternions that lie one after another in memory.
template <class T>
TORCHQUAT_INLINE Pack<T> load_pack(const T* numbers) {
  constexpr int n = lanes<T>;
  const auto a = load(numbers), b = load(numbers + n);
  const auto c = load(numbers + 2 * n), d = load(numbers + 3 * n);
  const auto wy0 = shuffle<Unzip<0>>(a, b), xz0 = shuffle<Unzip<1>>(a, b);
  const auto wy1 = shuffle<Unzip<0>>(c, d), xz1 = shuffle<Unzip<1>>(c, d);
  return {shuffle<Unzip<0>>(wy0, wy1), shuffle<Unzip<0>>(xz0, xz1), shuffle<Unzip<1>>(wy0, wy1),
          shuffle<Unzip<1>>(xz0, xz1)};
}

template <class T>
TORCHQUAT_INLINE void store_pack(const Pack<T>& pack, T* numbers) {
  constexpr int n = lanes<T>;
  const auto wy0 = shuffle<Zip<0>>(pack.w, pack.y), wy1 = shuffle<Zip<1>>(pack.w, pack.y);
  const auto xz0 = shuffle<Zip<0>>(pack.x, pack.z), xz1 = shuffle<Zip<1>>(pack.x, pack.z);
  store(shuffle<Zip<0>>(wy0, xz0), numbers);
  store(shuffle<Zip<1>>(wy0, xz0), numbers + n);
  store(shuffle<Zip<0>>(wy1, xz1), numbers + 2 * n);
  store(shuffle<Zip<1>>(wy1, xz1), numbers + 3 * n);
}

template <class V>
TORCHQUAT_INLINE Quaternion<Lane<V>> get_lane(const Quaternion<V>& pack, Index lane) {
  return {pack.w[lane], pack.x[lane], pack.y[lane], pack.z[lane]};
}

template <class V>
TORCHQUAT_INLINE void set_lane(Quaternion<V>& pack, Index lane, const Quaternion<Lane<V>>& q) {
  pack.w[lane] = q.w;
  pack.x[lane] = q.x;
  pack.y[lane] = q.y;
  pack.z[lane] = q.z;
}

template <class V>
TORCHQUAT_INLINE Quaternion<Lane<V>> sum_of_lanes(const Quaternion<V>& pack) {
  if constexpr (lanes<Lane<V>> < 4) {
    return get_lane(pack, 0) + get_lane(pack, 1);
  } else {
    const auto pairs = [](V a, V b) { return shuffle<Unzip<0>>(a, b) + shuffle<Unzip<1>>(a, b); };
    const V quarters = pairs(pairs(pack.w, pack.x), pairs(pack.y, pack.z));
    const V sums = fold<4>(quarters, [](V a, V b) { return a + b; });
    return {sums[0], sums[1], sums[2], sums[3]};
  }
}

}  // namespace torchquat
