// Greedy selection on real Gram matrices, and one round of exchanges, as in select/gram.py.
#pragma once

#include "algebra/real_gram.h"
#include "select/fold.h"
#include "select/safeguard.h"

namespace torchquat {

// G under the sweep operator, which takes a row in or out by an update of rank one. Among the free
// rows it is the Gram matrix of what the picked rows leave unexplained. The operator would also
// divide the pivot's row and column; here they stay as they are, and `scales_` has their factor.
template <class T>
class SweptGram {
 public:
  SweptGram(Panel<T> x, bool is_pure, Index excluded, T explained)
      : matrix_(real_gram(x, is_pure)),
        scales_(x.rows, 1),
        weights_(x.rows),
        diagonal_(x.rows),
        floors_(x.rows),
        gains_(x.rows),
        energies_(matrix_.blocks, matrix_.blocks),
        pending_{{Scores<T>(x.rows)}, {Scores<T>(x.rows)}} {
    for (Index i = 0; i < x.rows; ++i) {
      weights_.set(i, i != excluded);
      diagonal_.set(i, matrix_.diagonal(i));
      floors_.set(i, std::max(matrix_.diagonal(i) * explained, std::sqrt(negligible<T>)));
    }
  }

  // -1 if every row is explained.
  Index take_best() {
    for_each(matrix_.blocks, matrix_.blocks * lanes<T> / 6, [&](Index b) { update_squares(b); });
    for (Index b = 0; b < matrix_.blocks; ++b) measure(b);
    pending_[0].factor = pending_[1].factor = 0;
    const Index row = gains_.best();
    if (!(gains_.get(row) > 0)) return -1;
    sweep(row, false);
    return row;
  }

  Index exchange(Index row) {
    if (row >= 0) sweep(row, true);
    return take_best();
  }

  // The sum of the squares that the picked rows leave.
  T unexplained() const {
    Vector<T> total{};
    for (Index b = 0; b < matrix_.blocks; ++b) {
      const Vector<T> u = pending_[0].u.block(b);
      total += (diagonal_.block(b) - u * pending_[0].factor * u) * weights_.block(b);
    }
    return lane_sum(total);
  }

 private:
  // The matrix has yet to lose `factor` u uᵀ. An exchange makes two of these, and only one pass.
  struct Update {
    Scores<T> u;
    T factor = 0;
  };

  void sweep(Index row, bool frees) {
    Update& next = pending_[frees];
    const Update& earlier = pending_[!frees];
    const T along = earlier.factor * earlier.u.get(row);
    for (Index b = 0; b < matrix_.blocks; ++b)
      next.u.block(b) = matrix_.block_of_row(row, b) - earlier.u.block(b) * along;
    const T pivot = diagonal_.get(row) - along * earlier.u.get(row);
    next.u.set(row, 0);
    next.factor = 1 / pivot;
    diagonal_.set(row, matrix_.diagonal(row) = diagonal_.get(row) - 2 * pivot);
    scales_[row] = next.factor / scales_[row];
    weights_.set(row, frees ? scales_[row] * scales_[row] : 0);
  }

  // Makes the pending updates in one row of squares. Each square adds to the energies of its
  // columns, and as its own mirror image to those of its rows.
  void update_squares(Index down) {
    constexpr int n = lanes<T>;
    T u[n], v[n], weights[n];
    store(pending_[0].u.block(down), u);
    store(pending_[1].u.block(down), v);
    store(weights_.block(down), weights);
    Vector<T> of_rows[n];
    TORCHQUAT_UNROLL
    for (int i = 0; i < n; ++i) of_rows[i] = Vector<T>();
    for (Index b = 0; b <= down; ++b) {
      Vector<T>* const square = matrix_.square(down, b);
      const Vector<T> along_u = pending_[0].u.block(b) * pending_[0].factor,
                      along_v = pending_[1].u.block(b) * pending_[1].factor,
                      column_weights = weights_.block(b);
      Vector<T> even{}, odd{};
      TORCHQUAT_UNROLL
      for (int i = 0; i < n; ++i) {
        const Vector<T> entries = square[i] - along_u * u[i] - along_v * v[i];
        const Vector<T> squared = entries * entries;
        square[i] = entries;
        (i % 2 ? odd : even) += squared * weights[i];
        of_rows[i] += squared * column_weights;
      }
      energies_(down, b) = even + odd;
    }
    energies_(down, down) = lane_sums(of_rows);
  }

