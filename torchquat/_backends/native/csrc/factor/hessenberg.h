// The reduction of a square matrix of size one to Hessenberg form, A = Q H Qᴴ.
#pragma once

#include "factor/householder.h"

namespace torchquat {

// `work` is used up.
template <class T>
void reduce_to_hessenberg(Panel<T> work, Strided<T> h, Panel<T> q) {
  const Index n = work.columns, steps = std::max<Index>(n - 2, 0);
  for (Index j = 0; j < steps; ++j) {
    write(work.column(j), h.column_range(j, j + 1));
    h.set(j + 1, j, make_reflector(work.column(j), j + 1));
    for (Index i = j + 2; i < n; ++i) h.set(i, j, {});
    const Panel<T> rest = work.column_range(j + 1, n);
    for_ranges(rest.columns, 2 * rest.from_row(j).blocks(), tile_width,
               [&](Index begin, Index end) {
                 reflect_columns(work.column(j), j + 1, rest.column_range(begin, end));
               });
    const Entries<T> v = entries_of(work.column(j));
    const Matrix<Quaternion<T>> tail = v.part(j + 1, 0, rest.columns, 1);
    const Entries<T> tail_adjoint = adjoint(tail);
    multiply(product(rest, tail), tail_adjoint, rest, Into::subtract);
  }
  write(work.column_range(steps, n), h.column_range(steps, n));
  form_unitary(work.column_range(0, steps), 1, {}, q);
}

}  // namespace torchquat
