// exp, log, sin, cos and the angle of a point in every lane, for arguments of ordinary size.
#pragma once

#include <array>

#include "algebra/vector.h"

namespace torchquat {

// Within these the functions below are good to two roundings.
template <class T>
constexpr T largest_exponent = sizeof(T) == 4 ? 80 : 700;
template <class T>
constexpr T largest_angle = sizeof(T) == 4 ? 100 : 1e5;

// Σ xⁿ / (first + step·n)!
template <int first, int step, int terms, class V>
TORCHQUAT_INLINE V factorial_series(V x) {
  using T = Lane<V>;
  constexpr auto coefficients = [] {
    std::array<T, first + step * terms> inverse{1};
    double factorial = 1;
    for (std::size_t n = 1; n < inverse.size(); ++n) inverse[n] = T(1 / (factorial *= n));
    return inverse;
  }();
  V sum = V() + coefficients[first + step * (terms - 1)];
  TORCHQUAT_UNROLL
  for (int n = terms - 2; n >= 0; --n) sum = sum * x + coefficients[first + step * n];
  return sum;
}

template <class V>
struct Rounded {
  V value;
  Mask<V> integer;
};

// Adding 1.5·2^(digits − 1) pushes the fraction out, and leaves the integer in the last bits.
template <class V>
TORCHQUAT_INLINE Rounded<V> nearest_integer(V x) {
  const V shift = V() + Lane<V>(1.5) / epsilon<Lane<V>>, shifted = x + shift;
  return {shifted - shift, Mask<V>(shifted) - Mask<V>(shift)};
}

// x − n·(c + tail), where c is the double nearest to a constant. It is split once more, into a
// head so short that its product with n is exact.
template <class V>
TORCHQUAT_INLINE V reduced(V x, V n, double c, double tail) {
  using T = Lane<V>;
  constexpr double grid = sizeof(T) == 4 ? 0x1p16 : 0x1p35;
  const double head = static_cast<long long>(c * grid) / grid;
  return (x - n * T(head)) - n * T(c - head + tail);
}

template <class V>
TORCHQUAT_INLINE V exponential(V x) {
  using T = Lane<V>;
  const auto n = nearest_integer(x * T(1.4426950408889634));
  const V r = reduced(x, n.value, 0.6931471805599453, 2.3190468138462996e-17);
  const Mask<V> exponent = n.integer + (std::numeric_limits<T>::max_exponent - 1);
  const V power = V(exponent << (std::numeric_limits<T>::digits - 1));
  return factorial_series<0, 1, sizeof(T) == 4 ? 8 : 14>(r) * power;
}

template <class V>
TORCHQUAT_INLINE std::pair<V, V> sine_and_cosine(V x) {
  using T = Lane<V>;
  constexpr int terms = sizeof(T) == 4 ? 5 : 9;
  const auto quarter = nearest_integer(x * T(0.6366197723675814));
  const V r = reduced(x, quarter.value, 1.5707963267948966, 6.123233995736766e-17);
  const V s = r * factorial_series<1, 2, terms>(-r * r);
  const V c = factorial_series<0, 2, terms + 1>(-r * r);
  const auto odd = (quarter.integer & 1) != 0;
  const V sine = odd ? c : s, cosine = odd ? -s : c;
  const auto opposite = (quarter.integer & 2) != 0;
  return {opposite ? -sine : sine, opposite ? -cosine : cosine};
}

// Σ xⁿ / (2n + 1), which is atanh(t) / t for x = t², and atan(t) / t for x = −t².
template <int terms, class V>
TORCHQUAT_INLINE V odd_series(V x) {
  V sum{};
  TORCHQUAT_UNROLL
  for (int n = terms - 1; n >= 0; --n) sum = sum * x + Lane<V>(1) / (2 * n + 1);
  return sum;
}

// log(x). Near 1 the digits come from `excess`, which is x − 1.
template <class V>
TORCHQUAT_INLINE V logarithm(V x, V excess) {
  using T = Lane<V>;
  constexpr int fraction_bits = std::numeric_limits<T>::digits - 1;
  // x = 2ⁿ m, with m between √½ and √2.
  const Mask<V> n = (Mask<V>(x) - Mask<V>(V() + T(0.7071067811865476))) >> fraction_bits;
  const V m = V(Mask<V>(x) - n * (Lane<Mask<V>>(1) << fraction_bits));
  const V f = n == 0 ? excess : m - 1, t = f / (2 + f);
  return __builtin_convertvector(n, V) * T(0.6931471805599453) +
         2 * t * odd_series<sizeof(T) == 4 ? 5 : 11>(t * t);
}

// The angle of the point (x, y) with y ≥ 0, from the nearest multiple of π / 4.
template <class V>
TORCHQUAT_INLINE V angle_of(V x, V y) {
  using T = Lane<V>;
  constexpr T eighth = 0.7853981633974483;  // of a turn
  const V across = larger(x, -x), large = larger(across, y), small = across < y ? across : y;
  const auto is_diagonal = small > large * T(0.41421356237309503);
  const V t = (is_diagonal ? small - large : small) / (is_diagonal ? small + large : large);
  V angle = t * odd_series<sizeof(T) == 4 ? 9 : 20>(-t * t);
  angle = is_diagonal ? angle + eighth : angle;
  angle = across < y ? 2 * eighth - angle : angle;
  return x < 0 ? 4 * eighth - angle : angle;
}

}  // namespace torchquat
