// The rows and columns with the least Frobenius error under the projection core.
#pragma once

#include "factor/basis.h"
#include "select/exchange.h"
#include "select/safeguard.h"

namespace torchquat {

template <class T>
OwnedPanel<T> orthonormalized(OwnedPanel<T> panel) {
  Basis<T> basis(panel.rows, panel.columns);
  basis.q().assign(panel);
  basis.orthonormalize();
  panel.assign(basis.q());
  return panel;
}

// The error is ‖A‖² − ‖P_C A P_R‖². With the rows fixed, the columns should span as much of A P_R
// as they can, and the other way round; so the two sides alternate.
template <class T>
Selection residual_selection(Strided<T> a, Index rank, Index rounds, T damping, Index oversampling,
                             const SwapRule& pivot_swaps) {
  Selection found;
  {
    Span<T> rows(a, rank, damping), columns(a.adjoint(), rank, damping);
    const T energy = rows.squared_residual();
    // Until there are rows, the leading right singular vectors stand in for them.
    const OwnedPanel<T> left =
        orthonormalized(rows.times(orthonormalized(sketch_columns(a.adjoint(), rank))));
    OwnedPanel<T> first_target = rows.times(orthonormalized(columns.times(left)));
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
  return or_pivots(a, found, rank, oversampling, pivot_swaps);
}

}  // namespace torchquat
