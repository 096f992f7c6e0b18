// MaxVol on a tall matrix of moderate scale.
#pragma once

#include "factor/divisor.h"
#include "factor/pivoting.h"
#include "select/swaps.h"

namespace torchquat {

struct TallSelection {
  Indices rows;
  Index swaps = 0;
  bool converged = false;
  double bound = infinity<double>;
};

template <class T>
class TallMaxVol {
 public:
  // `scales` has four equal numbers for each column, which divide it. It may be null.
  TallMaxVol(Strided<T> a, const T* scales, double eps, Index max_swaps, bool literal)
      : a_(a),
        scales_(scales),
        work_(a.rows, a.columns),
        limit_(squared_limit<T>(1 + eps)),
        max_swaps_(max_swaps),
        literal_(literal) {}

  // Starts from pivots, among which the `preferred` rows come first.
  TallSelection run(const Indices& preferred) {
    const Panel<T> l = factor(preferred);
    const bool is_usable = preferred.empty() || has_found(preferred);
    if (!is_usable || !swap_from_triangle(l, preferred)) swap_carefully(factor({}), preferred);
    work_.column_range(found_.rows.size(), work_.columns).clear();
    return found_;
  }

  Panel<T> coefficients() const { return work_; }

 private:
  // Updates whose squared pivots stay below this leave C A[rows] − A at rounding.
  static constexpr T safe_peak = 16;

  // The L of A = L Q at the numerical rank. It has A's coefficients.
  Panel<T> factor(const Indices& preferred) {
    for_each(work_.blocks(), a_.columns, [&](Index b) {
      read_block(a_.block_range(b, b + 1), work_.block_range(b, b + 1));
      for (Index j = 0; scales_ && j < a_.columns; ++j)
        work_(b, j) = work_(b, j) * (1 / scales_[4 * j]);
    });
    found_ = {RowPivots<T>(work_, a_.columns, rounding_level<T>(a_.columns) / 2, preferred).rows};
    return work_.column_range(0, found_.rows.size());
  }

  bool has_found(const Indices& rows) const {
    return std::is_permutation(rows.begin(), rows.end(), found_.rows.begin(), found_.rows.end());
  }

  // Returns whether the coefficients can be trusted.
  bool swap(Panel<T> panel, T largest_start) {
    Coefficients<T> coefficients(panel);
    coefficients.measure(found_.rows);
    if (!(coefficients.largest() <= largest_start)) return false;
    found_.swaps +=
        coefficients.swap_until_dominant(found_.rows, limit_, max_swaps_ - found_.swaps, literal_);
    found_.converged = coefficients.largest() <= limit_;
    found_.bound = std::sqrt(std::max(coefficients.largest(), T(1)));
    return coefficients.peak <= safe_peak;
  }

  // L[rows] is triangular, so the start's coefficients cost one substitution.
  bool swap_from_triangle(Panel<T> l, const Indices& order) {
    Entries<T> lower = entries_of(take_rows(l, found_.rows));
    for (Index j = 0; j < l.columns; ++j) lower(j, j) = inverse_or_zero(lower(j, j));
    for_ranges(l.blocks(), l.columns * l.columns / 2, blocks_together, [&](Index begin, Index end) {
      divide_by_lower(l.block_range(begin, end), lower, Diagonal::inverted);
    });
    for (Index slot = 0; slot < Index(order.size()); ++slot) {
      const auto now = std::find(found_.rows.begin(), found_.rows.end(), order[slot]);
      l.swap_columns(slot, now - found_.rows.begin());
      std::swap(found_.rows[slot], *now);
    }
    return swap(l, safe_peak);
  }

  // In an orthonormal basis a dominant core is well-conditioned, whatever A is.
  void swap_carefully(Panel<T> l, const Indices& preferred) {
    orthonormalize_columns(l);
    OwnedPanel<T> basis(l.rows, l.columns);
    basis.assign(l);
    found_.rows = RowPivots<T>(l, l.columns, 0, preferred).rows;
    // Where every given row could be kept, keep their order too.
    if (has_found(preferred)) found_.rows = preferred;
    const auto refresh = [&] {
      OwnedPanel<T> core = take_rows(basis, found_.rows), residual(l.rows, l.columns);
      const Divisor<T> divisor(core);
      l.assign(basis);
      divisor.divide(l, false);
      // One step of refinement, since the entries of a large core's LU factors grow.
      residual.assign(basis);
      multiply(l, entries_of(core), residual, Into::subtract);
      divisor.divide(residual, false);
      l.for_packs([&](Pack<T>& pack, Index b, Index j) { pack = pack + residual(b, j); });
    };
    for (bool restarted = false;;) {
      refresh();
      const Index before = found_.swaps;
      const bool is_finite = swap(l, std::numeric_limits<T>::max());
      if (found_.swaps > before) continue;  // a poor start needs many updates, and they add up
      if (is_finite) return;
      // The coefficients of the start overflow.
      if (std::exchange(restarted, true)) return;
      l.assign(basis);
      found_.rows = RowPivots<T>(l, l.columns, 0).rows;
    }
  }

  Strided<T> a_;
  const T* scales_;
  OwnedPanel<T> work_;
  T limit_;
  Index max_swaps_;
  bool literal_;
  TallSelection found_;
};

}  // namespace torchquat
