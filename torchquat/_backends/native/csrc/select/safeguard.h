// Plain pivots, for the matrices on which a selection by gains in energy goes wrong.
#pragma once

#include "factor/basis.h"
#include "select/greedy_maxvol.h"

namespace torchquat {

template <class T>
T squared_error(Strided<T> a, const Selection& at) {
  if (at[0].empty() || at[1].empty()) return infinity<T>;
  const Basis<T> columns = column_basis(a, at[1]), rows = column_basis(a.adjoint(), at[0]);
  const Entries<T> middle = product_AhB<T>(columns.q(), product(a, entries_of(rows.q())));
  Scores<T> errors(a.rows);
  for_product_pieces(
      product(columns.q(), middle), adjoint(rows.q()), [&](Panel<T> piece, Index first, Index j) {
        piece.subtract(
            read(a.block_range(first, first + piece.blocks()).column_range(j, j + piece.columns)));
        for (Index b = 0; b < piece.blocks(); ++b)
          errors.block(first + b) += squared_row_norms(piece.block_range(b, b + 1));
      });
  return errors.sum();
}

// Whichever gives the projection core the smaller error.
template <class T>
Selection or_pivots(Strided<T> a, const Selection& found, Index rank, Index oversampling,
                    const SwapRule& swaps) {
  const Selection pivots = maxvol_selection(a, rank, oversampling, swaps);
  return squared_error(a, found) < squared_error(a, pivots) ? found : pivots;
}

}  // namespace torchquat
