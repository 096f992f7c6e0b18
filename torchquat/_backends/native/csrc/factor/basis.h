// An orthonormal basis of the columns of a matrix, by Gram–Schmidt with pivoting, done twice.
#pragma once

#include "factor/pivoting.h"

namespace torchquat {

// Fill `q()` with X and call `orthonormalize`: then q = X t, and its columns are orthonormal, or
// zero from `rank` on. Whatever was put into `companion()` has been multiplied by t as well, and
// more accurately than a product could.
template <class T>
class Basis {
 public:
  Basis(Index rows, Index columns, Index companion_rows = 0)
      : rows_(rows),
        t_block_(divide_up(rows, lanes<T>)),
        companion_block_(t_block_ + divide_up(columns, lanes<T>)),
        stack_(companion_block_ * lanes<T> + companion_rows, columns, Order::by_columns) {}

  Panel<T> q() const { return part(0, rows_); }
  Panel<T> t() const { return part(t_block_, stack_.columns); }
  Panel<T> companion() const { return stack_.block_range(companion_block_, stack_.blocks()); }

  // Pivots can all be large while X is singular to rounding. So a `damped` basis is that of
  // [X; δI] with δ at rounding level, which bounds t by 1/δ.
  void orthonormalize(bool damped = false) {
    const Index k = stack_.columns, counted = damped ? companion_block_ : t_block_;
    if (k == 0) return;
    std::vector<T> lengths(k);
    for (Index j = 0; j < k; ++j) lengths[j] = squared_norm(q().column(j));
    const T longest = std::sqrt(*std::max_element(lengths.begin(), lengths.end()));
    const T floor = std::max(longest * rounding_level<T>(k), std::sqrt(negligible<T>));
    const T weight = damped ? floor / 4 : 1;
    t().set_identity(weight);
    for (rank = 0; rank < k; ++rank) {
      const Index pivot = std::max_element(lengths.begin() + rank, lengths.end()) - lengths.begin();
      if (!(lengths[pivot] > floor * floor)) break;
      stack_.swap_columns(rank, pivot);
      std::swap(lengths[rank], lengths[pivot]);
      const Panel<T> earlier = stack_.column_range(0, rank), column = stack_.column(rank);
      const Panel<T> counted_column = column.block_range(0, counted);
      const Entries<T> overlaps = adjoint(product_AhB(counted_column, earlier));
      for_each(column.blocks(), rank, [&](Index b) {
        column(b, 0) = column(b, 0) - times_column(earlier.block_range(b, b + 1), overlaps.data);
      });
      column.scale(1 / std::sqrt(squared_norm(counted_column)));
      for_ranges(k - rank - 1, 2 * column.blocks(), tile_width, [&](Index begin, Index end) {
        begin += rank + 1;
        end += rank + 1;
        remove_along(column, stack_.column_range(begin, end), counted);
        for (Index j = begin; j < end; ++j) lengths[j] = squared_norm(q().column(j));
      });
    }
    stack_.column_range(rank, k).clear();
    // ‖δ t‖² counts the singular values below δ.
    is_deficient = rank < k || (damped && squared_norm(t()) > T(0.5));
    t().scale(1 / weight);
  }

  Index rank = 0;
  bool is_deficient = false;

 private:
  Panel<T> part(Index first_block, Index rows) const {
    Panel<T> result = stack_.block_range(first_block, stack_.blocks());
    result.rows = rows;
    return result;
  }

  Index rows_, t_block_, companion_block_;
  OwnedPanel<T> stack_;
};

}  // namespace torchquat
