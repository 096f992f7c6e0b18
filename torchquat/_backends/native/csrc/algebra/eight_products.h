// P M from eight real products in place of sixteen, for an M that many rows share.
//
// With h the four sums w ± x ± y ± z that have an even number of minus signs,
//   p q = (−H₀, H₁, H₂, H₃) + 2 (pw qw, −pz qy, −px qz, −py qx),  H = h(h(p) ∘ h(q)) / 4,
// where ∘ multiplies sum by sum. The rounding is small beside the moduli, not beside each
// component.
#pragma once

#include "algebra/product.h"
#include "algebra/upcoming.h"

namespace torchquat {

// Seven leave out pw qw. They serve if a factor is pure, or the result's real part is dropped.
enum Products : int { seven = 7, eight = 8 };

template <class T>
Products products_for(const Strided<T>& a) {
  return a.is_pure() ? seven : eight;
}

template <class E>
TORCHQUAT_INLINE Quaternion<E> signed_sums(const Quaternion<E>& q) {
  const E a = q.w + q.x, b = q.w - q.x, c = q.y + q.z, d = q.y - q.z;
  return {a + c, a - c, b + d, b - d};
}

template <class T>
class SharedFactor {
 public:
  // A tile of real sums is so many blocks by so many columns, and stays in registers.
  static constexpr int tallest = vector_registers == 32 ? 2 : 3, widest = vector_registers / 4;
  // So many rows of M are taken at a time, and their share of P stays in the first cache.
  static constexpr Index depth = 32;

  // The zeros of an upper triangle take no work.
  explicit SharedFactor(Panel<T> m, bool is_upper = false)
      : rows(m.rows),
        columns(m.columns),
        is_upper_(is_upper),
        terms_(allocate<T>(divide_up(rows, depth) * depth * eight, columns)) {
    m.for_packs([&](const Pack<T>& q, Index b, Index j) {
      const Pack<T> h = signed_sums(q) * T(0.25);
      const Vector<T> terms[eight] = {h.w, h.x, h.y, h.z, -2 * q.z, -2 * q.x, -2 * q.y, 2 * q.w};
      T* const first = terms_at(b * lanes<T>, j);
      TORCHQUAT_UNROLL
      for (int t = 0; t < eight; ++t) store(terms[t], first + t * depth);
    });
  }

  // One piece of a product, on the present thread: `left` has at most `tallest` blocks and `depth`
  // columns, and meets the part of M that starts at (`top`, `first`).
  void multiply_piece(Panel<T> left, Index top, Index first, Panel<T> out, Into into,
                      Products products, Upcoming& upcoming) const {
    const Index height = left.blocks();
    Pack<T> packs[tallest * depth];
    const Panel<T> h{packs, left.rows, left.columns, 1, tallest};
    for (Index b = 0; b < height; ++b) {
      for (Index p = 0; p < left.columns; ++p) h(b, p) = signed_sums(left(b, p));
    }
    Vector<T> sums[eight][widest][tallest];
    // The tiles are about equally wide, since a narrow one would wait for its own sums.
    for (Index j = 0, tiles = divide_up(out.columns, widest); tiles > 0; --tiles) {
      const Index width = divide_up(out.columns - j, tiles);
      const Index used = is_upper_ ? std::min(left.columns, first + j + width - top) : left.columns;
      const RealProduct real_product = real_product_for(height, width);
      for (int t = 0; t < products; ++t) {
        upcoming.fetch_some();
        real_product(t < 4 ? h : left, (t < 4 ? t : t + 1) % 4,
                     terms_at(top, first + j) + t * depth, used, sums[t]);
      }
      for (Index i = 0; i < width; ++i, ++j) {
        for (Index b = 0; b < height; ++b) {
          const auto sum = [&](int t) { return sums[t][i][b]; };
          const Pack<T> mixed = signed_sums(Pack<T>{sum(0), sum(1), sum(2), sum(3)});
          const Vector<T> w = products == eight ? sum(7) - mixed.w : -mixed.w;
          put(Pack<T>{w, mixed.x + sum(6), mixed.y + sum(4), mixed.z + sum(5)}, into, out(b, j));
        }
      }
    }
  }

  // How often `multiply_piece` asks for some of what is upcoming.
  static Index fetches(Index width) { return seven * divide_up(width, widest); }

  // The same for a `left` of any width.
  void multiply_strip(Panel<T> left, Index first, Panel<T> out, Into into, Products products,
                      Upcoming upcoming = {}) const {
    upcoming.spread_over(fetches(out.columns) * divide_up(rows, depth));
    if (rows == 0 && into == Into::assign) out.clear();
    for (Index top = 0; top < rows; top += depth) {
      multiply_piece(left.column_range(top, std::min(rows, top + depth)), top, first, out,
                     top > 0 ? continued(into) : into, products, upcoming);
    }
  }

  Index rows, columns;

 private:
  using Tile = Vector<T> (*)[tallest];
  using RealProduct = void (*)(const Panel<T>&, int, const T*, Index, Tile);

