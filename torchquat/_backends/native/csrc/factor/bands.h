// Reflectors and unit phases that turn a quaternion matrix into a real band, for LAPACK to finish.
#pragma once

#include "factor/householder.h"

namespace torchquat {

template <class T>
void write_unitary(Panel<T> reflectors, Index shift, const std::vector<Quaternion<T>>& phases,
                   Strided<T> out) {
  if (out.rows == 0 || out.columns == 0) return;
  OwnedPanel<T> unitary(out.rows, out.columns, Order::by_columns);
  form_unitary(reflectors, shift, phases, unitary);
  write(unitary, out);
}

// A = left · band · rightᴴ for a tall A, with an upper bidiagonal band that comes in as zeros.
template <class T>
void bidiagonalize(Panel<T> work, Strided<T> left, Matrix<T> band, Strided<T> right) {
  const Index n = work.columns;
  OwnedPanel<T> row_reflectors(n, n - 1, Order::by_columns);
  row_reflectors.clear();
  std::vector<Quaternion<T>> left_phases, right_phases{one<T>};
  for (Index j = 0; j < n; ++j) {
    const Quaternion<T> main = make_reflector(work.column(j), j);
    band(j, j) = modulus(main);
    left_phases.push_back(phase(main * right_phases[j]));
    if (j + 1 == n) break;
    const Panel<T> rest = work.column_range(j + 1, n), below = rest.from_row(j);
    for_ranges(rest.columns, 2 * below.blocks(), tile_width, [&](Index begin, Index end) {
      reflect_columns(work.column(j), j, rest.column_range(begin, end));
    });
    const RowReflector<T> reflector(rest, j);
    for (Index i = j + 1; i < n; ++i) row_reflectors.set(i, j, reflector[i - j - 1]);
    for_each(below.blocks(), 2 * rest.columns,
             [&](Index b) { reflector.apply(below.block_range(b, b + 1)); });
    band(j, j + 1) = modulus(reflector.image);
    right_phases.push_back(phase(conjugate(reflector.image) * left_phases[j]));
  }
  write_unitary(work, 0, left_phases, left);
  write_unitary(row_reflectors, 1, right_phases, right);
}

// A = unitary · band · unitaryᴴ for a Hermitian A. Only the band's lower half is written.
template <class T>
void tridiagonalize(Panel<T> work, Strided<T> unitary, Matrix<T> band) {
  const Index n = work.columns;
  std::vector<Quaternion<T>> phases{one<T>};
  for (Index j = 0; j + 1 < n; ++j) {
    band(j, j) = work.get(j, j).w;
    const Quaternion<T> image = make_reflector(work.column(j), j + 1);
    band(j + 1, j) = modulus(image);
    phases.push_back(phase(image * phases[j]));
    // H A H = A − v wᴴ − w vᴴ, with p = A v and w = p − v (vᴴ p) / 2. Here pᴴ is vᴴ A.
    const Panel<T> v = work.column(j).from_row(j + 1),
                   rest = work.column_range(j + 1, n).from_row(j + 1);
    const Index offset = (j + 1) % lanes<T>;
    const Entries<T> p = product_AhB(v, rest);
    Entries<T> rows(2, rest.columns);
    T overlap = 0;
    for (Index t = 0; t < rest.columns; ++t) overlap += (p(0, t) * v.get(offset + t, 0)).w;
    OwnedPanel<T> pair(v.rows, 2);
    pair.column(0).assign(v);
    pair.column(1).clear();
    for (Index t = 0; t < rest.columns; ++t) {
      rows(1, t) = conjugate(v.get(offset + t, 0));
      rows(0, t) = p(0, t) - rows(1, t) * (overlap / 2);
      pair.set(offset + t, 1, conjugate(rows(0, t)));
    }
    for_ranges(rest.columns, 2 * v.blocks(), tile_width, [&](Index begin, Index end) {
      multiply_blocks(pair, rows.part(0, begin, 2, end - begin), rest.column_range(begin, end),
                      Into::subtract);
    });
  }
  band(n - 1, n - 1) = work.get(n - 1, n - 1).w;
  write_unitary(work.column_range(0, n - 1), 1, phases, unitary);
}

}  // namespace torchquat
