// Dividing a panel by a square core from the right, with a small residual for any core.
#pragma once

#include "algebra/scores.h"
#include "factor/triangular.h"

namespace torchquat {

// B[row_order][:, column_order] = L U, with a unit U whose moduli are at most 1.
template <class T>
class Divisor {
 public:
  explicit Divisor(Panel<T> core) : k_(core.columns), factors_(k_, k_), adjoint_factors_(0, 0) {
    // Partial pivoting may double the entries at each step, even for a well-conditioned core.
    if (!factor(core, false)) factor(core, true);
    adjoint_factors_ = adjoint(factors_);
  }

  // X ← X B⁻¹, or X B⁻ᴴ.
  void divide(Panel<T> x, bool by_adjoint) const {
    const Indices& from = by_adjoint ? row_order_ : column_order_;
    const Indices& to = by_adjoint ? column_order_ : row_order_;
    const Matrix<Quaternion<T>> factors = by_adjoint ? adjoint_factors_ : factors_;
    for_ranges(x.blocks(), k_ * k_, blocks_together, [&](Index begin, Index end) {
      const Panel<T> rows = x.block_range(begin, end);
      OwnedPanel<T> work(rows.rows, k_);
      work.for_packs([&](Pack<T>& pack, Index b, Index j) { pack = rows(b, from[j]); });
      divide_by_upper(work, factors, by_adjoint ? Diagonal::inverted : Diagonal::unit);
      divide_by_lower(work, factors, by_adjoint ? Diagonal::unit : Diagonal::inverted);
      work.for_packs([&](Pack<T>& pack, Index b, Index j) { rows(b, to[j]) = pack; });
    });
  }

  bool is_singular = false;

 private:
  // Rows are eliminated one by one within a strip, and by products below it.
  static constexpr Index strip_rows = 16;

  // Returns whether the entries stayed small.
  bool factor(Panel<T> core, bool complete) {
    OwnedPanel<T> work(k_, k_);
    work.assign(core);
    row_order_.resize(k_);
    std::iota(row_order_.begin(), row_order_.end(), 0);
    column_order_ = row_order_;
    const Index height = complete ? k_ : strip_rows;
    for (Index first = 0; first < k_; first += height) {
      const Index last = std::min(k_, first + height), end_block = divide_up(last, lanes<T>);
      for (Index i = first; i < last; ++i) {
        if (complete) bring_up_largest_row(work, i);
        eliminate_row(work, i, end_block);
      }
      if (last < k_) update_below(work.block_range(end_block, work.blocks()), first, last);
    }
    const Scores<T> before = squared_lengths(core);
    const T allowed_growth = T(16 + 4 * k_);
    bool is_small = true;
    is_singular = false;
    for (Index i = 0; i < k_; ++i) {
      T length = 0;
      for (Index j = 0; j <= i; ++j) {
        factors_(i, j) = work.get(i, j);
        length += squared_modulus(factors_(i, j));
      }
      is_singular |= squared_modulus(factors_(i, i)) < negligible<T>;
      factors_(i, i) = inverse_or_zero(factors_(i, i));
      is_small &= length <= allowed_growth * before.get(row_order_[i]);
    }
    return is_small;
  }

  // With the largest entry of its row as the pivot, this makes the pivoting complete.
  void bring_up_largest_row(Panel<T> work, Index i) {
    Scores<T> sizes(k_);
    work.column_range(i, k_).for_packs([&](const Pack<T>& pack, Index b, Index) {
      sizes.block(b) = larger(sizes.block(b), squared_modulus(pack));
    });
    for (Index done = 0; done < i; ++done) sizes.set(done, -1);
    const Index row = std::max(i, sizes.best());
    std::swap(row_order_[i], row_order_[row]);
    work.swap_rows(i, row);
  }

  void eliminate_row(Panel<T> work, Index i, Index end_block) {
    Index pivot = i;
    T largest = -1;
    row_.resize(k_);
    for (Index j = i; j < k_; ++j) {
      row_[j] = work.get(i, j);
      const T size = squared_modulus(row_[j]);
      if (size > largest) {
        largest = size;
        pivot = j;
      }
    }
    work.swap_columns(i, pivot);
    std::swap(row_[i], row_[pivot]);
    std::swap(column_order_[i], column_order_[pivot]);
    if (pivot != i) std::swap_ranges(&factors_(0, i), &factors_(i, i), &factors_(0, pivot));
    const Quaternion<T> inverse = inverse_or_zero(row_[i]);
    for (Index j = i + 1; j < k_; ++j) factors_(i, j) = row_[j] = inverse * row_[j];
    const Panel<T> strip = work.block_range(i / lanes<T>, end_block);
    for_each(strip.blocks(), k_ - i, [&](Index b) {
      add_outer(strip.block_range(b, b + 1).column_range(i + 1, k_), -strip(b, i),
                row_.data() + i + 1, [](Index, const Pack<T>&) {});
    });
  }

  void update_below(Panel<T> below, Index first, Index last) const {
    const Index width = last - first;
    for_ranges(below.blocks(), width * (k_ - first), blocks_together, [&](Index begin, Index end) {
      const Panel<T> rows = below.block_range(begin, end), lower = rows.column_range(first, last);
      divide_by_upper(lower, factors_.part(first, first, width, width), Diagonal::unit);
      multiply_blocks(lower, factors_.part(first, last, width, k_ - last),
                      rows.column_range(last, k_), Into::subtract);
    });
  }

  Index k_;
  Entries<T> factors_, adjoint_factors_;
  Indices row_order_, column_order_;
  std::vector<Quaternion<T>> row_;
};

}  // namespace torchquat
