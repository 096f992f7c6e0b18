// Products of panels: P M with a small M, and Pᴴ Q.
#pragma once

#include "algebra/strided.h"

namespace torchquat {

// A tile is this many packs of sums, which stay in registers.
constexpr int tile_width = vector_registers / 8;
// So many packs of a block stay in the first cache while the tiles pass over them.
constexpr Index tile_depth = 64;
// A range of blocks shares each piece of M that it brings into the cache.
constexpr Index blocks_together = 4;

// Calls tile(width, j) over the columns, with a `width` that the compiler knows.
template <int width = tile_width, class F>
TORCHQUAT_INLINE void for_tiles(Index j, Index end, const F& tile) {
  for (; j + width <= end; j += width) tile(std::integral_constant<int, width>(), j);
  if constexpr (width > 1) for_tiles<(width + 1) / 2>(j, end, tile);
}

// The sums of a tile. GCC would keep an array of packs in memory, but not one of vectors.
template <class T, int width>
struct Sums {
  Vector<T> w[width], x[width], y[width], z[width];

  TORCHQUAT_INLINE Sums() {
    TORCHQUAT_UNROLL
    for (int j = 0; j < width; ++j) w[j] = x[j] = y[j] = z[j] = Vector<T>();
  }

  TORCHQUAT_INLINE Pack<T> operator[](int j) const { return {w[j], x[j], y[j], z[j]}; }

  template <Skip skip = Skip::nothing, class Entry>
  TORCHQUAT_INLINE void add(int j, const Pack<T>& p, const Entry& q) {
    const Pack<T> sum = add_product<skip>((*this)[j], p, q);
    w[j] = sum.w, x[j] = sum.x, y[j] = sum.y, z[j] = sum.z;
  }
};

// A tile of real sums, which fills the registers: `width` columns of `height` vectors each.
template <class T, int height, int width>
struct RealSums {
  Vector<T> sums[height * width];

  TORCHQUAT_INLINE RealSums() {
    TORCHQUAT_UNROLL
    for (int i = 0; i < height * width; ++i) sums[i] = Vector<T>();
  }

  // Adds the product of a column of vectors and a row of numbers.
  TORCHQUAT_INLINE void add(const Vector<T>* column, Index down, const T* row, Index across) {
    Vector<T> left[height];
    TORCHQUAT_UNROLL
    for (int i = 0; i < height; ++i) left[i] = column[i * down];
    TORCHQUAT_UNROLL
    for (int j = 0; j < width; ++j) {
      const T right = row[j * across];
      // In any other order a sum would have to leave its register.
      TORCHQUAT_UNROLL
      for (int i = 0; i < height; ++i)
        sums[j * height + i] = settled(sums[j * height + i] + left[i] * right);
    }
  }

