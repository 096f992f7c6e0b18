// An orthonormal basis of float32 columns, from a Cholesky factor of their float64 Gram matrix.
#pragma once

#include "algebra/eight_products.h"
#include "factor/basis.h"

namespace torchquat {

// Fills `t` with the upper triangle that makes tᴴ G t = I, and overwrites G, of which only the
// lower triangle is read. Returns false at a pivot below `floor`.
template <class T>
bool invert_cholesky_factor(Panel<T> gram, T floor, Panel<T> t) {
  const Index k = gram.columns;
  std::vector<Quaternion<T>> row(k);
  t.set_identity();
  // Column operations turn G into its factor L, and so the identity into L⁻ᴴ.
  for (Index j = 0; j < k; ++j) {
    for (Index p = 0; p < j; ++p) row[p] = conjugate(gram.get(j, p));
    const Index diagonal = j / lanes<T>;
    const auto reduce = [&](Panel<T> panel, Index b, Index first) {
      const Panel<T> block = panel.block_range(b, b + 1);
      block(0, j) = block(0, j) - times_column(block.column_range(first, j), row.data() + first);
    };
    for (Index b = diagonal; b < gram.blocks(); ++b) reduce(gram, b, 0);
    for (Index b = 0; b <= diagonal; ++b) reduce(t, b, b * lanes<T>);
    const T pivot = gram.get(j, j).w;
    if (!(pivot > floor)) return false;
    const T factor = 1 / std::sqrt(pivot);
    for (Index b = diagonal; b < gram.blocks(); ++b) gram(b, j) = gram(b, j) * factor;
    for (Index b = 0; b <= diagonal; ++b) t(b, j) = t(b, j) * factor;
  }
  return true;
}

// Calls visit(copy, rows) on a few rows at a time, so that their float64 copy stays in the cache.
template <class F>
void for_widened_rows(Panel<float> x, const F& visit) {
  constexpr Index blocks = 64 / lanes<float>;
  for (Index b = 0; b < x.blocks(); b += blocks) {
    const Panel<float> rows = x.block_range(b, b + blocks);
    const OwnedPanel<double> copy(rows.rows, rows.columns);
    convert(rows, copy);
    visit(copy, rows);
  }
}

// Does what `orthonormalize` does, with less work. Returns false, and leaves the basis unchanged,
// if the columns are too nearly dependent for that.
inline bool orthonormalize_by_cholesky(Basis<float>& basis, Products products) {
  // The Gram matrix loses κ² roundings of float64, and this bound keeps that near one of float32.
  constexpr double largest_squared_condition = 1e10;
  const Index k = basis.q().columns;
  const OwnedPanel<double> gram(k, k), t(k, k);
  gram.clear();
  for_widened_rows(basis.q(), [&](Panel<double> x, Panel<float>) {
    const OwnedPanel<double> left = adjoint_panel(x);
    const SharedFactor<double> right(x);
    for_strips(k, right, [&](Index begin, Index end) {
      const Panel<double> lower = gram.column_range(0, std::min(k, end * lanes<double>));
      right.multiply_strip(left.block_range(begin, end), 0, lower.block_range(begin, end),
                           Into::add, products);
    });
  });
  double floor = negligible<float>;
  for (Index j = 0; j < k; ++j)
    floor = std::max(floor, gram.get(j, j).w / largest_squared_condition);
  if (!invert_cholesky_factor(gram, floor, t) || !(squared_norm(t) * floor < 1)) return false;
  // In float32 this product would lose κ roundings, and the basis its orthogonality.
  const SharedFactor<double> triangle(t, /*is_upper=*/true);
  for_widened_rows(basis.q(), [&](Panel<double> x, Panel<float> rows) {
    convert(product(x, triangle, products), rows);
  });
  convert(t, basis.t());
  basis.rank = k;
  return true;
}

template <class T>
Basis<T> column_basis(Strided<T> a, const Indices& columns) {
  Basis<T> basis(a.rows, columns.size());
  read_columns(a, columns, basis.q());
  if constexpr (std::is_same_v<T, float>) {
    if (orthonormalize_by_cholesky(basis, products_for(a))) return basis;
  }
  basis.orthonormalize(/*damped=*/true);
  return basis;
}

}  // namespace torchquat
