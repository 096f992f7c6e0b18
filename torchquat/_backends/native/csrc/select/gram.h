// Greedy selection on real Gram matrices, and one round of exchanges, as in select/gram.py.
#pragma once

#include "select/safeguard.h"

namespace torchquat {

// A tile of Re(X Xᴴ): so many blocks of `left` by so many rows of `right`, from its `lane` on.
template <int height, int width, class T>
void write_gram_tile(Panel<T> left, Panel<T> right, int lane, bool is_pure, Matrix<Vector<T>> out) {
  Vector<T> sums[height * width];
  TORCHQUAT_UNROLL
  for (int i = 0; i < height * width; ++i) sums[i] = Vector<T>();
  const auto numbers = [](Panel<T> x) { return reinterpret_cast<const T*>(x.data); };
  const Index block_step = 4 * lanes<T> * left.block_stride;
  for (Index p = is_pure; p < 4 * left.columns; p += 1 + (is_pure && p % 4 == 3)) {
    const T *const tall = numbers(left) + p * lanes<T>, *const wide =
                                                            numbers(right) + p * lanes<T> + lane;
    TORCHQUAT_UNROLL
    for (int i = 0; i < height * width; ++i)
      sums[i] += load(tall + i % height * block_step) * wide[i / height];
  }
  TORCHQUAT_UNROLL
  for (int i = 0; i < height * width; ++i) out(lane + i / height, i % height) = sums[i];
}

// One block of the rows of Re(X Xᴴ) from the diagonal on, and its mirror image. X lies by blocks.
template <class T>
void write_gram_rows(Panel<T> x, bool is_pure, Index b, Matrix<Vector<T>> out) {
  constexpr int width = std::min(lanes<T>, vector_registers / 4);
  for_tiles<3>(b, x.blocks(), [&](auto height, Index first) {
    for (int lane = 0; lane < lanes<T>; lane += width) {
      write_gram_tile<height, width>(x.block_range(first, first + height), x.block_range(b, b + 1),
                                     lane, is_pure,
                                     out.part(b * lanes<T>, first, lanes<T>, height));
    }
  });
  for (Index other = b + 1; other < x.blocks(); ++other) {
    Vector<T> square[lanes<T>];
    std::copy_n(&out(b * lanes<T>, other), lanes<T>, square);
    transpose(square);
    std::copy_n(square, lanes<T>, &out(other * lanes<T>, b));
  }
}

// G under the sweep operator, which takes a row in or out by an update of rank one. Among the free
// rows it is the Gram matrix of what the picked rows leave unexplained.
template <class T>
class SweptGram {
 public:
  SweptGram(Panel<T> x, bool is_pure, Index excluded, T explained)
      : size_(x.rows),
        matrix_(x.blocks() * lanes<T>, x.blocks()),
        is_free_(size_),
        diagonal_(size_),
        floors_(size_),
        gains_(size_) {
    for_each(x.blocks(), x.rows * x.columns / 8,
             [&](Index b) { write_gram_rows(x, is_pure, b, matrix_); });
    for (Index i = 0; i < size_; ++i) {
      is_free_.set(i, i != excluded);
      diagonal_.set(i, matrix_(i, i / lanes<T>)[i % lanes<T>]);
      floors_.set(i, std::max(diagonal_.get(i) * explained, std::sqrt(negligible<T>)));
    }
  }

  // -1 if every row is explained.
  Index take_best() {
    update_and_measure();
    const Index row = gains_.best();
    if (!(gains_.get(row) > 0)) return -1;
    sweep(row, -1);
    return row;
  }

  Index exchange(Index row) {
    if (row >= 0) sweep(row, 1);
    return take_best();
  }

 private:
  // The matrix has yet to lose `factor` u uᵀ. An exchange makes two of these, and only one pass.
  struct Update {
    Scores<T> u;
    T factor = 0;
  };

  void sweep(Index row, T sign) {
    Update& next = pending_[sign > 0];
    Update& earlier = pending_[sign < 0];
    const T weight = earlier.factor * earlier.u.get(row);
    for (Index b = 0; b < matrix_.columns; ++b)
      next.u.block(b) = std::exchange(matrix_(row, b), Vector<T>()) - earlier.u.block(b) * weight;
    for (Index i = 0; i < size_; ++i) matrix_(i, row / lanes<T>)[row % lanes<T>] = 0;
    next.factor = 1 / next.u.get(row);
    next.u.set(row, sign);
    earlier.u.set(row, 0);
    diagonal_.set(row, 0);
    is_free_.set(row, sign > 0);
  }

