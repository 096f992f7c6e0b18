// A = L Lᴴ for a Hermitian positive definite A.
#pragma once

#include "algebra/product.h"

namespace torchquat {

// Turns the lower triangle of `work` into L, and the rest into zeros. Returns LAPACK's info. A
// pivot that isn't positive is replaced by 1.
template <class T>
int factor_cholesky(Panel<T> work) {
  constexpr Index group = 32;  // columns that the earlier ones update in one product
  int info = 0;
  // Takes the columns [from, first) of L out of the columns [first, last).
  const auto update = [&](Index from, Index first, Index last) {
    Entries<T> rows(first - from, last - first);
    for (Index j = first; j < last; ++j) {
      for (Index p = from; p < first; ++p) rows(p - from, j - first) = conjugate(work.get(j, p));
    }
    const Panel<T> below = work.from_row(first);
    multiply(below.column_range(from, first), rows, below.column_range(first, last),
             Into::subtract);
  };
  for (Index first = 0; first < work.columns; first += group) {
    const Index last = std::min(work.columns, first + group);
    update(0, first, last);
    for (Index j = first; j < last; ++j) {
      update(first, j, j + 1);
      const T pivot = work.get(j, j).w, root = pivot > 0 ? std::sqrt(pivot) : 1;
      if (!(pivot > 0) && info == 0) info = int(j + 1);
      work.column(j).clear_above(j);
      work.column(j).from_row(j).scale(1 / root);
      work.set(j, j, one<T> * root);
    }
  }
  return info;
}

}  // namespace torchquat
