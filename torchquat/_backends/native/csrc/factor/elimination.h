// Gaussian elimination with partial pivoting, for a matrix whose columns are of size one.
#pragma once

#include "algebra/product.h"
#include "algebra/scores.h"

namespace torchquat {

// A[order] = L U. The first min(m, n) columns of `work` become L without its unit diagonal, since
// each row of U leaves the panel for take(i, j, entry) once it is final. Returns the order.
template <class T, class F>
Indices eliminate(Panel<T> work, const F& take) {
  constexpr Index group = 16;  // columns that update those to their right in one product
  const Index steps = std::min(work.rows, work.columns);
  Indices order(work.rows);
  std::iota(order.begin(), order.end(), 0);

  // Moves rows [first, last) of U, in columns [begin, end), out, and updates the rows below.
  const auto update = [&](Index first, Index last, Index begin, Index end) {
    Entries<T> upper(last - first, end - begin);
    for_each(end - begin, upper.rows * upper.rows, [&](Index t) {
      for (Index i = first; i < last; ++i) {
        Quaternion<T> entry = work.get(i, begin + t);
        for (Index p = first; p < i; ++p) entry = entry - work.get(i, p) * upper(p - first, t);
        upper(i - first, t) = entry;
        take(i, begin + t, entry);
      }
    });
    const Panel<T> below = work.from_row(first);
    multiply(below.column_range(first, last), upper, below.column_range(begin, end),
             Into::subtract);
    for (Index j = begin; j < end; ++j) {
      for (Index i = first; i < last; ++i) work.set(i, j, {});
    }
  };

  for (Index first = 0; first < steps; first += group) {
    const Index last = std::min(steps, first + group);
    for (Index j = first; j < last; ++j) {
      const T scale = rescale_if_tiny(work.column(j), squared_norm(work.column(j)));
      const Index pivot = std::max(j, squared_lengths(work.column(j)).best());
      work.swap_rows(j, pivot);
      std::swap(order[j], order[pivot]);
      const Quaternion<T> head = work.get(j, j);
      take(j, j, head * scale);
      work.set(j, j, {});
      work.column(j).from_row(j).scale(inverse_or_zero(head));
      update(j, j + 1, j + 1, last);
    }
    update(first, last, last, work.columns);
  }
  if (work.rows > steps) {  // the rows that are no pivots keep their order
    Indices places(work.rows);
    std::iota(places.begin(), places.end(), 0);
    std::sort(places.begin() + steps, places.end(),
              [&](Index i, Index j) { return order[i] < order[j]; });
    work.assign(take_rows(work, places));
    std::sort(order.begin() + steps, order.end());
  }
  return order;
}

}  // namespace torchquat
