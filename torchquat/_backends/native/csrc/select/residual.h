// The rows and columns with the least Frobenius error under the projection core.
#pragma once

#include "select/exchange.h"
#include "skeleton/cores.h"

namespace torchquat {

template <class T>
T squared_error(Strided<T> a, const Selection& at) {
  if (at[0].empty() || at[1].empty()) return infinity<T>;
  const Projection<T> projection(a, at);
  const Scores<T> errors(a.rows);
  for_product_pieces(
      projection.left, adjoint(projection.rows.q()), [&](Panel<T> piece, Index first, Index j) {
        piece.subtract(
            read(a.block_range(first, first + piece.blocks()).column_range(j, j + piece.columns)));
        for (Index b = 0; b < piece.blocks(); ++b)
          errors.block(first + b) += squared_row_norms(piece.block_range(b, b + 1));
      });
  return errors.sum();
}

template <class T>
OwnedPanel<T> orthonormalized(OwnedPanel<T> panel) {
  Basis<T> basis(panel.rows, panel.columns);
  basis.q().assign(panel);
  basis.orthonormalize();
  panel.assign(basis.q());
  return panel;
}

// The error is ‖A‖² − ‖P_C A P_R‖². With the rows fixed, the columns should span as much of A P_R
// as they can, and the other way round; so the two sides take turns.
template <class T>
Selection least_residual(Strided<T> a, Index rank, Index rounds) {
  Selection found;
  {
    Span<T> rows(a, rank), columns(a.adjoint(), rank);
    const T energy = rows.squared_residual();
    // Until there are rows, the leading right singular vectors stand in for them.
    const OwnedPanel<T> left =
        orthonormalized(rows.times(orthonormalized(sketch_columns(a.adjoint(), rank))));
    const OwnedPanel<T> first_target = rows.times(orthonormalized(columns.times(left)));
    for (Index round = 0; round < std::max<Index>(rounds, 1); ++round) {
      columns.fit(round == 0 ? first_target : rows.coordinates, std::min<Index>(rounds, 1));
      rows.fit(columns.coordinates, std::min<Index>(rounds, 1));
    }
    found = {rows.rows, columns.rows};
    for (Indices& side : found) side.erase(std::remove(side.begin(), side.end(), -1), side.end());
    // Gains are squares, so near an error of √eps they are rounding, and plain pivots may do
    // better.
    const T least = std::min(rows.squared_residual(), columns.squared_residual());
    const bool is_full = Index(std::min(found[0].size(), found[1].size())) == rank;
    if (is_full && least > 1000 * epsilon<T> * energy) return found;
  }
  // A few swaps mend the pivots where they mislead, as on Kahan's matrices.
  Cross<T> pivots(a, pivot_start(a, rank));
  pivots.take_turns(0.05, 8);
  return squared_error(a, found) < squared_error(a, pivots.indices) ? found : pivots.indices;
}

}  // namespace torchquat
