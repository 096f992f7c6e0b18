// Rows whose span holds as much of a target as it can: chosen greedily, then by exchanges.
#pragma once

#include "factor/pivoting.h"
#include "select/swaps.h"

namespace torchquat {

// The span of some rows of X, with orthonormal columns `basis` Q for it and `coordinates` W = X Q.
// The residuals E = X − W Qᴴ are never formed: only their lengths, and their overlaps E Z with the
// target's columns Z.
template <class T>
class Span {
 public:
  // A row's gain is damped once its squared residual is below `damping` times the largest.
  Span(Strided<T> x, Index slots, T damping)
      : rows(slots, -1),
        basis(x.columns, slots),
        coordinates(x.rows, slots),
        source_(x),
        x_(read(x)),
        overlaps_(x.rows, slots),
        duals_(slots, slots),
        lengths_(squared_lengths(x_)),
        floor_(std::sqrt(lengths_.get(lengths_.best())) * rounding_level<T>(slots)),
        damping_(damping) {
    basis.clear();
    coordinates.clear();
    duals_.set_identity();
  }

  // X times a few columns.
  OwnedPanel<T> times(Panel<T> columns) const {
    OwnedPanel<T> result(x_.rows, columns.columns);
    const Entries<T> right = entries_of(columns);
    source_.is_pure() ? multiply<Skip::real_part_of_left>(x_, right, result)
                      : multiply(x_, right, result);
    return result;
  }

  // Fills the empty slots, then chooses every slot anew in each of the `sweeps`.
  void fit(Panel<T> target, Index sweeps) {
    OwnedPanel<T> outside(target.rows, target.columns);
    outside.assign(target);
    multiply(used(basis), product_AhB(used(basis), target), outside, Into::subtract);
    overlaps_ = times(outside);
    while (filled_ < Index(rows.size()) && choose(filled_, target)) ++filled_;
    for (Index sweep = 0; sweep < sweeps; ++sweep) {
      for (Index slot = 0; slot < filled_; ++slot) choose(slot, target);
    }
  }

  T squared_residual() const { return lengths_.sum(); }

  Indices rows;
  OwnedPanel<T> basis, coordinates;

 private:
  // A unit vector q of the span or beside it, with X q and qᴴ Z.
  struct Direction {
    OwnedPanel<T> vector, image;
    Entries<T> overlap;
  };

  Panel<T> used(Panel<T> panel) const { return panel.column_range(0, filled_); }

  // The row whose residual e takes most from the target, |e Z|² / |e|², once `freed` has left.
  Index best_row(const Direction& freed, Index slot) const {
    Scores<T> squares(x_.rows), gains(x_.rows);
    for (Index b = 0; b < x_.blocks(); ++b)
      squares.block(b) = lengths_.block(b) + squared_modulus(freed.image(b, 0));
    const T padding = damping_ * squares.get(squares.best());
    for_each(x_.blocks(), overlaps_.columns, [&](Index b) {
      const Pack<T> share = freed.image(b, 0);
      Vector<T> sum{};
      for (Index j = 0; j < overlaps_.columns; ++j) {
        sum += squared_modulus(add_product(overlaps_(b, j), share, freed.overlap(0, j)));
      }
      // Of rows that gain nothing, the longest still widens the span most.
      const Vector<T> square = squares.block(b),
                      gain = sum / (square + padding) + epsilon<T> * epsilon<T> * square;
      gains.block(b) = square > floor_ * floor_ ? gain : Vector<T>() - 1;
    });
    for (Index other = 0; other < filled_; ++other) {
      if (other != slot) gains.set(rows[other], -1);
    }
    const Index best = gains.best();
    return gains.get(best) >= 0 ? best : -1;
  }

  // What the span, without `freed`, leaves of a row; taken off twice for the sake of orthogonality.
  OwnedPanel<T> residual_of(Index row, const Direction& freed) const {
    OwnedPanel<T> residual = read(source_.adjoint().column_range(row, row + 1));
    for (int pass = 0; pass < 2; ++pass) {
      const Entries<T> inside = adjoint(product_AhB(residual, used(basis))),
                       spared = product_AhB(freed.vector, residual);
      multiply(used(basis), inside, residual, Into::subtract);
      multiply(freed.vector, spared, residual, Into::add);
    }
    return residual;
  }

  // Gives `slot` the best row for it. Returns whether that changed anything.
  bool choose(Index slot, Panel<T> target) {
    // A slot's dual, a column of W[rows]⁻¹, points where the span owes to that row alone.
    const Index width = std::max(filled_, slot + 1);
    OwnedPanel<T> dual(duals_.rows, 1);
    dual.assign(duals_.column(slot));
    dual.scale(1 / std::sqrt(squared_norm(dual)));
    const Entries<T> u = entries_of(dual);
    const Index first = slot < filled_ ? 0 : slot;  // an empty slot frees nothing
    const auto along_dual = [&](Panel<T> panel) {
      return product(panel.column_range(first, width), u.part(first, 0, width - first, 1));
    };
    Direction freed{along_dual(basis), along_dual(coordinates), {0, 0}};
    freed.overlap = product_AhB(freed.vector, target);

    const Index row = best_row(freed, slot);
    if (row < 0 || row == rows[slot]) return false;
    Direction taken{residual_of(row, freed), {0, 0}, {0, 0}};
    const T length = std::sqrt(squared_norm(taken.vector));
    if (!(length > floor_)) return false;
    taken.vector.scale(1 / length);
    taken.image = times(taken.vector);
    taken.overlap = product_AhB(taken.vector, target);

    if (slot < filled_) multiply(freed.image, freed.overlap, overlaps_, Into::add);
    multiply(taken.image, taken.overlap, overlaps_, Into::subtract);
    for (Index b = 0; b < x_.blocks(); ++b) {
      lengths_.block(b) += squared_modulus(freed.image(b, 0)) - squared_modulus(taken.image(b, 0));
    }
    const Entries<T> unit_factor = adjoint(u.part(first, 0, width - first, 1));
    taken.vector.subtract(freed.vector);
    taken.image.subtract(freed.image);
    multiply(taken.vector, unit_factor, basis.column_range(first, width), Into::add);
    multiply(taken.image, unit_factor, coordinates.column_range(first, width), Into::add);
    OwnedPanel<T> entering = panel_of(adjoint(take_rows(coordinates, {row})));
    Scores<T> unused(duals_.rows);
    exchange(duals_, slot, row_of(panel_of(product_AhB(entering, duals_)), 0), unused);
    rows[slot] = row;
    return true;
  }

  Strided<T> source_;
  OwnedPanel<T> x_, overlaps_, duals_;
  Scores<T> lengths_;
  T floor_, damping_;
  Index filled_ = 0;
};

}  // namespace torchquat
