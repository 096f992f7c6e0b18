// Entry points: passes over the rows of a tall matrix, which hold only a few of them at a time.
#pragma once

#include "algebra/eight_products.h"
#include "algebra/scores.h"

namespace torchquat {
namespace {

// The rows of one item, each times its weight if there are any.
template <class T>
class WeightedRows {
 public:
  WeightedRows(const Array& a, const Array& weights, Index item)
      : a_(a, item), weights_(weights.size[1] ? Dense<T>(weights).item(item) : nullptr) {}

  // Calls visit(place, vector) on runs of the 4k numbers of a row.
  template <class F>
  TORCHQUAT_INLINE void for_numbers(Index i, const F& visit) const {
    using Pair = typename VectorOf<T, 2>::type;
    const T weight = weights_ ? weights_[i] : 1;
    const Index count = 4 * a_.columns;
    Index at = 0;
    if (a_.is_interleaved_along(a_.column_stride)) {
      const T* const row = a_.address(i, 0, 0);
      for (; at + lanes<T> <= count; at += lanes<T>) visit(at, load(row + at) * weight);
      for (; at < count; at += 2) visit(at, load_like(Pair(), row + at) * weight);
    }
    for (; at < count; at += 2) {
      const T* const numbers = a_.address(i, at / 4, at % 4);
      visit(at, Pair{numbers[0], numbers[a_.component_stride]} * weight);
    }
  }

  // The rows from `begin` to `end`, with each number times its factor, one after another.
  template <class Work>
  void copy(Index begin, Index end, const T* factors, Work* out) const {
    const WeightedRows rows = *this;  // a copy, which the stores can't change
    for (Index i = begin; i < end; ++i, out += 4 * rows.a_.columns) {
      rows.for_numbers(
          i, [=](Index at, auto x) { store_converted(x * load_like(x, factors + at), out + at); });
    }
  }

  // The rows from `begin` to `end`, if they lie together.
  Upcoming memory(Index begin, Index end) const {
    const Strided<T> part = a_.row_range(std::min(begin, a_.rows - 1), end);
    if (!a_.is_interleaved_along(a_.column_stride) || a_.row_stride != 4 * a_.columns) return {};
    return {reinterpret_cast<const char*>(part.data), part.rows * a_.row_stride * Index(sizeof(T))};
  }

