// The paper's Algorithm 1: MaxVol on rows and columns in turn.
// Side 0 is the rows and side 1 the columns, whose swaps are row swaps of Aᴴ.
#pragma once

#include <optional>

#include "algebra/sketch.h"
#include "factor/divisor.h"
#include "factor/pivoting.h"
#include "select/swaps.h"

namespace torchquat {

// A `Schedule` of the torch kernels, and the tolerance.
struct SwapRule {
  double eps;
  Index steps, phase_length, literal;
};

// Columns by QR pivots on a sketch, then rows by pivots within those columns.
template <class T>
Selection pivot_start(Strided<T> a, Index rank, Index oversampling) {
  const Index sketch_height = rank + oversampling;
  Indices columns = RowPivots<T>(a.rows > sketch_height ? sketch_columns(a.adjoint(), sketch_height)
                                                        : read(a.adjoint()),
                                 rank, rounding_level<T>(rank))
                        .rows;
  OwnedPanel<T> chosen(a.rows, columns.size());
  read_columns(a, columns, chosen);
  const Indices rows = RowPivots<T>(chosen, chosen.columns, 0).rows;
  columns.resize(rows.size());
  return {rows, columns};
}

// A core B, with the coefficients A[:, J] B⁻¹ and (B⁻¹ A[I, :])ᴴ, made when first asked for.
// The arithmetic in T may be wider than the matrix.
template <class T, class Stored = T>
class Cross {
 public:
  Cross(Strided<Stored> a, Selection start)
      : indices(std::move(start)), a_(a), k_(indices[0].size()) {
    factor();
  }

  Coefficients<T>& coefficients(int side) {
    if (!sides_[side]) {
      Side& made = sides_[side].emplace(data(side, indices[1 - side]));
      if (k_ > 0) divisor_->divide(made.memory, side);
      made.coefficients.measure(indices[side]);
    }
    return sides_[side]->coefficients;
  }

  // Swaps until both sides look dominant. Returns the phases taken.
  Index greedy_maxvol(const SwapRule& rule) {
    Index phases = 0, dominant_sides = 0;
    for (Index spent = 0; spent < rule.steps && dominant_sides < 2; spent += rule.phase_length) {
      const Index budget = std::min(rule.phase_length, rule.steps - spent);
      const Index made = swap_side(phases++ % 2, rule.eps, budget, rule.literal);
      dominant_sides = made == 0 ? dominant_sides + 1 : made < budget;
    }
    return phases;
  }

  Selection indices;
  Index swaps = 0;
  T rounding_error = 0;  // the rounding of the coefficients, about eps·κ(B)

 private:
  struct Side {
    OwnedPanel<T> memory;
    Coefficients<T> coefficients;
    explicit Side(OwnedPanel<T> panel) : memory(std::move(panel)), coefficients(memory) {}
  };

  // The matrix whose rows `side` chooses among, at indices of the other side.
  OwnedPanel<T> data(int side, const Indices& others) const {
    const Strided<Stored> source = side ? a_.adjoint() : a_;
    OwnedPanel<T> panel(source.rows, others.size());
    read_columns(source, others, panel);
    return panel;
  }

  void factor() {
    if (k_ == 0) return;
    OwnedPanel<T> core(k_, k_), probe(1, k_);
    read_rows(a_, indices[0], core, &indices[1]);
    divisor_.emplace(core);
    probe.clear();
    for (Index j = 0; j < k_; ++j) {
      const auto number = [j](int c) { return centred_hash<T>(4 * j + c); };
      probe.set(0, j, {number(0), number(1), number(2), number(3)});
    }
    divisor_->divide(probe, false);
    const Scores<T> lengths = squared_lengths(core);
    rounding_error =
        4 * epsilon<T> * std::sqrt(lengths.get(lengths.best())) * std::sqrt(squared_norm(probe));
    if (divisor_->is_singular || std::isnan(rounding_error)) rounding_error = infinity<T>;
  }

  Index swap_side(int side, double eps, Index budget, bool literal) {
    // Swaps for a gain within rounding would cycle.
    const T limit =
        std::max(squared_limit<T>(1 + eps), (1 + rounding_error) * (1 + rounding_error));
    const Indices before = indices[side];
    const Index made =
        coefficients(side).swap_until_dominant(indices[side], limit, budget, literal);
    if (made == 0) return 0;
    swaps += made;
    // Large pivots leave too much rounding behind.
    if (coefficients(side).peak > 1 / std::sqrt(epsilon<T>)) sides_[side].reset();
    factor();
    if (sides_[1 - side]) update_other_side(side, before);
    return made;
  }

  // Brings the other side's coefficients in step. For rows, K = B⁻¹ A[I, :] gains
  // B⁻¹[:, S] (A[I_S, :] − A[I_S, J] K) at the changed slots S. That difference cancels, and B⁻¹
  // magnifies what it leaves: only a stable division may feed it.
  void update_other_side(int side, const Indices& before) {
    Indices slots, entered;
    for (Index slot = 0; slot < k_; ++slot) {
      if (indices[side][slot] == before[slot]) continue;
      slots.push_back(slot);
      entered.push_back(indices[side][slot]);
    }
    const Index count = slots.size();
    if (2 * count >= k_) return sides_[1 - side].reset();  // afresh is cheaper
    Coefficients<T>& other = sides_[1 - side]->coefficients;
    OwnedPanel<T> residual = data(1 - side, entered), units(count, k_);
    const Entries<T> crossing = entries_of(take_rows(residual, indices[1 - side]));
    units.clear();
    for (Index i = 0; i < count; ++i) units.set(i, slots[i], one<T>);
    divisor_->divide(units, side == 0);
    const Entries<T> weights = entries_of(units);
    for_ranges(residual.blocks(), 2 * count * k_, blocks_together, [&](Index begin, Index end) {
      const Panel<T> rows = other.panel.block_range(begin, end),
                     left = residual.block_range(begin, end);
      multiply_blocks(rows, crossing, left, Into::subtract);
      multiply_blocks(left, weights, rows, Into::add);
    });
    other.measure(indices[1 - side]);
  }

  Strided<Stored> a_;
  Index k_;
  std::optional<Divisor<T>> divisor_;
  std::optional<Side> sides_[2];
};

template <class T>
Selection maxvol_selection(Strided<T> a, Index rank, Index oversampling, const SwapRule& rule) {
  const Selection start = pivot_start(a, rank, oversampling);
  if (rule.steps == 0) return start;
  Cross<T> cross(a, start);
  cross.greedy_maxvol(rule);
  return cross.indices;
}

}  // namespace torchquat
