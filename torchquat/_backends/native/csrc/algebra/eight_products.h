// P M from eight real products in place of sixteen, for an M that many rows share.
//
// With h the four sums w ± x ± y ± z that have an even number of minus signs,
//   p q = (−H₀, H₁, H₂, H₃) + 2 (pw qw, −pz qy, −px qz, −py qx),  H = h(h(p) ∘ h(q)) / 4,
// where ∘ multiplies sum by sum. The rounding is small beside the moduli, not beside each
// component.
#pragma once

#include "algebra/product.h"

namespace torchquat {

template <class E>
TORCHQUAT_INLINE Quaternion<E> signed_sums(const Quaternion<E>& q) {
  const E a = q.w + q.x, b = q.w - q.x, c = q.y + q.z, d = q.y - q.z;
  return {a + c, a - c, b + d, b - d};
}

// Memory that will be read next. Asked for a little at a time, it arrives during the arithmetic.
struct Upcoming {
  const char* next = nullptr;
  Index bytes = 0, step = 0;

  void spread_over(Index times) { step = divide_up(bytes, 64 * std::max<Index>(times, 1)); }

  TORCHQUAT_INLINE void fetch_some() {
    for (Index line = 0; line < step && bytes > 0; ++line, next += 64, bytes -= 64)
      __builtin_prefetch(next, 0, 2);
  }
};

template <class T>
class SharedFactor {
 public:
  explicit SharedFactor(Matrix<Quaternion<T>> m)
      : rows(m.rows), columns(m.columns), terms_(allocate<T>(8 * rows, columns)) {
    for_tiles<widest>(0, columns, [&](auto width, Index first) {
      for (Index p = 0; p < rows; ++p) {
        for (int j = 0; j < width; ++j) {
          const Quaternion<T> q = m(p, first + j), h = signed_sums(q) * T(0.25);
          const T terms[8] = {h.w, h.x, h.y, h.z, 2 * q.w, -2 * q.y, -2 * q.z, -2 * q.x};
          TORCHQUAT_UNROLL
          for (int t = 0; t < 8; ++t) tile_terms(first)[(t * rows + p) * width + j] = terms[t];
        }
      }
    });
  }

  // `out` = `left` M, on the present thread.
  void multiply(Panel<T> left, Panel<T> out, Upcoming upcoming = {}) const {
    const Buffer<Vector<T>> left_terms = allocate<Vector<T>>(8 * rows, tallest);
    upcoming.spread_over(8 * divide_up(left.blocks(), tallest) * divide_up(columns, widest));
    for_tiles<tallest>(0, left.blocks(), [&](auto height, Index first) {
      for (Index p = 0; p < rows; ++p) {
        for (int b = 0; b < height; ++b) {
          const Pack<T>& q = left(first + b, p);
          const Pack<T> h = signed_sums(q);
          const Vector<T> terms[8] = {h.w, h.x, h.y, h.z, q.w, q.z, q.x, q.y};
          TORCHQUAT_UNROLL
          for (int t = 0; t < 8; ++t) left_terms[(t * rows + p) * height + b] = terms[t];
        }
      }
      const Panel<T> part = out.block_range(first, first + height);
      for_tiles<widest>(0, columns, [&](auto width, Index j) {
        multiply_tile<height, width>(left_terms.get(), tile_terms(j),
                                     part.column_range(j, j + width), upcoming);
      });
    });
  }

  // A tile of real sums is so many blocks by so many columns, and stays in registers.
  static constexpr int tallest = vector_registers == 32 ? 2 : 3, widest = vector_registers / 4;

  Index rows, columns;

 private:
  T* tile_terms(Index first_column) const { return terms_.get() + 8 * rows * first_column; }

  template <int height, int width>
  void multiply_tile(const Vector<T>* left, const T* right, const Panel<T> out,
                     Upcoming& upcoming) const {
    constexpr int count = height * width;
    Vector<T> parts[4][count];
    // Adds the next real product to a component, or starts it.
    const auto accumulate = [&](int c, bool starts, const auto& put)
                                __attribute__((always_inline)) {
                                  upcoming.fetch_some();
                                  Vector<T> sums[count];
                                  TORCHQUAT_UNROLL
                                  for (int i = 0; i < count; ++i)
                                    sums[i] = starts ? Vector<T>() : parts[c][i];
                                  for (Index p = 0; p < rows; ++p, left += height, right += width) {
                                    TORCHQUAT_UNROLL
                                    for (int i = 0; i < count; ++i)
                                      sums[i] += left[i % height] * right[i / height];
                                  }
                                  TORCHQUAT_UNROLL
                                  for (int i = 0; i < count; ++i) put(i, sums[i]);
                                };
    for (int c = 0; c < 4; ++c)
      accumulate(c, true, [&](int i, Vector<T> sum) { parts[c][i] = sum; });
    for (int i = 0; i < count; ++i) {
      const Pack<T> h = signed_sums(Pack<T>{parts[0][i], parts[1][i], parts[2][i], parts[3][i]});
      parts[0][i] = -h.w, parts[1][i] = h.x, parts[2][i] = h.y, parts[3][i] = h.z;
    }
    TORCHQUAT_UNROLL
    for (int c = 0; c < 4; ++c)
      accumulate(c, false, [&](int i, Vector<T> sum) { out(i % height, i / height)[c] = sum; });
  }

  Buffer<T> terms_;
};

}  // namespace torchquat