 private:
  Strided<T> a_;
  const T* weights_;
};

template <class T>
std::vector<T> reciprocals(const T* numbers, Index count) {
  std::vector<T> result(count);
  std::transform(numbers, numbers + count, result.begin(), [](T x) { return 1 / x; });
  return result;
}

template <class Work, class T>
SharedFactor<Work> shared_factor(Strided<T> m) {
  OwnedPanel<Work> panel(m.rows, m.columns);
  convert<T, Work>(read(m), panel);
  return SharedFactor<Work>(panel);
}

// The largest squared modulus of each row, or its squared norm. NaN counts as infinite.
template <class Work, class T>
void write_sizes(Panel<Work> panel, bool by_largest, T* sizes) {
  for (Index b = 0; b < panel.blocks(); ++b) {
    Vector<Work> largest{}, sum{};
    for (Index j = 0; j < panel.columns; ++j) {
      const Vector<Work> square = squared_modulus(panel(b, j));
      largest = larger(largest, square);
      sum += square;
    }
    const Vector<Work> size = sum != sum   ? Vector<Work>() + infinity<Work>
                              : by_largest ? largest
                                           : sum;
    T widened[lanes<Work>];
    for (int lane = 0; lane < lanes<Work>; ++lane) widened[lane] = size[lane];
    std::copy_n(widened, panel.block_range(b, b + 1).rows, sizes + b * lanes<Work>);
  }
}

template <class Work, class T>
void multiply_in(const Array& a, const WeightedRows<T>& rows, const T* scales, Strided<T> first,
                 Strided<T> second, bool by_largest, Strided<T> out, T* sizes) {
  constexpr Index height = SharedFactor<Work>::tallest * lanes<Work>;
  const Index m = a.size[1], k = a.size[2];
  const std::vector<T> factors = reciprocals(scales, 4 * k);
  const SharedFactor<Work> one = shared_factor<Work>(first), two = shared_factor<Work>(second);
  const Index work = k * one.columns + two.rows * two.columns + 8 * k;
  for_ranges(divide_up(m, height), work, 8, [&](Index begin, Index end) {
    const Buffer<Work> numbers = allocate<Work>(lanes<Work>, 4 * k);
    const OwnedPanel<Work> x(height, k), y(height, one.columns), z(height, two.columns);
    for (Index top = begin * height; top < std::min(m, end * height); top += height) {
      const Index bottom = std::min(m, top + height);
      const auto filled = [&](Panel<Work> panel) {
        panel.rows = bottom - top;
        return panel;
      };
      for (Index b = 0, i = top; i < bottom; ++b, i += lanes<Work>) {
        const Index count = std::min<Index>(lanes<Work>, bottom - i);
        rows.copy(i, i + count, factors.data(), numbers.get());
        const Array copied{numbers.get(), sizeof(Work), {1, count, k, 4}, {0, 4 * k, 4, 1}};
        read_block(Strided<Work>(copied, 0), x.block_range(b, b + 1));
      }
      one.multiply_strip(filled(x), 0, y, Into::assign, eight,
                         rows.memory(bottom, bottom + height));
      if (two.columns) two.multiply_strip(filled(y), 0, z, Into::assign, eight);
      const Panel<Work> result = filled(two.columns ? z : y);
      write_sizes(result, by_largest, sizes + top);
      if constexpr (std::is_same_v<Work, T>) {
        for (Index b = 0; b < result.blocks() && out.columns; ++b) {
          write_block(result.block_range(b, b + 1).column_range(0, out.columns),
                      out.row_range(top, bottom).block_range(b, b + 1));
        }
      }
    }
  });
}

}  // namespace

// `scales` is (batch, 1, k, 4).
TORCHQUAT_EXPORT Status equilibrating_scales(const Caller& caller, const Array& a,
                                             const Array& weights, const Array& scales) {
  return run_batch(caller, a, 2, [&](auto zero, Index item) {
    using T = decltype(zero);
    const Index m = a.size[1], count = 4 * a.size[2], run = std::max<Index>(64, (1 << 16) / count);
    // For each run of rows, the largest numbers, and then NaN where one wasn't finite.
    std::vector<T> found(divide_up(m, run) * 2 * count);
    for_each(divide_up(m, run), run * count / 32, [&](Index part) {
      T* const largest = found.data() + part * 2 * count;
      T* const nan_unless_finite = largest + count;
      const WeightedRows<T> rows(a, weights, item);
      for (Index i = part * run; i < std::min(m, (part + 1) * run); ++i) {
        rows.for_numbers(i, [=](Index at, auto x) {
          store_converted(larger(load_like(x, largest + at), larger(x, -x)), largest + at);
          store_converted(load_like(x, nan_unless_finite + at) + (x - x), nan_unless_finite + at);
        });
      }
    });
    T* const out = Dense<T>(scales).item(item);
    for (Index j = 0; j < count; j += 4) {
      T size = 0, nan_unless_finite = 0;
      for (std::size_t at = j; at < found.size(); at += 2 * count) {
        for (int c = 0; c < 4; ++c) {
          size = larger(size, found[at + c]);
          nan_unless_finite += found[at + count + c];
        }
      }
      std::fill_n(out + j, 4, power_of_two(size) + nan_unless_finite);
    }
  });
}

// A batch of one.
TORCHQUAT_EXPORT Status scaled_row_norms(const Caller& caller, const Array& a, const Array& weights,
                                         const Array& scales, const Array& squares) {
  return run_typed(caller, a, [&](auto zero) {
    using T = decltype(zero);
    const std::vector<T> factors = reciprocals(Dense<T>(scales).item(0), 4 * a.size[2]);
    for_ranges(a.size[1], a.size[2] / 8, 1024, [&](Index begin, Index end) {
      const WeightedRows<T> rows(a, weights, 0);
      T* const out = Dense<T>(squares).item(0);
      for (Index i = begin; i < end; ++i) {
        Vector<T> sum{};
        T rest = 0;
        rows.for_numbers(i, [&](Index at, auto x) {
          x *= load_like(x, factors.data() + at);
          if constexpr (sizeof x == sizeof sum) {
            sum += x * x;
          } else {
            rest += x[0] * x[0] + x[1] * x[1];
          }
        });
        out[i] = lane_sum(sum) + rest;
      }
    });
  });
}

// A batch of one. A `second` without columns is left out, and a `rough` pass runs in float.
TORCHQUAT_EXPORT Status multiply_rows(const Caller& caller, const Array& a, const Array& weights,
                                      const Array& scales, const Array& first, const Array& second,
                                      Index by_largest, Index rough, const Array& out,
                                      const Array& sizes) {
  return run_typed(caller, a, [&](auto zero) {
    using T = decltype(zero);
    const auto pass = rough ? multiply_in<float, T> : multiply_in<T, T>;
    pass(a, {a, weights, 0}, Dense<T>(scales).item(0), {first, 0}, {second, 0}, by_largest,
         {out, 0}, Dense<T>(sizes).item(0));
  });
}

}  // namespace torchquat
