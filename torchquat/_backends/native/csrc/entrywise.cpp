// Entry points: functions of each quaternion of a contiguous (count, 4).
//
// Built without fused multiply-adds, so that q q̄ is exactly real, as it is in the torch kernels.
#include "algebra/analytic.h"
#include "algebra/runs.h"
#include "runtime/array.h"

namespace torchquat {
namespace {

// An operand of one quaternion serves every place.
template <class T>
class Operand {
 public:
  explicit Operand(const Array& array)
      : numbers_(array.item<T>(0)),
        is_single_(array.size[0] == 1),
        single_(is_single_ ? load_some(numbers_, 1) : Pack<T>()) {}

  TORCHQUAT_INLINE Pack<T> at(Index first, Index count) const {
    return is_single_ ? single_ : load_some(numbers_ + 4 * first, count);
  }

 private:
  const T* numbers_;
  bool is_single_;
  Pack<T> single_;
};

template <class F, class... Arrays>
Status map(const Caller& caller, const Array& out, const F& function, const Arrays&... arrays) {
  return run_typed(caller, out, [&](auto zero) {
    using T = decltype(zero);
    const auto run = [&](const auto&... operands) {
      for_runs<T>(out.size[0], [&](Index first, auto count) {
        store_some(function(operands.at(first, count)...), out.item<T>(first), count);
      });
    };
    run(Operand<T>(arrays)...);
  });
}

// Calls fix_lane(lane) on each lane that the vector formula doesn't serve.
template <class M, class F>
TORCHQUAT_INLINE void for_unusual(M is_usual, const F& fix_lane) {
  if (fold(is_usual, [](M a, M b) { return a & b; })[0]) return;
  for (int lane = 0; lane < lanes<Lane<M>>; ++lane) {
    if (!is_usual[lane]) fix_lane(lane);
  }
}

template <class V>
TORCHQUAT_INLINE Mask<V> is_in_range(V square) {
  return (square > negligible<Lane<V>>)&(square < 1 / negligible<Lane<V>>);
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

template <class T>
TORCHQUAT_RARE Quaternion<T> exp_at_any_scale(const Quaternion<T>& q) {
  const Quaternion<T> vector{0, q.x, q.y, q.z};
  const T angle = modulus(vector);
  if (angle == 0) return {std::exp(q.w), 0, 0, 0};
  // In halves, since e^w may overflow where the result doesn't.
  const T half = std::exp(q.w / 2);
  Quaternion<T> result = vector * (std::sin(angle) / angle);
  result.w = std::cos(angle);
  for (int c = 0; c < 4; ++c) result[c] = result[c] == 0 ? result[c] : result[c] * half * half;
  return result;
}

template <class V>
TORCHQUAT_INLINE Quaternion<V> exp_of(const Quaternion<V>& q) {
  using T = Lane<V>;
  const V length = square_root(q.x * q.x + q.y * q.y + q.z * q.z);
  const Mask<V> is_usual = (larger(q.w, -q.w) < largest_exponent<T>)&(length < largest_angle<T>);
  const V angle = is_usual ? length : V(), size = exponential(is_usual ? q.w : V());
  const auto [sine, cosine] = sine_and_cosine(angle);
  Quaternion<V> result = q * (size * (angle > epsilon<T> ? sine / angle : V() + 1));
  result.w = size * cosine;
  for_unusual(is_usual,
              [&](int lane) { set_lane(result, lane, exp_at_any_scale(get_lane(q, lane))); });
  return result;
}

}  // namespace

TORCHQUAT_EXPORT Status entrywise_product(const Caller& caller, const Array& p, const Array& q,
                                          const Array& out) {
  return map(caller, out, [](const auto& a, const auto& b) { return a * b; }, p, q);
}

TORCHQUAT_EXPORT Status entrywise_quotient(const Caller& caller, const Array& p, const Array& q,
                                           const Array& out) {
  return map(caller, out, [](const auto& a, const auto& b) { return quotient(a, b); }, p, q);
}

TORCHQUAT_EXPORT Status entrywise_modulus(const Caller& caller, const Array& q, const Array& out) {
  return map(caller, out, [](const auto& a) { return moduli(a); }, q);
}

TORCHQUAT_EXPORT Status entrywise_exp(const Caller& caller, const Array& q, const Array& out) {
  return map(caller, out, [](const auto& a) { return exp_of(a); }, q);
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
        const T* const numbers = rows.item<T>(item);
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