  void update_and_measure() {
    const auto numbers = [](const Scores<T>& x) { return reinterpret_cast<const T*>(&x.block(0)); };
    const T *const u = numbers(pending_[0].u), *const v = numbers(pending_[1].u),
                   *const is_free = numbers(is_free_);
    for_ranges(matrix_.columns, size_ / 4, 4, [&](Index begin, Index end) {
      for_tiles<4>(begin, end, [&](auto blocks, Index first) {
        constexpr int height = blocks;
        Vector<T> along_u[height], along_v[height], energy[height] = {};
        for (int b = 0; b < height; ++b) {
          along_u[b] = pending_[0].u.block(first + b) * pending_[0].factor;
          along_v[b] = pending_[1].u.block(first + b) * pending_[1].factor;
        }
        const Matrix<Vector<T>> tile = matrix_.part(0, first, size_, height);
        for (Index i = 0; i < tile.rows; ++i) {
          const T u_i = u[i], v_i = v[i], counts = is_free[i];
          TORCHQUAT_UNROLL
          for (int b = 0; b < height; ++b) {
            const Vector<T> entries = tile(i, b) - along_u[b] * u_i - along_v[b] * v_i;
            tile(i, b) = entries;
            energy[b] += entries * counts * entries;
          }
        }
        for (int b = 0; b < height; ++b) {
          const Index at = first + b;
          const Vector<T> left = diagonal_.block(at) -=
              along_u[b] * pending_[0].u.block(at) + along_v[b] * pending_[1].u.block(at);
          const auto is_open = (is_free_.block(at) > 0) & (left > floors_.block(at));
          gains_.block(at) = is_open ? energy[b] / left : Vector<T>();
        }
      });
    });
    pending_[0].factor = pending_[1].factor = 0;
  }

  Index size_;
  OwnedMatrix<Vector<T>> matrix_;  // (i, b) is a block of row i
  Scores<T> is_free_, diagonal_, floors_, gains_;
  Update pending_[2] = {{Scores<T>(size_)}, {Scores<T>(size_)}};  // of a row taken in, and out
};

// Takes from each row its real projection on the given one.
template <class T>
void project_out(Panel<T> x, Index row, T squared_length) {
  Entries<T> direction(x.columns, 1);
  for (Index j = 0; j < x.columns; ++j) direction(j, 0) = x.get(row, j);
  for_each(x.blocks(), x.columns / 2, [&](Index b) {
    Vector<T> along{};
    for (Index j = 0; j < x.columns; ++j) {
      const Pack<T>& p = x(b, j);
      const Quaternion<T> q = direction(j, 0);
      along += (p.w * q.w + p.x * q.x) + (p.y * q.y + p.z * q.z);
    }
    along /= squared_length;
    for (Index j = 0; j < x.columns; ++j) {
      const Quaternion<T> q = direction(j, 0);
      x(b, j) = x(b, j) - Pack<T>{along * q.w, along * q.x, along * q.y, along * q.z};
    }
  });
}

// Fewer than `count` where they explain all others. Overwrites `x`.
template <class T>
Indices best_rows_by_gram(Panel<T> x, bool is_pure, Index count, T explained) {
  // Squaring would lose faint detail beside the mean brightness, so the longest row goes first.
  const Scores<T> lengths = squared_lengths(x);
  Indices rows{lengths.best()};
  if (count == 1 || !(lengths.get(rows[0]) > negligible<T>)) return rows;
  project_out(x, rows[0], lengths.get(rows[0]));
  SweptGram<T> gram(x, is_pure, rows[0], explained);
  for (Index slot = 1; slot < count; ++slot) rows.push_back(gram.take_best());
  for (Index slot = 1; slot < count; ++slot) rows[slot] = gram.exchange(rows[slot]);
  rows.erase(std::remove(rows.begin(), rows.end(), -1), rows.end());
  return rows;
}

// Each group is spread over the whole matrix, and competes with the best rows so far.
template <class T>
Indices rows_by_gram(Strided<T> a, Index count, Index least_group, T explained) {
  const Index groups = divide_up(a.rows, std::max(least_group, 2 * a.columns));
  Indices best;
  for (Index start = 0; start < groups; ++start) {
    Indices pool = best;
    for (Index i = start; i < a.rows; i += groups) pool.push_back(i);
    OwnedPanel<T> x(pool.size(), a.columns);
    groups > 1 ? read_rows(a, pool, x) : read(a, x);
    best = best_rows_by_gram(x, a.is_pure(), count, explained);
    for (Index& row : best) row = pool[row];
  }
  return best;
}

// If so, the rows and columns are independent over the quaternions too, and none was wasted.
template <class T>
bool has_regular_core(Strided<T> a, const Selection& at, Index rank) {
  if (Index(std::min(at[0].size(), at[1].size())) < rank) return false;
  OwnedPanel<T> core(rank, rank);
  read_rows(a, at[0], core, &at[1]);
  return Index(RowPivots<T>(core, rank, std::sqrt(epsilon<T>) / 8).rows.size()) == rank;
}

}  // namespace torchquat