  // The eight terms of an entry lie `depth` apart.
  T* terms_at(Index i, Index j) const {
    return terms_.get() + (i / depth * columns + j) * eight * depth + i % depth;
  }

  template <int height, int width>
  static void multiply_reals(const Panel<T>& left, int component, const T* right, Index count,
                             Tile out) {
    RealSums<T, height, width> sums;
    const Vector<T>* column = &left.data->w + component;
    const Index down = 4 * left.block_stride, step = 4 * left.column_stride;
    for (Index p = 0; p < count; ++p) sums.add(column + p * step, down, right + p, eight * depth);
    sums.write(&out[0][0], 1, tallest);
  }

  template <int... i>
  static RealProduct real_product_at(Index place, std::integer_sequence<int, i...>) {
    static constexpr RealProduct table[] = {multiply_reals<i / widest + 1, i % widest + 1>...};
    return table[place];
  }

  static RealProduct real_product_for(Index height, Index width) {
    return real_product_at((height - 1) * widest + width - 1,
                           std::make_integer_sequence<int, tallest * widest>());
  }

  bool is_upper_;
  Buffer<T> terms_;
};

// Calls visit(begin, end) on the blocks of each strip of a result, on several threads.
template <class T, class F>
void for_strips(Index rows, const SharedFactor<T>& right, const F& visit) {
  constexpr Index height = SharedFactor<T>::tallest;
  const Index blocks = divide_up(rows, lanes<T>), strips = divide_up(blocks, height);
  // The strips are about equally tall, since one of a single block would wait for its own sums.
  for_each(strips, height * right.rows * right.columns / 2,
           [&](Index strip) { visit(strip * blocks / strips, (strip + 1) * blocks / strips); });
}

template <class T>
void multiply(Panel<T> left, const SharedFactor<T>& right, Panel<T> out, Into into = Into::assign,
              Products products = eight) {
  for_strips(left.rows, right, [&](Index begin, Index end) {
    right.multiply_strip(left.block_range(begin, end), 0, out.block_range(begin, end), into,
                         products);
  });
}

// The same for a left factor in torch's memory, of which only a piece at a time is copied.
template <class T>
void multiply(Strided<T> left, const SharedFactor<T>& right, Panel<T> out, Into into,
              Products products = eight) {
  constexpr Index height = SharedFactor<T>::tallest, depth = SharedFactor<T>::depth;
  if (left.columns == 0 && into == Into::assign) out.clear();
  for_strips(left.rows, right, [&](Index begin, Index end) {
    const Strided<T> strip = left.block_range(begin, end);
    Pack<T> packs[height * depth];
    for (Index top = 0; top < left.columns; top += depth) {
      const Strided<T> piece = strip.column_range(top, top + depth);
      const Panel<T> copy{packs, piece.rows, piece.columns, depth, 1};
      for (Index b = 0; b < end - begin; ++b)
        read_block(piece.block_range(b, b + 1), copy.block_range(b, b + 1));
      Upcoming next(top + depth < left.columns
                        ? strip.column_range(top + depth, top + 2 * depth)
                        : left.block_range(end, end + height).column_range(0, depth));
      next.spread_over(right.fetches(right.columns));
      right.multiply_piece(copy, top, 0, out.block_range(begin, end),
                           top > 0 ? continued(into) : into, std::min(products, products_for(left)),
                           next);
    }
  });
}

template <class Left, class T>
OwnedPanel<T> product(const Left& left, const SharedFactor<T>& right, Products products = eight) {
  OwnedPanel<T> result(left.rows, right.columns);
  multiply(left, right, result, Into::assign, products);
  return result;
}

// Calls take(piece, place, first_block) on pieces of P M, which is never formed whole. `place` is
// the same part of `beside`, which has been fetched by then.
template <class T, class F>
void for_product_pieces(Panel<T> left, const SharedFactor<T>& right, Strided<T> beside,
                        Products products, const F& take) {
  constexpr Index width = 32;
  for_strips(left.rows, right, [&](Index begin, Index end) {
    const Panel<T> strip = left.block_range(begin, end);
    Pack<T> packs[SharedFactor<T>::tallest * width];
    for (Index j = 0; j < right.columns; j += width) {
      const Strided<T> place = beside.block_range(begin, end).column_range(j, j + width);
      const Panel<T> piece{packs, place.rows, place.columns, width, 1};
      right.multiply_strip(strip, j, piece, Into::assign, products, Upcoming(place));
      for (Index b = 0; b < end - begin; ++b)
        take(piece.block_range(b, b + 1), place.block_range(b, b + 1), begin + b);
    }
  });
}

template <class T>
void write_product(Panel<T> left, const SharedFactor<T>& right, Strided<T> out) {
  for_product_pieces(left, right, out, products_for(out),
                     [](Panel<T> block, Strided<T> place, Index) { write_block(block, place); });
}

}  // namespace torchquat
