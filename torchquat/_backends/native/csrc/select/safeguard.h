// Plain pivots, for the matrices on which a selection by gains in energy goes wrong.
#pragma once

#include "factor/cholesky_basis.h"
#include "select/greedy_maxvol.h"

namespace torchquat {

template <class T>
T squared_error(Strided<T> a, const Selection& at) {
  if (at[0].empty() || at[1].empty()) return infinity<T>;
  const Basis<T> columns = column_basis(a, at[1]), rows = column_basis(a.adjoint(), at[0]);
  const SharedFactor<T> av(product(a, SharedFactor<T>(rows.q())));
  const SharedFactor<T> middle(product(adjoint_panel(columns.q()), av));
  Scores<T> errors(a.rows);
  for_product_pieces(product(columns.q(), middle), SharedFactor<T>(adjoint_panel(rows.q())), a,
                     eight, [&](Panel<T> block, Strided<T> place, Index b) {
                       block.subtract(read(place));
                       errors.block(b) += squared_row_norms(block);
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
