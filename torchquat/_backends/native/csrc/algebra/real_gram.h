// The real Gram matrix Re(X Xᴴ) of the rows of a panel.
#pragma once

#include "algebra/product.h"

namespace torchquat {

// A symmetric matrix, of which only the squares up to the diagonal are kept. A *square* has the
// rows of one block as its vectors, and the columns of another as their lanes.
template <class T>
class Symmetric {
 public:
  explicit Symmetric(Index size)
      : blocks(divide_up(size, lanes<T>)),
        vectors_(allocate<Vector<T>>(squares_before(blocks), lanes<T>)) {}

  static Index squares_before(Index down) { return down * (down + 1) / 2; }

  Vector<T>* square(Index down, Index across) const {
    return vectors_.get() + (squares_before(down) + across) * lanes<T>;
  }

  T& diagonal(Index i) const {
    return reinterpret_cast<T*>(square(i / lanes<T>, i / lanes<T>) + i % lanes<T>)[i % lanes<T>];
  }

  Vector<T> block_of_row(Index i, Index b) const {
    const Index own = i / lanes<T>, lane = i % lanes<T>;
    if (b <= own) return square(own, b)[lane];
    return gather<T>(reinterpret_cast<const T*>(square(b, own)) + lane, lanes<T>, lanes<T>);
  }

  Index blocks;

 private:
  Buffer<Vector<T>> vectors_;
};

// So many rows of `block`, from its `lane` on, of so many squares that lie side by side.
template <int squares, int rows, class T>
void write_gram_tile(Panel<T> block, int lane, Panel<T> others, bool is_pure, Vector<T>* out) {
  RealSums<T, squares, rows> sums;
  const T* const numbers = reinterpret_cast<const T*>(block.data) + lane;
  for (Index p = 0; p < 4 * block.columns; p += 4) {
    TORCHQUAT_UNROLL
    for (int c = 0; c < 4; ++c) {
      if (c > 0 || !is_pure)
        sums.add(&others.data->w + p + c, 4 * others.block_stride, numbers + (p + c) * lanes<T>, 1);
    }
  }
  sums.write(out + lane, lanes<T>, 1);
}

// X lies by blocks.
template <class T>
Symmetric<T> real_gram(Panel<T> x, bool is_pure) {
  constexpr int rows = std::min(lanes<T>, vector_registers / 4);
  Symmetric<T> gram(x.rows);
  for_each(x.blocks(), x.rows * x.columns / 8, [&](Index down) {
    for_tiles<3>(0, down + 1, [&](auto squares, Index across) {
      for (int lane = 0; lane < lanes<T>; lane += rows) {
        write_gram_tile<squares, rows>(x.block_range(down, down + 1), lane,
                                       x.block_range(across, across + squares), is_pure,
                                       gram.square(down, across));
      }
    });
  });
  return gram;
}

}  // namespace torchquat
