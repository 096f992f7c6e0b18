// MaxVol's swaps, as rank-one updates of the coefficients C = A B⁻¹.
#pragma once

#include "algebra/product.h"
#include "algebra/scores.h"

namespace torchquat {

// bound², raised just enough that a tie with it doesn't pass for a gain.
template <class T>
T squared_limit(double bound) {
  return T(std::min<double>(bound * bound * (1 + 32 * double(epsilon<T>)),
                            std::numeric_limits<T>::max()));
}

// The row with coefficients `row` takes `slot`: C ← C − C[:, q] v, v = row[q]⁻¹ (row − e_q).
// Leaves the largest squared modulus of each row in `sizes`.
template <class T>
void exchange(Panel<T> panel, Index slot, std::vector<Quaternion<T>> row, Scores<T>& sizes) {
  const Quaternion<T> inverse = inverse_or_zero(row[slot]);
  for (auto& entry : row) entry = -inverse * entry;
  row[slot] = inverse;
  for_each(panel.blocks(), panel.columns, [&](Index b) {
    const Pack<T> column = std::exchange(panel(b, slot), Pack<T>());
    Vector<T> size{};
    add_outer(panel.block_range(b, b + 1), column, row.data(),
              [&](Index, const Pack<T>& pack) { size = larger(size, squared_modulus(pack)); });
    sizes.block(b) = size;
  });
}

template <class T>
std::vector<Quaternion<T>> row_of(Panel<T> panel, Index i) {
  std::vector<Quaternion<T>> row(panel.columns);
  for (Index j = 0; j < panel.columns; ++j) row[j] = panel.get(i, j);
  return row;
}

// A panel of coefficients, with the size of each row that isn't selected.
template <class T>
class Coefficients {
 public:
  explicit Coefficients(Panel<T> coefficients) : panel(coefficients), sizes_(panel.rows) {}

  // To be called when the panel was changed from outside.
  void measure(const Indices& rows) {
    for_each(panel.blocks(), panel.columns, [&](Index b) { measure_block(b); });
    for (Index slot = 0; slot < panel.columns; ++slot) pin(rows[slot], slot);
  }

  // The largest squared modulus; infinite if there is a NaN.
  T largest() const { return sizes_.get(sizes_.best()); }

  // Swaps until no squared modulus is above `limit`, at most `budget` times. Returns how often.
  Index swap_until_dominant(Indices& rows, T limit, Index budget, bool literal) {
    const Index length = literal ? panel.rows : shortlist_length(panel.rows, panel.columns);
    Index swaps = 0;
    while (swaps < budget && is_due(limit)) {
      if (length < panel.rows) {
        swaps += swap_on_shortlist(rows, limit, budget - swaps, length);
      } else {
        const Index row = sizes_.best(), slot = slot_of(row);
        swap_in(row, slot);
        rows[slot] = row;
        ++swaps;
      }
    }
    return swaps;
  }

  Panel<T> panel;
  T peak = 0;  // the largest squared pivot so far, which the rounding of the updates grows with

 private:
  bool is_due(T limit) const {
    const T size = largest();
    return size > limit && size < infinity<T>;
  }

  void measure_block(Index b) {
    Vector<T> size{}, sum{};
    for (Index j = 0; j < panel.columns; ++j) {
      const Vector<T> square = squared_modulus(panel(b, j));
      size = larger(size, square);
      sum += square;
    }
    sizes_.block(b) = sum == sum ? size : Vector<T>() + infinity<T>;
  }

  void pin(Index row, Index slot) {
    panel.set_unit_row(row, slot);
    sizes_.set(row, 0);
  }

  Index slot_of(Index row) const {
    Index slot = 0;
    T largest = -1;
    for (Index j = 0; j < panel.columns; ++j) {
      const T size = squared_modulus(panel.get(row, j));
      if (size > largest) {
        largest = size;
        slot = j;
      }
    }
    return slot;
  }

  void swap_in(Index row, Index slot) {
    peak = std::max(peak, sizes_.get(row));
    exchange(panel, slot, row_of(panel, row), sizes_);
    pin(row, slot);
  }

  // The row that a slot starts with joins the list when it is first swapped out. At the end the
  // coefficients of those rows are the change of basis, which the panel takes in one product.
  Index swap_on_shortlist(Indices& rows, T limit, Index budget, Index length) {
    const Index most_slots = std::min<Index>(panel.columns, 32);
    Indices names = sizes_.shortlist(length).first, slots;
    OwnedPanel<T> listed = take_rows(panel, names, most_slots);
    Coefficients list(listed);
    list.sizes_ = sizes_.of_rows(names, most_slots);
    Index swaps = 0;
    for (; swaps < budget && Index(slots.size()) < most_slots && list.is_due(limit); ++swaps) {
      const Index row = list.sizes_.best(), slot = list.slot_of(row);
      if (std::find(slots.begin(), slots.end(), slot) == slots.end()) {
        list.pin(names.size(), slot);
        names.push_back(rows[slot]);
        slots.push_back(slot);
      }
      list.swap_in(row, slot);
      rows[slot] = names[row];
    }
    peak = std::max(peak, list.peak);
    Entries<T> change(slots.size(), panel.columns);
    for (Index j = 0; j < change.columns; ++j) {
      for (Index i = 0; i < change.rows; ++i) change(i, j) = listed.get(length + i, j);
    }
    for_ranges(panel.blocks(), change.rows * change.columns, blocks_together,
               [&](Index begin, Index end) {
                 OwnedPanel<T> columns(lanes<T>, change.rows);
                 for (Index b = begin; b < end; ++b) {
                   for (Index i = 0; i < change.rows; ++i)
                     columns(0, i) = std::exchange(panel(b, slots[i]), Pack<T>());
                   multiply_blocks(columns, change, panel.block_range(b, b + 1), Into::add);
                   measure_block(b);
                 }
               });
    for (const Index slot : slots) pin(rows[slot], slot);
    return swaps;
  }

  Scores<T> sizes_;
};

}  // namespace torchquat
