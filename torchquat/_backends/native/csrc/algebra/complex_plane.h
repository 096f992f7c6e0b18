// Complex functions as functions of quaternions, by the formulas of algebra/complex_plane.py.
#pragma once

#include "algebra/analytic.h"
#include "algebra/quaternion.h"

namespace torchquat {

template <class V>
struct Complex {
  V real, imaginary;
};

// A size that isn't finite leaves the components that are zero as they are.
template <class V>
TORCHQUAT_INLINE Quaternion<V> along(const Quaternion<V>& direction, V size) {
  const auto times = [size](V x) { return x == 0 ? x : x * size; };
  return {V(), times(direction.x), times(direction.y), times(direction.z)};
}

// The pure unit of q's plane.
template <class V>
TORCHQUAT_INLINE Quaternion<V> direction_of(const Quaternion<V>& q, V length) {
  const auto on_axis = length == 0;
  const V divisor = on_axis ? V() + 1 : length;
  return {V(), on_axis ? V() + 1 : q.x / divisor, q.y / divisor, q.z / divisor};
}

template <class V>
TORCHQUAT_INLINE Quaternion<V> lifted(const Quaternion<V>& q, V length, Complex<V> value) {
  Quaternion<V> result = along(direction_of(q, length), value.imaginary);
  result.w = value.real;
  return result;
}

// `slope` is the conjugate of the derivative.
template <class V>
TORCHQUAT_INLINE Quaternion<V> lifted_gradient(const Quaternion<V>& q, V length, Complex<V> value,
                                               Complex<V> slope, const Quaternion<V>& grad) {
  const Quaternion<V> direction = direction_of(q, length);
  const V inside = grad.x * direction.x + grad.y * direction.y + grad.z * direction.z;
  using Limits = std::numeric_limits<Lane<V>>;
  const V height = value.imaginary, ratio = length == 0 ? V() : height / length;
  const V gap = (height - slope.real * length) * (1 / Limits::min());
  const V allowed = length == 0 ? V() + 1 / Limits::epsilon()
                                : 16 * Limits::epsilon() * (1 + larger(value.real, -value.real));
  const V stretch = larger(gap, -gap) >= allowed ? ratio : slope.real;
  Quaternion<V> result = along(grad - direction * inside, stretch) +
                         along(direction, grad.w * slope.imaginary + inside * slope.real);
  result.w = grad.w * slope.real - inside * slope.imaginary;
  return result;
}

// What a function gives at z, where the imaginary part of z isn't negative.
template <class V>
struct Evaluation {
  Complex<V> value, slope;
  Mask<V> is_usual;  // elsewhere the other two mean nothing
};

struct Exponential {
  template <class V>
  TORCHQUAT_INLINE Evaluation<V> operator()(Complex<V> z) const {
    using T = Lane<V>;
    const Mask<V> is_usual =
        (larger(z.real, -z.real) < largest_exponent<T>)&(z.imaginary < largest_angle<T>);
    const V size = exponential(is_usual ? z.real : V());
    const auto [sine, cosine] = sine_and_cosine(is_usual ? z.imaginary : V());
    return {{size * cosine, size * sine}, {size * cosine, -size * sine}, is_usual};
  }
};

// From e = exp(±z) with |e| ≤ 1. The derivative is e / (1 + e)².
struct Sigmoid {
  template <class V>
  TORCHQUAT_INLINE Evaluation<V> operator()(Complex<V> z) const {
    const auto is_left = z.real < 0;
    const Evaluation<V> e = Exponential()(Complex<V>{is_left ? z.real : -z.real, z.imaginary});
    const V x = e.value.real, y = e.value.imaginary, square = (1 + x) * (1 + x) + y * y;
    const V left = (x * (1 + x) + y * y) / square, right = (1 + x) / square, height = y / square;
    const V turn = height * (right - left);
    return {{is_left ? left : right, height},
            {left * right + height * height, is_left ? -turn : turn},
            e.is_usual & is_in_range(square)};
  }
};

struct Logarithm {
  template <class V>
  TORCHQUAT_INLINE Evaluation<V> operator()(Complex<V> z) const {
    const auto [x, y] = z;
    const V square = x * x + y * y, inverse = 1 / square;
    const Mask<V> is_usual = is_in_range(square);
    const V size = logarithm(is_usual ? square : V() + 1, (x - 1) * (x + 1) + y * y);
    return {{size / 2, angle_of(x, y)}, {x * inverse, y * inverse}, is_usual};
  }
};

// The conjugate of p zᵖ / z.
template <class V>
TORCHQUAT_INLINE Complex<V> slope_of_power(Complex<V> z, Complex<V> power, Lane<V> p) {
  const V factor = p / (z.real * z.real + z.imaginary * z.imaginary);
  const V x = z.real * factor, y = z.imaginary * factor;
  return {power.real * x + power.imaginary * y, power.real * y - power.imaginary * x};
}

struct SquareRoot {
  template <class V>
  TORCHQUAT_INLINE Evaluation<V> operator()(Complex<V> z) const {
    const auto [x, y] = z;
    const V square = x * x + y * y;
    const V large = square_root((square_root(square) + larger(x, -x)) / 2), small = y / (2 * large);
    const Complex<V> root{x < 0 ? small : large, x < 0 ? large : small};
    return {root, slope_of_power(z, root, 0.5), is_in_range(square)};
  }
};

struct Power {
  double exponent;

  template <class V>
  TORCHQUAT_INLINE Evaluation<V> operator()(Complex<V> z) const {
    const Lane<V> p = exponent;
    const Evaluation<V> log = Logarithm()(z);
    const Evaluation<V> exp =
        Exponential()(Complex<V>{log.value.real * p, log.value.imaginary * p});
    const bool is_moderate = std::abs(p) < largest_angle<Lane<V>> / 4;
    return {exp.value, slope_of_power(z, exp.value, p),
            is_moderate ? log.is_usual & exp.is_usual : Mask<V>()};
  }
};

}  // namespace torchquat
