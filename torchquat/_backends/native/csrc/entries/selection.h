// Entry points: the selectors.
#pragma once

#include "select/gram.h"
#include "select/greedy_maxvol.h"
#include "select/rect_maxvol.h"
#include "select/residual.h"
#include "select/tall_maxvol.h"

namespace torchquat {
namespace {

// Calls use(cross) on the core at `rows` and `columns`, in float64 if `widen`.
template <class T, class F>
void with_cross(const Array& a, const Array& rows, const Array& columns, Index item, bool widen,
                const F& use) {
  const Strided<T> matrix(a, item);
  const Selection start{rows.read_indices(item), columns.read_indices(item)};
  widen ? use(Cross<double, T>(matrix, start)) : use(Cross<T>(matrix, start));
}

// Fills the spare slots with the smallest indices not yet present.
void complete(Indices& indices, std::size_t count) {
  for (Index next = 0; indices.size() < count; ++next) {
    if (std::find(indices.begin(), indices.end(), next) == indices.end()) indices.push_back(next);
  }
}

// An item whose scale is NaN gets the first rows and columns.
template <class F>
Status select_in_source(const Caller& caller, const Array& entries, const Array& scales,
                        const Array& rows, const Array& columns, const F& choose) {
  const Index rank = rows.size[1];
  return run_batch(caller, entries, {10 * rank, setup_of_an_image}, [&](auto zero, Index item) {
    using T = decltype(zero);
    const T scale = *scales.item<T>(item);
    Selection found;
    if (!std::isnan(scale)) found = choose(Strided<T>(entries, item).times(1 / scale), rank);
    for (Indices& side : found) complete(side, rank);
    rows.write_indices(item, found[0]);
    columns.write_indices(item, found[1]);
  });
}

}  // namespace

TORCHQUAT_EXPORT Status tall_maxvol(const Caller& caller, const Array& a, const Array& scales,
                                    const Array& preferred, double eps, Index max_swaps,
                                    Index literal, const Array& rows, const Array& coefficients,
                                    const Array& swaps, const Array& converged,
                                    const Array& bound) {
  return run_batch(caller, a, 3 * a.size[2], [&](auto zero, Index item) {
    using T = decltype(zero);
    TallMaxVol<T> search(Strided<T>(a, item), scales.data ? Dense<T>(scales).item(item) : nullptr,
                         eps, max_swaps, literal);
    const TallSelection found = search.run(preferred.read_indices(item));
    rows.write_indices(item, found.rows);
    write(search.coefficients(), Strided<T>(coefficients, item));
    *swaps.item<Index>(item) = found.swaps;
    *converged.item<bool>(item) = found.converged;
    *bound.item<T>(item) = found.bound;
  });
}

// `rows` has a slot for each row that may be taken.
TORCHQUAT_EXPORT Status grow_rows(const Caller& caller, const Array& w, const Array& start,
                                  Index interpolating, double tau, Index min_rows,
                                  const Array& rows, const Array& counts, const Array& converged,
                                  const Array& bound) {
  return run_batch(caller, w, 3 * w.size[2], [&](auto zero, Index item) {
    using T = decltype(zero);
    RectMaxVol<T> search(Strided<T>(w, item), start.read_indices(item),
                         {tau, min_rows, rows.size[1]});
    *converged.item<bool>(item) = search.run(interpolating);
    *bound.item<T>(item) = search.bound();
    *counts.item<Index>(item) = search.rows.size();
    rows.write_indices(item, search.rows);
  });
}

TORCHQUAT_EXPORT Status rect_coefficients(const Caller& caller, const Array& w, const Array& rows,
                                          const Array& out) {
  return run_batch(caller, w, out.size[2], [&](auto zero, Index item) {
    using T = decltype(zero);
    write_rect_coefficients(Strided<T>(w, item), rows.read_indices(item), Strided<T>(out, item));
  });
}

TORCHQUAT_EXPORT Status pivot_indices(const Caller& caller, const Array& a, Index oversampling,
                                      const Array& rows, const Array& columns) {
  return run_batch(caller, a, rows.size[1], [&](auto zero, Index item) {
    const Selection found =
        pivot_start(Strided<decltype(zero)>(a, item), rows.size[1], oversampling);
    rows.write_indices(item, found[0]);
    columns.write_indices(item, found[1]);
  });
}

TORCHQUAT_EXPORT Status pivot_all_rows(const Caller& caller, const Array& a, const Array& preferred,
                                       const Array& rows) {
  return run_batch(caller, a, a.size[2], [&](auto zero, Index item) {
    using T = decltype(zero);
    OwnedPanel<T> work = read(Strided<T>(a, item));
    Index count = 0;
    for (Index j = 0; j < work.columns; ++j) count += squared_norm(work.column(j)) > 0;
    rows.write_indices(item, RowPivots<T>(work, count, 0, preferred.read_indices(item)).rows);
  });
}

// Improves `rows` and `columns` in place.
TORCHQUAT_EXPORT Status greedy_maxvol(const Caller& caller, const Array& a, Index widen,
                                      const SwapRule& rule, const Array& rows, const Array& columns,
                                      const Array& swaps, const Array& phases) {
  return run_batch(caller, a, rows.size[1], [&](auto zero, Index item) {
    with_cross<decltype(zero)>(a, rows, columns, item, widen, [&](auto&& cross) {
      *phases.item<Index>(item) = cross.greedy_maxvol(rule);
      *swaps.item<Index>(item) = cross.swaps;
      rows.write_indices(item, cross.indices[0]);
      columns.write_indices(item, cross.indices[1]);
    });
  });
}

TORCHQUAT_EXPORT Status select_by_maxvol(const Caller& caller, const Array& entries,
                                         const Array& scales, const Array& rows,
                                         const Array& columns, Index oversampling,
                                         const SwapRule& rule) {
  return select_in_source(caller, entries, scales, rows, columns, [&](auto a, Index rank) {
    return maxvol_selection(a, rank, oversampling, rule);
  });
}

TORCHQUAT_EXPORT Status select_by_residual(const Caller& caller, const Array& entries,
                                           const Array& scales, const Array& rows,
                                           const Array& columns, Index oversampling, Index rounds,
                                           double damping, const SwapRule& pivot_swaps) {
  return select_in_source(caller, entries, scales, rows, columns, [&](auto a, Index rank) {
    using T = decltype(a.factor);
    return residual_selection(a, rank, rounds, T(damping), oversampling, pivot_swaps);
  });
}

TORCHQUAT_EXPORT Status select_by_gram(const Caller& caller, const Array& entries,
                                       const Array& scales, const Array& rows, const Array& columns,
                                       Index oversampling, const GramRule& rule,
                                       const SwapRule& pivot_swaps) {
  return select_in_source(caller, entries, scales, rows, columns, [&](auto a, Index rank) {
    const bool has_thin_lines = std::max(a.rows, a.columns) > rule.narrow && is_drawing(a);
    GramPicks picks[2];
    for_items(2, rank * (a.rows + a.columns), [&](Index side) {
      picks[side] = rows_by_gram(side ? a.adjoint() : a, rank, rule, has_thin_lines);
    });
    const Selection found{picks[0].rows, picks[1].rows};
    const bool is_nearly_exact = picks[0].is_nearly_exact || picks[1].is_nearly_exact;
    if (!is_nearly_exact && has_regular_core(a, found, rank)) return found;
    return or_pivots(a, found, rank, oversampling, pivot_swaps);
  });
}

TORCHQUAT_EXPORT Status side_coefficients(const Caller& caller, const Array& a, Index widen,
                                          const Array& rows, const Array& columns, Index side,
                                          const Array& out, const Array& rounding_error) {
  return run_batch(caller, a, rows.size[1], [&](auto zero, Index item) {
    with_cross<decltype(zero)>(a, rows, columns, item, widen, [&](auto&& cross) {
      using T = decltype(cross.rounding_error);
      const Panel<T> panel = cross.coefficients(int(side)).panel;
      const Strided<T> target(out, item);
      write(panel, target.column_range(0, panel.columns));
      fill(target.column_range(panel.columns, target.columns), T(0));
      *rounding_error.item<T>(item) = cross.rounding_error;
    });
  });
}

}  // namespace torchquat
