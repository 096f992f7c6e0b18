// Entry points: functions of each quaternion of a contiguous (count, 4).
//
// Built without fused multiply-adds, so that q q̄ is exactly real, as it is in the torch kernels.
#include <atomic>
#include <string_view>

#include "algebra/map.h"

namespace torchquat {
namespace {

using Quaternions = Rows<4>;
using Complexes = Rows<2>;
using Reals = Rows<1>;

// Calls fix_lane(lane) on each lane that the vector formula doesn't serve.
template <class M, class F>
TORCHQUAT_INLINE void for_unusual(M is_usual, const F& fix_lane) {
  if (in_every_lane(is_usual)) return;
  for (int lane = 0; lane < lanes<Lane<M>>; ++lane) {
    if (!is_usual[lane]) fix_lane(lane);
  }
}

template <class T>
TORCHQUAT_RARE Quaternion<T> quotient_at_any_scale(const Quaternion<T>& p, const Quaternion<T>& q) {
  const T size = largest_component(q);
  if (size == infinity<T> && !std::isnan(squared_modulus(q))) return p * Quaternion<T>();
  const T above = power_of_two(largest_component(p)), below = power_of_two(size);
  Quaternion<T> result = (p / above) * conjugate(q / below) / squared_modulus(q / below);
  for (int c = 0; c < 4; ++c)
    result[c] = std::ldexp(result[c], std::ilogb(above) - std::ilogb(below));
  return result;
}

template <class V>
TORCHQUAT_INLINE Quaternion<V> quotient(const Quaternion<V>& p, const Quaternion<V>& q) {
  const V square = squared_modulus(q);
  Quaternion<V> result = p * (conjugate(q) * (1 / square));
  for_unusual(is_in_range(square), [&](int lane) {
    set_lane(result, lane, quotient_at_any_scale(get_lane(p, lane), get_lane(q, lane)));
  });
  return result;
}

template <class V>
TORCHQUAT_INLINE V moduli(const Quaternion<V>& q) {
  const V square = squared_modulus(q);
  V result = square_root(square);
  for_unusual(is_in_range(square) | ((square == 0) & (largest_component(q) == 0)),
              [&](int lane) { result[lane] = modulus(get_lane(q, lane)); });
  return result;
}

template <class V>
TORCHQUAT_INLINE V vector_lengths(const Quaternion<V>& q) {
  return moduli(Quaternion<V>{V(), q.x, q.y, q.z});
}

template <class T>
TORCHQUAT_RARE Quaternion<T> sign_at_any_scale(const Quaternion<T>& q) {
  return phase(q / power_of_two(largest_component(q)));
}

template <class V>
TORCHQUAT_INLINE Quaternion<V> signs(const Quaternion<V>& q) {
  const V square = squared_modulus(q);
  const Mask<V> is_zero = (square == 0) & (largest_component(q) == 0);
  Quaternion<V> result = q / (is_zero ? V() + 1 : square_root(square));
  for_unusual(is_in_range(square) | is_zero,
              [&](int lane) { set_lane(result, lane, sign_at_any_scale(get_lane(q, lane))); });
  return result;
}

// Calls run(function) with the one that has this name.
template <class F>
Status with_function(std::string_view name, double exponent, const F& run) {
  if (name == "exp") return run(Exponential());
  if (name == "sigmoid") return run(Sigmoid());
  if (name == "log") return run(Logarithm());
  return exponent == 0.5 ? run(SquareRoot()) : run(Power{exponent});
}

// Marks the lanes that Python has to compute, by a real part of NaN.
template <class V>
TORCHQUAT_INLINE Quaternion<V> marked(Quaternion<V> q, Mask<V> is_usual, std::atomic<bool>& any) {
  if (in_every_lane(is_usual)) return q;
  any.store(true, std::memory_order_relaxed);
  q.w = is_usual ? q.w : V() + std::numeric_limits<Lane<V>>::quiet_NaN();
  return q;
}

}  // namespace

TORCHQUAT_EXPORT Status entrywise_conjugate(const Caller& caller, const Array& q,
                                            const Array& out) {
  return map(caller, out, [](const auto& a) { return conjugate(a); }, Quaternions{q});
}

TORCHQUAT_EXPORT Status entrywise_product(const Caller& caller, const Array& p, const Array& q,
                                          const Array& out) {
  const auto product = [](const auto& a, const auto& b) { return a * b; };
  return map(caller, out, product, Quaternions{p}, Quaternions{q});
}

TORCHQUAT_EXPORT Status entrywise_ABh(const Caller& caller, const Array& p, const Array& q,
                                      const Array& out) {
  const auto product = [](const auto& a, const auto& b) { return a * conjugate(b); };
  return map(caller, out, product, Quaternions{p}, Quaternions{q});
}

TORCHQUAT_EXPORT Status entrywise_AhB(const Caller& caller, const Array& p, const Array& q,
                                      const Array& out) {
  const auto product = [](const auto& a, const auto& b) { return conjugate(a) * b; };
  return map(caller, out, product, Quaternions{p}, Quaternions{q});
}

TORCHQUAT_EXPORT Status entrywise_quotient(const Caller& caller, const Array& p, const Array& q,
                                           const Array& out) {
  const auto divide = [](const auto& a, const auto& b) { return quotient(a, b); };
  return map(caller, out, divide, Quaternions{p}, Quaternions{q});
}

TORCHQUAT_EXPORT Status entrywise_reciprocal(const Caller& caller, const Array& q,
                                             const Array& out) {
  const auto invert = [](const auto& a) {
    const decltype(a.w) zero{};
    return quotient({zero + 1, zero, zero, zero}, a);
  };
  return map(caller, out, invert, Quaternions{q});
}

TORCHQUAT_EXPORT Status quotient_gradients(const Caller& caller, const Array& p, const Array& q,
                                           const Array& grad, const Array& for_p,
                                           const Array& for_q) {
  const auto visit = [&](const auto& put, const auto& a, const auto& b, const auto& g) {
    const auto for_a = quotient(g, conjugate(b));
    put(for_p, for_a);
    put(for_q, -(conjugate(quotient(a, b)) * for_a));
  };
  return for_entries(caller, for_p, visit, Quaternions{p}, Quaternions{q}, Quaternions{grad});
}

TORCHQUAT_EXPORT Status entrywise_modulus(const Caller& caller, const Array& q, const Array& out) {
  return map(caller, out, [](const auto& a) { return moduli(a); }, Quaternions{q});
}

TORCHQUAT_EXPORT Status modulus_gradient(const Caller& caller, const Array& q, const Array& grad,
                                         const Array& out) {
  const auto gradient = [](const auto& a, auto g) { return signs(a) * g; };
  return map(caller, out, gradient, Quaternions{q}, Reals{grad});
}

TORCHQUAT_EXPORT Status entrywise_sign(const Caller& caller, const Array& q, const Array& out) {
  return map(caller, out, [](const auto& a) { return signs(a); }, Quaternions{q});
}

TORCHQUAT_EXPORT Status sign_gradient(const Caller& caller, const Array& q, const Array& grad,
                                      const Array& out) {
  const auto gradient = [](const auto& a, const auto& g) {
    const auto unit = signs(a);
    const auto size = moduli(a), inside = unit.w * g.w + unit.x * g.x + unit.y * g.y + unit.z * g.z;
    return (g - unit * inside) / (size == 0 ? size + infinity<Lane<decltype(size)>> : size);
  };
  return map(caller, out, gradient, Quaternions{q}, Quaternions{grad});
}

TORCHQUAT_EXPORT Status to_plane(const Caller& caller, const Array& q, const Array& out) {
  const auto flatten = [](const auto& a) { return Complex<decltype(a.w)>{a.w, vector_lengths(a)}; };
  return map(caller, out, flatten, Quaternions{q});
}

TORCHQUAT_EXPORT Status from_plane(const Caller& caller, const Array& q, const Array& z,
                                   const Array& value, const Array& out) {
  const auto lift = [](const auto& a, auto point, auto f) { return lifted(a, point.imaginary, f); };
  return map(caller, out, lift, Quaternions{q}, Complexes{z}, Complexes{value});
}

TORCHQUAT_EXPORT Status gradient_from_plane(const Caller& caller, const Array& q, const Array& z,
                                            const Array& value, const Array& slope,
                                            const Array& grad, const Array& out) {
  const auto gradient = [](const auto& a, auto point, auto f, auto df, const auto& g) {
    return lifted_gradient(a, point.imaginary, f, df, g);
  };
  return map(caller, out, gradient, Quaternions{q}, Complexes{z}, Complexes{value},
             Complexes{slope}, Quaternions{grad});
}

TORCHQUAT_EXPORT Status elementary(const Caller& caller, const Array& q, const char* name,
                                   double exponent, std::atomic<bool>& has_left_some,
                                   const Array& out) {
  return with_function(name, exponent, [&](const auto& function) {
    const auto value = [&](const auto& a) {
      const auto length = vector_lengths(a);
      const auto at = function(Complex<decltype(a.w)>{a.w, length});
      return marked(lifted(a, length, at.value), at.is_usual, has_left_some);
    };
    return map(caller, out, value, Quaternions{q});
  });
}

TORCHQUAT_EXPORT Status elementary_gradient(const Caller& caller, const Array& q, const Array& grad,
                                            const char* name, double exponent,
                                            std::atomic<bool>& has_left_some, const Array& out) {
  return with_function(name, exponent, [&](const auto& function) {
    const auto gradient = [&](const auto& a, const auto& g) {
      const auto length = vector_lengths(a);
      const auto at = function(Complex<decltype(a.w)>{a.w, length});
      return marked(lifted_gradient(a, length, at.value, at.slope, g), at.is_usual, has_left_some);
    };
    return map(caller, out, gradient, Quaternions{q}, Quaternions{grad});
  });
}

// A power of two near the largest number of each row of a contiguous matrix; NaN unless all are
// finite.
TORCHQUAT_EXPORT Status finite_scales(const Caller& caller, const Array& rows, const Array& out) {
  return run_typed(caller, rows, [&](auto zero) {
    using T = decltype(zero);
    constexpr Index run = 1 << 14;
    const Index length = rows.size[1];
    for_items(rows.size[0], length / 32, [&](Index item) {
      std::vector<T> sizes(divide_up(length, run));
      for_each(sizes.size(), run / 32, [&](Index part) {
        const T* const numbers = Dense<T>(rows).item(item);
        const Index end = std::min(length, (part + 1) * run);
        Vector<T> size{}, nan_unless_finite{};
        const auto take = [&](Vector<T> x) {
          size = larger(size, larger(x, -x));
          nan_unless_finite += x - x;
        };
        Index i = part * run;
        for (; i + lanes<T> <= end; i += lanes<T>) take(load(numbers + i));
        for (; i < end; ++i) take(Vector<T>() + numbers[i]);
        sizes[part] = lane_max(size) + lane_sum(nan_unless_finite);
      });
      T size = 0, nan_unless_finite = 0;
      for (const T part : sizes) {
        size = larger(size, part);
        nan_unless_finite += part - part;
      }
      *out.item<T>(item) = power_of_two(size) + nan_unless_finite;
    });
  });
}

}  // namespace torchquat