  TORCHQUAT_INLINE void write(Vector<T>* out, Index down, Index across) const {
    TORCHQUAT_UNROLL
    for (int i = 0; i < height * width; ++i) out[i % height * down + i / height * across] = sums[i];
  }
};

enum class Into { assign, add, subtract };

// For the later terms of a sum.
constexpr Into continued(Into into) { return into == Into::assign ? Into::add : into; }

template <class V>
TORCHQUAT_INLINE void put(const Quaternion<V>& value, Into into, Quaternion<V>& target) {
  target = into == Into::assign ? value : into == Into::add ? target + value : target - value;
}

template <Skip skip, int width, class T, class Entry>
TORCHQUAT_INLINE void multiply_tile(const Pack<T>* left, Index step, const Matrix<Entry> right,
                                    const Panel<T> out, Into into) {
  Sums<T, width> sums;
  for (Index p = 0; p < right.rows; ++p) {
    const Pack<T> pack = left[p * step];
    TORCHQUAT_UNROLL
    for (int j = 0; j < width; ++j) sums.template add<skip>(j, pack, right(p, j));
  }
  TORCHQUAT_UNROLL
  for (int j = 0; j < width; ++j) put(sums[j], into, out(0, j));
}

// On the present thread.
template <Skip skip = Skip::nothing, class T, class Entry>
void multiply_blocks(Panel<T> left, Matrix<Entry> right, Panel<T> out, Into into) {
  constexpr Index strip = 128;  // columns of M, which then fit the second cache
  // A pure result takes fewer registers, and needs more sums to hide the latency of each.
  constexpr bool is_pure = skip == Skip::real_part_of_left && std::is_floating_point_v<Entry>;
  constexpr int widest = is_pure ? tile_width * 3 / 2 : tile_width;
  if (left.columns == 0 && into == Into::assign) out.clear();
  for (Index p = 0; p < left.columns; p += tile_depth) {
    const Index depth = std::min(tile_depth, left.columns - p);
    const Into how = p > 0 ? continued(into) : into;
    for (Index first = 0; first < out.columns; first += strip) {
      for (Index b = 0; b < out.blocks(); ++b) {
        for_tiles<widest>(first, std::min(out.columns, first + strip),
                          [&](auto width, Index j) __attribute__((always_inline)) {
                            multiply_tile<skip, width>(
                                &left(b, p), left.column_stride, right.part(p, j, depth, width),
                                out.block_range(b, b + 1).column_range(j, j + width), how);
                          });
      }
    }
  }
}

template <Skip skip = Skip::nothing, class T, class Entry>
void multiply(Panel<T> left, Matrix<Entry> right, Panel<T> out, Into into = Into::assign) {
  for_ranges(out.blocks(), left.columns * out.columns, blocks_together,
             [&](Index begin, Index end) {
               multiply_blocks<skip>(left.block_range(begin, end), right,
                                     out.block_range(begin, end), into);
             });
}

template <class T>
OwnedPanel<T> product(Panel<T> left, Matrix<Quaternion<T>> right) {
  OwnedPanel<T> result(left.rows, right.columns);
  multiply(left, right, result);
  return result;
}

// The same for a left factor in torch's memory, of which only a piece at a time is copied.
template <class T, class Entry>
void multiply_blocks(Strided<T> left, Matrix<Entry> right, Panel<T> out, Into into) {
  if (left.columns == 0 && into == Into::assign) out.clear();
  OwnedPanel<T> copy(left.rows, std::min(tile_depth, left.columns));
  for (Index p = 0; p < left.columns; p += tile_depth) {
    const Strided<T> source = left.column_range(p, p + tile_depth);
    const Panel<T> piece = copy.column_range(0, source.columns);
    for (Index b = 0; b < piece.blocks(); ++b) {
      read_block(source.block_range(b, b + 1), piece.block_range(b, b + 1));
    }
    const Matrix<Entry> rows = right.part(p, 0, piece.columns, right.columns);
    const Into how = p > 0 ? continued(into) : into;
    left.is_pure() ? multiply_blocks<Skip::real_part_of_left>(piece, rows, out, how)
                   : multiply_blocks(piece, rows, out, how);
  }
}

template <class T, class Entry>
void multiply(Strided<T> left, Matrix<Entry> right, Panel<T> out, Into into = Into::assign) {
  for_ranges(
      out.blocks(), left.columns * out.columns, blocks_together, [&](Index begin, Index end) {
        multiply_blocks(left.block_range(begin, end), right, out.block_range(begin, end), into);
      });
}

// P M is never formed whole.
template <class T>
void write_product(Panel<T> left, Matrix<Quaternion<T>> right, Strided<T> out) {
  constexpr Index width = 32;
  const Index work = left.columns * right.columns;
  for_ranges(left.blocks(), work, blocks_together, [&](Index begin, Index end) {
    const Panel<T> rows = left.block_range(begin, end);
    OwnedPanel<T> buffer(rows.rows, std::min(width, right.columns));
    for (Index j = 0; j < right.columns; j += width) {
      const Strided<T> place = out.block_range(begin, end).column_range(j, j + width);
      const Panel<T> piece = buffer.column_range(0, place.columns);
      multiply_blocks(rows, right.part(0, j, right.rows, piece.columns), piece, Into::assign);
      for (Index b = 0; b < piece.blocks(); ++b)
        write_block(piece.block_range(b, b + 1), place.block_range(b, b + 1));
    }
  });
}

// dots[j] = vᴴ panel[:, j], over the rows of v.
template <int width, class T>
TORCHQUAT_INLINE void inner_tile(const Panel<T> v, const Panel<T> panel,
                                 Quaternion<T> (&dots)[width]) {
  constexpr Index run = 128;  // short runs keep the rounding of a long sum small
  for (auto& dot : dots) dot = {};
  const Index blocks = v.blocks();
  for (Index first = 0; first < blocks; first += run) {
    Sums<T, width> sums;
    for (Index b = first; b < std::min(blocks, first + run); ++b) {
      const Pack<T> weight = conjugate(v(b, 0));
      TORCHQUAT_UNROLL
      for (int j = 0; j < width; ++j) sums.add(j, weight, panel(b, j));
    }
    TORCHQUAT_UNROLL
    for (int j = 0; j < width; ++j) dots[j] = dots[j] + sum_of_lanes(sums[j]);
  }
}

template <class T>
Entries<T> product_AhB(Panel<T> left, Panel<T> right) {
  Entries<T> result(left.columns, right.columns);
  for_ranges(right.columns, left.blocks() * left.columns, tile_width, [&](Index begin, Index end) {
    for_tiles(begin, end, [&](auto width, Index j) {
      for (Index i = 0; i < left.columns; ++i) {
        Quaternion<T> dots[width];
        inner_tile(left.column(i), right.column_range(j, j + width), dots);
        for (int t = 0; t < width; ++t) result(i, j + t) = dots[t];
      }
    });
  });
  return result;
}

// P ← P − v (vᴴ P), on the present thread. Only the first `counted` blocks enter vᴴ P.
template <class T>
void remove_along(const Panel<T> v, const Panel<T> panel, Index counted) {
  for_tiles(0, panel.columns, [&](auto tile_columns, Index first) {
    constexpr int width = tile_columns;
    const Panel<T> tile = panel.column_range(first, first + width);
    Quaternion<T> dots[width];
    inner_tile(v.block_range(0, counted), tile, dots);
    const Index blocks = v.blocks();
    for (Index b = 0; b < blocks; ++b) {
      const Pack<T> along = -v(b, 0);
      TORCHQUAT_UNROLL
      for (int j = 0; j < width; ++j) tile(b, j) = add_product(tile(b, j), along, dots[j]);
    }
  });
}

// One block gains column·row. Calls visit(j, pack) on each new pack.
template <class T, class F>
TORCHQUAT_INLINE void add_outer(const Panel<T> block, const Pack<T> column,
                                const Quaternion<T>* row, const F& visit) {
  for (Index j = 0; j < block.columns; ++j) {
    const Pack<T> pack = add_product(block(0, j), column, row[j]);
    block(0, j) = pack;
    visit(j, pack);
  }
}

// One block times a column. Two sums hide the latency of the multiply-adds.
template <class T>
TORCHQUAT_INLINE Pack<T> times_column(const Panel<T> block, const Quaternion<T>* column) {
  Pack<T> even{}, odd{};
  Index j = 0;
  for (; j + 1 < block.columns; j += 2) {
    even = add_product(even, block(0, j), column[j]);
    odd = add_product(odd, block(0, j + 1), column[j + 1]);
  }
  if (j < block.columns) even = add_product(even, block(0, j), column[j]);
  return even + odd;
}

}  // namespace torchquat
