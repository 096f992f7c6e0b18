// The paper's Algorithm 2: append the row with the longest coefficients until all are short.
// For a matrix W with selected rows S, row w has squared length w G⁻¹ wᴴ, where G = SᴴS.
#pragma once

#include "algebra/eight_products.h"
#include "factor/basis.h"
#include "select/swaps.h"

namespace torchquat {

struct Goal {
  double tau;
  Index min_rows, max_rows;
};

template <class T>
Basis<T> basis_of_rows(Strided<T> w, const Indices& rows) {
  Basis<T> basis(rows.size(), w.columns);
  read_rows(w, rows, basis.q());
  basis.orthonormalize();
  return basis;
}

template <class T>
class RectMaxVol {
 public:
  RectMaxVol(Strided<T> w, Indices start, Goal goal)
      : rows(std::move(start)),
        w_(w),
        goal_(goal),
        limit_(squared_limit<T>(goal.tau)),
        lengths_(w.rows),
        gram_inverse_(w.columns, w.columns) {}

  // Returns whether all rows are short. An `interpolating` W is the identity at the start.
  bool run(bool interpolating) {
    if (interpolating) {
      gram_inverse_.set_identity();
      for_each(divide_up(w_.rows, lanes<T>), w_.columns, [&](Index b) {
        lengths_.block(b) = squared_row_norms<T>(read(w_.block_range(b, b + 1)));
      });
      grow();
    }
    // Only lengths that no update has touched may declare convergence.
    do measure();
    while (grow());
    return lengths_.get(lengths_.best()) <= limit_;
  }

  T bound() const { return std::sqrt(std::max(lengths_.get(lengths_.best()), T(0))); }

  Indices rows;

 private:
  static constexpr Index steps_a_pass = 32;

  bool is_due(T longest) const {
    const Index count = rows.size();
    return longest > -infinity<T> && count < goal_.max_rows &&
           (longest > limit_ || count < goal_.min_rows);
  }

  // Calls take(block, squared norms) on the rows of W M.
  template <class F>
  void for_lengths(Matrix<Quaternion<T>> m, const F& take) const {
    for_ranges(divide_up(w_.rows, lanes<T>), m.rows * m.columns, blocks_together,
               [&](Index begin, Index end) {
                 const Strided<T> part = w_.block_range(begin, end);
                 OwnedPanel<T> images(part.rows, m.columns);
                 multiply_blocks(part, m, images, Into::assign);
                 for (Index b = 0; b < end - begin; ++b)
                   take(begin + b, squared_row_norms(images.block_range(b, b + 1)));
               });
  }

  void measure() {
    const Basis<T> basis = basis_of_rows(w_, rows);
    multiply(basis.t(), adjoint(basis.t()), gram_inverse_);
    for_lengths(entries_of(basis.t()),
                [&](Index b, Vector<T> squares) { lengths_.block(b) = squares; });
  }

  // G⁻¹ ← G⁻¹ − u uᴴ, with u = G⁻¹ wᴴ / √d of the paper.
  void append(Index row, Quaternion<T>* u) {
    const Index k = w_.columns;
    Entries<T> entering(k, 1);
    for (Index j = 0; j < k; ++j) entering(j, 0) = conjugate(w_.get(row, j));
    OwnedPanel<T> column = product(gram_inverse_, entering);
    T length = 0;
    for (Index j = 0; j < k; ++j) length += (conjugate(entering(j, 0)) * column.get(j, 0)).w;
    column.scale(1 / std::sqrt(1 + std::max(length, T(0))));
    multiply(column, adjoint(column), gram_inverse_, Into::subtract);
    for (Index j = 0; j < k; ++j) u[j] = column.get(j, 0);
    rows.push_back(row);
  }

  // Appends rows until none is due, or until the lengths have shrunk into their own rounding.
  // Returns whether it appended any.
  bool grow() {
    for (const Index row : rows) lengths_.set(row, -infinity<T>);
    const std::size_t before = rows.size();
    const T reliable = std::min(lengths_.get(lengths_.best()), std::numeric_limits<T>::max()) *
                       std::sqrt(epsilon<T>);
    const auto goes_on = [&](T longest) {
      return is_due(longest) && (longest >= reliable || reliable <= 0);
    };
    const Index length = shortlist_length(w_.rows, w_.columns);
    while (goes_on(lengths_.get(lengths_.best()))) {
      // Lengths only shrink, so a row that beats every length left off the list is the longest.
      const auto [names, outside] = lengths_.shortlist(length);
      OwnedPanel<T> list(names.size(), w_.columns);
      length < w_.rows ? read_rows(w_, names, list) : read(w_, list);
      Scores<T> list_lengths = lengths_.of_rows(names);
      Entries<T> updates(w_.columns, steps_a_pass);
      Index steps = 0;
      for (; steps < steps_a_pass; ++steps) {
        const Index best = list_lengths.best();
        if (!goes_on(list_lengths.get(best)) || list_lengths.get(best) < outside) break;
        append(names[best], &updates(0, steps));
        list_lengths.set(best, -infinity<T>);
        lengths_.set(names[best], -infinity<T>);
        for_each(list.blocks(), list.columns, [&](Index b) {
          list_lengths.block(b) -=
              squared_modulus(times_column(list.block_range(b, b + 1), &updates(0, steps)));
        });
      }
      if (!is_due(larger(outside, list_lengths.get(list_lengths.best())))) break;
      for_lengths(updates.part(0, 0, w_.columns, steps),
                  [&](Index b, Vector<T> squares) { lengths_.block(b) -= squares; });
    }
    return rows.size() > before;
  }

  Strided<T> w_;
  Goal goal_;
  T limit_;
  Scores<T> lengths_;  // −∞ at the selected rows
  OwnedPanel<T> gram_inverse_;
};

// W S⁺, with zeros in the columns past those of the `rows`.
template <class T>
void write_rect_coefficients(Strided<T> w, const Indices& rows, Strided<T> out) {
  const Basis<T> basis = basis_of_rows(w, rows);
  OwnedPanel<T> pseudoinverse(w.columns, out.columns);
  pseudoinverse.clear();
  multiply(basis.t(), adjoint(basis.q()), pseudoinverse.column_range(0, rows.size()));
  const SharedFactor<T> right(pseudoinverse);
  for_strips(w.rows, right, [&](Index begin, Index end) {
    write_product(read(w.block_range(begin, end)), right, out.block_range(begin, end));
  });
}

}  // namespace torchquat