  void measure(Index b) {
    Vector<T> energy{};
    for (Index down = b; down < matrix_.blocks; ++down) energy += energies_(down, b);
    Vector<T>& left = diagonal_.block(b);
    for (const Update& update : pending_)
      left -= update.u.block(b) * update.factor * update.u.block(b);
    gains_.block(b) = left * weights_.block(b) > floors_.block(b) ? energy / left : Vector<T>();
  }

  Symmetric<T> matrix_;
  std::vector<T> scales_;
  Scores<T> weights_;  // the squared scale of a free row, and 0 for the others
  Scores<T> diagonal_, floors_, gains_;
  OwnedMatrix<Vector<T>> energies_;  // what each row of squares adds to each block
  Update pending_[2];                // of a row taken in, and of one taken out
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

struct GramPicks {
  Indices rows;  // fewer than were asked for, if they explain all others
  // Then many picks gain alike, and rounding may have chosen ones that are nearly dependent.
  bool is_nearly_exact = false;
};

// Overwrites `x`.
template <class T>
GramPicks best_rows_by_gram(Panel<T> x, bool is_pure, Index count, T explained) {
  // Squaring would lose faint detail beside the mean brightness, so the longest row goes first.
  const Scores<T> lengths = squared_lengths(x);
  Indices rows{lengths.best()};
  if (count == 1 || !(lengths.get(rows[0]) > negligible<T>)) return {rows};
  project_out(x, rows[0], lengths.get(rows[0]));
  SweptGram<T> gram(x, is_pure, rows[0], explained);
  for (Index slot = 1; slot < count; ++slot) rows.push_back(gram.take_best());
  for (Index slot = 1; slot < count; ++slot) rows[slot] = gram.exchange(rows[slot]);
  rows.erase(std::remove(rows.begin(), rows.end(), -1), rows.end());
  return {rows, gram.unexplained() < T(1e-6) * lengths.sum()};
}

// The constants of select/gram.py.
struct GramRule {
  Index narrow, width, group, group_of_a_drawing, explained;
  double detail;
};

// Each group is spread over the whole matrix, and competes with the best rows so far.
template <class T>
GramPicks rows_by_groups(Panel<T> x, bool is_pure, Index count, Index group, T explained) {
  const Index groups = divide_up(x.rows, group);
  if (groups == 1) return best_rows_by_gram(x, is_pure, count, explained);
  GramPicks best;
  for (Index start = 0; start < groups; ++start) {
    Indices pool = best.rows;
    for (Index i = start; i < x.rows; i += groups) pool.push_back(i);
    const OwnedPanel<T> part(pool.size(), x.columns);
    for_each(part.blocks(), 4 * x.columns, [&](Index b) {
      part.block_range(b, b + 1).clear();
      for (Index i = b * lanes<T>; i < std::min(part.rows, (b + 1) * lanes<T>); ++i) {
        for (Index j = 0; j < x.columns; ++j) part.set(i, j, x.get(pool[i], j));
      }
    });
    best = best_rows_by_gram<T>(part, is_pure, count, explained);
    for (Index& row : best.rows) row = pool[row];
  }
  return best;
}

template <class T>
GramPicks rows_by_gram(Strided<T> a, Index count, const GramRule& rule, bool is_drawing) {
  const T explained = rule.explained * epsilon<T>;
  if (is_drawing || a.columns <= rule.narrow) {
    const Index group = is_drawing ? std::max(rule.group, rule.group_of_a_drawing) : rule.group;
    return rows_by_groups<T>(read(a), a.is_pure(), count, group, explained);
  }
  const Fold<T> fold(a.columns, std::min(a.columns, rule.width), T(rule.detail));
  return rows_by_groups<T>(folded(a, fold), false, count, rule.group, explained);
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
